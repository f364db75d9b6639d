"""Writing synthetic data, and a problem file that inverts them."""

import csv
import io
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from PIL import Image

from tgss_fem.errors import OutputError
from tgss_fem.io.files import atomically, make_writable, write_text
from tgss_fem.io.problem.reading import Experiment, ProblemFile
from tgss_fem.io.synthetic.simulation import Simulated
from tgss_fem.io.text import read_text

PROBLEM = "problem.toml"
_TABLES, _IMAGES = (".csv", ".txt", ".tsv", ".dat"), (".npy", ".tif", ".tiff")
_PLAIN_KEYS = {"file", "field", "extent", "origin", "outside"}


def _keeps_name(entry: Experiment) -> bool:
    """Whether what we write is what the entry's own `data` describes."""
    data = entry.data
    if data is None or not data.model_fields_set <= _PLAIN_KEYS:
        return False
    if entry.pixels is None:
        return data.extent is None and data.file.suffix.lower() in _TABLES
    return data.extent is not None and data.file.suffix.lower() in _TABLES + _IMAGES


def plan(file: ProblemFile, folder: Path | None) -> tuple[list[Path], Path | None]:
    """The data files to write and the new problem file, if one is needed. None exists yet.

    With no folder given, the data go where the problem file expects them if they can.
    """
    entries = file.experiment
    named = [entry.data.file for entry in entries if entry.data and _keeps_name(entry)]
    in_place = len({path.name for path in named}) == len(entries)
    if folder is None and in_place and not any(path.exists() for path in named):
        paths, problem = named, None
    else:
        folder = folder or Path("results", f"{file.path.stem}-synthetic")
        defaults = [
            f"experiment-{number}{'.npy' if entry.pixels else '.csv'}"
            for number, entry in enumerate(entries, start=1)
        ]
        paths = [folder / name for name in ([p.name for p in named] if in_place else defaults)]
        problem = folder / PROBLEM
        if in_place and [p.resolve() for p in paths] == [p.resolve() for p in named]:
            problem = None
        elif problem.resolve() == file.path.resolve():
            problem = folder / f"synthetic-{PROBLEM}"
    for path in filter(None, [*paths, problem]):
        if os.path.lexists(path):
            raise OutputError(
                f"{path}: exists already; remove it, or choose a new folder with --out"
            )
        make_writable(path.parent)
    return paths, problem


def write_data(path: Path, entry: Experiment, data: Simulated) -> dict[str, Any]:
    """Write one experiment's data; returns the keys of its entry in a problem file."""
    keys: dict[str, Any] = {"data": {"file": path.name}}
    with atomically(path) as file:
        if entry.pixels is None:
            field = entry.data.field if entry.data and entry.data.field else "u"
            keys["data"]["field"] = field
            columns = {"xyz"[axis]: data.points[:, axis] for axis in data.axes} | {
                field: data.values
            }
            if data.sigma is not None:
                columns[str(entry.sigma)] = data.sigma
            header = io.StringIO()
            csv.writer(header, lineterminator="\n").writerow(columns)
            file.write(header.getvalue().encode())
            np.savetxt(file, np.column_stack(list(columns.values())), "%.17g", ",")
            return keys
        image, suffix = data.values.reshape(entry.pixels[::-1]), path.suffix.lower()
        if suffix == ".npy":
            np.save(file, image)
        elif suffix in _IMAGES:
            Image.fromarray(image.astype(np.float32)).save(file, "TIFF")
        else:
            np.savetxt(file, image, "%.17g", ",")
    keys["data"] |= {"extent": data.extent, "origin": entry.data.origin if entry.data else "upper"}
    return keys


def write_problem(
    path: Path, file: ProblemFile, entries: Sequence[dict[str, Any]], seed: int
) -> None:
    """The same problem with the new data, and with its other paths leading from the new folder."""
    document = tomllib.loads(read_text(file.path))
    _rebase(document, file, path.parent)
    experiments = document["experiment"]
    for table, keys in zip(
        [experiments] if isinstance(experiments, dict) else experiments, entries, strict=True
    ):
        table.update(keys)
        if all(entry.sigma is None and entry.relative_sigma is None for entry in file.experiment):
            table["sigma"] = 0  # there is no noise to estimate
    note = f"# The data are synthetic: made by `tgss simulate` with seed {seed} from `truth`.\n\n"
    write_text(path, note + tomli_w.dumps(document))


def _rebase(raw: Any, parsed: Any, folder: Path) -> Any:
    """Walk the raw tables beside their parsed form, which knows the values that are paths."""
    if isinstance(parsed, Path):
        return Path(os.path.relpath(parsed.resolve(), folder.resolve())).as_posix()
    if isinstance(parsed, list):
        for pair in zip([raw] if isinstance(raw, dict) else raw, parsed, strict=True):
            _rebase(*pair, folder)
    elif isinstance(raw, dict):
        known = dict(parsed)
        raw.update({key: _rebase(value, known[key], folder) for key, value in raw.items()})
    return raw
