"""J: the derivative of the whitened data with respect to a level's fields."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.tolerances import Stream
from tgss_fem.linalg.blocks import white_noise
from tgss_fem.parallel import Array, reduced

type Counter = Callable[[int], None]
"""Is told of each number of PDE solves."""


def _parts(sizes: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(np.cumsum([0, *sizes]))]


class Jacobian(ABC):
    """J for blocks of vectors. This rank's data stand one experiment after the other.

    Attributes:
        parts: The place of each experiment among the whitened data.
        width, size: Their number on this rank and on all ranks.
        is_diffusive: All matrices are known to be symmetric and definite.
    """

    is_diffusive = False

    def __init__(self, level: Level, whitenings: Sequence[Whitening], count: Counter) -> None:
        self.level, self.whitenings, self.count, self.comm = level, whitenings, count, level.comm
        self.parts = _parts([len(each.roots) for each in whitenings])
        self._raw_parts = _parts([each.readings for each in whitenings])
        self.width = int(self.parts[-1].stop)
        self.size: int = self.comm.allreduce(self.width)

    @abstractmethod
    def apply(self, rows: Array) -> Array: ...

    @abstractmethod
    def transposed(self, rows: Array) -> Array: ...

    @abstractmethod
    def of_scalars(self) -> Array:
        """The derivative of the whitened data by each constant and zone."""

    def expect(self, count: int) -> None:  # noqa: B027
        """Prepare for this many products with J or Jᵀ."""

    def whitened(self, rows: Array) -> Array:
        """For each row of readings."""
        pairs = zip(self.whitenings, self._raw_parts, strict=True)
        return np.hstack([whitening(rows[:, part]) for whitening, part in pairs])

    def by_experiment(self, values: Array) -> Array:
        """The sums over each experiment's data, along the last axis, on all ranks."""
        return reduced(self.comm, [values[..., part].sum(axis=-1) for part in self.parts])

    def white_noise(self, draws: range) -> Array:
        """Rows of noise on the data that have any weight."""
        return np.hstack(
            [
                white_noise(each.keys, draws, Stream.DATA, index) * (each.roots > 0)
                for index, each in enumerate(self.whitenings)
            ]
        )
