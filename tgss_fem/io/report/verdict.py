"""How a run ended, in plain words, and what to do next."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from tgss_fem.io.results.wording import is_unreliable, notes_on_result


@dataclass(frozen=True)
class Verdict:
    """Attributes:
    level: "good", "caution" or "failed".
    steps: What to do next. Text between backticks is a command or a key.
    warning: What the pictures of a failed run are stamped with.
    """

    level: str
    headline: str
    explanation: str
    steps: tuple[str, ...]
    warning: str | None = None


_CHECK = "Run `tgss check` on the problem file, and compare its pictures with the real experiment."
_UNRELIABLE = "The intervals are unreliable: do not quote them."
_BEST_SO_FAR = "What follows is the best iterate so far, and not the final result."

_VERDICTS = {
    "discrepancy": Verdict(
        "good",
        "The model explains the data.",
        "The differences between the model and the measurements are about the size of the noise.",
        (
            "Look at the residual under “The fit”: it should show no patches.",
            "A good fit does not prove the model: a wrong source or boundary condition can look "
            "like a real feature. If one of them is uncertain, declare it as an unknown.",
        ),
    ),
    "steps_done": Verdict(
        "caution",
        "The requested number of steps ran on exact data.",
        "With no noise there is no rule for when to stop, so the result is the last iterate.",
        ("If the residual is still falling, raise `max_iterations`.",),
    ),
    "noise_floor": Verdict(
        "failed",
        "The data scatter more than was stated.",
        "The residual looks like noise, but is larger than `sigma`. Either that is too small, or "
        "the model lacks something that leaves no pattern.",
        (
            "If `sigma` was a guess, raise it to the misfit under “The fit” and run again.",
            f"If you are sure of it, look for a fault in the model. {_CHECK}",
        ),
        "FAILED: misfit above the stated noise",
    ),
    "stalled": Verdict(
        "failed",
        "The model does not explain the data. Do not use these values.",
        "The misfit stopped falling while it was still above the noise.",
        ("Look at the residual under “The fit”: it shows where the model misses.", _CHECK),
        "FAILED: the data are not explained",
    ),
    "diverged": Verdict(
        "failed",
        "The iteration diverged. Do not use these values.",
        _BEST_SO_FAR,
        ("Use the `adaptive` method, or check the start and that `sigma` is not too small.",),
        "FAILED: the iteration diverged",
    ),
    "max_iterations": Verdict(
        "failed",
        "The run is not finished: it reached its iteration limit.",
        _BEST_SO_FAR,
        ("Repeat the command with `--resume` and a larger `--max-iterations`.",),
        "NOT FINISHED: iteration limit",
    ),
    "interrupted": Verdict(
        "failed",
        "The run is not finished: it was interrupted.",
        _BEST_SO_FAR,
        ("Repeat the command with `--resume`.",),
        "NOT FINISHED: interrupted",
    ),
}
# A program has neither a problem file to check nor a checkpoint.
_FOR_A_PROGRAM = {
    "noise_floor": (_VERDICTS["noise_floor"].steps[0], "If not, look for a fault in the model."),
    "stalled": (_VERDICTS["stalled"].steps[0], "Check the sources, boundaries, units and bounds."),
    "max_iterations": ("Run it again with a larger `max_iterations`.",),
    "interrupted": ("Run it to its end.",),
}


def verdict_of(summary: Mapping[str, Any]) -> Verdict:
    verdict = _of_fit(summary)
    if not is_unreliable(summary):
        return verdict
    if verdict.level == "failed":
        return replace(verdict, headline=f"{verdict.headline} {_UNRELIABLE}")
    steps = ("Read the first note: it says why the intervals do not hold.", *verdict.steps)
    return replace(verdict, level="caution", headline=_UNRELIABLE, steps=steps)


def _of_fit(summary: Mapping[str, Any]) -> Verdict:
    verdict = _VERDICTS[reason := summary["stop_reason"]]
    if "problem" not in summary:
        verdict = replace(verdict, steps=_FOR_A_PROGRAM.get(reason, verdict.steps))
    if verdict.level != "good":
        return verdict
    if any(each["sigma_estimated"] and not each.get("holdout") for each in summary["experiments"]):
        explanation = (
            "The noise level σ was estimated from the residuals, so their size does not test the "
            "model. Compare σ with the known accuracy of the instrument."
        )
        verdict = replace(verdict, explanation=explanation)
    if "excess" in summary:
        headline = "The run stopped above the noise: the data are only partly explained."
        return replace(verdict, level="caution", headline=headline, explanation=summary["message"])
    if notes_on_result(summary):
        headline = "The run converged, but read its notes before you use the values."
        verdict = replace(verdict, level="caution", headline=headline)
    return verdict
