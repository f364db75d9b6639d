"""Readings that are no noise: wild ones, those of a stuck sensor, and those that a fit exposes.

Each test takes one experiment's values on this rank, and is collective.
"""

import math

from mpi4py import MPI

import numpy as np
from scipy import special

from tgss_fem.bayes.likelihood.series import SeriesNeighbours
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE, SIGNIFICANCE
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.parallel import Array, reduced

# A value is compared with so many neighbours: two rings of pixels, which a real feature lifts too.
_NEIGHBOURS = 12
# The median of |noise| in units of σ, and the share of the degrees of freedom that it is worth.
_MEDIAN = float(special.ndtri(0.75))
_MEDIAN_EFFICIENCY = 4 * _MEDIAN**2 * math.exp(-(_MEDIAN**2)) / math.pi


def robust_sd(neighbours: Neighbours, errors: Array) -> float:
    """The standard deviation of Gaussian errors, from their median size."""
    return float(neighbours.quantiles(np.abs(errors), [0.5])[0]) / _MEDIAN


def without_wild_values(neighbours: Neighbours, values: Array) -> Array:
    """The values, with their neighbours' median in place of each that is further from it than the
    bulk of all values is wide. That needs no fit, so it can protect the start. A cluster of them is
    peeled from its corners inwards.
    """
    if neighbours.count < DENSE:
        return values
    low, high = neighbours.quantiles(values, [0.02, 0.98])
    far = np.flatnonzero(np.abs(values - (low + high) / 2) > high - low)
    if not high > low or not neighbours.comm.allreduce(len(far)):
        return values
    around, tamed = neighbours.around(far, _NEIGHBOURS), values.copy()
    for _ in range(_NEIGHBOURS):
        medians = np.median(around(tamed), axis=1)
        wild = np.abs(tamed[far] - medians) > high - low
        if not neighbours.comm.allreduce(wild.sum()):
            break
        tamed[far[wild]] = medians[wild]
    return tamed


def stuck_values(neighbours: Neighbours, values: Array) -> Array:
    """Which values sit at an end of the range over three times as often as at each of the next
    three levels, as when a sensor saturates or is dead. Noise thins out towards its extremes.
    """
    comm, stuck = neighbours.comm, np.zeros(len(values), dtype=bool)
    for signed in (values, -values) if neighbours.count >= DENSE else ():
        level, members = np.inf, []
        for _ in range(4):
            level = float(reduced(comm, signed[signed < level].max(initial=-np.inf), MPI.MAX))
            members.append(signed == level)
        at_end, *next_to_it = reduced(comm, np.sum(members, axis=1))
        if 3 * (1 + max(next_to_it)) <= at_end < neighbours.count / 2:
            stuck |= members[0]
    return stuck


def outliers(
    neighbours: Neighbours,
    errors: Array,
    variances: Array,
    freedom: float,
    of_mesh: Array,
    left_out: Array,
    wild: Array,
    stuck: Array,
    rate: float = SIGNIFICANCE,
) -> Array:
    """Which readings fail a leave-one-out test, and also stand out among their neighbours.

    Args:
        errors: Each reading less its prediction from all others, in units of σ.
        variances: The predictive variance of each, likewise.
        freedom: The degrees of freedom behind an estimate of σ; infinite if σ is stated.
        of_mesh: The discretisation error. What it could cause nearby is not the instrument's fault.
        left_out: These are taken in again only if they pass by a factor of 2, so that a reading on
            the edge cannot go in and out for ever.
        wild: These do not excuse their neighbours.
        stuck: These are judged together: all are outliers if their errors are twice the noise.
        rate: How often Gaussian noise may lose a reading.
    """
    standard = errors / np.sqrt(1 + variances)
    scale = max(robust_sd(neighbours, standard), float(freedom == np.inf))
    freedom = max(_MEDIAN_EFFICIENCY * freedom, 1)
    limit = -special.stdtrit(freedom, rate / (2 * neighbours.count)) * scale
    # Real fields have heavier tails than the prior, so the prediction's error counts double.
    limits = limit * np.sqrt(1 + 2**2 * variances) / np.where(left_out, 2, 1)
    found = np.abs(errors) > limits
    if limit > 0 and neighbours.comm.allreduce(found.sum()):
        around = neighbours.around(np.flatnonzero(found), _NEIGHBOURS)
        sizes = np.ma.masked_invalid(np.abs(around(np.where(wild | stuck, np.nan, standard))))
        local = np.ma.filled(np.ma.median(sizes, axis=1), 0.0) / _MEDIAN if len(sizes) else 0.0
        excuse = np.maximum(np.abs(around(of_mesh)).max(axis=1), np.abs(of_mesh[found]))
        limits = limits[found] * np.maximum(local / scale, 1)
        found[found] = np.abs(errors[found]) > np.hypot(limits, excuse)
    square, count = reduced(neighbours.comm, [standard[stuck] @ standard[stuck], stuck.sum()])
    if square > count * (2 * scale) ** 2:
        found |= stuck
    return found & (limit > 0)


