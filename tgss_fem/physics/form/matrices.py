"""What kind of matrix the user's form has: definite or not, and with which null space."""

from collections.abc import Sequence
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np

from tgss_fem.errors import InputError, SolveError
from tgss_fem.fem.dofs import Dofs
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.stacking import from_own_rows, own_rows
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.form.problem import FormProblem
from tgss_fem.physics.matrices import SharedMatrix
from tgss_fem.physics.pointwise import FixedValues
from tgss_fem.physics.states import Balance, Physics, State, UnbalancedError
from tgss_fem.physics.terms import Term
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns, Values

# A vector is null if the entries of its image cancel to this share, which leaves room for rounding.
_CANCELLED = 1e-11
# A regular matrix gives a vector back from its image far better than this.
_LOST = 1e-3
_FINITE = (
    "give the state and the unknowns values at which every term is defined, and look for NaN in "
    "the known Functions"
)


def null_vectors(dofs: Dofs, given: object) -> Array:
    """The user's, as orthonormal rows."""
    if isinstance(given, str) and given == "constants":
        parts = [part for part in dofs.parts if part.is_nodal]
        rows = [1.0 * (dofs.component == part.component) for part in parts]
    elif isinstance(given, list | tuple) and all(
        isinstance(each, dolfinx.fem.Function) and each.function_space == dofs.space
        for each in given
    ):
        rows = [each.x.array[: dofs.owned] for each in given]
    else:
        raise InputError(
            'null_space: give "constants", or a list of Functions in the state\'s space'
        )
    basis = np.reshape(rows, (len(rows), dofs.owned))
    basis = (
        basis / np.maximum(np.sqrt(reduced(dofs.comm, np.sum(basis**2, axis=1))), 1e-300)[:, None]
    )
    sizes, turns = _singular(dofs, basis)
    if not (sizes > 1e-9).all():
        raise InputError(
            "null_space holds a Function that is zero, or a combination of the others; remove it"
        )
    return (turns / sizes[:, None]) @ basis


def _singular(dofs: Dofs, rows: Array) -> tuple[Array, Array]:
    """The singular values of distributed rows, and the combinations of rows that have them."""
    count = len(rows)
    own = np.linalg.qr(np.vstack([rows.T, np.zeros((count, count))]), mode="r")
    _, sizes, turns = np.linalg.svd(np.nan_to_num(np.vstack(dofs.comm.allgather(own))))
    return sizes, turns


def null_space(dofs: Dofs, candidates: Array, system: System, key: str) -> NullSpace | None:
    """The part of their span that this matrix takes to zero."""
    if not len(candidates):
        return None
    matrix, sums = Sparse(system.stiffness), abs(own_rows(system.stiffness)).sum(axis=1)
    sums = np.where(sums > 0, sums, 1)
    sizes, turns = _singular(dofs, np.array([matrix @ row for row in candidates]) / sums)
    basis = turns[sizes < _CANCELLED] @ candidates
    if not len(basis):
        return None
    if _singular(dofs, matrix.transposed(basis) / sums)[0].max() > 100 * _CANCELLED:
        raise InputError(
            f"{key}: null_space is not that of the adjoint equation too, as happens with "
            "advection; remove it, and fix the state at a point with a Dirichlet condition"
        )
    return NullSpace.of(dofs.comm, basis, dofs.weights(1))


def is_regular(dofs: Dofs, matrix: Matrix, solver: LinearSolver) -> bool:
    """Whether a solve gives a vector back from its image. Raises SolveError if that fails."""
    null, system = matrix.null, matrix.system
    # A mean and a slope give it a share in the usual null vectors, however fine the mesh.
    slope = np.sum(dofs.grid.positions / dofs.grid.extent, axis=1) * np.cos(dofs.component)
    shape = system.masked(1 + slope + standard_normal(dofs.keys, 0))

    def comes_back(units: Array | float) -> bool:
        probe = null.centred(units * shape) if null else units * shape
        found = solver.solve(matrix, Sparse(system.stiffness) @ probe, 1e-10)
        error, size = reduced(dofs.comm, np.sum(([found - probe, probe] / np.array(units)) ** 2, 1))
        return bool(error <= _LOST**2 * size)

    return comes_back(1.0) or (dofs.components > 1 and comes_back(_units(dofs, system)))


