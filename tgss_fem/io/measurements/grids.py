"""Grids of values, such as thermal images, placed by their own coordinates or by an extent."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.contents import (
    Calibration,
    Raster,
    Transform,
    affine_centres,
    check_real,
)
from tgss_fem.io.measurements.frames import chosen_frames, mean_of
from tgss_fem.io.measurements.limits import check_count, dimensions
from tgss_fem.io.measurements.markers import without_markers
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import AXIS_NAMES, Floats, Samples, directions
from tgss_fem.io.measurements.times import stacked

Extent = Sequence[Sequence[float]]


def grid_samples(raster: Raster, data: DataFile, axes: tuple[int, ...]) -> Samples:
    """Every pixel of the chosen frame, or of all in a series, at its centre, with NaN for missing
    ones.
    """
    notes = raster.notes
    placed = [each.transform for each in raster.calibrations if each.transform]
    raster = _placed_by(placed[0] if placed else None, raster, data, axes)
    if data.extent is None:
        rank = max(centres.ndim for centres in raster.centres)
    else:
        rank = sum(start < end for start, end in zip(*data.extent, strict=True))
    stack, shape = _frames_and_shape(raster.shape, rank)
    check_count(shape)
    count = math.prod(stack)
    names = raster.names if len(raster.names) == count else ()
    held = f"holds {dimensions(raster.shape)} values, that is {count:,} frames of "
    if data.is_series:
        check_count((count, *shape))
        chosen: Sequence[int] = range(count)
    else:
        chosen = chosen_frames(count, names, data.frame, notes, held + dimensions(shape))
    stated = {number: _calibrations(raster, number, count) for number in chosen}
    if placed:
        place, *others = dict.fromkeys(each.transform for own in stated.values() for each in own)
        if others and data.extent is None:
            raise InputError(
                "its frames lie at different places, so they have no mean and are no series; "
                "choose one in data, as frame = 1"
            )
        raster = _placed_by(place, replace(raster, centres=()), data, axes)
    frames = (_frame(raster, stack, number, stated[number], data) for number in chosen)
    values = next(frames) if data.is_series else mean_of(frames)
    if data.extent is None:
        points = _own_points(raster, shape, axes)
    else:
        points = _points_in_extent(raster, shape, data.extent, data, axes)
    first = Samples(
        points=points.reshape(-1, 3),
        values=values,
        notes=notes,
        kind="pixel",
        positions=np.arange(values.size),
        grid_shape=shape,
    )
    if not data.is_series:
        return first
    return stacked([first, *(replace(first, values=each) for each in frames)], names, data)


def pixel_centres(
    extent: Extent, shape: Sequence[int], origin: str, axes: tuple[int, ...]
) -> Floats:
    """The points (n, 3) of an array of this shape, with NaN where the extent has no coordinate."""
    points, rank = np.full((*shape, 3), np.nan), 0
    for axis, start, end in zip(directions(len(extent[0]), axes), *extent, strict=True):
        points[..., axis] = start
        if start < end:
            count = shape[-1 - rank]
            centres = start + (np.arange(count) + 0.5) * (end - start) / count
            if rank == 1 and origin == "upper":
                centres = centres[::-1]
            points[..., axis] = centres.reshape(-1, *[1] * rank)
            rank += 1
    return points.reshape(-1, 3)


def _placed_by(
    transform: Transform | None, raster: Raster, data: DataFile, axes: tuple[int, ...]
) -> Raster:
    """The raster with the centres of any transform. Refuses one that nothing places."""
    if transform:
        raster = replace(raster, centres=affine_centres(raster.shape, transform))
    given = len(data.extent[0] if data.extent else raster.centres)
    if not given:
        narrow = len(raster.shape) == 2 and len(axes) < raster.shape[1] <= len(axes) + 3
        raise InputError(
            "this grid of values holds no positions; give the outer edges of its pixels in data, "
            "as extent = [[x0, y0], [x1, y1]]"
            + ", or name its columns there if it is a table, as columns = […]"
            * narrow
        )
    if given < len(axes):
        raise InputError(
            f"{'extent' if data.extent else 'the file'} has {given} coordinate(s), but the mesh "
            f"extends along {', '.join(AXIS_NAMES[axis] for axis in axes)}; give each corner "
            f"{len(axes)} in extent, with equal ones across a flat image"
        )
    return raster


def _frames_and_shape(full: tuple[int, ...], rank: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The leading axes that count frames, and a frame's shape. Spare axes of length 1 drop out."""
    kept = list(range(len(full)))
    while len(kept) > rank and (spare := [axis for axis in kept if full[axis] == 1]):
        kept.remove(spare[0])
    if len(kept) < rank or 0 in full:
        raise InputError(
            f"holds {dimensions(full)} values, but extent spans {rank} direction(s); "
            f"give a {rank}-D grid, or change extent"
        )
    return full[: kept[-rank]], tuple(full[axis] for axis in kept[-rank:])


