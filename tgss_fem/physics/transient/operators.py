"""The matrix A + sM of a stage, with solves for blocks of loads."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.linalg.factor import COPIED, Factor, SmallLu
from tgss_fem.linalg.factor_store import FactorStore
from tgss_fem.linalg.sparse import Diagonal, LinearMap, Sparse
from tgss_fem.parallel import Array
from tgss_fem.physics.matrices import SharedMatrix
from tgss_fem.unknowns.vector import Values

# Factors are kept for all of a scheme's matrices up to so many of their rows together, by the
# mesh's dimension: about half a gigabyte.
_KEPT_ROWS = {1: 2e7, 2: 1e6, 3: 1e5}
# Beyond so many rows, one rough solve does not repay factors.
_REPAID = 5_000
# So many loads repay factors that are not kept.
_MANY = 10
# The shifts' weights amplify an iterative solver's error up to 10⁵ times.
_TOLERANCE = 1e-12


class StageOperator:
    """Collective. A nonlinear equation is linearised at u and at the du/dt that its terms now see.

    Args:
        company: How many such matrices are used together.
        tolerance: For a rough solution, that of an iterative solver, which a large mesh then gets.
        store: Keeps its factors among theirs. Without one, it keeps them itself.

    Attributes:
        whole: With the rows and columns of fixed values, but for a diagonal part.
        mass: sM.
    """

    def __init__(
        self,
        shared: SharedMatrix,
        values: Values,
        u: Array,
        mass: LinearMap,
        shift: float,
        company: int,
        tolerance: float | None,
        count: Callable[[int], None],
        store: Callable[[Hashable, int, Callable[[], Factor]], Factor] | None,
    ) -> None:
        self._solver, self._count, self._tolerance = shared.solver, count, tolerance or _TOLERANCE
        if isinstance(mass, Diagonal):
            self.mass: LinearMap = Diagonal(mass.comm, shift * mass.entries)
        else:
            self.mass = Sparse(mass.mat.copy())
            self.mass.mat.scale(shift)
        self.matrix, stiffness = shared.at(values, u, self.mass)
        self.whole, system = stiffness.whole, self.matrix.system
        self._plain = plain = self.matrix.null is None and not self._solver.options.given
        self._direct = plain and company * system.grid.count <= _KEPT_ROWS[system.dimension]
        self._direct &= system.definite or SmallLu.suits(system.grid.count, system.dimension)
        self._direct &= not (tolerance and system.definite and system.grid.count > _REPAID)
        self._key, self._store = object(), store or partial(FactorStore().get, None)

    @property
    def factor(self) -> Factor:
        return self._store(self._key, self.matrix.system.grid.count, self._factorised)

    def _factorised(self) -> Factor:
        system, mat = self.matrix.system, self.matrix.assembled(to_factorise=True)
        return Factor(mat, system.dimension) if system.definite else SmallLu(mat)

    def is_positive(self, load: Array) -> bool:
        """Whether it is symmetric and positive definite; without factors, as this load shows."""
        try:
            if self.matrix.system.definite and not self._direct:
                self.solve(load[None])
            return self.matrix.system.definite and (not self._direct or self.factor.is_positive)
        except SolveError:
            return False

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        """For the free values, and for each row of loads."""
        self._count(len(loads))
        if self._direct:
            return self.factor.solve(self.matrix.system.masked(loads), transposed)
        system = self.matrix.system
        if self._plain and system.definite and len(loads) >= _MANY and system.grid.count <= COPIED:
            return self._factorised().solve(system.masked(loads))
        self._solver.renew(self.matrix)
        solutions = [
            self._solver.solve(self.matrix, b, self._tolerance, None, transposed) for b in loads
        ]
        return np.reshape(solutions, loads.shape)
