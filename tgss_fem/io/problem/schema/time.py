"""The keys of an experiment in time, and the table `[[experiment.logger]]`."""

import datetime
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from tgss_fem.io.keys import Table, finite_number, is_number, whole_number
from tgss_fem.io.measurements.limits import MAX_VALUES
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.problem.schema.values import Value, file_table, read_value

_RANGE = '{ from = 0.01, to = 2, count = 40 }, perhaps with spacing = "log"'


def _initial(value: Any, info: ValidationInfo) -> Value | str:
    return value if value in ("ambient", "steady") else read_value(value, info)


def _start(value: Any) -> datetime.date | datetime.time | float:
    if isinstance(value, datetime.date | datetime.time):
        return value
    try:
        return (
            datetime.datetime.fromisoformat(value)
            if isinstance(value, str)
            else finite_number(value)
        )
    except ValueError:
        raise ValueError("give a time stamp, as in 2025-05-09T10:00:00, or a number") from None


def _times(value: Any) -> tuple[float, ...]:
    if isinstance(value, dict):
        value = _range(value)
    if not (isinstance(value, list | tuple) and value and all(map(is_number, value))):
        raise ValueError(f"give a list of numbers, or {_RANGE}")
    if np.any(np.diff(value) <= 0):
        raise ValueError("give times that rise")
    return tuple(map(float, value))


def _range(keys: dict[str, Any]) -> list[float]:
    ends, spacing = [keys.get("from"), keys.get("to")], keys.get("spacing", "even")
    known = keys.keys() - {"spacing"} == {"from", "to", "count"} and spacing in ("even", "log")
    if not (known and all(map(is_number, ends))):
        raise ValueError(f"give {_RANGE}")
    if spacing == "log" and min(ends) <= 0:  # type: ignore[type-var,operator]
        raise ValueError('with spacing = "log", give times above 0')
    space: Any = np.geomspace if spacing == "log" else np.linspace
    return list(space(*ends, whole_number(keys["count"], 2, MAX_VALUES)).tolist())


def read_coordinates(value: Any) -> tuple[float, ...]:
    given = value if isinstance(value, list) else [value]
    if not (1 <= len(given) <= 3 and all(map(is_number, given))):
        raise ValueError("give 1 to 3 finite coordinates, as in [2000, 1400]")
    return tuple(map(float, given))


Initial = Annotated[Any, PlainValidator(_initial)]
Start = Annotated[datetime.date | datetime.time | float, PlainValidator(_start)]
Times = Annotated[tuple[float, ...], PlainValidator(_times)]
Coordinates = Annotated[tuple[float, ...], PlainValidator(read_coordinates)]


class Logger(Table):
    at: Coordinates
    data: Annotated[DataFile, BeforeValidator(file_table)]
