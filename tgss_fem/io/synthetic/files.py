"""Writing synthetic data, and a problem file that inverts them."""

import csv
import datetime
import io
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile
import tomli_w
from PIL import Image

from tgss_fem.errors import InputError, OutputError
from tgss_fem.io.files import atomically, make_writable, write_text
from tgss_fem.io.measurements.options import SERIES_KEYS, DataFile
from tgss_fem.io.measurements.times import SECONDS
from tgss_fem.io.problem.reading import Experiment, ProblemFile
from tgss_fem.io.problem.schema import ObservedTable, Table
from tgss_fem.io.synthetic.simulation import Simulated, observed_tables
from tgss_fem.io.text import read_text
from tgss_fem.parallel import Array

PROBLEM = "problem.toml"
_TABLES, _IMAGES = (".csv", ".txt", ".tsv", ".dat"), (".npy", ".tif", ".tiff")
_PLAIN_KEYS = {"file", "field", "extent", "origin", "outside", *SERIES_KEYS}


def _keeps_name(entry: Experiment) -> bool:
    """Whether what we write is what the entry's own `data` describes."""
    if not entry.files or any(not each.model_fields_set <= _PLAIN_KEYS for each in entry.files):
        return False
    tables = all(
        each.extent is None and each.file.suffix.lower() in _TABLES for each in entry.files
    )
    if (data := entry.data) is None:
        return tables and entry.times is not None
    if entry.pixels is None:
        return (
            tables and not entry.logger and bool(data.time) == (data.is_series or bool(entry.times))
        )
    if not (data.is_series or entry.times):
        return data.extent is not None and data.file.suffix.lower() in _TABLES + _IMAGES
    own = np.add(entry.times or (), entry.start if isinstance(entry.start, float) else 0.0)
    listed = data.times or (data.interval or np.nan) * np.arange(len(own))
    same = (data.times and not entry.times) or (
        len(listed) == len(own) and np.allclose(listed, own, atol=0)
    )
    return bool(same) and data.extent is not None and data.file.suffix.lower() in _IMAGES


def _has_extras(file: ProblemFile) -> bool:
    return bool(observed_tables(file)) or any(entry.total for entry in file.experiment)


def plan(file: ProblemFile, folder: Path | None) -> tuple[list[list[Path]], Path | None]:
    """Each experiment's files to write, and the new problem file if one is needed. None exists.

    With no folder given, the data go where the problem file expects them if they can. Totals and
    direct observations need a new problem file; the files of the latter follow the experiments'.
    """
    entries = file.experiment
    named = [data.file for entry in entries if _keeps_name(entry) for data in entry.files]
    counts = [len(entry.files) or 1 for entry in entries]
    in_place = len({path.name for path in named}) == sum(counts)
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
    counts = [*(counts if in_place else [1] * len(entries)), *[1] * len(observed_tables(file))]
    remaining = iter(paths)
    return [list(islice(remaining, count)) for count in counts], problem


def write_data(
    paths: Sequence[Path], entry: Experiment, data: Simulated, unit: str | None
) -> dict[str, Any]:
    """Write one experiment's data; returns the keys of its entry in a problem file. A key that is
    None there is to be removed. `unit` is that of time.
    """
    if [path.name for path in paths] == [each.data.file.name for each in entry.logger]:
        return {"logger": list(_write_loggers(paths, entry, data, unit))}
    (path,) = paths
    keys: dict[str, Any] = {"data": {"file": path.name}, "logger": None}
    with atomically(path) as file:
        if entry.pixels is None:
            field = entry.data.field if entry.data and entry.data.field else "u"
            keys["data"]["field"] = field
            times = {}
            if data.times is not None:
                keys["data"]["time"] = name = _time_name(entry.data, field)
                times[name] = _as_written(data.times, entry, unit)
            _write_table(file, data, field, entry.sigma, times)
            return keys
        image, suffix = data.values.reshape(-1, *entry.pixels[::-1]), path.suffix.lower()
        if data.times is None:
            (image,) = image
        else:
            start = entry.start if isinstance(entry.start, float) else 0.0
            keys["data"]["times"] = (data.times[:: image[0].size] + start).tolist()
        if suffix == ".npy":
            np.save(file, image)
        elif data.times is not None:
            tifffile.imwrite(
                stack := io.BytesIO(), image.astype(np.float32), photometric="minisblack"
            )
            file.write(stack.getvalue())
        elif suffix in _IMAGES:
            Image.fromarray(image.astype(np.float32)).save(file, "TIFF")
        else:
            np.savetxt(file, image, "%.17g", ",")
    keys["data"] |= {"extent": data.extent, "origin": entry.data.origin if entry.data else "upper"}
    return keys


def _write_loggers(
    paths: Sequence[Path], entry: Experiment, data: Simulated, unit: str | None
) -> Iterator[dict[str, Any]]:
    assert data.times is not None
    for number, (path, logger) in enumerate(zip(paths, entry.logger, strict=True)):
        own, field = slice(number, None, len(paths)), logger.data.field or "u"
        name = _time_name(logger.data, field)
        with atomically(path) as file:
            _write_columns(
                file, {name: _as_written(data.times[own], entry, unit), field: data.values[own]}
            )
        yield {"at": list(logger.at), "data": {"file": path.name, "field": field, "time": name}}


def _time_name(data: DataFile | None, field: str) -> str:
    return (data and data.time) or ("t" if field == "time" else "time")


def _as_written(times: Array, entry: Experiment, unit: str | None) -> Array:
    """As time stamps, if the experiment's start is one."""
    start = entry.start
    if start is None or isinstance(start, float):
        return times + (start or 0.0)
    if unit is None:
        raise InputError(
            'start is a time stamp, so set time_unit = "s", "min", "h" or "day" under [model]'
        )
    if isinstance(start, datetime.time):
        start = datetime.datetime.combine(datetime.date(2000, 1, 1), start)
    origin = np.datetime64(
        start.replace(tzinfo=None) if isinstance(start, datetime.datetime) else start, "us"
    )
    stamps = origin + np.round(times * SECONDS[unit] * 1e6).astype("timedelta64[us]")
    whole = (stamps == stamps.astype("datetime64[s]")).all()
    return np.datetime_as_string(stamps, "s" if whole else "us")


def write_observed(path: Path, table: ObservedTable, data: Simulated) -> dict[str, Any]:
    """Write an unknown's direct observations; returns its `observed` in a problem file."""
    with atomically(path) as file:
        _write_table(file, data, field := table.field or "value", table.sigma, {})
    noise = {key: getattr(table, key) for key in ("sigma", "relative_sigma")}
    return {"file": path.name, "field": field} | {k: v for k, v in noise.items() if v is not None}


def _write_table(
    file: IO[bytes], data: Simulated, field: str, sigma: object, times: dict[str, Array]
) -> None:
    columns = {"xyz"[axis]: data.points[:, axis] for axis in data.axes} | times
    columns[field] = data.values
    if data.sigma is not None:
        columns[str(sigma)] = data.sigma
    _write_columns(file, columns)


def _write_columns(file: IO[bytes], columns: Mapping[str, Array]) -> None:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(columns)
    file.write(header.getvalue().encode())
    formats = ["%s" if each.dtype.kind == "U" else "%.17g" for each in columns.values()]
    np.savetxt(file, np.rec.fromarrays(list(columns.values())), formats, ",")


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
        if table.get("logger", ()) is None:
            del table["logger"]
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
    elif isinstance(raw, dict) and isinstance(parsed, dict | Table):
        known = dict(parsed)
        raw.update({key: _rebase(value, known[key], folder) for key, value in raw.items()})
    return raw
