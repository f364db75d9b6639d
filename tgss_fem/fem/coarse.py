"""Copies of the inverse problem on the coarser grids, for coarse-to-fine steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from tgss_fem.fem.reaction import Loading, ReactionLinearization, ReactionOperator, Sensors
from tgss_fem.fem.sobolev import SobolevSpace
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.multilevel import CoarseCopy
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.sparse import Sparse, number_globally, product, vector
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array

# A grid with fewer nodes shows too little of c; a mesh with fewer is quick enough by itself.
_LEAST_GRID = 3_000
LEAST_MESH = 12_000


def coarse_levels(operator: ReactionOperator) -> list["CoarseLevel"]:
    """The levels worth inverting on, coarsest first."""
    system = operator.loadings[0].solver.system
    if system.dimension == 1 or system.grid.count < LEAST_MESH:
        return []
    depths = range(len(system.hierarchy()) - 1, 0, -1)
    levels = [CoarseLevel(operator, depth) for depth in depths]
    return [level for level in levels if level.grid.count >= _LEAST_GRID]


class CoarseLevel:
    """The Galerkin model on one grid, with dense data averaged over its cells.

    Load and data of a copy are chosen so that its state and residual at z are the fine ones. The
    grid's own error then enters only in how they change with c.
    """

    def __init__(self, fine: ReactionOperator, depth: int) -> None:
        self._fine, self._depth = fine, depth
        self._grids = [system.grid for system in self._path(fine.loadings[0].solver.system)]
        self.grid: Grid = self._grids[-1]

    def _path(self, system: System) -> list[System]:
        return system.hierarchy()[1 : self._depth + 1]

    @property
    def _interpolations(self) -> list[Sparse]:
        return [grid.interpolation for grid in self._grids if grid.interpolation]

    def _restrict(self, values: Array) -> Array:
        """The mean of a field around each coarse node."""
        total = values * self._fine.domain.weights
        for interpolation in self._interpolations:
            total = interpolation.transposed(total)
        return total / self.grid.mass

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
    def _solvers(self) -> dict[LinearSolver, LinearSolver]:
        distinct = dict.fromkeys(loading.solver for loading in self._fine.loadings)
        return {solver: LinearSolver(self._path(solver.system)[-1]) for solver in distinct}

    @cached_property
    def _averaged(self) -> bool:
        return self._fine.codomain.size > 2 * self.grid.count * len(self._fine.sensors)

    @cached_property
    def _sensors(self) -> list[tuple[Sensors, Callable[[Array], Array]]]:
        """Each experiment's coarse sensors, and the map from its data to theirs."""
        result = []
        for loading, sensors in zip(self._fine.loadings, self._fine.sensors, strict=True):
            factors = [
                sensors.matrix,
                *(s.interpolation for s in self._path(loading.solver.system)),
            ]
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

    def operator_at(
        self, c: PETSc.Vec, at_c: ReactionLinearization
    ) -> tuple[ReactionOperator, PETSc.Vec, list[Array]]:
        """The coarse operator, the coarse c, and its states there: the fine ones' means."""
        start, states = self._restrict(c.array_r), [self._restrict(u) for u in at_c.states]
        reaction, loadings = self.grid.mass * start, []
        for loading, state in zip(self._fine.loadings, states, strict=True):
            solver = self._solvers[loading.solver]
            loadings.append(Loading(solver, solver.times(reaction, state)))
        sensors = [each for each, _ in self._sensors]
        operator = ReactionOperator(self._domain, loadings, sensors, self._fine.effort)
        return operator, self._domain.vector(start), states

    def __call__(self, equation: Equation, point: Point) -> CoarseCopy:
        assert isinstance(point.linearization, ReactionLinearization)
        operator, start, states = self.operator_at(point.z, point.linearization)
        parts = zip(self._sensors, self._fine.split(point.residual.array_r), strict=True)
        residual = np.concatenate([average(part) for (_, average), part in parts])
        data = operator.observe(states)
        data -= operator.codomain.vector(residual)
        noise = equation.noise
        if self._averaged:
            positions = [each.positions for each in operator.sensors]
            noise = noise.averaged(operator.codomain, positions, point.misfit)
        return CoarseCopy(
            Equation(operator, data, noise, equation.lower, equation.upper),
            start,
            lambda change: equation.domain.vector(self.prolong(change.array_r)),
        )
