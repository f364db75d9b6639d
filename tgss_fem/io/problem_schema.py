"""The tables and keys of a problem file, and what each key accepts on its own.

Rules that tie keys together are in `problem_rules`. Validators raise ValueError with the remedy;
the key and the value are added when the faults are reported.
"""

import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    ValidationInfo,
)

from tgss_fem.io.formulas import Formula
from tgss_fem.io.text import printable, suggestion

MAX_CELLS = 2_000_000_000
MAX_REFINE = 30
MAX_SYNTHETIC_POINTS = 100_000_000

Corners = tuple[tuple[float, ...], tuple[float, ...]]


@dataclass(frozen=True)
class Context:
    """Where relative paths start, and which command the file is read for."""

    folder: Path
    simulate: bool


def is_number(value: object) -> bool:
    numeric = isinstance(value, int | float) and not isinstance(value, bool)
    return numeric and abs(value) <= sys.float_info.max  # type: ignore[arg-type]


def unquote_hint(value: object) -> str:
    try:
        quoted_number = isinstance(value, str) and math.isfinite(float(value.replace(",", ".")))
    except ValueError:
        return ""
    return ", without quotes" if quoted_number else ""


def _number(value: Any, wanted: str = "", holds: Callable[[float], bool] = math.isfinite) -> float:
    if not (is_number(value) and holds(value)):
        raise ValueError(f"give a finite number{wanted}{unquote_hint(value)}")
    return float(value)


def _positive(value: Any) -> float:
    return _number(value, " > 0", lambda v: v > 0)


def _not_negative(value: Any) -> float:
    return _number(value, " ≥ 0", lambda v: v >= 0)


def whole_number(value: Any, least: int, most: int) -> int:
    if not (is_number(value) and value == int(value) and least <= value <= most):
        raise ValueError(f"give a whole number from {least} to {most:,}{unquote_hint(value)}")
    return int(value)


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("give a name in quotes")
    return value


def _path(value: Any, info: ValidationInfo, needed: Callable[[Context], bool]) -> Path:
    if isinstance(value, Path):
        value = str(value)
    if not isinstance(value, str) or not value.strip():
        raise ValueError("give a file name in quotes")
    if not value.isprintable() and min(value) < " ":
        raise ValueError('a backslash in "…" starts an escape such as \\t; write the path with /')
    if not isinstance(info.context, Context):
        return Path(value)
    # os.path, since pathlib raises on unknown users and on names that are too long.
    spellings = [os.path.expanduser(v) for v in (value, value.replace("\\", "/"))]  # noqa: PTH111
    paths = [info.context.folder / spelling for spelling in spellings]
    if found := next(filter(os.path.isfile, paths), None):
        return found
    if needed(info.context):
        raise ValueError(_why_absent(paths[-1]))
    return paths[-1]


def _why_absent(path: Path) -> str:
    shown = printable(str(path), 300)
    try:
        if path.is_dir():
            return f"{shown} is a folder; name a file"
        similar = suggestion(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        similar = ""
    return f"there is no file {shown}{similar}; paths start from the problem file's folder"


def _input_path(value: Any, info: ValidationInfo) -> Path:
    return _path(value, info, lambda _: True)


def _data_path(value: Any, info: ValidationInfo) -> Path:
    return _path(value, info, lambda context: not context.simulate)


def corners(value: Any, flat_allowed: bool = False) -> Corners:
    if isinstance(value, list | tuple) and len(value) == 2:
        low, high = (corner if isinstance(corner, list | tuple) else [corner] for corner in value)
        if 1 <= len(low) == len(high) <= 3 and all(map(is_number, [*low, *high])):
            sides = [float(b) - float(a) for a, b in zip(low, high, strict=True)]
            if min(sides) < 0 or not (any(sides) if flat_allowed else all(sides)):
                raise ValueError(
                    "give the lowest corner and then the highest, "
                    "as in [[x0, y0], [x1, y1]] with x0 < x1 and y0 < y1"
                )
            return tuple(map(float, low)), tuple(map(float, high))
    raise ValueError("give two corners of 1 to 3 finite numbers each, as in [[0, 0], [2, 1]]")


def cell_counts(value: Any) -> tuple[int, ...]:
    counts = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(counts) <= 3:
        raise ValueError("give a count for each of 1 to 3 directions, as in [64, 64]")
    return tuple(whole_number(count, 1, MAX_CELLS) for count in counts)


def _pixels(value: Any) -> tuple[int, int]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("give the counts along x and y, as in [320, 240]")
    nx, ny = (whole_number(count, 1, MAX_SYNTHETIC_POINTS) for count in value)
    if nx * ny > MAX_SYNTHETIC_POINTS:
        raise ValueError(f"give at most {MAX_SYNTHETIC_POINTS:,} pixels in all")
    return nx, ny


def _sensors(value: Any, info: ValidationInfo) -> Path | int:
    if isinstance(value, str | Path):
        return _path(value, info, lambda context: context.simulate)
    try:
        return whole_number(value, 1, MAX_SYNTHETIC_POINTS)
    except ValueError as fault:
        raise ValueError(f"{fault}, or the file name of a table of points") from None


def _sigma(value: Any) -> float | str:
    if isinstance(value, str) and value.strip() and not unquote_hint(value):
        return value
    try:
        return _not_negative(value)
    except ValueError as fault:
        raise ValueError(f"{fault}, or the name of a column") from None


def _tag(value: Any) -> str | int:
    if type(value) is int or (isinstance(value, str) and value.strip()):
        return value
    raise ValueError("give the name or the number of one of the mesh's boundary tags")


def _condition(value: Any) -> Formula:
    if isinstance(value, Formula):
        value = value.text
    if not isinstance(value, str):
        raise ValueError('give a condition in quotes, such as "x < 1e-9", or "true" for everywhere')
    return Formula(value, condition=True)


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


def _petsc_option(value: Any) -> str | int | float | bool:
    if isinstance(value, str | bool) or is_number(value):
        return value
    raise ValueError("give a text in quotes, a finite number, true or false")


def _one_or_more(value: Any) -> Any:
    """Takes [experiment] for [[experiment]]."""
    return [value] if isinstance(value, dict) else value


def _file_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str | Path) else value


