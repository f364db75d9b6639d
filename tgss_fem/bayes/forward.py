"""What the statistics ask of a forward map F, beyond the `Operator` protocol.

That protocol's value and products with F′ and F′* are enough. A linearization that is `Assembled`
also shows F′ as sparse blocks, which makes coarse grids and a sparse solver possible. For a change
h of the fields and s of the scalars, the data of each experiment then change by

    Σ_f (E_f − O A⁻¹ B_f) h_f + Zᵀs.

A transient experiment is a weighted sum of such steady ones, its stages.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from petsc4py import PETSc

from tgss_fem.bayes.stage_weights import StageWeights
from tgss_fem.linalg.recurrence import Link
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array

if TYPE_CHECKING:
    from tgss_fem.bayes.priors.base import Prior


@dataclass(frozen=True, eq=False)
class Field:
    """An unknown field, in the coordinates in which its prior is Gaussian.

    Attributes:
        entries: Where this rank's values stand among its entries of x.
        laplacian: The matrix of ∫ grad a · grad b, on a grid with the nodes' positions and masses.
        keys: A number for each of this rank's values that does not depend on the partition.
        scale: A change of x that would be large, such as 1 for a logarithm.
        length, sd: The prior's length and standard deviation, if the user set them.
        logarithmic: x is the logarithm of the quantity.
        sharp: It may jump.
        smoothness: The Matérn prior's ν, if the user set it.
        stretch: That prior's length along each axis over `length`. The `laplacian` holds it too.
        sd_factors: The factor on `sd` at each node, if that varies.
        given: The user's own prior, in the place of the Matérn family.
        free_mean: A constant with a wide prior is added to the field.
        least_nodes: No grid with fewer can carry its prior.
        has_sparse_precision: As the sparse solver needs.
    """

    name: str
    entries: slice
    laplacian: System
    keys: Array
    scale: float
    length: float | None = None
    sd: float | None = None
    logarithmic: bool = False
    sharp: bool = False
    smoothness: float | None = None
    stretch: Array | float = 1.0
    sd_factors: Array | None = None
    given: "Prior | None" = None
    free_mean: bool = True
    least_nodes: int = 0
    has_sparse_precision: bool = True


@dataclass(frozen=True, eq=False)
class Scalars:
    """All constants and zones. Rank 0 holds their entries of x; the rest is known to all ranks.

    Attributes:
        entries: Their places among this rank's entries of x.
        mean, sd: Their Gaussian prior, which is wide where the user knows nothing.
        scale: A change of each that would be large.
    """

    entries: Array
    mean: Array
    sd: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class Blocks:
    """The sparse blocks of F′ for one experiment. Its data are this rank's rows of O.

    Attributes:
        matrix: A. Experiments that share it hold the very same object.
        solve: (load, transposed) ↦ A⁻¹ or A⁻ᵀ times the load, by the run's own solver.
        couplings: B for each field, zero in the rows of fixed values; None where it is zero.
        direct: E for each field, as from an unknown fixed value or bias; None where it is zero.
        observer: O, or None if every value of the state is measured.
        columns: Z, with a row for each scalar.
        positions: Of the data, from the low corner of the mesh's bounding box.
    """

    matrix: Matrix
    solve: Callable[[Array, bool], Array]
    couplings: Sequence[PETSc.Mat | None]
    direct: Sequence[PETSc.Mat | None]
    observer: Sparse | None
    columns: Array
    positions: Array


@dataclass(frozen=True, eq=False)
class StageBlocks:
    """As `Blocks`, with one row of O for each sensor. The stage's free values change by V, where

    A V = M Σ_l c_l V_l − Σ_f B_f h_f.

    Attributes:
        matrix, link: None for an initial state that is given.
    """

    matrix: Matrix | None
    link: Link | None
    couplings: Sequence[PETSc.Mat | None]
    direct: Sequence[PETSc.Mat | None]
    observer: Sparse | None


@dataclass(frozen=True, eq=False)
class StagedBlocks:
    """Those of a transient experiment.

    Attributes:
        stages: By their numbers, in order; none if no field is unknown.
        positions, keys: Of this rank's sensors.
    """

    stages: Mapping[int, StageBlocks]
    weights: StageWeights
    columns: Array
    positions: Array
    keys: Array


@runtime_checkable
class Assembled(Protocol):
    """A linearization that can show its sparse blocks."""

    def blocks(self) -> Sequence[Blocks | StagedBlocks]:
        """Those of each experiment, in the order of the data."""


@runtime_checkable
class Simplifiable(Protocol):
    """A linearization that has a cheaper one, whose F′ is good enough for fields."""

    def roughly(self, coarse: bool) -> Assembled:
        """That for a `coarse` grid is the same whatever the accuracy of this one."""
