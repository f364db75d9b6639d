"""The parts of the likelihood that are estimated from residuals, as in feasible generalised least
squares.
"""

import math
from dataclasses import replace

import numpy as np

from tgss_fem.bayes.likelihood.correlation import Correlation, correlated_noise
from tgss_fem.bayes.likelihood.outliers import (
    dead_pixels,
    excursions,
    outliers,
    stuck_values,
    without_wild_values,
)
from tgss_fem.bayes.likelihood.readings import Sigma
from tgss_fem.bayes.likelihood.series import SerialCorrelation
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.score_test import score_test
from tgss_fem.bayes.series_revision import serial_correlations
from tgss_fem.bayes.state import Phase, State
from tgss_fem.bayes.tolerances import NEGLIGIBLE, SIGNIFICANCE
from tgss_fem.parallel import Array, reduced

# Leverages may be sampled, to 15 % or so. Beyond this one, what is left to 1 is mostly that error.
SURE_LEVERAGE = 0.75


def revised(model: Model, state: State) -> tuple[State, bool]:
    """With the first part revised that needs it, and whether one did. A large discretisation error
    would pass for outliers, and either for correlated noise, so each waits for the one before.
    """
    state, corrected = with_discretisation_error(model, state)
    if corrected:
        return state, True
    residual = state.likelihood.residual(state.point)
    changed = with_outliers(state) or with_correlation(model, state, residual, at_mode=True)
    return changed or state, changed is not None


def with_discretisation_error(model: Model, state: State) -> tuple[State, bool]:
    """With e estimated and its share β fitted, and whether that changes the data notably.

    β is near 1 for real data, but 0 for synthetic ones from the same mesh. So its prior is N(1, 1),
    and it is kept from 0 to 2.
    """
    old, posterior, noises = state.likelihood, state.linear, state.hyperparameters.noises
    if model.discretisation_error is None or posterior is None:
        return state, False
    share, error = old.error_share or 0.0, old.error
    pairs = zip(old.experiments, noises, strict=True)
    sds = np.concatenate([each.sigmas * noise**0.5 for each, noise in pairs])
    if model.refine(state.point, sds, state.phase is Phase.REVISE):
        point = model.equation.evaluate(state.point.z.copy())
        # The J of a coarse grid does not depend on the accuracy of F.
        state = state.relinearised() if state.level.is_finest else state
        return replace(state, point=point), True
    if fresh := old.error_share is None or old.error_is_stale:
        error = model.discretisation_error(state.point, sds)
    term = old.error if share else error
    test = score_test(model, state, term)
    more, sd = test.estimate(1 - share, 1)
    wanted = float(np.clip(share + more, 0, 2))
    if fresh or not share or abs(wanted - share) >= sd:
        share = wanted
    new = replace(old, error=error, error_share=share, error_is_stale=False)
    moved, whole = (old.covariance.squares(v) @ (1 / noises) for v in (new.data - old.data, term))
    if moved < NEGLIGIBLE:
        kept = replace(new, error=term, error_share=old.error_share or 0.0)
        return replace(state, likelihood=kept), False
    # What the fields took of the error has made blotches. If those outweigh the noise's, they have
    # spoilt both the error's estimate and the choice of the prior.
    taken = moved * (1 - test.information / whole) if whole else 0.0
    stale = bool(state.level.supports and taken > max(posterior.parameters, 1))
    # A third estimate that still does so would only wander.
    stale &= state.revisions < 2
    state = state.with_likelihood(replace(new, error_is_stale=stale))
    return replace(
        state, parameters_at_selection=0.0 if stale else state.parameters_at_selection
    ), True


def leverages(state: State) -> Array:
    """How much of each reading its own fitted value repeats; 0 where the noise is correlated, as
    the readings are then dense.
    """
    assert state.linear is not None
    likelihood, jacobian = state.likelihood, state.linear.problem.jacobian
    values, result = state.linear.leverages(), np.zeros(len(likelihood.error))
    each = zip(likelihood.experiments, jacobian.whitenings, jacobian.parts, strict=True)
    for readings, whitening, part in each:
        if not likelihood.covariance.correlations[readings.instrument]:
            result[readings.entries] = whitening.spread(values[part])
    return np.minimum(result, SURE_LEVERAGE) * ~likelihood.covariance.outliers


