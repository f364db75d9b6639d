"""What the priors that a user states in full have in common: there is no shape to choose."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from tgss_fem.bayes.priors.base import Support
from tgss_fem.parallel import Array, Comm


class Given(ABC):
    """A `Prior` on the mesh itself, as no grid could stand in for it.

    Attributes:
        sd: The factor by which the stated standard deviations exceed these, which are about 1.
    """

    # A checkpoint takes an empty shape for that of a sharp prior.
    shape, log_hyperprior, width = (1.0,), 0.0, 1
    sd: float

    def __init__(self, comm: Comm, keys: Array, number: int) -> None:
        self._comm, self._keys, self._number = comm, keys, number
        self._first = np.zeros((0, len(keys)))

    @abstractmethod
    def _drawn(self, numbers: range) -> Array:
        """The draws with these numbers."""

    def draws(self, numbers: range) -> Array:
        """Every step asks for the first few again, so those are kept."""
        if numbers.start > len(self._first):
            return self._drawn(numbers)
        if missing := range(len(self._first), numbers.stop):
            self._first = np.concatenate([self._first, self._drawn(missing)])
        return self._first[numbers.start : numbers.stop].copy()

    def rough_draws(self, count: int) -> Array:
        return self.draws(range(count))

    def mode_variance(self, rank: float) -> float:
        """It serves to compare neighbours, and this prior has none."""
        return 1.0

    def neighbours(self, diagonal: bool = True) -> list[Self]:
        return []

    def on(self, support: Support) -> Self:
        assert support.prolongation is None
        return self
