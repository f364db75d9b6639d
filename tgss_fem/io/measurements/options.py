"""The keys of an experiment's `data` table."""

import datetime
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import PlainValidator, StrictBool

from tgss_fem.io.keys import (
    Corners,
    Name,
    Number,
    Positive,
    Table,
    corners,
    data_path,
    finite_number,
    is_number,
)
from tgss_fem.io.measurements.stamps import zone_named

# A number from 1, a name, "last", "mean" or "all".
Frame = int | str
TimeUnit = Literal["ms", "s", "min", "h", "day"]
# The keys that make data a series, and those that apply only to one.
SERIES_KEYS = ("time", "times", "interval")
CLOCK_KEYS = ("time_unit", "date_order", "time_zone", "sort")


def _frame(value: Any) -> Frame:
    if isinstance(value, float | datetime.date | datetime.time):
        return str(value)
    if (type(value) is int and 1 <= value < 2**63) or (isinstance(value, str) and value.strip()):
        return value
    raise ValueError('give a number from 1, a name in quotes, "last" or "mean"')


def _encoding(value: Any) -> str:
    try:
        "x".encode(value)
    except (LookupError, TypeError, ValueError):
        raise ValueError('give the name of an encoding, such as "cp1251" or "utf-16"') from None
    return str(value)


def _column_names(value: Any) -> tuple[str, ...]:
    if not (isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value)):
        raise ValueError('give a name for every column, as in ["x", "y", "u"]')
    return tuple(value)


def _coordinate_names(value: Any) -> tuple[str, ...]:
    if not (isinstance(value, list | tuple) and 1 <= len(value) <= 3) or not all(
        isinstance(v, str) for v in value
    ):
        raise ValueError('give a name for each axis of the mesh, as in ["X", "Y"]')
    return tuple(value)


def _times(value: Any) -> tuple[float, ...]:
    if not (isinstance(value, list | tuple) and value and all(map(is_number, value))):
        raise ValueError('give a number for each frame, as in [0, 0.5, 2]; a column is time = "…"')
    return tuple(map(float, value))


def _time_zone(value: Any) -> str:
    zone_named(value if isinstance(value, str) else "")
    return str(value)


class DataFile(Table):
    """Measurements, and how to read them. docs/measurements.md explains each key."""

    file: Annotated[Path, PlainValidator(data_path)]
    field: Name | None = None
    coordinates: Annotated[tuple[str, ...], PlainValidator(_coordinate_names)] | None = None
    frame: Annotated[Frame, PlainValidator(_frame)] | None = None
    sheet: Name | None = None
    extent: Annotated[Corners, PlainValidator(lambda v: corners(v, True))] | None = None
    origin: Literal["upper", "lower"] = "upper"
    scale: Positive = 1.0
    outside: Literal["refuse", "drop"] = "refuse"
    gain: Annotated[float, PlainValidator(lambda v: finite_number(v, " other than 0", bool))] = 1.0
    offset: Number = 0.0
    missing: Number | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: Literal[",", ";", "\t", " ", "|"] | None = None
    encoding: Annotated[str, PlainValidator(_encoding)] | None = None
    columns: Annotated[tuple[str, ...], PlainValidator(_column_names)] | None = None
    labels: Literal["none", "row", "column", "both"] | None = None
    empty: Literal["pixels", "padding"] | None = None
    time: Name | None = None
    times: Annotated[tuple[float, ...], PlainValidator(_times)] | None = None
    interval: Positive | None = None
    time_unit: TimeUnit | None = None
    date_order: Literal["DMY", "MDY", "YMD"] | None = None
    time_zone: Annotated[str, PlainValidator(_time_zone)] | None = None
    sort: StrictBool = False

    @property
    def is_series(self) -> bool:
        return any(getattr(self, key) is not None for key in SERIES_KEYS)


def misplaced_keys(data: Mapping[str, Any], has_extent: bool) -> Iterator[tuple[str, str]]:
    """The keys of a raw `data` table that do not suit its kind of file, each with the reason."""
    if has_extent or "labels" in data:
        if "columns" in data:
            yield "columns", "applies only to a table, not a grid; remove it"
    elif "empty" in data:
        yield "empty", "applies only to a grid; add extent"
    timed = [key for key in SERIES_KEYS if key in data]
    for key in [*timed[1:], *["frame"] * ("frame" in data and bool(timed))]:
        yield key, f"does not go with {timed[0]}; keep only one of them"
    for key in (key for key in CLOCK_KEYS if key in data and not timed):
        yield key, 'applies only to a series; add time = "…", times or interval'
    if "origin" in data and not has_extent:
        yield "origin", "applies only to a grid; add extent"