def _calibrations(raster: Raster, number: int, count: int) -> Sequence[Calibration]:
    """Those of one of `count` frames: several if it is a volume, with one for each slice."""
    total = len(raster.calibrations)
    first = number * total // count
    return raster.calibrations[first : first + max(total // count, 1)]


def _frame(
    raster: Raster,
    stack: tuple[int, ...],
    number: int,
    stated: Sequence[Calibration],
    data: DataFile,
) -> Floats:
    stored = raster.read(tuple(map(int, np.unravel_index(number, stack))) if stack else ())
    check_real(stored)
    slices = zip(stored.reshape(len(stated), -1), stated, strict=True)
    return np.concatenate([_values(*each, data, raster.notes) for each in slices])


def _values(stored: NDArray[Any], stated: Calibration, data: DataFile, notes: list[str]) -> Floats:
    values = without_markers(np.asarray(stored), (data.missing, stated.missing), notes)
    values[np.ma.getmaskarray(stored)] = np.nan
    if stated.missing is not None and np.isnan(values).any():
        notes.append(f"the file marks missing values with {stated.missing:.10g}")
    if (stated.gain, stated.offset) != (1, 0):
        _calibrate(values, stated, data, notes)
    elif stored.dtype.kind != "f" and (data.gain, data.offset) == (1, 0):
        notes.append(
            "its whole numbers are taken as they are; "
            "if they are a camera's counts, set gain and offset in data"
        )
    return values


def _calibrate(values: Floats, stated: Calibration, data: DataFile, notes: list[str]) -> None:
    """The file's gain and offset, each unless `data` has its own, which is applied later."""
    replaced = [key for key in ("gain", "offset") if key in data.model_fields_set]
    if "gain" not in replaced:
        values *= stated.gain
    if "offset" not in replaced:
        values += stated.offset / data.gain
    use = f"data replaces its {' and '.join(replaced)}" if replaced else "they are applied"
    notes.append(f"the file states scale {stated.gain:g} and offset {stated.offset:g}; {use}")


def _own_points(raster: Raster, shape: tuple[int, ...], axes: tuple[int, ...]) -> Floats:
    frame = np.broadcast_shapes(*(centres.shape for centres in raster.centres))
    points = np.full((*frame, 3), np.nan)
    for axis, centres in zip(directions(len(raster.centres), axes), raster.centres, strict=True):
        points[..., axis] = centres
    return points.reshape(*shape, 3)


def _points_in_extent(
    raster: Raster, shape: tuple[int, ...], extent: Extent, data: DataFile, axes: tuple[int, ...]
) -> Floats:
    """An extent outranks the file's own positions, which still tell which way its axes run."""
    points = pixel_centres(extent, shape, data.origin, axes).reshape(*shape, 3)
    edges = zip(directions(len(extent[0]), axes), *extent, strict=True)
    spans = [(axis, end - start) for axis, start, end in edges if start < end]
    if len(shape) > 1:
        (rows, columns), (width, height) = shape[-2:], (side for _, side in spans[:2])
        if rows != columns and np.isclose(width / rows, height / columns, rtol=0.02, atol=0):
            raster.notes.append(
                f"its {rows} rows and {columns} columns would make square pixels if swapped; "
                "check that each row runs along the extent's first coordinate"
            )
    frame = np.broadcast_shapes(*(centres.shape for centres in raster.centres))
    if not raster.centres or math.prod(frame) != math.prod(shape):
        return points
    stated = [np.broadcast_to(centres, frame).reshape(shape) for centres in raster.centres]
    stated = [c for c in stated if np.ptp(c)] if len(stated) > len(spans) else stated
    moved = 0.0
    for rank, ((axis, side), own) in enumerate(zip(spans, stated, strict=False), 1):
        own_run, run = (np.diff(c, axis=-rank).sum() for c in (own, points[..., axis]))
        if own_run * run < 0 and not (rank == 2 and "origin" in data.model_fields_set):
            points = np.flip(points, -1 - rank)
        moved = max(moved, np.abs(own - points[..., axis]).max() * shape[-rank] / side)
    if moved > 0.1:
        raster.notes.append(
            f"extent puts pixels up to {moved:.3g} pixel widths from where the file says they "
            "are; without extent and origin, the file's positions are used"
        )
    return points
