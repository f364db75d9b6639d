"""The Gaussian prior that stands in for the penalty ∫ |grad h|^p near one field, its guide.

Its energy is ∫ w |grad h|² with w = (|grad guide|² + ε²)^(p/2 − 1). As the penalty is concave in
|grad h|², a multiple of this energy plus a constant lies above it, and touches it at the guide.
"""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.linalg.blocks import times, transposed_times, white_noise
from tgss_fem.linalg.factor import Factor
from tgss_fem.linalg.sparse import product, vector
from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.priors import Support
from tgss_fem.posterior.sharp_edges import Edges

# p. Total variation has 1, and charges a ramp as much as a jump; below 1 the jump is cheaper.
# Far below 1, a jump stays wherever it first formed.
POWER = 0.75
# ε over the guide's mean slope. Slopes below ε count as flat.
FLAT = 0.05
# The energy of a constant beside that of the guide, if they are equally large. It only makes the
# precision definite.
_ANCHOR = 1e-3
_FLOWS, _AT_NODES = 3, 4


class Sharp:
    """A `Prior` that lets a field jump where its guide does. On a grid, Q is Galerkin's.

    Args:
        edges: Those of the field's mesh.
        guide: Values on that mesh, not all equal.

    Attributes:
        spread: The guide's variance over the mesh. Q is scaled so that this is its energy too.
    """

    shape, log_plausibility, width = (), 0.0, 1

    def __init__(self, support: Support, edges: Edges, guide: Array) -> None:
        self._support, self._edges = support, edges
        slopes, mean = edges.slopes(guide)
        couplings = edges.couplings * (1 + (slopes / (FLAT * mean)) ** 2) ** (POWER / 2 - 1)
        shares = support.field.laplacian.grid.mass / edges.measure
        centred = guide - reduced(edges.comm, shares @ guide)
        sums = shares @ centred**2, couplings @ edges.differences(guide) ** 2 / 2
        self.spread, energy = map(float, reduced(edges.comm, sums))
        self._couplings = couplings * self.spread / energy
        self._anchors = _ANCHOR * support.laplacian.grid.mass / edges.measure

    @cached_property
    def precision(self) -> PETSc.Mat:
        mat = self._edges.matrix(self._couplings)
        if (prolongation := self._support.prolongation) is not None:
            mat = product(prolongation.transpose(PETSc.Mat()), product(mat, prolongation))
        mat.setDiagonal(vector(self._edges.comm, self._anchors), PETSc.InsertMode.ADD_VALUES)
        return mat

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self.precision, self._support.laplacian.dimension)

    @property
    def log_determinant(self) -> float:
        return self._factor.log_determinant

    @property
    def condition(self) -> float:
        ratios = self.precision.getDiagonal().array_r / self._anchors
        return 2 * float(reduced(self._edges.comm, ratios.max(initial=0), MPI.MAX))

    def covariance(self, rows: Array) -> Array:
        return self._factor.solve(rows)

    def gram(self, rows: Array) -> Array:
        return self._products(rows, self.covariance(rows))

    def energy(self, rows: Array) -> Array:
        return self._products(rows, times(self.precision, rows))

    def _products(self, rows: Array, images: Array) -> Array:
        products = reduced(self._edges.comm, rows @ images.T)
        return (products + products.T) / 2

    def loads(self, numbers: range) -> Array:
        support = self._support
        flows = self._edges.loads(self._couplings, numbers, _FLOWS, support.number)
        at_nodes = white_noise(support.keys, numbers, _AT_NODES, support.number)
        return transposed_times(support.prolongation, flows) + np.sqrt(self._anchors) * at_nodes

    def draws(self, numbers: range) -> Array:
        return self.covariance(self.loads(numbers))

    def rough_draws(self, count: int) -> Array:
        return self.draws(range(count))

    def mode_variance(self, rank: float) -> float:
        """It serves to compare neighbours, and this prior has none."""
        return 1.0

    def neighbours(self) -> list["Sharp"]:
        return []
