"""What single keys of a TOML table accept. Validators raise ValueError with the remedy."""

import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    ValidationInfo,
)

from tgss_fem.quoting import printable, suggestion

Corners = tuple[tuple[float, ...], tuple[float, ...]]


@dataclass(frozen=True)
class Context:
    """Where relative paths start, and which command the file is read for, and its unknowns."""

    folder: Path
    simulate: bool
    unknowns: tuple[str, ...] = ()


def is_number(value: object) -> bool:
    numeric = isinstance(value, int | float) and not isinstance(value, bool)
    return numeric and abs(value) <= sys.float_info.max  # type: ignore[arg-type]


def unquote_hint(value: object) -> str:
    try:
        quoted_number = isinstance(value, str) and math.isfinite(float(value.replace(",", ".")))
    except ValueError:
        return ""
    return ", without quotes" if quoted_number else ""


def finite_number(
    value: Any, wanted: str = "", holds: Callable[[float], bool] = math.isfinite
) -> float:
    if not (is_number(value) and holds(value)):
        raise ValueError(f"give a finite number{wanted}{unquote_hint(value)}")
    return float(value)


def positive(value: Any) -> float:
    return finite_number(value, " > 0", lambda v: v > 0)


def not_negative(value: Any) -> float:
    return finite_number(value, " ≥ 0", lambda v: v >= 0)


def whole_number(value: Any, least: int, most: int) -> int:
    if not (is_number(value) and value == int(value) and least <= value <= most):
        raise ValueError(f"give a whole number from {least} to {most:,}{unquote_hint(value)}")
    return int(value)


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("give a name in quotes")
    return value


def file_path(value: Any, info: ValidationInfo, needed: Callable[[Context], bool]) -> Path:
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
    return file_path(value, info, lambda _: True)


def data_path(value: Any, info: ValidationInfo) -> Path:
    return file_path(value, info, lambda context: not context.simulate)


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


Number = Annotated[float, PlainValidator(lambda value: finite_number(value))]
Positive = Annotated[float, PlainValidator(positive)]
Name = Annotated[str, PlainValidator(_name)]
InputPath = Annotated[Path, PlainValidator(_input_path)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)
