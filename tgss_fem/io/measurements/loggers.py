"""Finding the header of one sensor's series, which has no coordinates to be known by.

The rows are found first, by what the bulk of the file looks like. The header is the line above
them that names their columns best.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from statistics import median_low

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.headings import Heading, is_time, is_unit, read_headings
from tgss_fem.io.measurements.layout import MAX_PREAMBLE, Layout, join_units
from tgss_fem.io.measurements.numbers import is_missing, is_number, split_unit
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.rows import SPACES, TextRows, filled_width, split
from tgss_fem.io.measurements.stamps import stamp_in
from tgss_fem.quoting import quoted

_TRIAL_ROWS = 40
# Onset's HOBOware appends the unit and the serial numbers: Temp, °C (LGR S/N: 123).
_HOBO = re.compile(r"(.+?)(?:, ([^(]+?))? ?\((?:LGR|SEN) S/N.*\)")
_CHANNEL = re.compile(r"(?m)^\[Channel (\d+)\]\s+Identification\s*=(.*)\s+Reference level.* (\S+)")


def _kind(cell: str) -> str:
    if is_missing(cell):
        return ""
    return "number" if is_number(split_unit(cell)[0]) else "stamp" if stamp_in(cell) else "text"


def _cells(text: TextRows, line: str, delimiter: str) -> list[str]:
    return split(line[:5_000], delimiter) if text.comment(line) is None else []


def _column_kinds(text: TextRows, delimiter: str) -> list[str]:
    """What most of the last rows hold in each column."""
    lines = [line for line in text.lines[-10 * _TRIAL_ROWS :] if line.strip(' \t,;|"')]
    rows = [[*map(_kind, _cells(text, line, delimiter))] for line in lines[-_TRIAL_ROWS:]]
    rows = [row for row in rows if len(row) > 1 and {"number", "stamp"} & {*row}]
    rows = rows[len(rows) // 2 :]  # in a short file, the others may be its title
    width = median_low([len(row) for row in rows] or [0])
    counts = (Counter(filter(None, column)) for column in zip_longest(*rows))
    return [next((kind for kind, _ in each.most_common()), "") for each in counts][:width]


def _suitability(kinds: Sequence[str], delimiter: str) -> tuple[bool, bool, bool]:
    """Commas and spaces also occur within cells, so any other delimiter that works comes first."""
    works = "number" in kinds and kinds.count("number") + kinds.count("stamp") > 1
    return works, delimiter not in (",", SPACES), delimiter != SPACES


def logger_layout(text: TextRows, data: DataFile) -> Layout:
    tried = {delimiter: _column_kinds(text, delimiter) for delimiter in text.delimiters}
    delimiter = max(tried, key=lambda each: _suitability(tried[each], each))
    if _suitability(tried[SPACES], SPACES)[0] if SPACES in tried and delimiter == "," else False:
        # With decimal commas between spaces, a split at the commas leaves spaces within numbers.
        delimiter = SPACES if tried[","][0] == "text" and "text" not in tried[SPACES] else ","
    kinds = tried[delimiter]

    def is_row(line: str) -> bool:
        found = [*map(_kind, _cells(text, line, delimiter))]
        pairs = [(a, b) for a, b in zip_longest(kinds, found) if a in ("number", "stamp")]
        return all(a == b or not b for a, b in pairs) and sum(a == b for a, b in pairs) > 1

    first = next((i for i, line in enumerate(text.lines[:MAX_PREAMBLE]) if is_row(line)), None)
    if first is None or not _suitability(kinds, delimiter)[0]:
        last = next(line for line in reversed(text.lines) if line.strip())
        raise InputError(
            f"no rows with a time and a value begin in its first {MAX_PREAMBLE:,} lines (its last "
            f"is {quoted(last)}); give a table with a column of each"
        )
    channels = _CHANNEL.findall("\n".join(text.lines[:first]))
    header = _header(text, first, delimiter, kinds, data)
    if channels and not (header and is_time(header.headings[0]) and delimiter != SPACES):
        header = None
    if data.columns:
        return Layout(
            read_headings(data.columns), delimiter, header.header_end if header else first
        )
    return header or Layout(_unnamed(text, first, kinds, channels), delimiter, first)


def _header(
    text: TextRows, first: int, delimiter: str, kinds: Sequence[str], data: DataFile
) -> Layout | None:
    needed = 1 + max(i for i, kind in enumerate(kinds) if kind == "number")
    if delimiter == SPACES:  # A stamp is then several cells, and may have one heading.
        needed -= max(kinds.count("stamp") - 1, 0) + (kinds[1:3].count("text") == 1)
    wanted, best = {name.casefold() for name in (data.field, data.time) if name}, None
    for index, line in enumerate(text.lines[:first]):
        comment = text.comment(line)
        bare = line if comment is None or re.match(r'"?#"?[,;|\t]', line) else comment
        cells = split(bare[:5_000], delimiter)
        cells = join_units(cells) if delimiter == SPACES else cells
        if filled_width(cells) < max(needed, 2) or "=" in bare.partition("(")[0]:
            continue
        if delimiter == SPACES and len(cells) > len(kinds):
            cells = re.split(r"\s{2,}", bare.strip())
        # Sensors may be named by numbers, but between spaces that would let any title pass.
        named = cells if delimiter == SPACES else cells[:1]
        if any(is_number(cell) or stamp_in(cell) or cell == ":" for cell in named):
            continue
        if delimiter == SPACES and not needed <= len(cells) <= len(kinds):
            continue
        headings = tuple(map(_without_serial_numbers, read_headings(cells)))
        score = (
            len(wanted & {name.casefold() for h in headings for name in (h.name, h.text)}),
            any(is_time(h) or h.name == "t" for h in headings),
            not _are_remarks(cells),
            comment is None,
            index,
        )
        if best is None or score > best[0]:
            best = score, Layout(headings, delimiter, index + 1)
    return best and _with_rows_of_units(text, best[1], first)


def _are_remarks(cells: Sequence[str]) -> bool:
    """Whether a row gives units, or widths as in the USGS's RDB format, and no names."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    widths = all(re.fullmatch(r"\d*[sdn]|[-=+:]+", cell) for cell in filled)
    return widths or not cells[0].strip() or any(is_unit(c) and len(c) > 1 for c in filled)


