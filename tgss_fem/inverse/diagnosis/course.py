"""What the course of a run adds to its stop reason."""

from collections.abc import Iterator, Sequence

from tgss_fem.inverse.result import Fit
from tgss_fem.inverse.run import Run
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Result
from tgss_fem.iteration.relay import Relay
from tgss_fem.iteration.stopping import AtNoiseLevel, StopReason

_ASK_THE_DEFAULT = "The default method with its smooth prior tells these causes apart"


def of_stopping(run: Run, result: Result, point: Point, fits: Sequence[Fit]) -> Iterator[str]:
    """For a run that regularises by stopping, which has no model of what else may be wrong."""
    stopping = run.method.stopping
    assert isinstance(stopping, AtNoiseLevel)
    if result.converged and result.iterations and not point.misfit.met:
        yield (
            "The residual keeps a faint pattern that no step removed. It is within what chance "
            "allows, but may be a small error of the model."
        )
    if result.converged and stopping.doubted:
        yield (
            "The residual had no pattern left while it was still over twice sigma. If sigma "
            "is a guess, it may be too small, and part of the result may then be fitted noise."
        )
    if result.stop_reason is StopReason.STALLED:
        yield (
            "Outliers, correlated noise, a coarse mesh, a tight bound or a wrong source or "
            f"boundary condition can each stall a run. {_ASK_THE_DEFAULT}."
        )
    stuck = result.stop_reason in (StopReason.STALLED, StopReason.DIVERGED)
    if stuck and any(block.initial is not None for block in run.model.unknowns):
        yield "A start far from the truth has this effect too: try without `initial`."
    # Penalised steps resolve so much that they rightly fit a good part of the noise.
    if isinstance(step := run.method.step, Relay) and step.relief.active:
        return
    for number, fit in enumerate(fits, start=1):
        # Thirty independent errors scatter by under half their σ once in a hundred thousand times.
        if fit.measurements >= 30 and (fit.misfit_over_noise or 1) < 0.5:
            yield (
                f"experiment[{number}]: the misfit is only {fit.misfit_over_noise:.2g} times "
                "sigma. If sigma is too large, the result shows less than the data hold."
            )


def of_solvers(run: Run, result: Result) -> Iterator[str]:
    if result.failure:
        yield f"The last step failed: {result.failure}."
    options = [balance.matrix.solver.options for balance in run.model.physics.balances]
    if unused := [key for key in options[0].given if not any(key in each.used for each in options)]:
        yield f"PETSc did not use these petsc_options: {', '.join(unused)}."
