"""The size of the noise: what is assumed of it, and the test of a stated σ."""

from dataclasses import replace
from enum import StrEnum

import numpy as np
from scipy import special

from tgss_fem.parallel import Array
from tgss_fem.posterior.evidence import Candidate, Hyperprior, best_variances
from tgss_fem.posterior.shapes import best_shapes

# How often a right σ is rejected.
ERROR_RATE = 0.005
# A σ within this factor of the estimate is right enough, however many data tell them apart.
TOLERATED = 1.1
# That room grows as the fit leaves fewer of the data to judge by, down to this share of them.
_LEAST_LEFT = 0.25
# A statistic this many times its threshold is beyond what a closer look could change.
_OVERWHELMING = 5.0


class Sigma(StrEnum):
    """What an experiment's weights 1/σ² are worth."""

    STATED = "stated"
    """They are used unless the evidence rejects them."""
    UNKNOWN = "unknown"
    """Only their ratios count; the factor on them is estimated."""
    FIXED = "fixed"
    """They are used whatever the evidence says."""


def uncertainty(free: Candidate) -> Array:
    """The standard deviation of the logarithm of each noise factor."""
    count = len(free.fit.hyperparameters.priors)
    return np.sqrt(np.diag(np.linalg.inv(free.curvature))[count:])


def believing(hyperprior: Hyperprior, believed: Array) -> Hyperprior:
    """The hyperprior with some noise factors fixed at 1, or at their floor if that is higher."""
    one = np.maximum(hyperprior.least, 1)
    least, most = (np.where(believed, one, bound) for bound in (hyperprior.least, hyperprior.most))
    return replace(hyperprior, least=least, most=most)


def check(free: Candidate, stated: Array) -> tuple[Array, Candidate]:
    """Which stated σ survive the evidence, and the best fit that takes those as they are.

    Each experiment is tested as if its estimate were a χ² variable, and those that pass are tested
    together by the ratio of the evidences, with the prior chosen afresh.
    """
    factors, count = free.updated().noises, int(stated.sum())
    spread = uncertainty(free)
    alone = 2 / spread**2 * (factors - 1 - np.log(factors))
    rate = ERROR_RATE if count == 1 else ERROR_RATE / 2
    limit = special.chdtri(1, rate / max(count, 1)) * (_OVERWHELMING if count == 1 else 1)
    # Where the fields can pass for noise, the evidence's verdict rests on the prior's tail alone.
    left = np.maximum(free.fit.expected[-len(factors) :] / free.fit.problem.counts, _LEAST_LEFT)
    close = stated & (np.abs(np.log(factors)) <= 2 * np.maximum(np.log(TOLERATED) / left, spread))
    believed = close | (stated & (alone <= limit))
    best = _assuming(free, believed)
    if (believed == close).all():
        return believed, best
    other = _assuming(free, close)
    rival = other.peak - special.chdtri(np.sum(believed & ~close), rate) / 2
    if best.peak < rival and best.fit.problem.engine.cheap:
        best = best_shapes(best)
    return (believed, best) if best.peak >= rival else (close, other)


def _assuming(free: Candidate, believed: Array) -> Candidate:
    return best_variances(Candidate(free.fit, believing(free.hyperprior, believed)))