def excursions(
    series: SeriesNeighbours, errors: Array, least: float, left_out: Array, rate: float
) -> Array:
    """Which readings lie in a short stretch of a series that jumps away from the rest, as when a
    logger is lifted out of its well. The jumps show whatever the slow noise and the fit's bias are.

    Args:
        errors: The residuals, in units of σ.
        least: The least standard deviation of their changes, which rounding gives them.
        left_out, rate: As in `outliers`.
    """
    order, found = series.order, np.zeros(series.own, dtype=bool)
    changes = np.abs(series.changes(errors))
    scale = max(robust_sd(series, changes), least)
    freedom = max(_MEDIAN_EFFICIENCY * series.count, 1)
    # Twice what noise would reach, as a jump condemns many readings.
    factor = -2 * special.stdtrit(freedom, rate / (2 * series.count))
    edges = left_out.copy()
    edges[order[1:]] |= left_out[order[:-1]]
    factors = np.where(edges, factor / 2, factor)
    jumps = np.flatnonzero((changes > factors * scale) & (scale > 0))
    nearby = np.median(series.around(jumps, _NEIGHBOURS)(np.nan_to_num(changes)), axis=1) / _MEDIAN
    jumps = jumps[changes[jumps] > factors[jumps] * nearby]
    jumped = np.isin(np.arange(series.own), jumps) if len(jumps) else found
    for sensor in np.unique(series.sensor[jumps]):
        own = series.readings_of(sensor)
        stretch = np.cumsum(jumped[own])
        lengths = np.bincount(stretch)[stretch]
        sound = lengths > min(NEGLIGIBLE * len(own), lengths.max() / 2)
        expected = np.interp(np.arange(len(own)), np.flatnonzero(sound), errors[own[sound]])
        # A stretch beside an excursion is short too, but it is nearer to the rest than its jump is.
        starts = np.flatnonzero(np.diff(stretch, prepend=-1))
        sizes = np.append(np.nan_to_num(changes[own[starts]], nan=np.inf), np.inf)
        away = np.minimum.reduceat(np.abs(errors[own] - expected), starts)
        found[own] = (away > np.minimum(sizes[:-1], sizes[1:]) / 2)[stretch]
    return found


def dead_pixels(
    series: SeriesNeighbours,
    errors: Array,
    of_mesh: Array,
    found: Array,
    left_out: Array,
    rate: float,
) -> Array:
    """In a stack, the readings of each sensor whose mean error is an outlier among its neighbours'.
    Those that were `found` to be single outliers do not count in that mean.
    """
    if (sensors := series.sensors).count < DENSE:
        return np.zeros(series.own, dtype=bool)
    before = np.bincount(series.sensor, left_out) == series.lengths
    sums = series.sums(errors * (~found | before[series.sensor]))
    zeros, none = np.zeros(len(sums)), np.zeros(len(sums), dtype=bool)
    bad = outliers(
        sensors, sums, zeros, sensors.count, series.sums(of_mesh), before, none, none, rate
    )
    return bad[series.sensor]
