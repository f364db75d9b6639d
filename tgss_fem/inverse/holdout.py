"""The experiments that were held out of the fit: their prediction, and its score."""

import math
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.posterior import Posterior, quantile
from tgss_fem.inverse.fits import fit_of, with_loads
from tgss_fem.inverse.quantities import operator_of, prediction_of
from tgss_fem.inverse.result import Fit
from tgss_fem.inverse.run import Run
from tgss_fem.inverse.statistics import discretisation_error
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.series import Series
from tgss_fem.physics.states import AnyState


def held_out(
    run: Run, x: PETSc.Vec, posterior: Posterior | None, fitted: dict[Series, Fit]
) -> dict[Series, tuple[Fit, AnyState]]:
    """A predictive interval holds a reading's noise and the posterior's scale of its prediction."""
    model, series = run.model, [each for each in run.model.measured if each.holdout]
    if not series:
        return {}
    operator = operator_of(model, run.fitting.equation.domain, series)
    sigmas = [_sigma(each, fitted) for each in series]
    if posterior is None:
        at, half_widths = operator.linearize(x), None
        values = at.value.array_r
    else:
        prediction, noise = prediction_of(posterior, operator), np.concatenate(sigmas)
        prediction.estimate_error(partial(discretisation_error, model, series), noise)
        at, values = prediction.point.linearization, prediction.values  # type: ignore[assignment]
        half_widths = np.hypot(
            quantile(posterior.freedom) * prediction.scales(),
            quantile(posterior.noise_freedom) * noise,
        )
    model.unknowns.assign(at.values)
    found = {}
    for each, part, sigma, state in zip(series, operator.parts, sigmas, at.states, strict=True):
        data = each.data.values - each.level
        residual = values[part] - data
        inside = 0 if half_widths is None else np.sum(np.abs(residual) <= half_widths[part])
        error, size, inside = reduced(
            run.nodes.comm, np.array([residual @ residual, data @ data, inside])
        )
        fit = replace(
            fit_of(run.nodes, each.data, residual, sigma, np.zeros(len(data), dtype=bool)),
            holdout=True,
            sigma_estimated=each.data.sigma is None,
            relative_error=math.sqrt(error / (size or 1.0)),
            coverage=None if half_widths is None else float(inside / each.data.count),
        )
        found[each] = with_loads(model, each, state, fit), state
    return found


def _sigma(series: Series, fitted: dict[Series, Fit]) -> Array:
    """As stated, times the factor that the fit found for the same `noise`. If none is stated, that
    of the same instrument, or else of all fitted experiments.
    """
    data = {each: fit for each, fit in fitted.items() if each.is_data and fit.sigma}
    same = [fit for each, fit in data.items() if series.noise and each.noise == series.noise]
    if series.data.sigma is None:
        squares = [(fit.sigma or 0.0) ** 2 for fit in same or data.values()]
        return np.full(len(series.data.values), math.sqrt(np.mean(squares or 0.0)))
    factors = [fit.sigma / fit.sigma_stated for fit in same if fit.sigma and fit.sigma_stated]
    return series.data.sigma * np.mean(factors or 1.0)
