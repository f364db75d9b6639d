"""What the course of a run that regularises by stopping adds to its stop reason."""

from collections.abc import Iterator, Mapping

from tgss_fem.diagnostics.wording import of_experiments, spanned
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Result
from tgss_fem.iteration.methods import Method
from tgss_fem.iteration.relay import Relay
from tgss_fem.iteration.settings import PUBLISHED
from tgss_fem.iteration.stopping import AtNoiseLevel, StopReason
from tgss_fem.iteration.stripes import StripeStep


def notes(
    method: Method,
    result: Result,
    point: Point,
    misfits: Mapping[int, tuple[int, float | None]],
    initial: bool,
    has_fields: bool,
) -> Iterator[str]:
    """Such a run has no model of what else may be wrong.

    Args:
        misfits: By each fitted experiment's index, its number of readings and its misfit over σ.
        initial: The user gave a start.
        has_fields: Without any, least squares have finished the run.
    """
    assert isinstance(method.stopping, AtNoiseLevel)
    settings, misfit = result.settings, point.misfit
    if settings.stopping is not None:
        return
    if result.converged and result.excess and has_fields and settings.method in PUBLISHED:
        yield (
            f"{settings.method} stops as soon as the misfit is under tau = {settings.tau:g} times "
            'the noise, so the result shows less than the data hold. Use method = "tgss", or the '
            "default."
        )
    if result.converged and has_fields and (error := method.stopping.model_error):
        yield (
            f"The discretisation error is about {error / misfit.noise_norm:.2g} times the noise, "
            "and the run stopped once the rest of the misfit was within it. Refine the mesh for a "
            "closer fit."
        )
    elif result.converged and result.iterations and not misfit.met:
        yield (
            "The residual keeps a faint pattern that no step removed. It is within what chance "
            "allows, but may be a small error of the model."
        )
    if result.converged and method.stopping.doubted and not method.stopping.model_error:
        yield (
            "The residual had no pattern left while it was still over twice sigma. If sigma "
            "is a guess, it may be too small, and part of the result may then be fitted noise."
        )
    if result.stop_reason is StopReason.STALLED:
        yield (
            "Outliers, correlated noise, a coarse mesh, a tight bound or a wrong source or "
            "boundary condition can each stall a run. The default method with its smooth prior "
            "tells these causes apart."
        )
    if result.stop_reason is StopReason.DIVERGED and type(method.step) is StripeStep:
        yield (
            f"Stripes diverge where the problem is more nonlinear than eta = {settings.eta:g} "
            'allows. Use method = "tgss", which measures eta, or raise it, as with eta = 0.5 and '
            "tau = 3.1."
        )
    elif initial and result.stop_reason in (StopReason.STALLED, StopReason.DIVERGED):
        yield "A start far from the truth has this effect too: try without `initial`."
    # Levenberg-Marquardt steps resolve so much that they rightly fit a good part of the noise.
    if isinstance(method.step, Relay) and method.step.relief.active:
        return
    # Thirty independent errors scatter by under half their σ once in a hundred thousand times.
    if low := {i: m for i, (count, m) in misfits.items() if count >= 30 and m and m < 0.5}:
        yield (
            f"{of_experiments(low)}: the misfit is only {spanned(low.values(), 2)} times sigma. If "
            "sigma is too large, the result shows less than the data hold."
        )
