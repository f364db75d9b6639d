"""The tables and keys of a problem file, and what each key accepts on its own.

Rules that tie keys together are in `rules`. Validators raise ValueError with the remedy;
the key and the value are added when the faults are reported.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, cast

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    StrictBool,
    ValidationInfo,
)

from tgss_fem.errors import InputError
from tgss_fem.formulas import MISPLACED_STATE, STATE, Formula
from tgss_fem.io.keys import (
    Corners,
    InputPath,
    Name,
    Number,
    Positive,
    Table,
    corners,
    file_path,
    finite_number,
    is_number,
    not_negative,
    positive,
    unquote_hint,
    whole_number,
)
from tgss_fem.io.measurements.limits import MAX_VALUES
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.quoting import quoted

MAX_CELLS = 2_000_000_000
MAX_REFINE = 30


def cell_counts(value: Any) -> tuple[int, ...]:
    counts = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(counts) <= 3:
        raise ValueError("give a count for each of 1 to 3 directions, as in [64, 64]")
    return tuple(whole_number(count, 1, MAX_CELLS) for count in counts)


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


def _sigma(value: Any) -> float | str:
    if isinstance(value, str) and value.strip() and not unquote_hint(value):
        return value
    try:
        return not_negative(value)
    except ValueError as fault:
        raise ValueError(f"{fault}, or the name of a column") from None


def _tag(value: Any) -> str | int:
    if type(value) is int or (isinstance(value, str) and value.strip()):
        return value
    raise ValueError("give the name or the number of one of the mesh's tags")


def _condition(value: Any) -> Formula:
    if isinstance(value, Formula):
        value = value.text
    if not isinstance(value, str):
        raise ValueError('give a condition in quotes, such as "x < 1e-9", or "true" for everywhere')
    return Formula(value, condition=True)


def _petsc_option(value: Any) -> str | int | float | bool:
    if isinstance(value, str | bool) or is_number(value):
        return value
    raise ValueError("give a text in quotes, a finite number, true or false")


def _one_or_more(value: Any) -> Any:
    """Takes [experiment] for [[experiment]]."""
    return [value] if isinstance(value, dict) else value


def _file_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str | Path) else value


Refinements = Annotated[int, PlainValidator(lambda value: whole_number(value, 0, MAX_REFINE))]


class FieldFile(Table):
    """A field stored as an array of a mesh file."""

    file: InputPath
    field: Name | None = None


Value = float | Formula | FieldFile


def _value(
    value: Any,
    info: ValidationInfo,
    number: Callable[[Any], float] = finite_number,
    unknowns_allowed: bool = True,
    state_allowed: bool = False,
) -> Value:
    if isinstance(value, Formula | FieldFile):
        return value
    if isinstance(value, dict):
        return FieldFile.model_validate(value, context=info.context)
    if isinstance(value, str):
        try:
            constant = float(value)
        except ValueError:
            names = getattr(info.context, "unknowns", ())
            formula = Formula(value, names=dict.fromkeys([*names, STATE]))
            if STATE in formula.unknowns.difference(names) and not state_allowed:
                raise InputError(f"{quoted(value)} {MISPLACED_STATE}") from None
            if formula.unknowns and not unknowns_allowed:
                raise ValueError("give a value that uses no unknown") from None
            return formula
        return _value(constant, info, number) if is_number(constant) else number(constant)
    if is_number(value):
        if abs(value) >= 1e100:  # its square would be near the end of floating point
            raise ValueError("give a number below 1e100 in size")
        return number(value)
    raise ValueError('give a finite number, a formula in quotes or { file = "…", field = "…" }')


def _with_state(number: Callable[[Any], float]) -> PlainValidator:
    return PlainValidator(lambda value, info: _value(value, info, number, state_allowed=True))


def _diffusion(value: Any, info: ValidationInfo) -> Any:
    """Its size is checked against the mesh."""

    def entry(given: Any, on_diagonal: bool = True) -> Value:
        return _value(given, info, positive if on_diagonal else finite_number, state_allowed=True)

    if not isinstance(value, list):
        return entry(value)
    if 1 <= len(value) <= 3 and not any(isinstance(row, list) for row in value):
        return [entry(each) for each in value]
    if 1 <= len(value) <= 3 and all(isinstance(r, list) and len(r) == len(value) for r in value):
        return [[entry(each, i == j) for j, each in enumerate(row)] for i, row in enumerate(value)]
    raise ValueError(
        'give a value for each axis, as in ["T", "0.3 * T"], or the rows of a symmetric matrix'
    )


def _by_zone(value: Any) -> dict[str, float]:
    if not (isinstance(value, dict) and all(map(is_number, value.values()))):
        raise ValueError("give a number for each zone, as in { clay = 2e-4 }")
    return {name: float(number) for name, number in value.items()}


def _known_value(value: Any, info: ValidationInfo) -> Value | dict[str, float]:
    if isinstance(value, dict) and value and all(map(is_number, value.values())):
        return _by_zone(value)
    return _value(value, info, unknowns_allowed=False)


def _zones(value: Any) -> dict[str, Formula | None]:
    """Each zone's condition, or None if its name is a tag."""
    if isinstance(value, dict):
        return {name: _condition(condition) for name, condition in value.items()}
    if not isinstance(value, list):
        raise ValueError(
            'give cell tags, as in ["clay", "sand"], or { clay = "x < 1", sand = "true" }'
        )
    if len(zones := {str(_tag(tag)): None for tag in value}) < len(value):
        raise ValueError("name each zone once")
    return dict(zones)


