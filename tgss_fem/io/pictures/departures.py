"""Where a field's intervals set it apart from its background, and where the data say little."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tgss_fem.io.pictures.body import Arrays, Body
from tgss_fem.io.results.stored import Array

CLASSES = {
    "clearly below": "#2166ac",
    "probably below": "#a6cee3",
    "no departure": "#f7f4ea",
    "probably above": "#fdb98f",
    "clearly above": "#b2182b",
    "the data say little": "#a3a8b0",
    "fixed": "#3d4148",
}
NO_DEPARTURE, SAY_LITTLE, FIXED = 2, 5, 6
# The data say little where an interval still has this share of the width that the prior gives it.
_UNINFORMED = 0.8
_WIDTH_IN_SD = 2 * 1.96
# Near 0 the logarithm is never well known. Yet an interval below this share of the field's range
# rules out any feature like those that were found, which is to say much.
_NARROW = 0.25


def common_level(values: Array, low: Array, high: Array, *, shares: Array) -> float:
    """The median of the values in the largest share of the domain whose intervals overlap."""
    order = np.argsort(ends := np.concatenate([low, high]), kind="stable")
    level = ends[order[np.argmax(np.cumsum(np.concatenate([shares, -shares])[order]))]]
    agreeing = np.flatnonzero(~((level < low) | (high < level)))
    agreeing = agreeing[np.argsort(values[agreeing])]
    below = np.cumsum(shares[agreeing])
    return float(values[agreeing[np.searchsorted(below, below[-1] / 2)]])


class Departures:
    """As a quantity, each place's number among the `CLASSES`.

    A departure is probable if the background is outside the 95 % interval, and clear if it is
    outside one twice as wide, which chance does at one place in 10,000. Unreliable intervals make
    it no more than possible.

    Attributes:
        background: The level that most of the domain agrees with. A mean, and even a median, is
            drawn towards a broad feature, and all the rest would then seem to depart from it.
        classes: The `CLASSES`, by the names that the intervals bear out.
    """

    def __init__(
        self, body: Body, name: str, prior: Mapping[str, Any], unreliable: bool = False
    ) -> None:
        self._name, self._prior = name, prior
        self._widths = (1,) if unreliable else (1, 2)
        word = "possibly" if unreliable else "probably"
        self.classes = {key.replace("probably", word): colour for key, colour in CLASSES.items()}
        self._least_vague = _NARROW * np.ptp(body(name)) if prior.get("logarithmic") else 0.0
        parts = (body(name + end) for end in ("", "_low", "_high"))
        self.background = common_level(*parts, shares=body.shares)

    def coordinates(self, values: Array | float) -> Array:
        """Those in which the prior is Gaussian."""
        if self._prior.get("logarithmic"):
            return np.log(np.maximum(values, np.finfo(float).tiny))
        return np.asarray(values)

    def __call__(self, arrays: Arrays) -> Array:
        x, low, high = (self.coordinates(arrays(self._name + end)) for end in ("", "_low", "_high"))
        departure = x - self.coordinates(self.background)
        reach = np.where(departure > 0, x - low, high - x)
        steps = np.sign(departure) * sum(np.abs(departure) > k * reach for k in self._widths)
        vague = high - low >= _UNINFORMED * _WIDTH_IN_SD * (self._prior.get("sd") or np.inf)
        vague &= arrays(self._name + "_high") - arrays(self._name + "_low") >= self._least_vague
        found = np.where((steps == 0) & vague, SAY_LITTLE, NO_DEPARTURE + steps)
        return np.where(high == low, FIXED, found)
