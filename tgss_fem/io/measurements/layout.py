"""Finding a table's header, its delimiter and the line where its rows begin."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.headings import Heading, is_unit
from tgss_fem.io.measurements.numbers import is_missing, is_number
from tgss_fem.io.measurements.rows import DELIMITERS, SPACES, TextRows, filled_width, split
from tgss_fem.io.measurements.samples import AXIS_NAMES
from tgss_fem.quoting import quoted

MAX_PREAMBLE = 1000
_TRIAL_ROWS = 20


@dataclass(frozen=True)
class Layout:
    """Rows follow line `header_end`, counted from 1; 0 for a table that starts at once."""

    headings: tuple[Heading, ...]
    delimiter: str
    header_end: int


def find_layout(text: TextRows, axes: Sequence[int]) -> Layout | None:
    """The line that names coordinates and best fits the rows below it, if any names one."""
    best: tuple[tuple[float, ...], Layout] | None = None
    for number, line in enumerate(text.lines[:MAX_PREAMBLE], 1):
        comment = text.comment(line)
        # Stopping at the first row keeps a repeated header from hiding the rows above it.
        if best and best[0][0] and comment is None and _is_row(line, best[1]):
            break
        for header_delimiter, headings in _readings(line, comment, text.delimiters):
            named = {heading.axis for heading in headings}
            for delimiter in text.delimiters:
                layout = Layout(headings, delimiter, number)
                layout = _with_row_names(text, _with_unit_row(text, layout))
                score = (
                    named.issuperset(axes),
                    *_fit(text, layout),
                    comment is None,
                    delimiter == header_delimiter,
                    number,
                )
                if best is None or score > best[0]:
                    best = score, layout
    return best[1] if best else None


def layout_with_names(text: TextRows, names: Sequence[str]) -> Layout:
    """The layout of a table whose columns the user names; a header in the file is passed over."""
    headings = tuple(map(Heading.read, names))
    layouts = []
    for delimiter in text.delimiters:
        for number, line in enumerate(text.lines[:MAX_PREAMBLE]):
            layout = Layout(headings, delimiter, number)
            cells = split(line, delimiter) if text.comment(line) is None else []
            numbers = sum(map(is_number, cells))
            if _is_row(line, layout) or (numbers and 2 * numbers >= len(cells) >= len(names)):
                layouts.append(layout)
                break
    fallback = Layout(headings, text.delimiters[0], 0)
    return max(layouts, key=lambda layout: _fit(text, layout), default=fallback)


def no_header(text: TextRows, axes: Sequence[int]) -> InputError:
    names = [AXIS_NAMES[axis] for axis in axes]
    example = ", ".join(f'"{name}"' for name in (*names, "u"))
    number, line = next((n, line) for n, line in enumerate(text.lines, 1) if line.strip())
    return InputError(
        f"{text.path}: no header names the column(s) {', '.join(names)} "
        f"(row {number} is {quoted(line)}); add one, or name the columns in data, as "
        f"columns = [{example}], or give extent there if the file is a grid of values"
    )


def _readings(
    line: str, comment: str | None, delimiters: Sequence[str]
) -> Iterator[tuple[str, tuple[Heading, ...]]]:
    """The ways to split a line that name a coordinate."""
    if not re.search("[xyz]|points|coord|ing|wert", line, re.IGNORECASE):
        return
    # A # that stands as a cell of its own heads an index column.
    spellings = [line] if comment is None else [comment, line]
    for spelling in spellings:
        for delimiter in delimiters if comment is None else DELIMITERS:
            cells = split(spelling, delimiter)
            if spelling is line and comment is not None and cells[0].strip() != "#":
                continue
            cells = _join_units(cells) if delimiter == SPACES else cells
            headings = tuple(map(Heading.read, cells))
            if any(heading.axis is not None for heading in headings):
                yield delimiter, headings


def _join_units(words: list[str]) -> list[str]:
    """Keeps x [mm] and x / mm together in a header that is split at spaces."""
    cells: list[str] = []
    for word in words:
        last = cells[-1] if cells else ""
        still_open = last.count("[") + last.count("(") > last.count("]") + last.count(")")
        if cells and (still_open or word[:1] in ("[", "(", "/", "°") or last.endswith("/")):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return cells


def _lines_below(text: TextRows, layout: Layout) -> Iterator[tuple[int, str]]:
    lines = text.lines[layout.header_end : layout.header_end + MAX_PREAMBLE]
    for number, line in enumerate(lines, layout.header_end + 1):
        if line.strip(" \t,;|") and text.comment(line) is None:
            yield number, line


def _is_row(line: str, layout: Layout) -> bool:
    cells = zip(layout.headings, split(line, layout.delimiter), strict=False)
    coordinates = [cell for heading, cell in cells if heading.axis is not None]
    return any(map(is_number, coordinates)) and all(
        is_number(cell) or is_missing(cell) for cell in coordinates
    )


def _fit(text: TextRows, layout: Layout) -> tuple[float, float]:
    """How many of the first rows have numbers for coordinates, and the header's width too."""
    lines = [line for _, line in islice(_lines_below(text, layout), _TRIAL_ROWS)]
    rows = [split(line, layout.delimiter) for line in lines if _is_row(line, layout)]
    # A line that is not split at all is a number by chance, unless there is only one column.
    rows = [cells for cells in rows if len(cells) > 1 or len(layout.headings) == 1]
    exact = sum(filled_width(cells) <= len(layout.headings) <= len(cells) for cells in rows)
    count = max(len(lines), 1)
    return (exact + len(rows)) / count, sum(len(c) == len(layout.headings) for c in rows) / count


def _with_unit_row(text: TextRows, layout: Layout) -> Layout:
    """Takes in a row of units, or a rule of dashes, right below the header."""
    for number, line in islice(_lines_below(text, layout), 2):
        cells = split(line, layout.delimiter)
        units = [*cells, *[""] * len(layout.headings)]
        pairs = list(zip(layout.headings, units, strict=False))
        if re.fullmatch(r"[-=+:|,;\s]+", line) and re.search("----|====|--- ?[|]", line):
            layout = replace(layout, header_end=number)
        elif not any(map(is_number, cells)) and _are_units(pairs):
            headings = (replace(h, unit=unit.strip(" []()-") or h.unit) for h, unit in pairs)
            layout = Layout(tuple(headings), layout.delimiter, number)
        else:
            break
    return layout


def _are_units(pairs: list[tuple[Heading, str]]) -> bool:
    under_coordinates = [cell for heading, cell in pairs if heading.axis is not None]
    return any(is_unit(cell) for _, cell in pairs) and all(
        is_unit(cell) or is_missing(cell) for cell in under_coordinates
    )


def _with_row_names(text: TextRows, layout: Layout) -> Layout:
    """R's write.table and a printed data frame give their index column no heading at all."""
    lines = [line for _, line in islice(_lines_below(text, layout), _TRIAL_ROWS)]
    rows = [split(line, layout.delimiter) for line in lines]
    if not rows or any(len(cells) != len(layout.headings) + 1 for cells in rows):
        return layout
    from_r = all(re.match(r'"[^"]+"[^"]*[^",;\s]', line) and line[-1] != '"' for line in lines)
    from_r &= not any(line.count('"') > 2 * len(layout.headings) for line in lines)
    indented = layout.delimiter == SPACES and text.lines[layout.header_end - 1].startswith("  ")
    printed = indented and all(line.startswith(f"{i} ") for i, line in enumerate(lines))
    if (from_r and all(cells[-1].strip() for cells in rows)) or printed:
        return replace(layout, headings=(Heading("", ""), *layout.headings))
    return layout
