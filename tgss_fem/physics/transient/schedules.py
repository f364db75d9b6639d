"""A known function g(t) that loads and fixed values follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import lapack

from tgss_fem.errors import InputError
from tgss_fem.fem.values import LARGEST, as_numbers
from tgss_fem.parallel import Array
from tgss_fem.physics.transient.series import TimeSeries

# Times that differ by this share of the last one are the same, but for rounding.
SAME_TIME = 1e-12
# A formula is first looked at in so many even steps, and at times that halve down to SAME_TIME. A
# smooth pulse that fits between two of them is missed.
_LOOKS = 2**14
# A polyline is refined no further than to so many points, of which each costs a row of
# exponentials.
_MOST_KNOTS = 200_000

type OfTime = Callable[[Array], Array]


@dataclass(eq=False)
class Schedule:
    """Every rank has the same.

    Attributes:
        key: What messages call the first value that follows it.
        switches: Parts of it that are constant but for jumps, with the inner ones first.
        samples: The times of each measured series in it.
    """

    key: str
    function: OfTime
    switches: Sequence[OfTime] = ()
    samples: Sequence[Array] = ()
    _jumps: dict[float, Array] = field(default_factory=dict)

    @classmethod
    def measured(cls, series: TimeSeries, key: str) -> "Schedule":
        times, values = (as_numbers(getattr(series, n), f"{key}.{n}") for n in ("times", "values"))
        if times.ndim != 1 or times.shape != values.shape:
            raise InputError(
                f"{key} has times of shape {times.shape} and values of shape {values.shape}; give "
                "two lists of one length"
            )
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        if len(times) < 2 or not (np.abs([times, values]) <= LARGEST).all():
            raise InputError(f"{key}: give at least two finite values, each at a finite time")
        if len(back := np.flatnonzero(np.diff(times) < 0)):
            raise InputError(
                f"{key}: its times run backwards, from {times[back[0]]:g} to "
                f"{times[back[0] + 1]:g}; sort or correct them"
            )
        twice = times[1:][np.diff(times) == 0]
        switch: list[Any] = [lambda t: np.searchsorted(twice, t, side="right")] * bool(len(twice))
        return cls(key, lambda t: np.interp(t, times, values), switch, [times])

    def __call__(self, times: Array) -> Array:
        values = np.broadcast_to(self.function(times), times.shape)
        if len(bad := np.flatnonzero(~(np.abs(values) <= LARGEST))):
            raise InputError(
                f"{self.key} is {values[bad[0]]:g} at t = {times[bad[0]]:.6g}; make it finite from "
                "0 to the last reading"
            )
        return np.array(values, dtype=float)

    def before_start(self, end: float) -> float:
        """g just before 0, or else just after, as for a root of t."""
        times = SAME_TIME * end * np.array([-1.0, 1.0])
        first = np.broadcast_to(self.function(times), 2)[0]
        return float(first if np.isfinite(first) else self(times[1:])[0])

    def check_reach(self, end: float) -> None:
        for times in self.samples:
            distinct = np.unique(times)
            first, last = np.diff(distinct)[[0, -1]] if len(distinct) > 1 else (0.0, 0.0)
            if max(times[0] - first, end - times[-1] - last) > SAME_TIME * end:
                raise InputError(
                    f"{self.key} is given from t = {times[0]:g} to {times[-1]:g}, but is needed "
                    f"from 0 to {end:g}; extend it, or check the units and the start of the times"
                )

    def _looks(self, end: float) -> Array:
        early = np.geomspace(SAME_TIME, 1, round(-np.log2(SAME_TIME)))
        times = np.concatenate([end * early, np.linspace(0, end, _LOOKS + 1), *self.samples])
        return np.unique(times[(times >= SAME_TIME * end) & (times <= end)])

    def jumps(self, end: float) -> Array:
        """The times after 0 at which it may jump, each to within SAME_TIME."""
        if end not in self._jumps:
            times, found = self._looks(end), [np.zeros(0)]
            for switch in self.switches:
                low, high = _bracketed(switch, times, SAME_TIME * end / 4)
                # What lies between two inner jumps is seen by the outer switch, however brief.
                times = np.unique(np.concatenate([times, low, high]))
                found.append(high)
            self._jumps[end] = distinct_times(np.concatenate(found), end)
        return self._jumps[end]

    def polyline(self, end: float, tolerance: float) -> tuple[Array, Array]:
        """Times from 0 and values, between which g is linear to this share of its size."""
        gap, jumps = SAME_TIME * end, self.jumps(end)
        times = np.concatenate([self._looks(end), jumps - gap, jumps + gap])
        times = np.unique(times[(times >= gap) & (times <= end)])
        values = self(times)
        allowed = tolerance * np.abs(values).max()
        while len(times) < _MOST_KNOTS:
            middles = (times[1:] + times[:-1]) / 2
            exact = self(middles)
            bent = np.abs(exact - (values[1:] + values[:-1]) / 2) > allowed / 2
            if not len(which := np.flatnonzero(bent & (np.diff(times) > 2 * gap))):
                break
            times, values = (
                np.insert(old, which + 1, new[which])
                for old, new in ((times, middles), (values, exact))
            )
        kept = corners(times, values, allowed / 2)
        return np.append(0.0, times[kept]), np.append(values[0], values[kept])


def distinct_times(times: Array, end: float) -> Array:
    """Those between 0 and the end, of which none are the same."""
    times = np.sort(times[times < end * (1 - 2 * SAME_TIME)])
    return times[np.diff(times, prepend=0.0) > 4 * SAME_TIME * end]


def _bracketed(switch: OfTime, times: Array, width: float) -> tuple[Array, Array]:
    """Both sides of each change of value between these times, by bisection."""
    low, high = times[:-1], times[1:]
    while True:
        changes = np.nan_to_num(switch(low)) != np.nan_to_num(switch(high))
        low, high = low[changes], high[changes]
        if not len(low) or (high - low).max() <= width or len(low) > _MOST_KNOTS:
            return low, high
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])


def corners(times: Array, values: Array, allowed: float) -> Array:
    """The indices of points that keep a polyline to within `allowed` (Douglas and Peucker)."""
    kept = np.unique([0, len(times) - 1])
    while len(kept) > 1:
        errors = np.abs(np.interp(times, times[kept], values[kept]) - values)
        worst = np.repeat(np.maximum.reduceat(errors, kept[:-1]), np.diff(kept))
        if not len(found := np.flatnonzero((errors[:-1] == worst) & (worst > allowed))):
            break
        kept = np.union1d(kept, found[np.unique(np.searchsorted(kept, found), True)[1]])
    return kept


def convolved(knots: Array, values: Array, times: Array, rates: Array) -> Array:
    """∫ exp(−λ(t − τ)) g(τ) dτ from 0 to t, for a polyline g. There is a row for each time t and a
    column for each rate λ.
    """
    last = np.clip(np.searchsorted(knots, times) - 1, 0, len(knots) - 2)
    reached = np.interp(times, knots, values)
    result, bands = np.empty((len(rates), len(times))), np.ones((2, len(knots)), order="F")
    for row, rate in zip(result, rates, strict=True):
        decay, gain = _over_segments(rate, np.diff(knots), values[:-1], values[1:])
        bands[1, :-1] = -decay
        at_knots = lapack.dtbtrs(bands, np.append(0.0, gain), uplo="L", diag="U")[0]
        decay, gain = _over_segments(rate, times - knots[last], values[last], reached)
        row[:] = decay * at_knots[last] + gain
    return result.T


def _over_segments(rate: float, spans: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """How y′ + λy = g carries y over each span, and what it adds for a g that is linear there."""
    z = rate * spans
    small = np.abs(z) < 1e-5  # where the quotients would cancel, and two terms are exact enough
    lost, safe = -np.expm1(-z), np.where(small, 1.0, z)
    mean = np.where(small, 1 - z / 2, lost / safe)
    late = np.where(small, 1 / 2 - z / 6, (1 - mean) / safe)
    return 1 - lost, spans * (mean * first + late * (last - first))
