"""M du/dt + A u = Σ g_m(t) f_m, for symmetric M and A, from steady solves with A + s_j M.

A mode that decays at the rate λ answers a load g(t) by the convolution of g with exp(−λt), and the
steady solve by 1/(λ + s). So weights for which

    Σ_j w_j(t) / (λ + s_j) ≈ ∫ exp(−λ(t − τ)) g(τ) dτ

at every λ serve any mesh and any value of the unknowns. They are fitted by least squares. The solve
with the shift s is one backward Euler step of the length 1/s from the initial state.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import product

import numpy as np
from scipy import linalg

from tgss_fem.parallel import Array
from tgss_fem.physics.transient.schedules import convolved
from tgss_fem.physics.transient.scheme import Accuracy, Scheme, Stage, Timeline

# The weights amplify the solves' rounding by about a tenth of 1/tolerance, so less gains nothing.
LEAST_TOLERANCE = 1e-6
# Over the whole time, a mode may grow by this exponent. A faster one needs time steps.
GROWTH = 0.2
# The error of the fit swings about once for each shift, and there are up to 8 in a decade.
_RATES_PER_DECADE = 16
# Beyond so many times the inverse of the shortest lag, every mode just follows its load.
_FASTEST = 1e4
# The counts that are tried, the least shift times the last time, and the greatest times the
# shortest lag. Other ranges were seen to gain nothing.
_COUNTS, _LEAST, _GREATEST = range(4, 66, 2), (0.75, 1.5, 3.0), (2.0, 64.0)
# The shifts are chosen at so many of an experiment's times, the worst included.
_TRIED_TIMES = 150
# Of the series' modes, J leaves out those below the tolerance, and always those below this share.
_LEFT_OUT = 1e-4


class _Load:
    """One schedule less its `base`, in units of its largest value; or with no name a unit step.

    Its responses are at most a/(λ + b), and are fitted in units of that. For a step, b is the
    inverse of the last time. For a brief pulse, it is that of the time until the first reading.

    Attributes:
        height, corner: a and b, once it is `measured`.
    """

    def __init__(self, timeline: Timeline, name: str | None, base: float, tolerance: float) -> None:
        self.name, self._timeline, self._base, self._tolerance = name, timeline, base, tolerance
        self.knots, values = self._polyline(tolerance / 4)
        self.size = float(np.abs(values).max())
        self._values, self.height, self.corner = values / (self.size or 1), 1.0, 1 / timeline.end

    def _polyline(self, tolerance: float) -> tuple[Array, Array]:
        timeline = self._timeline
        if self.name is None:
            return np.array([0.0, timeline.end]), np.ones(2)
        knots, values = timeline.schedules[self.name].polyline(timeline.end, tolerance)
        return knots, values - self._base

    def measured(self, times: Array, rates: Array, end: float) -> Array:
        """The responses at some times that stand for all."""
        found = np.abs(convolved(self.knots, self._values, times, rates))
        if found.any():
            self.height = float((found * (rates + 1 / end)).max())
            # Loads with much the same corner share their fit.
            self.corner = 4.0 ** round(math.log(self.height / found.max() * end, 4)) / end
        return self.responses(times, rates)

    def responses(self, times: Array, rates: Array) -> Array:
        """A row for each time, with a column for each rate and a last one for λ = ∞."""
        finite = convolved(self.knots, self._values, times, rates) * (rates + self.corner)
        last = np.interp(times, self.knots, self._values) * (times > 0)
        return np.column_stack([finite, last]) / self.height

    def changes(self, times: Array, rates: Array) -> Array:
        """Their derivatives by t. A polyline's slope errs by the root of its own error."""
        knots, values = self._polyline(max(self._tolerance**2, LEAST_TOLERANCE / 100))
        loads = np.interp(times, knots, values)[:, None]
        finite = (loads - rates * convolved(knots, values, times, rates)) * (rates + self.corner)
        slopes = (np.diff(values) / np.diff(knots))[np.searchsorted(knots, times).clip(1) - 1]
        return np.column_stack([finite, slopes]) * (times[:, None] > 0) / (self.size * self.height)


