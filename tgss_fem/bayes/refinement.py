"""When the data resolve more than the present grids and rank can follow."""

from dataclasses import replace

import numpy as np

from tgss_fem.bayes import revision
from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.score_test import exact_response
from tgss_fem.bayes.selection import best_shapes
from tgss_fem.bayes.state import Phase, State
from tgss_fem.bayes.tolerances import DENSE
from tgss_fem.parallel import Array

# A coarse J may be off by this share. Gauss-Newton steps then still gain 94 % of what they promise.
_COARSE_ERROR = 0.25


def spared(model: Model, state: State, best: Objective) -> tuple[State, Objective | None]:
    """Two cheaper explanations are tried before the resolution rises.

    Correlated noise would soon be fitted as if it were signal, and could then no longer be found.
    If there is some, the state has it in its likelihood, and the objective is None. And before a
    finer grid or the sparse solver makes each trial dear, the priors' shapes are chosen.
    """
    resolution, posterior = state.resolution, best.posterior
    if (needed := resolution.needed(posterior)) == resolution:
        return state, best
    if not state.sharpenings and state.likelihood.covariance.counts.max() >= DENSE:
        change = posterior.mean.plus(state.position, -1)
        residual = state.likelihood.residual(state.point) + _response(model, state, change)
        if revised := revision.with_correlation(state, residual, at_mode=False):
            return revised.entering(Phase.APPROACH), None
    leap = needed.nodes != resolution.nodes or needed.rank is None
    if leap and not (best.cheap and resolution.is_outgrown(posterior)):
        if (found := best_shapes(best)) is not best:
            state = replace(state.with_linear(found.posterior), curved=False)
        return replace(state, selected_at=found.posterior.parameters), found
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
    return bool(error > _COARSE_ERROR**2 * whole)
