"""Tests for what instruments do to noise: wild values, smoothing and rounding.

Each takes one experiment's values on this rank, and is collective. Residuals are in units of the
stated σ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import special

from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.parallel import Array, reduced

# How often Gaussian noise loses a value as an outlier, in a whole experiment.
OUTLIER_RATE = 0.01
# How often independent noise is said to have a pattern.
PATTERN_RATE = 1e-4
# How often at most Gaussian noise is called uneven, and the least excess that is called so.
UNEVEN_RATE, _UNEVEN = 0.01, 1.1
# A smaller correlation between neighbours changes nothing that matters.
LEAST_CORRELATION = 0.1
# Real fields have heavier tails than the prior, so its share of a prediction's error counts double.
_PRIOR_TAILS = 2.0
# An outlier also stands out among the errors of so many neighbours. A real feature lifts them too.
_NEIGHBOURS = 12
# An end of the range is piled up if it has so many times the values of each of so many next levels.
_PILE, _NEXT_LEVELS = 3, 3
# From this many data on, neighbours are near enough to say something of one another.
DENSE = 200
# Correlated noise is told from a misfit by fading within so many neighbours.
_REACH = 400
_ANCHORS = 2_500
# So few of them show whether signs still agree by this share at that reach, as a misfit's do.
_SCOUTS, _UNFADED = 150, 0.2
# The median of |noise| is this many σ, and is worth this share of the data's degrees of freedom.
_MEDIAN, _MEDIAN_EFFICIENCY = 0.6745, 0.37


def wild_values(neighbours: Neighbours, values: Array) -> tuple[Array, Array]:
    """Which values are further from their neighbours' median than the bulk of all values is wide,
    and those medians. It needs no fit, so it can protect the start. A cluster of them is peeled
    from its corners inwards.
    """
    if neighbours.count < DENSE:
        return np.zeros(0, dtype=int), np.zeros(0)
    low, high = neighbours.quantiles(values, [0.02, 0.98])
    far = np.flatnonzero(np.abs(values - (low + high) / 2) > high - low)
    if not high > low or not neighbours.comm.allreduce(len(far)):
        return far[:0], np.zeros(0)
    around, tamed = neighbours.around(far, _NEIGHBOURS), values.copy()
    for _ in range(_NEIGHBOURS):
        medians = np.median(around(tamed), axis=1)
        wild = np.abs(tamed[far] - medians) > high - low
        if not neighbours.comm.allreduce(wild.sum()):
            break
        tamed[far[wild]] = medians[wild]
    changed = np.flatnonzero(tamed != values)
    return changed, tamed[changed]


def stuck_values(neighbours: Neighbours, values: Array) -> Array:
    """Which values sit at an end of the range far more often than at the levels next to it, as
    when a sensor saturates or is dead. Noise thins out towards its extremes.
    """
    comm, stuck = neighbours.comm, np.zeros(len(values), dtype=bool)
    for signed in (values, -values) if neighbours.count >= DENSE else ():
        level, members = np.inf, []
        for _ in range(1 + _NEXT_LEVELS):
            level = float(reduced(comm, signed[signed < level].max(initial=-np.inf), MPI.MAX))
            members.append(signed == level)
        at_end, *next_to_it = reduced(comm, np.sum(members, axis=1))
        if _PILE * (1 + max(next_to_it)) <= at_end < neighbours.count / 2:
            stuck |= members[0]
    return stuck


def outliers(
    neighbours: Neighbours,
    errors: Array,
    doubts: Array,
    freedom: float,
    stated: bool,
    of_mesh: Array,
    wild: Array,
    stuck: Array,
) -> Array:
    """Which data are too far from what the others predict, and from their neighbours.

    Args:
        errors: Each datum less its prediction from all others.
        doubts: The variance of that prediction, in units of the noise's.
        freedom: The degrees of freedom that the fit leaves.
        stated: σ was given, so the noise is not taken to be smaller.
        of_mesh: The mesh's own error. What it could cause nearby is not the instrument's fault.
        wild: These do not excuse their neighbours.
        stuck: These are judged together: all are outliers if their errors are twice the noise.
    """
    standard = errors / np.sqrt(1 + doubts)
    (median,) = neighbours.quantiles(np.abs(standard), [0.5])
    tail, scale = OUTLIER_RATE / (2 * neighbours.count), max(median / _MEDIAN, float(stated))
    freedom = np.inf if stated else max(_MEDIAN_EFFICIENCY * freedom, 1)
    limit = -special.stdtrit(freedom, tail) * scale
    limits = limit * np.sqrt(1 + _PRIOR_TAILS**2 * doubts)
    found = np.abs(errors) > limits
    if limit > 0 and neighbours.comm.allreduce(found.sum()):
        around = neighbours.around(np.flatnonzero(found), _NEIGHBOURS)
        sizes = np.ma.masked_invalid(np.abs(around(np.where(wild | stuck, np.nan, standard))))
        local = np.ma.filled(np.ma.median(sizes, axis=1), 0.0) / _MEDIAN if len(sizes) else 0.0
        excuse = np.maximum(np.abs(around(of_mesh)).max(axis=1), np.abs(of_mesh[found]))
        limits = limits[found] * np.maximum(local / scale, 1)
        found[found] = np.abs(errors[found]) > np.hypot(limits, excuse)
    square, count = reduced(neighbours.comm, [standard[stuck] @ standard[stuck], stuck.sum()])
    if square > count * (_PRIOR_TAILS * scale) ** 2:
        found |= stuck
    return found & (limit > 0)


def is_uneven(neighbours: Neighbours, residuals: Array) -> bool:
    """Whether their squares lie in a few places: their mean is then far above what their median
    gives for Gaussian noise.
    """
    (median,) = neighbours.quantiles(np.abs(residuals), [0.5])
    mean_square = reduced(neighbours.comm, residuals @ residuals) / neighbours.count
    chance = -special.ndtri(UNEVEN_RATE) * math.sqrt(
        (1 / _MEDIAN_EFFICIENCY - 1) / (2 * neighbours.count)
    )
    return bool(math.sqrt(mean_square) > _UNEVEN * math.exp(chance) * median / _MEDIAN)


@dataclass(frozen=True)
class Correlation:
    """What neighbouring residuals have in common.

    Attributes:
        nearest: Their correlation coefficient; 0 unless it is significant and matters.
        factor: If it is the same everywhere and soon fades, the variance of a mean of many values
            over that for independent ones. Else 1.
        level: Far beyond that reach, such means do not cancel. Smoothed noise is so. What a fit
            leaves of a signal is not: it has nothing at the scales that were fitted.
    """

    nearest: float = 0.0
    factor: float = 1.0
    level: bool = False


class Correlations:
    """Measures them around a fixed sample of the data."""

    def __init__(self, neighbours: Neighbours) -> None:
        self._neighbours, self._anchors = neighbours, neighbours.sample(_ANCHORS)

    @cached_property
    def _near(self) -> Callable[[Array], Array]:
        return self._neighbours.around(self._anchors, 2)

    @cached_property
    def _far(self) -> Callable[[Array], Array]:
        return self._neighbours.around(self._anchors, self._reach)

    @property
    def _reach(self) -> int:
        return min(_REACH, self._neighbours.count // 10)

    def _never_fades(self, signs: Array) -> bool:
        """A quick look, which mostly spares the search for all anchors' neighbours."""
        scouts = self._neighbours.sample(_SCOUTS)
        farther = self._neighbours.around(scouts, self._reach)(signs)[:, self._reach // 2 :]
        sums = [float(signs[scouts] @ farther.mean(axis=1)), len(scouts)]
        agreement, count = reduced(self._neighbours.comm, sums)
        return bool(agreement > _UNFADED * count)

    def nearest(self, residuals: Array) -> float:
        own = residuals[self._anchors]
        products = own * self._near(residuals).sum(axis=1) / 2
        sums = [products.sum(), products @ products, own @ own]
        total, spread, square = reduced(self._neighbours.comm, sums)
        # Neighbours are mostly mutual, so each product may come twice.
        significant = total > -special.ndtri(PATTERN_RATE) * math.sqrt(2 * spread)
        return float(total / square) if significant and total > LEAST_CORRELATION * square else 0.0

    def of(self, residuals: Array, fitted_share: float) -> Correlation:
        """`fitted_share` is the number of parameters that the fit took, over that of the data."""
        if not (nearest := self.nearest(residuals)) or self._neighbours.count < 2 * DENSE:
            return Correlation(nearest)
        # Signs are blind to a misfit that is large in a few places. For Gaussian noise, the mean
        # of their products is 2/π times the arcsine of the correlation.
        signs = np.sign(residuals)
        if self._never_fades(signs):
            return Correlation(nearest)
        own = signs[self._anchors]
        sums = reduced(self._neighbours.comm, np.append(own @ self._far(signs), own @ own))
        shares = np.sin(np.pi / 2 * sums[:-1] / sums[-1])
        growth = 1 + np.cumsum(shares)
        within = 1 + int(np.argmax(growth >= 0.85 * growth.max()))
        if shares[:2].mean() < nearest / 2 or 2 * within > len(growth):
            return Correlation(nearest)
        # The fit has taken the noise's slowest part out of every one of these neighbours.
        kept = np.maximum(1 - fitted_share * np.arange(2, len(growth) + 2), 0.5)
        level = growth[: 4 * within][-1] > growth.max() / 2
        return Correlation(nearest, float((growth / kept)[: 2 * within].max()), bool(level))


def rounding_step(neighbours: Neighbours, values: Array) -> float:
    """The step to which all values are rounded, or 0."""
    levels = np.unique(
        np.concatenate(neighbours.comm.allgather(values[neighbours.sample(_ANCHORS)]))
    )
    if len(gaps := np.diff(levels)) < 5:  # so few may share a step by chance
        return 0.0
    decade = 10.0 ** math.floor(math.log10(gaps.min()) + 1e-6)
    for step in (gaps.min(), decade, decade / 10):
        if np.abs(gaps / step - np.round(gaps / step)).max() < 0.01:
            return float(step)
    return 0.0
