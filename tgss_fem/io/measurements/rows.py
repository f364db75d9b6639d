"""Splitting the lines of a delimited text file into rows of cells."""

import csv
import re
from collections.abc import Container, Iterator, Sequence
from itertools import chain, islice

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.limits import check_count
from tgss_fem.io.measurements.numbers import is_missing
from tgss_fem.quoting import quoted

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)
Row = tuple[int, list[str]]

_COMMENT_MARKS = "#%!/`"
# A row may begin with a spreadsheet's error value, such as #N/A or #DIV/0!.
_COMMENT = re.compile(
    r'\s*(?:"?#(?!(?:N/?[ADBV]|Н/Д|[A-Z/0]+[!?])(?:["\s,;|]|$)|#{2,}[,;\t])#*|%+|!|//|```)'
)
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_SUMMARY = re.compile(
    r'[\s,;|"]*(?:(?:grand )?total|summe?|mean|average|avg|median|std\w*|min|max|count)'
    r'(?:imum)?[:.]?"?(?:[\t,;|]| +[-\d])',
    re.IGNORECASE,
)
_NO_DATA = re.compile(
    r"\W*(?:(?:no[ _-]?data|null|fill)(?:[ _]?value)?|missing[ _]?value)"
    r"[\s:=,;]+(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)[\s,;]*",
    re.IGNORECASE,
)
_MAX_FOOTER = 20
_SAMPLE_SIZE, _SAMPLE_CHARACTERS = 400, 1_000_000


class TextRows:
    """The lines of a file, read as rows with any delimiter. Line numbers count from 1.

    Attributes:
        delimiters: The delimiters possible, the likeliest first.
        notes: What the user should know of where the text came from.
        uncalculated: By line, the columns where a sheet's formula has no result.
        merged: The column, first line, last line and text of a sheet's cells that span lines.
    """

    def __init__(self, text: str, declared: str | None, notes: Sequence[str] = ()) -> None:
        text = text.rstrip("\n")
        check_count([text.count("\n") + 1], "lines")
        self.lines = text.split("\n")
        self.notes = list(notes)
        self.uncalculated: dict[int, list[int]] = {}
        self.merged: list[tuple[int, int, int, str]] = []
        if match := re.fullmatch(r'"?sep=(.)"?[\s,;]*', self.lines[0], re.IGNORECASE):
            declared = declared or match[1]
            self.lines[0] = ""
        self.delimiters = (declared,) if declared else DELIMITERS
        filled = list(islice((line for line in reversed(self.lines) if line.strip()), 1000))
        if not filled:
            raise InputError("the file is empty; export the measurements again")
        # Where the rows at large begin like #17, that is a sensor's label.
        last_half = filled[: max(2, len(filled) // 2)]
        self._hash_labels = all(re.match(r'"?#\d+"?[\s,;|]', line) for line in last_half)

    def comment(self, line: str) -> str | None:
        """The text of a comment line after its mark, or None for any other line."""
        match = _COMMENT.match(line)
        if match is None or (self._hash_labels and line[match.end() :][:1].isdigit()):
            return None
        return line[match.end() :]

    def no_data(self, title_end: int) -> float | None:
        """The number that a line of the title, such as "NoData: -1", declares to be a gap."""
        found = (_NO_DATA.fullmatch(line[:100]) for line in self.lines[:title_end])
        return next((float(match[1]) for match in found if match), None)

    def check_calculated(self, after: int, columns: Container[int] | None = None) -> None:
        """Refuses a formula without a result in these columns of the rows below line `after`."""
        for number, own in sorted(self.uncalculated.items()):
            used = [column for column in own if columns is None or column in columns]
            if used and number > after and self.lines[number - 1]:
                raise InputError(
                    f"row {number}, column {used[0] + 1}: its formula has not been calculated; "
                    "open the workbook in Excel, or recalculate it in LibreOffice, and save it"
                )

    def drop_footer(self, after: int) -> list[str]:
        """Removes closing lines such as a row of totals or "End of data", with a note on each."""
        notes = []
        for index in range(len(self.lines) - 1, max(after, len(self.lines) - _MAX_FOOTER), -1):
            line = self.lines[index]
            if self.comment(line) is not None or not line.strip(' \t,;|"'):
                continue
            is_prose = re.fullmatch(r'[^\d",;|\t]*[,;|\t]*', line) and not all(
                map(is_missing, line.strip(",;|").split())
            )
            if not (is_prose or _SUMMARY.match(line)):
                break
            notes.append(f"row {index + 1}, {quoted(line)}, is taken as a footer and left out")
            self.lines[index] = ""
        return notes[::-1]

    def rows(self, delimiter: str, after: int = 0, last: int | None = None) -> Iterator[Row]:
        """The rows below line `after`, without blank lines and comments."""
        numbered = enumerate(self.lines[after:last], after + 1)
        # One reader for all lines, since making one costs more than splitting a line.
        pending: list[str] = []
        reader = csv.reader(iter(pending.pop, None), delimiter=delimiter, strict=True)
        for number, line in numbered:
            first = line.lstrip(' \t"')[:1]
            if first in _COMMENT_MARKS and (
                self.comment(line) is not None or not (line.strip() or delimiter in line.strip(" "))
            ):
                continue
            if delimiter == SPACES:
                if cells := split(line, SPACES):
                    yield number, cells
            elif '"' not in line:
                yield number, line.split(delimiter)
            elif ' "' in line:
                yield number, self._quoted_row(number, line, numbered, delimiter)
            else:
                pending.append(line)
                try:
                    cells = next(reader)
                except (csv.Error, IndexError):
                    cells = self._quoted_row(number, line, numbered, delimiter)
                yield number, cells

    def _quoted_row(
        self, number: int, line: str, rest: Iterator[tuple[int, str]], delimiter: str
    ) -> list[str]:
        """A row with spaces around its quotes, or with a cell that runs on into `rest`."""
        lines = chain([line], (text for _, text in rest))
        trimmed = (re.sub(r'" +(?=[,;|\t]|$)', '"', text) + "\n" for text in lines)
        try:
            cells = next(
                csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            cells = None
        # Two stray quotes, such as ditto marks, would swallow the rows between them.
        if cells is None or any(_holds_row(cell, delimiter, len(cells)) for cell in cells):
            raise InputError(
                f"row {number}: {quoted(line)} has a quote that does not close "
                "at the end of its cell; close or remove it"
            )
        return cells

    def sample(self, delimiter: str, after: int) -> list[list[str]]:
        """Some hundred filled rows from all over the file below line `after`."""
        size = min(_SAMPLE_SIZE, _SAMPLE_CHARACTERS // max(1, *map(len, self.lines[-_MAX_FOOTER:])))
        stride = max(1, (len(self.lines) - after) // max(size, 3)) | 1
        lines = (line for line in self.lines[after::stride] if self.comment(line) is None)
        return [cells for line in lines if filled_width(cells := split(line, delimiter))]


def _holds_row(cell: str, delimiter: str, width: int) -> bool:
    return "\n" in cell and any(
        re.search(r"\d", line) and line.count(delimiter) >= max(1, width - 1)
        for line in cell.split("\n")[1:]
    )


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, whatever the state of its quotes."""
    if delimiter == SPACES:
        if '"' in line:
            return [inner or bare for inner, bare in _SPACED_CELL.findall(line)]
        return line.split(" # ")[0].split()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return line.split(delimiter)


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width
