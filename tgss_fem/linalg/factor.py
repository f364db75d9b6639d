"""A sparse matrix factorised by MUMPS, for blocks of loads and for its determinant."""

import math

from petsc4py import PETSc

from tgss_fem.errors import SolveError
from tgss_fem.linalg.blocks import through_dense
from tgss_fem.parallel import Array

# MUMPS's controls and results, by the numbers of its manual.
_MATCHING, _ORDERING, _SPARE_MEMORY, _DETERMINANT = 6, 7, 14, 33
# The default way to pair zero diagonals with pivots can take ten times as long as the factors.
_BOTTLENECK = 2
_MINIMUM_FILL, _AUTOMATIC = 2, 7
_MANTISSA, _EXPONENT = 12, 34
# Up to this size, nested dissection takes longer to find than it saves; by the mesh's dimension.
_SMALL = {1: math.inf, 2: 300_000, 3: 5_000}


class Factor:
    """LDLᵀ with pivoting, so the matrix need not be definite; or LU if it is not `symmetric`."""

    def __init__(self, mat: PETSc.Mat, dimension: int, symmetric: bool = True) -> None:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._mat, self._pc = mat, PETSc.PC().create(mat.comm)
        self._pc.setType("cholesky" if symmetric else "lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setOperators(mat)
        self._pc.setFactorSetUpSolverType()
        self._factors = factors = self._pc.getFactorMatrix()
        small = mat.size[0] <= _SMALL[dimension]
        factors.setMumpsIcntl(_ORDERING, _MINIMUM_FILL if small else _AUTOMATIC)
        factors.setMumpsIcntl(_SPARE_MEMORY, 100)
        factors.setMumpsIcntl(_DETERMINANT, 1)
        factors.setMumpsIcntl(_MATCHING, _BOTTLENECK)
        self._pc.setUp()
        if status := min(factors.getMumpsInfog(1), 0):
            raise SolveError(f"a sparse factorisation failed (MUMPS's error {status})")

    @property
    def log_determinant(self) -> float:
        """log |det|."""
        mantissa = abs(self._factors.getMumpsRinfog(_MANTISSA))
        return math.log(mantissa) + math.log(2) * int(self._factors.getMumpsInfog(_EXPONENT))

    def solve(self, rows: Array) -> Array:
        return through_dense(self._mat, rows, rows.shape[1], self._factors.matSolve)
