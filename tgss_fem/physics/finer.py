"""The discretisation error of the states, from one Newton step with the degree raised."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgss_fem.fem.dofs import Dofs
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array
from tgss_fem.physics.matrices import SharedMatrix
from tgss_fem.physics.pointwise import FixedValues, Pointwise
from tgss_fem.physics.raised import Raised
from tgss_fem.physics.states import AnyState, Balance, Physics, Solves, State, solve_each
from tgss_fem.physics.terms import FormTerm
from tgss_fem.physics.transient.solving import Evolver
from tgss_fem.physics.transient.trajectory import Trajectory
from tgss_fem.unknowns.vector import Values

# By dimension, the largest state whose raised equations are factorised: that takes gigabytes.
_MOST_FACTORISED = {1: np.inf, 2: 200_000, 3: 15_000}
# An estimate of an error may be this many times less precise than a derivative. On a small mesh,
# where the solver depends on the ranks, that is still tight.
_LOOSER = 1e3
# Data with a reference need the difference of two estimates, so each must be this precise.
_OF_DIFFERENCES = 1e-4
# Stages are solved whole, and this leaves an error of 10⁻⁶ of u after the weights of a few shifts.
_OF_STAGES = 1e-8
# Of a diagonal entry: well above rounding, and far below the least eigenvalue.
_TIE = 1e-12


def obstacle(dofs: Dofs, definite: bool) -> str | None:
    """Why the error cannot be estimated, if so. The penalty or the stability of other elements
    depends on their degree.
    """
    if not all(part.is_continuous_lagrange for part in dofs.parts):
        return "the state is not in continuous Lagrange spaces"
    if not definite and dofs.count > _MOST_FACTORISED[dofs.nodes.dimension]:
        return "that would need too large a factorisation"
    return None


class Finer:
    """The equations of `physics` in the raised space. Collective."""

    def __init__(self, raised: Raised, physics: Physics, differences: bool) -> None:
        self._raised, self._solves = raised, physics.solves
        tolerance = _LOOSER * physics.solves.derivative_tolerance
        tolerance = min(tolerance, _OF_DIFFERENCES) if differences else tolerance
        self._physics = Physics(physics.unknowns, [], Solves(derivative_tolerance=tolerance))

    def errors(self, values: Values, states: Sequence[State]) -> dict[State, Array]:
        """For each of these states, the exact one less it, in the raised space."""
        self._physics.unknowns.assign(values)
        sharing: dict[SharedMatrix, list[State]] = {}
        for state in dict.fromkeys(states):
            sharing.setdefault(state.balance.matrix, []).append(state)
        found: dict[State, Array] = {}
        for matrix, group in sharing.items():
            found |= dict(zip(group, self._steps(self._matrix(matrix), values, group), strict=True))
        self._solves.count += self._physics.solves.count
        self._physics.solves.count = 0
        return found

    def trajectories(self, states: Sequence[Trajectory]) -> dict[Trajectory, Trajectory]:
        """For some at the same values, the same stages in the raised space."""
        raised, matrices, found = self._raised, dict[SharedMatrix, SharedMatrix](), {}
        evolvers: dict[str, Evolver] = {}
        for state in dict.fromkeys(states):
            # Steps use each matrix many times.
            tolerance = _OF_STAGES if (method := state.scheme.method) == "shifts" else None
            evolver = evolvers.setdefault(method, Evolver(self._physics, state.values, tolerance))
            coarse, terms = state.balance, [raised(term) for term in state.balance.terms]
            if coarse.matrix not in matrices:
                matrices[coarse.matrix] = self._matrix(coarse.matrix)
            shared, fixed = matrices[coarse.matrix], None
            if coarse.fixed is not None and shared.held is not None:
                values = _Lifted(raised, coarse.fixed, shared.held)
                fixed = FixedValues(shared.held, [(np.flatnonzero(shared.held), values)])
            evolution = replace(state.evolution, terms=terms, fixed=fixed, rate=raised.rate)
            guess = raised.lifted(state.stages[0])
            balance = Balance(coarse.key, terms, shared, fixed, guess, evolution=evolution)
            found[state] = evolver.trajectory(balance, state.scheme)
        self._solves.count += self._physics.solves.count
        self._physics.solves.count = 0
        return found

    def _matrix(self, coarse: SharedMatrix) -> SharedMatrix:
        raised, dofs, held, null = self._raised, self._raised.dofs, None, None
        if coarse.held is not None:
            # An entry is fixed if no free entry of the coarse space has a share in it. Unequal
            # values keep such shares from cancelling.
            free = ~coarse.held * (2 + np.sin(np.arange(len(coarse.held))))
            held = np.abs(raised.lifted(free)) < 1e-12
        if coarse.null:
            basis = np.array([raised.lifted(row) for row in coarse.null.basis])
            null = NullSpace.of(dofs.comm, basis, dofs.weights(1))
        terms = FormTerm.joined([raised(term) for term in coarse.terms])
        return SharedMatrix(
            terms, dofs.grid, dofs.nodes.dimension, held, null, scalar=coarse.scalar
        )

    def _steps(self, shared: SharedMatrix, values: Values, group: Sequence[State]) -> list[Array]:
        """Only linear equations share a matrix."""
        lifted = [self._raised.lifted(state.u) for state in group]
        matrix, stiffness = shared.at(values, lifted[0])
        whole, states, loads = stiffness.whole or Sparse(matrix.system.stiffness), [], []
        for coarse, u in zip((state.balance for state in group), lifted, strict=True):
            balance = Balance(coarse.key, [self._raised(term) for term in coarse.terms], shared)
            states.append(State(self._physics, balance, values, matrix, stiffness))
            loads.append(
                balance.load(len(u)) - whole @ u if shared.linear else -balance.residual(u)
            )
        return solve_each(states, loads)


class _Lifted(Pointwise):
    """Some fixed values at the entries that hold them in the raised space."""

    def __init__(self, raised: Raised, fixed: FixedValues, held: Array) -> None:
        self._raised, self._fixed, self._held, self.unknowns = raised, fixed, held, fixed.unknowns

    def values(self) -> Array:
        return self._raised.lifted(self._fixed.values())[self._held]


def coarse_error(state: AnyState, solvers: dict[Matrix, LinearSolver]) -> Array | None:
    """A cheap and rough estimate at the nodes: of a second-order method's error on the next coarser
    grid, a third is left on the mesh. None if there is no such grid.
    """
    if not isinstance(state, State):
        return None
    matrix, coarser = state.matrix, state.matrix.coarser
    if coarser is None or matrix.null or not state.balance.matrix.linear:
        return None
    interpolation, (load, fixed) = coarser.system.interpolation, state.load()
    assert interpolation is not None
    # Grid nodes that touch few free nodes, or none, make PᵀKP singular. P hides what they get.
    diagonal = coarser.system.stiffness.getDiagonal().array_r.copy()
    ties = np.where(diagonal > 0, _TIE * diagonal, coarser.system.typical_diagonal)
    coarser = replace(coarser, shift=coarser.shift + ties)
    solver = solvers.setdefault(matrix, LinearSolver())
    coarse = interpolation @ solver.solve(coarser, interpolation.transposed(load), 1e-9)
    return np.asarray(matrix.system.masked(state.u - fixed - coarse) / 3)
