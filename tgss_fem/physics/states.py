"""The state of each experiment for given unknowns, with its linearised and adjoint equations.

With A = ∂R/∂u, B = ∂R/∂p and the fixed values g, a change h of the unknowns changes u by

    G h − A⁻¹(B + A G) h,   G = ∂g/∂p,

where A⁻¹ solves for the free values alone. The adjoint is the transpose of that.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.linalg.factor_store import FactorStore
from tgss_fem.linalg.solver import WarmStart
from tgss_fem.linalg.span import combinations
from tgss_fem.linalg.sparse import LinearMap, Sparse, product, total
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.matrices import SharedMatrix, Stiffness
from tgss_fem.physics.newton import newton, uniform_start
from tgss_fem.physics.pointwise import FixedValues
from tgss_fem.physics.terms import Term, summed
from tgss_fem.physics.transient.evolution import Evolution
from tgss_fem.physics.transient.scheme import Accuracy
from tgss_fem.physics.transient.solving import Evolver, Schemes
from tgss_fem.physics.transient.trajectory import Trajectory
from tgss_fem.unknowns.vector import Unknowns, Values

# Where nothing can leave, inflows must cancel, but for this share that the mesh may cost.
_IMBALANCE = 0.01
NO_WAY_OUT = (
    "{key} has a net inflow of {net:.4g} and no way out, so it has no steady state; make its "
    "sources and fluxes add up to zero, or give it a fixed value, a transfer or a c > 0"
)
# A load counts as a combination of others if it is one to this share of the solves' tolerance, or
# to rounding.
_OF_TOLERANCE, _ROUNDING = 1e-2, 1e-13
# The series of solves that start from the state itself. The response to a factor on the only source
# is a multiple of it, and then costs no iteration.
LIKE_STATE = "like the state"


class UnbalancedError(SolveError):
    """The load has a part along the null space."""


@dataclass
class Solves:
    """How many PDE solves were made, on any grid, and the relative errors that they may have."""

    count: int = 0
    for_report: int = 0
    state_tolerance: float = 1e-12
    derivative_tolerance: float = 1e-9
    accuracy: Accuracy = field(default_factory=Accuracy)

    def add(self, count: int) -> None:
        self.count += count

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Count the solves of this block as the report's."""
        before = self.count
        try:
            yield
        finally:
            self.for_report, self.count = self.count - before, before


@dataclass(eq=False)
class Balance:
    """One experiment's equation: the sum of its terms is zero, except where u is fixed.

    Attributes:
        guess: Where Newton's method starts, if the equation is nonlinear; None for a uniform state.
        check: Raises SolveError for a solution of a nonlinear equation that makes no sense.
        evolution: None for a steady experiment.
    """

    key: str
    terms: Sequence[Term]
    matrix: SharedMatrix
    fixed: FixedValues | None = None
    guess: Array | None = None
    check: Callable[[Array], None] | None = None
    evolution: Evolution | None = None
    warm: dict[str, WarmStart] = field(default_factory=dict)

    def load(self, size: int) -> Array:
        """−R at u = 0."""
        loads = [load for term in self.terms if (load := term.load()) is not None]
        return sum(loads[1:], loads[0]) if loads else np.zeros(size)

    def residual(self, u: Array) -> Array:
        return summed(self.terms, u)

    def is_upset_by(self, load: Array) -> bool:
        """Whether the load has a part along the null space, which no state can take up."""
        return self.matrix.null is not None and self.matrix.null.imbalance(load) > _IMBALANCE


