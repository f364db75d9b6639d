"""PETSc matrices and vectors made from, and applied to, this rank's NumPy rows."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from tgss_fem.parallel import Array, Comm, ask


def vector(comm: Comm, values: Array) -> PETSc.Vec:
    result = PETSc.Vec().createMPI((len(values), PETSc.DECIDE), comm=comm)
    result.array_w[:] = values
    return result


class Sparse:
    """A distributed matrix with work vectors of its own, so that products allocate none."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._right, self._left = mat.createVecs()

    @classmethod
    def from_rows(cls, comm: Comm, columns: Array, weights: Array, owned_columns: int) -> "Sparse":
        """The matrix with weights[i, j] in local row i and global column columns[i, j]."""
        used = weights != 0
        starts = np.zeros(len(weights) + 1, dtype=PETSc.IntType)
        np.cumsum(sum(used.T.view(np.int8)), dtype=starts.dtype, out=starts[1:])
        csr = starts, columns[used].astype(PETSc.IntType), weights[used]
        sizes = (len(weights), PETSc.DECIDE), (owned_columns, PETSc.DECIDE)
        return cls(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))

    def __matmul__(self, values: Array) -> Array:
        self._right.array_w[:] = values
        self.mat.mult(self._right, self._left)
        return self._left.array_r.copy()

    def transposed(self, values: Array) -> Array:
        """Aᵀ times the values."""
        self._left.array_w[:] = values
        self.mat.multTranspose(self._left, self._right)
        return self._right.array_r.copy()


def product(first: PETSc.Mat, *others: PETSc.Mat) -> PETSc.Mat:
    """A matrix product that holds on to neither its factors nor its work space."""
    for factor in others:
        tied = first.matMult(factor)
        first = tied.copy()
        tied.destroy()
    return first


def global_numbers(index_map: Any) -> Array:
    """The global number of each local entry of a DOLFINx index map, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def number_globally(comm: Comm, keys: Array) -> tuple[Array, Array]:
    """Number the distinct keys of all ranks; each goes to the lowest rank that has it.

    Returns the number of each entry of `keys`, and this rank's own keys in the order of theirs.
    """
    distinct, inverse = _distinct(keys)
    if comm.size == 1:
        return inverse, distinct
    clerks = distinct % comm.size

    def first_asker(asked: Array, askers: Array) -> Array:
        _, first, same = np.unique(asked, return_index=True, return_inverse=True)
        return askers[first][same]

    owners = ask(comm, clerks, distinct, first_asker)
    own = distinct[owners == comm.rank]
    offset = comm.exscan(len(own)) or 0
    numbers = ask(comm, owners, distinct, lambda asked, _: offset + np.searchsorted(own, asked))
    return numbers[inverse], own


def _distinct(keys: Array) -> tuple[Array, Array]:
    """np.unique with its inverse, without sorting where the keys are dense."""
    if not keys.size or (least := keys.min()) + 8 * keys.size < keys.max():
        distinct, inverse = np.unique(keys, return_inverse=True)
        return distinct, inverse.reshape(keys.shape)
    shifted = keys - least
    present = np.zeros(shifted.max() + 1, dtype=bool)
    present[shifted] = True
    return np.flatnonzero(present) + least, (np.cumsum(present) - 1)[shifted]
