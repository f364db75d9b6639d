"""A sparse matrix factorised, for blocks of loads and for its determinant."""

import hashlib
import math
import weakref
from collections import deque

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tgss_fem.errors import SolveError
from tgss_fem.linalg.blocks import as_dense
from tgss_fem.linalg.sparse import mark_symmetric
from tgss_fem.linalg.stacking import from_own_rows, own_rows
from tgss_fem.memory import shortage_behind
from tgss_fem.parallel import Array, Comm

# MUMPS's controls and results, by the numbers of its manual.
_MATCHING, _ORDERING, _SPARE_MEMORY, _DETERMINANT = 6, 7, 14, 33
_MINIMUM_FILL, _AUTOMATIC = 2, 7
_MANTISSA, _EXPONENT, _NEGATIVE_PIVOTS = 12, 34, 12
_OUT_OF_SPARE_MEMORY, _UNMATCHED = (-8, -9, -17, -20), -6
_NOT_ALLOCATED, _SINGULAR = (-5, -7, -13, -19), -10
# The default way to pair zero diagonals with pivots can take ten times as long as the factors.
# The quick way now and then finds no pairing where there is one; pivoting alone then serves.
_BOTTLENECK, _NO_MATCHING = 2, 0
# Up to so many entries, nested dissection takes longer to find than it saves; by the mesh's
# dimension.
_MINIMUM_FILL_ENTRIES = {1: math.inf, 2: 1_000_000, 3: 75_000}
# Up to this size, each rank factorises a copy and solves for its share of the loads.
COPIED = 20_000
# With up to so many entries, by the mesh's dimension, PETSc's own factors solve for one load about
# four times as fast as MUMPS's, and for many as fast.
_FEW_ENTRIES = {1: math.inf, 2: 200_000, 3: 10_000}


def check_memory(status: int) -> None:
    """Raise if MUMPS's status, which all ranks share, is that of a failed allocation."""
    if status in _NOT_ALLOCATED and (shortage := shortage_behind(MemoryError())):
        raise shortage