def _units(dofs: Dofs, system: System) -> Array:
    """A size for each component at which all have a like share in the image. In SI units the
    pressure in a glacier would otherwise be lost beside its velocity.
    """
    free = system.masked(np.ones(dofs.owned))

    def means(values: Array) -> Array:
        sums = [
            np.bincount(dofs.component, each, dofs.components) for each in (values * free, free)
        ]
        total, count = reduced(dofs.comm, sums)
        return (total / np.maximum(count, 1))[dofs.component]

    diagonal = means(np.abs(system.stiffness.getDiagonal().array_r))
    # A constraint has no diagonal, so that of its Schur complement stands in.
    squares = Sparse(from_own_rows(dofs.comm, own_rows(system.stiffness).power(2), dofs.owned))
    schur = means(squares @ (free / np.where(diagonal > 0, diagonal, np.inf)))
    return np.select([diagonal > 0, schur > 0], [diagonal, schur], 1.0) ** -0.5


def _finite_system(key: str, shared: SharedMatrix, values: Values, u: Array) -> System:
    system = shared.at(values, u)[0].system
    if not np.isfinite(system.stiffness.norm()):
        raise InputError(
            f"{key}.residual has no finite derivative at the start; {_FINITE}. Under a root that "
            "may be 0, add a small number"
        )
    return system


class Matrices:
    """Gives experiments with the same terms in u, and the same fixed entries, one matrix and one
    solver. Collective.
    """

    def __init__(
        self, dofs: Dofs, problem: FormProblem, unknowns: Unknowns[Shaped], start: Values
    ) -> None:
        self._dofs, self._options, self._unknowns, self._start = (
            dofs,
            problem.petsc_options,
            unknowns,
            start,
        )
        self._candidates = null_vectors(dofs, problem.null_space)
        self._shared: list[SharedMatrix] = []
        # At the start a form may be symmetric or singular by chance, as with a velocity of 0.
        self._beside = {name: p + 1e-3 * np.where(p, np.abs(p), 1) for name, p in start.items()}

    def balance(
        self, key: str, terms: Sequence[Term], fixed: FixedValues | None, guess: Array
    ) -> Balance:
        sloped, held = [term for term in terms if term.has_slope], fixed.held if fixed else None
        guess = guess if fixed is None else np.where(fixed.held, fixed.values(), guess)
        self._check_finite(key, terms, guess)
        for matrix in self._shared:
            same = matrix.terms == sloped and np.array_equal(matrix.held, held)  # type: ignore[arg-type]
            if matrix.linear and self._dofs.comm.allreduce(same, MPI.LAND):
                return Balance(key, terms, matrix, fixed, guess)
        self._shared.append(self._examined(key, sloped, held, guess))
        return Balance(key, terms, self._shared[-1], fixed, guess)

    def _check_finite(self, key: str, terms: Sequence[Term], guess: Array) -> None:
        self._unknowns.assign(self._start)
        parts = [term.load() if term.linear else term.residual(guess) for term in terms]
        finite = all(np.isfinite(part).all() for part in parts if part is not None)
        if not self._dofs.comm.allreduce(finite, MPI.LAND):
            raise InputError(f"{key}.residual is not finite at the start; {_FINITE}")

    @np.errstate(invalid="ignore")  # a matrix that is not finite gets a message of its own
    def _examined(
        self, key: str, terms: Sequence[Term], held: Array | None, guess: Array
    ) -> SharedMatrix:
        """A symmetric equation for one continuous value is solved as a definite one, if it is."""
        dofs = self._dofs
        make = partial(SharedMatrix, terms, dofs.grid, dofs.nodes.dimension, held)
        scalar = dofs.components == 1 and dofs.parts[0].is_continuous_lagrange
        self._unknowns.assign(self._beside)
        system = _finite_system(key, make(scalar=scalar), self._beside, guess)
        null = null_space(dofs, self._candidates, system, key)
        self._unknowns.assign(self._start)
        definite = system.definite and self._is_regular(make(null), guess)
        shared = make(null, self._options, definite)
        if dofs.components > 1:
            shared.components = dofs.component.astype(int), dofs.components
        _finite_system(key, shared, self._start, guess)
        if (
            shared.linear
            and not definite
            and not self._is_regular(make(null, self._options, False), guess)
        ):
            raise InputError(self._singular(key))
        return shared

    def _is_regular(self, shared: SharedMatrix, u: Array) -> bool:
        try:
            return is_regular(self._dofs, shared.at(self._start, u)[0], shared.solver)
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

    def checked_states(self, physics: Physics) -> list[State]:
        """The states at the start, or an InputError that says why there are none."""
        if len(self._candidates) and not any(matrix.null for matrix in self._shared):
            raise InputError(
                "null_space holds no change of the state that leaves an equation and its "
                "Dirichlet conditions as they are; correct or remove it"
            )
        for balance in physics.balances:
            if not balance.matrix.linear:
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
