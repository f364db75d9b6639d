"""The keys of an experiment's `data` table."""

import datetime
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from tgss_fem.io.keys import Corners, Name, Number, Positive, Table, corners, data_path

# A number from 1, a name, "last", "mean" or "all".
Frame = int | str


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
    gain: Positive = 1.0
    offset: Number = 0.0
    missing: Number | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: Literal[",", ";", "\t", " ", "|"] | None = None
    encoding: Annotated[str, PlainValidator(_encoding)] | None = None
    columns: Annotated[tuple[str, ...], PlainValidator(_column_names)] | None = None
    labels: Literal["none", "row", "column", "both"] | None = None
    empty: Literal["pixels", "padding"] | None = None


def misplaced_keys(data: Mapping[str, Any], has_extent: bool) -> Iterator[tuple[str, str]]:
    """The keys of a raw `data` table that do not suit its kind of file, each with the reason."""
    if has_extent or "labels" in data:
        if "columns" in data:
            yield "columns", "applies only to a table, not a grid; remove it"
    elif "empty" in data:
        yield "empty", "applies only to a grid; add extent"
    if "origin" in data and not has_extent:
        yield "origin", "applies only to a grid; add extent"
