"""Whether a fit explains each instrument's data, and if not, what the residuals point to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import special

from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.likelihood.outliers import robust_sd
from tgss_fem.bayes.likelihood.readings import Sigma
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.posterior import ERROR_OF_ERROR, Posterior
from tgss_fem.bayes.revision import SURE_LEVERAGE
from tgss_fem.bayes.state import Phase
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE, SIGNIFICANCE
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import reduced

# A run fails if its data scatter by over this many times the stated σ, since what σ does not explain
# then outweighs what it does; or if a pattern is that share of the residual's variance.
FAILING_RATIO = 1.5
_TOLERATED = 1 + NEGLIGIBLE


class Finding(Enum):
    """How an instrument's residuals differ from its stated noise."""

    NONE = auto()
    SMALLER = auto()
    ROUNDING = auto()
    DISCRETISATION = auto()
    LARGER = auto()
    PATTERN = auto()


@dataclass(frozen=True)
class NoiseSummary:
    """One instrument. Sizes are those of one reading, in units of its stated or guessed σ.

    Attributes:
        used: The σ behind the estimate and the intervals.
        scatter: The one that the data show.
        rejected: σ was stated, and is not the one used.
        count, freedom: The number of its data, and the degrees of freedom that the fit leaves.
        pattern: The correlation of neighbouring residuals, where it is not that of noise.
        mesh_error: The root mean square of the estimated discretisation error.
    """

    experiments: tuple[int, ...]
    sigma: Sigma
    used: float
    scatter: float
    rejected: bool
    count: int
    freedom: float
    pattern: float
    mesh_error: float
    finding: Finding

    @property
    def excess(self) -> float:
        """The variance of the residuals over the part of it that has an explanation."""
        if self.finding not in (Finding.LARGER, Finding.PATTERN):
            return 1.0
        of_pattern = 1 / max(1 - self.pattern, NEGLIGIBLE**2)
        return of_pattern if self.sigma == Sigma.UNKNOWN else max(of_pattern, self.scatter**2)


def noise_summaries(posterior: Posterior) -> list[NoiseSummary]:
    """Collective."""
    state, linear = posterior.state, posterior.linear
    likelihood, covariance = state.likelihood, state.likelihood.covariance
    free = Objective(linear, Hyperprior.of(state, free=True)).minimised()
    own = slice(-len(likelihood.sigmas), None)
    estimates, sds = (
        np.exp(free.logs + free.change)[own],
        np.diag(np.linalg.inv(free.hessian / 2))[own] ** 0.5,
    )
    parts = covariance.standardised(likelihood.residual(state.point))
    errors = covariance.standardised(likelihood.error)
    summaries = []
    for number, row in enumerate(likelihood.instruments):
        members = np.flatnonzero(row).tolist()
        readings, count = [likelihood.experiments[i] for i in members], int(row @ covariance.counts)
        sums = np.sum([[parts[i] @ parts[i], errors[i] @ errors[i]] for i in members], axis=0)
        square, of_mesh = reduced(covariance.comm, sums)
        sigma, correlation = readings[0].sigma, covariance.correlations[number]
        used, freedom = (
            float(state.hyperparameters.noises[members[0]]),
            row @ linear.residual_freedom,
        )
        shown, rate = (
            correlation.variance if correlation else estimates[number],
            SIGNIFICANCE / len(sds),
        )
        # The linear model's estimate is of the noise at a mode that a bound or a failure may bar.
        most = _TOLERATED**2 * special.chdtri(max(freedom, 1), rate)
        if missed := bool(square > most * used):
            shown = square / max(freedom, 1)
        rejected = sigma == Sigma.STATED and np.isnan(likelihood.known_factors[number])
        rejected = bool(rejected if likelihood.rejected is None else likelihood.rejected[number])
        # What a fit leaves that follows nearly every datum shows its prior, and not the noise.
        telling = square > (1 - SURE_LEVERAGE) * count * (
            used if sigma == Sigma.UNKNOWN else min(used, 1)
        )
        patterns = [
            likelihood.experiments[i].correlogram.nearest(parts[i], rate * NEGLIGIBLE)
            for i in members
        ]
        pattern = float(np.mean(patterns)) * bool(telling and not correlation)

        repeats = covariance.averaged[members[0]][1]
        used_sd, shown_sd = (math.sqrt(v * repeats.weight + repeats.within) for v in (used, shown))
        if sigma != Sigma.UNKNOWN and not rejected:
            used_sd = math.sqrt(used)
        ratio = shown_sd if rejected or missed else used_sd
        excess = pattern * ratio**2 if sigma == Sigma.UNKNOWN else ratio**2 - 1
        significant = rejected or math.log(shown) < special.ndtri(rate) * sds[number]
        rounding = max(each.rounding_factor for each in readings)
        # Where a field changes within a cell, the correction fails, and leaves its error right there.
        # If many residuals show no such places, only the correction's own error is left.
        typical = np.mean(
            [
                robust_sd(likelihood.experiments[i].correlogram.neighbours, parts[i]) ** 2
                for i in members
            ]
        )
        even = _TOLERATED**2 * typical * count > square and excess > FAILING_RATIO**2 - 1
        share = (
            min(likelihood.error_share or 0.0, ERROR_OF_ERROR if count >= DENSE else 1)
            if even
            else 1
        )
        if sigma != Sigma.UNKNOWN and significant and shown_sd < 1 / _TOLERATED:
            finding = Finding.SMALLER
        elif not pattern and (sigma == Sigma.UNKNOWN or ratio <= _TOLERATED):
            finding = Finding.NONE
        elif (
            0
            < excess
            <= _TOLERATED**2 * (rounding + (rounding > ERROR_OF_ERROR))
            - (rounding > ERROR_OF_ERROR)
        ):
            finding = Finding.ROUNDING
        elif 0 < excess <= share**2 * of_mesh / count:
            finding = Finding.DISCRETISATION
        else:
            finding = Finding.PATTERN if pattern else Finding.LARGER
        summaries.append(
            NoiseSummary(
                tuple(members),
                sigma,
                used_sd,
                shown_sd,
                rejected,
                count,
                float(freedom),
                pattern,
                math.sqrt(of_mesh / count),
                finding,
            )
        )
    return summaries


def verdict(phase: Phase, noises: Sequence[NoiseSummary]) -> StopReason:
    """How a fit that has taken an exit ends. Only a mode that explains the data has converged."""
    if phase is not Phase.AT_MODE:
        return StopReason.STALLED
    if sum(each.excess for each in noises) <= len(noises) * FAILING_RATIO**2:
        return StopReason.DISCREPANCY
    patterned = max(noises, key=lambda each: each.excess).finding is Finding.PATTERN
    return StopReason.STALLED if patterned else StopReason.NOISE_FLOOR