class _Fit:
    """Least squares in the functions (λ + corner)/(λ + s), with Tikhonov's penalty."""

    def __init__(self, shifts: Array, rates: Array, corner: float, tolerance: float) -> None:
        basis = (rates + corner)[:, None] / (rates[:, None] + shifts)
        self.basis = np.vstack([basis, np.ones(len(shifts))])
        sizes = linalg.norm(self.basis, axis=0)
        self._left, values, right = np.linalg.svd(self.basis / sizes, full_matrices=False)
        self._right = (values / (values**2 + tolerance**4))[:, None] * right / sizes

    def weights(self, responses: Array) -> Array:
        # One matrix for both factors would lose all digits.
        return (responses @ self._left) @ self._right

    def error(self, responses: Array) -> float:
        return float(np.abs(self.weights(responses) @ self.basis.T - responses).max(initial=0))


class Shifts(Scheme):
    """u = U_0 + Σ_j w_j (U_j − U_0) + Σ_m Σ_j w_mj (U_mj − U_j), where U_j has the schedules at a
    base and U_mj has one of them raised.

    Args:
        steady: U_0 is the steady state, whose schedules are then the base. Otherwise that is 0.
        at_rest: U_0 solves the equation at the base, so that each U_j is U_0.

    Attributes:
        least_shift: A + sM must be positive definite for this s.
    """

    method = "shifts"

    def __init__(self, timeline: Timeline, steady: bool, at_rest: bool, tolerance: float) -> None:
        super().__init__(timeline)
        (self._before,) = timeline.at(np.zeros(1))
        self._base = self._before if steady else dict.fromkeys(self._before, 0.0)
        loads = [_Load(timeline, name, base, tolerance) for name, base in self._base.items()]
        self._loads, self._has_base = [load for load in loads if load.size], not (steady or at_rest)
        if self._has_base:
            self._loads.insert(0, _Load(timeline, None, 0.0, tolerance))

    @classmethod
    def shared(
        cls, each: Sequence[tuple[Timeline, bool, bool]], accuracy: Accuracy
    ) -> list[Scheme]:
        """The schemes of some experiments, with the same shifts and so the same matrices."""
        tolerance = max(accuracy.tolerance, LEAST_TOLERANCE)
        schemes = [cls(*arguments, tolerance) for arguments in each]
        end = max(scheme.timeline.end for scheme in schemes)
        lag = min(float(scheme.timeline.lags()[1].min()) for scheme in schemes)
        loads = [(g, _tried_times(own.timeline)) for own in schemes for g in own._loads]
        # A bend of a load acts like a weak jump.
        ramps = [np.median(np.diff(g.knots)) for g, _ in loads if len(g.knots) > 2]
        briefest = max(min([lag, *ramps]), lag / _FASTEST)
        rates, responses = _rates(end, briefest), dict[float, list[Array]]()
        for load, times in loads:
            found = load.measured(times, rates, end)
            responses.setdefault(load.corner, []).append(found)
        tops = np.geomspace(_GREATEST[0] / lag, _GREATEST[1] / briefest, 2 * len(_LEAST))
        ranges = list(product(np.divide(_LEAST, end), tops))
        stacked = {corner: np.vstack(rows) for corner, rows in responses.items()}
        shifts = _fewest(stacked, rates, ranges, tolerance, accuracy.spare)
        for scheme in schemes:
            scheme._use(shifts, rates, tolerance)
        return list(schemes)

    def _use(self, shifts: Array, rates: Array, tolerance: float) -> None:
        self._rates, self.count, self.least_shift = rates, len(shifts), float(-rates[0])
        self._left_out = max(tolerance, _LEFT_OUT)
        self._fits = [_Fit(shifts, rates, load.corner, tolerance) for load in self._loads]
        stages = [Stage(0.0, self._before)]
        for load in self._loads:
            raised = {} if load.name is None else {load.name: self._base[load.name] + load.size}
            stages += [Stage(float(s), {**self._base, **raised}, {0: 1.0}) for s in shifts]
        self.stages = stages

    def weights(self, times: Array) -> Array:
        return self._fitted(_Load.responses, times, 1.0)

    def rate_weights(self, times: Array) -> Array:
        return self._fitted(_Load.changes, times, 0.0)

    def _fitted(
        self, of: Callable[[_Load, Array, Array], Array], times: Array, total: float
    ) -> Array:
        """With this sum in each row."""
        times, pairs = self.timeline.before_jumps(times), zip(self._loads, self._fits, strict=True)
        parts = [g.height * fit.weights(of(g, times, self._rates)) for g, fit in pairs]
        if self._has_base:
            parts[0] = parts[0] - sum(parts[1:])
        weights = np.hstack([np.zeros((len(times), 1)), *parts])
        weights[:, 0] = total - weights.sum(axis=1)
        return weights

    def modes(self, times: Array) -> Iterator[Array]:
        """The leading singular vectors of all responses, each time taken at its own size."""
        weights = self.weights(times)
        parts = list(
            weights[:, 1:].reshape(len(times), len(self._loads), self.count).transpose(1, 0, 2)
        )
        if self._has_base:
            parts[0] = np.sum(parts, axis=0)
        series = [np.zeros((len(weights), 1))]
        for load, fit, part in zip(self._loads, self._fits, parts, strict=True):
            series.append(part @ np.linalg.qr(fit.basis, mode="r").T / load.height)
        sizes = linalg.norm(whole := np.hstack(series), axis=1)[:, None]
        sizes = np.maximum(sizes, np.sqrt(self._left_out) * sizes.max()) + (not sizes.any())
        left, values, _ = linalg.svd(whole / sizes, full_matrices=False)
        kept = sizes * left[:, values > self._left_out * values[0]]
        yield linalg.orth(np.column_stack([np.ones(len(kept)), np.linalg.qr(kept)[0]]))


