"""The estimate of one `Stage` of a series' noise, by its marginal likelihood.

A fit takes up the slowest part of the noise, which is the part that decides the intervals. So the
residual r is not taken as it is: it is r + Rᵀa for the responses R to some changes a of the
unknowns, which are integrated out, as in REML. Nothing here is collective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # it loads its slow parts when they are first used
from scipy import special

from tgss_fem.bayes.likelihood.series import SeriesFilter, Stage
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE, TRIALS
from tgss_fem.parallel import Array

# The likelihood is evaluated at so many lengths and ratios, and interpolated between them.
_NODES = 2 * TRIALS
_FINE = 10 * _NODES


@dataclass(frozen=True, eq=False)
class Sample:
    """Series one after the other. Each entry is the mean of a block of successive readings.

    Attributes:
        rows: R and then r, in units of σ.
        firsts: Which blocks begin a series.
        places, times, counts: Each block's mean place in its series, its mean time and its size.
        within: The residual's sum of squares about the blocks' means.
        levelled: Each series has a mean of its own, which is integrated out.
    """

    rows: Array
    firsts: Array
    places: Array
    times: Array
    counts: Array
    within: float = 0.0
    levelled: bool = False


@dataclass(frozen=True)
class Estimate:
    """Attributes:
    stage: None for white noise.
    white: The variance of the white part.
    variance: That of the logarithm of the precision that the series give.
    gram: The products of the rows in the inverse of the covariance.
    """

    stage: Stage | None
    white: float
    variance: float
    gram: Array


class StageLikelihood:
    """−2 log L of a sample, on a grid for each way to measure distance.

    Args:
        reach: The least and the greatest length, in steps from block to block. The latter is None
            for an offset that lasts throughout.
    """

    def __init__(self, sample: Sample, reach: tuple[float, float | None]) -> None:
        self._sample, self._count = sample, float(sample.counts.sum())
        self._count -= sample.levelled * sample.firsts.sum()
        steps = np.diff(sample.times)[~sample.firsts[1:]]
        even = not steps.any() or np.allclose(steps, np.median(steps), NEGLIGIBLE, 0)
        self._grids = [
            _Grid(sample, counted, reach)
            for counted in ((True,) if even else (True, False))
            if steps.size
        ]

    def estimate(self, others: Array) -> Estimate:
        """`others` is the Gram matrix of the prior and of all other data: for the changes a, they
        add (a, 1)ᵀ·others·(a, 1) to −2 log L.

        The stage is the likeliest of those that give the precision that is expected on average.
        The likeliest of all would promise too much, as long lengths are hard to rule out.
        """
        plain = self._chosen(None, others, 0.0)
        least = self._profiled(*_products(self._sample, None), others)[0]
        if not self._grids:
            return plain
        tables = []
        for grid in self._grids:
            values, whites = self._profiled(*grid.products, others)
            precisions = self._precision(grid.products[0], plain.gram, others) / whites
            tables.append([grid.refined(values), grid.refined(np.log(precisions)), grid.log_prior])
        values, precisions, priors = np.moveaxis(np.array(tables), 1, 0)
        logs = priors - math.log(len(tables)) - (values - least) / 2
        # The logarithm of the Bayes factor against white noise counts from 1 (Kass and Raftery). A
        # few readings seldom give that much even if they are correlated, so less is asked of them.
        if special.logsumexp(logs) < min(self._count / DENSE, 1):
            return plain
        weights = special.softmax(logs)
        mean = np.sum(weights * precisions)
        variance = float(np.sum(weights * (precisions - mean) ** 2))
        off = (precisions - mean) ** 2 / (NEGLIGIBLE**2 * (variance + 1))
        number, i, j = map(int, np.unravel_index(np.argmax(logs - off / 2), logs.shape))
        return self._chosen(self._grids[number].stage(i, j), others, variance)

    def _chosen(self, stage: Stage | None, others: Array, variance: float) -> Estimate:
        gram, log_determinant = _products(self._sample, stage)
        white = float(self._profiled(gram, log_determinant, others)[1])
        return Estimate(stage, white, variance + 2 / self._count, gram / white)

    def _precision(self, grams: Array, plain: Array, others: Array) -> Array:
        """That of the changes, summed over those that white noise would determine."""
        if len(plain) == 1:
            return np.ones(grams.shape[:-2])
        reference = plain[:-1, :-1] + others[:-1, :-1]
        return np.sum(grams[..., :-1, :-1] * np.linalg.inv(reference), axis=(-2, -1)) + math.ulp(0)

    def _profiled(
        self, grams: Array, log_determinants: Array, others: Array
    ) -> tuple[Array, Array]:
        """−2 log L at the best variance of the white part, and that variance."""
        inverse = np.linalg.inv(np.linalg.cholesky(others[:-1, :-1]))
        sizes, axes = np.linalg.eigh(inverse @ grams[..., :-1, :-1] @ inverse.T)
        sizes, axes = np.maximum(sizes, 0), inverse.T @ axes
        own, pull = (np.einsum("...i,...ij->...j", g[..., :-1, -1], axes) for g in (grams, others))
        square = grams[..., -1, -1] + self._sample.within
        least = np.finfo(float).eps * square + math.ulp(1) ** 4
        white = np.maximum(square / self._count, least)[..., None]
        for _ in range(TRIALS):
            changes = -(own + white * pull) / (white + sizes)
            left = square + np.sum(changes * (2 * own + sizes * changes), axis=-1)
            freedom = np.maximum(self._count - np.sum(sizes / (white + sizes), axis=-1), 1)
            white = np.maximum(left / freedom, least)[..., None]
        terms = np.log1p(sizes / white) - (own / white + pull) ** 2 / (1 + sizes / white)
        white = white[..., 0]
        total = square / white + terms.sum(axis=-1) + self._count * np.log(white)
        return total + log_determinants, white


def _products(sample: Sample, stage: Stage | None) -> tuple[Array, Array]:
    """The rows' Gram matrix and log det Σ, for a white part with the variance 1."""
    ratio, length, counted = stage or (0.0, 1.0, True)
    clock = sample.places if counted else sample.times
    whitening = SeriesFilter(clock, sample.firsts, ratio, length, 1 / sample.counts)
    rows = whitening(sample.rows)
    gram, log_determinant = rows @ rows.T, whitening.log_determinant
    if sample.levelled:
        ones, starts = whitening(np.ones((1, len(clock))))[0], np.flatnonzero(sample.firsts)
        sums, weights = (np.add.reduceat(each * ones, starts, axis=-1) for each in (rows, ones))
        gram, log_determinant = (
            gram - sums / weights @ sums.T,
            log_determinant + np.log(weights).sum(),
        )
    return gram, np.array(log_determinant)


