"""Columns and arrays with which an instrument marks the points that it failed to measure."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.headings import Heading, folded
from tgss_fem.io.measurements.numbers import BadCell, NumberFormat
from tgss_fem.quoting import listed, quoted

# CHC is the choice code of TSI's velocimetry.
_VALID = r"(is[ _]?)?valid|vtkvalidpointmask|chc"
_INVALID = r"(is[ _]?)?(invalid|bad|failed|rejected|excluded|masked)"
# Programs disagree on whether 0 is good in these.
_CODES = r"flags?|status|mask|quality|validity|qc|qa|outlier"
_FLAG = re.compile(rf"(.*[ _.-])?({_VALID}|{_INVALID}|{_CODES})")
_FAILURES = ("invalid", "bad", "fail", "failed", "error", "fault", "rejected")
_TRUTHS = dict.fromkeys(("true", "yes", "t", "y"), 1) | dict.fromkeys(("false", "no", "f", "n"), 0)
# Image correlation (VIC-2D, VIC-3D) gives a point that it lost this sigma.
_LOST = -1


def is_flag(heading: Heading) -> bool:
    return bool(_FLAG.fullmatch(folded(heading.name)))


def may_flag(heading: Heading) -> bool:
    return is_flag(heading) or folded(heading.name) == "sigma"


def flagged(
    field: Heading, flags: Iterable[tuple[Heading, NDArray[Any]]], notes: list[str]
) -> NDArray[np.bool_]:
    """Where any of the flags, which are numbers or texts, marks a value of `field` as invalid."""
    invalid = np.zeros((), bool)
    for heading, cells in flags:
        # T_valid is a flag of T, and of no other column.
        name = re.sub(rf"^{re.escape(folded(field.name))}[ _.-]+", "", folded(heading.name))
        with suppress(ValueError):  # Plain numbers need not be read one by one.
            cells = cells.astype(float, copy=False)
        states, which = np.unique(cells, return_inverse=True)
        failed = _failures(name, states)
        if failed is None:
            notes.append(
                f"{quoted(heading.text)} holds {_shown(states)} and is ignored; if it marks "
                'failed points, replace it by "valid", with 0 for those and 1 for the others'
            )
        elif failed.any():
            marked = failed[which].reshape(cells.shape)
            marks = f"{quoted(heading.text)} is {_shown(states[failed])}"
            if marked.all():
                raise InputError(
                    f"{marks} everywhere, which marks every point as invalid; "
                    "rename it if it means something else"
                )
            notes.append(f"{marked.sum():,} points where {marks} are left out as invalid")
            invalid = invalid | marked
    return invalid


def _failures(name: str, states: NDArray[Any]) -> NDArray[np.bool_] | None:
    """Which of a flag's distinct states mark a failure, or None if that is in doubt."""
    is_text = states.dtype.kind != "f"
    numbers = np.array([*map(_number, states)]) if is_text else states
    if name == "sigma":  # With other negative values it is no deviation, but perhaps a stress.
        return (numbers == _LOST) & np.all(numbers[numbers < 0] == _LOST)
    failed = np.array([is_text and folded(state) in _FAILURES for state in states])
    known = numbers[np.isfinite(numbers)]
    if re.fullmatch(_VALID, name):
        return failed | (numbers <= 0)
    if re.fullmatch(_INVALID, name) and np.isin(known, (0, 1)).all() and known.size:
        return failed | (numbers == 1)
    if re.fullmatch(_CODES, name) and failed.any():
        return failed
    is_code = len(states) > 1 and not (known % 1).any()  # Fractions are a score.
    return None if is_code else np.zeros(len(states), bool)


def _number(cell: str) -> float:
    if cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()]
    try:
        return float(NumberFormat("," if "," in cell else ".").read([cell])[0])
    except BadCell:
        return np.nan


def _shown(states: NDArray[Any]) -> str:
    return listed((s if isinstance(s, str) else f"{float(s):g}" for s in states), 4)
