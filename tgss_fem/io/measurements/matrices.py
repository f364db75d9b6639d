"""A grid of values as delimited text, with a line for each row of pixels."""

import math
import re
from collections.abc import Sequence

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.headings import Heading
from tgss_fem.io.measurements.numbers import BadCell, NumberFormat, is_missing, is_number
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.rows import Row, TextRows, filled_width, split
from tgss_fem.io.measurements.samples import Floats
from tgss_fem.quoting import quoted


def read_matrix(data: DataFile) -> tuple[Floats, list[str]]:
    """The matrix, with NaN for missing pixels, and notes on what was left out.

    A row or column too many shifts every pixel, so doubtful ones are refused, not guessed at.
    """
    text = TextRows(data)
    delimiter = _delimiter(text, data.decimal)
    start = _title_end(text, delimiter)
    notes = [f"the text above row {start + 1} is taken as a title"] if start else []
    notes += text.drop_footer(start)
    rows = list(text.rows(delimiter, start))
    rows = _without_labels(_without_padding(rows, text, data, notes), data, notes)
    stride = max(1, len(rows) // 20)
    sample = (cell for _, cells in rows[::stride] for cell in cells[:: max(1, len(cells) // 100)])
    number_format = NumberFormat.of(sample, delimiter, data.decimal)
    matrix = np.empty((len(rows), len(rows[0][1])))
    for i, (number, cells) in enumerate(rows):
        try:
            matrix[i] = number_format.read(cells)
        except BadCell as fault:
            raise InputError(
                f"{data.file}, row {number}, value {fault.index + 1}: "
                f"{quoted(cells[fault.index].strip())} {fault}"
            ) from None
    return matrix, notes


def _delimiter(text: TextRows, decimal: str | None) -> str:
    """The delimiter that leaves the largest share of numbers in the last lines."""
    lines = [line[:2000] for line in text.lines[-200:] if text.comment(line) is None]
    lines = [line for line in lines if re.search(r"\d", line)][-10:]

    def score(delimiter: str) -> tuple[bool, float]:
        rows = [split(line, delimiter) for line in lines]
        cells = [cell for row in rows for cell in row if not is_missing(cell)]
        share = sum(map(is_number, cells)) / max(len(cells), 1)
        return share > 0.5 and 2 * sum(len(row) > 1 for row in rows) > len(rows), share

    possible = [d for d in text.delimiters if d != decimal] or text.delimiters
    return max(possible, key=score)


def _title_end(text: TextRows, delimiter: str) -> int:
    """The last line of text, such as a camera's settings, above the first row of numbers."""
    sample = text.sample(delimiter, 0)
    widths = sorted(filled_width(cells) for cells in sample if any(map(is_number, cells[:50])))
    width = widths[len(widths) // 2] if widths else 0
    end = 0
    for number, line in enumerate(text.lines, 1):
        comment = text.comment(line)
        cells = split(line if comment is None else comment, delimiter)
        numbers = sum(map(is_number, cells))
        words = len(cells) - numbers - sum(map(is_missing, cells))
        if not numbers and words == len(cells) == width > 1:
            axes = {Heading.read(cell).axis for cell in cells}
            if 0 in axes and len(axes) > 1:
                raise InputError(
                    f"{text.path}, row {number}: {quoted(line)} heads a table of points, "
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
    raise InputError(f"{text.path}: no row of numbers was found; export the values as a matrix")


def _without_padding(
    rows: list[Row], text: TextRows, data: DataFile, notes: list[str]
) -> list[Row]:
    """Equally wide rows, less the empty rows and columns that a spreadsheet put around them."""
    filled = [(number, cells) for number, cells in rows if filled_width(cells)]
    width = max(filled_width(cells) for _, cells in filled)
    for number, cells in filled:
        if len(cells) < width:
            widest = next(n for n, others in filled if filled_width(others) == width)
            raise InputError(
                f"{data.file}, row {number}: {quoted(text.lines[number - 1])} has {len(cells)} "
                f"cells, but row {widest} has {width}; fill every row, with NaN for missing pixels"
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
            f"{data.file}: {place} is empty, and may be missing pixels or mere padding; "
            'say which in data, as empty = "pixels" or empty = "padding"'
        )
    notes.append("empty rows and columns are taken as padding, not as pixels")
    return trimmed


def _square_pixels(data: DataFile, rows: int, columns: int) -> bool:
    sides = [high - low for low, high in zip(*data.extent or (), strict=True) if low < high]
    return len(sides) == 2 and math.isclose(sides[0] / columns, sides[1] / rows, rel_tol=1e-4)


def _without_labels(rows: list[Row], data: DataFile, notes: list[str]) -> list[Row]:
    labels = data.labels or _labels(rows, data)
    if labels in ("row", "both"):
        notes.append(f"row {rows[0][0]} is taken as labels, not as pixels")
        rows = rows[1:]
    if labels in ("column", "both"):
        notes.append("the first column is taken as labels, not as pixels")
        rows = [(number, cells[1:]) for number, cells in rows]
    if not rows or not rows[0][1]:
        raise InputError(f'{data.file}: no values are left beside labels = "{labels}"; remove it')
    return rows


def _labels(rows: list[Row], data: DataFile) -> str:
    top, side = rows[0][1], [cells[0] for _, cells in rows]
    if len(top) == 1 or len(side) == 1:
        return "none"
    if not any(map(is_number, side)) and not all(map(is_missing, side[1:])):
        return "both" if _counts(top[1:]) else "column"
    no_corner = not is_number(top[0])
    if no_corner and _counts(top[1:]) and _counts(side[1:]):
        return "both"
    # FLIR's exports begin with "Frame 1" above an otherwise empty column.
    if no_corner and not is_missing(top[0]) and not "".join(side[1:]).strip():
        return "column"
    inner = [cell for _, cells in rows[1:20] for cell in cells[1:20] if is_number(cell)]
    # Counting up from 0 or 1 is a ramp of true values only if the rest goes on alike.
    ramp = all(cell.strip().isdigit() and int(cell[:18]) <= len(top) * len(side) for cell in inner)
    if no_corner and _evenly_spaced(top[1:]) and _evenly_spaced(side[1:]):
        doubt, guess = "row and column", "both"
    elif not ramp and _counts(top):
        doubt, guess = "row", "row"
    elif not ramp and _counts(side):
        doubt, guess = "column", "column"
    else:
        return "none"
    raise InputError(
        f"{data.file}: the evenly spaced numbers in the first {doubt} may be labels or pixels; "
        f'say which in data, as labels = "{guess}" or labels = "none"'
    )


def _counts(cells: Sequence[str]) -> bool:
    texts = [cell.strip() for cell in cells]
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _evenly_spaced(cells: Sequence[str]) -> bool:
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return len(steps) > 1 and bool(steps[0]) and np.allclose(steps, steps[0], rtol=0.02, atol=0)
