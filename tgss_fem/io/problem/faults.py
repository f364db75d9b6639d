"""The faults of a problem file in the user's terms: key, value and remedy."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from tgss_fem.errors import InputError
from tgss_fem.io.problem import schema
from tgss_fem.quoting import closest, printable, quoted, suggestion

Location = tuple[str | int, ...]
MAX_REPORTED = 50

_TABLES: dict[tuple[str, ...], tuple[type[schema.Table], str]] = {
    (): (schema.ProblemTables, "at the top level"),
    ("mesh",): (schema.MeshTable, "under [mesh]"),
    ("model",): (schema.ModelTable, "under [model]"),
    ("coefficient",): (schema.CoefficientTable, "under [coefficient]"),
    ("unknown",): (schema.UnknownTable, "under [unknown.NAME]"),
    ("experiment",): (schema.Experiment, "under [[experiment]]"),
    ("experiment", "boundary"): (schema.Boundary, "under [[experiment.boundary]]"),
    ("boundary",): (schema.Boundary, "under [[boundary]]"),
    ("experiment", "point"): (schema.Point, "under [[experiment.point]]"),
    ("experiment", "total"): (schema.Total, "under [[experiment.total]]"),
    ("experiment", "data"): (schema.DataFile, "inside an experiment's data = { … }"),
    ("experiment", "logger"): (schema.Logger, "under [[experiment.logger]]"),
    ("scenario",): (schema.Scenario, "under [[scenario]]"),
    ("scenario", "boundary"): (schema.Boundary, "under [[scenario.boundary]]"),
    ("scenario", "point"): (schema.Point, "under [[scenario.point]]"),
    ("quantity",): (schema.QuantityTable, "under [quantity.NAME]"),
    ("solver",): (schema.SolverTable, "under [solver]"),
    ("simulate",): (schema.SimulateTable, "under [simulate]"),
}
_SYNONYMS = {
    **{"conductivity": "diffusion", "std": "sigma", "f": "source"},
    **{"dirichlet": "value", "neumann": "flux", "robin": "transfer", "min": "lower"},
    **{"max": "upper", "path": "file", "column": "field", "measurements": "data"},
    **{"std_dev": "sd", "position": "at", "wells": "point", "offset": "bias"},
    **{"storativity": "storage", "capacity": "storage", "timezone": "time_zone", "dt": "interval"},
}
_WHEN_ABSENT = {
    "mesh": 'add [mesh] with file = "…", or with box and cells',
    "experiment": "add an [[experiment]] with its data",
    "name": 'add name = "…", by which quantities refer to it',
    "at": "add where the logger is, as in at = [30, 0]",
    "data": 'name its file, as in data = { file = "well.csv", field = "LEVEL" }',
    "file": 'add file = "…"',
    "rate": "add what flows in there, as in rate = -761 for a well that pumps",
}
_REMEDIES = {
    "bool_type": "give true or false, without quotes",
    "dict_type": "give a table of keys, as in { key = value }",
    "list_type": "start each entry with its name in double brackets, as in [[experiment]]",
    "too_short": "give at least one",
}


class Fault(NamedTuple):
    location: Location
    message: str


def key_name(location: Location) -> str:
    """As in experiment[2].boundary[1].flux, counted from 1."""
    parts = (f"[{p + 1}]" if isinstance(p, int) else f".{printable(p)}" for p in location)
    return "".join(parts).removeprefix(".")


def shown(value: Any, depth: int = 0) -> str:
    """A value much as the problem file spells it."""
    match value:
        case bool():
            return str(value).lower()
        case str():
            return quoted(value)
        case list():
            items = (shown(item, depth + 1) for item in value[:20]) if depth < 3 else "…"
            return printable(f"[{', '.join(items)}]", 80)
        case dict():
            return "a table"
        case int() if not schema.is_number(value):
            return "a number beyond 1e308"
    return printable(str(value))


def intended_key(key: str, table: type[schema.Table]) -> str | None:
    """The key of this table that an unknown one probably stands for."""
    if _SYNONYMS.get(key.lower()) in table.model_fields:
        return _SYNONYMS[key.lower()]
    return closest(key, table.model_fields)


def schema_faults(error: ValidationError) -> Iterator[Fault]:
    details = error.errors(include_url=False)
    misspelt = {
        (*d["loc"][:-1], intended_key(str(d["loc"][-1]), _table_at(d["loc"][:-1])))
        for d in details[: 10 * MAX_REPORTED]
        if d["type"] == "extra_forbidden"
    }
    for count, detail in enumerate(details):
        if not (detail["type"] == "missing" and detail["loc"] in misspelt):
            yield Fault(detail["loc"], _message(detail) if count < 10 * MAX_REPORTED else "")


def _message(detail: Mapping[str, Any]) -> str:
    location, value, context = detail["loc"], detail["input"], detail.get("ctx", {})
    match detail["type"]:
        case "extra_forbidden":
            return _unknown_key(location)
        case "missing":
            return f"is missing; {_WHEN_ABSENT[location[-1]]}"
        case "value_error" if isinstance(context["error"], InputError):
            return str(context["error"])
        case "value_error":
            remedy = str(context["error"])
        case "literal_error":
            choices = context["expected"].replace("'", '"')
            similar = suggestion(str(value), choices.split('"')[1::2])
            return f"{shown(value)} is not valid{similar}; give {choices}"
        case "model_type" if location[-1] in ("data", "observed"):
            remedy = 'give a file name in quotes or { file = "…", field = "…" }'
        case "model_type":
            _, place = _TABLES[_names(location)]
            remedy = f"write its keys {place}"
        case kind:
            remedy = _REMEDIES.get(kind, detail["msg"])
    return f"{shown(value)} is not valid; {remedy}"


def _names(location: Location) -> tuple[str, ...]:
    """The keys that lead to a table, without the user's own name for an unknown or a quantity."""
    names = tuple(part for part in location if isinstance(part, str))
    return names[:1] + names[2:] if names[:1] in (("unknown",), ("quantity",)) else names


