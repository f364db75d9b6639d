"""Matérn priors on any mesh, as solutions of (1 − ℓ²Δ)^(p/2) h = white noise.

With the lumped mass M and L = M + ℓ²K, the covariance is a multiple of (L⁻¹M)^(p−1) L⁻¹. In d
dimensions such a field has ν = p − d/2 derivatives. With a length for each axis, K is the matrix of
the Laplacian in the stretched coordinates, and ℓ their geometric mean.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.priors.base import Shape, Support
from tgss_fem.bayes.tolerances import Stream
from tgss_fem.linalg.blocks import times, white_noise
from tgss_fem.linalg.factor import Factor
from tgss_fem.linalg.sparse import product, vector
from tgss_fem.linalg.stacking import pruned
from tgss_fem.parallel import Array, reduced

# The powers p are this one and its double. They are even, so that the precision has a sparse root,
# and p = 2 is the least that gives a continuous field in up to three dimensions.
_ROUGH = 2
ORDERS = _ROUGH, 2 * _ROUGH
# The hyperprior of the correlation range is log-normal. Its 95 % run from a twentieth of the body's
# size to over three times that size, which is all that can be told apart.
_USUAL_RANGE, _RANGE_FACTOR = 0.4, 3.0


class MaternFamily:
    """Matérn priors on a ladder of lengths, or of the user's. They share their solvers."""

    def __init__(self, support: Support) -> None:
        self.support, mesh = support, support.field.laplacian.grid
        self.grid, self.dimension = support.laplacian.grid, support.laplacian.dimension
        self.size = float(mesh.extent.max())
        self.measure = float(reduced(mesh.comm, mesh.mass.sum()))
        # A box of the same measure stands in for the body where its modes are counted.
        sides = np.sort(mesh.extent / support.field.stretch)[-self.dimension :]
        self.sides = sides * (self.measure / sides.prod()) ** (1 / self.dimension)
        stated = support.field.smoothness
        self.orders = ORDERS if stated is None else (round(stated + self.dimension / 2),)
        self._stiffness = pruned(support.laplacian.stiffness)
        diagonal = self._stiffness.getDiagonal().array_r
        stiffest = np.max(diagonal / self.grid.mass, initial=0)
        self.top_eigenvalue = 2 * float(reduced(mesh.comm, stiffest, MPI.MAX))
        self._operators: dict[float, tuple[PETSc.Mat, Factor]] = {}
        self._rough = np.zeros((0, len(support.keys)))

    def __call__(self, shape: Shape | None = None) -> "Matern":
        """The prior of this length and order, or the one to start with."""
        length, order = shape or (self.support.field.length or self.size / 8, self.orders[0])
        return Matern(self, length, int(order))

    def operator(self, length: float) -> tuple[PETSc.Mat, Factor]:
        """L and its factors. Only the latest few lengths are kept."""
        if length not in self._operators:
            mat = self._stiffness.copy()
            mat.scale(length**2)
            mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            mat.setDiagonal(vector(self.grid.comm, self.grid.mass), PETSc.InsertMode.ADD_VALUES)
            self._operators = dict(list(self._operators.items())[-3:])
            self._operators[length] = mat, Factor(mat, self.dimension)
        return self._operators[length]

    def noise(self, draws: range, stream: int) -> Array:
        """Draws from N(0, M)."""
        support = self.support
        return white_noise(support.keys, draws, stream, support.number) * np.sqrt(self.grid.mass)

    def rough_draws(self, count: int) -> Array:
        if missing := range(len(self._rough), count):
            length = min(self.support.field.length or math.inf, self.size / 16)
            rough = Matern(self, length, _ROUGH)
            more = rough.smoothed(self.noise(missing, Stream.RANGE_FINDER))
            self._rough = np.concatenate([self._rough, more])
        return self._rough[:count]


