"""What makes an experiment's equation transient, and that equation at one stage."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from tgss_fem.fem.dofs import Dofs
from tgss_fem.linalg.sparse import Diagonal, LinearMap, added, total
from tgss_fem.linalg.stacking import own_rows
from tgss_fem.parallel import Array
from tgss_fem.physics.pointwise import FixedValues
from tgss_fem.physics.terms import FormTerm, Term, summed
from tgss_fem.physics.transient.clock import Clock
from tgss_fem.physics.transient.rate import RATE, Rate, of_time
from tgss_fem.physics.transient.scheme import Timeline

# A checkpoint tells schedules apart that differ at one of so many times.
_PROBED_TIMES = 10_007
_stepped = ContextVar("stepped", default=False)


@contextmanager
def always_stepped() -> Iterator[None]:
    """Equations that are made in this block take time steps, also where shifts would serve. It is
    for comparing the two.
    """
    token = _stepped.set(True)
    try:
        yield
    finally:
        _stepped.reset(token)


@dataclass(eq=False)
class Evolution:
    """All is collective.

    Attributes:
        terms, fixed: Those of the equation.
        times: Those of the experiment's own readings, sorted, on every rank.
        initial: Gives u at t = 0 in a space, as values that are all fixed. None for the steady
            state under the loads just before.
    """

    terms: Sequence[Term]
    fixed: FixedValues | None
    times: Array
    clock: Clock
    rate: Rate
    initial: Callable[[Dofs], FixedValues] | None

    def __post_init__(self) -> None:
        self.stepped = _stepped.get()
        self.start = self.initial and self.initial(self.rate.dofs)
        self.storing = tuple(term for term in self.terms if RATE in term.unknowns)
        parts = [part for part in (*self.terms, self.fixed, self.start) if part]
        self._names = of_time(name for part in parts for name in part.unknowns) | {RATE}
        self.schedules = {n: g for n, g in self.clock.schedules.items() if n in self._names}

    @cached_property
    def joined(self) -> list[Term]:
        """The same sum in fewer terms, for the many residuals of Newton's method."""
        return FormTerm.joined(self.terms)

    @cached_property
    def has_constant_mass(self) -> bool:
        return all(term.is_affine_in(self._names) for term in self.storing)

    @cached_property
    def is_invariant(self) -> bool:
        """Whether it is linear, with matrices that do not change in time."""
        constant = all(term.linear and not of_time(term.in_matrix) for term in self.terms)
        return constant and self.has_constant_mass

    @cached_property
    def is_separable(self) -> bool:
        """Whether its load is also a sum of schedules, each times a load that stays the same."""
        parts = [part for part in (*self.terms, self.fixed) if part]
        return self.is_invariant and all(part.is_affine_in(self._names) for part in parts)

    def timeline(self, more: Sequence[Array] = ()) -> Timeline:
        timeline = Timeline(np.unique(np.concatenate([self.times, *more])), self.schedules)
        for schedule in self.schedules.values():
            schedule.check_reach(timeline.end)
        return timeline

    def changes_at_all(self) -> bool:
        """Whether a schedule leaves the value that it had before 0."""
        end = float(self.times[-1])
        each = self.schedules.values()
        return any(np.any(g.polyline(end, tolerance=0.1)[1] != g.before_start(end)) for g in each)

    def show_last_time(self) -> None:
        """Make the terms see the loads of the last reading, and no du/dt."""
        timeline = self.timeline()
        self.clock.show(timeline.at(timeline.before_jumps(self.times[-1:]))[0])
        self.rate.assign(np.zeros(self.rate.size))

    def probed(self, probe: Array) -> dict[str, Array]:
        """For checkpoints: the storage and the initial state. It leaves the last time shown."""
        self.show_last_time()
        start = self.start.values() if self.start else 0 * probe
        return {"storage": self.mass(start) @ probe, "initial": start}

    def of_schedules(self) -> list[float]:
        """For checkpoints: a norm of the schedules, and their sum with uneven weights."""
        times = np.linspace(0, self.times[-1], _PROBED_TIMES)[1:]
        values = np.concatenate([[], *(schedule(times) for schedule in self.schedules.values())])
        return [float(np.linalg.norm(values)), float(values @ np.sin(np.arange(len(values))))]

    def is_at_rest(self) -> bool:
        """Whether u stays 0 with all schedules at 0, for these unknowns and to first order near
        them.
        """
        self.clock.show(dict.fromkeys(self.schedules, 0.0))
        self.rate.assign(zero := np.zeros(self.rate.size))
        given = [each for each in (self.fixed, self.start) if each]
        loads = {term: load for term in self.terms if (load := term.load()) is not None}
        arrays = [*loads.values(), *(each.values() for each in given)]
        if self.rate.comm.allreduce(any(np.any(each) for each in arrays)):
            return False
        parts: list[Term | FixedValues] = [*loads, *given]
        for part in parts:
            for name in sorted(part.unknowns - self._names):
                slope = (
                    part.coupling(name, zero) if isinstance(part, Term) else part.derivative(name)
                )
                arrays += [own_rows(slope.mat).data] if slope else []
        return not self.rate.comm.allreduce(any(np.any(each) for each in arrays))

    def mass(self, u: Array) -> LinearMap:
        """M = ∂R/∂(du/dt), as a diagonal if it is one."""
        found = total(term.coupling(RATE, u) for term in self.storing)
        if found is None:
            return Diagonal(self.rate.comm, np.zeros(len(u)))
        diagonal = found.mat.getDiagonal().array_r.copy()
        beside = np.count_nonzero(own_rows(found.mat).data) - np.count_nonzero(diagonal)
        return found if self.rate.comm.allreduce(beside) else Diagonal(self.rate.comm, diagonal)


@dataclass(eq=False)
class StageTerm(Term):
    """The whole equation of one stage as a steady term: du/dt = s (u − past)."""

    evolution: Evolution
    by: float
    past: Array
    has_slope = True

    def __post_init__(self) -> None:
        terms, self.linear = self.evolution.terms, self.evolution.is_invariant
        names = frozenset(name for term in terms for name in term.unknowns)
        self.unknowns = self.in_matrix = names - of_time(names)

    def residual(self, u: Array) -> Array:
        self.evolution.rate.assign(self.by * (u - self.past))
        return summed(self.evolution.joined, u)

    def matrix(self, u: Array | None) -> PETSc.Mat:
        u = self.past if u is None else u
        self.evolution.rate.assign(self.by * (u - self.past))
        mass = self.evolution.mass(u).mat.copy()
        mass.scale(self.by)
        return added([*(m for term in self.evolution.terms if (m := term.matrix(u))), mass])

    def shift(self) -> Array | None:
        shifts = [shift for term in self.evolution.terms if (shift := term.shift()) is not None]
        return np.sum(shifts, axis=0) if shifts else None
