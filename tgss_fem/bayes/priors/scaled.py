"""A prior whose standard deviation differs from place to place."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.priors.base import Prior, Shape, Support
from tgss_fem.linalg.sparse import scaled
from tgss_fem.parallel import Array, Comm, reduced


@dataclass(frozen=True)
class Scaled:
    """The `Prior` of s·h, where h has the `inner` one. It lives on the mesh itself."""

    inner: Prior
    comm: Comm = field(compare=False)
    factors: Array = field(compare=False)

    @property
    def shape(self) -> Shape:
        return self.inner.shape

    @property
    def log_hyperprior(self) -> float:
        return self.inner.log_hyperprior

    @property
    def condition(self) -> float:
        return self.inner.condition

    @property
    def width(self) -> int:
        return self.inner.width

    @property
    def log_determinant(self) -> float:
        return self.inner.log_determinant - 2 * float(
            reduced(self.comm, np.log(self.factors).sum())
        )

    @cached_property
    def precision(self) -> PETSc.Mat:
        return scaled(self.inner.precision, 1 / self.factors, 1 / self.factors)

    def covariance(self, rows: Array) -> Array:
        return self.inner.covariance(rows * self.factors) * self.factors

    def gram(self, rows: Array) -> Array:
        return self.inner.gram(rows * self.factors)

    def energy(self, rows: Array) -> Array:
        return self.inner.energy(rows / self.factors)

    def loads(self, numbers: range) -> Array:
        return self.inner.loads(numbers) / self.factors

    def draws(self, numbers: range) -> Array:
        return self.inner.draws(numbers) * self.factors

    def rough_draws(self, count: int) -> Array:
        return self.inner.rough_draws(count) * self.factors

    def mode_variance(self, rank: float) -> float:
        return self.inner.mode_variance(rank)

    def neighbours(self, diagonal: bool = True) -> list["Scaled"]:
        return [replace(self, inner=each) for each in self.inner.neighbours(diagonal)]

    def on(self, support: Support) -> "Scaled":
        return replace(self, inner=self.inner.on(support))


def unscaled(prior: Prior) -> Prior:
    return prior.inner if isinstance(prior, Scaled) else prior
