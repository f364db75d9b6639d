"""How log det K changes with the scalars that a field can make up for.

K = JCJᵀ + Σ depends on them through J. Where more of a source lets a flatter field explain the same
data, for one, the joint mode runs that way. But J grows that way too, so ever fewer of the prior's
fields fit. The log-determinant counts that loss of posterior volume, and without it the constants
are biased by many standard deviations.
"""

from dataclasses import replace

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.state import Phase, State
from tgss_fem.bayes.tolerances import NEGLIGIBLE

# Each direction costs a Jacobian. The bias along one grows with its standard deviation, so only so
# many of the widest are followed.
_DIRECTIONS = 4
# A difference quotient moves the unknowns by this share of their scales: well above the solvers'
# errors, and well within the range where J is linear.
_STEP = 0.01


def with_slope(model: Model, state: State) -> State:
    """With the gradient of log det K by the scalars, where the fields follow as their mode does.

    It is taken by differences along the principal axes of the profiled scalars' posterior, from the
    widest on, and is kept as long as J is. Far from the mode, the widest is enough.
    """
    if state.slope is not None:
        return state
    posterior, coordinates, profiled = state.linear, model.coordinates, state.profiled(model)
    assert posterior is not None
    result, units = np.zeros(len(coordinates.sds)), 1 / model.profiled_scales[: len(profiled)]
    integrated, covariance = model.integrated, posterior.covariance
    variances, axes = np.linalg.eigh(
        covariance[np.ix_(profiled, profiled)] * np.outer(units, units)
    )
    duals = [axis * units / v**0.5 for v, axis in zip(variances, axes.T, strict=True) if v > 0]
    # A change of one standard deviation along each, and the largest change of x in it.
    moves = [covariance[:, profiled] @ dual for dual in duals[-_DIRECTIONS:]]
    changes = [Position(scalars @ posterior.compensations, scalars) for scalars in moves]
    sizes = [coordinates.size(state.level, change) for change in changes]
    # Each parameter adds 2 log|J| to the determinant, and J changes by at most about the size.
    rate = 2 * posterior.parameters
    for index in np.argsort(sizes)[::-1][: 1 if state.phase is Phase.APPROACH else None].tolist():
        # A slope of 2 moves the minimum of L by one standard deviation.
        if rate * sizes[index] < 2 * NEGLIGIBLE:
            break
        length, (low, high) = _STEP / sizes[index], model.limits
        ahead = state.position.scalars + length * moves[index]
        length *= 1 if np.all((low <= ahead) & (ahead <= high)) else -1
        displaced = _displaced(model, state, changes[index].scaled(length))
        rise = (
            displaced.log_determinant(integrated) - posterior.log_determinant(integrated)
        ) / length
        result[profiled] += duals[-_DIRECTIONS:][index] * rise
        rate = min(rate, max(abs(rise), 1) / sizes[index])
    return replace(state, slope=result)


def _displaced(model: Model, state: State, change: Position) -> LinearPosterior:
    """The posterior with the J of a point that is this far from the anchor."""
    x = model.coordinates.values(state.level, state.position)
    anchor = (x if state.anchor is None else state.anchor) + model.coordinates.change(
        state.level, change
    )
    problem = linearised(model, replace(state, anchor=anchor, linear=None))
    return LinearPosterior(problem, state.hyperparameters)
