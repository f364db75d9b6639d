"""Preconditioners for K + diag(shift). Each is set up once and renewed when it wears out."""

from petsc4py import PETSc

import numpy as np

from tgss_fem.linalg.factor import COPIED
from tgss_fem.linalg.sparse import mark_symmetric
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array

# Up to this many nodes on one rank, a factorisation beats multigrid; by the cells' dimension.
_DIRECT_LIMIT = {1: np.inf, 2: 10_000, 3: 1_500}


class ShiftedMatrix:
    """scale·(K + diag(shift)). The scale makes PETSc's absolute thresholds free of units."""

    def __init__(self, system: System, scale: float) -> None:
        self.mat, self._scale = system.stiffness.copy(), scale
        self.mat.scale(scale)
        # Zeros are not stored, and a mixed form has them on the diagonal.
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if system.definite:
            mark_symmetric(self.mat)
        self._work = self.mat.getDiagonal()
        self.diagonal = self._work.array_r.copy()

    def set_shift(self, shift: Array) -> None:
        self._work.array_w[:] = self.diagonal + self._scale * shift
        self.mat.setDiagonal(self._work)


class Preconditioner:
    """PETSc's algebraic multigrid, unless the user's options name another."""

    # More iterations than this call for a renewal.
    worn_after = 25

    def attach(self, pc: PETSc.PC) -> None:
        pc.setType("gamg")

    def options(self) -> dict[str, object]:
        """What petsc4py can set only through the options database."""
        # With PETSc's default of no threshold, stretched cells cost thousands of iterations.
        return {"pc_gamg_threshold": 0.02}

    def prepare(self, shift: Array) -> None:
        """Called before each set-up."""

    def shows_indefinite(self, pc: PETSc.PC) -> bool:
        return False


class Cholesky(Preconditioner):
    worn_after = 7

    def attach(self, pc: PETSc.PC) -> None:
        pc.setType("cholesky")
        pc.setFactorOrdering("nd")

    def options(self) -> dict[str, object]:
        return {}

    def shows_indefinite(self, pc: PETSc.PC) -> bool:
        # Other packages count negative pivots only on request, or not at all.
        return pc.getFactorSolverType() == "petsc" and bool(pc.getFactorMatrix().getInertia()[0])


class Lu(Preconditioner):
    """For any regular matrix."""

    worn_after = 3

    def attach(self, pc: PETSc.PC) -> None:
        pc.setType("lu")
        pc.setFactorSolverType("mumps")

    def options(self) -> dict[str, object]:
        # Pivoting in a saddle point needs more room than MUMPS foresees.
        return {"mat_mumps_icntl_14": 200}


class CopiedLu(Lu):
    """Each rank factorises all of a small matrix, which spares it the talk with the others."""

    def attach(self, pc: PETSc.PC) -> None:
        pc.setType("redundant")

    def options(self) -> dict[str, object]:
        own = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"} | super().options()
        return {f"redundant_{key}": value for key, value in own.items()}


class GridMultigrid(Preconditioner):
    """A V-cycle over the Cartesian grids. Its smoother, Chebyshev on ℓ¹-Jacobi, needs no
    eigenvalue estimate and acts alike on any number of ranks.
    """

    # A renewal costs less than two iterations.
    worn_after = 7

    def __init__(self, system: System, scale: float) -> None:
        self._coarse = system.hierarchy()[1:]
        self._matrices = [ShiftedMatrix(level, scale) for level in self._coarse]
        for matrix in self._matrices:
            # Grid nodes that barely touch the mesh can make PᵀKP singular.
            matrix.diagonal = np.where(matrix.diagonal > 1e-30, matrix.diagonal * (1 + 1e-12), 1)

    def attach(self, pc: PETSc.PC) -> None:
        top = len(self._coarse)
        pc.setType("mg")
        pc.setMGLevels(top + 1)
        for depth, (level, matrix) in enumerate(zip(self._coarse, self._matrices, strict=True)):
            assert level.interpolation is not None
            pc.setMGInterpolation(top - depth, level.interpolation.mat)
            pc.getMGSmoother(top - depth - 1).setOperators(matrix.mat)

    def options(self) -> dict[str, object]:
        direct = "mg_coarse_" if self._coarse else "mg_levels_"
        return {
            "mg_levels_ksp_type": "chebyshev",
            "mg_levels_ksp_max_it": 2,
            "mg_levels_ksp_chebyshev_eigenvalues": "0.2,1.0",
            "mg_levels_pc_type": "jacobi",
            "mg_levels_pc_jacobi_type": "rowl1",
        } | {
            f"{direct}ksp_type": "preonly",
            f"{direct}ksp_max_it": 1,
            f"{direct}pc_type": "redundant",
            f"{direct}redundant_pc_type": "cholesky",
            f"{direct}redundant_pc_factor_mat_ordering_type": "nd",
        }

    def prepare(self, shift: Array) -> None:
        for level, matrix in zip(self._coarse, self._matrices, strict=True):
            assert level.interpolation is not None
            shift = level.interpolation.transposed(shift)
            matrix.set_shift(np.abs(shift))


def choose(system: System, scale: float, copies: bool = True) -> Preconditioner:
    grid = system.grid
    if not system.definite:
        return CopiedLu() if copies and grid.comm.size > 1 and grid.count <= COPIED else Lu()
    if grid.comm.size == 1 and grid.count <= _DIRECT_LIMIT[system.dimension]:
        return Cholesky()
    return GridMultigrid(system, scale)
