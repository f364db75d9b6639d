"""Any other map G of the unknowns, linearised as the data are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.laplace.solvers import DRAWS
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.linearisation import columns_of, jacobian_at
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.noise import discrepancy
from tgss_fem.iteration.operators import Operator
from tgss_fem.parallel import Array, chunks, reduced

# Blocks hold at most so many rows, to bound the memory.
BLOCK = DRAWS // 3


class _Identity(Whitening):
    compressible = False


class Prediction:
    """G(x) + βe, where e is G's own discretisation error. Arrays hold this rank's values.

    Its derivative is taken on the grids and at the point of the posterior's J. An error of that J
    is then one of G′ too, and does not pass for something that the data leave unknown.

    Args:
        sizes: Those of the operator's blocks of values on this rank.

    Attributes:
        point: G at the estimate.
        at_anchor: G where its derivative is taken.
        error: e, which is zero until `estimate_error`.
    """

    def __init__(self, posterior: Posterior, operator: Operator, sizes: Sequence[int]) -> None:
        self.posterior, state, fitted = posterior, posterior.state, posterior.model.equation
        zero = operator.codomain.vector(np.zeros(sum(sizes)))
        noise = discrepancy(operator.codomain, zero, 1.0, None)
        equation = Equation(operator, zero, noise, fitted.lower, fitted.upper)
        self.point = anchor = equation.evaluate(state.point.z)
        if state.anchor is not None:
            anchor = equation.evaluate(equation.domain.vector(state.anchor))
        self.at_anchor, self.error = anchor.linearization.value.array_r, np.zeros(sum(sizes))
        model, free = replace(posterior.model, equation=equation), [None] * len(state.level.slices)
        whitenings = [_Identity(None, np.ones(n), np.zeros(n, np.uint64)) for n in sizes]
        self._jacobian = jacobian_at(model, state.level.for_other_data(), anchor, whitenings, free)
        self._columns = columns_of(model, self._jacobian)

    def estimate_error(self, error: Callable[[Point, Array], Array], sds: Array) -> None:
        """By a function like `Model.discretisation_error`."""
        self.error = error(self.point, sds)

    @property
    def values(self) -> Array:
        return self.point.linearization.value.array_r + self.posterior.error_share * self.error

    def apply(self, deviations: Position) -> Array:
        """The change of the values for each of the posterior's deviations."""
        of_scalars = deviations.scalars @ np.vstack([self._columns, self.error])
        if not self.posterior.state.level.supports:
            return of_scalars
        return self._jacobian.apply(deviations.fields) + of_scalars

    def in_blocks(self, deviations: Position) -> Iterator[Array]:
        """The same, for a few at a time."""
        for part in chunks(len(deviations.scalars), BLOCK):
            yield self.apply(Position(deviations.fields[part], deviations.scalars[part]))

    def gradients(self, rows: Array) -> Position:
        """Those of the weighted sums of the values that the rows give."""
        level = self.posterior.state.level
        scalars = reduced(level.comm, rows @ np.vstack([self._columns, self.error]).T)
        return Position(self._jacobian.transposed(rows) if level.supports else rows[:, :0], scalars)

    def scales(self) -> Array:
        """Each value's scale in the posterior, with both tails. It is exact for as many values as
        cost no more than `DRAWS` draws, and is sampled for more.
        """
        posterior, jacobian = self.posterior, self._jacobian
        variances = np.sum(self.apply(posterior.tail_deviations) ** 2, axis=0) / 2
        if jacobian.size <= DRAWS:
            start = jacobian.comm.exscan(jacobian.width) or 0
            gradients = self.gradients(np.eye(jacobian.size, jacobian.width, -start))
            exact = np.diag(posterior.products(gradients, posterior.covariance(gradients)))
            return np.sqrt(variances + np.maximum(exact[start : start + jacobian.width], 0))
        variances += sum(np.sum(rows**2, axis=0) for rows in self.in_blocks(posterior.root()))
        return np.sqrt(variances)
