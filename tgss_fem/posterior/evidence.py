"""The hyperparameters of greatest probability: the evidence times a wide prior of their own."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from tgss_fem.errors import SolveError
from tgss_fem.parallel import Array
from tgss_fem.posterior.engines import Hyperparameters
from tgss_fem.posterior.fit import Fit, Linearised
from tgss_fem.posterior.tangent import Field

# Before any data, the noise is what we guess, give or take the first factor; the second is by how
# much the experiments may differ in that.
_NOISE_FACTOR, _NOISE_SPREAD = 10.0, 3.0
# One update changes a variance by at most this factor, and one below the second is not worth it.
_LARGEST_CHANGE, _LEAST_CHANGE = 100.0, 1.1
# With a dear engine: the change that is not worth a fit, and the one that is taken on trust.
_LEAST_DEAR_CHANGE, _TRUSTED_CHANGE = 1.3, 3.0
_UPDATES = 12
# Where data ask for a negative value, the linear model would send a logarithm to any depth. At this
# standard deviation, the prior's 95 % range already spans eight decades.
_WIDEST_LOGARITHM = 5.0
# A smaller difference of two scores says nothing.
WORTHWHILE = 0.3


@dataclass(frozen=True, eq=False)
class Hyperprior:
    """What is believed of the variances beforehand, and which of them may change.

    A field's standard deviation is half-Cauchy with the field's scale. So where the data cannot
    tell, it stays near that scale, and does not fall to 0 and take the intervals with it.

    Attributes:
        guesses: The noise factor of each experiment before any data.
        stated: Whether its σ was given. Experiments of one kind probably err alike.
        least, most: Bounds on each noise factor; where they meet, it is fixed.
    """

    fields: Sequence[Field]
    guesses: Array
    stated: Array
    least: Array
    most: Array

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """On the log variances."""
        low = [2 * math.log(field.sd or 1e-8 * field.scale) for field in self.fields]
        high = [
            2
            * math.log(field.sd or (_WIDEST_LOGARITHM if field.logarithmic else 1e4 * field.scale))
            for field in self.fields
        ]
        return np.append(low, np.log(self.least)), np.append(high, np.log(self.most))

    @cached_property
    def _noise_precision(self) -> Array:
        together = np.equal.outer(self.stated, self.stated) * (2 * math.log(_NOISE_FACTOR)) ** 2
        return np.linalg.inv(together + np.eye(len(together)) * (2 * math.log(_NOISE_SPREAD)) ** 2)

    def terms(self, logs: Array) -> tuple[float, Array, Array]:
        """The log density at these log variances, twice its gradient, and minus twice its Hessian
        or a bound on that.
        """
        count = len(self.fields)
        excess = logs[:count] - 2 * np.log([field.scale for field in self.fields])
        offsets = logs[count:] - np.log(self.guesses)
        pull = self._noise_precision @ offsets
        value = -np.logaddexp(excess / 2, -excess / 2).sum() - offsets @ pull / 2
        curvature = np.eye(len(logs)) / 2
        curvature[count:, count:] = 2 * self._noise_precision
        return float(value), np.append(-np.tanh(excess / 2), -2 * pull), curvature


class Candidate:
    """A fit, with the update of its variances that the evidence asks for.

    The update is Newton's with the average information, applied to log(squares/expected) = 0. For
    one variance alone that is exact however far off it is.

    Attributes:
        score: The logarithm of the evidence times the hyperprior.
        allowed: The variances are within their bounds.
        change: Of the log variances.
        gain: What the change should add to the score.
    """

    def __init__(self, fit: Fit, hyperprior: Hyperprior) -> None:
        self.fit, self.hyperprior, chosen = fit, hyperprior, fit.hyperparameters
        self.logs = np.log(np.append(chosen.variances, chosen.noises))
        value, slope, curvature = hyperprior.terms(self.logs)
        self.score = fit.evidence + value + sum(prior.log_plausibility for prior in chosen.priors)
        squares, expected = np.maximum(fit.squares, 0) + 1e-9, fit.expected + 1e-9
        ratio = np.log((squares + np.maximum(slope, 0)) / (expected + np.maximum(-slope, 0)))
        damping = np.sqrt(
            np.divide(-np.expm1(-ratio), ratio, np.ones_like(ratio), where=ratio != 0)
        )
        values, axes = np.linalg.eigh(fit.information * np.outer(damping, damping))
        self.curvature = ((axes * np.maximum(values, 0)) @ axes.T + curvature) / 2
        gradient = (squares - expected + slope) / 2
        low, high = (bound - self.logs for bound in hyperprior.bounds)
        self.allowed = bool(np.all((low < 1e-9) & (high > -1e-9)))
        reach = math.log(_LARGEST_CHANGE)
        self.change = _boxed(
            self.curvature, gradient, np.clip(-reach, low, high), np.clip(reach, low, high)
        )
        self.gain = float(self.change @ (gradient - self.curvature @ self.change / 2))

    @property
    def peak(self) -> float:
        """The score that the best variances should have."""
        return self.score + self.gain

    @property
    def largest(self) -> float:
        return float(np.abs(self.change).max())

    @property
    def converged(self) -> bool:
        cheap = self.fit.problem.engine.cheap
        least = _LEAST_CHANGE if cheap else _LEAST_DEAR_CHANGE
        small = self.largest <= math.log(least)
        return self.allowed and (small or (self.gain < WORTHWHILE and not cheap))

    def updated(self, share: float = 1.0) -> Hyperparameters:
        fit = self.fit
        logs = self.logs + share * self.change
        return _moved(fit.hyperparameters, logs, self.hyperprior, fit.problem.engine.cheap)


def _moved(
    old: Hyperparameters, logs: Array, hyperprior: Hyperprior, cheap: bool
) -> Hyperparameters:
    """Those with these log variances. A dear engine keeps its factors if all variances change
    alike, so the fields' follow the noise's where that is near enough.
    """
    count, before = len(old.priors), np.log(np.append(old.variances, old.noises))
    alike, (low, high) = before + logs[-1] - before[-1], hyperprior.bounds
    room = np.where(np.arange(len(logs)) < count, math.log(_LEAST_DEAR_CHANGE), 1e-9)
    inside = (low - 1e-9 < alike) & (alike < high + 1e-9)
    if not cheap and np.all(inside & (np.abs(alike - logs) <= room)):
        logs = alike
    return Hyperparameters(old.priors, *np.split(np.exp(logs), [count]))


def _boxed(matrix: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The x in a box that maximises gradient·x − xᵀ matrix x/2."""
    result, free = low.copy(), high - low > 1e-9
    if free.any():
        root = np.linalg.cholesky(matrix[np.ix_(free, free)])
        load = np.linalg.solve(root, (gradient - matrix[:, ~free] @ low[~free])[free])
        result[free] = optimize.lsq_linear(root.T, load, (low[free], high[free]), "bvls").x
    return result


