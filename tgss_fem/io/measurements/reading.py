"""Choosing the reader for a file, and the checks that all kinds of measurements share."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.grids import ARRAY_SUFFIXES, read_grid
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import AXIS_NAMES, Samples
from tgss_fem.io.measurements.tables import read_table
from tgss_fem.quoting import quoted

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


def read_measurements(data: DataFile, sigma: float | str | None, axes: tuple[int, ...]) -> Samples:
    """The measurements of a file, without the missing ones.

    Args:
        data: The file and how to read it.
        sigma: The standard deviation, or the name of the column or array that holds it.
        axes: The coordinate axes along which the mesh extends; the file must give these.
    """
    samples = _read(data, sigma if isinstance(sigma, str) else None, axes)
    absent = np.isnan(samples.values)
    if data.missing is not None:
        absent |= samples.values == data.missing
    if absent.all():
        raise InputError(f"{data.file}: every value is missing; check the file and `field`")
    samples = samples.select(~absent)
    _check(samples, data.file, axes)
    deviations = None
    if samples.sigma is not None:
        deviations = samples.sigma * data.gain
    elif sigma is not None:
        deviations = np.full(len(samples.values), float(sigma))
    return replace(
        samples,
        points=samples.points * data.scale,
        values=samples.values * data.gain + data.offset,
        sigma=deviations,
        missing=int(absent.sum()),
    )


def read_points(path: str | Path, axes: tuple[int, ...]) -> Samples:
    """The points of a table of sensor positions. Its other columns are ignored."""
    samples = read_table(DataFile(file=Path(path)), None, axes, with_values=False)
    _check(samples, Path(path), axes)
    return samples


def _read(data: DataFile, sigma_name: str | None, axes: tuple[int, ...]) -> Samples:
    suffix = data.file.suffix.lower()
    if suffix not in (*_TABLE_SUFFIXES, *ARRAY_SUFFIXES):
        # Imported late, since the mesh readers load meshio and VTK.
        from tgss_fem.io.measurements import point_arrays

        if point_arrays.is_mesh_file(data.file):
            return point_arrays.read_point_array(data, sigma_name)
    if data.extent is None and suffix not in ARRAY_SUFFIXES:
        return read_table(data, sigma_name, axes)
    if sigma_name is not None:
        raise InputError(
            f"{data.file}: a grid has no column {quoted(sigma_name)}; give sigma as a number"
        )
    return read_grid(data, axes)


def _check(samples: Samples, path: Path, axes: tuple[int, ...]) -> None:
    def refuse(bad: NDArray[np.bool_], name: str, numbers: NDArray[np.float64], fix: str) -> None:
        if count := int(bad.sum()):
            first = int(bad.argmax())
            state = "missing" if np.isnan(numbers[first]) else f"{numbers[first]:g}"
            others = f" (and in {count - 1:,} more)" if count > 1 else ""
            raise InputError(f"{path}, {samples.place(first)}: {name} is {state}{others}; {fix}")

    for axis, coordinate in enumerate(samples.points.T):
        bad = ~np.isfinite(coordinate) if axis in axes else np.isinf(coordinate)
        refuse(bad, AXIS_NAMES[axis], coordinate, "give the point's position, or remove it")
    values, sigma = samples.values, samples.sigma
    refuse(np.isinf(values), "the value", values, "write NaN for a missing measurement")
    if sigma is not None:
        bad = ~(np.isfinite(sigma) & (sigma > 0))
        refuse(bad, "sigma", sigma, "give a standard deviation > 0 beside every value")
