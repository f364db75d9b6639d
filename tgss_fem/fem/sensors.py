"""Where an experiment is measured."""

from dataclasses import dataclass

from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array


@dataclass(frozen=True)
class Sensors:
    """Where one experiment is measured: this rank's rows.

    Attributes:
        matrix: O, from nodal values to measurements; None if every node is measured.
        positions: Measured from the low corner of the mesh's bounding box, along its axes.
        weights: Those of the inner product of the data.
        keys: A number for each row that does not depend on the partition.
    """

    matrix: Sparse | None
    positions: Array
    weights: Array
    keys: Array

    def observe(self, u: Array) -> Array:
        return u if self.matrix is None else self.matrix @ u

    def spread(self, values: Array) -> Array:
        """OᵀW, the load of the adjoint equation, for some values or for rows of them."""
        weighted = self.weights * values
        return weighted if self.matrix is None else self.matrix.transposed(weighted)
