"""The space of c, with the L² or an H¹ inner product."""

import numpy as np

from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.sparse import Sparse, vector
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array


class SobolevSpace(Space):
    """⟨a, b⟩ = ∫ ab + ℓ² grad a · grad b, with `system` holding the matrix of the Laplacian."""

    def __init__(self, system: System, length: float) -> None:
        super().__init__(vector(system.grid.comm, system.grid.mass))
        self.system, self.length = system, length
        self._laplacian, self._solver = Sparse(system.stiffness), LinearSolver(system)
        self._reaction = self.weights / length**2

    def to_dual(self, rows: Array) -> Array:
        if rows.ndim > 1:
            return np.array([self.to_dual(row) for row in rows])
        return self.weights * rows + self.length**2 * (self._laplacian @ rows)

    def to_primal(self, values: Array) -> Array:
        return self._solver.solve(self._reaction, values / self.length**2, 1e-10)
