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
    not_negative,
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
    sd: Positive | None = None
    zones: Annotated[dict[str, Formula | None], PlainValidator(_zones)] | None = None
    fixed: Annotated[dict[str, float], PlainValidator(by_zone)] | None = None
    smoothing_length: Annotated[float, PlainValidator(not_negative)] = 0.0
    truth: KnownValue | None = None
    prior: Literal["smooth", "sharp", "none"] | None = None
    observed: Annotated[ObservedTable, BeforeValidator(file_table)] | None = None
    unit: Name | None = None


class CoefficientTable(UnknownTable):
    value: AnyValue | None = None
