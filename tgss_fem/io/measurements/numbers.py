"""Numbers as spreadsheets write them: decimal marks, digit groups and missing values."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tgss_fem.quoting import printable

_MISSING = frozenset(
    {"", "nan", "-nan", "nan(ind)", "-nan(ind)", "na", "<na>", "n/a", "n.a.", "null", "none"}
    | {"missing", "-", "--", "---", "—", "?", "#n/a", "#na", "#nv", "#n/d", "#n/b", "#н/д"}
)
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_DECIMAL_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
# The letter d is Fortran's exponent.
_PLAIN = str.maketrans("−–’\u00a0\u202f\u2009d", "--'   e", "\u200b\u200e\u200f")
_PLAIN |= str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-", "")
UNIT = r"""(?![eEdD]\b|[eEdD][-+\d])[^\d\s.,;:|"'#()+\-−][^\d\s,;|"]{0,9}"""
UNIT += r"(?:(?<=[m^])[23]|(?<=deg) [CFK]|(?<=m) a\.?s\.?l\.?)?"
_WITH_UNIT = re.compile(rf"([-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?)\s?({UNIT})")
_OTHER_MARK = {".": ",", ",": "."}


class BadCell(Exception):
    """The cell at `index` of a list is no number; the message continues after the quoted cell."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _plain(cell: str) -> str:
    """Without a trailing comment, or the marks with which spreadsheets force a cell to text."""
    return cell.split(" #")[0].strip().removeprefix("=").strip("\"'").lower().translate(_PLAIN)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    text = _plain(cell)
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells number their rows, from 0 or 1."""
    texts = [cell.strip() for cell in cells]
    return any(texts == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def split_unit(cell: str) -> tuple[str, str | None]:
    """A cell such as 31.2 °C as its number and its unit; any other as it is, and None."""
    match = _WITH_UNIT.fullmatch(cell.strip()) if len(cell) < 100 else None
    return (match[1], match[2]) if match and not is_missing(match[2]) else (cell, None)


def usual_unit(cells: Iterable[str]) -> str | None:
    """The unit that most of the filled cells carry, if any."""
    units = Counter(split_unit(cell)[1] for cell in cells if not is_missing(cell))
    return units.most_common(1)[0][0] if units else None


def without_unit(cells: Sequence[str], unit: str) -> list[str]:
    parts = [split_unit(cell) for cell in cells]
    for index, (cell, own) in enumerate(parts):
        if own != unit and not is_missing(cell):
            raise BadCell(
                index, f"is not in {printable(unit)} as the other cells are; give all one unit"
            )
    return [number for number, _ in parts]


@dataclass(frozen=True)
class NumberFormat:
    """How to read cells such as 1,234, which may be a decimal or a thousand.

    Attributes:
        decimal: The decimal mark, if the file or the user shows it.
        grouped: Whether the other mark is known to group thousands.
    """

    decimal: str | None
    grouped: bool = False

    @staticmethod
    def shown_by(cells: Iterable[str]) -> "NumberFormat | None":
        """The format that the unambiguous cells show, if there are any."""
        marks: Counter[str] = Counter()
        grouped = False
        for text in map(_plain, cells):
            if _DECIMAL_OR_THOUSANDS.fullmatch(text):
                continue
            if match := _GROUPED.fullmatch(text):
                grouped |= match[1] in _OTHER_MARK
                marks.update(match[2] or _OTHER_MARK.get(match[1], ""))
            elif _NUMBER.fullmatch(text):
                marks.update(mark for mark in _OTHER_MARK if mark in text)
        return NumberFormat(marks.most_common(1)[0][0], grouped) if marks else None

    @staticmethod
    def of(cells: Iterable[str], delimiter: str, decimal: str | None) -> "NumberFormat":
        """The user's format, else the one shown, else the one usual with the delimiter."""
        if decimal:
            return NumberFormat(decimal, grouped=True)
        cells = list(cells)
        with_commas = delimiter == ";" and any("," in cell for cell in cells)
        return NumberFormat.shown_by(cells) or NumberFormat("," if with_commas else None)

    def read(self, cells: Sequence[str]) -> NDArray[np.float64]:
        """The cells' numbers, with NaN for missing ones."""
        joined = "\0".join(cells)
        plain = cells
        if "_" in joined or (self.decimal == "," and "." in joined):
            return np.array([self._read_cell(i, cell) for i, cell in enumerate(cells)])
        if self.decimal == ",":
            plain = joined.replace(",", ".").split("\0")
        try:
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            numbers = np.empty(len(cells))
        for i, text in enumerate(plain):
            try:
                numbers[i] = float(text or "nan")
            except ValueError:
                numbers[i] = self._read_cell(i, cells[i])
        return numbers

    def _read_cell(self, index: int, cell: str) -> float:
        if is_missing(cell):
            return math.nan
        text = _plain(cell)
        if match := _DECIMAL_OR_THOUSANDS.fullmatch(text):
            if match[1] == (self.decimal or "."):
                return float(text.replace(",", "."))
            if not self.grouped:
                raise BadCell(
                    index,
                    f"may mean {text.replace(',', '.')} or {text.replace(match[1], '')}; "
                    'name the decimal mark in data, as decimal = "," or decimal = "."',
                )
        if match := _GROUPED.fullmatch(text):
            return float(text.replace(match[1], "").replace(",", "."))
        if _NUMBER.fullmatch(text):
            return float(text.replace(",", "."))
        raise BadCell(
            index,
            "is not a number; write a plain number, or leave a missing value empty, "
            "or start the line with # to skip it",
        )
