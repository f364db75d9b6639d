"""The kinds of value that keys of several tables accept."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    PlainValidator,
    ValidationInfo,
)

from tgss_fem.errors import InputError
from tgss_fem.formulas import MISPLACED_STATE, MISPLACED_TIME, STATE, Formula
from tgss_fem.io.keys import (
    InputPath,
    Name,
    Table,
    finite_number,
    is_number,
    not_negative,
    unquote_hint,
)
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.quoting import quoted


def _sigma(value: Any) -> float | str:
    if isinstance(value, str) and value.strip() and not unquote_hint(value):
        return value
    try:
        return not_negative(value)
    except ValueError as fault:
        raise ValueError(f"{fault}, or the name of a column") from None


def read_tag(value: Any) -> str | int:
    if type(value) is int or (isinstance(value, str) and value.strip()):
        return value
    raise ValueError("give the name or the number of one of the mesh's tags")


def read_condition(value: Any) -> Formula:
    if isinstance(value, Formula):
        value = value.text
    if not isinstance(value, str):
        raise ValueError('give a condition in quotes, such as "x < 1e-9", or "true" for everywhere')
    return Formula(value, condition=True)


def one_or_more(value: Any) -> Any:
    """Takes [experiment] for [[experiment]]."""
    return [value] if isinstance(value, dict) else value


def file_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str | Path) else value


class FieldFile(Table):
    """A field stored as an array of a mesh file."""

    file: InputPath
    field: Name | None = None


def _factor(value: Any, info: ValidationInfo) -> "Value":
    if isinstance(value, dict):
        raise ValueError("give a number or a formula in quotes")
    return read_value(value, info)


class SeriesFile(DataFile):
    """A value that was measured over time, and a factor on it."""

    file: InputPath
    factor: Annotated[Any, PlainValidator(_factor)] = 1.0


Value = float | Formula | FieldFile | SeriesFile
# No mesh file has these, so they hold a series even where no key says so.
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".mon")


def is_series(value: Any) -> bool:
    """Whether a raw value is a measured series."""
    if not isinstance(value, dict):
        return False
    return "time" in value or str(value.get("file")).lower().endswith(_TABLES)


def read_value(
    value: Any,
    info: ValidationInfo,
    number: Callable[[Any], float] = finite_number,
    unknowns_allowed: bool = True,
    state_allowed: bool = False,
    time_allowed: bool = False,
) -> Value:
    if isinstance(value, Formula | FieldFile | SeriesFile):
        return value
    if is_series(value) and time_allowed:
        return SeriesFile.model_validate(value, context=info.context)
    if is_series(value) and "time" in value:
        raise InputError(f"this series {MISPLACED_TIME}")
    if isinstance(value, dict):
        return FieldFile.model_validate(value, context=info.context)
    if isinstance(value, str):
        try:
            constant = float(value)
        except ValueError:
            names = getattr(info.context, "unknowns", ())
            formula = Formula(value, names=dict.fromkeys([*names, STATE]), timed=True)
            if formula.uses_time and not time_allowed:
                raise InputError(f"{quoted(value)} {MISPLACED_TIME}") from None
            if STATE in formula.unknowns.difference(names) and not state_allowed:
                raise InputError(f"{quoted(value)} {MISPLACED_STATE}") from None
            if formula.unknowns and not unknowns_allowed:
                raise ValueError("give a value that uses no unknown") from None
            return formula
        return read_value(constant, info, number) if is_number(constant) else number(constant)
    if is_number(value):
        if abs(value) >= 1e100:  # its square would be near the end of floating point
            raise ValueError("give a number below 1e100 in size")
        return number(value)
    raise ValueError('give a finite number, a formula in quotes or { file = "…", field = "…" }')


def with_state(number: Callable[[Any], float], timed: bool = True) -> PlainValidator:
    return PlainValidator(
        lambda value, info: read_value(value, info, number, state_allowed=True, time_allowed=timed)
    )


def by_zone(value: Any) -> dict[str, float]:
    if not (isinstance(value, dict) and all(map(is_number, value.values()))):
        raise ValueError("give a number for each zone, as in { clay = 2e-4 }")
    return {name: float(number) for name, number in value.items()}


def _known_value(value: Any, info: ValidationInfo) -> Value | dict[str, float]:
    if isinstance(value, dict) and value and all(map(is_number, value.values())):
        return by_zone(value)
    return read_value(value, info, unknowns_allowed=False)


AnyValue = Annotated[Value, PlainValidator(lambda value, info: read_value(value, info))]
Load = Annotated[
    Value, PlainValidator(lambda value, info: read_value(value, info, time_allowed=True))
]
WithState = Annotated[Value, with_state(finite_number)]
KnownValue = Annotated[Value | dict[str, float], PlainValidator(_known_value)]
Tag = Annotated[str | int, PlainValidator(read_tag)]


Condition = Annotated[Formula, PlainValidator(read_condition)]
Sigma = Annotated[float | str, PlainValidator(_sigma)]

# `noise_faults` and `setting_faults` check these, for the Python API as well.
checked_elsewhere = PlainValidator(lambda value: value)
Count = Annotated[int | None, checked_elsewhere]
Constant = Annotated[float | None, checked_elsewhere]
Choice = Annotated[str | None, checked_elsewhere]
