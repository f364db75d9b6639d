"""The posterior distribution of a few numbers q(x).

A quantity that is nearly linear in x across the posterior, or whose logarithm is, has Student's t
with the scale √(gᵀSg), for its gradient g and the posterior's scale matrix S. A few draws test
that. Any other quantity is sampled.

A draw δ from Laplace's approximation leaves the curved set of x that fit the data: F(x + δ) misses
F(x) + Jδ by a remainder, which may be far above the noise. One Gauss-Newton step on that remainder
brings it back. Where even that step moves a quantity by more than its interval, the data constrain
the quantity, and the draws are too crude to improve on the linearisation.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.laplace.solvers import DRAWS
from tgss_fem.bayes.posterior import Draws, Posterior, quantile, stacked, unstacked
from tgss_fem.bayes.prediction import BLOCK
from tgss_fem.bayes.score_test import response
from tgss_fem.bayes.tolerances import TRIALS
from tgss_fem.errors import SolveError
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, chunks

# With so many, the ends of an interval are good to a fifth of a standard deviation.
SAMPLES = 2 * DRAWS
# A quantity counts as linear while the draws miss that by less than this share of its scale, which
# would widen its interval by a tenth.
_CURVATURE = 0.5
_ENDS = np.array([0.025, 0.975])


class Marginal(Protocol):
    """The distribution of one quantity."""

    @property
    def ends(self) -> Array:
        """Those of its 95 % interval."""

    @property
    def sd(self) -> float: ...

    def probability(self, limit: float) -> float:
        """That it exceeds the limit."""


@dataclass(frozen=True)
class Linearised:
    """value + d, or value·exp(d/unit), where d has Student's t with a scale for each side.

    Attributes:
        unit: None on the plain scale.
        deviations: How many standard deviations an interval's end stands for.
    """

    value: float
    unit: float | None
    sides: Array
    freedom: float
    deviations: float

    def at(self, changes: Array) -> Array:
        if self.unit is None:
            return self.value + changes
        with np.errstate(over="ignore"):
            return self.value * np.exp(changes / self.unit)

    @property
    def ends(self) -> Array:
        return self.at(quantile(self.freedom) * self.sides * [-1, 1])

    @property
    def sd(self) -> float:
        slope = 1.0 if self.unit is None else self.value / self.unit
        return float(slope * quantile(self.freedom) * self.sides.mean() / self.deviations)

    def probability(self, limit: float) -> float:
        if self.unit is not None and limit / self.value <= 0:
            return float(self.value > 0)
        change = (
            limit - self.value if self.unit is None else self.unit * math.log(limit / self.value)
        )
        side = self.sides[int(change > 0)]
        return float(special.stdtr(self.freedom, -change / side) if side else change < 0)


@dataclass(frozen=True)
class Sampled:
    """The empirical distribution of some draws.

    Attributes:
        levels: The probability below each of the sorted `values`.
    """

    values: Array
    levels: Array

    @classmethod
    def of(cls, values: Array, control: Array | None = None) -> "Sampled":
        """`control` holds exact levels of the same draws of a related number. Their sorted values
        then stand in for the even ones, which takes out the sampling error that both share.
        """
        kept = np.isfinite(values)
        even = np.arange(1, kept.sum() + 1) / (kept.sum() + 1)
        return cls(np.sort(values[kept]), even if control is None else np.sort(control[kept]))

    @property
    def ends(self) -> Array:
        return np.interp(_ENDS, self.levels, self.values) if len(self.values) else _ENDS * np.nan

    @property
    def sd(self) -> float:
        """That of the normal distribution with the same interval, which no wild draw can spoil."""
        return float(np.ptp(self.ends) / (2 * quantile(math.inf)))

    def probability(self, limit: float) -> float:
        above = np.searchsorted(self.values, limit, "right")
        if above in (0, len(self.values)):
            return float(above == 0)
        around = slice(above - 1, above + 1)
        return 1 - float(np.interp(limit, self.values[around], self.levels[around]))


class Quantities:
    """All arrays are on all ranks. Collective.

    Args:
        values: q at the estimate, with its discretisation error.
        at_anchor: q where the `gradients` were taken.
        changes: For an x, and a mask of the quantities that are wanted, q(x) less q at the
            estimate.
        smooth: Which have a derivative.
        refitted: Which are sampled only after the Gauss-Newton step of each draw.

    Attributes:
        marginals: That of each.
        covariances: The scale matrix times the gradient of each; for one with no gradient, the
            covariance of its samples with the unknowns.
        variances: The squared scale that goes with each of those.
    """

    def __init__(
        self,
        posterior: Posterior,
        values: Array,
        at_anchor: Array,
        gradients: Position,
        changes: Callable[[Array, Array], Array],
        smooth: Array,
        refitted: Array,
    ) -> None:
        self._posterior, self._values, self._gradients = posterior, values, gradients
        self._changes, self._smooth, self._refitted = changes, smooth, refitted
        self.covariances = posterior.covariance(gradients)
        self.variances = np.maximum(np.diag(posterior.products(gradients, self.covariances)), 0)
        error_shifts = posterior.products(posterior.uncorrected, gradients)[0]
        self._scales, self._error_shifts = np.sqrt(self.variances), error_shifts
        self._tails = posterior.products(posterior.tail_deviations, gradients)
        self._total_scales = np.hypot(np.hypot(self._scales, error_shifts), np.hypot(*self._tails))
        self._linearised = self._tested(at_anchor)
        self._sampled = np.array([each is None for each in self._linearised])
        sampled = dict(self._from_samples())
        self.marginals: list[Marginal] = [
            each or sampled[index] for index, each in enumerate(self._linearised)
        ]

    def _tested(self, at_anchor: Array) -> list[Linearised | None]:
        """Each on the scale on which a few draws are nearest to linear, or None to sample it."""
        posterior, values, smooth = self._posterior, self._values, self._smooth
        if not smooth.any():
            return [None] * len(values)
        draws = posterior.draws(range(TRIALS)).gaussian
        plain, steps = np.full((2, TRIALS, len(values)), np.nan)
        for index, draw in enumerate(unstacked(draws)):
            with suppress(SolveError):
                x = posterior.moved_by(draw)
                steps[index] = posterior.products(stacked([self._step(draw, x)]), self._gradients)
                plain[index] = self._changes(x, smooth)
        linear = posterior.products(draws, self._gradients) - self._of_error(draws)
        with np.errstate(all="ignore"):
            units = np.where(values * at_anchor > 0, at_anchor, np.nan)
            misses = np.array([plain, units * np.log1p(plain / values)]) - linear
            misses = np.minimum(_size(misses), _size(misses - steps))
        constrained = np.nan_to_num(_size(steps), posinf=0) > quantile(math.inf) * self._scales
        chosen = smooth & (constrained | (misses.min(axis=0) <= _CURVATURE * self._scales))
        sides = np.maximum([-self._tails.min(axis=0), self._tails.max(axis=0)], 0)
        sides = np.hypot(np.hypot(self._scales, self._error_shifts), sides)
        freedom, deviations = posterior.freedom, quantile(posterior.noise_freedom)
        return [
            Linearised(value, unit if miss[1] < miss[0] else None, side, freedom, deviations)
            if own
            else None
            for own, value, unit, miss, side in zip(
                chosen, values, units, misses.T, sides.T, strict=True
            )
        ]

    def _of_error(self, draws: Position) -> Array:
        """What each draw's β adds to each quantity."""
        return np.outer(draws.scalars[:, -1], self._gradients.scalars[:, -1])

    def _at(self, draws: Position) -> Array:
        """A row for each draw, of the quantities that are sampled; NaN where a solve fails."""
        posterior, rows = self._posterior, np.full((len(draws.scalars), len(self._values)), np.nan)
        plain, refitted = self._sampled & ~self._refitted, self._sampled & self._refitted
        for row, draw in zip(rows, unstacked(draws), strict=True):
            x = posterior.moved_by(draw)
            row[plain] = self._changes(x, plain)[plain]
            if refitted.any():
                with suppress(SolveError):
                    x = posterior.moved_by(draw.plus(self._step(draw, x), -1))
                    row[refitted] = self._changes(x, refitted)[refitted]
        return self._values + rows + self._of_error(draws)

    def _step(self, draw: Position, x: Array) -> Position:
        """How the estimate would move for the remainder of F at a draw."""
        model, state, problem = (
            self._posterior.model,
            self._posterior.state,
            self._posterior.linear.problem,
        )
        point = model.equation.evaluate(model.equation.domain.vector(x))
        change = point.linearization.value.array_r - state.point.linearization.value.array_r
        remainder = problem.jacobian.whitened(change[None])[0] - problem.predicted(draw)
        return response(model, state, remainder)[0]

    def _from_samples(self) -> Iterator[tuple[int, Sampled]]:
        posterior, wanted = self._posterior, self._sampled
        if not wanted.any():
            return
        values, linear, sums = [], [], self.covariances.scaled(0)
        for part in chunks(SAMPLES, BLOCK):
            draws = posterior.draws(range(SAMPLES)[part])
            more = self._beyond_laplace(draws, range(SAMPLES)[part], 0)
            values.append(self._at(draws.student) + more)
            linear.append(posterior.products(draws.student, self._gradients) + more)
            weights = (
                np.nan_to_num(values[-1] - np.median(np.nan_to_num(values[0]), axis=0)).T
                * draws.shrink
            )
            sums = sums.plus(draws.gaussian.mixed(weights / SAMPLES))
        samples, controls = np.vstack(values), np.vstack(linear)
        for index in np.flatnonzero(wanted).tolist():
            levels = None
            if self._smooth[index] and self._scales[index]:
                levels = special.stdtr(
                    posterior.freedom, controls[:, index] / self._total_scales[index]
                )
            else:
                self.covariances.fields[index] = sums.fields[index]
                self.covariances.scalars[index] = sums.scalars[index]
                self.variances[index] = np.ma.masked_invalid(samples[:, index]).var() or 0.0
            yield index, Sampled.of(samples[:, index], levels)

    def _beyond_laplace(self, draws: Draws, numbers: range, seed: int) -> Array:
        """What the profile's tails, and the uncertainty of the fitted β, add to each draw."""
        error_shifts = np.outer(
            standard_normal(np.array(numbers, dtype=np.uint64), seed), self._error_shifts
        )
        return (draws.tails @ self._tails + error_shifts) / draws.shrink[:, None]

    def sample(self, numbers: range, seed: int) -> Array:
        """A row for each of the posterior's samples of these numbers."""
        draws = self._posterior.draws(numbers, seed)
        more = self._beyond_laplace(draws, numbers, seed)
        rows = self._posterior.products(draws.student, self._gradients) + more
        for column, each, scale in zip(rows.T, self._linearised, self._total_scales, strict=True):
            if each is not None:
                column[:] = each.at(column * each.sides[1 * (column > 0)] / (scale or 1))
        if self._sampled.any():
            rows[:, self._sampled] = (self._at(draws.student) + more)[:, self._sampled]
        return rows


def _size(values: Array) -> Array:
    """The root mean square over the draws; infinite if one has no value."""
    return np.nan_to_num(np.sqrt(np.mean(values**2, axis=-2)), nan=np.inf, posinf=np.inf)
