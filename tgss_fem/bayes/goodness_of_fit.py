"""Whether a fit explains each instrument's data, and if not, what the residuals point to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy import special

from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.likelihood.outliers import robust_sd
from tgss_fem.bayes.likelihood.readings import Sigma
from tgss_fem.bayes.likelihood.residual_shape import ResidualShape, residual_shape
from tgss_fem.bayes.likelihood.series import SerialCorrelation
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.posterior import ERROR_OF_ERROR, Posterior
from tgss_fem.bayes.revision import SURE_LEVERAGE
from tgss_fem.bayes.state import Phase
from tgss_fem.bayes.tolerances import DENSE, NEGLIGIBLE, SIGNIFICANCE
from tgss_fem.iteration.loop import Result
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import reduced

# A run fails if its data scatter by over this many times the stated σ, since what σ does not
# explain then outweighs what it does; or if a pattern is that share of the residual's variance.
FAILING_RATIO = 1.5
_TOLERATED = 1 + NEGLIGIBLE
# Beyond this many σ, what the correction leaves of the discretisation error is over twice the
# noise.
GROSS_ERROR = 10.0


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
        share: How much of that the data hold.
        signal: The root mean square of the data.
        shape: That of the residual along each series, if the data have times.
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
    share: float
    signal: float
    finding: Finding
    shape: ResidualShape | None = None

    @property
    def is_unresolved(self) -> bool:
        """The discretisation error is gross, and so large a share of the data that a correction to
        first order means little.
        """
        noise = self.used if self.sigma == Sigma.UNKNOWN else min(self.used, 1)
        return self.share * self.mesh_error > max(GROSS_ERROR * noise, NEGLIGIBLE * self.signal)

    @property
    def excess(self) -> float:
        """The variance of the residuals over the part of it that has an explanation."""
        if self.finding not in (Finding.LARGER, Finding.PATTERN):
            return 1.0
        of_pattern = 1 / max(1 - self.pattern, NEGLIGIBLE**2)
        return of_pattern if self.sigma == Sigma.UNKNOWN else max(of_pattern, self.scatter**2)


def noise_summaries(posterior: Posterior) -> list[NoiseSummary]:
    """One for each instrument. Collective."""
    free = Objective(posterior.linear, Hyperprior.of(posterior.state, free=True)).minimised()
    own = slice(-len(posterior.state.likelihood.sigmas), None)
    estimates = np.exp(free.logs + free.change)[own]
    sds = np.sqrt(np.diag(np.linalg.inv(free.hessian / 2))[own])
    return [
        _Instrument(posterior, number).summary(estimate, sd)
        for number, (estimate, sd) in enumerate(zip(estimates, sds, strict=True))
    ]


class _Instrument:
    """Its residuals in units of σ. Variances are those of a sensor's mean, as λ is."""

    def __init__(self, posterior: Posterior, number: int) -> None:
        state, self._number = posterior.state, number
        self._likelihood = likelihood = state.likelihood
        row, covariance = likelihood.instruments[number], likelihood.covariance
        self._members = np.flatnonzero(row).tolist()
        self._readings = [likelihood.experiments[i] for i in self._members]
        self._sigma, self._correlation = self._readings[0].sigma, covariance.correlations[number]
        self._count = int(row @ covariance.counts)
        self._freedom = float(row @ posterior.linear.residual_freedom)
        self._used = float(state.hyperparameters.noises[self._members[0]])
        self._rate = SIGNIFICANCE / len(likelihood.sigmas)
        rows = likelihood.residual(state.point), likelihood.error, likelihood.data
        parts = [[whole[i] for i in self._members] for whole in map(covariance.standardised, rows)]
        sums = reduced(covariance.comm, [np.sum([each @ each for each in own]) for own in parts])
        self._residuals, (self._square, self._of_mesh, self._signal) = parts[0], sums / self._count

    def summary(self, estimate: float, log_sd: float) -> NoiseSummary:
        """From the marginal likelihood's estimate of λ, and the standard deviation of its log."""
        shown = self._correlation.variance if self._correlation else estimate
        # That estimate is of the noise at a mode, which a bound or a failure may have barred.
        freedom, total = max(self._freedom, 1), self._square * self._count
        if self._readings[0].series and self._correlation:
            alike = self._correlation.inflation  # Slow noise strays far from its mean square.
            freedom, total = max(freedom / alike, 1), self._square * max(freedom / alike, 1)
        allowed = min(self._used, max(shown, self._sigma != Sigma.UNKNOWN))
        if missed := total > _TOLERATED**2 * special.chdtri(freedom, self._rate) * allowed:
            shown = total / freedom
        stated, rejected = self._sigma != Sigma.UNKNOWN, self._is_rejected()
        repeats = self._likelihood.covariance.averaged[self._members[0]][1]
        used, scatter = (
            math.sqrt(v * repeats.weight + repeats.within) for v in (self._used, shown)
        )
        used = math.sqrt(self._used) if stated and not rejected else used
        ratio, shape = scatter if rejected or missed else used, None
        if self._readings[0].series:
            shape = residual_shape(
                [each.series for each in self._readings if each.series], self._residuals, self._rate
            )
            shape = (
                shape if self._correlation or self._is_telling() else replace(shape, successive=0.0)
            )
            pattern = shape.successive * self._is_misfit(shape) or self._pattern_across()
            scatter = math.sqrt(self._square) if pattern else scatter
        else:
            pattern = self._pattern()

        below = math.log(shown) < special.ndtri(self._rate) * log_sd
        significant = rejected or (below and not self._correlation)
        if stated and significant and scatter < 1 / _TOLERATED:
            finding = Finding.SMALLER
        elif not pattern and (ratio <= _TOLERATED or not stated):
            finding = Finding.NONE
        else:
            finding = self._cause(ratio**2 - 1 if stated else pattern * ratio**2, pattern)
        return NoiseSummary(
            experiments=tuple(self._members),
            sigma=self._sigma,
            used=used,
            scatter=scatter,
            rejected=rejected,
            count=self._count,
            freedom=self._freedom,
            pattern=pattern,
            mesh_error=math.sqrt(self._of_mesh),
            share=max(self._likelihood.error_share or 0.0, finding is Finding.DISCRETISATION),
            signal=math.sqrt(self._signal),
            finding=finding,
            shape=shape,
        )

    def _is_rejected(self) -> bool:
        """Before the test, a stated σ is not in use either."""
        rejected = self._likelihood.rejected
        return bool(self._sigma == Sigma.STATED if rejected is None else rejected[self._number])

    def _is_telling(self) -> bool:
        """What a fit leaves that follows nearly every datum shows its prior, and not the noise."""
        noise = self._used if self._sigma == Sigma.UNKNOWN else min(self._used, 1)
        return bool(self._square > (1 - SURE_LEVERAGE) * noise)

    def _pattern(self) -> float:
        if self._correlation or not self._is_telling():
            return 0.0
        pairs, rate = zip(self._readings, self._residuals, strict=True), self._rate * NEGLIGIBLE
        return float(np.mean([each.correlogram.nearest(own, rate) for each, own in pairs]))

    def _is_misfit(self, shape: ResidualShape) -> bool:
        """Slow noise and a fault of the model look alike. A slow residual is a misfit if it fails a
        stated σ. With none, it must be a smooth curve, or last and be a fair share of the data.
        """
        gross = shape.is_smooth or (shape.lasts and self._square > NEGLIGIBLE * self._signal)
        if self._sigma != Sigma.UNKNOWN:
            fails = self._is_rejected() or (self._sigma == Sigma.FIXED and gross)
            gross = fails and self._square > FAILING_RATIO**2
        return bool(gross and shape.successive > 1 / 2)

    def _pattern_across(self) -> float:
        """That of the sensors' means, as in a stack of frames, unless it passed for noise."""
        allowed = isinstance(self._correlation, SerialCorrelation) and self._correlation.across > 1
        pairs = zip(self._readings, self._residuals, strict=True)
        found = [
            each.across.nearest(each.series.sums(own), self._rate * NEGLIGIBLE)
            for each, own in pairs
            if each.series and each.series.sensors.count >= DENSE
        ]
        return float(np.mean(found)) if found and self._is_telling() and not allowed else 0.0

    def _cause(self, excess: float, pattern: float) -> Finding:
        """Of a variance that the noise does not account for."""
        rounding = max(each.rounding_factor for each in self._readings)
        # Coarse rounding also erases part of the noise that it adds to.
        coarse = rounding > ERROR_OF_ERROR
        fixed = self._sigma == Sigma.FIXED  # it then stays below both, and explains neither
        if not fixed and 0 < excess <= _TOLERATED**2 * (rounding + coarse) - coarse:
            return Finding.ROUNDING
        if not fixed and 0 < excess <= self._share_of_error_left(excess) ** 2 * self._of_mesh:
            return Finding.DISCRETISATION
        return Finding.PATTERN if pattern else Finding.LARGER

    def _share_of_error_left(self, excess: float) -> float:
        """Where a field changes within a cell, the correction fails, and leaves all of the
        discretisation error there. Residuals that are large everywhere show no such places.
        """
        pairs = zip(self._readings, self._residuals, strict=True)
        typical = np.mean([robust_sd(e.correlogram.neighbours, own) ** 2 for e, own in pairs])
        if _TOLERATED**2 * typical <= self._square or excess <= FAILING_RATIO**2 - 1:
            return 1.0
        share = self._likelihood.error_share or 0.0
        return min(share, ERROR_OF_ERROR if self._count >= DENSE else 1)


def verdict(phase: Phase, noises: Sequence[NoiseSummary]) -> StopReason:
    """How a fit that has taken an exit ends. Only a mode that explains the data has converged."""
    if phase is not Phase.AT_MODE:
        return StopReason.STALLED
    if any(each.is_unresolved for each in noises):
        return StopReason.NOISE_FLOOR
    if sum(each.excess for each in noises) <= len(noises) * FAILING_RATIO**2:
        return StopReason.DISCREPANCY
    patterned = max(noises, key=lambda each: each.excess).finding is Finding.PATTERN
    return StopReason.STALLED if patterned else StopReason.NOISE_FLOOR


def with_verdict(result: Result, phase: Phase, noises: Sequence[NoiseSummary]) -> Result:
    """With the `verdict` as its stop reason, unless the run was cut short or a solve failed."""
    if result.stop_reason in (StopReason.DISCREPANCY, StopReason.STALLED):
        return replace(result, stop_reason=verdict(phase, noises))
    return result
