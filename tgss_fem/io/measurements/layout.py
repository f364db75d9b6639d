"""Finding a table's header, its delimiter and the line where its rows begin."""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from statistics import median_low

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.headings import Heading, is_unit, read_headings
from tgss_fem.io.measurements.numbers import counts_up, is_missing, is_number, split_unit
from tgss_fem.io.measurements.rows import DELIMITERS, SPACES, TextRows, filled_width, split
from tgss_fem.io.measurements.samples import AXIS_NAMES
from tgss_fem.quoting import listed, quoted

MAX_PREAMBLE = 1000
# The search for a header tries many ways to split each line, so it looks at little text.
_SEARCHED_CHARACTERS = 200_000
_AXIS_WORD = re.compile(r"(?<![a-z])[xyz](?![a-z])|points|east|wert|utm", re.IGNORECASE)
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
    for number, line in enumerate(_first_lines(text, 0), 1):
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
    if not (best and best[0][0]) and (row := _late_header(text, axes)):
        raise _long_title(f"its header is in row {row:,}")
    if not (best and all(best[0][:2])):
        _check_title_length(text)
    return best[1] if best else None


def layout_with_names(text: TextRows, names: Sequence[str]) -> Layout:
    """The layout of a table whose columns the user names; a header in the file is passed over."""
    headings = read_headings(names)
    layouts = []
    for delimiter in text.delimiters:
        for number, line in enumerate(_first_lines(text, 0)):
            layout = Layout(headings, delimiter, number)
            cells = split(line, delimiter) if text.comment(line) is None else []
            numbers = sum(map(is_number, cells))
            if _is_row(line, layout) or (numbers and 2 * numbers >= len(cells) >= len(names)):
                layouts.append(layout)
                break
    if not layouts:
        _check_title_length(text)
    fallback = Layout(headings, text.delimiters[0], 0)
    return max(layouts, key=lambda layout: _fit(text, layout), default=fallback)


def _check_title_length(text: TextRows) -> None:
    """Refuses a file that ends in rows of numbers, but has none as far as a title may reach."""

    def is_numeric(line: str) -> bool:
        cells = re.findall(r"[^\s,;|]+", line[:200]) if text.comment(line) is None else []
        return 2 * sum(map(is_number, cells)) > max(len(cells), 2)

    searched = _first_lines(text, 0)
    beyond = text.lines[max(len(searched), len(text.lines) - _TRIAL_ROWS) :]
    if any(map(is_numeric, beyond)) and not any(map(is_numeric, searched)):
        raise _long_title(f"its rows of numbers begin below row {len(searched):,}")


def _late_header(text: TextRows, axes: Sequence[int]) -> int | None:
    """The number of a line past the longest title that names all the coordinates."""
    numbered = islice(enumerate(text.lines, 1), len(_first_lines(text, 0)), None)
    likely = (
        (number, line[:1000]) for number, line in numbered if _AXIS_WORD.search(line, 0, 1000)
    )
    for number, line in islice(likely, MAX_PREAMBLE):
        readings = _readings(line, text.comment(line), text.delimiters)
        if any({heading.axis for heading in found} >= {*axes} for _, found in readings):
            return number
    return None


def _long_title(evidence: str) -> InputError:
    return InputError(
        f"{evidence}, but a title has a limit of {MAX_PREAMBLE:,} lines and "
        f"{_SEARCHED_CHARACTERS:,} characters; shorten the text above"
    )


def no_header(text: TextRows, axes: Sequence[int]) -> InputError:
    names = [AXIS_NAMES[axis] for axis in axes]
    number, line = next((n, line) for n, line in enumerate(text.lines, 1) if line.strip())
    if any(re.search(r"(?i)\blon(g|gitude)?\b", line) for line in _first_lines(text, 0)[:20]):
        return InputError(
            "its positions seem to be longitudes and latitudes; project them to the coordinates "
            "of the mesh, in columns named x and y"
        )
    return InputError(
        f"no header names the column(s) {', '.join(names)} (row {number} is {quoted(line)}); "
        f"add one, or {_naming_columns(text, names)}, or give extent there if the file is a grid "
        "of values"
    )


