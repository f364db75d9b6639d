"""A result in words, for the terminal."""

import math
from collections.abc import Iterator

from tgss_fem.cli.running import exit_status
from tgss_fem.inverse.estimates import Estimate
from tgss_fem.inverse.result import Fit, Reconstruction
from tgss_fem.io.results.arrays import renamed_unknowns
from tgss_fem.io.results.over_time import time_summary
from tgss_fem.io.results.residuals import single_value
from tgss_fem.io.results.wording import (
    UNRELIABLE,
    chance_text,
    experiment_title,
    holdout_text,
    interval_name,
    reasons_first,
    time_text,
    with_ends,
    with_unit,
)
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Comm, bounding_box
from tgss_fem.quoting import printable


def described(result: Reconstruction) -> list[str]:
    """Collective."""
    lines = [
        f"{result.settings.method}: {result.iterations} iterations, "
        f"{result.pde_solves} PDE solves, {result.seconds:.2f} s",
        result.message,
    ]
    if exit_status([result.stop_reason]):
        lines.append(f"The result is the best iterate, number {result.best_iteration}.")
    if result.stop_reason is StopReason.INTERRUPTED:
        lines.append("Add --resume to go on from here.")
    elif result.stop_reason is StopReason.MAX_ITERATIONS:
        lines.append("Add --resume and a larger --max-iterations to go on from here.")
    lines += [_of_fit(number, fit) for number, fit in enumerate(result.fits, start=1)]
    for index in range(len(result.fits)):
        if entry := time_summary(result, index):
            lines.append(f"Experiment {index + 1} {time_text(entry)}")
    comm = result.sensitivity.function_space.mesh.comm
    lines += [_of_other_fit(comm, key, fit) for key, fit in result.other_fits.items()]
    for name, estimate in result.unknowns.items():
        lines += _of_unknown(result, name, estimate)
    if result.log_evidence is not None:
        lines.append(f"Log evidence: {result.log_evidence:.1f}")
    if (chain := result.mcmc) is not None:
        lines.append(
            f"The intervals are from {chain.states:,} states of a Markov chain: effective sample "
            f"size {chain.ess:,.0f} or more, R-hat {chain.r_hat:.3f} or less."
        )
    for name, estimate in result.quantities.items():
        line = _of_number(printable(name), estimate, interval_name(result.intervals == UNRELIABLE))
        chance = chance_text(estimate.limit, estimate.probability, estimate.unit)
        lines.append(f"{line}; the probability is {chance}" if chance else line)
    if result.intervals == UNRELIABLE:
        lines.append("The intervals are unreliable: do not quote them. The notes say why.")
    for name, array in renamed_unknowns(result).items():
        lines.append(f"The array of the unknown {name} is {array}, since {name} names another.")
    return lines + [f"Note: {note}" for note in reasons_first(result.notes)]


def _of_unknown(result: Reconstruction, name: str, estimate: Estimate) -> Iterator[str]:
    interval = interval_name(result.intervals == UNRELIABLE)
    if estimate.shape == "constant":
        yield _of_number(name, estimate, interval)
    for zone, each in estimate.zones.items():
        yield _of_number(f"{name} in {printable(zone)}", each, interval)
    if estimate.shape == "sensors":
        ends = f"{estimate.value.min():.4g} to {estimate.value.max():.4g}"
        yield (
            f"{name} ranges from {with_unit(ends, estimate.unit)} over {len(estimate.value):,} "
            "positions; summary.json lists them."
        )
    if estimate.shape != "field":
        return
    function = estimate.value
    (least,), (most,) = bounding_box(function.function_space.mesh.comm, function.x.array[:, None])
    if name == "c" and result.constant_fits:
        yield (
            f"A constant c = {result.constant:.4g} already explains the data: "
            "they show no variation of c."
        )
    else:
        known = name == "c" and result.constant is not None
        start = f" It started from {result.constant:.4g}." if known else ""
        yield (
            with_unit(f"{name} ranges from {least:.4g} to {most:.4g}", estimate.unit) + f".{start}"
        )
    if (prior := estimate.prior or {}).get("kind") == "smooth":
        of = f"log {name}" if prior["logarithmic"] else name
        yield (
            f"The data chose a prior for {of} with standard deviation {prior['sd']:.2g}, length "
            f"{prior['length']:.2g} and smoothness {prior['smoothness']:g}, and determine about "
            f"{prior['parameters']:.0f} of its degrees of freedom."
        )
    elif prior.get("kind") in ("covariance", "penalty"):
        yield (
            f"With your {prior['kind']} as the prior, at a standard deviation of "
            f"{prior['sd']:.2g}, the data determine about {prior['parameters']:.0f} degrees of "
            f"freedom of {name}."
        )
    elif prior.get("kind") == "sharp":
        yield f"{name} has no interval, as the sharp prior cannot say how far its jumps may be off."
    if estimate.relative_error is not None:
        of = "" if name == "c" else f" of {name}"
        yield f"Relative error{of} against the truth: {estimate.relative_error:.3g}"