class Factor:
    """LDLᵀ, or LU if the matrix is not `symmetric`. It need not be definite.

    Attributes:
        log_determinant: log |det|.
        is_positive: It is symmetric and positive definite.
    """

    def __init__(self, mat: PETSc.Mat, dimension: int, symmetric: bool = True) -> None:
        self._comm: Comm = mat.comm.tompi4py()
        self._widths: list[int] | None = None
        size = mat.size[0]
        if self._comm.size > 1 and size <= COPIED:
            pieces = self._comm.allgather(own_rows(mat))
            self._widths = [piece.shape[0] for piece in pieces]
            mat = from_own_rows(MPI.COMM_SELF, sparse.vstack(pieces, "csr"), size)
        self.is_positive = symmetric
        found = self._factorised(mat, dimension, symmetric), self.is_positive
        # Copies may be ordered differently, and the ranks must agree to the last bit.
        (status, self.log_determinant), self.is_positive = min(self._comm.allgather(found))
        check_memory(status)
        if status < 0 or not math.isfinite(self.log_determinant):
            raise SolveError(
                f"a sparse matrix could not be factorised (MUMPS's status is {status})"
            )

    def _factorised(self, mat: PETSc.Mat, dimension: int, symmetric: bool) -> tuple[int, float]:
        """A status that is negative for a failure, and log |det|."""
        small = mat.comm.size == 1 and mat.getInfo()["nz_used"] <= _FEW_ENTRIES[dimension]
        found = self._without_pivots(mat) if symmetric and small else None
        return found or self._by_mumps(mat, dimension, symmetric)

    def _without_pivots(self, mat: PETSc.Mat) -> tuple[int, float] | None:
        """None unless the matrix is definite."""
        if not mat.getDiagonal().min()[1] > 0:
            return None
        pattern, self._pc = _renewed(mat)
        self._factors = self._pc.getFactorMatrix()
        if self._pc.getFailedReason() or not (pivots := self._factors.getDiagonal()).min()[1] > 0:
            return None
        weakref.finalize(self, _idle.append, (pattern, self._pc)).atexit = False
        return 0, float(np.log(pivots.array_r).sum())

    def _by_mumps(self, mat: PETSc.Mat, dimension: int, symmetric: bool) -> tuple[int, float]:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        # Pivots that are put off need more memory than MUMPS foresees; in per cent.
        for spare, matching in ((100, _BOTTLENECK), (100, _NO_MATCHING), (1000, _AUTOMATIC)):
            self._pc = PETSc.PC().create(mat.comm)
            self._pc.setType("cholesky" if symmetric else "lu")
            self._pc.setFactorSolverType("mumps")
            self._pc.setOperators(mat)
            self._pc.setFactorSetUpSolverType()
            self._factors = factors = self._pc.getFactorMatrix()
            factors.setMumpsIcntl(_MATCHING, matching)
            factors.setMumpsIcntl(
                _ORDERING,
                _MINIMUM_FILL
                if mat.getInfo()["nz_used"] <= _MINIMUM_FILL_ENTRIES[dimension]
                else _AUTOMATIC,
            )
            factors.setMumpsIcntl(_SPARE_MEMORY, spare)
            factors.setMumpsIcntl(_DETERMINANT, 1)
            self._pc.setUp()
            if (status := factors.getMumpsInfog(1)) not in (*_OUT_OF_SPARE_MEMORY, _UNMATCHED):
                break
        self.is_positive &= not factors.getMumpsInfog(_NEGATIVE_PIVOTS)
        mantissa, exponent = (
            abs(factors.getMumpsRinfog(_MANTISSA)),
            factors.getMumpsInfog(_EXPONENT),
        )
        return status, math.log(mantissa) + math.log(2) * exponent if mantissa > 0 else -math.inf

    def solve(self, rows: Array, transposed: bool = False) -> Array:
        """Only a symmetric matrix or a `SmallLu` may be `transposed`."""
        if self._widths is None:
            return self._solved(rows, transposed)
        comm, widths = self._comm, np.array(self._widths)
        heights = np.diff(np.arange(comm.size + 1) * len(rows) // comm.size)
        height, result = heights[comm.rank], np.empty(rows.shape)
        sent, received = heights * widths[comm.rank], height * widths
        comm.Alltoallv(
            (np.ascontiguousarray(rows, float), sent), (flat := np.empty(received.sum()), received)
        )
        pieces = zip(np.split(flat, np.cumsum(received)[:-1]), widths, strict=True)
        whole = np.hstack([piece.reshape(height, width) for piece, width in pieces])
        parts = np.split(self._solved(whole, transposed), np.cumsum(widths)[:-1], axis=1)
        comm.Alltoallv((np.concatenate(parts, axis=None, out=flat), received), (result, sent))
        return result

    def _solved(self, rows: Array, transposed: bool) -> Array:
        result, comm = np.empty(rows.shape), self._factors.comm
        if len(rows):
            with as_dense(comm, rows) as loads, as_dense(comm, result) as solutions:
                self._factors.matSolve(loads, solutions)
        return result


class SmallLu(Factor):
    """SuperLU's factors of any regular matrix that `suits` it, which serve its transpose too. Where
    each time step has a new matrix, MUMPS's set-up would cost more than they do.
    """

    def __init__(self, mat: PETSc.Mat) -> None:
        super().__init__(mat, 1, symmetric=False)

    @staticmethod
    def suits(size: int, dimension: int) -> bool:
        return size <= (COPIED if dimension < 3 else COPIED // 4)

    def _factorised(self, mat: PETSc.Mat, dimension: int, symmetric: bool) -> tuple[int, float]:
        rows = own_rows(mat)
        # Pivots are compared within a column, and the rows of a mixed form have different units.
        self._scales = 1 / np.maximum(abs(rows).max(axis=1).toarray(), np.finfo(float).tiny)
        rows.data *= np.repeat(self._scales, np.diff(rows.indptr))
        try:
            self._lu = splu(rows.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError:
            return _SINGULAR, 0.0
        return 0, float(np.log(np.abs(self._lu.U.diagonal()) / self._scales).sum())

    def _solved(self, rows: Array, transposed: bool) -> Array:
        if transposed:
            return self._lu.solve(rows.T, "T").T * self._scales
        return self._lu.solve((rows * self._scales).T).T


# Finding the pattern of small factors takes three times as long as their entries. So some that
# are no longer used wait here, each with a digest of its matrix's pattern: enough for all shifts of
# a transient equation, but only a few of a pattern that is not in demand.
_idle: deque[tuple[bytes, PETSc.PC]] = deque(maxlen=64)
_OF_OTHER_PATTERNS = 4


def _renewed(mat: PETSc.Mat) -> tuple[bytes, PETSc.PC]:
    """PETSc's factors of a matrix on one rank, with the digest of its pattern."""
    starts, columns, values = mat.getValuesCSR()
    pattern = hashlib.sha1(starts.tobytes() + columns.tobytes(), usedforsecurity=False).digest()
    if (
        known := next((each for each in list(_idle) if each[0] == pattern), None)
    ) and known in _idle:
        _idle.remove(known)
        own = (pc := known[1]).getOperators()[0]
        mat.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    else:
        # Two patterns take turns, that of the mesh and that of a coarse grid.
        if len({each[0] for each in list(_idle)} - {pattern}) > 1:
            while len(_idle) > _OF_OTHER_PATTERNS:
                _idle.popleft()
        own = PETSc.Mat().createAIJ(mat.size, csr=(starts, columns, values), comm=MPI.COMM_SELF)
        mark_symmetric(own)
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setType("cholesky")
        pc.setFactorOrdering("nd")
        pc.setFactorPivot(zeropivot=0.0)
        pc.setOperators(own)
    pc.setUp()
    return pattern, pc
