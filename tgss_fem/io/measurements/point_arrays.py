"""Measurements stored at the nodes of a mesh file."""

from pathlib import Path

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.columns import VALIDITY_MASK
from tgss_fem.io.measurements.headings import Heading, find_heading, is_deviation
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import Floats, Samples
from tgss_fem.io.mesh_files import MESH_SUFFIXES, is_bookkeeping, is_scalar, read_point_data
from tgss_fem.quoting import listed, quoted


def is_mesh_file(path: Path) -> bool:
    return path.suffix.lower() in MESH_SUFFIXES


def read_point_array(data: DataFile, sigma_name: str | None) -> Samples:
    """The value at every node, with NaN for what is missing."""
    if data.extent is not None:
        raise InputError(f"{data.file}: a mesh file gives its own points; remove extent from data")
    notes: list[str] = []
    points, arrays = read_point_data(data.file, notes)
    try:
        sigma_key = None if sigma_name is None else _named(arrays, sigma_name, "sigma")
        key = _named(arrays, data.field, "field") if data.field else _only_array(arrays, sigma_key)
        values = _scalars(arrays, key)
        sigma = None if sigma_key is None else _scalars(arrays, sigma_key)
    except InputError as fault:
        raise InputError(f"{data.file}: {fault}") from None
    for name in arrays:
        if name.lower() == VALIDITY_MASK:
            values[np.ravel(arrays[name]) == 0] = np.nan
    if data.field is None and len(arrays) > 1:
        notes.append(f"values are taken from the point array {quoted(key)}")
    return Samples(
        points=np.asarray(points, np.float64),
        values=values,
        sigma=sigma,
        notes=notes,
        kind="node",
        positions=np.arange(len(values)),
    )


def _named(arrays: dict[str, np.ndarray], name: str, key: str) -> str:
    headings = [Heading.read(text) for text in arrays]
    return list(arrays)[find_heading(headings, name, key, "point array")]


def _only_array(arrays: dict[str, np.ndarray], sigma_key: str | None) -> str:
    possible = [
        name
        for name, array in arrays.items()
        if is_scalar(array) and name != sigma_key and not is_bookkeeping(name)
    ]
    likely = [name for name in possible if not is_deviation(Heading.read(name))]
    if len(likely) == 1:
        return likely[0]
    if possible:
        raise InputError(
            f"the values could be in the point arrays {listed(possible)}; "
            f"name one in data, as field = {quoted(possible[0])}"
        )
    raise InputError(
        f"none of the point arrays {listed(arrays)} holds one measured number a node; "
        "save the measurements as a scalar point array"
    )


def _scalars(arrays: dict[str, np.ndarray], name: str) -> Floats:
    array = arrays[name]
    if not is_scalar(array):
        raise InputError(
            f"the point array {quoted(name)} is a vector or a text, not one number a node; "
            "name a scalar array"
        )
    return array.astype(np.float64).ravel()
