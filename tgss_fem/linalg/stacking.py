"""Block matrices: several distributed spaces as one, with each rank's parts side by side."""

from collections.abc import Sequence
from itertools import pairwise

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, Comm


def from_own_rows(comm: Comm, rows: sparse.csr_array, owned_columns: int) -> PETSc.Mat:
    """The matrix of which this rank has these rows, with columns numbered globally."""
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], PETSc.DECIDE), (owned_columns, PETSc.DECIDE)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def own_rows(mat: PETSc.Mat) -> sparse.csr_array:
    starts, columns, values = mat.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(mat.local_size[0], mat.size[1]))


def pruned(mat: PETSc.Mat) -> PETSc.Mat:
    """A square matrix without the entries that are zero but for rounding.

    Right angles make a third to a half of a stiffness matrix so, and they would fill its factors.
    """
    rows = own_rows(mat)
    sizes = np.repeat(np.abs(mat.getDiagonal().array_r), np.diff(rows.indptr))
    rows.data[np.abs(rows.data) < 1e-13 * sizes] = 0
    rows.eliminate_zeros()
    return from_own_rows(mat.comm, rows, mat.local_size[1])


class Stack:
    """Spaces of which this rank has `sizes` entries.

    Attributes:
        parts: Where each space stands among this rank's entries.
    """

    def __init__(self, comm: Comm, sizes: Sequence[int]) -> None:
        self._comm, self._sizes = comm, np.array(comm.allgather(list(sizes)))
        self._starts = np.cumsum(self._sizes).reshape(self._sizes.shape) - self._sizes
        self.parts = [slice(*pair) for pair in pairwise(np.cumsum([0, *sizes]))]
        self._shape = sum(sizes), int(self._sizes.sum())

    def _renumbered(self, space: int, numbers: Array) -> Array:
        """From a space's global numbers to the stack's."""
        ends = np.cumsum(self._sizes[:, space])
        shifts = self._starts[:, space] - (ends - self._sizes[:, space])
        return numbers + shifts[np.searchsorted(ends, numbers, side="right")]

    def _rows(self, count: int, blocks: Sequence[tuple[int, int, PETSc.Mat]]) -> sparse.csr_array:
        """`count` rows with each block at its first row and in its space's columns."""
        total = sparse.csr_array((count, self._shape[1]))
        for first, space, mat in blocks:
            starts, columns, values = mat.getValuesCSR()
            starts = np.pad(starts, (first, count + 1 - first - len(starts)), "edge")
            total += sparse.csr_array(
                (values, self._renumbered(space, columns), starts), total.shape
            )
        return total

    def placed(self, blocks: Sequence[tuple[int, int, PETSc.Mat]]) -> sparse.csr_array:
        """This rank's rows of a square matrix of blocks (row's space, column's space, block)."""
        return self._rows(self._shape[0], [(self.parts[i].start, j, mat) for i, j, mat in blocks])

    def matrix(self, rows: sparse.csr_array) -> PETSc.Mat:
        """The matrix that acts on the stack and has these rows on this rank."""
        return from_own_rows(self._comm, rows, self._shape[0])

    def row(self, blocks: Sequence[tuple[int, PETSc.Mat]]) -> PETSc.Mat:
        """One row of blocks (space, block)."""
        count = blocks[0][1].local_size[0]
        return self.matrix(self._rows(count, [(0, space, mat) for space, mat in blocks]))

    def identity(self, space: int) -> PETSc.Mat:
        count = self._sizes[self._comm.rank, space]
        columns = self._sizes[: self._comm.rank, space].sum() + np.arange(count)[:, None]
        return Sparse.from_rows(self._comm, columns, np.ones((count, 1)), count).mat