def candidate(problem: Linearised, chosen: Hyperparameters, hyperprior: Hyperprior) -> Candidate:
    """The fit for the nearest hyperparameters that are allowed."""
    logs = np.clip(np.log(np.append(chosen.variances, chosen.noises)), *hyperprior.bounds)
    allowed = _moved(chosen, logs, hyperprior, problem.engine.cheap)
    return Candidate(Fit(problem, allowed), hyperprior)


def best_variances(best: Candidate, rival: float = -math.inf, finish: bool = False) -> Candidate:
    """Update the variances until they rest, or clearly cannot reach the score of a rival.

    With a dear engine, the last update is left to the next step, unless this is to `finish`.
    """
    problem, share = best.fit.problem, 1.0
    for _ in range(_UPDATES):
        done = (
            best.converged
            if finish or problem.engine.cheap
            else best.largest < math.log(_TRUSTED_CHANGE)
        )
        if done or best.peak + 2 * abs(best.gain) + 1 < rival or share < 0.1:
            break
        trial = None
        with suppress(SolveError):
            trial = Candidate(Fit(problem, best.updated(share)), best.hyperprior)
        if trial is not None and (trial.score > best.score - WORTHWHILE or not best.allowed):
            overshot = trial.change @ best.change < 0 and trial.gain > best.gain / 2
            best, share = trial, share / 2 if overshot else 1.0
        else:
            share /= 3
    return best
