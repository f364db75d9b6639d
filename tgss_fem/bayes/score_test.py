"""The score test: would the data be fitted better with a term that the model lacks?

For a term β·z, with K the covariance that the prior and the noise give the data d, the likelihood
of β is Gaussian with the precision zᵀK⁻¹z, and with the mean zᵀK⁻¹d over that.
"""

from dataclasses import dataclass

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.state import State
from tgss_fem.parallel import Array, reduced


@dataclass(frozen=True)
class ScoreTest:
    """Attributes:
    score, information: zᵀK⁻¹d and zᵀK⁻¹z.
    position, change: How the estimate would move if z were added to the data, and the same for
        this rank's entries of x.
    """

    score: float
    information: float
    position: Position
    change: Array

    def estimate(self, mean: float, sd: float) -> tuple[float, float]:
        """The posterior mean and standard deviation of β, from those of its prior."""
        precision = self.information + sd**-2
        return (self.score + mean / sd**2) / precision, precision**-0.5


def response(model: Model, state: State, data: Array) -> tuple[Position, float]:
    """How the estimate would move if whitened data z were added, and zᵀK⁻¹z."""
    assert state.linear is not None
    low, high = state.limits(model)
    room = np.where(low < high, np.inf, 0.0)
    return state.linear.mode(data, (-room, room))


def exact_response(model: Model, state: State, change: Array) -> Array:
    """F′ times a change of x, on the mesh itself and for every reading."""
    return model.equation.derivative(state.point, model.equation.domain.vector(change)).array_r


def score_test(model: Model, state: State, term: Array) -> ScoreTest:
    """At the mode, for a term with an entry for each of this rank's readings."""
    posterior, covariance = state.linear, state.likelihood.covariance
    assert posterior is not None
    jacobian, residual = posterior.problem.jacobian, state.likelihood.residual(state.point)
    whitened = jacobian.whitened(term[None])[0]
    position, information = response(model, state, whitened)
    change = model.coordinates.change(state.level, position)
    score = float(reduced(jacobian.comm, posterior.weights * whitened @ posterior.residual))
    if list(jacobian.whitenings) == covariance.whitenings:
        return ScoreTest(score, information, position, change)
    # What the change leaves of z within the bins meets the noise alone.
    rest = term - exact_response(model, state, change)
    pairs = zip(covariance.whitened(-residual), covariance.whitened(rest), strict=True)
    whole = np.array([[r @ z, z @ z] for r, z in pairs]).T @ (1 / state.hyperparameters.noises)
    means = jacobian.whitened(np.array([-residual, rest]))
    between = means @ (posterior.weights * means[1])
    more_score, more_information = reduced(jacobian.comm, whole - between)
    return ScoreTest(score + more_score, information + max(more_information, 0), position, change)
