"""Writing synthetic data, and a problem file that inverts them."""

import csv
import io
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import tomli_w
from PIL import Image

from tgss_fem.errors import OutputError
from tgss_fem.io.files import atomically, make_writable, write_text
from tgss_fem.io.problem.reading import Experiment, ProblemFile
from tgss_fem.io.problem.schema import ObservedTable
from tgss_fem.io.synthetic.simulation import Simulated, observed_tables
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


def _has_extras(file: ProblemFile) -> bool:
    return bool(observed_tables(file)) or any(entry.total for entry in file.experiment)


def plan(file: ProblemFile, folder: Path | None) -> tuple[list[Path], Path | None]:
    """The data files to write and the new problem file, if one is needed. None exists yet.

    With no folder given, the data go where the problem file expects them if they can. Totals and
    direct observations need a new problem file; the files of the latter follow the experiments'.
    """
    entries = file.experiment
    named = [entry.data.file for entry in entries if entry.data and _keeps_name(entry)]
    in_place = len({path.name for path in named}) == len(entries)
    extras = _has_extras(file)
    if folder is None and not extras and in_place and not any(path.exists() for path in named):
        paths, problem = named, None
    else:
        folder = folder or Path("results", f"{file.path.stem}-synthetic")
        defaults = [
            f"experiment-{number}{'.npy' if entry.pixels else '.csv'}"
            for number, entry in enumerate(entries, start=1)
        ]
        paths = [folder / name for name in ([p.name for p in named] if in_place else defaults)]
        problem = folder / PROBLEM
        if in_place and not extras and [p.resolve() for p in paths] == [p.resolve() for p in named]:
            problem = None
        elif problem.resolve() == file.path.resolve():
            problem = folder / f"synthetic-{PROBLEM}"
        paths += [folder / f"observed-{name}.csv" for name in observed_tables(file)]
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
            _write_table(file, data, field, entry.sigma)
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


def write_observed(path: Path, table: ObservedTable, data: Simulated) -> dict[str, Any]:
    """Write an unknown's direct observations; returns its `observed` in a problem file."""
    with atomically(path) as file:
        _write_table(file, data, field := table.field or "value", table.sigma)
    noise = {key: getattr(table, key) for key in ("sigma", "relative_sigma")}
    return {"file": path.name, "field": field} | {k: v for k, v in noise.items() if v is not None}


def _write_table(file: IO[bytes], data: Simulated, field: str, sigma: object) -> None:
    columns = {"xyz"[axis]: data.points[:, axis] for axis in data.axes} | {field: data.values}
    if data.sigma is not None:
        columns[str(sigma)] = data.sigma
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(columns)
    file.write(header.getvalue().encode())
    np.savetxt(file, np.column_stack(list(columns.values())), "%.17g", ",")


def _listed(tables: Any) -> list[dict[str, Any]]:
    return [tables] if isinstance(tables, dict) else tables


def write_problem(
    path: Path,
    file: ProblemFile,
    entries: Sequence[dict[str, Any]],
    totals: Sequence[Sequence[float]],
    observed: Mapping[str, dict[str, Any]],
    seed: int,
) -> None:
    """The same problem with the new data, and with its other paths leading from the new folder."""
    document = tomllib.loads(read_text(file.path))
    _rebase(document, file, path.parent)
    exact = all(entry.sigma is None and entry.relative_sigma is None for entry in file.experiment)
    for table, keys, values in zip(_listed(document["experiment"]), entries, totals, strict=True):
        table.update(keys)
        for total, value in zip(_listed(table.get("total", [])), values, strict=True):
            total["value"] = value
        if exact and not _has_extras(file):
            table["sigma"] = 0  # there is no noise to estimate
    for name, keys in observed.items():
        (document["coefficient"] if name == "c" else document["unknown"][name])["observed"] = keys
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
