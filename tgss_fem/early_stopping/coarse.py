"""Copies of the inverse problem on the coarser grids, for coarse-to-fine steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from tgss_fem.fem.sensors import Sensors
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.multilevel import CoarseCopy
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.sparse import Sparse, number_globally, product, vector
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array
from tgss_fem.physics.matrices import SharedMatrix, Stiffness
from tgss_fem.physics.operator import Channel, DataLinearization, DataOperator
from tgss_fem.physics.states import Balance, Physics
from tgss_fem.physics.terms import FixedLoad, LumpedTerm
from tgss_fem.unknowns.blocks import Block
from tgss_fem.unknowns.spaces import SobolevSpace
from tgss_fem.unknowns.vector import Unknowns

# A grid with fewer nodes shows too little of c; a mesh with fewer is quick enough by itself.
_LEAST_GRID = 3_000
LEAST_MESH = 12_000


def coarse_levels(operator: DataOperator) -> list["CoarseLevel"]:
    """The levels worth inverting on, coarsest first. There are some only if the one unknown is a
    field that acts through a lumped term alone, for then a grid needs no assembly.
    """
    physics, (block, *others) = operator.physics, operator.physics.unknowns
    balances = [physics.balances[channel.experiment] for channel in operator.channels]
    if others or block.known is not None:
        return []
    for balance, channel in zip(balances, operator.channels, strict=True):
        acting = [p for p in (*balance.terms, balance.fixed) if p and p.unknowns]
        if channel.reading and not channel.reading.is_affine:
            return []
        if len(acting) != 1 or not isinstance(acting[0], LumpedTerm) or not balance.matrix.linear:
            return []
    systems = [balance.matrix.lasting_system() for balance in balances]
    if systems[0].dimension == 1 or systems[0].grid.count < LEAST_MESH:
        return []
    depths = range(min(len(system.hierarchy()) for system in systems) - 1, 0, -1)
    levels = [CoarseLevel(operator, balances, depth) for depth in depths]
    return [level for level in levels if level.grid.count >= _LEAST_GRID]


class CoarseLevel:
    """The Galerkin model on one grid, with dense data averaged over its cells.

    Load and data of a copy are chosen so that its state and residual at z are the fine ones. The
    grid's own error then enters only in how they change with c.
    """

    def __init__(self, fine: DataOperator, balances: list[Balance], depth: int) -> None:
        self._fine, self._balances, self._depth = fine, balances, depth
        self._grids = [system.grid for system in self._path(balances[0].matrix.lasting_system())]
        self.grid: Grid = self._grids[-1]
        (block,) = fine.physics.unknowns
        self._block = Block(
            name=block.name,
            key=block.key,
            comm=block.comm,
            size=len(self.grid.mass),
            lower=block.lower,
            upper=block.upper,
        )

    def _path(self, system: System) -> list[System]:
        return system.hierarchy()[1 : self._depth + 1]

    @property
    def _interpolations(self) -> list[Sparse]:
        return [grid.interpolation for grid in self._grids if grid.interpolation]

    def _summed(self, values: Array) -> Array:
        for interpolation in self._interpolations:
            values = interpolation.transposed(values)
        return values

    def _restrict(self, values: Array) -> Array:
        """The mean of a field around each coarse node."""
        return self._summed(values * self._fine.domain.weights) / self.grid.mass

    def prolong(self, values: Array) -> Array:
        for interpolation in reversed(self._interpolations):
            values = interpolation @ values
        return values

    @cached_property
    def _domain(self) -> Space:
        fine = self._fine.domain
        if isinstance(fine, SobolevSpace):
            return SobolevSpace(self._path(fine.system)[-1], fine.length)
        return Space(vector(fine.comm, self.grid.mass))

    @cached_property
    def _matrices(self) -> dict[SharedMatrix, SharedMatrix]:
        matrices = {}
        for fine in dict.fromkeys(balance.matrix for balance in self._balances):
            (term,) = (term for term in fine.terms if isinstance(term, LumpedTerm))
            b = None if term.b is None else self._summed(term.b)
            system = self._path(fine.lasting_system())[-1]
            terms = [LumpedTerm(self._block, self._summed(term.m), b)]
            matrices[fine] = SharedMatrix(
                terms, self.grid, system.dimension, stiffness=Stiffness(system)
            )
        return matrices

    @cached_property
    def _averaged(self) -> bool:
        return self._fine.codomain.size > 2 * self.grid.count * len(self._fine.channels)

    @cached_property
    def _sensors(self) -> list[tuple[Sensors, Callable[[Array], Array]]]:
        """Each experiment's coarse sensors, and the map from its data to theirs."""
        result = []
        for balance, channel in zip(self._balances, self._fine.channels, strict=True):
            sensors, path = channel.sensors, self._path(balance.matrix.lasting_system())
            factors = [sensors.matrix, *(system.interpolation for system in path)]
            average: Callable[[Array], Array] = np.asarray
            if self._averaged:
                means, sensors = self._patches(sensors)
                factors, average = [means, *factors], means.__matmul__
            matrix = product(*(factor.mat for factor in factors if factor is not None))
            result.append((replace(sensors, matrix=Sparse(matrix)), average))
        return result

    def _patches(self, sensors: Sensors) -> tuple[Sparse, Sensors]:
        """Weighted means of the data nearest to each lattice point: again independent noise."""
        grid = self.grid
        patch, own = number_globally(grid.comm, grid.nearest_keys(sensors.positions))
        members = Sparse.from_rows(grid.comm, patch[:, None], sensors.weights[:, None], len(own))
        weights = members.transposed(np.ones(len(patch)))
        means = members.mat.transpose(PETSc.Mat())
        means.diagonalScale(L=vector(grid.comm, 1 / weights))
        return Sparse(means), Sensors(None, grid.points_at(own, grid.spacing), weights, own)

    def operator_at(self, at_c: DataLinearization) -> tuple[DataOperator, PETSc.Vec, list[Array]]:
        """The coarse operator, the coarse c, and its states there: the fine ones' means."""
        start, states = (
            self._restrict(at_c.values[self._block.name]),
            [self._restrict(s.u) for s in at_c.states],
        )
        unknowns, balances = Unknowns([self._block]), []
        unknowns.assign({self._block.name: start})
        for fine, u in zip(self._balances, states, strict=True):
            matrix = self._matrices[fine.matrix]
            (term,) = matrix.terms
            load = Sparse(matrix.lasting_system().stiffness) @ u + term.residual(u)
            balances.append(Balance(fine.key, [term, FixedLoad(load)], matrix))
        channels = [Channel(index, sensors) for index, (sensors, _) in enumerate(self._sensors)]
        physics = Physics(unknowns, balances, self._fine.physics.solves)
        return DataOperator(self._domain, physics, channels), self._domain.vector(start), states

    def __call__(self, equation: Equation, point: Point) -> CoarseCopy:
        assert isinstance(point.linearization, DataLinearization)
        operator, start, states = self.operator_at(point.linearization)
        parts = zip(self._sensors, states, self._fine.split(point.residual.array_r), strict=True)
        data = operator.joined([s.observe(u) - average(r) for (s, average), u, r in parts])
        noise = equation.noise
        if self._averaged:
            positions = [sensors.positions for sensors, _ in self._sensors]
            noise = noise.averaged(operator.codomain, positions, point.misfit)
        return CoarseCopy(
            Equation(operator, data, noise, self._block.lower, self._block.upper),
            start,
            lambda change: equation.domain.vector(self.prolong(change.array_r)),
        )
