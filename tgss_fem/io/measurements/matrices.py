"""A grid of values as delimited text, with a line for each row of pixels."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.contents import Calibration, Raster, mesh_centres
from tgss_fem.io.measurements.headings import read_headings
from tgss_fem.io.measurements.labels import without_labels
from tgss_fem.io.measurements.layout import MAX_PREAMBLE
from tgss_fem.io.measurements.limits import check_count, dimensions
from tgss_fem.io.measurements.numbers import (
    UNIT,
    BadCell,
    NumberFormat,
    counts_up,
    is_missing,
    is_number,
)
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.rows import SPACES, Row, TextRows, filled_width, split
from tgss_fem.io.measurements.samples import Floats
from tgss_fem.quoting import printable, quoted

_FRAME_MARK = re.compile(r'[\s"\[]*(?:(?:frame|image|bild|time|step|slice)(?![a-z])|t\s*=)', re.I)
_SIZE = re.compile(r'(?:[\s,;|"]*\d{1,9}\b){1,3}[\s,;|"]*')


@dataclass
class _Block:
    """The lines below `after`, up to `last`. `marked` if a heading, not just a gap, begins them."""

    after: int
    last: int
    name: str
    marked: bool


def read_matrix(text: TextRows, data: DataFile) -> Raster:
    """The matrix or its frames, with NaN for missing pixels.

    A row or column too many shifts every pixel, so doubtful ones are refused, not guessed at.
    """
    notes = text.notes + _drop_unit(text, data.decimal)
    delimiter = _delimiter(text, _last_lines(text), data.decimal)
    widths = [filled_width(c) for c in text.sample(delimiter, 0) if any(map(is_number, c[:50]))]
    width = sorted(widths)[len(widths) // 2] if widths else 0
    start = _title_end(text, delimiter, width)
    footer = text.drop_footer(start)
    start = _size_end(text, delimiter, start, width, data)
    notes += [f"the text above row {start + 1} is taken as a title"] * bool(start) + footer
    text.check_calculated(start)
    blocks = _frames(text, _blocks(text, delimiter, start, width, data), start, data, notes)
    check_count((max(block.last - block.after for block in blocks), max(width - 1, 1)))
    first, positions = _matrix(text, blocks[0], delimiter, data, notes)

    def frame(block: _Block) -> Floats:
        matrix = first if block is blocks[0] else _matrix(text, block, delimiter, data, [])[0]
        if matrix.shape != first.shape:
            raise InputError(
                f"row {block.after + 1}: this frame has {dimensions(matrix.shape)} values, but the "
                f"first has {dimensions(first.shape)}; complete or remove it"
            )
        return matrix

    def read(index: tuple[int, ...]) -> Floats:
        return frame(blocks[index[0]])[index[1:]] if index else np.stack([*map(frame, blocks)])

    rows, columns = first.shape
    for height in range(2, rows // 2 + 1):
        if not rows % height and _square_pixels(data, height, columns):
            notes.append(
                f"its {rows} rows would make {rows // height} frames of square pixels; "
                "if they are frames, put an empty line between them"
            )
    return Raster(
        shape=(len(blocks), rows, columns),
        read=read,
        calibrations=[Calibration(missing=text.no_data(start))],
        centres=mesh_centres(positions) if positions else (),
        names=[block.name or f"from row {block.after + 1}" for block in blocks] * (len(blocks) > 1),
        notes=notes,
    )


def _matrix(
    text: TextRows, block: _Block, delimiter: str, data: DataFile, notes: list[str]
) -> tuple[Floats, list[Floats]]:
    """A block's values, and x and y if its labels give them."""
    rows = _without_padding(list(text.rows(delimiter, block.after, block.last)), text, data, notes)
    stride = max(1, len(rows) // 20)
    sample = (cell for _, cells in rows[::stride] for cell in cells[:: max(1, len(cells) // 100)])
    number_format = NumberFormat.of(sample, delimiter, data.decimal)
    rows, positions = without_labels(rows, number_format, data, notes)
    matrix = np.empty((len(rows), len(rows[0][1])))
    for i, (number, cells) in enumerate(rows):
        try:
            matrix[i] = number_format.read(cells)
        except BadCell as fault:
            raise InputError(
                f"row {number}, value {fault.index + 1}: "
                f"{quoted(cells[fault.index].strip())} {fault}"
            ) from None
    return matrix, positions


def _blocks(text: TextRows, delimiter: str, start: int, width: int, data: DataFile) -> list[_Block]:
    """The runs of rows between empty lines, comments and headings such as "Frame 2"."""

    def wording(line: str) -> str:
        return re.sub(r"[\W\d]+", "", line[:200])

    title = {wording(line) for line in text.lines[:start]} - {""}
    top = next(line for line in text.lines[start:] if line.strip())
    corner, *labels = split(top, delimiter) or [""]
    numbered = not is_number(corner) and len(labels) > 1 and counts_up(labels)
    blocks: list[_Block] = []
    name, marked = "", False
    for index, line in enumerate(text.lines):
        comment = text.comment(line)
        heading = line if comment is None else comment
        is_row = index >= start and comment is None and bool(line.strip())
        if not line.strip(f' "{delimiter}'):  # Empty cells may be a row of missing pixels.
            parts = data.frame not in (None, "all") and data.empty != "pixels"
            is_row = index >= start and delimiter != SPACES and delimiter in line and not parts
        elif _FRAME_MARK.match(heading):
            cells = split(heading, delimiter)
            # FLIR puts the heading in the first row.
            is_row = is_row and len(cells) >= max(width, 3) and sum(map(is_number, cells)) > 1
            name, marked = (cells[0] if is_row else heading).strip(f' "{delimiter}'), True
        elif numbered and line == top:
            marked = True
        elif is_row and title and wording(line) in title:
            is_row, marked = False, True
        if is_row and blocks and blocks[-1].last == index and not marked:
            blocks[-1].last += 1
        elif is_row and line.strip(f' "{delimiter}'):
            blocks.append(_Block(index, index + 1, name, marked))
            name, marked = "", False
    return blocks


def _frames(
    text: TextRows, blocks: list[_Block], start: int, data: DataFile, notes: list[str]
) -> list[_Block]:
    """The blocks that are frames, or one for the whole matrix."""
    heights = [block.last - block.after for block in blocks]
    whole = [_Block(start, len(text.lines), "", False)]
    if len(blocks) < 2 or max(heights) == 1:
        return whole
    if any(block.marked for block in blocks[1:]):
        return blocks
    # A recording that was broken off ends with a short frame.
    alike = len(set(heights[:-1] if len(blocks) > 2 else heights)) == 1
    if data.frame == "all" or not (alike or data.frame):
        notes.append(f"the gap above row {blocks[1].after + 1} is taken to lie within one image")
        return whole
    if data.frame is None and len(_sides(data)) < 3:
        raise InputError(
            f"its rows form {len(blocks):,} blocks of {heights[0]:,}, the second from row "
            f"{blocks[1].after + 1}; if they are frames, choose in data, as frame = 1 (the first), "
            'frame = "last" or frame = "mean"; if they are one image, as frame = "all"'
        )
    return blocks


def _last_lines(text: TextRows) -> list[str]:
    lines = [line[:2000] for line in text.lines[-200:] if text.comment(line) is None]
    return [line for line in lines if re.search(r"\d", line)][-10:]


def _drop_unit(text: TextRows, decimal: str | None) -> list[str]:
    """Removes a unit that most cells carry. A cell with another is then refused as no number."""
    lines = _last_lines(text)
    units = Counter(re.findall(rf"\d\s?({UNIT})", ";".join(lines).replace("\t", ";")))
    for unit, count in units.most_common(1):
        suffix = re.compile(rf'(?<=\d)[ \u00a0\u202f]?{re.escape(unit)}(?![^\s,;|"])')
        lines = [suffix.sub("", line) for line in lines]
        delimiter = _delimiter(text, lines, decimal)
        numbers = sum(is_number(cell) for line in lines for cell in split(line, delimiter))
        if 2 * count > numbers and not is_missing(unit):
            text.lines = [suffix.sub("", line) for line in text.lines]
            return [f"the file gives values in {printable(unit)}; the unit is not converted"]
    return []


def _delimiter(text: TextRows, lines: list[str], decimal: str | None) -> str:
    """The delimiter that leaves the largest share of numbers in these lines."""

    def score(delimiter: str) -> tuple[bool, float]:
        rows = [split(line, delimiter) for line in lines]
        cells = [cell for row in rows for cell in row if not is_missing(cell)]
        share = sum(map(is_number, cells)) / max(len(cells), 1)
        return share > 0.5 and 2 * sum(len(row) > 1 for row in rows) > len(rows), share

    possible = [d for d in text.delimiters if d != decimal] or text.delimiters
    return max(possible, key=score)


def _title_end(text: TextRows, delimiter: str, width: int) -> int:
    """The last line of text, such as a camera's settings, above the first row of numbers."""
    end = 0
    for number, line in enumerate(text.lines[: MAX_PREAMBLE + 1], 1):
        comment = text.comment(line)
        cells = split(line if comment is None else comment, delimiter)
        numbers = sum(map(is_number, cells))
        words = len(cells) - numbers - sum(map(is_missing, cells))
        if not numbers and words == len(cells) == width > 1:
            axes = {heading.axis for heading in read_headings(cells)}
            if 0 in axes and len(axes) > 1:
                raise InputError(
                    f"row {number}: {quoted(line)} heads a table of points, "
                    "not a grid; remove extent from data"
                )
        if comment is not None:
            continue
        # A row as wide as the rest with a bad cell is a row, and is refused later.
        has_bad_cell = numbers + words == width and is_number(cells[0] if cells else "")
        if numbers and (not words or numbers > max(words, 2) or has_bad_cell):
            return end
        if numbers > words and len(cells) >= width:
            return end
        if numbers or words:
            end = number
    if len(text.lines) > MAX_PREAMBLE + 1:
        raise InputError(
            f"no row of numbers comes within the limit of {MAX_PREAMBLE:,} lines for a title; "
            "shorten any text above the matrix, or export the values as one"
        )
    raise InputError("it holds no row of numbers; export the values as a matrix")


def _size_end(text: TextRows, delimiter: str, start: int, width: int, data: DataFile) -> int:
    """The last of the one or two lines after `start` that state the matrix's size, else `start`."""
    sizes: list[int] = []
    filled = (n for n in range(start, len(text.lines)) if text.comment(text.lines[n]) is None)
    for end in islice((n + 1 for n in filled if text.lines[n].strip(' \t,;|"')), 2):
        line = text.lines[end - 1]
        if not _SIZE.fullmatch(line):
            break
        sizes += map(int, re.findall(r"\d+", line))
        below = next((cells for _, cells in text.rows(delimiter, end) if filled_width(cells)), None)
        # As wide as the rows, it stands out only if they hold other than whole numbers.
        is_wide = filled_width(split(line, delimiter)) >= width
        if not below or (is_wide and (data.labels or _SIZE.fullmatch(" ".join(below)))):
            break
        heights = [b.last - b.after for b in _blocks(text, delimiter, end, width, data)] or [0]
        labelled = {"none": [(0, 0)], "row": [(1, 0)], "column": [(0, 1)], "both": [(1, 1)]}
        for rows, columns in labelled.get(data.labels or "", product((0, 1), repeat=2)):
            shape = [(sum(heights) if data.frame == "all" else heights[0]) - rows, width - columns]
            if sorted(sizes) in (sorted(shape), sorted([*shape, len(heights)])):
                return end
    return start


def _without_padding(
    rows: list[Row], text: TextRows, data: DataFile, notes: list[str]
) -> list[Row]:
    """Equally wide rows, less the empty rows and columns that a spreadsheet put around them."""
    filled = [(number, cells) for number, cells in rows if filled_width(cells)]
    width = max(filled_width(cells) for _, cells in filled)
    if len(filled[0][1]) == width - 1 and data.labels == "both":
        filled[0][1].insert(0, "")
    if data.labels == "row":
        filled[0][1].extend([""] * (width - len(filled[0][1])))
    for number, cells in filled:
        if len(cells) < width:
            cornerless = (number, len(cells)) == (filled[0][0], width - 1)
            widest = next(n for n, others in filled if filled_width(others) == width)
            remedy = "fill every row, with NaN for missing pixels"
            if cornerless:
                remedy += ', or set labels = "both" in data if this row labels the columns'
            elif number == filled[0][0] and _SIZE.fullmatch(text.lines[number - 1]):
                remedy = (
                    f"if it states a size, the {len(filled) - 1:,} rows below do not have it, so "
                    "check that the file is whole; start it with # if it is no row of pixels"
                )
            raise InputError(
                f"row {number}: {quoted(text.lines[number - 1])} has {len(cells)} "
                f"cells, but row {widest} has {width}; {remedy}"
            )
    full_width = min(len(cells) for _, cells in filled)
    if data.empty == "pixels":
        return [(number, (cells + [""] * full_width)[:full_width]) for number, cells in rows]
    left = next(i for i in range(width) if any(cells[i].strip() for _, cells in filled))
    if len(filled) == len(rows) and (left, width) == (0, full_width):
        return [(number, cells[:width]) for number, cells in rows]
    trimmed = [(number, cells[left:width]) for number, cells in filled]
    # The corner is empty in a labelled matrix too.
    inner = (cell for i, (_, cells) in enumerate(trimmed) for cell in cells[i == 0 :])
    gaps = [n for n, cells in rows if filled[0][0] < n < filled[-1][0] and not filled_width(cells)]
    fits_with_edges = _square_pixels(data, len(rows), full_width) and not _square_pixels(
        data, len(filled), width - left
    )
    if data.empty is None and (gaps or fits_with_edges or not all(map(str.strip, inner))):
        place = f"row {gaps[0]}" if gaps else "a row or column at the edge"
        raise InputError(
            f"{place} is empty, and may be missing pixels or mere padding; "
            'say which in data, as empty = "pixels" or empty = "padding"'
            + ", or pick a frame if it parts two, as frame = 1"
            * bool(gaps)
        )
    notes.append("empty rows and columns are taken as padding, not as pixels")
    return trimmed


def _sides(data: DataFile) -> list[float]:
    return [high - low for low, high in zip(*data.extent or ((), ()), strict=True) if low < high]


def _square_pixels(data: DataFile, rows: int, columns: int) -> bool:
    sides = _sides(data)
    return len(sides) == 2 and math.isclose(sides[0] / columns, sides[1] / rows, rel_tol=1e-4)
