"""The tables `[coefficient]` and `[unknown.NAME]`."""

from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    PlainValidator,
)

from tgss_fem.formulas import Formula
from tgss_fem.io.keys import (
    InputPath,
    Name,
    Number,
    Positive,
    Table,
    is_number,
    not_negative,
    unquote_hint,
)
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.problem.schema.values import (
    AnyValue,
    KnownValue,
    Sigma,
    by_zone,
    file_table,
    read_condition,
    read_tag,
)


def _zones(value: Any) -> dict[str, Formula | None]:
    """Each zone's condition, or None if its name is a tag."""
    if isinstance(value, dict):
        return {name: read_condition(condition) for name, condition in value.items()}
    if not isinstance(value, list):
        raise ValueError(
            'give cell tags, as in ["clay", "sand"], or { clay = "x < 1", sand = "true" }'
        )
    if len(zones := {str(read_tag(tag)): None for tag in value}) < len(value):
        raise ValueError("name each zone once")
    return dict(zones)


def _sd(value: Any) -> float | str | dict[str, float]:
    if isinstance(value, dict) and value:
        return by_zone(value)
    if value == "estimate" or (is_number(value) and value > 0):
        return value if isinstance(value, str) else float(value)
    raise ValueError(
        "give a number > 0, or one for each zone, as in { clay = 2e-4 }" + unquote_hint(value)
    )


def _lengths(value: Any) -> float | list[float]:
    if not isinstance(value, list):
        return not_negative(value)
    if not (value and all(is_number(each) and each > 0 for each in value)):
        raise ValueError("give a number > 0 for each axis, as in [300, 20]")
    return [float(each) for each in value]


def _covariance(value: Any) -> Formula:
    if not isinstance(value, str | Formula):
        raise ValueError('give a formula of the lag in quotes, such as "exp(-hypot(x, y) / 300)"')
    return Formula(value) if isinstance(value, str) else value


class ObservedTable(DataFile):
    """Direct measurements of an unknown."""

    file: InputPath
    sigma: Sigma | None = None
    relative_sigma: Positive | None = None


class UnknownTable(Table):
    shape: Literal["constant", "zones", "field", "sensors"] | None = None
    initial: KnownValue | None = None
    lower: Number | None = None
    upper: Number | None = None
    sd: Annotated[float | str | dict[str, float], PlainValidator(_sd)] | None = None
    zones: Annotated[dict[str, Formula | None], PlainValidator(_zones)] | None = None
    fixed: Annotated[dict[str, float], PlainValidator(by_zone)] | None = None
    smoothing_length: Annotated[float | list[float], PlainValidator(_lengths)] = 0.0
    truth: KnownValue | None = None
    prior: Literal["smooth", "sharp", "none"] | None = None
    observed: Annotated[ObservedTable, BeforeValidator(file_table)] | None = None
    unit: Name | None = None
    start: KnownValue | None = None
    smoothness: Positive | None = None
    covariance: Annotated[Formula, PlainValidator(_covariance)] | None = None


class CoefficientTable(UnknownTable):
    value: AnyValue | None = None
