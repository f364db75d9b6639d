"""PETSc matrices and vectors made from, and applied to, this rank's NumPy rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np

from tgss_fem.parallel import Array, Comm, ask


def vector(comm: Comm, values: Array) -> PETSc.Vec:
    result = PETSc.Vec().createMPI((len(values), PETSc.DECIDE), comm=comm)
    result.array_w[:] = values
    return result


def from_csr(
    comm: Comm, starts: Array, columns: Array, values: Array, owned_columns: int
) -> PETSc.Mat:
    """The matrix of which this rank has these rows. It may take the arrays for its own."""
    sizes = (len(starts) - 1, PETSc.DECIDE), (owned_columns, PETSc.DECIDE)
    if comm.size == 1:
        in_order = np.ones(len(columns) + 1, dtype=bool)
        np.greater(columns[1:], columns[:-1], out=in_order[1:-1])
        in_order[starts] = True
        if in_order.all():
            return PETSc.Mat().createAIJWithArrays(sizes, (starts, columns, values), comm=comm)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns, values), comm=comm)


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
        return cls(from_csr(comm, *csr, owned_columns))

    @classmethod
    def from_column(cls, comm: Comm, column: Array) -> "Sparse":
        """The matrix with this one column, which belongs to rank 0."""
        zeros = np.zeros((len(column), 1), dtype=int)
        return cls.from_rows(comm, zeros, column[:, None], int(comm.rank == 0))

    def __matmul__(self, values: Array) -> Array:
        self._right.array_w[:] = values
        self.mat.mult(self._right, self._left)
        return self._left.array_r.copy()

    def transposed(self, values: Array) -> Array:
        """Aᵀ times the values, or times each of their rows."""
        if values.ndim > 1:
            return np.array([self.transposed(row) for row in values])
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


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A diagonal matrix that acts like a `Sparse` one."""

    comm: Comm
    entries: Array

    def __matmul__(self, values: Array) -> Array:
        return self.entries * values

    transposed = __matmul__

    @property
    def mat(self) -> PETSc.Mat:
        count = len(self.entries)
        columns = (self.comm.exscan(count) or 0) + np.arange(count)
        return Sparse.from_rows(self.comm, columns[:, None], self.entries[:, None], count).mat


type LinearMap = Sparse | Diagonal


def mark_symmetric(mat: PETSc.Mat) -> None:
    """Its pattern need not be: of two entries that are zero but for rounding, one may be stored.
    PETSc's nested dissection never ends if it is told otherwise.
    """
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    mat.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, False)


def added(mats: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """The sum of one or more matrices, as a new one."""
    total = mats[0].copy()
    for mat in mats[1:]:
        total.axpy(1.0, mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def total(maps: Iterable[LinearMap | None]) -> LinearMap | None:
    """The sum of the maps, in which None stands for zero."""
    present = [each for each in maps if each is not None]
    if len(present) < 2:
        return present[0] if present else None
    return Sparse(added([each.mat for each in present]))


def scaled(mat: PETSc.Mat, rows: Array | None = None, columns: Array | None = None) -> PETSc.Mat:
    """diag(rows) · mat · diag(columns), as a new matrix."""
    result, comm = mat.copy(), mat.comm.tompi4py()
    result.diagonalScale(*(None if v is None else vector(comm, v) for v in (rows, columns)))
    return result
