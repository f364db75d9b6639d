"""The Gaussian prior that stands in for the penalty ∫ |grad h|^p near one field g.

Its energy is ∫ w |grad h|² with w = (|grad g|² + ε²)^(p/2 − 1). As the penalty is concave in
|grad h|², a multiple of this energy plus a constant lies above it, and touches it at g. Taking each
estimate as the next g is iteratively reweighted least squares (IRLS).
"""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.priors.base import Support, symmetric_products
from tgss_fem.bayes.priors.edges import Edges
from tgss_fem.bayes.tolerances import NEGLIGIBLE, Stream
from tgss_fem.linalg.blocks import times, transposed_times, white_noise
from tgss_fem.linalg.factor import Factor
from tgss_fem.linalg.sparse import product, vector
from tgss_fem.parallel import Array, reduced

# p. Total variation has 1, and charges a ramp as much as a jump; below 1 the jump is cheaper.
# Far below 1, a jump stays wherever it first formed.
POWER = 0.75
# ε over the mean slope of g. Slopes below ε count as flat. Both numbers were found by trial.
FLAT = 0.05


class Sharp:
    """A `Prior` that lets a field jump where `iterate` does. On a grid, Q is Galerkin's.

    Args:
        edges: Those of the field's mesh.
        iterate: g, as values on that mesh that are not all equal.

    Attributes:
        spread: The variance of g over the mesh. Q is scaled so that this is its energy too.
    """

    shape, log_hyperprior, width = (), 0.0, 1

    def __init__(self, support: Support, edges: Edges, iterate: Array) -> None:
        self._support, self._edges, self.iterate = support, edges, iterate
        slopes, mean = edges.slopes(iterate)
        couplings = edges.couplings * (1 + (slopes / (FLAT * mean)) ** 2) ** (POWER / 2 - 1)
        shares = support.field.laplacian.grid.mass / edges.measure
        centred = iterate - reduced(edges.comm, shares @ iterate)
        sums = shares @ centred**2, couplings @ edges.differences(iterate) ** 2 / 2
        self.spread, energy = map(float, reduced(edges.comm, sums))
        self._couplings = couplings * self.spread / energy
        # A constant costs next to nothing beside g. That only makes the precision definite.
        self._ridge = NEGLIGIBLE**3 * support.laplacian.grid.mass / edges.measure

    @cached_property
    def precision(self) -> PETSc.Mat:
        mat = self._edges.matrix(self._couplings)
        if (prolongation := self._support.prolongation) is not None:
            mat = product(prolongation.transpose(PETSc.Mat()), product(mat, prolongation))
        mat.setDiagonal(vector(self._edges.comm, self._ridge), PETSc.InsertMode.ADD_VALUES)
        return mat

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self.precision, self._support.laplacian.dimension)

    @property
    def log_determinant(self) -> float:
        return self._factor.log_determinant

    @property
    def condition(self) -> float:
        ratios = self.precision.getDiagonal().array_r / self._ridge
        return 2 * float(reduced(self._edges.comm, ratios.max(initial=0), MPI.MAX))

    def covariance(self, rows: Array) -> Array:
        return self._factor.solve(rows)

    def gram(self, rows: Array) -> Array:
        return symmetric_products(self._edges.comm, rows, self.covariance(rows))

    def energy(self, rows: Array) -> Array:
        return symmetric_products(self._edges.comm, rows, times(self.precision, rows))

    def loads(self, numbers: range) -> Array:
        support = self._support
        flows = self._edges.loads(self._couplings, numbers, Stream.EDGES, support.number)
        at_nodes = white_noise(support.keys, numbers, Stream.PRIOR, support.number)
        return transposed_times(support.prolongation, flows) + np.sqrt(self._ridge) * at_nodes

    def draws(self, numbers: range) -> Array:
        return self.covariance(self.loads(numbers))

    def rough_draws(self, count: int) -> Array:
        return self.draws(range(count))

    def mode_variance(self, rank: float) -> float:
        """It serves to compare neighbours, and this prior has none."""
        return 1.0

    def on(self, support: Support) -> "Sharp":
        return Sharp(support, self._edges, self.iterate)

    def neighbours(self, diagonal: bool = True) -> list["Sharp"]:
        return []
