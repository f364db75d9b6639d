"""p(θ): what is believed of the variances before any data, and which of them may change."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tgss_fem.bayes.laplace.solvers import Hyperparameters
from tgss_fem.bayes.likelihood.readings import Sigma
from tgss_fem.bayes.priors.sharp import Sharp
from tgss_fem.bayes.state import State
from tgss_fem.parallel import Array

# An instrument's σ is the stated one, or else this share of the data, give or take the first
# factor. The second is by how much instruments differ in that. All three are vague on purpose.
_USUAL_NOISE, _NOISE_FACTOR, _NOISE_SPREAD = 0.01, 10.0, 3.0
# Where data ask for a negative value, the linear model would send a logarithm to any depth. At this
# standard deviation, the prior's 95 % range already spans eight decades.
_WIDEST_LOGARITHM = 5.0


@dataclass(frozen=True, eq=False)
class Hyperprior:
    """It is on the log variances: that of each field, then the factor λ of each instrument.

    A field's standard deviation is half-Cauchy with the field's scale. So where the data cannot
    tell, it stays near that scale, and does not fall to 0 and take the intervals with it. The
    factors are log-normal.

    Attributes:
        instruments: A row for each, with 1 for each of its experiments.
        guesses, stated: Each one's λ before any data, and whether its σ was given.
        low, high: Bounds on the log variances; where they meet, one is fixed.
    """

    scales: Array
    instruments: Array
    guesses: Array
    stated: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, state: State, free: bool = False) -> "Hyperprior":
        """With `free`, every λ is estimated, also one that is known, and down to rounding."""
        likelihood, chosen = state.likelihood, state.hyperparameters
        fields, ranges = [support.field for support in state.level.supports], []
        for field, prior, variance in zip(fields, chosen.priors, chosen.variances, strict=True):
            # The weight of a sharp prior is not the marginal likelihood's to choose.
            sd = math.sqrt(variance) if isinstance(prior, Sharp) else field.sd
            widest = _WIDEST_LOGARITHM if field.logarithmic else 1e4 * field.scale
            ranges.append((sd or 1e-8 * field.scale, sd or widest))
        sizes, stated = likelihood.mean_squares(likelihood.data), likelihood.sigmas != Sigma.UNKNOWN
        guesses = np.where(stated, 1, _USUAL_NOISE**2 * np.where(sizes > 0, sizes, 1))
        least, known = likelihood.least_factors, likelihood.known_factors
        if free:
            least, known = least * np.finfo(float).eps, known * np.nan
        low, high = 2 * np.log(np.reshape(ranges, (-1, 2))).T
        return cls(
            np.array([field.scale for field in fields]),
            likelihood.instruments,
            guesses,
            stated,
            np.append(low, np.log(np.where(np.isnan(known), least, known))),
            np.append(high, np.log(np.where(np.isnan(known), np.inf, known))),
        )

    def within(self, low: Array, high: Array) -> "Hyperprior":
        """With narrower bounds on the last of the log variances. A floor beats a ceiling."""
        least, most, last = self.low.copy(), self.high.copy(), slice(len(self.low) - len(low), None)
        least[last], most[last] = np.maximum(least[last], low), np.minimum(most[last], high)
        return replace(self, low=least, high=np.maximum(most, least))

    def factors(self, chosen: Hyperparameters) -> Array:
        """λ by instrument."""
        return chosen.noises[self.instruments.argmax(axis=1)]

    def logs(self, chosen: Hyperparameters) -> Array:
        return np.log(np.append(chosen.variances, self.factors(chosen)))

    def with_logs(self, chosen: Hyperparameters, logs: Array) -> Hyperparameters:
        """The same priors, with the allowed log variances that are nearest to these."""
        values = np.exp(np.clip(logs, self.low, self.high))
        variances, factors = np.split(values, [len(self.scales)])
        return Hyperparameters(chosen.priors, variances, factors @ self.instruments)

    @cached_property
    def _noise_precision(self) -> Array:
        together = np.equal.outer(self.stated, self.stated) * (2 * math.log(_NOISE_FACTOR)) ** 2
        return np.linalg.inv(together + np.eye(len(together)) * (2 * math.log(_NOISE_SPREAD)) ** 2)

    def penalty(self, logs: Array) -> tuple[float, Array, Array]:
        """−2 log p(θ) up to a constant, its gradient, and its Hessian or a bound on that."""
        count = len(self.scales)
        excess, offsets = (
            logs[:count] - 2 * np.log(self.scales),
            logs[count:] - np.log(self.guesses),
        )
        pull = self._noise_precision @ offsets
        value = 2 * np.logaddexp(excess / 2, -excess / 2).sum() + offsets @ pull
        hessian = np.eye(len(logs)) / 2
        hessian[count:, count:] = 2 * self._noise_precision
        return float(value), np.append(np.tanh(excess / 2), 2 * pull), hessian
