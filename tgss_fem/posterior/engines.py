"""The linear problem d = Jh + noise with Gaussian fields h, and what a way to solve it offers.

With the prior covariance C and the noise's covariance D, the data have K = JCJᵀ + D.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from tgss_fem.parallel import Array
from tgss_fem.posterior.priors import Prior


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """What the evidence chooses.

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
    def field_counts(self) -> Array:
        """How many parameters of each field the data determine."""

    @property
    def data_counts(self) -> Array:
        """How many each experiment determines: the sum of its leverages."""

    @property
    def rounding(self) -> float:
        """How many of those counted are only there to hide rounding."""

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


class Engine(Protocol):
    """One way to solve the problem for a given J.

    Attributes:
        cheap: A new set of hyperparameters costs little beside a new J.
        solves: Those made with anything but the Jacobian's own solvers.
    """

    cheap: bool
    solves: int

    def predict(self, rows: Array) -> Array:
        """Jh for each row, with J as this engine sees it."""

    def admits(self, prior: Prior) -> bool:
        """Whether rounding lets it work with this prior."""

    def regression(self, hyperparameters: Hyperparameters) -> Regression: ...