def _point(value: Any, info: ValidationInfo) -> tuple[float | Formula, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    if not (1 <= len(given) <= 3 and all(is_number(c) or isinstance(c, str) for c in given)):
        raise ValueError("give 1 to 3 finite coordinates, as in [2000, 1400]")
    return tuple(cast(float | Formula, _value(each, info)) for each in given)


AnyValue = Annotated[Value, PlainValidator(lambda value, info: _value(value, info))]
WithState = Annotated[Value, _with_state(finite_number)]
KnownValue = Annotated[Value | dict[str, float], PlainValidator(_known_value)]
Tag = Annotated[str | int, PlainValidator(_tag)]


class MeshTable(Table):
    file: InputPath | None = None
    box: Annotated[Corners, PlainValidator(lambda value: corners(value))] | None = None
    cells: Annotated[tuple[int, ...], PlainValidator(cell_counts)] | None = None
    refine: Refinements = 0
    degree: Annotated[int, PlainValidator(lambda value: whole_number(value, 1, 2))] = 1
    parallel: StrictBool = False
    facet_tags: InputPath | None = None
    cell_tags: InputPath | None = None


class ModelTable(Table):
    diffusion: Annotated[Any, PlainValidator(_diffusion)] = 1.0
    ambient: AnyValue = 0.0


class ObservedTable(DataFile):
    """Direct measurements of an unknown."""

    file: InputPath
    sigma: Annotated[float | str, PlainValidator(_sigma)] | None = None
    relative_sigma: Positive | None = None


class UnknownTable(Table):
    shape: Literal["constant", "zones", "field", "sensors"] | None = None
    initial: KnownValue | None = None
    lower: Number | None = None
    upper: Number | None = None
    sd: Positive | None = None
    zones: Annotated[dict[str, Formula | None], PlainValidator(_zones)] | None = None
    fixed: Annotated[dict[str, float], PlainValidator(_by_zone)] | None = None
    smoothing_length: Annotated[float, PlainValidator(not_negative)] = 0.0
    truth: KnownValue | None = None
    prior: Literal["smooth", "sharp", "none"] | None = None
    observed: Annotated[ObservedTable, BeforeValidator(_file_table)] | None = None
    unit: Name | None = None


class CoefficientTable(UnknownTable):
    value: AnyValue | None = None


class Point(Table):
    at: Annotated[tuple[float | Formula, ...], PlainValidator(_point)] | None = None
    tag: Tag | None = None
    rate: AnyValue


class Boundary(Table):
    where: Annotated[Formula, PlainValidator(_condition)] | None = None
    tag: Tag | None = None
    flux: WithState | None = None
    value: AnyValue | None = None
    transfer: Annotated[Value, _with_state(not_negative)] | None = None
    ambient: AnyValue | None = None


class Total(Table):
    where: Annotated[Formula, PlainValidator(_condition)] | None = None
    tag: Tag | None = None
    value: Number | None = None
    sigma: Annotated[float, PlainValidator(not_negative)] | None = None
    relative_sigma: Positive | None = None


Boundaries = Annotated[list[Boundary], BeforeValidator(_one_or_more)]


# `noise_faults` and `setting_faults` check these, for the Python API as well.
_checked_elsewhere = PlainValidator(lambda value: value)
_Count = Annotated[int | None, _checked_elsewhere]
_Constant = Annotated[float | None, _checked_elsewhere]
_Choice = Annotated[str | None, _checked_elsewhere]


class Experiment(Table):
    name: Name | None = None
    source: WithState = 0.0
    gain: AnyValue = 1.0
    bias: AnyValue = 0.0
    outliers: Annotated[str, _checked_elsewhere] = "drop"
    point: Annotated[list[Point], BeforeValidator(_one_or_more)] = Field(default_factory=list)
    data: Annotated[DataFile, BeforeValidator(_file_table)] | None = None
    sigma: Annotated[float | str, PlainValidator(_sigma)] | None = None
    relative_sigma: _Constant = None
    noise: _Choice = None
    sigma_fixed: Annotated[bool, _checked_elsewhere] = False
    correlation: Annotated[str, _checked_elsewhere] = "estimate"
    boundary: Boundaries = Field(default_factory=list)
    total: Annotated[list[Total], BeforeValidator(_one_or_more)] = Field(default_factory=list)
    sensors: Annotated[Path | int, PlainValidator(_sensors)] | None = None
    pixels: Annotated[tuple[int, int], PlainValidator(_pixels)] | None = None


class SolverTable(Table):
    method: Annotated[str, _checked_elsewhere] = "adaptive"
    max_iterations: _Count = None
    eta: _Constant = None
    tau: _Constant = None
    mu: _Constant = None
    c_f: _Constant = None
    alpha: _Constant = None
    q: _Constant = None
    i0: _Count = None
    j_max: _Count = None
    directions: _Count = None
    step: _Choice = None
    step_size: _Constant = None
    momentum: _Choice = None
    petsc_options: dict[str, Annotated[str | int | float | bool, PlainValidator(_petsc_option)]] = (
        Field(default_factory=dict)
    )

    def settings(self) -> dict[str, Any]:
        """The keyword arguments of `Settings`."""
        return {key: value for key, value in self if key != "petsc_options"}


class SimulateTable(Table):
    refine: Refinements = 1


class ProblemTables(Table):
    title: Name | None = None
    mesh: MeshTable
    model: ModelTable = ModelTable()
    coefficient: CoefficientTable = CoefficientTable()
    unknown: dict[str, UnknownTable] = Field(default_factory=dict)
    boundary: Boundaries = Field(default_factory=list)
    experiment: Annotated[list[Experiment], BeforeValidator(_one_or_more), Field(min_length=1)]
    solver: SolverTable = SolverTable()
    simulate: SimulateTable = SimulateTable()


class ProblemFile(ProblemTables):
    """A checked problem file, and where it was read from."""

    path: Path
