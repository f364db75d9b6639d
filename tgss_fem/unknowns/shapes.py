"""Constants, zones and fields: how each enters a form, and what it is at a point."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import MatrixAssembler, bind, integrals
from tgss_fem.fem.dofs import INSET, Dofs, components_at_nodes
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.places import Places
from tgss_fem.fem.supports import Support
from tgss_fem.fem.values import (
    at_nodes,
    at_points,
    cell_function,
    in_cells,
    in_space,
    node_means,
    require,
)
from tgss_fem.linalg.sparse import Sparse, product
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, reduced
from tgss_fem.unknowns.blocks import Block
from tgss_fem.unknowns.declaration import OF_SMOOTH_PRIOR

# Zeros in the start of a positive field are raised to this share of its mean.
_LEAST_START = 0.1


@dataclass(eq=False, kw_only=True)
class Shaped(Block, ABC):
    """An unknown on a mesh."""

    nodes: Nodes

    @property
    @abstractmethod
    def weights(self) -> Array:
        """The measure of the domain that each entry stands for."""

    @abstractmethod
    def entries_of(self, value: Any, key: str) -> Array:
        """The p nearest to a value that the user gave."""

    @abstractmethod
    def sampler(self, places: Places) -> Sparse:
        """From p to its values at the places."""

    @abstractmethod
    def at_nodes(self, values: Array) -> Array:
        """This p at the owned nodes."""

    @abstractmethod
    def presented(self, values: Array, name: str) -> Any:
        """This p for the user: a number or a Function."""

    def gathered(self, derivative: PETSc.Mat) -> PETSc.Mat:
        """A derivative by `coefficient` as one by p."""
        return derivative


@dataclass(eq=False, kw_only=True)
class FieldBlock(Shaped):
    """A value at each node.

    Attributes:
        smoothing_length, lengths: If there is one for each axis, their geometric mean and they.
        smoothness, covariance, penalty: As in `Unknown`, with a text read as a formula.
        estimates_sd: The data choose the size of the covariance or the penalty.
    """

    shape = "field"
    smoothing_length: float = 0.0
    lengths: Array | None = None
    prior: str | None = None
    smoothness: float | None = None
    covariance: Any = None
    penalty: Any = None
    estimates_sd: bool = False

    @property
    def prior_keys(self) -> list[str]:
        """The keys that were given, and that only a run with a prior can use."""
        stated = [key for key in (*OF_SMOOTH_PRIOR, "sd") if getattr(self, key) is not None]
        return ["prior"] * (self.prior not in (None, "none")) + stated

    def take_prior(self, prior: str, logarithm: bool = False) -> None:
        """A positive field is sought through its logarithm if it has a prior, or if the method asks
        for the `logarithm`. It then cannot start from 0.
        """
        self.prior = prior
        if (prior != "none" or logarithm) and self.lower >= 0 and not self.logarithmic:
            self.logarithmic = True
            self.initial, self.start = self._above_zero(self.initial), self._above_zero(self.start)

    def _above_zero(self, values: Array | None) -> Array | None:
        if values is None or not self.comm.allreduce((values <= 0).any()):
            return values
        total = reduced(self.comm, self.weights @ values) / self.nodes.measure
        return np.maximum(values, _LEAST_START * total) if total else None

    @cached_property
    def laplacian(self) -> System:
        """The matrix of ∫ grad a · grad b, in coordinates in which the `lengths` are equal."""
        if self.lengths is None:
            return self.support.laplacian
        space, factors = self.support.space, np.zeros(self.nodes.mesh.geometry.dim)
        factors[list(self.nodes.axes)] = (self.lengths / self.smoothing_length) ** 2
        a, b = ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))
        weights = dolfinx.fem.Constant(self.nodes.mesh, np.diag(factors))
        form = bind(ufl.inner(weights * a, b) * ufl.dx, [space] * 2)
        return System(self.support.grid, MatrixAssembler(form)(), self.nodes.dimension)

    @property
    def support(self) -> Any:
        """What carries its entries, with `space`, `grid`, `laplacian`, `keys` and `on_boundary`."""
        return self.nodes

    @cached_property
    def coefficient(self) -> dolfinx.fem.Function:
        return dolfinx.fem.Function(self.support.space)

    def assign(self, values: Array) -> None:
        self.values = values
        self.coefficient.x.array[: self.size] = values
        self.coefficient.x.scatter_forward()

    @property
    def weights(self) -> Array:
        return self.support.mass.array_r

    def entries_of(self, value: Any, key: str) -> Array:
        return at_nodes(self.nodes, value, key)

    def sampler(self, places: Places) -> Sparse:
        return places.interpolation

    def at_nodes(self, values: Array) -> Array:
        return values

    def presented(self, values: Array, name: str) -> dolfinx.fem.Function:
        return self.support.function(values, name)


@dataclass(eq=False, kw_only=True)
class SpaceBlock(FieldBlock):
    """A field in a Lagrange or DG space other than P1."""

    carrier: Support

    @property
    def support(self) -> Support:
        return self.carrier

    def entries_of(self, value: Any, key: str) -> Array:
        nodes, points = self.nodes, self.carrier.coordinates(INSET)
        if isinstance(value, dolfinx.fem.Function) and value.function_space.mesh is nodes.mesh:
            values = in_space(value, self.carrier.space).x.array[: self.size].copy()
            return require(nodes, points, values, key, np.isfinite, "finite")
        return at_points(nodes, value, key, points)

    def sampler(self, places: Places) -> Sparse:
        if places.holders is None:
            every = Dofs(self.nodes, self.nodes.space, self.key)
            places = every.located(places.corners[:, 0])
        return self.carrier.sampler(places)

    def at_nodes(self, values: Array) -> Array:
        return components_at_nodes(self.nodes, self.carrier.function(values))[0]


@dataclass(eq=False, kw_only=True)
class ConstantBlock(Shaped):
    """One value."""

    shape = "constant"

    @cached_property
    def coefficient(self) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self.nodes.mesh, 0.0)

    def assign(self, values: Array) -> None:
        self.values = values
        self.coefficient.value = self.comm.bcast(values)[0]

    @property
    def weights(self) -> Array:
        return np.full(self.size, self.nodes.measure)

    def entries_of(self, value: Any, key: str) -> Array:
        if isinstance(value, Mapping):
            raise InputError(f"{key} is a table, but the unknown is a constant; give a number")
        if isinstance(value, int | float) and abs(value) < np.inf:
            return np.full(self.size, float(value))
        total = reduced(self.comm, self.nodes.mass.array_r @ at_nodes(self.nodes, value, key))
        return np.full(self.size, total / self.nodes.measure)

    def sampler(self, places: Places) -> Sparse:
        ones = np.ones((len(places.points), 1))
        return Sparse.from_rows(self.comm, np.zeros(ones.shape, dtype=int), ones, self.size)

    def at_nodes(self, values: Array) -> Array:
        return np.full(self.nodes.owned, self.comm.bcast(values)[0])

    def presented(self, values: Array, name: str) -> float:
        return float(self.comm.bcast(values)[0])


@dataclass(eq=False, kw_only=True)
class ZonesBlock(Shaped):
    """One value in each of a few sets of cells.

    Attributes:
        zone_of: For each of this rank's own cells, its place among the `names`.
    """

    shape = "zones"
    names: tuple[str, ...]
    zone_of: Array = field(repr=False)

    @cached_property
    def coefficient(self) -> dolfinx.fem.Function:
        return dolfinx.fem.Function(self.nodes.cell_space)

    def assign(self, values: Array) -> None:
        self.values = values
        self.coefficient.x.array[:] = self.presented(values, self.name).x.array

    def presented(self, values: Array, name: str) -> dolfinx.fem.Function:
        function = cell_function(self.nodes, self.comm.bcast(values)[self.zone_of])
        function.name = name
        return function

    @cached_property
    def _volumes(self) -> Array:
        return integrals(self.nodes.cell_space)[self.nodes.cell_dofs]

    def _sums(self, values: Array) -> Array:
        sums = np.bincount(self.zone_of, values, len(self.names))
        return reduced(self.comm, sums)[: self.size]

    @cached_property
    def weights(self) -> Array:
        return self._sums(self._volumes)

    def entries_of(self, value: Any, key: str) -> Array:
        if isinstance(value, Mapping):
            return np.array([value.get(name, np.nan) for name in self.names], float)[: self.size]
        values = in_cells(self.nodes, value, key)
        if isinstance(value, int | float):
            return np.full(self.size, float(value))
        return self._sums(self._volumes * values) / self.weights

    def _selecting(self, zones: Array) -> Sparse:
        return Sparse.from_rows(self.comm, zones[:, None], np.ones((len(zones), 1)), self.size)

    def sampler(self, places: Places) -> Sparse:
        if places.cells is not None:
            return self._selecting(self.zone_of[places.cells])
        numbers = cell_function(self.nodes, self.zone_of)
        return self._selecting(at_points(self.nodes, numbers, self.key, places.points).astype(int))

    def at_nodes(self, values: Array) -> Array:
        return node_means(self.nodes, self.comm.bcast(values)[self.zone_of])[: self.nodes.owned]

    @cached_property
    def _to_cells(self) -> Sparse:
        zones = np.empty_like(self.zone_of)
        zones[self.nodes.cell_dofs] = self.zone_of
        return self._selecting(zones)

    def gathered(self, derivative: PETSc.Mat) -> PETSc.Mat:
        return product(derivative, self._to_cells.mat)
