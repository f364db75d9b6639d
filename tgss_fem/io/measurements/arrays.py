"""NumPy's and MATLAB's files: one array, or several by name with coordinates among them."""

import io
import math
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.columns import ask_field
from tgss_fem.io.measurements.contents import NamedColumns, Raster, check_real, mesh_centres
from tgss_fem.io.measurements.coordinates import coordinate_candidates, disagreement
from tgss_fem.io.measurements.flags import flagged, is_flag, may_flag
from tgss_fem.io.measurements.formats import decoding
from tgss_fem.io.measurements.headings import (
    Heading,
    find_heading,
    is_deviation,
    is_time,
    read_headings,
)
from tgss_fem.io.measurements.limits import check_archive, check_count, check_unpacked, dimensions
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import AXIS_NAMES
from tgss_fem.quoting import listed, quoted

Array = NDArray[Any]
Shapes = dict[str, tuple[int, ...]]
Variables = tuple[Shapes, Callable[[str], Array]]

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_HDF5_START = 512  # after MATLAB's own header
_POINT_LISTS = ("points", "coords", "coordinates", "positions", "xy", "xyz")


def read_npy(path: Path, file: BinaryIO, data: DataFile) -> Raster | NamedColumns:
    with decoding("a .npy array of numbers", "write it again with numpy.save"):
        if isinstance(file, io.BytesIO):
            shape, kind = _npy_header(file)
            check_unpacked(math.prod(shape) * kind.itemsize)
            file.seek(0)
            return _lone_array(np.lib.format.read_array(file), data)
        # Mapping never unpickles, and checks the declared size against the file's.
        return _lone_array(np.lib.format.open_memmap(path, mode="r"), data)


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    reader = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, kind = reader(file)
    return shape, kind


def read_npz(
    file: BinaryIO, data: DataFile, sigma_name: str | None, axes: Sequence[int]
) -> Raster | NamedColumns:
    with decoding("a NumPy archive", "write it again with numpy.savez"):
        archive, shapes = zipfile.ZipFile(file), {}
        check_archive(archive)
        for name in archive.namelist():
            shape, kind = _npy_header(archive.open(name))
            check_unpacked(math.prod(shape) * kind.itemsize)
            name = name.removesuffix(".npy")
            is_numeric = kind.kind in "fiuc" or (kind.names and not kind.hasobject)
            if is_numeric or (kind.kind == "b" and is_flag(Heading.read(name))):
                shapes[name] = shape

        def load(name: str) -> Array:
            return np.lib.format.read_array(archive.open(f"{name}.npy"))

        return _from_variables(shapes, load, data, sigma_name, axes)


def read_mat(
    file: BinaryIO, data: DataFile, sigma_name: str | None, axes: Sequence[int]
) -> Raster | NamedColumns:
    """MATLAB indexes (y, x, z, time), so that the later axes move to the front."""
    with decoding("a MATLAB file", "save it again with save -v7"):
        # The header's text may name an older version.
        is_hdf5 = file.read(_HDF5_START + 4)[_HDF5_START:] == b"\x89HDF"
        file.seek(0)
        shapes, stored = (_hdf5_variables if is_hdf5 else _classic_variables)(file)
        if not shapes:
            raise InputError(
                "holds no plain numeric variable; save the fields of a struct s with "
                'save("u.mat", "-struct", "s"), and a table with writetable'
            )

        def load(name: str) -> Array:
            check_unpacked(math.prod(shapes[name]) * 8)
            array = stored(name)
            return array.transpose(*range(array.ndim - 1, 1, -1), 0, 1)

        moved = {name: (*shape[:1:-1], *shape[:2]) for name, shape in shapes.items()}
        return _from_variables(moved, load, data, sigma_name, axes)


def _is_read(name: str, matlab_class: str) -> bool:
    is_logical = matlab_class == "logical"
    return matlab_class in _MATLAB_NUMBERS or (is_logical and is_flag(Heading.read(name)))


def _classic_variables(file: BinaryIO) -> Variables:
    from scipy.io.matlab import loadmat, varmats_from_mat, whosmat

    try:
        listing = whosmat(file)
    except TypeError:  # It fails on an object, such as a table or a string, which has no shape.
        listing = []
        for _, variable in varmats_from_mat(file):
            with suppress(TypeError):
                listing += whosmat(variable)
    found = {name: (shape, kind) for name, shape, kind in listing if _is_read(name, kind)}

    def load(name: str) -> Array:
        array = loadmat(file, variable_names=[name])[name]
        # Doubles that are whole numbers are stored in the smallest type that holds them.
        packed = found[name][1] == "double" and array.dtype.kind in "iu"
        return array.astype(float) if packed else array

    return {name: shape for name, (shape, _) in found.items()}, load


