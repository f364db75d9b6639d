"""Matrices K + diag(shift), on the mesh and on its coarser grids."""

from dataclasses import dataclass, replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.sparse import Sparse, product, scaled, vector
from tgss_fem.linalg.stacking import pruned
from tgss_fem.parallel import Array


@dataclass
class System:
    """K on one grid.

    Attributes:
        stiffness: K, with the rows and columns of fixed nodes cut off from the rest.
        dimension: That of the mesh's cells.
        free: 1 at each node whose value is not fixed, or None if none is.
        interpolation: From these unknowns to the free ones of the next finer system.
        definite: A stable state makes the matrix symmetric and positive definite. Other systems
            have no coarser ones.
    """

    grid: Grid
    stiffness: PETSc.Mat
    dimension: int
    free: Array | None = None
    interpolation: Sparse | None = None
    definite: bool = True

    def masked(self, values: Array) -> Array:
        return values if self.free is None else values * self.free

    @cached_property
    def coarser(self) -> "System | None":
        """The Galerkin system PᵀKP on the next grid."""
        grid = self.grid.coarser if self.definite else None
        if grid is None or grid.interpolation is None:
            return None
        interpolation = grid.interpolation
        if self.free is not None:
            interpolation = Sparse(scaled(interpolation.mat, self.free))
        # In parallel, two products take half the time of MatPtAP.
        restriction = interpolation.mat.transpose(PETSc.Mat())
        stiffness = product(restriction, product(self.stiffness, interpolation.mat))
        return System(grid, stiffness, self.dimension, None, interpolation)

    def times(self, factor: float) -> "System":
        """A multiple of K, on every grid."""
        result = replace(self, stiffness=self.stiffness.copy())
        result.stiffness.scale(factor)
        result.coarser = self.coarser and self.coarser.times(factor)
        return result

    def hierarchy(self) -> list["System"]:
        """This system and all coarser ones."""
        return [self, *(self.coarser.hierarchy() if self.coarser else [])]

    @cached_property
    def typical_diagonal(self) -> float:
        return self.stiffness.getDiagonal().norm(PETSc.NormType.N1) / self.stiffness.size[0]

    @cached_property
    def pruned(self) -> PETSc.Mat:
        """K without the entries that are zero but for rounding, which would fill its factors."""
        return pruned(self.stiffness) if self.definite else self.stiffness

    @cached_property
    def row_sums(self) -> Array:
        """K·1 at the free nodes: what leaks out through the boundary."""
        return self.masked(Sparse(self.stiffness) @ self.masked(np.ones(len(self.grid.mass))))


@dataclass(frozen=True, eq=False)
class Matrix:
    """A = K + diag(shift). A new shift costs no assembly, on any grid.

    With a `null` space the shift includes its ties, so that A itself is regular.
    """

    system: System
    shift: Array
    null: NullSpace | None = None

    def assembled(self, to_factorise: bool = False) -> PETSc.Mat:
        """A copy of A."""
        mat = (self.system.pruned if to_factorise else self.system.stiffness).copy()
        mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        mat.setDiagonal(vector(self.system.grid.comm, self.shift), PETSc.InsertMode.ADD_VALUES)
        return mat

    @cached_property
    def coarser(self) -> "Matrix | None":
        """PᵀAP on the next grid, with the shift's part lumped."""
        system = self.system.coarser
        if system is None or system.interpolation is None:
            return None
        return Matrix(system, system.interpolation.transposed(self.shift))