Number = Annotated[float, PlainValidator(lambda value: _number(value))]
Positive = Annotated[float, PlainValidator(_positive)]
Name = Annotated[str, PlainValidator(_name)]
Refinements = Annotated[int, PlainValidator(lambda value: whole_number(value, 0, MAX_REFINE))]
InputPath = Annotated[Path, PlainValidator(_input_path)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)


class FieldFile(Table):
    """A field stored as an array of a mesh file."""

    file: InputPath
    field: Name | None = None


Value = float | Formula | FieldFile


def _value(value: Any, info: ValidationInfo, number: Callable[[Any], float] = _number) -> Value:
    if isinstance(value, Formula | FieldFile):
        return value
    if isinstance(value, dict):
        return FieldFile.model_validate(value, context=info.context)
    if isinstance(value, str):
        try:
            constant = float(value)
        except ValueError:
            return Formula(value)
        return _value(constant, info, number) if is_number(constant) else number(constant)
    if is_number(value):
        if abs(value) >= 1e100:  # its square would be near the end of floating point
            raise ValueError("give a number below 1e100 in size")
        return number(value)
    raise ValueError('give a finite number, a formula in quotes or { file = "…", field = "…" }')


def _value_with(number: Callable[[Any], float]) -> PlainValidator:
    return PlainValidator(lambda value, info: _value(value, info, number))


AnyValue = Annotated[Value, _value_with(_number)]


class DataFile(Table):
    """Measurements, and how to read them. docs/measurements.md explains each key."""

    file: Annotated[Path, PlainValidator(_data_path)]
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


class MeshTable(Table):
    file: InputPath | None = None
    box: Annotated[Corners, PlainValidator(lambda value: corners(value))] | None = None
    cells: Annotated[tuple[int, ...], PlainValidator(cell_counts)] | None = None
    refine: Refinements = 0
    parallel: StrictBool = False


class ModelTable(Table):
    diffusion: Annotated[Value, _value_with(_positive)] = 1.0
    ambient: Number = 0.0


class CoefficientTable(Table):
    initial: AnyValue | None = None
    lower: Number | None = None
    upper: Number | None = None
    smoothing_length: Annotated[float, PlainValidator(_not_negative)] = 0.0
    truth: AnyValue | None = None


class Boundary(Table):
    where: Annotated[Formula, PlainValidator(_condition)] | None = None
    tag: Annotated[str | int, PlainValidator(_tag)] | None = None
    flux: AnyValue | None = None
    value: AnyValue | None = None
    transfer: Annotated[Value, _value_with(_not_negative)] | None = None


class Experiment(Table):
    source: AnyValue = 0.0
    data: Annotated[DataFile, BeforeValidator(_file_table)] | None = None
    sigma: Annotated[float | str, PlainValidator(_sigma)] | None = None
    boundary: Annotated[list[Boundary], BeforeValidator(_one_or_more)] = Field(default_factory=list)
    sensors: Annotated[Path | int, PlainValidator(_sensors)] | None = None
    pixels: Annotated[tuple[int, int], PlainValidator(_pixels)] | None = None


# `setting_faults` checks the types and ranges of these, for the Python API as well.
_checked_elsewhere = PlainValidator(lambda value: value)
_Count = Annotated[int | None, _checked_elsewhere]
_Constant = Annotated[float | None, _checked_elsewhere]
_Choice = Annotated[str | None, _checked_elsewhere]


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
    mesh: MeshTable
    model: ModelTable = ModelTable()
    coefficient: CoefficientTable = CoefficientTable()
    experiment: Annotated[list[Experiment], BeforeValidator(_one_or_more), Field(min_length=1)]
    solver: SolverTable = SolverTable()
    simulate: SimulateTable = SimulateTable()


class ProblemFile(ProblemTables):
    """A checked problem file, and where it was read from."""

    path: Path