@dataclass(frozen=True)
class Matern:
    """One `Prior` of the family: C = SMS with S = (L⁻¹M)^(p/2−1) L⁻¹ over a normalising factor."""

    family: MaternFamily
    length: float
    order: int

    @property
    def shape(self) -> Shape:
        return self.length, self.order

    @property
    def width(self) -> int:
        return self.order

    @property
    def smoothness(self) -> float:
        return self.order - self.family.dimension / 2

    @property
    def correlation_range(self) -> float:
        """The distance at which the correlation has fallen to about a tenth."""
        return self.length * math.sqrt(8 * self.smoothness)

    @property
    def log_hyperprior(self) -> float:
        reach = self.correlation_range / self.family.size
        return -0.5 * math.log(reach / _USUAL_RANGE, _RANGE_FACTOR) ** 2

    @cached_property
    def _variance(self) -> float:
        """The mean variance before normalising, Σ (1 + ℓ²k²)⁻ᵖ over the box's modes by its measure.

        That sum is ∫ tᵖ⁻¹e⁻ᵗ Σ exp(−tℓ²k²) dt / Γ(p), and the inner one is a product over the axes.
        """
        logs, step = np.linspace(-30, 4, 137, retstep=True)
        t = np.exp(logs)
        sums = 0.5 + self.family.sides[:, None] / (2 * self.length * np.sqrt(np.pi * t))
        total = step * np.sum(t**self.order * np.exp(-t) * np.maximum(sums, 1).prod(axis=0))
        return float(total / math.gamma(self.order) / self.family.measure)

    @property
    def _mass(self) -> Array:
        return self.family.grid.mass

    def smoothed(self, rows: Array) -> Array:
        """S times each row."""
        factor = self.family.operator(self.length)[1]
        rows = factor.solve(rows / math.sqrt(self._variance))
        for _ in range(self.order // 2 - 1):
            rows = factor.solve(rows * self._mass)
        return rows

    def _roughened(self, rows: Array) -> Array:
        """S⁻¹ times each row."""
        mat = self.family.operator(self.length)[0]
        rows = times(mat, rows * math.sqrt(self._variance))
        for _ in range(self.order // 2 - 1):
            rows = times(mat, rows / self._mass)
        return rows

    def covariance(self, rows: Array) -> Array:
        return self.smoothed(self.smoothed(rows) * self._mass)

    def gram(self, rows: Array) -> Array:
        roots = self.smoothed(rows) * np.sqrt(self._mass)
        return reduced(self.family.grid.comm, roots @ roots.T)

    def energy(self, rows: Array) -> Array:
        roots = self._roughened(rows) / np.sqrt(self._mass)
        return reduced(self.family.grid.comm, roots @ roots.T)

    def loads(self, numbers: range) -> Array:
        return self._roughened(self.family.noise(numbers, Stream.PRIOR) / self._mass)

    def draws(self, numbers: range) -> Array:
        return self.smoothed(self.family.noise(numbers, Stream.PRIOR))

    def rough_draws(self, count: int) -> Array:
        return self.family.rough_draws(count)

    @cached_property
    def precision(self) -> PETSc.Mat:
        mat = self.family.operator(self.length)[0]
        scaled = mat.copy()
        scaled.diagonalScale(L=vector(self.family.grid.comm, 1 / self._mass))
        result = product(mat, *[scaled] * (self.order - 1))
        result.scale(self._variance)
        return result

    @property
    def log_determinant(self) -> float:
        grid, factor = self.family.grid, self.family.operator(self.length)[1]
        of_mass = float(reduced(grid.comm, np.log(self._mass).sum()))
        scale = grid.count * math.log(self._variance)
        return self.order * factor.log_determinant - (self.order - 1) * of_mass + scale

    @property
    def condition(self) -> float:
        return (1 + self.length**2 * self.family.top_eigenvalue) ** self.order

    def mode_variance(self, rank: float) -> float:
        """By Weyl's law for the wave number of the mode."""
        family, d = self.family, self.family.dimension
        squared = 4 * math.pi * (rank * math.gamma(d / 2 + 1) / family.measure) ** (2 / d)
        return float((1 + self.length**2 * squared) ** -self.order / self._variance)

    def on(self, support: Support) -> "Matern":
        return MaternFamily(support)(self.shape)

    def neighbours(self, diagonal: bool = True) -> list["Matern"]:
        family, length = self.family, self.length
        others = [order for order in family.orders if order != self.order]
        if family.support.field.length:
            return [Matern(family, length, order) for order in others]
        # At the same length, a smoother field reaches further.
        reaches = [(length * self.order / order, order) for order in others]
        shapes = list(reaches)
        for middle, order in [(length, self.order), *reaches * diagonal]:
            # A steeper spectrum needs closer lengths.
            shapes += [(middle * 4 ** (way / order), order) for way in (1, -1)]
        # Counted in rungs, two ways to one length meet exactly.
        rungs = [(round(2 * math.log2(length / family.size)), order) for length, order in shapes]
        shapes = [(family.size * 2 ** (rung / 2), order) for rung, order in rungs]
        shortest = 0.5 / math.sqrt(family.top_eigenvalue)
        return [Matern(family, *shape) for shape in shapes if shortest <= shape[0] <= family.size]
