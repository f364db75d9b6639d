"""The matrix A = ∂R/∂u that some experiments share, for changing unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.sparse import Diagonal, LinearMap, Sparse, added
from tgss_fem.linalg.stacking import from_own_rows, own_rows
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.terms import Term
from tgss_fem.physics.transient.rate import of_time
from tgss_fem.unknowns.vector import Values


@dataclass(frozen=True, eq=False)
class Stiffness:
    """K with the fixed values' rows and columns cut off, and, if there are any, K whole."""

    system: System
    whole: Sparse | None = None


class SharedMatrix:
    """A for the terms that depend on u, with its solver. K is assembled only when it has changed.

    Args:
        grid: The places of u's entries.
        held: Which of this rank's entries are fixed, or None if no rank's are.
        scalar: u is one value at each node, and a symmetric A is taken to be definite.
        stiffness: K, where the terms give the shift alone.

    Attributes:
        components: That of each entry of u and their number, if there are several.
    """

    components: tuple[Array, int] | None = None

    def __init__(
        self,
        terms: Sequence[Term],
        grid: Grid,
        dimension: int,
        held: Array | None = None,
        null: NullSpace | None = None,
        options: Mapping[str, object] | None = None,
        scalar: bool = True,
        stiffness: Stiffness | None = None,
    ) -> None:
        self.terms, self.held, self.null = terms, held, null
        self._grid, self._dimension, self.scalar = grid, dimension, scalar
        self.comm, self._options, self.solver = grid.comm, options, LinearSolver(options)
        self.size = len(grid.mass)
        self.in_stiffness = sorted({name for term in terms for name in term.in_matrix})
        self.linear = all(term.linear for term in terms) and not of_time(self.in_stiffness)
        self._lasting: dict[Term, PETSc.Mat | None] = {}
        self._stiffness, self._assembled_at = stiffness, dict[str, Array]()
        self._ties = null.ties() if null else None

    def like(self, terms: Sequence[Term]) -> "SharedMatrix":
        """One of the same kind for other terms."""
        other = SharedMatrix(
            terms, self._grid, self._dimension, self.held, self.null, self._options, self.scalar
        )
        other.components = self.components
        return other

    def at(
        self, values: Values, u: Array | None = None, plus: LinearMap | None = None
    ) -> tuple[Matrix, Stiffness]:
        """A and K at these values, which the forms must see. A nonlinear equation needs u too.

        Args:
            plus: It is added to A: a diagonal to the shift, and any other to K.
        """
        if isinstance(plus, Sparse) and not self.linear:
            stiffness = self._cut(added([*self._parts(u), plus.mat]))
        else:
            if self._stiffness is None or not self.linear or self._has_moved(values):
                self._stiffness, self._assembled_at = self._assembled(u), dict(values)
            stiffness = self._stiffness
            if isinstance(plus, Sparse):
                own = stiffness.whole.mat if stiffness.whole else stiffness.system.stiffness
                stiffness = self._cut(
                    from_own_rows(self.comm, own_rows(plus.mat) + own_rows(own), self.size)
                )
        shift = self.shift() + plus.entries if isinstance(plus, Diagonal) else self.shift()
        if self._ties is not None:
            shift = shift + self._ties * stiffness.system.typical_diagonal
        return Matrix(stiffness.system, shift, self.null), stiffness

    def shift(self) -> Array:
        """What the lumped terms add to the diagonal of K."""
        shifts = [shift for term in self.terms if (shift := term.shift()) is not None]
        return sum(shifts[1:], shifts[0]) if shifts else np.zeros(self.size)

    def lasting_system(self) -> System:
        """K, where it depends on neither u nor an unknown."""
        self._stiffness = self._stiffness or self._assembled(None)
        return self._stiffness.system

    def _has_moved(self, values: Values) -> bool:
        if not self.in_stiffness:
            return False
        same = all(np.array_equal(values[n], self._assembled_at[n]) for n in self.in_stiffness)
        return not self.comm.allreduce(same, MPI.LAND)

    def _parts(self, u: Array | None) -> list[PETSc.Mat]:
        parts = []
        for term in self.terms:
            part = self._lasting[term] if term in self._lasting else term.matrix(u)
            if term.linear and not term.in_matrix and (self.in_stiffness or not self.linear):
                self._lasting[term] = part
            parts += [] if part is None else [part]
        return parts

    def _assembled(self, u: Array | None) -> Stiffness:
        alone = len(parts := self._parts(u)) == 1 and not any(self._lasting.values())
        return self._cut(parts[0] if alone else added(parts))

    def _cut(self, mat: PETSc.Mat) -> Stiffness:
        definite = self.scalar and self._is_symmetric(mat)
        if self.held is None:
            return Stiffness(System(self._grid, mat, self._dimension, definite=definite))
        # The copy is the one to change: the assembled matrix lives in NumPy's arrays, and PETSc
        # corrupts the heap if it must add a missing diagonal entry to those.
        whole, mat = Sparse(mat), mat.copy()
        system = System(self._grid, mat, self._dimension, 1.0 - self.held, definite=definite)
        rows = mat.owner_range[0] + np.flatnonzero(self.held).astype(PETSc.IntType)
        mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        mat.setDiagonal(mat.getDiagonal())  # zeros too must be stored for the next call
        mat.zeroRowsColumns(rows, system.typical_diagonal or 1.0)
        return Stiffness(system, whole)

    def _is_symmetric(self, mat: PETSc.Mat) -> bool:
        matrix, probe = (
            Sparse(mat),
            np.random.default_rng(self.comm.rank).uniform(-1, 1, mat.local_size[0]),
        )
        image = matrix @ probe
        skew = image - matrix.transposed(probe)
        difference, size = reduced(self.comm, [skew @ skew, image @ image])
        return bool(difference <= 1e-24 * size)
