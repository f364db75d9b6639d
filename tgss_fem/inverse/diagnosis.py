"""Notes on a result: signs of a wrong σ or a wrong model that the stopping rule does not test."""

from mpi4py import MPI

import numpy as np

from tgss_fem.inverse.result import Fit
from tgss_fem.inverse.run import Run
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Result
from tgss_fem.iteration.stopping import AtNoiseLevel, StopReason
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.builtin.model import Model


def on_the_course(run: Run, result: Result, point: Point) -> list[str]:
    """What the course of the run adds to its stop reason."""
    notes, stopping = [], run.method.stopping
    if result.converged and run.fitting.has_fields and isinstance(stopping, AtNoiseLevel):
        if not point.misfit.plausible:
            notes.append(
                "The residual keeps a faint pattern, under a tenth of the noise, that no step "
                "removed. It may be chance, or a small error of the model."
            )
        if stopping.doubted:
            notes.append(
                "The residual had no pattern left while it was still over twice sigma. If sigma "
                "is a guess, it may be too small, and part of c may then be fitted noise."
            )
    stuck = result.stop_reason in (StopReason.STALLED, StopReason.DIVERGED)
    if stuck and any(block.initial is not None for block in run.model.unknowns):
        notes.append("A start far from the truth has this effect too: try without `initial`.")
    if result.failure:
        notes.append(f"The last step failed: {result.failure}.")
    options = [balance.matrix.solver.options for balance in run.model.physics.balances]
    if unused := [key for key in options[0].given if not any(key in each.used for each in options)]:
        notes.append(f"PETSc did not use these petsc_options: {', '.join(unused)}.")
    return notes


def on_the_fits(fits: list[Fit]) -> list[str]:
    return [
        f"experiment[{number}]: the misfit is only {fit.misfit_over_noise:.2g} times sigma. "
        "If sigma is too large, c shows less than the data hold."
        for number, fit in enumerate(fits, start=1)
        if fit.misfit_over_noise is not None
        and fit.misfit_over_noise < 0.5
        and fit.measurements >= 30
    ]


def on_the_field(model: Model, c: Array) -> list[str]:
    notes, nodes, mass = [], model.nodes, model.nodes.mass.array_r
    negative, whole = reduced(nodes.comm, [mass @ np.maximum(-c, 0), mass @ np.abs(c)])
    if negative > 0.02 * whole:
        notes.append(
            "c is clearly negative in places. If it cannot be, set lower = 0, and check sigma, "
            "the sources and the boundary conditions."
        )
    typical = whole / nodes.measure
    contrasts = [np.abs(part - typical).max(initial=0) for part in (c[model.under_flux], c)]
    at_flux, anywhere = reduced(nodes.comm, contrasts, MPI.MAX)
    if at_flux == anywhere > typical:
        notes.append(
            "c stands out most on a boundary with a given flux. A wrong flux has this effect, "
            "and still fits the data: check its value."
        )
    return notes
