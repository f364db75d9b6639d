"""The data at one point, as the caller wants them weighed and shifted."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.evidence import Hyperprior
from tgss_fem.posterior.jacobian import Jacobian
from tgss_fem.posterior.tangent import Explicit, Field, Response

# Relative to the data, the noise that is expected where no σ is stated, and the least that the
# solvers' own errors allow.
_USUAL_NOISE, _LEAST_NOISE = 1e-2, 1e-7


class Weighted:
    """Lists and arrays have an entry for each experiment.

    Attributes:
        weights: 1/σ² of this rank's data.
        counts: The number of data that have any weight.
        splits: Where the experiments meet among this rank's data.
        squares: The sum of squared residuals, in units of σ.
    """

    def __init__(
        self,
        equation: Equation,
        point: Point,
        factors: Array | float,
        shift: Array | float,
        splits: Array | None = None,
    ) -> None:
        self.equation, self.point, self._factors, self._shift = equation, point, factors, shift
        if splits is None:
            splits = np.cumsum([len(each.keys) for each in self.responses])[:-1]
        self.splits = splits
        weights = equation.codomain.weights * factors
        self.weights = np.split(weights, self.splits)
        terms = (
            weights > 0,
            weights * self.residual(point) ** 2,
            weights * equation.data.array_r**2,
        )
        sums = [[part.sum() for part in np.split(term, self.splits)] for term in terms]
        self.counts, self.squares, sizes = reduced(equation.codomain.comm, sums)
        self._sizes = np.where(sizes > 0, sizes / np.maximum(self.counts, 1), 1)

    @cached_property
    def responses(self) -> Sequence[Response]:
        return cast(Explicit, self.point.linearization).responses()

    def at(self, x: Array) -> "Weighted":
        """The same data at another point."""
        point = self.equation.evaluate(self.equation.domain.vector(x))
        return Weighted(self.equation, point, self._factors, self._shift, self.splits)

    def split(self, values: Array) -> list[Array]:
        return np.split(values, self.splits)

    def residual(self, point: Point) -> Array:
        return point.residual.array_r - self._shift

    @property
    def mean_squares(self) -> Array:
        return self.squares / np.maximum(self.counts, 1)

    def pooled(self, jacobian: Jacobian, point: Point) -> Array:
        """The pooled residual at this point or any other."""
        return jacobian.whitened(np.split(self.residual(point)[None], self.splits, axis=1))[0]

    def hyperprior(self, fields: Sequence[Field], stated: Array, floor: float) -> Hyperprior:
        """With every noise factor free, but at least `floor` times the mean squared residual."""
        guesses = np.where(stated, 1, _USUAL_NOISE**2 * self._sizes)
        least = floor * self.mean_squares + _LEAST_NOISE**2 * self._sizes
        return Hyperprior(fields, guesses, stated, least, np.full(len(least), np.inf))
