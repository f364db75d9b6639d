"""What the statistical model asks of the Gaussian prior of one field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from tgss_fem.bayes.forward import Field
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, Comm, reduced

type Shape = tuple[float, ...]
"""The numbers that pick one prior from a family, such as a length and a smoothness."""


@dataclass(frozen=True, eq=False)
class Support:
    """The nodes that carry a field: those of the mesh, or of a coarser grid.

    Attributes:
        number: The field's place among the fields, which seeds its random draws.
        laplacian, keys: As in `Field`, for these nodes.
        prolongation: From these nodes to the mesh's; None if they are the same.
    """

    field: Field
    number: int
    laplacian: System
    keys: Array
    prolongation: PETSc.Mat | None


class Prior(Protocol):
    """N(0, C) with the precision Q = C⁻¹, scaled so that a typical value has variance 1.

    The marginal likelihood chooses a factor on C, and one prior among the neighbours. Arguments and
    results are blocks: a row for each vector. Every call is collective.
    """

    @property
    def shape(self) -> Shape: ...

    @property
    def log_hyperprior(self) -> float:
        """The logarithm of this shape's probability before any data, up to a constant."""

    @property
    def log_determinant(self) -> float:
        """log det Q."""

    @property
    def condition(self) -> float:
        """About the condition number of Q."""

    @property
    def width(self) -> int:
        """Across how many cells Q links two nodes."""

    @property
    def precision(self) -> PETSc.Mat:
        """Q, if the field `has_sparse_precision`."""

    def covariance(self, rows: Array) -> Array:
        """Cg for each row g."""

    def gram(self, rows: Array) -> Array:
        """gᵢᵀCgⱼ for all pairs of rows."""

    def energy(self, rows: Array) -> Array:
        """hᵢᵀQhⱼ for all pairs of rows."""

    def loads(self, numbers: range) -> Array:
        """The draws with these numbers from N(0, Q)."""

    def draws(self, numbers: range) -> Array:
        """C times those loads: draws from N(0, C)."""

    def rough_draws(self, count: int) -> Array:
        """Other draws, which hold whatever this prior or one near it finds likely."""

    def mode_variance(self, rank: float) -> float:
        """About the variance of the mode of this rank, counted from the smoothest."""

    def neighbours(self, diagonal: bool = True) -> Sequence["Prior"]:
        """The priors to try next, likeliest first. A `diagonal` one differs in two respects."""

    def on(self, support: Support) -> "Prior":
        """The same prior on other nodes."""


def symmetric_products(comm: Comm, rows: Array, images: Array) -> Array:
    """aᵢᵀAaⱼ, from the rows and their images under a symmetric A."""
    products = reduced(comm, rows @ images.T)
    return (products + products.T) / 2
