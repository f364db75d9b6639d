"""Grids of values, such as thermal images, placed in space by their extent."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageSequence

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.matrices import read_matrix
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import AXIS_NAMES, Samples
from tgss_fem.io.text import unreadable
from tgss_fem.quoting import printable

ARRAY_SUFFIXES = (".npy", ".tif", ".tiff")


def read_grid(data: DataFile, axes: tuple[int, ...]) -> Samples:
    """Every pixel at its centre. The array's axes run as in an image stack: z, then y, then x."""
    if data.extent is None:
        raise InputError(
            f"{data.file}: a grid of values holds no positions; give the outer edges of its "
            "pixels in data, as extent = [[x0, y0], [x1, y1]]"
        )
    low, _ = data.extent
    if len(low) < len(axes):
        raise InputError(
            f"{data.file}: extent has {len(low)} coordinate(s), but the mesh extends along "
            f"{', '.join(AXIS_NAMES[axis] for axis in axes)}; give each corner {len(axes)}, "
            "with equal ones across a flat image"
        )
    spans = _spans(data.extent, axes)
    spanned = [axis for axis, (start, end) in spans.items() if start < end]
    array, notes = _read_array(data)
    array = _with_dimensions(array, len(spanned), data.file)
    if array.ndim > 1:
        width, height = (spans[axis][1] - spans[axis][0] for axis in spanned[:2])
        rows, columns = array.shape[-2:]
        if rows != columns and np.isclose(width / rows, height / columns, rtol=0.02, atol=0):
            notes.append(
                f"its {rows} rows and {columns} columns would make square pixels if swapped; "
                "check that each row runs along the extent's first coordinate"
            )
    values = array.astype(np.float64).ravel()
    if data.missing is not None and array.dtype.kind == "f":
        # Compared in the array's own precision, where -999.9 is another number.
        with np.errstate(over="ignore"):
            values[array.ravel() == array.dtype.type(data.missing)] = np.nan
    return Samples(
        points=pixel_centres(data.extent, array.shape, data.origin, axes),
        values=values,
        notes=notes,
        kind="pixel",
        positions=np.arange(array.size),
        grid_shape=array.shape,
    )


def pixel_centres(
    extent: Sequence[Sequence[float]], shape: Sequence[int], origin: str, axes: tuple[int, ...]
) -> NDArray[np.float64]:
    """The points (n, 3) of an array of this shape, with NaN where the extent has no coordinate."""
    points, rank = np.full((*shape, 3), np.nan), 0
    for axis, (start, end) in _spans(extent, axes).items():
        points[..., axis] = start
        if start < end:
            count = shape[-1 - rank]
            centres = start + (np.arange(count) + 0.5) * (end - start) / count
            if rank == 1 and origin == "upper":
                centres = centres[::-1]
            points[..., axis] = centres.reshape(-1, *[1] * rank)
            rank += 1
    return points.reshape(-1, 3)


def _spans(
    extent: Sequence[Sequence[float]], axes: tuple[int, ...]
) -> dict[int, tuple[float, float]]:
    low, high = extent
    directions = axes if len(low) == len(axes) else range(len(low))
    return dict(zip(directions, zip(low, high, strict=True), strict=True))


def _read_array(data: DataFile) -> tuple[NDArray[Any], list[str]]:
    suffix = data.file.suffix.lower()
    if suffix not in ARRAY_SUFFIXES:
        return read_matrix(data)
    try:
        data.file.open("rb").close()
    except OSError as error:
        raise unreadable(data.file, error) from None
    array = _read_npy(data.file) if suffix == ".npy" else _read_tiff(data.file)
    if array.dtype.kind not in "fiu" or not array.size:
        raise InputError(
            f"{data.file}: holds {array.size} values of type {printable(str(array.dtype))}; "
            "save a plain array of real numbers"
        )
    if array.dtype.kind != "f" and (data.gain, data.offset) == (1, 0):
        return array, [
            f"its whole numbers from {array.min()} to {array.max()} are taken as they are; "
            "if they are a camera's counts, set gain and offset in data"
        ]
    return array, []


def _read_npy(path: Path) -> NDArray[Any]:
    # Mapping never unpickles, and checks the declared size against the file's.
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except Exception as error:  # A damaged header surfaces as any of its parser's errors.
        raise InputError(
            f"{path}: is not a whole .npy array of numbers ({printable(str(error), 100)}); "
            "write it again with numpy.save"
        ) from None


def _read_tiff(path: Path) -> NDArray[Any]:
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=["TIFF"]) as image:
            coloured = image.mode == "P" or len(image.getbands()) > 1
            pages = [np.array(page) for page in ImageSequence.Iterator(image) if not _preview(page)]
            array = np.stack(pages)
    except Exception as error:  # Pillow's decoders share no exception type.
        raise InputError(
            f"{path}: cannot be read as a TIFF of values ({printable(str(error), 100)}); "
            "export one channel of 32-bit floats or 16-bit integers, or a CSV matrix"
        ) from None
    if coloured:
        raise InputError(
            f"{path}: holds colours, not measured values; export the radiometric data as one "
            "channel of 32-bit floats or 16-bit integers, or as a CSV matrix"
        )
    return array


def _preview(page: Any) -> bool:
    new_subfile_type, reduced_resolution = 254, 1
    return bool(page.tag_v2.get(new_subfile_type, 0) & reduced_resolution)


def _with_dimensions(array: NDArray[Any], wanted: int, path: Path) -> NDArray[Any]:
    while array.ndim > wanted and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    if array.ndim != wanted:
        raise InputError(
            f"{path}: holds {' × '.join(map(str, array.shape)) or 1} values, but extent spans "
            f"{wanted} direction(s); give a {wanted}-D grid (one frame, one channel), "
            "or change extent"
        )
    return array