class _Grid:
    """Over the logarithms of the length and of the process's change within a step, relative to the
    white noise. The data fix that change even where they cannot tell the length.
    """

    def __init__(self, sample: Sample, counted: bool, reach: tuple[float, float | None]) -> None:
        self._sample, self._counted = sample, counted
        clock = sample.places if counted else sample.times
        steps = np.diff(clock)[~sample.firsts[1:]]
        self._step, self._block = np.median(steps[steps > 0]), np.median(sample.counts)
        longest = reach[1] or np.ptp(clock) / self._step / NEGLIGIBLE
        self._axes: Sequence[tuple[float, float]] = np.log(
            [(reach[0], longest), (NEGLIGIBLE**2 / longest, NEGLIGIBLE**-2)]
        ).tolist()

    def _nodes(self, count: int) -> tuple[Array, Array]:
        """The ratio for a block, and the length in steps."""
        lengths, changes = np.exp(np.meshgrid(*self._logs(count), indexing="ij"))
        return changes / -np.expm1(-2 / lengths), lengths

    def _logs(self, count: int) -> list[Array]:
        return [np.linspace(*ends, count) for ends in self._axes]

    def stage(self, i: int, j: int, count: int = _FINE) -> Stage:
        ratio, length = (each[i, j] for each in self._nodes(count))
        return Stage(float(ratio / self._block), float(length * self._step), self._counted)

    @cached_property
    def products(self) -> tuple[Array, Array]:
        nodes = np.ndindex(_NODES, _NODES)
        found = [_products(self._sample, self.stage(i, j, _NODES)) for i, j in nodes]
        grams, logs = (np.array(each) for each in zip(*found, strict=True))
        return grams.reshape(_NODES, _NODES, *grams.shape[1:]), logs.reshape(_NODES, _NODES)

    def refined(self, values: Array) -> Array:
        for axis, (nodes, fine) in enumerate(
            zip(self._logs(_NODES), self._logs(_FINE), strict=True)
        ):
            values = scipy.interpolate.make_interp_spline(nodes, values, axis=axis)(fine)
        return values

    @property
    def log_prior(self) -> Array:
        """Uniform in the length's logarithm. The ratio's square root, which is that of two standard
        deviations, is half-Cauchy.
        """
        logs = -np.logaddexp(*np.multiply.outer([0.5, -0.5], np.log(self._nodes(_FINE)[0])))
        return logs - special.logsumexp(logs)
