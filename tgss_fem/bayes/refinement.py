"""When the data resolve more than the present grids and rank can follow."""

import numpy as np

from tgss_fem.bayes import revision
from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.score_test import exact_response
from tgss_fem.bayes.selection import with_best_shapes
from tgss_fem.bayes.state import State
from tgss_fem.bayes.tolerances import DENSE, JACOBIAN_ERROR
from tgss_fem.parallel import Array


def with_early_correlation(model: Model, state: State) -> State | None:
    """With correlated noise in the likelihood, if the linear model's residual shows some. At a
    finer resolution it would be fitted as if it were signal, and could then no longer be found.
    """
    timed = any(each.series for each in state.likelihood.experiments)
    if state.sharpenings or not (timed or state.likelihood.covariance.counts.max() >= DENSE):
        return None
    # No field imitates the noise of so many series, but a signal that is not yet resolved would
    # pass for it.
    if all(e.series and e.series.sensors.count >= DENSE for e in state.likelihood.experiments):
        return None
    assert state.linear is not None
    change = state.linear.mean.plus(state.position, -1)
    residual = state.likelihood.residual(state.point) + _response(model, state, change)
    return revision.with_correlation(model, state, residual, at_mode=False)


def with_shapes_before_refining(state: State, best: Objective) -> tuple[State, Objective]:
    """They are chosen before a finer grid or the sparse solver makes each trial costly, unless a
    low rank on this grid sees far too little of the data for that.
    """
    resolution, needed = state.resolution, state.resolution.needed(best.posterior)
    costlier = needed.nodes != resolution.nodes or needed.rank is None
    if costlier and not (best.is_low_rank and resolution.is_outgrown(best.posterior)):
        return with_best_shapes(state, best)
    return state, best


def _response(model: Model, state: State, change: Position) -> Array:
    """That of every reading, by F′ itself. A field's values beyond a bound have none."""
    x = model.coordinates.change(state.level, change)
    for field, free in zip(model.coordinates.fields, state.free(model), strict=True):
        x[field.entries] *= 1 if free is None else free
    return exact_response(model, state, x)


def is_too_coarse(model: Model, state: State) -> bool:
    """Whether a coarse J is far off in the directions that the data resolve.

    A field is fitted to white noise. Its response by J and by F′ itself are fitted again.
    """
    posterior = state.linear
    if posterior is None or state.level.is_finest:
        return False
    jacobian = posterior.problem.jacobian
    probe = posterior.mode(jacobian.white_noise(range(1))[0] / np.sqrt(posterior.weights))[0]
    own = jacobian.apply(probe.fields[None])[0]
    exact = _response(model, state, Position(probe.fields, 0 * probe.scalars))
    error, whole = (
        posterior.energy(posterior.mode(data)[0].fields)
        for data in (jacobian.whitened(exact[None])[0] - own, own)
    )
    return bool(error > JACOBIAN_ERROR**2 * whole)