@dataclass(eq=False)
class Physics:
    """The equations of all experiments, in the same unknowns.

    Attributes:
        check: Raises SolveError if the values that the unknowns now have make no sense.
        unbalanced: The message for a load that the null space cannot take, or None if that part of
            it is left out.
    """

    unknowns: Unknowns[Any]
    balances: Sequence[Balance]
    solves: Solves = field(default_factory=Solves)
    check: Callable[[], None] = lambda: None
    unbalanced: str | None = NO_WAY_OUT
    factors: FactorStore = field(default_factory=FactorStore, init=False)
    schemes: dict[Hashable, Schemes] = field(default_factory=dict, init=False)

    def at(
        self,
        values: Values,
        experiments: Sequence[int] | None = None,
        times: Sequence[Array | None] = (),
        accuracy: Accuracy | None = None,
    ) -> list["AnyState"]:
        """The states of these experiments, or of all. Raises SolveError on every rank.

        Args:
            times: For each that is transient, those that its state must reach beside its own.
            accuracy: In the place of the solves' own.
        """
        self.unknowns.assign(values)
        self.check()
        wanted = self.balances if experiments is None else [self.balances[i] for i in experiments]
        steady = [balance for balance in dict.fromkeys(wanted) if balance.evolution is None]
        found: dict[Balance, AnyState] = dict(
            zip(steady, self._steady(values, steady), strict=True)
        )
        if timed := {balance: list[Array]() for balance in wanted if balance.evolution}:
            for balance, more in zip(wanted, times, strict=False):
                timed.get(balance, []).extend([] if more is None else [more])
            found |= Evolver(self, values).trajectories(timed, accuracy or self.solves.accuracy)
        return [found[balance] for balance in wanted]

    def _steady(self, values: Values, balances: Sequence[Balance]) -> list["State"]:
        shared: dict[SharedMatrix, tuple[Matrix, Stiffness]] = {}
        states = []
        for balance in balances:
            if not balance.matrix.linear:
                states.append(self._nonlinear(balance, values))
                continue
            if balance.matrix not in shared:
                shared[balance.matrix] = balance.matrix.at(values)
            states.append(State(self, balance, values, *shared[balance.matrix]))
        linear = [state for state in states if state.balance.matrix.linear]
        sides = [self._checked_load(state) for state in linear]
        free = solve_each(linear, [load for load, _ in sides], series="state")
        for state, u, (_, fixed) in zip(linear, free, sides, strict=True):
            state.u = u + fixed
        return states

    def _checked_load(self, state: "State") -> tuple[Array, Array | float]:
        load, fixed = state.load()
        self._check_balance(state.balance, load)
        return load, fixed

    def _check_balance(self, balance: Balance, load: Array) -> None:
        if self.unbalanced and balance.is_upset_by(load):
            net = reduced(balance.matrix.comm, load.sum())
            raise UnbalancedError(self.unbalanced.format(key=balance.key, net=net))

    def _nonlinear(self, balance: Balance, values: Values) -> "State":
        start = balance.guess
        if start is None:
            start = uniform_start(balance.terms, balance.matrix, balance.fixed)
        if balance.fixed is not None:
            start = np.where(balance.fixed.held, balance.fixed.values(), start)
        if balance.matrix.null:
            # No u changes R along the null space, and near the solution R is too small to judge.
            held = balance.fixed is not None and balance.fixed.held
            self._check_balance(balance, -balance.residual(start * held))
        u, steps = newton(balance.terms, balance.matrix, values, start, self.solves.state_tolerance)
        self.solves.count += steps
        if balance.check is not None:
            balance.check(u)
        state = State(self, balance, values, *balance.matrix.at(values, u))
        state.u = balance.guess = u
        return state


