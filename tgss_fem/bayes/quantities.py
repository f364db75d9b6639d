"""The posterior distribution of a few numbers q(x).

A quantity that is nearly linear in x across the posterior, or whose logarithm is, has Student's t
with the scale √(gᵀSg), for its gradient g and the posterior's scale matrix S. A few draws test
that. Any other quantity is sampled.

A draw δ from Laplace's approximation leaves the curved set of x that fit the data: F(x + δ) misses
F(x) + Jδ by a remainder, which may be far above the noise. So each q(x + δ) is corrected by what a
Gauss-Newton step on that remainder would change.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.laplace.solvers import DRAWS
from tgss_fem.bayes.posterior import Posterior, quantile
from tgss_fem.bayes.prediction import BLOCK
from tgss_fem.bayes.score_test import response
from tgss_fem.bayes.tolerances import JACOBIAN_ERROR, TRIALS
from tgss_fem.errors import SolveError
from tgss_fem.parallel import Array, chunks

# With so many, the ends of an interval are good to a fifth of a standard deviation.
SAMPLES = 2 * DRAWS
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
        return np.interp(_ENDS, self.levels, self.values)

    @property
    def sd(self) -> float:
        return float(self.values.std())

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
        smooth, pinned: Which have a derivative, and which feel how well a draw fits the data.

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
        pinned: Array,
    ) -> None:
        self._posterior, self._values, self._gradients = posterior, values, gradients
        self._changes, self._smooth, self._pinned = changes, smooth, pinned
        self.covariances = posterior.covariance(gradients)
        self.variances = np.maximum(np.diag(posterior.products(gradients, self.covariances)), 0)
        self._scales = np.sqrt(self.variances)
        self._tails = posterior.products(posterior.tail_deviations, gradients)
        self._linearised = self._tested(at_anchor)
        self._sampled = np.array([each is None for each in self._linearised])
        sampled = dict(self._from_samples())
        self.marginals: list[Marginal] = [
            each or sampled[index] for index, each in enumerate(self._linearised)
        ]

    def _tested(self, at_anchor: Array) -> list[Linearised | None]:
        """On the scale on which a few draws are nearest to linear, if they are near enough. What
        they miss by adds to the scale.
        """
        posterior, values = self._posterior, self._values
        found: list[Linearised | None] = [None] * len(values)
        if not self._smooth.any():
            return found
        draws = posterior.draws(range(TRIALS)).gaussian
        linear, exact = posterior.products(draws, self._gradients), self._at(draws, self._smooth)
        with np.errstate(all="ignore"):
            units = np.where(values * at_anchor > 0, at_anchor, np.nan)
            misses = np.array([exact - values, units * np.log(exact / values)]) - linear
            misses = np.nan_to_num(np.sqrt(np.mean(misses**2, axis=1)), nan=np.inf)
        for index in np.flatnonzero(self._smooth):
            logarithmic, miss = misses[:, index].argmin(), misses[:, index].min()
            if miss <= TOLERANCE * self._scales[index]:
                tails = self._tails[:, index]
                sides = np.maximum([-tails.min(), tails.max()], 0)
                found[index] = Linearised(
                    values[index],
                    units[index] if logarithmic else None,
                    np.hypot(math.hypot(self._scales[index], miss), sides),
                    posterior.freedom,
                    quantile(posterior.noise_freedom),
                )
        return found

    def _at(self, draws: Position, wanted: Array) -> Array:
        """A row of the quantities for each draw; NaN where the equations have no solution."""
        posterior, rows = self._posterior, np.full((len(draws.scalars), len(wanted)), np.nan)
        of_error = np.outer(draws.scalars[:, -1], self._gradients.scalars[:, -1])
        for row, fields, scalars in zip(rows, draws.fields, draws.scalars, strict=True):
            draw = Position(fields, scalars[:-1])
            try:
                x = posterior.moved_by(draw)
                step = self._step(draw, x) if (wanted & self._pinned).any() else None
                row[:] = self._changes(x, wanted)
            except SolveError:
                continue
            if step is not None:
                row -= posterior.products(step, self._gradients)[0]
        return self._values + rows + of_error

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
        step = response(model, state, remainder)[0]
        return Position(step.fields[None], np.append(step.scalars, 0)[None])

    def _from_samples(self) -> Iterator[tuple[int, Sampled]]:
        posterior, wanted = self._posterior, self._sampled
        if not wanted.any():
            return
        values, linear, sums = [], [], self.covariances.scaled(0)
        for part in chunks(SAMPLES, BLOCK):
            draws = posterior.draws(range(SAMPLES)[part])
            values.append(self._at(draws.student, wanted))
            linear.append(posterior.products(draws.student, self._gradients))
            weights = np.nan_to_num(values[-1] - np.nanmedian(values[0], axis=0)).T * draws.shrink
            sums = sums.plus(draws.gaussian.mixed(weights / SAMPLES))
        samples, controls = np.vstack(values), np.vstack(linear)
        if np.isnan(samples[:, wanted]).mean() > JACOBIAN_ERROR:
            raise SolveError("the equations or the quantities have no value at many samples")
        for index in np.flatnonzero(wanted).tolist():
            levels = None
            if self._smooth[index] and self._scales[index]:
                levels = special.stdtr(posterior.freedom, controls[:, index] / self._scales[index])
            else:
                self.covariances.fields[index] = sums.fields[index]
                self.covariances.scalars[index] = sums.scalars[index]
                self.variances[index] = np.nanvar(samples[:, index])
            yield index, Sampled.of(samples[:, index], levels)

    def sample(self, numbers: range, seed: int) -> Array:
        """A row for each of the posterior's samples of these numbers."""
        draws = self._posterior.draws(numbers, seed)
        rows = self._posterior.products(draws.student, self._gradients)
        rows += (draws.tails / draws.shrink[:, None]) @ self._tails
        whole = np.hypot(self._scales, np.hypot(*self._tails))
        for column, each, scale in zip(rows.T, self._linearised, whole, strict=True):
            if each is not None:
                column[:] = each.at(column * each.sides[1 * (column > 0)] / (scale or 1))
        if self._sampled.any():
            rows[:, self._sampled] = self._at(draws.student, self._sampled)[:, self._sampled]
        return rows


TOLERANCE = 1 / 3
