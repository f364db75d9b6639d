"""How a run ended, in words that fit its method and its misfit."""

import math

from tgss_fem.iteration.settings import PUBLISHED, Settings, name_of
from tgss_fem.iteration.stopping import StopReason

# A misfit of this many times the noise holds a signal of half the noise.
_NEAR = 1.12


def excess(residual_norm: float, noise_norm: float, count: int) -> float | None:
    """The misfit over the noise, if that is notably above 1 and beyond chance for so many data."""
    ratio = residual_norm / noise_norm if noise_norm else 0.0
    return ratio if ratio > max(_NEAR, math.sqrt(1 + 2 * math.sqrt(2 / count))) else None


def stop_message(reason: StopReason, settings: Settings, ratio: float | None) -> str:
    """`ratio` is the `excess`."""
    if settings.stopping is not None:
        rule = f"The stopping rule {name_of(settings.stopping)}"
        if reason is StopReason.DISCREPANCY:
            return f"{rule} is met" + (f", at {ratio:.3g} times the noise." if ratio else ".")
        if reason is StopReason.STALLED:
            return f"{rule} is not met, and no further step could be taken."
    published = settings.method in PUBLISHED
    if reason is StopReason.DISCREPANCY and ratio is None:
        return "The stopping rule is met: the misfit is near the noise level."
    if reason is StopReason.DISCREPANCY:
        advice = ' The method "tgss" goes on to the noise level.' * published
        return f"The stopping rule is met, but the misfit is {ratio:.3g} times the noise.{advice}"
    if reason is StopReason.DIVERGED and published:
        return 'The iteration diverged. The methods "tgss" and "adaptive" guard their steps.'
    return reason.message
