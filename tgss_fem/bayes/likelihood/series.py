"""Readings in time: their order along each sensor's series, and noise that is correlated along it.

Such noise is white noise plus an Ornstein-Uhlenbeck process, with the covariance

    I + ratio · exp(−|distance| / length).

Differencing makes that tridiagonal, so it is whitened exactly at a cost linear in the readings, for
any spacing and any gaps. A long series may have two such stages in a row, a quick and a slow one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from tgss_fem.bayes.likelihood.correlation import is_about_1
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.tolerances import DENSE, SIGNIFICANCE
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.parallel import Array, Comm, reduced


class Stage(NamedTuple):
    """The covariance above. Distances are times, or else `counted` in readings, which suits a
    series that is read ever more seldom as it slows down.
    """

    ratio: float
    length: float
    counted: bool


@dataclass(frozen=True)
class SerialCorrelation:
    """The noise of one instrument's series. Variances are in units of σ².

    Attributes:
        variance: That of one reading; 1 if the data agree with the stated σ.
        inflation: The variance of a mean of many readings, over that for independent ones.
        white: The variance of what the stages leave.
        across: The factor on it for what the sensors share.
        freedom: The degrees of freedom that this estimate is worth.
        at_mode: It was made at a mode of the fit, and not on the way there.
    """

    variance: float
    inflation: float
    white: float
    across: float
    freedom: float
    stages: Sequence[Stage]
    at_mode: bool = False

    def is_like(self, other: "SerialCorrelation") -> bool:
        """Whether the σ of a reading, of its white part and of a mean differ negligibly, or by far
        less than they are known to.
        """
        ratio = self.variance / other.variance
        ratios = [ratio, self.white / other.white, ratio * self.inflation / other.inflation]
        return all(is_about_1(r) or abs(math.log(r)) < self.freedom**-0.5 for r in ratios)


class SeriesNeighbours(Neighbours):
    """A reading's neighbours are the same sensor's readings before and after it.

    Attributes:
        sensor: A number from 0 for each reading. A sensor's readings are all on one rank.
    """

    def __init__(
        self, comm: Comm, positions: Array, keys: Array, sensor: Array, times: Array
    ) -> None:
        super().__init__(comm, positions, keys)
        self.sensor, self.times = sensor, times
        self.lengths = np.bincount(sensor)
        self._starts = np.cumsum(self.lengths) - self.lengths

    @cached_property
    def order(self) -> Array:
        """The readings by sensor and time."""
        order = np.argsort(self.sensor, kind="stable")
        if np.any((np.diff(self.times[order]) <= 0) & (np.diff(self.sensor[order]) == 0)):
            return np.lexsort((self.keys, self.times, self.sensor))
        return order

    @cached_property
    def place(self) -> Array:
        """That of each reading in its series, from 0."""
        place = np.empty(self.own, dtype=int)
        place[self.order] = np.arange(self.own) - np.repeat(self._starts, self.lengths)
        return place

    @cached_property
    def sensors(self) -> Neighbours:
        """The sensors in space, each with the key of its first reading."""
        first = self.order[self._starts]
        return Neighbours(self.comm, self.positions[first], self.keys[first])

    def readings_of(self, sensor: int) -> Array:
        return self.order[self._starts[sensor] :][: self.lengths[sensor]]

    def around(self, which: Array, count: int) -> Callable[[Array], Array]:
        """A series that is too short gives its readings several times over."""
        place, sensor = self.place[which, None], self.sensor[which, None]
        others = self.lengths[sensor] - 1
        first = np.clip(place - count // 2, 0, np.maximum(others - count, 0))
        places = first + np.arange(count) % np.maximum(others, 1)
        readings = self.order[self._starts[sensor] + np.minimum(places + (places >= place), others)]
        return lambda values: values[readings]

    def sums(self, values: Array) -> Array:
        """Each sensor's sum, scaled so that independent values keep their variance."""
        return np.bincount(self.sensor, values) / np.sqrt(self.lengths)

    def shared(self, values: Array) -> float:
        """The variance of the sum over all sensors at one time, over that if they were independent;
        1 unless that is significant. The values must be independent along each series.
        """
        spans = min(self.count // self.sensors.count, DENSE)
        edges = np.unique(self.quantiles(self.times, np.linspace(0, 1, spans + 1)[1:-1].tolist()))
        width, span = len(edges) + 1, np.searchsorted(edges, self.times)
        sums = np.bincount(self.sensor * width + span, values, width * len(self.lengths))
        totals = reduced(self.comm, np.append(sums.reshape(-1, width).sum(axis=0), sums @ sums))
        factor = totals[:-1] @ totals[:-1] / (totals[-1] or 1)
        return float(factor) if factor > special.chdtri(width, SIGNIFICANCE) / width else 1.0

    def changes(self, values: Array) -> Array:
        """Each value less the one before it; NaN for the first of a series."""
        changes = np.empty(self.own)
        changes[self.order] = np.diff(values[self.order], prepend=0.0)
        return np.where(self.place > 0, changes, np.nan)

    def whitening(self, plain: Whitening, stages: Sequence[Stage], factor: float) -> Whitening:
        """`plain` followed by the stages, for white noise with the variance `factor`."""
        kept = self.order[plain.roots[self.order] > 0]
        firsts = np.diff(self.sensor[kept], prepend=-1) != 0
        filters = [
            SeriesFilter((self.place if counted else self.times)[kept], firsts, ratio, length)
            for ratio, length, counted in stages
        ]
        whitening = Whitening.of(None, plain.roots / math.sqrt(factor), plain.keys)
        total = whitening.log_determinant + sum(each.log_determinant for each in filters)
        return _Filtered(None, whitening.roots, plain.keys, total, kept=kept, filters=filters)


class SeriesFilter:
    """W with WΣWᵀ = I, for series that stand one after the other.

    With φ the correlation of successive readings, B = I − φ·shift makes the process white. So
    BΣBᵀ = LDLᵀ is tridiagonal, and W = D^−½ L⁻¹B is the Kalman filter.

    Args:
        clock: What distances are differences of.
        firsts: Which readings begin a series.
        white: The variance of each one's white part.
    """

    def __init__(
        self, clock: Array, firsts: Array, ratio: float, length: float, white: Array | float = 1.0
    ) -> None:
        steps = np.where(firsts, np.inf, np.diff(clock, prepend=0.0)) / length
        white, self._decay = np.broadcast_to(white, len(clock)), np.exp(-steps[1:])
        diagonal, beside = white - ratio * np.expm1(-2 * steps), -self._decay * white[:-1]
        diagonal[1:] -= self._decay * beside
        if len(beside):
            diagonal, beside, _ = lapack.dpttrf(diagonal, beside)
        self._bands = np.ones((2, len(clock)), order="F")
        self._bands[1, :-1], self._roots = beside, diagonal**-0.5
        self.log_determinant = float(np.log(diagonal).sum())

    def _solved(self, rows: Array, trans: str) -> Array:
        if not rows.size:
            return rows
        return lapack.dtbtrs(self._bands, rows.T, "L", trans, "U", overwrite_b=True)[0].T

    def __call__(self, rows: Array) -> Array:
        changes = np.array(rows, order="C")
        changes[:, 1:] -= self._decay * rows[:, :-1]
        return self._solved(changes, "N") * self._roots

    def transposed(self, rows: Array) -> Array:
        result = self._solved(np.multiply(rows, self._roots, order="C"), "T")
        result[:, :-1] -= self._decay * result[:, 1:]
        return result


@dataclass(frozen=True, eq=False)
class _Filtered(Whitening):
    """diag(roots), and then the filters along the readings that are `kept`, in their order."""

    kept: Array = field(kw_only=True)
    filters: Sequence[SeriesFilter] = field(kw_only=True)

    def __call__(self, rows: Array) -> Array:
        result = rows * self.roots
        own = result[:, self.kept]
        for each in self.filters:
            own = each(own)
        result[:, self.kept] = own
        return result

    def transposed(self, rows: Array) -> Array:
        result, own = np.zeros(rows.shape), rows[:, self.kept]
        for each in reversed(self.filters):
            own = each.transposed(own)
        result[:, self.kept] = own
        return result * self.roots
