"""What a format's reader hands over: a raster of values, or named columns of numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.samples import Floats
from tgss_fem.quoting import printable

# For x and for y, the (a, b, c) of `affine_centres`.
Transform = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What a file says of an image's place and numbers: value = gain · stored + offset."""

    gain: float = 1.0
    offset: float = 0.0
    missing: float | None = None
    transform: Transform | None = None


@dataclass(kw_only=True)
class Raster:
    """An array whose axes run as in an image stack: frames, then z, y and x.

    Attributes:
        read: The stored numbers at these indices of the leading axes, read only when asked for.
        centres: If the file lists them, x, y, … of the pixels, each broadcast over a frame.
        calibrations: One for all, or one for each image that the last two axes hold.
        names: The frames' names, if they have any.
    """

    shape: tuple[int, ...]
    read: Callable[[tuple[int, ...]], NDArray[Any]]
    centres: Sequence[Floats] = ()
    calibrations: Sequence[Calibration] = (Calibration(),)
    names: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    @staticmethod
    def of(array: NDArray[Any], **known: Any) -> "Raster":
        return Raster(shape=array.shape, read=lambda index: np.asanyarray(array[index]), **known)


@dataclass(kw_only=True)
class NamedColumns:
    """A table of points that is not laid out as rows of cells. `times` has one for each point."""

    names: Sequence[str]
    columns: Sequence[NDArray[Any]]
    times: Sequence[str] | None = None
    notes: list[str] = field(default_factory=list)


def check_real(array: NDArray[Any]) -> None:
    if array.dtype.kind not in "fiu" or not array.size:
        raise InputError(
            f"holds {array.size} values of type {printable(str(array.dtype))}; "
            "save a plain array of real numbers"
        )


def affine_centres(shape: Sequence[int], transform: Transform) -> list[Floats]:
    """x and y as a · column + b · row + c, with an (a, b, c) for each. Indices count from 0."""
    rows, columns = np.ogrid[: shape[-2], : shape[-1]]
    return [a * columns + b * rows + c for a, b, c in np.array(transform, float)]


def mesh_centres(positions: Sequence[Floats]) -> list[Floats]:
    """The centres of an array indexed [z, y, x], from the positions along x, y and z."""
    return list(np.meshgrid(*positions[::-1], indexing="ij", sparse=True))[::-1]