def _naming_columns(text: TextRows, coordinates: list[str]) -> str:
    """Proposes names only where labels, coordinates and one value account for all the columns."""

    def numbers(rows: list[list[str]]) -> int:
        return sum(is_number(cell) for cells in rows if len(cells) > 1 for cell in cells[:50])

    samples = [text.sample(delimiter, 0) for delimiter in text.delimiters]
    rows = max(samples, key=lambda rows: numbers(rows) / max(sum(map(len, rows)), 1))
    rows = [cells for cells in rows if any(map(is_number, cells[:50]))]
    width = median_low([filled_width(cells) for cells in rows] or [0])
    rows = [cells for cells in rows if len(cells) >= width]
    spare = width - len(coordinates) - 1
    labels = ([cells[i].strip() for cells in rows] for i in range(spare))
    if spare >= 0 and all(counts_up(cells) or not any(map(is_number, cells)) for cells in labels):
        names = ["label"] * spare + [*coordinates, "u"]
        return f"name the columns in data, in their order, as columns = [{listed(names, width)}]"
    count = f"all {width} " if spare > 0 else "the "
    return f"name {count}columns in data, as columns = […] with {listed(coordinates)} among them"


def _readings(
    line: str, comment: str | None, delimiters: Sequence[str]
) -> Iterator[tuple[str, tuple[Heading, ...]]]:
    """The ways to split a line that name a coordinate."""
    if not re.search(r"[xyz]|points|coord|east|north|wert|utm|\bN(\b|_)", line, re.IGNORECASE):
        return
    # A # that stands as a cell of its own heads an index column.
    spellings = [line] if comment is None else [comment, line]
    for spelling in spellings:
        for delimiter in delimiters if comment is None else DELIMITERS:
            cells = split(spelling, delimiter)
            if spelling is line and comment is not None and cells[0].strip() != "#":
                continue
            ways = [cells]
            if delimiter == "," and "@" in spelling:  # T @ t=0, k=2 is one heading.
                ways.append(re.split(r",(?! \w+=)", spelling))
            if delimiter == SPACES:
                # Aligned columns are parted by several spaces, and their headings may hold one.
                ways = [join_units(cells), re.split(r"\s{2,}", spelling.strip())]
            for headings in map(read_headings, ways):
                if any(heading.axis is not None for heading in headings):
                    yield delimiter, headings


def join_units(words: list[str]) -> list[str]:
    """Keeps x [mm], x / mm and T @ t=9, k=2 together in a header that is split at spaces."""
    cells: list[str] = []
    for word in words:
        last = cells[-1] if cells else ""
        still_open = last.count("[") + last.count("(") > last.count("]") + last.count(")")
        in_state = "@" in last and (last[-1] in "@,;:" or word in ("s", "ms", "min", "h", "Hz"))
        goes_on = still_open or in_state or last.endswith("/")
        if cells and (goes_on or word[:1] in ("[", "(", "/", "°", "@")):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return cells


def _first_lines(text: TextRows, after: int) -> list[str]:
    lines = text.lines[after : after + MAX_PREAMBLE + 1]
    return lines[: bisect(list(accumulate(map(len, lines))), _SEARCHED_CHARACTERS)]


def _lines_below(text: TextRows, layout: Layout) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(_first_lines(text, layout.header_end), layout.header_end + 1):
        if line.strip(" \t,;|") and text.comment(line) is None:
            yield number, line


def _is_row(line: str, layout: Layout) -> bool:
    cells = zip(layout.headings, split(line, layout.delimiter), strict=False)
    coordinates = [split_unit(cell)[0] for heading, cell in cells if heading.axis is not None]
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
