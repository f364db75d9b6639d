"""The forward operator c ↦ measurements of u, where (K + diag(m·c)) u = load."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.solver import LinearSolver, WarmStart, solve_galerkin
from tgss_fem.linalg.sparse import Sparse, vector
from tgss_fem.parallel import Array, reduced_together


@dataclass(frozen=True)
class Loading:
    """One experiment's equation. Its u is the solution for `load` plus the `fixed` values."""

    solver: LinearSolver
    load: Array
    fixed: Array | float = 0.0


@dataclass(frozen=True)
class Sensors:
    """Where one experiment is measured: this rank's rows.

    Attributes:
        matrix: O, from nodal values to measurements; None if every node is measured.
        positions: Measured from the low corner of the mesh's bounding box, along its axes.
        weights: Those of the inner product of the data.
        keys: A number for each row that does not depend on the partition.
    """

    matrix: Sparse | None
    positions: Array
    weights: Array
    keys: Array

    def observe(self, u: Array) -> Array:
        return u if self.matrix is None else self.matrix @ u

    def spread(self, values: Array) -> Array:
        """OᵀW, the load of the adjoint equation."""
        weighted = self.weights * values
        return weighted if self.matrix is None else self.matrix.transposed(weighted)


@dataclass
class Effort:
    """The count of solves and their tolerances, which operators on coarser grids share."""

    solves: int = 0
    state_tolerance: float = 1e-11
    derivative_tolerance: float = 1e-9


@dataclass
class ReactionOperator:
    """F(c) = (O u(c)) for all experiments, one after the other on each rank."""

    domain: Space
    loadings: Sequence[Loading]
    sensors: Sequence[Sensors]
    effort: Effort = field(default_factory=Effort)

    def __post_init__(self) -> None:
        weights = [sensors.weights for sensors in self.sensors]
        self.codomain = Space(vector(self.domain.comm, np.concatenate(weights)))
        self._splits = np.cumsum([len(part) for part in weights])[:-1]
        self._warm: dict[tuple[str, int], WarmStart] = {}

    def linearize(self, c: PETSc.Vec, /) -> "ReactionLinearization":
        return ReactionLinearization(self, self.domain.weights * c.array_r)

    def split(self, values: Array) -> list[Array]:
        """Data, or rows of data, by experiment."""
        return np.split(values, self._splits, axis=-1)

    def observe(self, fields: Sequence[Array]) -> PETSc.Vec:
        pairs = zip(self.sensors, fields, strict=True)
        return self.codomain.vector(np.concatenate([sensors.observe(u) for sensors, u in pairs]))

    def solve(self, reaction: Array, loads: Iterator[Array], series: str | None) -> list[Array]:
        """A solve for each experiment, started from the earlier ones of the named series."""
        effort, solutions = self.effort, []
        tolerance = effort.state_tolerance if series == "state" else effort.derivative_tolerance
        for index, (loading, load) in enumerate(zip(self.loadings, loads, strict=True)):
            warm = self._warm.setdefault((series, index), WarmStart()) if series else None
            effort.solves += 1
            solutions.append(loading.solver.solve(reaction, load, tolerance, warm))
        return solutions


class ReactionLinearization:
    """F at c, with F′(c)h = −O A⁻¹(m u h) and F′(c)*w = −Σ u A⁻¹OᵀW w in the lumped L² product."""

    def __init__(self, operator: ReactionOperator, reaction: Array) -> None:
        self._operator, self._reaction = operator, reaction
        loadings = operator.loadings
        solutions = operator.solve(reaction, (each.load for each in loadings), "state")
        self.states = [u + each.fixed for u, each in zip(solutions, loadings, strict=True)]
        self.value = operator.observe(self.states)

    def derivative(self, h: PETSc.Vec, /) -> PETSc.Vec:
        operator = self._operator
        change = -operator.domain.weights * h.array_r
        loads = (change * u for u in self.states)
        return operator.observe(operator.solve(self._reaction, loads, "linearised"))

    def adjoint(self, w: PETSc.Vec, /) -> PETSc.Vec:
        return self._riesz(self._adjoint_states(w, "adjoint"))

    def adjoint_with_state(self, w: PETSc.Vec, /) -> tuple[PETSc.Vec, Array]:
        # These w are orthogonal to one another, so an earlier solution is no start.
        states = self._adjoint_states(w, None)
        return self._riesz(states), np.array(states)

    def density(self, w: PETSc.Vec) -> Array:
        """F′(c)*w in the L² product, whatever the domain's is."""
        return self._density(self._adjoint_states(w, None))

    def _adjoint_states(self, w: PETSc.Vec, series: str | None) -> list[Array]:
        operator = self._operator
        pairs = zip(operator.sensors, operator.split(w.array_r), strict=True)
        return operator.solve(self._reaction, (each.spread(part) for each, part in pairs), series)

    def _density(self, adjoint_states: Sequence[Array]) -> Array:
        first, *others = (u * p for u, p in zip(self.states, adjoint_states, strict=True))
        return -sum(others, first)

    def _riesz(self, adjoint_states: Sequence[Array]) -> PETSc.Vec:
        domain = self._operator.domain
        return domain.vector(domain.to_primal(domain.weights * self._density(adjoint_states)))

    def refresh(self, ws: Array, states: Array, /) -> Array:
        """−m u p_i with today's u, and with each p_i corrected within the span of them all.

        The correction is Galerkin's for today's A: it costs products with A and no solve.
        """
        operator, products = self._operator, []
        bases = list(states.transpose(1, 0, 2))
        for loading, sensors, basis, rows in zip(
            operator.loadings, operator.sensors, bases, operator.split(ws), strict=True
        ):
            # Column by column, to hold no second copy of the basis.
            matrix, misfits = np.empty((2, len(basis), len(basis)))
            for i, (p, w) in enumerate(zip(basis, rows, strict=True)):
                image = loading.solver.times(self._reaction, p)
                matrix[:, i], misfits[:, i] = np.array([image, sensors.spread(w) - image]) @ basis.T
            products += [matrix, misfits]
        products = reduced_together(operator.domain.comm, *products)
        refreshed = [
            (np.eye(len(basis)) + solve_galerkin(matrix, misfits).T) @ basis
            for basis, matrix, misfits in zip(bases, products[::2], products[1::2], strict=True)
        ]
        covectors = self._density(refreshed)
        covectors *= operator.domain.weights
        return covectors
