"""A prior from the covariance of any two nodes.

C = RRᵀ + D. RRᵀ is Nyström's approximation from m of the nodes, and the diagonal D makes up each
node's variance. So C is exact if all nodes are among the m, and else has the right variances.
"""

import math
from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import linalg

from tgss_fem.bayes.priors.given import Given
from tgss_fem.bayes.tolerances import NEGLIGIBLE, Stream
from tgss_fem.errors import InputError
from tgss_fem.linalg.blocks import white_noise
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.hashing import mix
from tgss_fem.parallel import Array, chunks, reduced, together

# The largest m, which takes a few seconds, and the most entries of R, which take 320 MB.
MOST_NODES, _MOST_ENTRIES = 2_500, 40_000_000
# This share of each variance is independent noise, which keeps a smooth covariance invertible.
_NUGGET = NEGLIGIBLE**6

type Kernel = Callable[[Array, Array], Array]
"""The covariance of each pair of nodes, from two arrays with a row that describes each node."""


class Covariance(Given):
    """Raises InputError, without a key, unless the kernel is a covariance. Collective.

    Args:
        labels: The row that describes each of this rank's nodes to the kernel.

    Attributes:
        remainder: The share of the variance that is in D, in the mean over the mesh.
    """

    condition = 1 / _NUGGET

    def __init__(self, grid: Grid, keys: Array, number: int, kernel: Kernel, labels: Array) -> None:
        super().__init__(comm := grid.comm, keys, number)
        count = max(min(grid.count, MOST_NODES, _MOST_ENTRIES // grid.count), 1)
        chosen = self._least(count, mix(keys), labels)
        with together(comm):
            variances = kernel(labels, labels)
            if not np.all(np.isfinite(variances) & (variances > 0)):
                raise InputError("is not above 0 for each point with itself; that is its variance")
            root = _root(_between(kernel, chosen, chosen))
            columns = _between(kernel, labels, chosen).T
        self._root = linalg.solve_triangular(root, columns, lower=True, overwrite_b=True)
        rest = variances - np.einsum("ij,ij->j", self._root, self._root)
        if comm.allreduce(bool(np.any(rest < -(NEGLIGIBLE**3) * variances)), MPI.LOR):
            raise InputError(_INDEFINITE)
        rest = np.maximum(rest, _NUGGET * variances)
        total, left, measure = reduced(
            comm, [grid.mass @ variances, grid.mass @ rest, grid.mass.sum()]
        )
        self.sd, self.remainder = math.sqrt(total / measure), float(left / total)
        self._root /= self.sd
        self._rest = rest / self.sd**2

    def _least(self, count: int, ranks: Array, labels: Array) -> Array:
        """The labels of the nodes that rank lowest, which is the same choice on any partition."""
        own = np.argsort(ranks)[:count]
        ranks, labels = (np.concatenate(self._comm.allgather(a[own])) for a in (ranks, labels))
        return labels[np.argsort(ranks)[:count]]

    def _weights(self, rows: Array) -> Array:
        """Rᵀg for each row."""
        return reduced(self._comm, rows @ self._root.T)

    def covariance(self, rows: Array) -> Array:
        return self._weights(rows) @ self._root + rows * self._rest

    def gram(self, rows: Array) -> Array:
        weights = self._weights(rows)
        return weights @ weights.T + reduced(self._comm, (rows * self._rest) @ rows.T)

    @cached_property
    def _capacitance(self) -> Array:
        """The Cholesky factor of I + RᵀD⁻¹R, for Woodbury's identity."""
        scaled = self._root / np.sqrt(self._rest)
        return linalg.cholesky(np.eye(len(scaled)) + reduced(self._comm, scaled @ scaled.T), True)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """The a and e with h = Ra + e that have the least ‖a‖² + eᵀD⁻¹e, which is hᵀC⁻¹h."""
        weights = linalg.cho_solve((self._capacitance, True), self._weights(rows / self._rest).T).T
        return weights, rows - weights @ self._root

    def energy(self, rows: Array) -> Array:
        weights, rest = self._split(rows)
        return weights @ weights.T + reduced(self._comm, (rest / self._rest) @ rest.T)

    def _drawn(self, numbers: range) -> Array:
        weights = white_noise(
            np.arange(len(self._root)), numbers, Stream.RANGE_FINDER, self._number
        )
        noise = white_noise(self._keys, numbers, Stream.PRIOR, self._number)
        return weights @ self._root + noise * np.sqrt(self._rest)

    def loads(self, numbers: range) -> Array:
        return self._split(self.draws(numbers))[1] / self._rest

    @property
    def log_determinant(self) -> float:
        of_rest = reduced(self._comm, np.log(self._rest).sum())
        return -float(of_rest + 2 * np.log(np.diag(self._capacitance)).sum())

    @property
    def precision(self) -> PETSc.Mat:
        raise TypeError("the inverse of a covariance is dense; see Field.has_sparse_precision")


_INDEFINITE = (
    "is not positive definite on this mesh, so some sum of values would have a negative variance; "
    "give a valid one, such as exp(−distance/length)"
)


def _between(kernel: Kernel, rows: Array, columns: Array) -> Array:
    result = np.empty((len(rows), len(columns)))
    for part in chunks(len(rows), 100):
        count = len(rows[part])
        pairs = np.repeat(rows[part], len(columns), axis=0), np.tile(columns, (count, 1))
        result[part] = kernel(*pairs).reshape(count, len(columns))
    if not np.isfinite(result).all():
        raise InputError("is not finite for some pair of points; make it finite for all")
    return result


def _root(matrix: Array) -> Array:
    if np.abs(matrix - matrix.T).max() > _NUGGET * np.diag(matrix).max():
        raise InputError(
            "changes when its two points are swapped; make it symmetric, as with abs(x) for x"
        )
    root, failed = linalg.lapack.dpotrf(matrix + _NUGGET * np.diag(np.diag(matrix)), lower=True)
    if failed:
        raise InputError(_INDEFINITE)
    return np.asarray(root)