def _of_number(label: str, estimate: Estimate, interval: str) -> str:
    plain = with_unit(f"{label} = {estimate.value:.4g}", estimate.unit)
    if estimate.sd == 0 and estimate.samples is None:
        return f"{plain} (fixed)"
    truth = "" if estimate.truth is None else f"; the truth is {estimate.truth:.4g}"
    if estimate.sd is None:
        return f"{plain}{truth}"
    value, low, high = with_ends(estimate.value, estimate.low, estimate.high)
    spread = with_unit(f"{value} ± {estimate.sd:.2g}", estimate.unit)
    median = "" if estimate.median is None else f"; median {estimate.median:.4g}"
    return f"{label} = {spread} ({interval}: {low} to {high}{median}){truth}"


def _of_other_fit(comm: Comm, key: str, fit: Fit) -> str:
    line = f"{key}: {fit.measurements:,} values; rms misfit {fit.rms_misfit:.3g}"
    if single := single_value(comm, fit):
        line = f"{key}: measured {single[0]:.5g}, fitted {single[1]:.5g}"
    if fit.holdout and fit.relative_error is not None:
        return f"{key}: held out, and {holdout_text(fit.relative_error, fit.coverage)}"
    ratio = fit.misfit_over_noise
    return line if ratio is None else f"{line}; the misfit is {ratio:.2g} times sigma"


def _of_fit(number: int, fit: Fit) -> str:
    left_out = {
        "missing": fit.missing,
        "outside the mesh": fit.dropped,
        "as outliers": fit.outliers,
    }
    counts = "".join(f", {count:,} {why} left out" for why, count in left_out.items() if count)
    line = f"{experiment_title(number, fit.name)}: {fit.measurements:,} measurements{counts}; "
    if fit.holdout and fit.relative_error is not None:
        return f"{line}held out, and {holdout_text(fit.relative_error, fit.coverage)}"
    timed = fit.sensors is not None and "time" in (fit.sensors.dtype.names or ())
    line += f"total inflow {fit.total_inflow:.4g}{' at the end' * timed}; "
    line += f"rms misfit {fit.rms_misfit:.3g}"
    if fit.misfit_over_noise is None:
        return line
    kind = "estimated" if fit.sigma_estimated else "given"
    assert fit.sigma is not None
    if math.isclose(fit.misfit_over_noise * fit.sigma, fit.rms_misfit):
        line += f", {fit.misfit_over_noise:.3g} times the {kind} sigma of {fit.sigma:.3g}"
    else:
        line += f"; each misfit over its own {kind} sigma has an rms of {fit.misfit_over_noise:.3g}"
    if fit.sigma_stated is None or fit.sigma_from_data is None:
        return line
    return (
        f"{line} (given: {fit.sigma_stated:.3g})"
        if fit.sigma_estimated
        else f"{line} (the data show a sigma of {fit.sigma_from_data:.3g})"
    )
