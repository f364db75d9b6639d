"""Choosing the reader for a file, and the checks that all kinds of measurements share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.arrays import read_mat, read_npy, read_npz
from tgss_fem.io.measurements.contents import NamedColumns, Raster
from tgss_fem.io.measurements.exports import read_export
from tgss_fem.io.measurements.formats import format_of
from tgss_fem.io.measurements.grids import grid_samples
from tgss_fem.io.measurements.images import read_png, read_tiff
from tgss_fem.io.measurements.markers import undeclared_markers
from tgss_fem.io.measurements.matrices import read_matrix
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.rows import TextRows
from tgss_fem.io.measurements.samples import Samples
from tgss_fem.io.measurements.tables import column_samples, read_table
from tgss_fem.io.measurements.workbooks import read_sheet
from tgss_fem.io.text import open_unpacked, text_of
from tgss_fem.quoting import quoted

_NEVER_MESHES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".xlsx", ".npy", ".npz", ".tif", ".tiff")


def read_measurements(data: DataFile, sigma: float | str | None, axes: tuple[int, ...]) -> Samples:
    """The measurements of a file, without the missing ones.

    Args:
        data: The file and how to read it.
        sigma: The standard deviation, or the name of the column or array that holds it.
        axes: The coordinate axes along which the mesh extends; the file must give these.
            With none, it is the series of one sensor.
    """
    with naming_file(data.file):
        samples = _read(data, sigma if isinstance(sigma, str) else None, axes)
        absent = np.isnan(samples.values)
        if absent.all():
            raise InputError("every value is missing; check the file and `field`")
        if absent.any():
            samples = samples.select(~absent)
        samples.check(axes)
        deviations = None
        if samples.sigma is not None:
            deviations = samples.sigma * abs(data.gain)
        elif sigma is not None:
            deviations = np.full(len(samples.values), float(sigma))
        return replace(
            samples,
            points=samples.points * data.scale,
            values=samples.values * data.gain + data.offset,
            sigma=deviations,
            missing=int(absent.sum()),
            notes=list(dict.fromkeys(samples.notes + undeclared_markers(samples.values))),
        )


def read_points(path: str | Path, axes: tuple[int, ...]) -> Samples:
    """The points of a table of sensor positions. Its other columns are ignored."""
    data = DataFile(file=Path(path))
    with naming_file(data.file), open_unpacked(data.file) as file:
        found = _contents(file, data, None, axes)
        if isinstance(found, Raster):
            raise InputError("is a grid of values; give the sensors as a table of points")
        read = read_table if isinstance(found, TextRows) else column_samples
        samples = read(found, data, None, axes, with_values=False)  # type: ignore[arg-type]
        samples.check(axes)
    return samples


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Begins every fault with the file's name."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{path}: there is not enough memory to read it; allow the run more, "
            "or crop the data or average neighbouring values"
        ) from None
    except InputError as fault:
        if str(fault).startswith((f"{path}:", f"{path},")):
            raise
        has_place = str(fault).startswith(("row ", "pixel ", "node ", "point "))
        raise InputError(f"{path}{',' if has_place else ':'} {fault}") from None


def _read(data: DataFile, sigma_name: str | None, axes: tuple[int, ...]) -> Samples:
    if axes and data.file.suffix.lower() not in _NEVER_MESHES:
        # Imported late, since the mesh readers load meshio and VTK.
        from tgss_fem.io.measurements import point_arrays

        if point_arrays.is_mesh_file(data.file):
            return point_arrays.read_point_array(data, sigma_name)
    with open_unpacked(data.file) as file:
        found = _contents(file, data, sigma_name, axes)
        if isinstance(found, NamedColumns):
            if data.extent is not None:
                raise InputError("this file gives its own points; remove extent from data")
            return column_samples(found, data, sigma_name, axes)
        if isinstance(found, TextRows) and data.extent is None and data.labels is None:
            return read_table(found, data, sigma_name, axes)
        if not axes:
            raise InputError(
                "is a grid of values, and no series of one sensor; give a table with a column of "
                "times, or name the columns of an array in data, as columns = […]"
            )
        if sigma_name is not None:
            raise InputError(f"a grid has no column {quoted(sigma_name)}; give sigma as a number")
        raster = read_matrix(found, data) if isinstance(found, TextRows) else found
        return grid_samples(raster, data, axes)


def _contents(
    file: BinaryIO, data: DataFile, sigma_name: str | None, axes: tuple[int, ...]
) -> Raster | NamedColumns | TextRows:
    kind = format_of(data.file, file)
    if data.sheet is not None and kind != "workbook":
        raise InputError("is no Excel workbook; remove sheet from data")
    match kind:
        case "tiff":
            return read_tiff(data.file, file)
        case "png":
            return read_png(data.file, file)
        case "npy":
            return read_npy(data.file, file, data)
        case "npz":
            return read_npz(file, data, sigma_name, axes)
        case "mat":
            return read_mat(file, data, sigma_name, axes)
        case "workbook":
            return read_sheet(file, data.sheet, data.delimiter)
    expected = [name for name in (data.field, sigma_name) if name]
    text = text_of(data.file, file, data.encoding, expected)
    return read_export(text, data, axes) or TextRows(text, data.delimiter)
