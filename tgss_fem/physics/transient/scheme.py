"""Both ways to solve in time are a list of steady equations, called stages:

    R(U_k, s_k (U_k − Σ_l c_kl U_l), p, g_k) = 0,     u(t) = Σ_k w_k(t) U_k.

The second argument of R is du/dt, and g_k holds the values of the schedules. U_0 is the initial
state. The weights of each time add up to 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tgss_fem.parallel import Array
from tgss_fem.physics.transient.schedules import SAME_TIME, Schedule, distinct_times


@dataclass(frozen=True)
class Accuracy:
    """How finely time is resolved. The defaults serve until the data ask for more.

    Attributes:
        tolerance: The relative error for which the shifts are chosen.
        spare: Shifts beyond those that it takes.
        steps: In each span of the time grid.
    """

    tolerance: float = 1e-3
    spare: int = 0
    steps: int = 2


@dataclass(frozen=True)
class Stage:
    """Attributes:
    shift, schedules, past: s, g by name, and c by the numbers of earlier stages.
    time: That of a step, for messages.
    """

    shift: float
    schedules: Mapping[str, float]
    past: Mapping[int, float] = field(default_factory=dict)
    time: float = 0.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """What one experiment's scheme is made for.

    Attributes:
        times: Those at which u is wanted, sorted. The last is above 0.
    """

    times: Array
    schedules: Mapping[str, Schedule]

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @cached_property
    def jumps(self) -> Array:
        """0, and the times after it at which a schedule may jump."""
        found = [each.jumps(self.end) for each in self.schedules.values()]
        return np.append(0.0, distinct_times(np.concatenate([[], *found]), self.end))

    def before_jumps(self, times: Array) -> Array:
        """With those at a jump moved to just before it: a reading there has not yet felt it."""
        jumps, gap = np.append(self.jumps, self.end), SAME_TIME * self.end
        nearest = jumps[np.searchsorted(jumps, times + 2 * gap).clip(1) - 1]
        return np.maximum(np.where(times - nearest <= 2 * gap, nearest - gap, times), 0)

    def lags(self) -> tuple[Array, Array]:
        """For each time after 0, the number of the last jump before it, and the time since."""
        times, jumps = self.before_jumps(self.times), self.jumps
        times = times[times > 0]
        last = np.searchsorted(jumps, times) - 1
        return last, times - jumps[last]

    def at(self, times: Array) -> list[dict[str, float]]:
        """The schedules' values at each time, which is 0 or has been moved before a jump."""
        columns = {}
        for name, schedule in self.schedules.items():
            columns[name] = np.full(len(times), schedule.before_start(self.end))
            columns[name][times > 0] = schedule(times[times > 0])
        return [{name: float(columns[name][i]) for name in columns} for i in range(len(times))]


class Scheme(ABC):
    """Attributes:
    count: The number of shifts or steps, as `method` calls them.
    """

    method: ClassVar[str]
    count: int
    stages: Sequence[Stage]

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline

    @abstractmethod
    def weights(self, times: Array) -> Any:
        """A dense or sparse matrix with a row for each time and a column for each stage."""

    @abstractmethod
    def rate_weights(self, times: Array) -> Any:
        """The same for du/dt."""

    @abstractmethod
    def modes(self, times: Array) -> Iterator[Array]:
        """Ever larger sets of orthonormal columns that may span the series that u has at these
        times.
        """
