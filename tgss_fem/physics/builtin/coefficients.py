"""Numbers, formulas and Functions as the coefficients of the forms."""

import ast
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from tgss_fem.fem.assembly import assemble_vector, bind
from tgss_fem.fem.integration import INSET, CellIntegrator, Integrand, Moments
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import at_nodes, at_points, cell_function, in_cells, in_space
from tgss_fem.formulas import Formula, function_of
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.pointwise import is_unknown
from tgss_fem.physics.ranges import ranges
from tgss_fem.physics.symbolic import ONE, separated, to_ufl, varies
from tgss_fem.physics.terms import VERTEX_RULE
from tgss_fem.unknowns.building import check_number
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns

# A source is narrower than the cells if their means hold less than this share of ∫ f².
_RESOLVED = 0.75
# The estimate adds up errors that mostly cancel, so only a large one casts doubt on the total.
_TOTAL_ERROR = 0.05
# UFL's own estimate of the degree grows without bound with the formula.
_FORMULA_DEGREE = 4


class Coefficients:
    """Each method takes a value and the key that names it in messages. Collective.

    Attributes:
        notes: Doubts about the sources so far.
    """

    def __init__(self, nodes: Nodes, unknowns: Unknowns[Shaped]) -> None:
        self.nodes, self.unknowns = nodes, unknowns
        self.notes: list[str] = []

    def cell_means(self, value: Any, key: str) -> Any:
        """Known parts as their mean in each cell."""
        return self._expression(value, key, self._means, self._at_corners)

    def density(self, value: Any, key: str) -> Any:
        """Known parts as the function, linear in each cell, with the same integrals."""
        return self._expression(value, key, self._projected, self._at_corners)

    def nodal(self, value: Any, key: str, which: Array | None = None) -> Any:
        """Known parts as their values at the local nodes `which`, or at all."""
        interpolated = partial(self._interpolated, which=which)
        return self._expression(value, key, interpolated, interpolated)

    def measure(self, kind: ufl.Measure, *values: Any) -> ufl.Measure:
        formulas = (value for value in values if is_unknown(value))
        parts = (part for formula in formulas for _, part in separated(formula.tree))
        plain = all(part is ONE or isinstance(part, ast.Name) for part in parts)
        return kind if plain else kind(degree=_FORMULA_DEGREE)

    @cached_property
    def lumping(self) -> Any:
        """The factor with which the vertex rule gives each node the weight ∫ φ_i."""
        nodes = self.nodes
        if nodes.cells.shape[1] == nodes.dimension + 1:
            return 1
        form = ufl.TestFunction(nodes.space) * ufl.dx(metadata=VERTEX_RULE)
        weights = assemble_vector(bind(form, [nodes.space]))
        return nodes.function(nodes.mass.array_r / np.where(weights > 0, weights, np.inf))

    def _expression(
        self, value: Any, key: str, factor: Callable[..., Any], argument: Callable[..., Any]
    ) -> Any:
        """Known parts become a `factor`, or an `argument` where they are inside a function of an
        unknown. Numbers become Constants, so that new ones need no compiling.
        """

        coordinates: dict[tuple[Any, str], Any] = {}

        def known(represent: Callable[..., Any], part: ast.expr) -> Any:
            if isinstance(part, ast.Name) and varies(part):
                if (represent, part.id) not in coordinates:
                    coordinates[represent, part.id] = represent(_Part(part), key)
                return coordinates[represent, part.id]
            if varies(part):
                return represent(_Part(part), key)
            return self._constant(float(function_of(part)(np.zeros((3, 1)))[0]), key)

        if isinstance(value, Real):
            return self._constant(value, key)
        if not is_unknown(value):
            return known(factor, value.tree) if isinstance(value, Formula) else factor(value, key)
        symbols = {name: self.unknowns[name].coefficient for name in sorted(value.unknowns)}
        return sum(
            (1 if first is ONE else known(factor, first))
            * (1 if second is ONE else to_ufl(second, symbols, partial(known, argument)))
            for first, second in separated(value.tree)
        )

    def _constant(self, value: Any, key: str) -> dolfinx.fem.Constant:
        check_number(key, value)
        return dolfinx.fem.Constant(self.nodes.mesh, float(value))

    def _interpolated(self, value: Any, key: str, which: Array | None) -> dolfinx.fem.Function:
        values = at_nodes(self.nodes, value, key, which)
        if which is None:
            return self.nodes.function(values)
        function = dolfinx.fem.Function(self.nodes.space)
        function.x.array[which] = values
        return function

    def _means(self, value: Any, key: str) -> dolfinx.fem.Function:
        if not self._is_finer(value):
            return cell_function(self.nodes, in_cells(self.nodes, value, key))
        totals = self._moments(value, key, everywhere=True).linear.sum(axis=1)
        return cell_function(self.nodes, totals / self._integrator.volumes)

    def _projected(self, value: Any, key: str) -> dolfinx.fem.Function:
        if not self._is_finer(value):
            if value.function_space.mesh is self.nodes.mesh:
                in_cells(self.nodes, value, key)  # for its checks
                return in_space(value, value.function_space)
            cellwise = value.ufl_element().degree == 0
            return self._means(value, key) if cellwise else self._interpolated(value, key, None)
        moments = self._moments(value, key, everywhere=False)
        self._judge(moments, key)
        return self._linear_in_cells(self._integrator.projection(moments.linear))

    def _at_corners(self, value: Any, key: str) -> dolfinx.fem.Function:
        corners = self.nodes.coordinates[self.nodes.cells]
        corners += INSET * (corners.mean(axis=1, keepdims=True) - corners)
        values = at_points(self.nodes, value, key, corners.reshape(-1, 3))
        return self._linear_in_cells(values.reshape(self.nodes.cells.shape))

    def _is_finer(self, value: Any) -> bool:
        """Whether it may vary inside a cell in a way that only samples show."""
        return not isinstance(value, dolfinx.fem.Function) or self._fineness(value) > 1

    def _fineness(self, function: dolfinx.fem.Function) -> float:
        meshes = function.function_space.mesh, self.nodes.mesh
        theirs, ours = (m.topology.index_map(m.topology.dim).size_global for m in meshes)
        return float(theirs / ours)

    def _moments(self, value: Any, key: str, everywhere: bool) -> Moments:
        bounds = partial(ranges, value.tree) if isinstance(value, _Part) else None
        depth = None
        if isinstance(value, dolfinx.fem.Function):
            depth = math.ceil(math.log2(self._fineness(value)) / self.nodes.dimension)
        else:
            at_nodes(self.nodes, value, key)  # a pole on a node would slip between the samples
        f = Integrand(lambda x: at_points(self.nodes, value, key, x.T), bounds, depth)
        moments = self._integrator.moments(f, everywhere)
        # At the depth of its own cells, what the two rules make of a Function is its detail.
        return moments if depth is None else replace(moments, error=0.0)

    def _judge(self, moments: Moments, key: str) -> None:
        totals, volumes = moments.linear.sum(axis=1), self._integrator.volumes
        size, held = reduced(self.nodes.comm, [np.abs(totals).sum(), totals @ (totals / volumes)])
        remedy = "refine the mesh there, or give it as a point source"
        if moments.error > _TOTAL_ERROR * size:
            note = (
                "the mesh cannot resolve it, and its total may be off by "
                f"{moments.error / size:.0%}; {remedy}"
            )
        elif held < _RESOLVED * moments.square:
            note = (
                "the mesh cannot resolve it, as it is narrower than the cells. Its total is right, "
                "but u is not within a cell or two of it; if you measure there, refine the mesh"
            )
        else:
            return
        self.notes.append(f"{key}: {note}.")

    @cached_property
    def _integrator(self) -> CellIntegrator:
        return CellIntegrator(self.nodes)

    @cached_property
    def _broken_space(self) -> dolfinx.fem.FunctionSpace:
        return dolfinx.fem.functionspace(self.nodes.mesh, ("DG", 1))

    def _linear_in_cells(self, corners: Array) -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(self._broken_space)
        function.x.array[self._broken_space.dofmap.list[: len(corners)]] = corners
        return function


class _Part:
    """A part of a formula that has no unknown, as a function of the coordinates."""

    def __init__(self, tree: ast.expr) -> None:
        self.tree, self._values = tree, function_of(tree)

    def __call__(self, x: Array) -> Array:
        return self._values(x)
