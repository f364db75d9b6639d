"""What the posterior says at one iterate: Laplace's approximation, and how far to trust it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tgss_fem.parallel import Array
from tgss_fem.posterior.coordinates import Coordinates
from tgss_fem.posterior.evidence import Candidate, Hyperprior, best_variances
from tgss_fem.posterior.fit import Fit
from tgss_fem.posterior.model import Model
from tgss_fem.posterior.noise import uncertainty
from tgss_fem.posterior.priors import Prior
from tgss_fem.posterior.shapes import rougher
from tgss_fem.posterior.tangent import Field

# Where the data say nothing of the prior, the hyperprior counts for so many degrees of freedom.
_LEAST_FREEDOM = 4
# A rival prior with lower odds would widen the intervals by next to nothing.
_LEAST_ODDS = 0.02


@dataclass(frozen=True, eq=False)
class FieldSummary:
    """One field, in the coordinates of x.

    Attributes:
        sd: The posterior standard deviation of each of this rank's values, widened so that
            ±1.96 sd is the 95 % interval although the prior was estimated.
        prior: A `Matern` has a `length` and a `smoothness`.
        prior_sd: The prior's standard deviation about the field's constant offset.
        parameters: How many the data determine, beyond that offset.
        nodes: The number of nodes of the grid on which the field was resolved.
    """

    name: str
    sd: Array
    prior: Prior
    prior_sd: float
    parameters: float
    nodes: int

    @property
    def uninformed(self) -> bool:
        """The data show next to nothing of the field's shape, so its intervals are the prior's."""
        return self.parameters < 1


@dataclass(frozen=True)
class NoiseSummary:
    """One experiment's noise, as factors on the σ that its weights state.

    Attributes:
        used: The factor behind the estimate and the intervals.
        estimate: The one that the evidence favours.
        uncertainty: The standard deviation of the logarithm of `estimate`.
        rejected: σ was stated, and the evidence rejects it.
        parameters: How many its data determine.
    """

    used: float
    estimate: float
    uncertainty: float
    rejected: bool
    parameters: float


@dataclass(frozen=True, eq=False)
class Summary:
    """The posterior at one iterate.

    Attributes:
        covariance: That of the scalars, in the coordinates of x.
        evidence: The logarithm of the density of the data in units of their stated σ.
        parameters: How many the data determine in all.
        unresolved: The data resolve more than could be afforded. The estimate is then smoother
            than they allow, and some signal counts as noise.
        solves: All solves for F′ so far, on any grid.
    """

    fields: tuple[FieldSummary, ...]
    covariance: Array
    noises: tuple[NoiseSummary, ...]
    evidence: float
    parameters: float
    unresolved: bool
    solves: int = 0


def summarise(model: Model, fit: Fit, free: Hyperprior, rejected: Array) -> Summary:
    """`free` is the hyperprior with no noise factor fixed."""
    own, sds = slice(model.coordinates.count), model.coordinates.scalars.sd
    return Summary(
        _of_fields(fit, model, free),
        fit.covariance[own, own] * np.outer(sds, sds),
        _of_noises(fit, free, rejected),
        fit.evidence,
        fit.parameters,
        model.resolution.falls_short(fit),
    )


def _variances(fit: Fit, coordinates: Coordinates) -> Array:
    """A field varies as it would with the scalars known, and with each of them."""
    slopes = -fit.responses_to_scalars()
    for index, part in enumerate(fit.problem.jacobian.level.slices, start=coordinates.count):
        slopes[index, part] += coordinates.sds[index]
    return fit.regression.variances() + np.sum((fit.covariance @ slopes) * slopes, axis=0)


def _mean(fit: Fit, coordinates: Coordinates) -> Array:
    endless = np.full(len(fit.scalars), np.inf)
    fields, scalars, _ = fit.mode(None, -endless, endless)
    for index, part in enumerate(fit.problem.jacobian.level.slices, start=coordinates.count):
        fields[part] += coordinates.sds[index] * scalars[index]
    return fields


def _allowing_for_rougher(fit: Fit, coordinates: Coordinates, hyperprior: Hyperprior) -> Array:
    """The mean squared error if rougher priors may be the right ones, by their probability.

    Few parameters cannot tell a jump from a smooth bump, and a very smooth prior then promises
    that there is no finer detail at all.
    """
    variances, noises = _variances(fit, coordinates), fit.hyperparameters.noises
    if not fit.problem.engine.cheap:
        return variances
    best = Candidate(fit, replace(hyperprior, least=noises, most=noises))
    if (rival := rougher(best, best.peak + math.log(_LEAST_ODDS))) is None:
        return variances
    offset = _mean(rival.fit, coordinates) - _mean(fit, coordinates)
    excess = _variances(rival.fit, coordinates) + offset**2 - variances
    return variances + special.expit(rival.peak - best.peak) * np.maximum(excess, 0)


def _of_fields(fit: Fit, model: Model, hyperprior: Hyperprior) -> tuple[FieldSummary, ...]:
    level, chosen = fit.problem.jacobian.level, fit.hyperparameters
    variances = _allowing_for_rougher(fit, model.coordinates, hyperprior)
    # A grid's node that barely touches the body is barely held by anything, and must not count.
    masses = np.concatenate([[], *(support.laplacian.grid.mass for support in level.supports)])
    sds = level.prolonged(masses * np.sqrt(np.maximum(variances, 0)))
    return tuple(
        FieldSummary(
            support.field.name,
            sd / mass * _widening(support.field, fit.expected[number]),
            chosen.priors[number],
            math.sqrt(chosen.variances[number]),
            float(fit.expected[number]),
            support.laplacian.grid.count,
        )
        for number, (support, sd, mass) in enumerate(
            zip(level.supports, sds, level.prolonged(masses), strict=True)
        )
    )


def _widening(field: Field, parameters: float) -> float:
    """The prior was estimated from few numbers, so Student's t replaces the normal distribution.

    Half of the parameters count for the variance, and half go to the choice of the shape.
    """
    freedom = np.inf if field.sd else max(parameters / 2, _LEAST_FREEDOM)
    return float(special.stdtrit(freedom, 0.975) / special.ndtri(0.975))


def _of_noises(fit: Fit, hyperprior: Hyperprior, rejected: Array) -> tuple[NoiseSummary, ...]:
    free = best_variances(Candidate(fit, hyperprior))
    used, estimates = np.sqrt(fit.hyperparameters.noises), np.sqrt(free.updated().noises)
    parameters = fit.problem.counts - fit.expected[-len(used) :]
    columns = used, estimates, uncertainty(free) / 2, rejected, parameters
    return tuple(
        NoiseSummary(*row) for row in zip(*(each.tolist() for each in columns), strict=True)
    )
