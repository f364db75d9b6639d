"""How well each experiment is fitted."""

import math
from dataclasses import replace

import numpy as np

from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations
from tgss_fem.inverse.result import Fit
from tgss_fem.inverse.run import Outcome, Run
from tgss_fem.iteration.equation import Point
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model
from tgss_fem.physics.operator import DataLinearization
from tgss_fem.physics.series import Series
from tgss_fem.physics.states import AnyState


def fits_of(run: Run, point: Point, outcome: Outcome | None) -> list[Fit]:
    """One for each series. With an outcome that has a posterior, the model's values include the
    discretisation error.
    """
    fitting, model, at, fits = run.fitting, run.model, point.linearization, []
    assert isinstance(at, DataLinearization)
    likelihood = outcome.posterior.state.likelihood if outcome and outcome.posterior else None
    residuals = likelihood.residual(point) if likelihood else point.residual.array_r
    for index, (data, entries) in enumerate(zip(run.data, fitting.operator.parts, strict=True)):
        own = np.broadcast_to(fitting.sigmas[index], len(data.values))
        sigma, dropped = data.sigma, np.zeros(len(own), dtype=bool)
        if likelihood and outcome:
            readings, dropped = (
                likelihood.experiments[index],
                likelihood.covariance.outliers[entries],
            )
            noise = outcome.noises[readings.instrument]
            if run.problem.noise_norm is None and not run.exact:
                sigma = readings.sigmas * noise.used
        elif index in run.without_sigma:
            variances = point.misfit.variances
            sigma = own * (math.sqrt(variances[index]) if variances else 1.0)
        fit = fit_of(run.nodes, data, residuals[entries], sigma, dropped)
        fit = replace(fit, sigma_estimated=index in run.without_sigma)
        fit = with_loads(model, model.series[index], at.states[index], fit)
        if likelihood and fit.sigma:
            errors, correlation = (
                likelihood.error[entries],
                likelihood.covariance.correlations[readings.instrument],
            )
            fit = replace(
                fit,
                sigma_estimated=fit.sigma_estimated or noise.rejected,
                sigma_from_data=fit.sigma * noise.scatter / noise.used,
                correlation_factor=correlation.inflation if correlation else 1.0,
                mesh_error=math.sqrt(reduced(run.nodes.comm, errors @ errors) / data.count),
                rounding=readings.rounding,
            )
        fits.append(fit)
    return fits


def with_loads(model: Model, series: Series, state: AnyState, fit: Fit) -> Fit:
    """With an experiment's name, and with what drives it at the unknowns' present values."""
    if not series.is_data:
        return fit
    index = series.experiment
    return replace(
        fit,
        total_inflow=model.total_inflow(index, state.u),
        source=model.source(index, state.u),
        name=model.problem.experiments[index].name,
        points=model.point_sources(index),
    )


def fit_of(
    nodes: Nodes, data: Observations, residual: Array, sigma: Array | None, dropped: Array
) -> Fit:
    known, stated = (np.zeros(len(residual)) if s is None else s for s in (sigma, data.sigma))
    relative, kept = (
        np.divide(residual, known, out=np.zeros(len(residual)), where=known > 0),
        1.0 * ~dropped,
    )
    *squares, count = reduced(
        nodes.comm, [*(kept @ a**2 for a in (residual, known, relative, stated)), kept.sum()]
    )
    misfit, noise, ratio, given = (math.sqrt(square / count) for square in squares)
    nodal, table = residual * kept, None
    if data.matrix is not None:
        spread = data.nodal or data.matrix
        cover = spread.transposed(kept)
        nodal = spread.transposed(nodal) / np.where(cover > 0, cover, 1)
        points = np.tile(nodes.low, (len(residual), 1))
        points[:, nodes.axes] = data.points
        columns = data.keys.astype(int), *points.T, data.values, data.values + residual, residual
        kinds = np.zeros(len(residual), dtype=int) if data.kinds is None else data.kinds
        names = "index,x,y,z,measured,model,residual,sigma,outlier,quantity"
        timed = [] if data.times is None else [data.times]
        names += ",time" * len(timed)
        table = np.rec.fromarrays([*columns, known, dropped, kinds, *timed], names=names)
    return Fit(
        measurements=data.count,
        missing=data.missing,
        dropped=data.dropped,
        outliers=data.count - round(count),
        rms_misfit=misfit,
        sigma=None if sigma is None else noise,
        sigma_stated=None if data.sigma is None else given,
        sigma_estimated=False,
        misfit_over_noise=ratio if noise else None,
        residual=nodes.function(nodal, "residual"),
        sensors=table,
    )
