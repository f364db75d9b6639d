"""J for any `Operator`, from its products with F′ and F′* alone."""

from collections.abc import Sequence

import numpy as np

from tgss_fem.bayes.coordinates import Coordinates
from tgss_fem.bayes.jacobians.base import Counter, Jacobian
from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.parallel import Array


class MatrixFreeJacobian(Jacobian):
    """Only the values of a field that are marked in `free` act."""

    def __init__(
        self,
        level: Level,
        whitenings: Sequence[Whitening],
        count: Counter,
        equation: Equation,
        point: Point,
        coordinates: Coordinates,
        free: Sequence[Array | None],
    ) -> None:
        super().__init__(level, whitenings, count)
        self._equation, self._point, self._coordinates = equation, point, coordinates
        self._fields = list(zip(coordinates.fields, level.spreads(free), level.slices, strict=True))

    def _derivatives(self, changes: Array) -> Array:
        equation, result = self._equation, np.empty((len(changes), self._point.residual.local_size))
        for row, change in zip(result, changes, strict=True):
            row[:] = equation.derivative(self._point, equation.domain.vector(change)).array_r
        self.count(len(changes))
        return self.whitened(result)

    def of_scalars(self) -> Array:
        entries = self._coordinates.scalars.entries
        changes = np.zeros((self._coordinates.count, len(self._coordinates.start)))
        changes[np.arange(len(entries)), entries] = 1
        return self._derivatives(changes)

    def apply(self, rows: Array) -> Array:
        changes = np.zeros((len(rows), len(self._coordinates.start)))
        for field, spread, part in self._fields:
            changes[:, field.entries] = times(spread, rows[:, part])
        return self._derivatives(changes)

    def transposed(self, rows: Array) -> Array:
        domain, codomain = self._equation.domain, self._equation.codomain
        pairs = zip(self.whitenings, self.parts, strict=True)
        loads = np.hstack([w.transposed(rows[:, part]) for w, part in pairs])
        result = np.empty((len(rows), self.level.width))
        for row, load in zip(result, loads, strict=True):
            # The operator's adjoint is that of its two inner products, and Jᵀ is the Euclidean one.
            image = self._point.linearization.adjoint(codomain.vector(codomain.to_primal(load)))
            covector = domain.to_dual(image.array_r)
            for field, spread, part in self._fields:
                row[part] = transposed_times(spread, covector[None, field.entries])[0]
        self.count(len(rows))
        return result