def _hdf5_variables(file: BinaryIO) -> Variables:
    import h5py

    root = h5py.File(file, "r")
    shapes = {
        name: item.shape[::-1]
        for name, item in root.items()
        if isinstance(item, h5py.Dataset)
        and _is_read(name, np.bytes_(item.attrs.get("MATLAB_class", "")).decode())
        and "MATLAB_empty" not in item.attrs
    }
    return shapes, lambda name: root[name][()].T


def _lone_array(array: Array, data: DataFile) -> Raster | NamedColumns:
    """A grid, or a table if it has named fields or the user names its columns."""
    if array.dtype.names:
        check_count(array.shape)
        kinds = {n: "fiub" if is_flag(Heading.read(n)) else "fiu" for n in array.dtype.names}
        names = [n for n in kinds if array[n].dtype.kind in kinds[n]]
        names = [n for n in names if array[n].shape == array.shape]
        return NamedColumns(names=names, columns=[array[name].ravel() for name in names])
    check_real(array)
    if data.columns and array.ndim == 2:
        check_count(array.shape[:1], "rows")
        return NamedColumns(names=[""] * array.shape[1], columns=array.T)  # type: ignore[arg-type]
    return Raster.of(array)


def _from_variables(
    shapes: Shapes,
    load: Callable[[str], Array],
    data: DataFile,
    sigma_name: str | None,
    mesh_axes: Sequence[int],
) -> Raster | NamedColumns:
    names = list(shapes)
    headings = read_headings(names)
    notes: list[str] = []
    placing = _placing(shapes, load, data, mesh_axes, notes)
    lists = [n for n in names if n.lower() in _POINT_LISTS and shapes[n][1:] in ((2,), (3,))]
    sigma = names[find_heading(headings, sigma_name, "sigma", "array")] if sigma_name else None
    time = None
    if data.time and len(names) > 1:
        time = names[find_heading(headings, data.time, "time", "array")]
    if data.field and not (data.columns and len(names) == 1):
        name = names[find_heading(headings, data.field, "field", "array")]
    else:
        taken = [n for n, h in zip(names, headings, strict=True) if h.axis is not None]
        taken += [] if mesh_axes else ["t"]
        # With nothing else, the values are the last coordinate, as in surf(X, Y, Z).
        spare = placing[max(placing)] if len(placing) in (1, 3) else None
        name = _only_values(shapes, [*taken, *placing.values(), *lists, sigma, time], spare)
    notes += [f"values are taken from the array {quoted(name)}"] * (len(names) > 1)
    values = load(name)
    flags = [
        (heading, load(n))
        for n, heading in zip(names, headings, strict=True)
        if may_flag(heading) and n != name and _covers(shapes[n], values.shape)
    ]
    flags = [(h, a.squeeze()) for h, a in flags if isinstance(a, np.ndarray)]  # not sparse
    if (invalid := flagged(Heading.read(name), flags, notes)).any():
        values = np.where(invalid, np.nan, values.squeeze()).reshape(values.shape)
    given = [load(placing[axis]) for axis in sorted(placing) if placing[axis] != name]
    axes = [AXIS_NAMES[axis] for axis in sorted(placing) if placing[axis] != name]
    if lists and not given:
        given = list(load(lists[0]).T)
        axes = list(AXIS_NAMES[: len(given)])
    found: Raster | NamedColumns
    if not (given or mesh_axes) and len(names) > 1:  # one sensor's series
        own = [n for n in names if math.prod(shapes[n]) == values.size]
        found = NamedColumns(
            names=own, columns=[(values if n == name else load(n)).ravel() for n in own]
        )
    elif not given:
        found = _lone_array(values, data)
    else:
        others = [n for n in (sigma, time) if n and (n == sigma or shapes[n] == shapes[name])]
        beside = [load(n) for n in others]
        for array in (values, *given, *beside):
            check_real(array)
        columns = [*given, values, *beside]
        if data.extent is None and len({array.squeeze().shape for array in columns}) == 1:
            check_count(values.shape)
            found = NamedColumns(names=[*axes, name, *others], columns=[c.ravel() for c in columns])
        else:
            found = _placed(values, given, axes)
    if isinstance(found, Raster):
        times = [n for n, h in zip(names, headings, strict=True) if is_time(h) or n == "t"]
        times = [time] if time else times
        if len(times) == 1 and math.prod(shapes[times[0]]) == found.shape[0] < values.size:
            found.names = [f"{time:.12g}" for time in load(times[0]).ravel()]
    found.notes += notes
    return found