class State:
    """One experiment's u, and solves with its matrix there. Collective."""

    u: Array

    def __init__(
        self,
        physics: Physics,
        balance: Balance,
        values: Values,
        matrix: Matrix,
        stiffness: Stiffness,
    ) -> None:
        self._physics, self.balance, self._values = physics, balance, values
        self.matrix, self._stiffness = matrix, stiffness
        self._derivatives: dict[str, tuple[LinearMap | None, LinearMap | None]] = {}

    def load(self) -> tuple[Array, Array | float]:
        """The right side for the free values of a linear equation, and the fixed ones."""
        self._physics.unknowns.assign(self._values)
        load, fixed, whole = (
            self.balance.load(len(self.matrix.shift)),
            self.balance.fixed,
            self._stiffness.whole,
        )
        if fixed is None or whole is None:
            return load, 0.0
        values = fixed.values()
        return load - whole @ values, values

    def solve(self, load: Array, transposed: bool = False, series: str | None = None) -> Array:
        """A⁻¹ or A⁻ᵀ times the load, started from the earlier solutions of the named series."""
        solves, balance, tolerance = self._physics.solves, self.balance, self.tolerance(series)
        warm = None
        if series == LIKE_STATE:
            warm = WarmStart(self.matrix.system.masked(self.u))
        elif series:
            warm = balance.warm.setdefault(series, WarmStart())
        solves.count += 1
        return balance.matrix.solver.solve(self.matrix, load, tolerance, warm, transposed)

    def tolerance(self, series: str | None) -> float:
        solves = self._physics.solves
        return solves.state_tolerance if series == "state" else solves.derivative_tolerance

    def solve_all(self, loads: Sequence[Array]) -> list[Array] | None:
        """A⁻¹ times each load, if that is quicker than one after the other; A is then symmetric."""
        solver = self.balance.matrix.solver
        if not solver.factorises(self.matrix, len(loads)):
            return None
        self._physics.solves.count += len(loads)
        return list(solver.solve_all(self.matrix, loads))

    def solve_uncounted(self, load: Array, transposed: bool) -> Array:
        """For a caller that keeps its own count."""
        self._physics.solves.count -= 1
        return self.solve(load, transposed)

    def lifted(self, change: Array) -> Array:
        """The change of u for this change of the fixed values."""
        assert self._stiffness.whole is not None
        return change - self.solve(self._stiffness.whole @ change)

    def times(self, values: Array, transposed: bool = False) -> Array:
        return self.balance.matrix.solver.times(self.matrix, values, transposed)

    def derivatives(self, name: str) -> tuple[LinearMap | None, LinearMap | None]:
        """B + A G and G for one unknown, with None for zero."""
        if name not in self._derivatives:
            self._physics.unknowns.assign(self._values)
            terms, fixed, whole = self.balance.terms, self.balance.fixed, self._stiffness.whole
            parts = [term.coupling(name, self.u) for term in terms if name in term.unknowns]
            lift = fixed.derivative(name) if fixed else None
            if lift is not None and whole is not None:
                parts.append(Sparse(product(whole.mat, lift.mat)))
            self._derivatives[name] = total(parts), lift
        return self._derivatives[name]


type AnyState = State | Trajectory


def solve_each(
    states: Sequence[State],
    loads: Sequence[Array],
    transposed: bool = False,
    series: str | None = None,
) -> list[Array]:
    """Each state's `solve` for its load. Among states that share a matrix, a load that is a
    combination of others costs no solve.
    """
    sharing: dict[Matrix, list[int]] = {}
    for index, state in enumerate(states):
        sharing.setdefault(state.matrix, []).append(index)
    found: dict[int, Array] = {}
    for matrix, group in sharing.items():
        own, mixing = group, None
        if len(group) > 1:
            rows = matrix.system.masked(np.array([loads[index] for index in group]))
            tolerance = max(_OF_TOLERANCE * states[group[0]].tolerance(series), _ROUNDING)
            chosen, mixing = combinations(matrix.system.grid.comm, rows, tolerance)
            own = [group[index] for index in chosen]
        solutions = states[group[0]].solve_all([loads[index] for index in own]) or [
            states[index].solve(loads[index], transposed, series) for index in own
        ]
        if mixing is not None and len(own) < len(group):
            solutions = list(mixing @ np.reshape(solutions, (len(own), len(matrix.shift))))
        found |= dict(zip(group, solutions, strict=True))
    return [found[index] for index in range(len(states))]
