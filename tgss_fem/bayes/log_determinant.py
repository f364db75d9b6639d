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
from tgss_fem.bayes.state import State
from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.parallel import Array

# Each direction costs a Jacobian. The bias along one grows with its standard deviation, so only so
# many of the widest are followed.
_DIRECTIONS = 4


def slope(model: Model, state: State) -> Array:
    """The gradient of log det K by the scalars, with the fields following as their mode does.

    It is taken by differences along the principal axes of the outer scalars' posterior.
    """
    posterior, coordinates, outer = state.linear, model.coordinates, state.outer(model)
    assert posterior is not None
    result, inner = np.zeros(len(coordinates.sds)), np.ones(len(coordinates.sds), dtype=bool)
    inner[outer], units = False, 1 / model.outer_scales[: len(outer)]
    covariance = posterior.covariance
    variances, axes = np.linalg.eigh(covariance[np.ix_(outer, outer)] * np.outer(units, units))
    for variance, axis in list(zip(variances, axes.T, strict=True))[-_DIRECTIONS:]:
        if not variance > 0:
            continue
        dual = axis * units / np.sqrt(variance)
        scalars = covariance[:, outer] @ dual
        change = Position(scalars @ posterior.compensations, scalars)  # one standard deviation
        # Each parameter adds 2 log|J| to the determinant, and J changes by at most about `size`.
        size = coordinates.size(state.level, change)
        if posterior.parameters * size > NEGLIGIBLE:
            length = NEGLIGIBLE**2 / size
            low, high = model.limits
            ahead = state.position.scalars + length * scalars
            length *= 1 if np.all((low <= ahead) & (ahead <= high)) else -1
            rise = _displaced(model, state, change.scaled(length)).log_determinant(inner)
            result[outer] += dual * (rise - posterior.log_determinant(inner)) / length
    return result


def _displaced(model: Model, state: State, change: Position) -> LinearPosterior:
    """The posterior with the J of a point that is this far from the anchor."""
    x = model.coordinates.values(state.level, state.position)
    anchor = (x if state.anchor is None else state.anchor) + model.coordinates.change(
        state.level, change
    )
    problem = linearised(model, replace(state, anchor=anchor, linear=None))
    return LinearPosterior(problem, state.hyperparameters)
