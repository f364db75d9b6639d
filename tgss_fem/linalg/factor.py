"""A sparse matrix factorised by MUMPS, for blocks of loads and for its determinant."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from tgss_fem.errors import SolveError
from tgss_fem.linalg.blocks import as_dense
from tgss_fem.linalg.stacking import from_own_rows, own_rows
from tgss_fem.parallel import Array, Comm

# MUMPS's controls and results, by the numbers of its manual.
_MATCHING, _ORDERING, _SPARE_MEMORY, _DETERMINANT = 6, 7, 14, 33
_MINIMUM_FILL, _AUTOMATIC = 2, 7
_MANTISSA, _EXPONENT = 12, 34
_OUT_OF_SPARE_MEMORY, _UNMATCHED = (-8, -9, -17, -20), -6
# The default way to pair zero diagonals with pivots can take ten times as long as the factors.
# The quick way now and then finds no pairing where there is one.
_BOTTLENECK = 2
# Up to this size, nested dissection takes longer to find than it saves; by the mesh's dimension.
_SMALL = {1: math.inf, 2: 300_000, 3: 5_000}
# Up to this size, each rank factorises a copy and solves for its share of the loads.
_COPIED = 20_000


class Factor:
    """LDLᵀ with pivoting, so the matrix need not be definite; or LU if it is not `symmetric`."""

    def __init__(self, mat: PETSc.Mat, dimension: int, symmetric: bool = True) -> None:
        self._comm: Comm = mat.comm.tompi4py()
        self._widths: list[int] | None = None
        size = mat.size[0]
        if self._comm.size > 1 and size <= _COPIED:
            pieces = self._comm.allgather(own_rows(mat))
            self._widths = [piece.shape[0] for piece in pieces]
            mat = from_own_rows(MPI.COMM_SELF, sparse.vstack(pieces, "csr"), size)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        # Pivots that are put off need more memory than MUMPS foresees; in per cent.
        for spare, matching in ((100, _BOTTLENECK), (1000, _AUTOMATIC)):
            self._pc = PETSc.PC().create(mat.comm)
            self._pc.setType("cholesky" if symmetric else "lu")
            self._pc.setFactorSolverType("mumps")
            self._pc.setOperators(mat)
            self._pc.setFactorSetUpSolverType()
            self._factors = factors = self._pc.getFactorMatrix()
            factors.setMumpsIcntl(_MATCHING, matching)
            factors.setMumpsIcntl(
                _ORDERING, _MINIMUM_FILL if size <= _SMALL[dimension] else _AUTOMATIC
            )
            factors.setMumpsIcntl(_SPARE_MEMORY, spare)
            factors.setMumpsIcntl(_DETERMINANT, 1)
            self._pc.setUp()
            if (status := factors.getMumpsInfog(1)) not in (*_OUT_OF_SPARE_MEMORY, _UNMATCHED):
                break
        # Copies may be ordered differently, and the ranks must agree to the last bit.
        result = status, abs(factors.getMumpsRinfog(_MANTISSA)), factors.getMumpsInfog(_EXPONENT)
        status, mantissa, exponent = min(self._comm.allgather(result))
        if status < 0 or not 0 < mantissa < math.inf:
            raise SolveError(
                f"a sparse matrix could not be factorised (MUMPS's status is {status})"
            )
        self.log_determinant: float = math.log(mantissa) + math.log(2) * exponent
        """log |det|."""

    def solve(self, rows: Array) -> Array:
        if self._widths is None:
            return self._solved(rows)
        comm = self._comm
        whole = np.hstack(comm.alltoall(np.array_split(rows, comm.size)))
        parts = np.split(self._solved(whole), np.cumsum(self._widths)[:-1], axis=1)
        return np.vstack(comm.alltoall(parts))

    def _solved(self, rows: Array) -> Array:
        result, comm = np.empty(rows.shape), self._factors.comm
        if len(rows):
            with as_dense(comm, rows) as loads, as_dense(comm, result) as solutions:
                self._factors.matSolve(loads, solutions)
        return result
