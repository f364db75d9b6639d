"""The stages of transient experiments, for given unknowns."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.linalg.factor import COPIED
from tgss_fem.linalg.hashing import uniform
from tgss_fem.linalg.sparse import LinearMap
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.newton import newton, uniform_start
from tgss_fem.physics.transient.evolution import Evolution, StageTerm
from tgss_fem.physics.transient.operators import StageOperator
from tgss_fem.physics.transient.scheme import Accuracy, Scheme, Timeline
from tgss_fem.physics.transient.shifts import Shifts
from tgss_fem.physics.transient.steps import Steps
from tgss_fem.physics.transient.trajectory import Trajectory
from tgss_fem.unknowns.vector import Values

if TYPE_CHECKING:
    from tgss_fem.physics.states import Balance, Physics

# The schemes for so many sets of times are remembered, such as the fit's and a forecast's.
_REMEMBERED = 6
# An old matrix serves Newton's method while each correction is below this share of the last. It
# gets so many, and the damped method takes over after them.
_CONTRACTION, _MOST_CORRECTIONS = 0.1, 20
# Corrections below this share of u may be rounding.
_ROUNDING = 1e-11
# Where Newton's method fails in a step, all steps are made so many times shorter.
_SHORTER = (1, 4, 16)

type Wanted = Mapping["Balance", Sequence[Array]]
"""The times, beyond their own, at which some experiments are read."""


def _evolution(balance: "Balance") -> Evolution:
    assert balance.evolution is not None
    return balance.evolution


def _suits_shifts(balance: "Balance") -> bool:
    evolution, shared = _evolution(balance), balance.matrix
    # The weights would amplify the error that a user's tolerance leaves.
    tight = shared.solver.options.rtol is None and shared.solver.options.atol is None
    symmetric = shared.scalar and shared.null is None
    return evolution.is_separable and symmetric and tight and not evolution.stepped


class Schemes:
    """Those of some experiments, each made when it is first needed. Collective."""

    def __init__(
        self, wanted: Wanted, at_rest: Mapping["Balance", bool], accuracy: Accuracy
    ) -> None:
        self._accuracy, self._steps = accuracy, dict[tuple["Balance", int], Scheme]()
        self._timelines: dict[Balance, Timeline] = {
            balance: _evolution(balance).timeline(times) for balance, times in wanted.items()
        }
        fast = [
            (self._timelines[b], _evolution(b).start is None, rest) for b, rest in at_rest.items()
        ]
        self.shifts = dict(zip(at_rest, Shifts.shared(fast, accuracy) if fast else [], strict=True))

    @classmethod
    def of(cls, physics: "Physics", wanted: Wanted, accuracy: Accuracy) -> "Schemes":
        """For the values that the unknowns now have."""
        at_rest = {b: _evolution(b).is_at_rest() for b in wanted if _suits_shifts(b)}
        times = [(balance, *(t.tobytes() for t in each)) for balance, each in wanted.items()]
        known, key = physics.schemes, (accuracy, *times, *at_rest.values())
        known[key] = known.pop(key) if key in known else cls(wanted, at_rest, accuracy)
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
        return known[key]

    def steps(self, balance: "Balance", shorter: int) -> Scheme:
        if (balance, shorter) not in self._steps:
            count = shorter * self._accuracy.steps
            self._steps[balance, shorter] = Steps(self._timelines[balance], count)
        return self._steps[balance, shorter]


class Evolver:
    """Solves for one value of the unknowns. Experiments share their matrices. Collective."""

    def __init__(self, physics: "Physics", values: Values, tolerance: float | None = None) -> None:
        """With a `tolerance` the states serve no derivatives, so no large matrix is kept."""
        self._physics, self._values, self._tolerance = physics, values, tolerance
        self._operators: dict[Hashable, StageOperator] = {}
        self._store = partial(physics.factors.get, object())
        self._masses: dict[Hashable, LinearMap] = {}

    def trajectories(self, wanted: Wanted, accuracy: Accuracy) -> dict["Balance", Trajectory]:
        self._physics.unknowns.assign(self._values)
        schemes = Schemes.of(self._physics, wanted, accuracy)
        return {balance: self._by_either(balance, schemes) for balance in wanted}

    def _by_either(self, balance: "Balance", schemes: Schemes) -> Trajectory:
        shifts = schemes.shifts.get(balance)
        if isinstance(shifts, Shifts) and self._decays(balance, shifts):
            return self.trajectory(balance, shifts)
        for shorter in _SHORTER[:-1] if not _evolution(balance).is_invariant else ():
            try:
                return self.trajectory(balance, schemes.steps(balance, shorter))
            except _StepError:
                continue
        last = _SHORTER[0 if _evolution(balance).is_invariant else -1]
        return self.trajectory(balance, schemes.steps(balance, last))

    def _decays(self, balance: "Balance", scheme: Shifts) -> bool:
        """Whether no mode grows faster than the weights allow for."""
        evolution, zero = _evolution(balance), np.zeros(balance.matrix.size)
        operator = self._operator(balance, scheme.count, scheme.least_shift, zero)
        return operator.is_positive(uniform(evolution.rate.dofs.keys, 0))

    def _operator(self, balance: "Balance", company: int, shift: float, u: Array) -> StageOperator:
        evolution, shared = _evolution(balance), balance.matrix
        if (key := (shared, evolution.storing, shift)) in self._operators:
            return self._operators[key]
        if self._tolerance and evolution.rate.dofs.count > COPIED:
            self._operators.clear()
        mass = self._masses.get(evolution.storing) or evolution.mass(u)
        if evolution.has_constant_mass:
            self._masses[evolution.storing] = mass
        count, store = self._physics.solves.add, self._store if company > 1 else None
        operator = StageOperator(
            shared, self._values, u, mass, shift, company, self._tolerance, count, store
        )
        if evolution.is_invariant:
            self._operators[key] = operator
        return operator

    def trajectory(self, balance: "Balance", scheme: Scheme) -> Trajectory:
        evolution, stages = _evolution(balance), scheme.stages
        company = len({stage.shift for stage in stages}) if evolution.is_invariant else len(stages)
        operator = partial(self._operator, balance, company)
        found = Trajectory(self._physics, balance, self._values, scheme, operator)
        zero, loads = np.zeros(balance.matrix.size), dict[Hashable, tuple[Array, Array]]()
        chord = _Chord(found, partial(self._operator, balance, 1), self._physics)
        for k, stage in enumerate(stages):
            if k == 0 and evolution.start is not None:
                found.show(stage.schedules, zero)
                found.stages[0] = evolution.start.values()
            elif not evolution.is_invariant:
                found.stages[k] = chord.solved(k)
            else:
                if (key := tuple(stage.schedules.values())) not in loads:
                    found.show(stage.schedules, zero)
                    fixed = balance.fixed.values() if balance.fixed else zero
                    loads = {key: (balance.load(len(zero)), fixed)}
                (load, fixed), own = loads[key], operator(stage.shift, zero)
                load = load + own.mass @ found.past(k) - (own.whole @ fixed if own.whole else 0.0)
                found.stages[k] = own.solve(load[None])[0] + fixed
        if balance.matrix.comm.allreduce(not np.isfinite(found.stages).all()):
            raise SolveError(f"the solution of {balance.key} does not stay finite")
        return found


class _StepError(SolveError):
    """Newton's method failed in a time step, where a shorter one may succeed."""


