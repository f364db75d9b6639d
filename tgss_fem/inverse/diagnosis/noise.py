"""Why the residual is what it is, by the statistical model, and what that makes of the run."""

import math
from collections.abc import Iterator, Sequence

from tgss_fem.inverse.conclusion import Conclusion, Noise
from tgss_fem.inverse.result import Fit
from tgss_fem.inverse.run import Run
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.posterior.instruments import DENSE
from tgss_fem.posterior.noise import TOLERATED

# A misfit of up to this many times the stated σ gets a note; a larger one fails the run.
FAILING_MISFIT = 1.5
# So does a pattern that is this share of the residual's variance.
FAILING_PATTERN = 0.5
# The correction for the mesh is itself off by a quarter or so. That matters once it has moved the
# unknowns by this many standard deviations.
_MESH_EFFECT = 3.0
_NAMED = 5


def verdict(
    run: Run, found: Conclusion, fits: Sequence[Fit], reason: StopReason, held: Sequence[str]
) -> tuple[StopReason, list[str]]:
    """The reason with which the run ends, and the notes that explain it.

    Args:
        held: The bounds that hold an unknown back.
    """
    notes, reasons = [], set()
    finished = reason in (StopReason.DISCREPANCY, StopReason.STALLED)
    for index, (noise, fit) in enumerate(zip(found.noises, fits, strict=True)):
        own = list(_of_instrument(run, found, index, fit))
        if finished and not run.exact:
            failure, note = _of_misfit(noise, fit, held, found.summary.unresolved)
            own += filter(None, [note])
            reasons.add(failure)
        notes += [f"experiment[{index + 1}]: {note}" for note in own]
    if leans_on_mesh(found):
        worst = max(noise.mesh_error / noise.used for noise in found.noises)
        notes.append(
            f"The mesh's own error is {worst:.2g} times sigma. It was corrected, which moved the "
            f"result by {found.mesh_effect:.2g} standard deviations. Refine the mesh (twice the "
            "cells, or refine = 1 in a problem file) for a result that does not lean on that "
            "correction."
        )
    if found.summary.unresolved:
        notes.append(
            "The data show finer detail than the solver can afford to follow, so the result is "
            "smoother than they allow, and its intervals may be too narrow at fine features."
        )
    if not finished:
        return reason, notes
    if reason is StopReason.STALLED:
        given = any(block.initial is not None for block in run.model.unknowns)
        notes.append(
            "The search got stuck short of the most probable result, so the intervals are rough."
            + " If `initial` is far from the truth, give a better one or none." * given
        )
        if any(noise.pattern for noise in found.noises):
            return reason, notes
    failures = (each for each in (StopReason.STALLED, StopReason.NOISE_FLOOR) if each in reasons)
    return next(failures, StopReason.DISCREPANCY), notes


def leans_on_mesh(found: Conclusion) -> bool:
    """What is left of an error above σ roughens the prior, and then hides in wider intervals."""
    share = found.step.findings.mesh_share or 0.0
    above_sigma = any(share * noise.mesh_error > noise.used for noise in found.noises)
    return found.mesh_effect > (1 if above_sigma else _MESH_EFFECT)


def _of_instrument(run: Run, found: Conclusion, index: int, fit: Fit) -> Iterator[str]:
    if fit.outliers:
        own = found.step.groups[index].entries
        dropped = found.step.data.dropped[own] > 0
        stuck = run.data[index].values[dropped & found.step.data.stuck[own]]
        levels = sorted(set().union(*run.nodes.comm.allgather(set(stuck.tolist()))))
        readings = " or ".join(f"{level:g}" for level in levels)
        cause = f"Many read exactly {readings}, as a saturated or dead sensor does. " * bool(levels)
        places = run.data[index].described(run.nodes, dropped, _NAMED)
        more = ", …" if fit.outliers > len(places) else ""
        count = f"{fit.outliers:,} outliers were" if fit.outliers > 1 else "1 outlier was"
        yield (
            f"{count} left out: {'; '.join(places)}{more}. {cause}"
            'To fit every value, set outliers = "keep".'
        )
    if (factor := found.noises[index].correlation) > 1:
        assert fit.sigma is not None
        yield (
            f"the noise is correlated between neighbouring measurements, as after smoothing or "
            f"coarse rounding: about {factor:.2g} of them are worth one independent one. That was "
            f"allowed for, as if sigma were {math.sqrt(factor):.2g} × {fit.sigma:.2g} = "
            f"{math.sqrt(factor) * fit.sigma:.2g}."
        )


def _of_misfit(
    noise: Noise, fit: Fit, held: Sequence[str], unresolved: bool
) -> tuple[StopReason | None, str | None]:
    """How the run fails on this experiment, if it does, and the note."""
    stated, ratio = fit.sigma_stated, noise.used if noise.differs else 1.0
    sizes = f"the data scatter by {fit.sigma:.3g}"
    if stated is not None:
        sizes += f", {ratio:.3g} times the given sigma of {stated:.3g}"
    # The variance that lacks an explanation: beyond the stated one, or else that of the pattern.
    excess = noise.pattern * noise.used**2 if stated is None else ratio**2 - 1
    large = noise.pattern > FAILING_PATTERN or ratio > FAILING_MISFIT
    if ratio < 1 / TOLERATED:
        return None, f"sigma is too large: {sizes}. The smaller one was used."
    if noise.overstated:
        return None, (
            f"sigma is too large: the data scatter by {fit.sigma_from_data:.3g}, not {stated:.3g}. "
            "The given one was kept, so the intervals are wider than they need be."
        )
    if not noise.pattern and ratio <= TOLERATED:
        return None, None
    of_rounding = (TOLERATED * noise.rounding) ** 2 + (TOLERATED**2 - 1) * (noise.rounding > 0.5)
    if 0 < excess <= of_rounding:
        return (
            None,
            f"{sizes}, as they are rounded to steps of {fit.rounding:.3g}. That was allowed for.",
        )
    if 0 < excess <= (noise.mesh_error * (noise.mesh_share if large else 1)) ** 2:
        return None, (
            f"{sizes}. The mesh's own error, of {fit.mesh_error:.2g}, can explain that, and the "
            "excess was counted as noise. Refine the mesh; if the excess stays, sigma is too small."
        )
    if not noise.pattern and fit.measurements < DENSE:
        return StopReason.NOISE_FLOOR if large else None, (
            f"sigma is too small, or the model lacks something: {sizes}, and are too few to tell "
            "which. The larger one was used. Check the sources, their signs and the boundary "
            "conditions; if they are right, give that sigma, or leave it out."
        )
    if not noise.pattern:
        return StopReason.NOISE_FLOOR if large else None, (
            f"sigma is too small: {sizes}, with no pattern. The larger one was used; give "
            "that, or leave sigma out."
        )
    if unresolved:
        return (
            StopReason.STALLED if large else None,
            f"{sizes}, in a pattern that the solver left unfitted.",
        )
    if held:
        advice = f"A bound holds the fit back: loosen {' or '.join(held)}, or else check the model"
    else:
        advice = (
            "No value of the unknowns removes it, so the model lacks something: check the sources, "
            "the boundary conditions (a flux is positive inwards), the units, the zones, and that "
            "the data are not mirrored (an image's `origin`)"
        )
    return StopReason.STALLED if large else None, (
        f"the residual has a pattern (neighbours correlate by {noise.pattern:.2f}), and {sizes}. "
        f"{advice}. The intervals do not allow for that."
    )
