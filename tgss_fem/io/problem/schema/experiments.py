"""The tables `[model]`, `[[boundary]]` and `[[experiment]]`."""

from pathlib import Path
from typing import Annotated, Any, Literal, cast

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    StrictBool,
    ValidationInfo,
)

from tgss_fem.formulas import Formula
from tgss_fem.io.keys import (
    Name,
    Number,
    Positive,
    Table,
    file_path,
    finite_number,
    is_number,
    not_negative,
    positive,
    whole_number,
)
from tgss_fem.io.measurements.limits import MAX_VALUES
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.problem.schema.time import Initial, Logger, Start, Times
from tgss_fem.io.problem.schema.values import (
    AnyValue,
    Choice,
    Condition,
    Constant,
    Load,
    Sigma,
    Tag,
    Value,
    WithState,
    checked_elsewhere,
    file_table,
    one_or_more,
    read_value,
    with_state,
)


def _pixels(value: Any) -> tuple[int, int]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("give the counts along x and y, as in [320, 240]")
    nx, ny = (whole_number(count, 1, MAX_VALUES) for count in value)
    if nx * ny > MAX_VALUES:
        raise ValueError(f"give at most {MAX_VALUES:,} pixels in all")
    return nx, ny


def _sensors(value: Any, info: ValidationInfo) -> Path | int:
    if isinstance(value, str | Path):
        return file_path(value, info, lambda context: context.simulate)
    try:
        return whole_number(value, 1, MAX_VALUES)
    except ValueError as fault:
        raise ValueError(f"{fault}, or the file name of a table of points") from None


def _diffusion(value: Any, info: ValidationInfo) -> Any:
    """Its size is checked against the mesh."""

    def entry(given: Any, on_diagonal: bool = True) -> Value:
        return read_value(
            given, info, positive if on_diagonal else finite_number, state_allowed=True
        )

    if not isinstance(value, list):
        return entry(value)
    if 1 <= len(value) <= 3 and not any(isinstance(row, list) for row in value):
        return [entry(each) for each in value]
    if 1 <= len(value) <= 3 and all(isinstance(r, list) and len(r) == len(value) for r in value):
        return [[entry(each, i == j) for j, each in enumerate(row)] for i, row in enumerate(value)]
    raise ValueError(
        'give a value for each axis, as in ["T", "0.3 * T"], or the rows of a symmetric matrix'
    )


def _point(value: Any, info: ValidationInfo) -> tuple[float | Formula, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    if not (1 <= len(given) <= 3 and all(is_number(c) or isinstance(c, str) for c in given)):
        raise ValueError("give 1 to 3 finite coordinates, as in [2000, 1400]")
    return tuple(cast(float | Formula, read_value(each, info, time_allowed=True)) for each in given)


class ModelTable(Table):
    diffusion: Annotated[Any, PlainValidator(_diffusion)] = 1.0
    ambient: Load = 0.0
    storage: Annotated[Value, with_state(positive, timed=False)] | None = None
    time_unit: Literal["s", "min", "h", "day"] | None = None
    length_unit: Name | None = None
    state_unit: Name | None = None


class Point(Table):
    at: Annotated[tuple[float | Formula, ...], PlainValidator(_point)] | None = None
    tag: Tag | None = None
    rate: Load


class Boundary(Table):
    where: Condition | None = None
    tag: Tag | None = None
    flux: WithState | None = None
    value: Load | None = None
    transfer: Annotated[Value, with_state(not_negative)] | None = None
    ambient: Load | None = None


class Total(Table):
    where: Condition | None = None
    tag: Tag | None = None
    value: Number | None = None
    sigma: Annotated[float, PlainValidator(not_negative)] | None = None
    relative_sigma: Positive | None = None
    time: Number | None = None


Boundaries = Annotated[list[Boundary], BeforeValidator(one_or_more)]


class Experiment(Table):
    name: Name | None = None
    holdout: StrictBool = False
    source: WithState = 0.0
    gain: AnyValue = 1.0
    bias: AnyValue = 0.0
    outliers: Annotated[str, checked_elsewhere] = "drop"
    point: Annotated[list[Point], BeforeValidator(one_or_more)] = Field(default_factory=list)
    data: Annotated[DataFile, BeforeValidator(file_table)] | None = None
    sigma: Sigma | None = None
    relative_sigma: Constant = None
    noise: Choice = None
    sigma_fixed: Annotated[bool, checked_elsewhere] = False
    correlation: Annotated[str, checked_elsewhere] = "estimate"
    boundary: Boundaries = Field(default_factory=list)
    total: Annotated[list[Total], BeforeValidator(one_or_more)] = Field(default_factory=list)
    sensors: Annotated[Path | int, PlainValidator(_sensors)] | None = None
    pixels: Annotated[tuple[int, int], PlainValidator(_pixels)] | None = None
    logger: Annotated[list[Logger], BeforeValidator(one_or_more)] = Field(default_factory=list)
    initial: Initial = "ambient"
    start: Start | None = None
    times: Times | None = None

    @property
    def files(self) -> list[DataFile]:
        """Those of its measurements."""
        return [*filter(None, [self.data]), *(each.data for each in self.logger)]

    @property
    def is_transient(self) -> bool:
        return bool(self.logger or (self.data and self.data.is_series))
