"""From a run's last iterate to its result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.fem.assembly import compile_time
from tgss_fem.inverse.conclusion import Conclusion, concluded
from tgss_fem.inverse.diagnosis import course, fields, noise, scalars
from tgss_fem.inverse.estimates import Estimate, estimates, with_vectors
from tgss_fem.inverse.fits import fits_of
from tgss_fem.inverse.operator import DataLinearization
from tgss_fem.inverse.result import Fit, Reconstruction
from tgss_fem.inverse.run import Run
from tgss_fem.inverse.sensitivity import sensitivity
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Result, Stopwatch
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import reduced


def reconstruction(run: Run) -> Reconstruction:
    model, nodes, fitting, solves = run.model, run.nodes, run.fitting, run.loop.solves
    notes = [*run.problem.notes, *model.notes, *(n for each in run.data for n in each.notes)]
    stopwatch, compiled_before, felt = Stopwatch(), compile_time.seconds, np.zeros(nodes.owned)
    with run.reporting():
        with stopwatch:
            result, found = run.loop.result(), None
            try:
                result, found = concluded(run, result)
            except SolveError as error:
                notes.append(f"A solve failed, so there are no intervals: {error}.")
        seconds = (
            run.loop.stopwatch.seconds
            + stopwatch.seconds
            - (compile_time.seconds - compiled_before)
        )
        point, at = run.point_at(result.x)
        # Beside a field that was regularised by stopping, the posterior serves the scalars alone.
        whole = None if run.stops_early and run.fields else found
        model.unknowns.assign(at.values)
        fits = fits_of(run, point, whole)
        reason, diagnosis = _diagnosis(run, result, point, fits, found, whole)
        try:
            for first in run.fields[:1]:
                felt = first.at_nodes(sensitivity(fitting, first, at))
        except SolveError as error:
            notes.append(f"The sensitivity could not be computed, and is written as 0: {error}.")

    c, c_block, constant = model.c_at_nodes(at.values), model.unknowns.get("c"), None
    truth = None if c_block is None or c_block.truth is None else c_block.at_nodes(c_block.truth)
    if c_block is not None and c_block.initial is None:
        start = fitting.at_start.values["c"][c_block.sought]
        constant = float(max(nodes.comm.allgather(start.max(initial=-np.inf))))
    start_fits = fitting.start.misfit.is_noise(fitting.start.residual.size)
    norms = (point.misfit.norm, point.misfit.noise_norm) if whole is None else _norms(whole)
    return Reconstruction(
        unknowns=_estimates(run, at, found, whole),
        c=None if c is None else nodes.function(c, "c"),
        u=tuple(map(model.function, at.states)),
        sensitivity=nodes.function(felt, "sensitivity"),
        truth=None if truth is None else nodes.function(truth, "c_true"),
        fits=tuple(fits),
        stop_reason=reason,
        iterations=result.iterations,
        best_iteration=result.best_iteration,
        pde_solves=solves,
        report_solves=model.physics.solves.for_report,
        seconds=max(nodes.comm.allgather(seconds)),
        residual_norm=norms[0],
        noise_norm=norms[1],
        relative_error=run.loop.error and run.loop.error(point.z),
        constant=constant,
        constant_fits=constant is not None
        and c_block in run.fields
        and start_fits
        and not any(each.differs for each in (whole.noises if whole else ())),
        notes=(*notes, *diagnosis),
        intervals="reliable" if found else "none",
        history=result.history,
        problem=run.problem,
        settings=result.settings,
    )


def _norms(found: Conclusion) -> tuple[float, float]:
    """Of the residual and of the noise, without the outliers."""
    step, comm = found.step, found.step.groups[0].neighbours.comm
    kept = 1 - step.data.dropped
    weights = found.point.linearization.operator.codomain.weights  # type: ignore[attr-defined]
    square = kept * weights @ (found.point.residual.array_r - step.shift) ** 2
    expected = sum(
        kept[g.entries].sum() * n.used**2 for g, n in zip(step.groups, found.noises, strict=True)
    )
    residual, noise_norm = np.sqrt(reduced(comm, [square, expected]))
    return float(residual), float(noise_norm)


def _diagnosis(
    run: Run,
    result: Result,
    point: Point,
    fits: list[Fit],
    found: Conclusion | None,
    whole: Conclusion | None,
) -> tuple[StopReason, list[str]]:
    reason, (_, at) = result.stop_reason, run.point_at(point.z)
    notes: list[str] = []
    held = fields.held_by_bounds(run, at)
    if whole is not None:
        reason, notes = noise.verdict(run, whole, fits, reason, held)
        if whole.step.settled:
            notes += fields.wrong_input(run, whole, at)
    elif run.stops_early:
        notes += course.of_stopping(run, result, point, fits)
    if found is not None and run.fitting.scalars:
        x = run.nodes.comm.bcast(point.z.array_r[run.fitting.prior.entries])
        notes += scalars.vague_scalars(
            run.fitting.scalars, run.fitting.prior, x, found.spread.covariance
        )
        notes += scalars.bounded_scalars(run.fitting.scalars, x)
    for index, block in enumerate(run.fields):
        summary = whole.summary.fields[index] if whole and block.prior == "smooth" else None
        run.model.unknowns.assign(at.values)
        sd, coarse = summary.sd if summary else None, bool(whole and noise.leans_on_mesh(whole))
        notes += fields.features(run, block, at.values[block.name], sd, coarse)
        if summary and summary.uninformed and not run.fitting.start.misfit.plausible:
            notes.append(
                f"The data say next to nothing of how {block.name} varies, so its intervals are "
                "those of the prior, and rough."
            )
    return reason, [*notes, *course.of_solvers(run, result)]


def _estimates(
    run: Run, at: DataLinearization, found: Conclusion | None, whole: Conclusion | None
) -> dict[str, Estimate]:
    unknowns = run.model.unknowns
    result = estimates(unknowns, at.values, run.fitting.scalars, found.spread if found else None)
    for index, block in enumerate(run.fields):
        prior: dict[str, Any] = {"kind": block.prior}
        if whole is not None:
            summary, x = (
                whole.summary.fields[index],
                whole.point.z.array_r[unknowns.entries[block.name]],
            )
            total, measure = reduced(block.comm, [block.weights @ x, block.weights.sum()])
            mean = float(total / measure)
            prior |= {
                "background": math.exp(mean) if block.logarithmic else mean,
                "parameters": summary.parameters,
            }
            if block.prior == "smooth":
                prior |= {"logarithmic": block.logarithmic, "sd": summary.prior_sd}
                prior |= {key: getattr(summary.prior, key) for key in ("length", "smoothness")}
        result[block.name] = replace(result[block.name], prior=prior)
    return with_vectors(result, run.model.vectors(), at.values)
