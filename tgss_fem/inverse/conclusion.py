"""The posterior at the end of a run: the spread of the unknowns, and each experiment's noise."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tgss_fem.inverse.estimates import Spread
from tgss_fem.inverse.run import Run
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Loop, Result
from tgss_fem.iteration.methods import to_optimum
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import reduced
from tgss_fem.posterior.instruments import DENSE
from tgss_fem.posterior.noise import TOLERATED
from tgss_fem.posterior.review import MESH_DOUBT, MESH_SHARE, ReviewedStep
from tgss_fem.posterior.summary import Summary

# So many standard deviations are chance once in 700 times.
_CLEARLY = 3.0


@dataclass(frozen=True)
class Noise:
    """One experiment's noise, in units of the σ by which its data are weighted.

    Attributes:
        used: The σ of one datum behind the estimate and the intervals.
        found: The one that the data show.
        differs: σ was stated, and is not the one used.
        overstated: The data show a σ that is clearly smaller than the stated one.
        mesh_error: The root mean square of the mesh's estimated error.
        mesh_share: The share of it that may be left in the residual.
        rounding: The σ of rounding alone.
        correlation: The factor by which correlation multiplies the variance of a mean.
        pattern: The correlation between neighbouring residuals, where it is not that of noise.
    """

    used: float
    found: float
    differs: bool
    overstated: bool
    mesh_error: float
    mesh_share: float
    rounding: float
    correlation: float
    pattern: float


@dataclass(frozen=True)
class Conclusion:
    """Attributes:
    point: Where the posterior was taken.
    mesh_effect: By how many standard deviations the correction for the mesh moved the unknowns,
        as a root mean square.
    """

    step: ReviewedStep
    point: Point
    summary: Summary
    spread: Spread
    noises: list[Noise]
    mesh_effect: float


def concluded(run: Run, result: Result) -> tuple[Result, Conclusion | None]:
    """A run that regularised by stopping has a posterior only if it has scalars, for their sake.

    With no field, the search for the mode then finishes the run. Beside a field the run's own
    result stands, and its distance from the mode widens the scalars' intervals.
    """
    step, (point, _) = run.method.step, run.point_at(result.x)
    if isinstance(step, ReviewedStep):
        return result, _conclusion(run, step, point)
    if not run.fitting.scalars or result.stop_reason in (
        StopReason.INTERRUPTED,
        StopReason.MAX_ITERATIONS,
    ):
        return result, None
    step = run.fitting.to_the_mode()
    start = run.fitting.start if run.fields else point
    end = Loop(run.fitting.equation, to_optimum(Settings(), step, start), start).run()
    found = _conclusion(run, step, run.point_at(end.x)[0])
    if not run.fields:
        return replace(result, x=end.x, stop_reason=end.stop_reason, failure=end.failure), found
    offset = run.nodes.comm.bcast((point.z.array_r - end.x.array_r)[run.fitting.prior.entries])
    covariance = found.spread.covariance + np.outer(offset, offset)
    return result, replace(found, spread=Spread(covariance, found.spread.quantile))


def _conclusion(run: Run, step: ReviewedStep, point: Point) -> Conclusion:
    comm, equation, entries = run.nodes.comm, run.fitting.equation, run.fitting.prior.entries
    summary, share = step.search.summary(equation, point), step.findings.mesh_share or 0.0
    effect = step.search.effect(equation, point, step.data.mesh_error)
    # What is not known of the mesh's error, and of its share in the data, adds to the spread.
    # A field can imitate most of that error, and then its share says little.
    least = MESH_DOUBT * (1 if run.fields else share)
    doubt = math.hypot(effect.posterior(*MESH_SHARE)[1], least) * effect.change
    of_scalars = comm.bcast(doubt[entries])
    covariance, variances = (
        summary.covariance + np.outer(of_scalars, of_scalars),
        np.zeros(len(doubt)),
    )
    variances[entries], fields = np.diag(summary.covariance)[: len(entries)], {}
    for block, found in zip(run.fields, summary.fields, strict=True):
        own = run.model.unknowns.entries[block.name]
        variances[own] = found.sd**2
        if block.prior == "smooth":
            fields[block.name] = np.hypot(found.sd, doubt[own])
    moves = (share * effect.change[variances > 0]) ** 2 / variances[variances > 0]
    total, count = reduced(comm, [moves.sum(), len(moves)])
    noises = [_noise(run, step, point, summary, index) for index in range(len(run.data))]
    spread = Spread(covariance, _quantile(run, summary), fields)
    return Conclusion(step, point, summary, spread, noises, math.sqrt(total / max(count, 1)))


def _noise(run: Run, step: ReviewedStep, point: Point, summary: Summary, index: int) -> Noise:
    group, findings, noise = step.groups[index], step.findings, summary.noises[index]
    stated, own = (
        index not in run.without_sigma and group.sigma == "stated",
        math.sqrt(findings.variances[index]),
    )
    if not step.search.settled:
        # The linear model's noise is what would be left at a mode that was not reached.
        misfit = step.misfit_of(index, point)
        own = misfit if misfit > TOLERATED * (own or noise.used) or noise.used > TOLERATED else own
    return Noise(
        own or noise.used,
        own or noise.estimate,
        stated and bool(own or noise.rejected),
        stated and (own or noise.estimate * math.exp(_CLEARLY * noise.uncertainty)) < 1 / TOLERATED,
        step.mesh_error_of(group),
        _mesh_left(step, index),
        group.rounding,
        findings.correlations[index],
        findings.patterns[index],
    )


def _mesh_left(step: ReviewedStep, index: int) -> float:
    """Where a field changes within a cell, the correction fails, and leaves its error right there.
    If many residuals show no such places, only the correction's own error is left.
    """
    if step.findings.uneven[index]:
        return 1.0
    many = step.groups[index].neighbours.count >= DENSE
    return min(step.findings.mesh_share or 0.0, MESH_DOUBT if many else 1.0)


def _quantile(run: Run, summary: Summary) -> float:
    """Where σ comes from the data, errors follow Student's t."""
    freedom = [
        max(data.count - noise.parameters, 1)
        for data, noise in zip(run.data, summary.noises, strict=True)
        if noise.rejected or data.sigma is None or run.exact
    ]
    return float(special.stdtrit(sum(freedom), 0.975) if freedom else special.ndtri(0.975))
