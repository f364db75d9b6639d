"""What a PDE's problem offers the method `tgss` when that becomes slow."""

import math
from collections.abc import Callable, Sequence

from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array, reduced
from tgss_fem.unknowns.spaces import SobolevSpace

# The first smoothing length over the body's size. A tenth left spikes at the sensors on random
# problems; a longer one only adds steps, until it has been halved.
FIRST_LENGTH = 0.25
# A rough estimate of the discretisation error may be too low by this factor.
_ROUGH = 4.0
# The estimate solves at the next degree, with 2^d times the entries. Beyond so many of those it
# would take more memory than the run itself, which is chosen for taking little.
MOST_RAISED = 500_000


class PdeRemedies:
    """The `Remedies` of a problem.

    Args:
        spaces: The inner products whose length is ours to choose.
        discretisation_error: As in `bayes.Model`. It may be 0 if it is under one of the standard
            deviations that it is given, in all the data together. None if it is not to be had.
    """

    def __init__(
        self,
        codomain: Space,
        spaces: Sequence[SobolevSpace],
        discretisation_error: Callable[[Point, Array], Array] | None,
    ) -> None:
        self._codomain, self._estimate = codomain, discretisation_error
        self._lengths = [(space, space.length) for space in spaces]

    def model_error(self, point: Point) -> float:
        if self._estimate is None:
            return 0.0
        weights = self._codomain.weights
        error = self._estimate(point, point.misfit.signal / _ROUGH * weights**-0.5)
        return math.sqrt(reduced(self._codomain.comm, weights @ error**2))

    def roughen(self, times: int) -> None:
        for space, length in self._lengths:
            space.set_length(length / 2**times)
