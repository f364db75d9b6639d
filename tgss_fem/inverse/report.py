"""From a run's last iterate to its result."""

import math

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.inverse import diagnosis
from tgss_fem.inverse.estimates import estimates
from tgss_fem.inverse.identifiability import bounded_scalars, vague_scalars
from tgss_fem.inverse.optimum import optimum
from tgss_fem.inverse.result import Reconstruction, fit_of
from tgss_fem.inverse.run import Run
from tgss_fem.inverse.sensitivity import sensitivity


def reconstruction(run: Run) -> Reconstruction:
    result, model, nodes, fitting = run.loop.result(), run.model, run.nodes, run.fitting
    notes = [*run.problem.notes, *model.notes, *(n for each in run.data for n in each.notes)]
    fields = [block for block in model.unknowns if block.shape == "field"]
    solves, spread, felt = run.loop.solves, None, np.zeros(nodes.owned)
    with model.physics.solves.reporting():
        if not fields:
            found = optimum(run, result)
            result, spread, variances = found.result, found.spread, tuple(found.variances)
            notes += found.notes
        point, at = run.point_at(result.x)
        if fields:
            variances = point.misfit.variances
            try:
                felt = sensitivity(fitting, fields[0], point, at)
            except SolveError as error:
                notes.append(
                    f"The sensitivity could not be computed, and is written as 0: {error}."
                )
    if spread is not None:
        x = nodes.comm.bcast(point.z.array_r[fitting.prior.entries])
        notes += vague_scalars(fitting.scalars, fitting.prior, x, spread.covariance)
        notes += bounded_scalars(fitting.scalars, x)

    sigmas = run.estimates
    if variances:
        sigmas = {i: float(fitting.sigmas[i]) * math.sqrt(variances[i]) for i in run.without_sigma}
    c, residuals = run.c_at_nodes(at), fitting.operator.split(point.residual.array_r)
    fits = [
        fit_of(nodes, data, residuals[index], sigmas.get(index), float(inflow))
        for index, (data, inflow) in enumerate(zip(run.data, model.total_inflows(), strict=True))
    ]
    notes += diagnosis.on_the_course(run, result, point) + diagnosis.on_the_fits(fits)
    c_block = model.unknowns.get("c")
    if c_block in fields:
        notes += diagnosis.on_the_field(model, c)
    truth = None if c_block is None or c_block.truth is None else c_block.at_nodes(c_block.truth)
    constant = None
    if c_block is not None and c_block.initial is None:
        start = fitting.at_start.values["c"][c_block.sought]
        constant = float(max(nodes.comm.allgather(start.max(initial=-np.inf))))
    start_fits = fitting.start.misfit.is_noise(fitting.start.residual.size)
    return Reconstruction(
        unknowns=estimates(model.unknowns, at.values, fitting.scalars, spread),
        c=nodes.function(c, "c"),
        u=tuple(nodes.function(state.u + model.level, "u") for state in at.states),
        sensitivity=nodes.function(felt, "sensitivity"),
        truth=None if truth is None else nodes.function(truth, "c_true"),
        fits=tuple(fits),
        stop_reason=result.stop_reason,
        iterations=result.iterations,
        best_iteration=result.best_iteration,
        pde_solves=solves,
        report_solves=model.physics.solves.for_report,
        seconds=max(nodes.comm.allgather(run.loop.stopwatch.seconds)),
        residual_norm=point.misfit.norm,
        noise_norm=point.misfit.noise_norm,
        relative_error=run.loop.error and run.loop.error(point.z),
        constant=constant,
        constant_fits=constant is not None and c_block in fields and start_fits,
        notes=tuple(notes),
        history=result.history,
        problem=run.problem,
        settings=result.settings,
    )
