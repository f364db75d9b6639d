"""Hilbert spaces of distributed PETSc vectors."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from tgss_fem.parallel import Array, Comm, reduced


class Space:
    """Vectors laid out like `weights`, with ⟨a, b⟩ = Σ weights_i a_i b_i.

    For another inner product ⟨a, b⟩ = aᵀGb, subclass it and override `to_dual` and `to_primal`.
    """

    def __init__(self, weights: PETSc.Vec) -> None:
        self._layout = weights
        self.weights: Array = weights.array_r
        self.size: int = weights.size
        self.comm: Comm = weights.comm.tompi4py()

    @property
    def diagonal(self) -> bool:
        return type(self).to_dual is Space.to_dual

    def vector(self, values: Array | float = 0.0) -> PETSc.Vec:
        """A new vector with these entries on this rank."""
        result = self._layout.duplicate()
        result.array_w[:] = values
        return result

    def to_dual(self, rows: Array) -> Array:
        """Ga for each a along the last axis, which holds this rank's entries."""
        return rows * self.weights

    def to_primal(self, values: Array) -> Array:
        """The Riesz map G⁻¹ of one vector, given by this rank's entries."""
        return values / self.weights

    def gram(self, *vectors: PETSc.Vec) -> Array:
        """All inner products of the vectors, by one dense product and one reduction."""
        rows = np.array([vector.array_r for vector in vectors])
        return reduced(self.comm, self.to_dual(rows) @ rows.T)

    def inner(self, a: PETSc.Vec, b: PETSc.Vec) -> float:
        return float(reduced(self.comm, self.to_dual(a.array_r) @ b.array_r))

    def norm(self, a: PETSc.Vec) -> float:
        return float(np.sqrt(self.inner(a, a)))


def relative_error(space: Space, truth: PETSc.Vec) -> Callable[[PETSc.Vec], float]:
    """x ↦ ‖x − truth‖/‖truth‖, or the plain distance if the truth is zero."""
    scale = space.norm(truth) or 1.0
    return lambda x: space.norm(x - truth) / scale
