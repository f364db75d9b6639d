"""Which experiments share a matrix, and of what kind it is: definite or not, singular or not."""

from collections.abc import Sequence
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from tgss_fem.errors import InputError, SolveError
from tgss_fem.fem.jit import compiling
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array
from tgss_fem.physics.matrices import SharedMatrix
from tgss_fem.physics.regularity import is_regular, null_space, null_vectors
from tgss_fem.physics.statement import MatrixKind, StateEquation, Statement
from tgss_fem.physics.states import AnyState, Balance, Physics, UnbalancedError
from tgss_fem.physics.terms import Term
from tgss_fem.physics.transient.evolution import Evolution, StageTerm
from tgss_fem.physics.transient.steps import GAMMA
from tgss_fem.unknowns.vector import Values

_FINITE = (
    "give the state and the unknowns values at which every term is defined, and look for NaN in "
    "the known Functions"
)


def _finite_matrix(key: str, shared: SharedMatrix, values: Values, u: Array) -> Matrix:
    matrix = shared.at(values, u)[0]
    if not np.isfinite(matrix.system.stiffness.norm() + shared.comm.allreduce(matrix.shift.sum())):
        raise InputError(
            f"{key}.residual has no finite derivative at the start; {_FINITE}. Under a root that "
            "may be 0, add a small number"
        )
    return matrix


