"""A prior from a quadratic penalty ½hᵀQh, with any sparse Q.

Draws need a root of Q⁻¹. With Q scaled to a unit diagonal, that is Σ w_j (Q + s_j)⁻¹, by the third
method of Hale, Higham and Trefethen, "Computing A^α, log(A), and related matrix functions by
contour integrals". Unlike a Cholesky factor, it does not depend on the order of the nodes.
"""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import special

from tgss_fem.bayes.laplace.solvers import DRAWS, ROUNDING
from tgss_fem.bayes.priors.base import symmetric_products
from tgss_fem.bayes.priors.given import Given
from tgss_fem.bayes.tolerances import NEGLIGIBLE, TRIALS, Stream
from tgss_fem.errors import InputError, SolveError
from tgss_fem.linalg.blocks import times, white_noise
from tgss_fem.linalg.factor import Factor
from tgss_fem.linalg.sparse import scaled
from tgss_fem.linalg.stacking import own_rows
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array, reduced

# The relative error of the root, and the ridge over the energy of the longest wave.
_SLIGHT = NEGLIGIBLE**3
_NOT_DEFINITE = (
    "is 0 or negative for some change of the field other than a constant, so it is no prior; "
    "check its signs, or add a small multiple of h**2 * dx"
)


class Penalty(Given):
    """Raises InputError, without a key, unless Q is definite but for the constants. Collective.

    Attributes:
        ignores_constants: Q costs a constant nothing. It then gets a slight ridge.
    """

    def __init__(self, system: System, keys: Array, number: int) -> None:
        grid, self._dimension = system.grid, system.dimension
        super().__init__(comm := grid.comm, keys, number)
        sizes, ones = abs(own_rows(system.stiffness)).sum(axis=1), np.ones((1, len(keys)))
        level = np.abs(times(system.stiffness, ones)[0]) > ROUNDING * sizes
        self.ignores_constants = not comm.allreduce(bool(level.any()), MPI.LOR)
        ridge = _SLIGHT * _longest_wave(system) * grid.mass * self.ignores_constants
        self.precision: PETSc.Mat = Matrix(system, ridge).assembled()
        self._diagonal = self.precision.getDiagonal().array_r.copy()
        if comm.allreduce(not np.all(self._diagonal > 0), MPI.LOR):
            raise InputError(_NOT_DEFINITE)
        try:
            self._factor = Factor(self.precision, system.dimension)
            self._terms = self._rational_root(System(grid, self.precision, system.dimension))
        except SolveError:
            raise InputError(_NOT_DEFINITE) from None
        self.sd = 1.0
        self._check_root()

        draws, shares = self.draws(range(DRAWS)), grid.mass / reduced(comm, grid.mass.sum())
        if self.ignores_constants:
            draws -= reduced(comm, draws @ shares)[:, None]
        self.sd = math.sqrt(reduced(comm, np.mean(draws**2, axis=0) @ shares))
        self._first /= self.sd
        self.precision = self.precision.copy()
        self.precision.scale(self.sd**2)
        self.log_determinant = self._factor.log_determinant + 2 * grid.count * math.log(self.sd)

    def _norm(self, rows: Array) -> float:
        return math.sqrt(reduced(self._comm, np.sum(rows**2)))

    def _probe(self) -> Array:
        return white_noise(self._keys, range(1), Stream.RANGE_FINDER)

    def _rational_root(self, system: System) -> list[tuple[float, Factor]]:
        """Each w_j with the factors of its matrix."""
        roots, probe = np.sqrt(self._diagonal), self._probe()
        for _ in range(TRIALS):
            probe = roots * self._factor.solve(roots * probe / self._norm(probe))
        # Inverse iteration nears the least eigenvalue from above; Gershgorin bounds the largest.
        least, spread = NEGLIGIBLE / self._norm(probe), scaled(self.precision, 1 / roots, 1 / roots)
        self.condition = spread.norm(PETSc.NormType.INFINITY) / least
        if not self.condition * ROUNDING < 1:
            raise InputError(_NOT_DEFINITE)
        count = math.ceil(math.log(4 / _SLIGHT) * math.log(16 * self.condition) / (2 * math.pi**2))
        step = special.ellipkm1(1 / self.condition) / count
        sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * step, 1 - 1 / self.condition)
        weights = 2 / math.pi * step * math.sqrt(least) * dn / cn**2
        shifted = (Matrix(system, s * self._diagonal) for s in least * (sn / cn) ** 2)
        factors = (Factor(each.assembled(), self._dimension) for each in shifted)
        return list(zip(weights, factors, strict=True))

    def _rooted(self, rows: Array) -> Array:
        loads = rows * np.sqrt(self._diagonal)
        terms = (weight / self.sd * factor.solve(loads) for weight, factor in self._terms)
        return sum(terms, np.zeros(rows.shape))

    def _check_root(self) -> None:
        """The root is wrong in each direction of negative energy, which the power method finds."""
        roots, error = np.sqrt(self._diagonal), self._probe()
        for _ in range(TRIALS // 2):
            error /= self._norm(error) or 1.0
            error -= roots * self._rooted(times(self.precision, self._rooted(error)) / roots)
        if not self._norm(error) < NEGLIGIBLE:
            raise InputError(_NOT_DEFINITE)

    def _drawn(self, numbers: range) -> Array:
        return self._rooted(white_noise(self._keys, numbers, Stream.PRIOR, self._number))

    def loads(self, numbers: range) -> Array:
        return times(self.precision, self.draws(numbers))

    def covariance(self, rows: Array) -> Array:
        return self._factor.solve(rows) / self.sd**2

    def gram(self, rows: Array) -> Array:
        return symmetric_products(self._comm, rows, self.covariance(rows))

    def energy(self, rows: Array) -> Array:
        return symmetric_products(self._comm, rows, times(self.precision, rows))


def _longest_wave(system: System) -> float:
    """The least hᵀQh over ∫h² among the half waves along the axes."""
    grid = system.grid
    waves = np.cos(np.pi * grid.positions / grid.extent).T
    energies = np.sum(waves * times(system.stiffness, waves), axis=1)
    energies, squares = reduced(grid.comm, [energies, waves**2 @ grid.mass])
    return float(np.min(energies / squares))
