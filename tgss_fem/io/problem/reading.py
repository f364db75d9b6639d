"""Reading a problem file, with all of its faults reported together."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tgss_fem.errors import InputError
from tgss_fem.io.keys import Context
from tgss_fem.io.problem.faults import Fault, report, schema_faults
from tgss_fem.io.problem.rules import rule_faults
from tgss_fem.io.problem.schema import (
    MAX_CELLS,
    Boundary,
    DataFile,
    Experiment,
    FieldFile,
    MeshTable,
    ProblemFile,
    ProblemTables,
    Value,
)
from tgss_fem.io.problem.time_rules import time_faults
from tgss_fem.io.problem.unknown_rules import declared_names, unknown_faults
from tgss_fem.io.text import read_text
from tgss_fem.quoting import printable

__all__ = [
    "MAX_CELLS",
    "Boundary",
    "DataFile",
    "Experiment",
    "FieldFile",
    "MeshTable",
    "ProblemFile",
    "Value",
    "read_problem_file",
]

_SYNTAX_HINTS = (
    (r"[“”„‘’«»]", 'replace the typographic quotes by plain ones (")'),
    (r'"[^"]*\\', "write the path with /, or put it in single quotes to keep its backslashes"),
    (r"[\u00a0\u2000-\u200b\u202f\u3000]", "replace the special space character by a plain one"),
    (r"[−–—]", "replace the typographic dash by a plain minus (-)"),
    (r"=\s*[-+]?\d+,\d", "write decimals with a point, as in 0.5"),
    (r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))", "put a digit on both sides of the point, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in small letters"),
    (r"^\s*```", "remove this line, which marks a code block in Markdown"),
    (r"^\s*(;|//|%)", "start a comment with #"),
    (r"^\s*\w+\s*:", "write key = value"),
    (r"\{[^}]*$", "keep { … } on one line"),
    (r"=\s*[^\s\"'\[{][^\"']*$", "put texts and formulas in quotes, and numbers without units"),
)


def read_problem_file(
    path: str | Path, simulate: bool = False, needs_truth: bool = True
) -> ProblemFile:
    """The checked problem; with `simulate` it needs no data, but a truth unless told otherwise."""
    path = Path(path)
    document = _parse(path)
    faults: list[Fault] = []
    context = Context(path.parent, simulate, declared_names(document))
    try:
        tables = ProblemTables.model_validate(document, context=context)
    except ValidationError as error:
        faults.extend(schema_faults(error))
    faults.extend(rule_faults(document, simulate))
    faults.extend(time_faults(document, simulate))
    faults.extend(unknown_faults(document, simulate and needs_truth))
    if faults:
        order = {name: position for position, name in enumerate(document)}
        raise report(path, sorted(faults, key=lambda fault: _file_order(fault, order)))
    return ProblemFile(path=path, **dict(tables))


def _file_order(fault: Fault, order: dict[str, int]) -> tuple[int, list[int]]:
    entries = [part for part in fault.location if isinstance(part, int)]
    return order.get(str(fault.location[0]), len(order)), entries


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {_syntax_fault(str(error), text)}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: holds brackets nested too deep or a number too long to read; shorten it"
        ) from None


def _syntax_fault(reason: str, text: str) -> str:
    lines = text.rstrip().split("\n")
    position = re.search(r"\(at line (\d+)", reason)
    number = min(int(position[1]), len(lines)) if position else len(lines)
    line = lines[number - 1][:1000]
    if re.match("Cannot (overwrite|declare)|Duplicate", reason):
        remedy = "give each key and table once, and start every experiment with [[experiment]]"
    else:
        code = line.split(" #")[0]
        hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, code))
        remedy = next(hints, "write [table] or key = value, and close all quotes and brackets")
    reason = printable(reason.split(" (at ")[0], 100)
    return f"line {number} is not valid TOML ({reason}): {printable(line.strip(), 100)}\n  {remedy}"