def with_outliers(state: State) -> State | None:
    """With the readings left out that the others cannot predict, and all others taken in; None if
    that changes nothing.
    """
    old = state.likelihood
    if all(each.keep_outliers for each in old.experiments):
        return None
    before, shares, residual = old.covariance.outliers, leverages(state), old.residual(state.point)
    variances = np.where(before, old.left_out_variances, shares / (1 - shares))
    found, comm = before.copy(), old.covariance.comm
    for each in (each for each in old.experiments if not each.keep_outliers):
        own, near = each.entries, each.neighbours
        freedom = float(reduced(comm, np.sum(~before[own]) - shares[own].sum()))
        found[own] = outliers(
            near,
            residual[own] / each.sigmas / (1 - shares[own]),
            variances[own],
            freedom if each.sigma == Sigma.UNKNOWN else np.inf,
            old.error[own] / each.sigmas,
            before[own],
            before[own] & (without_wild_values(near, each.values) != each.values),
            before[own] & stuck_values(near, each.values),
            SIGNIFICANCE / len(old.experiments),
        )
        if each.series:
            least, rate = math.sqrt(2 * each.rounding_factor), SIGNIFICANCE / len(old.experiments)
            errors = residual[own] / each.sigmas
            found[own] |= excursions(each.series, errors, least, before[own], rate)
            of_mesh = old.error[own] / each.sigmas
            found[own] |= dead_pixels(each.series, errors, of_mesh, found[own], before[own], rate)
    if not comm.allreduce(np.sum(found != before)):
        return None
    # What was estimated with other outliers may now give way to any new estimate.
    correlations = [
        replace(each, at_mode=False) if isinstance(each, SerialCorrelation) else each
        for each in old.covariance.correlations
    ]
    covariance = replace(old.covariance, outliers=found, correlations=correlations)
    return state.with_likelihood(replace(old, covariance=covariance, left_out_variances=variances))


def with_correlation(model: Model, state: State, residual: Array, at_mode: bool) -> State | None:
    """With each instrument's correlation estimated from this residual; None if it stays.

    One that was found on the way is checked `at_mode`, and is given up for good if it fails.
    """
    old, changed = state.likelihood, False
    found, uncorrelated = list(old.covariance.correlations), list(old.uncorrelated)
    firsts = [old.experiments[index] for index in old.instruments.argmax(axis=1)]
    due = [
        number
        for number, (first, before) in enumerate(zip(firsts, found, strict=True))
        if not (first.independent or number in uncorrelated or (before and not at_mode))
    ]
    estimates: dict[int, Correlation | SerialCorrelation | None] = {
        number: _in_space(state, residual, number) for number in due if not firsts[number].series
    }
    if timed := [number for number in due if firsts[number].series]:
        estimates |= zip(
            timed, serial_correlations(model, state, residual, timed, at_mode), strict=True
        )
    for number, new in estimates.items():
        before = found[number]
        if before and not new:
            uncorrelated.append(number)
        if (new is None) != (before is None) or (new and before and not new.is_like(before)):  # type: ignore[arg-type]
            found[number], changed = new, True
    if not changed:
        return None
    covariance = replace(old.covariance, correlations=found)
    likelihood = replace(old, covariance=covariance, uncorrelated=tuple(uncorrelated))
    return replace(state.with_likelihood(likelihood), parameters_at_selection=0.0)


def _in_space(state: State, residual: Array, number: int) -> Correlation | None:
    assert state.linear is not None
    old = state.likelihood
    parts, row = old.covariance.standardised(residual), old.instruments[number]
    taken = row @ (old.covariance.counts - state.linear.residual_freedom)
    own = np.flatnonzero(row).tolist()
    first, correlograms = old.experiments[own[0]], [old.experiments[i].correlogram for i in own]
    new = correlated_noise(correlograms, [parts[i] for i in own], taken)
    if new and first.sigma != Sigma.UNKNOWN and new.spares(max(first.rounding_factor, 1)):
        return None
    return new
