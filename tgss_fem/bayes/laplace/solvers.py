"""The linear problem d = Jh + noise with Gaussian fields h, and what a way to solve it offers.

With the prior covariance C and the noise's covariance D, the data have K = JCJᵀ + D.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from tgss_fem.bayes.priors.base import Prior
from tgss_fem.parallel import Array

# Variances are sampled from so many draws. A standard deviation is then good to 1/√(2·96) = 7 %.
DRAWS = 96
# The relative error of a sum of some thousand products in double precision.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """What the marginal likelihood chooses.

    Attributes:
        priors: One for each field.
        variances: The factor on each prior's covariance.
        noises: The factor on each experiment's σ².
    """

    priors: Sequence[Prior]
    variances: Array
    noises: Array


class Regression(Protocol):
    """The posterior of the fields for one set of hyperparameters, and for any data.

    A mean is given by coefficients, which are linear in the data and mean nothing elsewhere.
    """

    @property
    def log_determinant(self) -> float:
        """log det KD⁻¹."""

    @property
    def counts(self) -> tuple[Array, Array]:
        """The effective number of parameters, split by field and split by experiment."""

    def regress(self, data: Array) -> tuple[Array, Array]:
        """For each row d, the coefficients of the mean h, and d − Jh."""

    def energies(self, coefficients: Array) -> Array:
        """hᵢᵀC⁻¹hⱼ of those means, field by field."""

    def fields(self, coefficients: Array) -> Array:
        """The means themselves."""

    def leverages(self) -> Array:
        """The diagonal of JCJᵀK⁻¹."""

    def variances(self) -> Array:
        """The posterior variance at each node."""


class GaussianSolver(Protocol):
    """One way to solve the problem for a given J.

    Attributes:
        is_low_rank: Then a new set of hyperparameters costs little beside a new J.
    """

    is_low_rank: bool

    def predict(self, rows: Array) -> Array:
        """Jh for each row, with J as this solver sees it."""

    def transposed(self, rows: Array) -> Array:
        """The transpose of that."""

    def admits(self, prior: Prior) -> bool:
        """Whether rounding lets it work with this prior."""

    def regression(self, hyperparameters: Hyperparameters) -> Regression: ...
