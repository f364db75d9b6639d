"""The upper ends of a positive field on which the data depend linearly, as they do on a source.

Where such a field is near 0, the data hardly feel its logarithm, and Laplace's method leaves it as
wide as the prior. Yet they plainly rule out large values. For a rise δ of the logarithm, the secant
(e^δ − 1)/δ takes the place of the tangent in J, and δ is iterated to the end of its own interval.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.score_test import exact_response
from tgss_fem.bayes.state import FIRST_RADIUS, State
from tgss_fem.bayes.tolerances import NEGLIGIBLE, TRIALS
from tgss_fem.errors import SolveError
from tgss_fem.parallel import Array

# The tangent serves until an interval reaches over two trust radii, a factor of 20.
_WIDE = 2 * FIRST_RADIUS


def narrowing(
    model: Model,
    state: State,
    half_widths: Array,
    half_widths_of: Callable[[LinearPosterior], Array],
) -> Array:
    """The factor on each upper half-width, laid out like x. It is 1 for all other unknowns.

    Args:
        half_widths: Those of Laplace's method.
        half_widths_of: Gives them for another linear posterior.
    """
    comm, fields = state.level.comm, model.coordinates.fields
    chosen = np.zeros(len(half_widths), dtype=bool)
    for field in fields:
        wide = field.logarithmic and comm.allreduce(np.sum(half_widths[field.entries] > _WIDE))
        chosen[field.entries] = wide and _is_linear(model, state, field.entries)
    if not comm.allreduce(chosen.sum()):
        return np.ones(len(half_widths))
    chosen &= half_widths > 0
    rises = np.minimum(half_widths[chosen], _WIDE)
    for _ in range(TRIALS):
        weights = np.ones(len(half_widths))
        weights[chosen] = special.exprel(rises)
        own = [weights[field.entries] for field in fields]
        problem = linearised(model, replace(state, linear=None), weights=own)
        found = half_widths_of(LinearPosterior(problem, state.hyperparameters))[chosen]
        # A half-width falls about as the root of its weight.
        rises *= (found / rises) ** (1 / (1 + rises / 2))
        if not comm.allreduce(np.sum(np.abs(found - rises) > 1 / 2)):
            break
    factors = np.ones(len(half_widths))
    factors[chosen] = np.minimum(rises / half_widths[chosen], 1)
    return factors


def _is_linear(model: Model, state: State, entries: slice) -> bool:
    """Whether the data follow F′ while the field grows tenfold."""
    equation, rise = model.equation, np.zeros(len(model.coordinates.start))
    rise[entries], growth = 1, 10
    expected = (growth - 1) * exact_response(model, state, rise)
    x = equation.domain.vector(state.point.z.array_r + np.log(growth) * rise)
    try:
        change = equation.operator.linearize(x).value - state.point.linearization.value
    except SolveError:
        return False
    error, size = (
        state.likelihood.covariance.squares(v).sum() for v in (change.array_r - expected, expected)
    )
    return bool(error < NEGLIGIBLE**4 * size)