def _placing(
    shapes: Shapes,
    load: Callable[[str], Array],
    data: DataFile,
    axes: Sequence[int],
    notes: list[str],
) -> dict[int, str]:
    """The array that holds each coordinate."""
    names, placing = list(shapes), {}
    headings = read_headings(names)
    taken = [i for i, name in enumerate(names) if name == data.field]
    found = coordinate_candidates(
        headings,
        data.coordinates,
        axes,
        taken,
        lambda i: not (load(names[i]) % 1 > 0).any(),
        "array",
    )
    for axis, candidates in found.items():
        # A workspace may hold a scalar x, or the vector x beside its meshgrid X.
        *others, last = [i for i in candidates if math.prod(shapes[names[i]]) > 1] or candidates
        for other in others:
            pair = [load(names[i]).ravel() for i in (other, last)]
            first, second = pair if pair[0].size == pair[1].size else map(np.unique, pair)
            if not np.array_equal(first, second, equal_nan=True):
                raise InputError(disagreement(headings[other], headings[last], axis, "array"))
        placing[axis] = names[last]
    rivals = [i for i, h in enumerate(headings) if h.axis is not None and i not in taken]
    if not data.coordinates and len(rivals) > sum(map(len, found.values())):
        notes.append(f"positions are taken from {listed(placing.values())}")
    return placing


def _covers(flag: tuple[int, ...], values: tuple[int, ...]) -> bool:
    """Whether an array has an entry for each value, or for each of a frame."""
    own, full = ([count for count in shape if count > 1] for shape in (flag, values))
    return bool(own) and own == full[-len(own) :]


def _only_values(shapes: Shapes, taken: list[str | None], spare: str | None) -> str:
    possible = [n for n, shape in shapes.items() if n not in taken and math.prod(shape) > 1]
    headings = dict(zip(possible, read_headings(possible), strict=True))
    likely = [n for n, h in headings.items() if not (is_deviation(h) or is_time(h) or is_flag(h))]
    likely = likely or possible
    # Beside an image, these are its times and its place.
    images = [n for n in likely if sum(count > 1 for count in shapes[n]) > 1]
    if len(likely) == 1 or (len(images) == 1 and set(likely) - {*images} <= {"t", "extent"}):
        return (images or likely)[0]
    if likely:
        raise ask_field("the arrays ", possible, images or likely)
    if spare:
        return spare
    raise InputError(
        f"none of its arrays ({listed(shapes)}) holds measured values; save them as real numbers"
    )


def _placed(values: Array, given: list[Array], axes: list[str]) -> Raster:
    """Values on coordinates that are vectors along the axes, or arrays of a frame's shape."""
    values, given = values.squeeze(), [array.squeeze() for array in given]
    sizes = tuple(array.size for array in given if array.size > 1)
    if sizes and all(array.ndim <= 1 for array in given) and values.ndim >= len(sizes):
        frame, notes = values.shape[-len(sizes) :], []
        if len(sizes) > 1 and frame == sizes == sizes[::-1]:
            notes = [f"the array is taken as indexed [{', '.join(axes[::-1])}], as an image is"]
        elif frame == sizes:
            last = range(-len(sizes), 0)
            values = np.moveaxis(values, last, last[::-1])
        if values.shape[-len(sizes) :] == sizes[::-1]:
            along = iter(mesh_centres([array for array in given if array.size > 1]))
            centres = [next(along) if array.size > 1 else array for array in given]
            return Raster.of(values, centres=centres, notes=notes)
    if sizes and all(values.shape[values.ndim - a.ndim :] == a.shape for a in given):
        return Raster.of(values, centres=given)
    sized = ", ".join(f"{axis} {dimensions(a.shape)}" for axis, a in zip(axes, given, strict=True))
    raise InputError(
        f"its {dimensions(values.shape)} values do not fit their coordinates ({sized}); "
        "save a coordinate for each row and column, or for each value"
    )
