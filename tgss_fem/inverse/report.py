"""From a run's last iterate to its result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tgss_fem.activity import activity
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.quantities import SAMPLES
from tgss_fem.diagnostics import early_stopping
from tgss_fem.diagnostics.notes import Finished, diagnosis
from tgss_fem.errors import InputError, SolveError
from tgss_fem.fem.assembly import compile_time
from tgss_fem.inverse import in_time
from tgss_fem.inverse.estimates import Estimate, estimates, prior_summary, with_vectors
from tgss_fem.inverse.fits import fits_of
from tgss_fem.inverse.holdout import held_out
from tgss_fem.inverse.named_posterior import NamedPosterior
from tgss_fem.inverse.quantities import estimate_of, values_of
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.inverse.run import Outcome, Run
from tgss_fem.inverse.sensitivity import sensitivity
from tgss_fem.iteration.loop import Stopwatch
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import reduced
from tgss_fem.physics.model import Model
from tgss_fem.physics.operator import DataLinearization
from tgss_fem.physics.transient.sampling import instants_of


@activity("finding intervals")
def reconstruction(run: Run) -> Reconstruction:
    model, nodes, fitting, solves = run.model, run.nodes, run.fitting, run.loop.solves
    stopwatch, compiled_before, felt = Stopwatch(), compile_time.seconds, np.zeros(nodes.owned)
    failures = []
    with model.physics.solves.reporting():
        with stopwatch:
            try:
                outcome = run.outcome()
                if outcome.posterior is not None:
                    _ = outcome.posterior.half_widths
            except SolveError as error:
                outcome = Outcome(run.loop.result())
                failures.append(f"A solve failed, so there are no intervals: {error}.")
        seconds = run.loop.stopwatch.seconds + stopwatch.seconds
        seconds -= compile_time.seconds - compiled_before
        result, posterior = outcome.result, outcome.posterior
        point, at = run.point_at(result.x)
        # Beside a field that was regularised by stopping, the posterior serves the scalars alone.
        whole = None if posterior is None or (run.stops_early and run.fields) else outcome
        model.unknowns.assign(at.values)
        fits = dict(zip(model.series, fits_of(run, point, whole), strict=True))
        course = model.statement.doubts()
        if whole is None and run.stops_early:
            misfits = {
                s.experiment: (fit.measurements, fit.misfit_over_noise)
                for s, fit in fits.items()
                if s.is_data
            }
            initial = any(b.initial is not None or b.start is not None for b in model.unknowns)
            course += early_stopping.notes(
                run.method, result, point, misfits, initial, bool(run.fields)
            )
        finished = Finished(model, run.data, at, result, posterior, whole.noises if whole else ())
        reliable, notes = diagnosis(finished)
        try:
            for first in run.fields[:1]:
                felt = first.at_nodes(sensitivity(fitting, first, at))
        except SolveError as error:
            failures.append(f"The sensitivity could not be computed, and is written as 0: {error}.")
        covered = [b.name for b in model.unknowns if getattr(b, "prior", "smooth") == "smooth"]
        named, domain = None, fitting.equation.domain
        answers = values_of(model, point, domain, failures) if model.quantities else {}
        if posterior is not None and covered:
            named = NamedPosterior(
                posterior, model.unknowns, covered, model.vectors(), model, answers
            )
        joint = posterior if len(covered) == len(model.unknowns) else None
        interrupted = result.stop_reason is StopReason.INTERRUPTED
        quantities = _quantities(model, answers, None if interrupted else named, failures)
        states = dict(zip(model.series, at.states, strict=True))
        try:
            for series, pair in held_out(run, point.z, joint, fits).items():
                fits[series], states[series] = pair
        except SolveError as error:
            raise InputError(
                f"a held-out experiment has no solution at the result: {error}. The "
                "checkpoint keeps the fit: mend or remove that experiment, and resume"
            ) from None
        own = [each for each in model.measured if each.is_data]
        time_errors = in_time.errors(run, point.z, at, fits, failures)
        model.unknowns.assign(at.values)

    c, c_block, constant = model.c_at_nodes(at.values), model.unknowns.get("c"), None
    c_block = None if c is None else c_block
    truth = None if c_block is None or c_block.truth is None else c_block.at_nodes(c_block.truth)
    if c_block is not None and c_block.initial is None and c_block.start is None:
        start = fitting.at_start.values["c"][c_block.sought]
        constant = float(max(nodes.comm.allgather(start.max(initial=-np.inf))))
    start_fits = fitting.start.misfit.is_noise(fitting.start.residual.size)
    norms = (point.misfit.norm, point.misfit.noise_norm) if whole is None else _norms(whole)
    of_input = [
        *run.problem.notes,
        *model.notes,
        *(n for s in model.measured for n in s.data.notes),
    ]
    return Reconstruction(
        unknowns=_estimates(run, at, posterior, covered),
        c=None if c is None else nodes.function(c, "c"),
        u=tuple(model.function(states[each]) for each in own),
        times=tuple(instants_of(each.sampling(nodes.comm)) for each in own),
        time_errors=tuple(time_errors.get(each) for each in own),
        _u_at=partial(in_time.states, model, at.values),
        sensitivity=nodes.function(felt, "sensitivity"),
        truth=None if truth is None else nodes.function(truth, "c_true"),
        fits=tuple(fits[each] for each in own),
        other_fits={each.key: fits[each] for each in model.measured if not each.is_data},
        stop_reason=result.stop_reason,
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
        and not any(each.rejected for each in finished.noises),
        notes=(*of_input, *run.notes, *failures, *course, *notes),
        intervals="none" if named is None else "reliable" if reliable else "unreliable",
        posterior=named,
        quantities=quantities,
        log_evidence=None if joint is None else joint.log_evidence,
        history=result.history,
        problem=run.problem,
        settings=result.settings,
    )


@activity("evaluating quantities")
def _quantities(
    model: Model, values: dict[str, float], posterior: NamedPosterior | None, notes: list[str]
) -> dict[str, Estimate]:
    """One that fails must not cost the result, so its failure is added to the `notes`."""
    found = {n: estimate_of(q, values.get(n, np.nan)) for n, q in model.quantities.items()}
    if not values or posterior is None or not posterior.is_joint:
        return found
    try:
        found |= posterior.quantities
    except SolveError as error:
        notes.append(f"The quantities have no intervals, since {error}.")
        return found
    for name in values:
        if (used := 0 if found[name].sd is None else found[name].samples or SAMPLES) < SAMPLES:
            notes.append(
                f"{model.quantities[name].key} has no value at {SAMPLES - used} of {SAMPLES} "
                "samples, which its interval leaves out."
            )
    return found


def _norms(outcome: Outcome) -> tuple[float, float]:
    """Of the residual and of the noise, in units of the stated σ and without the outliers."""
    assert outcome.posterior is not None
    state, sums = outcome.posterior.state, np.zeros(2)
    residual, kept = state.likelihood.residual(state.point), ~state.likelihood.covariance.outliers
    for each in state.likelihood.experiments:
        own, used = kept[each.entries], outcome.noises[each.instrument].used
        sums += own @ (residual[each.entries] / each.sigmas) ** 2, own.sum() * used**2
    residual_norm, noise_norm = np.sqrt(reduced(state.level.comm, sums))
    return float(residual_norm), float(noise_norm)


def _estimates(
    run: Run, at: DataLinearization, posterior: Posterior | None, covered: Sequence[str]
) -> dict[str, Estimate]:
    found = estimates(run.model.unknowns, at.values, posterior, covered)
    for number, block in enumerate(run.fields):
        prior: dict[str, Any] = {"kind": block.prior}
        if posterior is not None and not run.stops_early:
            prior |= prior_summary(posterior, number)
        found[block.name] = replace(found[block.name], prior=prior)
    return with_vectors(found, run.model.vectors(), at.values)
