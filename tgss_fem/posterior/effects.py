"""What the data say of a term that the model lacks: would they be fitted better with it?

For a term β·z, with S the covariance that the prior and the noise give the data d, the likelihood
of β is Gaussian with precision zᵀS⁻¹z and mean zᵀS⁻¹d over that.
"""

from dataclasses import dataclass

import numpy as np

from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.coordinates import Position
from tgss_fem.posterior.fit import Fit
from tgss_fem.posterior.model import Model
from tgss_fem.posterior.weighted import Weighted


@dataclass(frozen=True)
class Effect:
    """Attributes:
    score, information: zᵀS⁻¹d and zᵀS⁻¹z.
    change: How this rank's entries of the estimate x would move if z were added to the data.
    """

    score: float
    information: float
    change: Array

    def posterior(self, mean: float, sd: float) -> tuple[float, float]:
        """The mean and the standard deviation of β, from those of its prior."""
        precision = self.information + sd**-2
        return (self.score + mean / sd**2) / precision, precision**-0.5


def effect_of(data: Weighted, model: Model, fit: Fit, term: Array) -> Effect:
    jacobian, coordinates = fit.problem.jacobian, model.coordinates
    parts = data.split(term)
    pooled, unbounded = (
        jacobian.whitened([part[None] for part in parts])[0],
        np.inf + 0 * fit.scalars,
    )
    fields, scalars, information = fit.mode(pooled, -unbounded, unbounded)
    position = Position(fields, scalars)
    moved, unmoved = (coordinates.values(model.level, position.scaled(t)) for t in (1, 0))
    change, score = moved - unmoved, reduced(jacobian.comm, fit.weights * pooled @ fit.residual)
    if all(each.pool.means is None for each in jacobian.responses):
        return Effect(float(score), information, change)
    # What the change leaves of z within the patches meets the noise alone.
    equation, point, noises = data.equation, data.point, fit.hyperparameters.noises
    rest = term - equation.derivative(point, equation.domain.vector(change)).array_r
    weights = np.concatenate([w / noise for w, noise in zip(data.weights, noises, strict=True)])
    means = jacobian.whitened([part[None] for part in data.split(rest)])[0]
    whole = np.array([-data.residual(point), rest]) @ (weights * rest)
    between = np.array([-data.pooled(jacobian, point), means]) @ (fit.weights * means)
    more_score, more_information = reduced(jacobian.comm, whole - between)
    return Effect(float(score + more_score), information + max(float(more_information), 0), change)
