"""What the statistics ask of a forward map F, beyond the `Operator` protocol.

That protocol's value and products with F′ and F′* are enough. A linearization that is `Assembled`
also shows F′ as sparse blocks, which makes coarse grids and a sparse solver possible. For a change
h of the fields and s of the scalars, the data of each experiment then change by

    Σ_f (E_f − O A⁻¹ B_f) h_f + Zᵀs.

A transient experiment is a weighted sum of such steady ones, its stages.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from petsc4py import PETSc

import numpy as np
from scipy import sparse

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
class StageWeights:
    """Datum i is Σ_k weights[instant_i, k] · (what sensor_i sees of the stage read[k]).

    Attributes:
        weights: Dense or sparse.
        instant, sensor: For each of this rank's data, and so with this rank's sensors.
        modes: Orthonormal columns that span every series that a sensor can see, if they are few.
    """

    read: list[int]
    weights: Any
    instant: Array
    sensor: Array
    modes: Array | None = None
    _matrices: dict[int, tuple[Any, Any]] = field(default_factory=dict)

    def _factors(self, sensors: int) -> tuple[Any, Any]:
        """Where most sensors are read at most times, they are all combined first."""
        if sensors not in self._matrices:
            count, (times, stages) = len(self.instant), self.weights.shape
            if times * sensors <= stages * count // 4:
                first, own = self.weights, sparse.eye_array(times, format="csr")[self.instant]
            else:
                first = sparse.eye_array(stages, format="csr")
                own = sparse.csr_array(self.weights)[self.instant]
            columns = own.indices * np.int64(sensors) + np.repeat(self.sensor, np.diff(own.indptr))
            shape = count, own.shape[1] * sensors
            self._matrices[sensors] = (
                first,
                sparse.csr_array((own.data, columns, own.indptr), shape),
            )
        return self._matrices[sensors]

    def combined(self, seen: Array | Sequence[Array]) -> Array:
        """From (stages, sensors) to the data, or from (stages, rows, sensors) to rows of them."""
        stages, *rows, sensors = np.shape(seen)
        first, second = self._factors(sensors)
        own = np.moveaxis(np.asarray(seen), -1, 1).reshape(stages, -1)
        return np.asarray(second @ (first @ own).reshape(second.shape[1], *rows)).T

    def transposed(self, data: Array, sensors: int) -> Array:
        first, second = self._factors(sensors)
        own = first.T @ (second.T @ data.T).reshape(first.shape[0], -1)
        return np.moveaxis(own.reshape(len(own), sensors, *data.shape[:-1]), 1, -1)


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