class _Chord:
    """Newton's method for one stage after the other. It starts from the last du/dt, and keeps its
    matrix for as long as that serves.
    """

    def __init__(
        self, trajectory: Trajectory, operator: partial[StageOperator], physics: "Physics"
    ) -> None:
        self._found, self._make, self._solves = trajectory, operator, physics.solves
        self._balance, self._evolution = trajectory.balance, trajectory.evolution
        self._operator: StageOperator | None = None

    def solved(self, k: int) -> Array:
        found, balance = self._found, self._balance
        stage, past = found.scheme.stages[k], found.past(k)
        found.show(stage.schedules, 0 * past)
        term = StageTerm(self._evolution, stage.shift, past)
        if stage.shift != found.scheme.stages[k - 1].shift:
            self._operator = None
        try:
            u = (
                self._undamped(term, self._held(past + found.rate(k - 1) / stage.shift))
                if k
                else None
            )
            u = self._damped(term, k) if u is None else u
            if balance.check is not None:
                balance.check(u)
        except SolveError as error:
            if k == 0:
                raise SolveError(f"{balance.key} has no steady initial state: {error}") from None
            raise _StepError(f"{error}, at t = {stage.time:.4g} in {balance.key}") from None
        return u

    def _held(self, u: Array) -> Array:
        fixed = self._balance.fixed
        return u if fixed is None else np.where(fixed.held, fixed.values(), u)

    def _norms(self, *vectors: Array) -> Array:
        """Of each component, as their units may differ."""
        shared = self._balance.matrix
        component, count = shared.components or (np.zeros(shared.size, dtype=int), 1)
        with np.errstate(over="ignore"):
            squares = [np.bincount(component, each**2, count) for each in vectors]
        return np.sqrt(reduced(shared.comm, squares))

    def _undamped(self, term: StageTerm, u: Array) -> Array | None:
        """None if that does not converge."""
        last, tolerance = np.inf, self._solves.state_tolerance
        for _ in range(_MOST_CORRECTIONS):
            residual, fresh = term.residual(u), self._operator is None
            if not np.isfinite(self._norms(residual)).all():
                return None
            try:
                self._operator = self._operator or self._make(term.by, u)
                correction = self._operator.solve(residual[None])[0]
            except SolveError:
                self._operator = None
                return None
            errors, sizes = self._norms(correction, u - correction)
            stalled = errors.max() > _CONTRACTION * last
            if (errors <= tolerance * sizes).all() or (
                stalled and errors.max() <= _ROUNDING * sizes.max()
            ):
                return u - correction
            if stalled:
                self._operator = None
            if errors.max() < last:
                u, last = u - correction, errors.max()
            elif fresh:
                return None
        return None

    def _damped(self, term: StageTerm, k: int) -> Array:
        balance, start = self._balance, self._found.stages[k - 1] if k else self._balance.guess
        shared, self._operator = balance.matrix.like([term]), None
        start = uniform_start([term], shared, balance.fixed) if start is None else start
        values, tolerance = self._found.values, self._solves.state_tolerance
        u, steps = newton([term], shared, values, self._held(start), tolerance)
        self._solves.add(steps)
        return u