def _tried_times(timeline: Timeline) -> Array:
    """Some that are spread evenly, some early ones, and those soonest after a jump."""
    times, lags = timeline.before_jumps(timeline.times), timeline.lags()[1]
    even = np.linspace(0, len(lags) - 1, _TRIED_TIMES // 3).astype(int)
    spread = np.geomspace(1, len(lags), _TRIED_TIMES // 3).astype(int) - 1
    return times[times > 0][np.unique([*even, *spread, *np.argsort(lags)[spread]])]


def _rates(end: float, briefest: float) -> Array:
    slow = np.linspace(-GROWTH, 1, _RATES_PER_DECADE // 2, endpoint=False) / end
    count = round(_RATES_PER_DECADE * math.log10(_FASTEST * end / briefest))
    return np.append(slow, np.geomspace(1 / end, _FASTEST / briefest, count))


def _fewest(
    responses: Mapping[float, Array],
    rates: Array,
    ranges: Sequence[tuple[float, float]],
    tolerance: float,
    spare: int,
) -> Array:
    """The fewest shifts that reach the tolerance, or else come near the least error, and some to
    spare. The responses are given by their corners.
    """

    def error(shifts: Array) -> float:
        each = responses.items()
        return max((_Fit(shifts, rates, b, tolerance).error(rows) for b, rows in each), default=0)

    @cache
    def best(count: int) -> tuple[float, Array]:
        tried = (np.geomspace(*ends, count) for ends in ranges)
        return min(((error(shifts), shifts) for shifts in tried), key=lambda pair: pair[0])

    index = bisect_left(_COUNTS, True, key=lambda count: best(count)[0] <= tolerance)
    if index == len(_COUNTS):
        least = 2 * best(_COUNTS[-1])[0]
        index = bisect_left(_COUNTS, True, key=lambda count: best(count)[0] <= least)
    return best(_COUNTS[index] + spare)[1]
