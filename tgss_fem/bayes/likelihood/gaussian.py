"""The likelihood: y = F(x) + βe + noise, where the noise is N(0, λΣ) for each instrument.

e is the estimated discretisation error, and β its share in the data. Σ holds each reading's σ, what
the readings of one sensor share, and the correlation between neighbours or along a series; an
outlier has an infinite variance in it. The factor λ is a hyperparameter, which the fit estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tgss_fem.bayes.likelihood.correlation import Correlation, vecchia
from tgss_fem.bayes.likelihood.readings import Readings, Repeats, Sigma
from tgss_fem.bayes.likelihood.series import SerialCorrelation, Stage
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.iteration.equation import Point
from tgss_fem.parallel import Array, Comm, reduced


def restored(stored: dict[str, Any]) -> Correlation | SerialCorrelation:
    """From the dictionary of its fields."""
    if "stages" not in stored:
        return Correlation(**stored)
    found = SerialCorrelation(**stored)
    return replace(found, stages=[Stage(*each) for each in found.stages])


@dataclass(frozen=True, eq=False)
class Covariance:
    """Σ, as a whitening of each experiment and a log-determinant.

    Attributes:
        outliers: Which of this rank's readings are left out.
        correlations: That of each instrument, or None if its sensors are independent.
    """

    experiments: Sequence[Readings]
    outliers: Array
    correlations: Sequence[Correlation | SerialCorrelation | None]

    @property
    def comm(self) -> Comm:
        return self.experiments[0].comm

    @cached_property
    def averaged(self) -> list[tuple[Whitening, Repeats]]:
        """What `Readings.averaged` gives for each experiment."""
        return [each.averaged(~self.outliers[each.entries]) for each in self.experiments]

    @cached_property
    def whitenings(self) -> list[Whitening]:
        result = []
        for each, (whitening, _) in zip(self.experiments, self.averaged, strict=True):
            correlation = self.correlations[each.instrument]
            if isinstance(correlation, SerialCorrelation):
                assert each.series is not None
                factor = correlation.white * correlation.across / correlation.variance
                whitening = each.series.whitening(whitening, correlation.stages, factor)
            elif correlation:
                sensors, kept = each.correlogram.neighbours, whitening.roots > 0
                filtered = vecchia(correlation, sensors, each.distinct, kept, whitening.keys)
                whitening = whitening.then(filtered, self.comm)
            result.append(whitening)
        return result

    @cached_property
    def counts(self) -> Array:
        """The number of whitened data of each experiment."""
        return reduced(self.comm, [np.sum(each.roots > 0) for each, _ in self.averaged])

    @property
    def log_determinant(self) -> float:
        return float(reduced(self.comm, sum(each.log_determinant for each in self.whitenings)))

    def whitened(self, values: Array) -> list[Array]:
        """A value for each of this rank's readings, whitened and split by experiment."""
        pairs = zip(self.experiments, self.whitenings, strict=True)
        return [whitening(values[None, each.entries])[0] for each, whitening in pairs]

    def squares(self, values: Array) -> Array:
        """vᵀΣ⁻¹v for each experiment."""
        return reduced(self.comm, [part @ part for part in self.whitened(values)])

    def standardised(self, values: Array) -> list[Array]:
        """For each experiment the mean of each sensor, in units of its σ but still correlated."""
        pairs = zip(self.experiments, self.averaged, strict=True)
        return [means(values[None, each.entries])[0, each.distinct] for each, (means, _) in pairs]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Arrays hold this rank's readings, unless they are said to be by instrument.

    Attributes:
        error: e; zero until it is estimated.
        error_share: β, or None until then.
        error_is_stale: e was estimated for fields that have changed much since.
        uncorrelated: The instruments for which correlated noise was tried, and did not bear out.
        left_out_variances: The predictive variance of each outlier, from before it was left out.
        rejected: By instrument, whether the test has rejected its stated σ; None before the test.
    """

    covariance: Covariance
    error: Array
    left_out_variances: Array
    error_share: float | None = None
    error_is_stale: bool = False
    uncorrelated: tuple[int, ...] = ()
    rejected: Array | None = None

    @classmethod
    def of(cls, experiments: Sequence[Readings], suspects: Array | None = None) -> "Likelihood":
        """With independent sensors and an exact model, and with the `suspects` left out."""
        zeros, count = (
            np.zeros(experiments[-1].entries.stop),
            max(e.instrument for e in experiments),
        )
        outliers = zeros > 0 if suspects is None else suspects
        return cls(Covariance(experiments, outliers, [None] * (count + 1)), zeros, zeros)

    @property
    def experiments(self) -> Sequence[Readings]:
        return self.covariance.experiments

    @cached_property
    def instruments(self) -> Array:
        """A row for each instrument, with 1 for each of its experiments."""
        numbers = [each.instrument for each in self.experiments]
        return 1.0 * np.equal.outer(np.arange(max(numbers) + 1), numbers)

    @cached_property
    def sigmas(self) -> Array:
        """What the σ of each instrument is worth."""
        return np.array([self.experiments[i].sigma for i in self.instruments.argmax(axis=1)])

    @cached_property
    def data(self) -> Array:
        """y − βe, which F is fitted to."""
        values = np.concatenate([each.values for each in self.experiments])
        return values - (self.error_share or 0.0) * self.error

    def residual(self, point: Point) -> Array:
        return point.linearization.value.array_r - self.data

    def mean_squares(self, values: Array) -> Array:
        """Of the whitened values, by instrument."""
        counts = np.maximum(self.instruments @ self.covariance.counts, 1)
        return self.instruments @ self.covariance.squares(values) / counts

    @cached_property
    def least_factors(self) -> Array:
        """By instrument, the least λ: what rounding and the jitter of repeated readings cause."""
        pairs = zip(self.experiments, self.covariance.averaged, strict=True)
        least = [max(e.least_factor, e.rounding_factor, r.of_means) for e, (_, r) in pairs]
        return np.max(self.instruments * least, axis=1)

    @cached_property
    def known_factors(self) -> Array:
        """By instrument, λ if the marginal likelihood has no say in it, and else NaN."""
        trusted = self.sigmas == Sigma.FIXED
        if self.rejected is not None:
            trusted |= (self.sigmas == Sigma.STATED) & ~self.rejected
        stated = np.where(self.sigmas == Sigma.FIXED, 1, np.maximum(self.least_factors, 1))
        found = [each.variance if each else np.nan for each in self.covariance.correlations]
        return np.where(trusted, stated, found)

    def freedom(self, left: Array) -> float:
        """The degrees of freedom of all that was estimated of the noise, given those that the fit
        leaves of each experiment's data. Infinite if nothing was.
        """
        own = np.maximum(self.instruments @ left, 1)
        estimated = np.isnan(self.known_factors)
        for number, each in enumerate(self.covariance.correlations):
            if isinstance(each, SerialCorrelation):
                own[number], estimated[number] = min(own[number], each.freedom), True
        return float(own[estimated].sum()) or np.inf
