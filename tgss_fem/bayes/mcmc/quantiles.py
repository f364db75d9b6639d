"""The ends of each entry's 95 % interval, from states that are too many to hold on the mesh."""

import math

import numpy as np

from tgss_fem.parallel import Array


class RunningEnds:
    """It keeps only the lowest and the highest 2.5 % of each entry's `count` values.

    Args:
        centre: What sums of squares are counted from.
    """

    def __init__(self, count: int, centre: Array) -> None:
        self._count, self._centre, self._rank = count, centre, 0.025 * (count - 1)
        self._least = np.full((2, math.floor(self._rank) + 2, len(centre)), np.inf)
        self._sums = np.zeros((2, len(centre)))

    def add(self, x: Array) -> None:
        self._sums += [x - self._centre, (x - self._centre) ** 2]
        for least, values in zip(self._least, (x, -x), strict=True):
            worst, columns = least.argmax(axis=0), np.arange(len(x))
            least[worst, columns] = np.minimum(least[worst, columns], values)

    def ends(self) -> Array:
        """As `np.quantile` has them."""
        before, after = np.sort(self._least, axis=1)[:, -2:].swapaxes(0, 1)
        return (before + self._rank % 1 * (after - before)) * [[1], [-1]]

    def sds(self) -> Array:
        mean, square = self._sums / self._count
        return np.sqrt(np.maximum(square - mean**2, 0))