class Matrices:
    """Gives experiments with the same terms in u, and the same fixed entries, one matrix and one
    solver. Collective.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement, self._dofs, self._unknowns = statement, statement.dofs, statement.unknowns
        self._options, self._start = statement.problem.petsc_options, statement.start or {}
        self._shared: dict[SharedMatrix, object] = {}
        # At the start a form may be symmetric or singular by chance, as with a velocity of 0.
        self._beside = {n: p + 1e-3 * np.where(p, np.abs(p), 1) for n, p in self._start.items()}

    @cached_property
    def _candidates(self) -> Array:
        return null_vectors(self._dofs, self._statement.null_space)

    def balance(self, equation: StateEquation) -> Balance:
        key, terms, fixed = equation.key, equation.terms, equation.fixed
        guess = self._statement.guess
        sloped, held = [term for term in terms if term.has_slope], fixed.held if fixed else None
        evolution = equation.evolution
        storing = evolution and evolution.storing
        matrix = self._known(sloped, held, storing)
        if equation.kind is not None:
            matrix = matrix or self._declared(sloped, held, equation.kind)
        else:
            assert guess is not None
            self._unknowns.assign(self._start)
            guess = guess if fixed is None else np.where(fixed.held, fixed.values(), guess)
            with compiling(f"{key}.residual"):
                if evolution is not None:
                    matrix = matrix or self._evolving(key, evolution, held, guess).like(sloped)
                else:
                    self._check_finite(key, terms, guess)
                    matrix = matrix or self._examined(key, sloped, held, guess)
        self._shared[matrix] = storing
        return Balance(key, terms, matrix, fixed, guess, equation.check, evolution)

    def _evolving(
        self, key: str, evolution: Evolution, held: Array | None, guess: Array
    ) -> SharedMatrix:
        """That of one long time step, which may be regular where the steady one is not."""
        end = float(evolution.times[-1])
        evolution.show_last_time()
        if evolution.start is not None:
            guess = evolution.start.values()
        step = [StageTerm(evolution, 1 / (GAMMA * end), guess)]
        self._check_finite(key, step, guess)
        shared = self._examined(key, step, held, guess)
        solved_for = evolution.start is None and evolution.is_invariant
        steady = shared.like([StageTerm(evolution, 0.0, guess)])
        if solved_for and not self._is_regular(steady, guess):
            raise InputError(
                f'{key}.initial is "steady", but without du/dt some change of the state leaves '
                "the residual as it is; give the initial state as a value"
            )
        return shared

    def _known(
        self, terms: Sequence[Term], held: Array | None, storing: object
    ) -> SharedMatrix | None:
        for matrix, its in self._shared.items():
            same = matrix.terms == terms and np.array_equal(matrix.held, held)  # type: ignore[arg-type]
            if matrix.linear and its == storing and self._dofs.comm.allreduce(same, MPI.LAND):
                return matrix
        return None

    def _declared(
        self, terms: Sequence[Term], held: Array | None, kind: MatrixKind
    ) -> SharedMatrix:
        dofs, null = self._dofs, None
        if kind.floating:
            weights = dofs.nodes.mass.array_r if dofs.are_nodes else dofs.weights(1)
            null = NullSpace.of(dofs.comm, np.ones((1, dofs.owned)), weights)
        return SharedMatrix(
            terms, dofs.grid, dofs.nodes.dimension, held, null, self._options, kind.definite
        )

    def _check_finite(self, key: str, terms: Sequence[Term], guess: Array) -> None:
        loads = [term for term in terms if term.linear and not isinstance(term, StageTerm)]
        parts = [term.load() if term in loads else term.residual(guess) for term in terms]
        finite = all(np.isfinite(part).all() for part in parts if part is not None)
        if not self._dofs.comm.allreduce(finite, MPI.LAND):
            raise InputError(f"{key}.residual is not finite at the start; {_FINITE}")

    @np.errstate(invalid="ignore")  # a matrix that is not finite gets a message of its own
    def _examined(
        self, key: str, terms: Sequence[Term], held: Array | None, guess: Array
    ) -> SharedMatrix:
        """A linear, symmetric equation for one continuous value is solved as definite, if it is."""
        dofs = self._dofs
        make = partial(SharedMatrix, terms, dofs.grid, dofs.nodes.dimension, held)
        scalar = dofs.components == 1 and dofs.parts[0].is_continuous_lagrange
        scalar &= all(term.linear for term in terms)
        self._unknowns.assign(self._beside)
        beside = _finite_matrix(key, make(scalar=scalar), self._beside, guess)
        null = null_space(dofs, self._candidates, beside, key)
        self._unknowns.assign(self._start)
        definite = beside.system.definite and self._is_regular(make(null), guess)
        shared = make(null, self._options, definite)
        if dofs.components > 1:
            shared.components = dofs.component.astype(int), dofs.components
        _finite_matrix(key, shared, self._start, guess)
        if (
            shared.linear
            and not definite
            and not self._is_regular(make(null, self._options, False), guess)
        ):
            raise InputError(self._singular(key))
        return shared

    def _is_regular(self, shared: SharedMatrix, u: Array) -> bool:
        try:
            return is_regular(self._dofs, shared.at(self._start, u)[0], shared)
        except SolveError:
            # With the user's options the fault may be theirs, which the first solve will say.
            return bool(shared.solver.options.given)

    def _singular(self, key: str) -> str:
        declared = (
            "add it to null_space"
            if len(self._candidates)
            else 'declare it, as in null_space="constants"'
        )
        return (
            f"{key}.residual is singular at the start: some change of the state leaves it as it "
            f"is. If that is a constant or a rigid motion, fix it with bcs or {declared}. If an "
            "unknown starts at 0 and so switches a term off, give it another start"
        )

    def checked_states(self, physics: Physics) -> list[AnyState]:
        """The states at the start, or an InputError that says why there are none."""
        if len(self._candidates) and not any(matrix.null for matrix in self._shared):
            raise InputError(
                "null_space holds no change of the state that leaves an equation and its "
                "Dirichlet conditions as they are; correct or remove it"
            )
        for balance in physics.balances:
            if not balance.matrix.linear and balance.evolution is None:
                self._check_newton(physics, balance)
        try:
            return physics.at(self._start)
        except SolveError as error:
            raise InputError(f"no solution at the start: {error}") from None

    def _check_newton(self, physics: Physics, balance: Balance) -> None:
        key, shared, guess = balance.key, balance.matrix, balance.guess
        assert guess is not None
        try:
            (state,) = physics.at(self._start, [physics.balances.index(balance)])
        except UnbalancedError as error:
            raise InputError(f"no solution at the start: {error}") from None
        except SolveError as error:
            advice = (
                "Newton's method starts from the values of `state`: give ones nearer to the "
                "solution, or a better start for the unknowns"
            )
            if not self._is_regular(shared, guess):
                raise InputError(f"{self._singular(key)}. {advice}") from None
            raise InputError(f"{key} has no solution at the start: {error}. {advice}") from None
        if not self._is_regular(shared, state.u):
            raise InputError(self._singular(key))
