"""The end of a run with constants and zones alone: their optimum, and how well it fits."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tgss_fem.inverse.estimates import Spread
from tgss_fem.inverse.run import Run
from tgss_fem.iteration.least_squares import inverse
from tgss_fem.iteration.loop import Loop, Result
from tgss_fem.iteration.methods import to_optimum
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Array

# How often a right σ and a right model are doubted.
FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Optimum:
    """Attributes:
    variances: For each experiment, the noise variance that was used over that of its weights.
    """

    result: Result
    spread: Spread
    variances: Array
    notes: list[str]


def optimum(run: Run, result: Result) -> Optimum:
    """The paper's methods stop short of the optimum, so least-squares steps finish for them."""
    equation, step = run.fitting.equation, run.fitting.least_squares()
    unfinished = result.stop_reason in (StopReason.INTERRUPTED, StopReason.MAX_ITERATIONS)
    if run.settings.method != "adaptive" and not unfinished:
        start, _ = run.point_at(result.x)
        end = Loop(equation, to_optimum(Settings(), step, start), start).run()
        result = replace(result, x=end.x, stop_reason=end.stop_reason, failure=end.failure)
    point, _ = run.point_at(result.x)
    fit, notes = step.fit(equation, point), []
    chances = special.chdtrc(np.maximum(fit.freedom, 1), fit.squares)
    rejected = ~step.estimated & (chances < FALSE_ALARM / len(chances))
    if rejected.any():
        fit = step.fit(equation, point, rejected)
        notes = [
            f"experiment[{index + 1}]: the best fit leaves {np.sqrt(fit.variances[index]):.3g} "
            "times sigma, and the intervals are widened to match. Either sigma is too small, or "
            "the model lacks something, such as a zone; then they may still miss the truth."
            for index in np.flatnonzero(rejected)
        ]
        if result.converged:
            result = replace(result, stop_reason=StopReason.NOISE_FLOOR)
    # Where σ comes from the data, the errors follow Student's t.
    freedom = fit.freedom[step.estimated | rejected]
    quantile = (
        special.stdtrit(max(freedom.sum(), 1), 0.975) if len(freedom) else special.ndtri(0.975)
    )
    scale = run.fitting.prior.scale
    spread = Spread(inverse(fit.hessian) * np.outer(scale, scale), float(quantile))
    return Optimum(result, spread, fit.variances, notes)