def _without_serial_numbers(heading: Heading) -> Heading:
    match = _HOBO.fullmatch(heading.text)
    return replace(heading, name=match[1], unit=match[2]) if match else heading


def _with_rows_of_units(text: TextRows, layout: Layout, first: int) -> Layout:
    """Takes in the lines below the header that hold no number and no stamp."""
    for index in range(layout.header_end, first):
        cells = _cells(text, text.lines[index], layout.delimiter)
        if any(is_number(cell) or stamp_in(cell) for cell in cells):
            break
        headings = layout.headings
        if any(is_unit(cell.replace("Deg ", "°")) for cell in cells):
            pairs = zip(headings, [*cells, *[""] * len(headings)], strict=False)
            headings = tuple(replace(h, unit=unit.strip(" []()-") or h.unit) for h, unit in pairs)
        layout = Layout(headings, layout.delimiter, index + 1)
    return layout


def _unnamed(
    text: TextRows, first: int, kinds: Sequence[str], channels: Sequence[Sequence[str]]
) -> tuple[Heading, ...]:
    """The columns of a Diver's MON file, whose title names them, or of a time and one value."""
    times = ["date", "time"][-max(kinds.count("stamp"), 1) :]
    names = [*times, *([f"{name} ({unit})" for _, name, unit in channels] or ["value"])]
    if len(names) != len(kinds) or "stamp" in kinds[len(times) :]:
        raise InputError(
            f"no header names the {len(kinds)} columns of row {first + 1}, "
            f"{quoted(text.lines[first])}; add one, or name them in data, as columns = […]"
        )
    if not channels:
        text.notes.append(f"the columns are taken as {', '.join(names)}")
    return read_headings(names)
