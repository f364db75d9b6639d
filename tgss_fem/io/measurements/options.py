"""The keys of an experiment's `data` table."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    PlainValidator,
)

from tgss_fem.io.keys import Corners, Name, Number, Positive, Table, corners, data_path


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


class DataFile(Table):
    """Measurements, and how to read them. docs/measurements.md explains each key."""

    file: Annotated[Path, PlainValidator(data_path)]
    field: Name | None = None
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
    for key in ("columns",) if has_extent else ("origin", "labels", "empty"):
        if key in data:
            remedy = "a table, not a grid; remove it" if has_extent else "a grid; add extent"
            yield key, f"applies only to {remedy}"
