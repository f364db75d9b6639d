"""Constants and zones that the data cannot determine, or cannot tell apart."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from tgss_fem.inverse.scalars import Scalar
from tgss_fem.parallel import Array
from tgss_fem.posterior.tangent import Scalars

# An unknown is vague if its standard deviation is over this share of its size.
VAGUE = 0.5
# It is tangled with others if knowing them would make that this many times smaller.
TANGLED = 10.0
_CORRELATED = 0.3


def vague_scalars(scalars: list[Scalar], prior: Scalars, x: Array, covariance: Array) -> list[str]:
    """A note for each group that is tangled, and one for all that are vague by themselves."""
    sd = np.sqrt(np.diag(covariance))
    logarithmic = np.array([each.block.logarithmic for each in scalars])
    # A linear unknown may well be zero, so its scale stands in for its size.
    vague = sd > VAGUE * np.where(logarithmic, 1.0, np.maximum(np.abs(x), prior.scale))
    tangled = np.diag(np.linalg.pinv(covariance / np.outer(sd, sd), 1e-15, True)) > TANGLED**2
    linked = (np.abs(covariance) > _CORRELATED * np.outer(sd, sd)) & np.outer(tangled, tangled)
    _, group_of = connected_components(linked)
    notes, alone = [], []
    for group in dict.fromkeys(group_of[vague]):
        labels = [each.label for each, own in zip(scalars, group_of == group, strict=True) if own]
        if len(labels) == 1:
            alone += labels
            continue
        notes.append(
            f"The data cannot tell {_joined(labels)} apart: a change of one is made up for by "
            "the rest. Make one of them known or give it an `sd`, or add an experiment that "
            "separates them."
        )
    if alone:
        notes.append(
            f"The data say little about {_joined(alone)}, so even the interval is rough. Give "
            "the value or an `sd`, or measure where it has more effect."
        )
    return notes


def _joined(labels: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))


def bounded_scalars(scalars: list[Scalar], x: Array) -> list[str]:
    notes = []
    for each, value in zip(scalars, x, strict=True):
        for end in ("lower", "upper"):
            bound = getattr(each.block, end)
            if np.isfinite(x_bound := each.block.coordinates(bound)) and np.isclose(
                value, x_bound, 1e-9, 0
            ):
                notes.append(
                    f"{each.label} is held by its bound {each.block.key}.{end} = {bound:g}. The "
                    "data ask for more room, and other unknowns may be making up for it."
                )
    return notes
