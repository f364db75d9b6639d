"""The edges of a mesh, read from its Laplacian, and the slope of a field along them.

The Laplacian's energy is Σ c (hᵢ − hⱼ)² over the pairs of nodes that it couples. Pairs with c < 0,
which obtuse cells and higher degrees have, are left out, so that any weights on the rest give a
matrix that is positive semidefinite.
"""

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.linalg.blocks import times, white_noise
from tgss_fem.linalg.hashing import mix
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, reduced


class Edges:
    """Each edge is listed twice, once by the rank of each end. Every call is collective.

    Attributes:
        couplings: c for each edge that leaves a node of this rank.
        measure: That of the mesh.
    """

    def __init__(self, laplacian: System, keys: Array) -> None:
        grid, mat = laplacian.grid, laplacian.stiffness
        self.comm, self._mass, self._keys = grid.comm, grid.mass, keys
        self.measure = float(reduced(grid.comm, grid.mass.sum()))
        starts, columns, values = mat.getValuesCSR()
        rows = np.repeat(np.arange(len(keys)), np.diff(starts))
        coupled = (values < 0) & (columns != rows + mat.owner_range[0])
        self._near, self._columns = rows[coupled], columns[coupled]
        self.couplings: Array = -values[coupled]
        ones = np.ones((len(self._near), 1))
        self._far = Sparse.from_rows(grid.comm, self._columns[:, None], ones, len(keys))
        offsets = times(self._far.mat, grid.positions.T) - grid.positions[self._near].T
        cells = self._least(grid.mass) ** (1 / laplacian.dimension)
        # Nodes may coincide, as in a discontinuous space.
        self._lengths = np.maximum(np.linalg.norm(offsets, axis=0), NEGLIGIBLE * cells)

    def _least(self, values: Array) -> Array:
        return np.minimum(values[self._near], self._far @ values)

    def _sums(self, amounts: Array) -> Array:
        """Over the edges that leave each node."""
        return np.bincount(self._near, amounts, len(self._mass)).astype(float)

    def differences(self, values: Array) -> Array:
        return values[self._near] - self._far @ values

    def slopes(self, values: Array) -> tuple[Array, float]:
        """|grad h| on each edge, and its mean over the mesh.

        An edge's square is the mean of two: of the slope along it, and of the whole gradient at its
        flatter end. So an edge is steep where it crosses a jump, and not where it ends at one.
        """
        differences = self.differences(values)
        at_nodes = self._sums(self.couplings * differences**2) / (2 * self._mass)
        squares = ((differences / self._lengths) ** 2 + self._least(at_nodes)) / 2
        mean = reduced(self.comm, self._mass @ np.sqrt(at_nodes)) / self.measure
        return np.sqrt(squares), float(mean)

    def matrix(self, couplings: Array) -> PETSc.Mat:
        """The matrix of Σ c (hᵢ − hⱼ)², with other c."""
        count = len(self._mass)
        first = self._far.mat.getOwnershipRangeColumn()[0]
        rows = np.append(self._near, np.arange(count))
        columns = np.append(self._columns, first + np.arange(count))
        order = np.lexsort((columns, rows))
        starts = np.searchsorted(rows[order], np.arange(count + 1))
        values = np.append(-couplings, self._sums(couplings))[order]
        csr = starts.astype(PETSc.IntType), columns[order].astype(PETSc.IntType), values
        return PETSc.Mat().createAIJ([(count, PETSc.DECIDE)] * 2, csr=csr, comm=self.comm)

    def loads(self, couplings: Array, draws: range, *seed: int) -> Array:
        """Draws whose covariance is that matrix: a flow of random sign along each edge."""
        labels = white_noise(self._keys, range(1), *seed)[0]
        keys = (labels[self._near] + self._far @ labels).view(np.uint64)
        roots = np.sign(self.differences(labels)) * np.sqrt(couplings)
        result = np.empty((len(draws), len(labels)))
        for row, draw in zip(result, draws, strict=True):
            bits = mix(keys ^ mix(np.array([draw]))).view(np.int64)
            row[:] = self._sums(np.where(bits < 0, roots, -roots))
        return result
