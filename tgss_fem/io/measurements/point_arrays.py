"""Measurements stored at the nodes of a mesh file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.columns import ask_field, is_index
from tgss_fem.io.measurements.flags import flagged, is_flag, may_flag
from tgss_fem.io.measurements.frames import chosen_frames, mean_of
from tgss_fem.io.measurements.headings import Heading, find_frames, find_heading, is_deviation
from tgss_fem.io.measurements.markers import without_markers
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import Samples
from tgss_fem.io.measurements.times import stacked
from tgss_fem.io.mesh_files import MESH_SUFFIXES, is_bookkeeping, is_scalar, read_point_data
from tgss_fem.quoting import listed, quoted


def is_mesh_file(path: Path) -> bool:
    return path.suffix.lower() in MESH_SUFFIXES


def read_point_array(data: DataFile, sigma_name: str | None) -> Samples:
    """The value at every node, with NaN for what is missing."""
    if data.extent is not None:
        raise InputError("a mesh file gives its own points; remove extent from data")
    notes: list[str] = []
    points, arrays = read_point_data(data.file, notes)
    names, headings = list(arrays), [Heading.read(name) for name in arrays]
    sigma_key = sigma_name and names[find_heading(headings, sigma_name, "sigma", "point array")]
    field = data.field or _only_quantity(arrays, sigma_key)
    found = find_frames(headings, field, "point array")
    if len(found) == 1 and data.is_series:
        raise InputError(
            "of a mesh file's time steps only the last is read; export the series as a table "
            "with a column of times"
        )
    if len(found) == 1 and data.frame not in (None, "last"):
        raise InputError(
            "of a mesh file's time steps only the last is read; remove frame from data, "
            "and save the step that is wanted as a file of its own"
        )
    states = [headings[i].state for i in found] * (len(found) > 1)
    held = f"holds {quoted(field)} in {len(found):,} frames"
    chosen: Sequence[int] = range(len(found))
    if not data.is_series:
        chosen = chosen_frames(len(found), states, data.frame, notes, held)
    frames = [
        without_markers(_scalars(arrays, names[found[i]]), [data.missing], notes) for i in chosen
    ]
    frames = frames if data.is_series else [mean_of(frames)]
    sigma = _scalars(arrays, sigma_key).astype(np.float64) if sigma_key else None
    flags = [
        (heading, np.ravel(array))
        for i, (heading, array) in enumerate(zip(headings, arrays.values(), strict=True))
        if may_flag(heading) and is_scalar(array) and i not in found
    ]
    for values in frames:
        values[flagged(headings[found[0]], flags, notes)] = np.nan
    if data.field is None and len(arrays) > 1:
        notes.append(f"values are taken from the point array {quoted(field)}")
    last = Samples(
        points=np.asarray(points, np.float64),
        values=values,
        sigma=sigma,
        notes=notes,
        kind="node",
        positions=np.arange(len(values)),
    )
    if not data.is_series:
        return last
    return stacked([replace(last, values=each) for each in frames], states, data)


def _only_quantity(arrays: dict[str, np.ndarray], sigma_key: str | None) -> str:
    possible = [
        name
        for name, array in arrays.items()
        if is_scalar(array) and name != sigma_key and not is_bookkeeping(name)
    ]
    headings = {name: Heading.read(name) for name in possible}
    likely = list(
        dict.fromkeys(
            heading.quantity
            for name, heading in headings.items()
            if not is_deviation(heading)
            and not ((is_index(heading) or is_flag(heading)) and np.all(arrays[name] % 1 == 0))
        )
    )
    if not likely and len(possible) == 1 and is_flag(headings[possible[0]]):
        return possible[0]
    if len(likely) == 1:
        return likely[0]
    if possible:
        raise ask_field("the point arrays ", possible, likely)
    raise InputError(
        f"none of the point arrays {listed(arrays)} holds one measured number a node; "
        "save the measurements as a scalar point array"
    )


def _scalars(arrays: dict[str, np.ndarray], name: str) -> np.ndarray:
    array = arrays[name]
    if not is_scalar(array):
        raise InputError(
            f"the point array {quoted(name)} is a vector or a text, not one number a node; "
            "name a scalar array"
        )
    return array.ravel()