def _table_at(location: Location) -> type[schema.Table]:
    if _names(location)[-1:] == ("observed",):
        return schema.ObservedTable
    if _names(location)[-2:] == ("logger", "data"):
        return schema.DataFile
    return _TABLES.get(_names(location), (schema.SeriesFile, ""))[0]


def _unknown_key(location: Location) -> str:
    key, table = str(location[-1]), _table_at(location[:-1])
    if key == "data" and issubclass(table, schema.UnknownTable):
        return 'is not a known key; for direct measurements, write observed = { file = "…", … }'
    if table is schema.SeriesFile and key in table.model_fields:
        return 'applies only to a series; name its column of times, as time = "…"'
    if homes := [place for other, place in _TABLES.values() if key in other.model_fields]:
        if key == "boundary":
            return "does not belong here; write [[experiment.boundary]] below its [[experiment]]"
        return f"does not belong here; move it {' or '.join(homes)}"
    if intended := intended_key(key, table):
        return f"is not a known key; did you mean {quoted(intended)}?"
    for other, place in _TABLES.values():
        if intended := intended_key(key, other):
            return f"is not a known key; did you mean {quoted(intended)}, {place}?"
    return f"is not a known key; the keys here are {', '.join(table.model_fields)}"


def report(path: Path, faults: Sequence[Fault]) -> InputError:
    lines = [f"{key_name(location)}: {message}" for location, message in faults[:MAX_REPORTED]]
    if len(faults) == 1:
        return InputError(f"{path}: {lines[0]}")
    if len(faults) > MAX_REPORTED:
        lines.append(f"and {len(faults) - MAX_REPORTED} more")
    return InputError("\n  ".join([f"{path}: {len(faults)} faults", *lines]))
