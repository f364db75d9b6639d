"""Inner products for x: L² or H¹ for a field, and their weighted sum over the blocks."""

from collections.abc import Sequence

import numpy as np

from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.sparse import Sparse, vector
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array


class SobolevSpace(Space):
    """⟨a, b⟩ = ∫ ab + ℓ² grad a · grad b, with `system` holding the matrix of the Laplacian."""

    def __init__(self, system: System, length: float) -> None:
        super().__init__(vector(system.grid.comm, system.grid.mass))
        self.system, self._laplacian = system, Sparse(system.stiffness)
        self.set_length(length)

    def set_length(self, length: float) -> None:
        self.length, self._solver = length, LinearSolver()
        self._matrix = Matrix(self.system, self.weights / length**2)

    def to_dual(self, rows: Array) -> Array:
        if rows.ndim > 1:
            return np.array([self.to_dual(row) for row in rows])
        return self.weights * rows + self.length**2 * (self._laplacian @ rows)

    def to_primal(self, values: Array) -> Array:
        return self._solver.solve(self._matrix, values / self.length**2, 1e-10)


class ProductSpace(Space):
    """⟨a, b⟩ = Σ factor_k ⟨a_k, b_k⟩ over blocks that follow one another on each rank."""

    def __init__(self, parts: Sequence[Space], factors: Sequence[float]) -> None:
        self._parts = list(zip(parts, factors, strict=True))
        weights = [part.weights * factor for part, factor in self._parts]
        super().__init__(vector(parts[0].comm, np.concatenate(weights)))
        self._splits = np.cumsum([len(each) for each in weights])[:-1]

    @property
    def diagonal(self) -> bool:
        return all(part.diagonal for part, _ in self._parts)

    def to_dual(self, rows: Array) -> Array:
        pieces = zip(self._parts, np.split(rows, self._splits, axis=-1), strict=True)
        return np.concatenate([part.to_dual(a) * factor for (part, factor), a in pieces], axis=-1)

    def to_primal(self, values: Array) -> Array:
        pieces = zip(self._parts, np.split(values, self._splits), strict=True)
        return np.concatenate([part.to_primal(a) / factor for (part, factor), a in pieces])
