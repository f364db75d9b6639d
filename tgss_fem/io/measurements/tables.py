"""Tables of points with a row for each measurement."""

from collections.abc import Iterator
from itertools import batched
from statistics import median_low

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.columns import (
    Columns,
    measurement_columns,
    point_columns,
    unit_notes,
)
from tgss_fem.io.measurements.layout import Layout, find_layout, layout_with_names, no_header
from tgss_fem.io.measurements.numbers import BadCell, NumberFormat, is_number
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.rows import SPACES, Row, TextRows, filled_width
from tgss_fem.io.measurements.samples import AXIS_NAMES, Floats, Samples
from tgss_fem.quoting import quoted

# Few enough rows that the garbage collector never has many lists to walk.
_BATCH = 500


def read_table(
    data: DataFile, sigma_name: str | None, axes: tuple[int, ...], with_values: bool = True
) -> Samples:
    """Every row of the table, with NaN for what is missing."""
    text = TextRows(data, expected=[name for name in (data.field, sigma_name) if name])
    layout = layout_with_names(text, data.columns) if data.columns else find_layout(text, axes)
    notes = []
    if layout is None and not with_values:
        layout = _bare_points(text, axes)
        notes.append(f"the columns are taken as {', '.join(h.name for h in layout.headings)}")
    if layout is None:
        raise no_header(text, axes)
    notes += text.drop_footer(layout.header_end)
    sample = text.sample(layout.delimiter, layout.header_end)
    try:
        if with_values:
            columns = measurement_columns(layout.headings, sample, axes, data.field, sigma_name)
        else:
            columns = point_columns(layout.headings, axes)
        notes += columns.notes + unit_notes(layout.headings, columns, data.scale)
    except InputError as fault:
        raise InputError(f"{data.file}: {fault}") from None

    formats = _formats(sample, columns.used(), layout.delimiter, data.decimal)
    rows = _full_rows(text, layout, columns, sample)
    positions, numbers = _read_columns(text, layout, rows, formats)
    points = np.full((len(positions), 3), np.nan)
    for axis, column in columns.coordinates.items():
        points[:, axis] = numbers[column]
    values = np.zeros(len(positions)) if columns.value is None else numbers[columns.value]
    if columns.mask is not None:
        values[numbers[columns.mask] == 0] = np.nan
    sigma = None if columns.sigma is None else numbers[columns.sigma]
    return Samples(
        points=points, values=values, sigma=sigma, notes=notes, kind="row", positions=positions
    )


def _bare_points(text: TextRows, axes: tuple[int, ...]) -> Layout:
    """Positions alone need no header where the number of columns leaves no doubt."""
    for names in ([AXIS_NAMES[axis] for axis in axes], list(AXIS_NAMES)):
        layout = layout_with_names(text, names)
        sample = text.sample(layout.delimiter, 0)
        if all(filled_width(row) == len(names) == sum(map(is_number, row)) for row in sample):
            return layout
    wanted = ",".join(AXIS_NAMES[axis] for axis in axes)
    raise InputError(f"{text.path}: no header names the coordinates; add the line {wanted}")


def _formats(
    sample: list[list[str]], used: list[int], delimiter: str, decimal: str | None
) -> dict[int, NumberFormat]:
    """A column's own cells show its decimal mark best; failing that, those of the others."""
    cells = {i: [row[i] for row in sample if i < len(row)] for i in used}
    common = NumberFormat.of((c for column in cells.values() for c in column), delimiter, decimal)
    return {i: common if decimal else NumberFormat.shown_by(cells[i]) or common for i in used}


def _full_rows(
    text: TextRows, layout: Layout, columns: Columns, sample: list[list[str]]
) -> Iterator[Row]:
    """The rows that hold a measurement, each at least as wide as the header."""
    names = [heading.text for heading in layout.headings]
    width, named, used = len(names), filled_width(names), columns.used()
    probe = used[0]
    # A row that lacks a cell may lack any, with the later ones moved up. Only columns that are
    # mostly empty, such as remarks, may be left off; between spaces not even those.
    usual = median_low([filled_width(cells) for cells in sample] or [0])
    needed = named if layout.delimiter == SPACES else min(named, usual)
    for row in text.rows(layout.delimiter, layout.header_end):
        number, cells = row
        if len(cells) == width and cells[probe][-1:].isdigit() and cells[probe] != names[probe]:
            yield row
            continue
        filled = filled_width(cells)
        padded = cells + [""] * (width - len(cells))
        if filled <= named and not any(padded[i].strip() for i in used):
            continue
        # Files joined end to end repeat their header.
        if padded[probe].strip() == names[probe] and not any(map(is_number, cells)):
            continue
        too_few = (columns.value or 0) < len(cells) < needed
        if too_few or (filled > named and len(cells) > width):
            if too_few:
                remedy = "give every cell, with NaN for an unknown one"
            elif layout.delimiter == ",":
                remedy = "name every column, and if commas are decimal marks, separate cells by ;"
            else:
                remedy = "name every column, and put texts that hold the delimiter in quotes"
            raise InputError(
                f"{text.path}, row {number}: {quoted(text.lines[number - 1])} has {filled} cells, "
                f"but {named} columns are named; {remedy}"
            )
        yield number, padded


def _read_columns(
    text: TextRows, layout: Layout, rows: Iterator[Row], formats: dict[int, NumberFormat]
) -> tuple[NDArray[np.int64], dict[int, Floats]]:
    """The line numbers, and the numbers of each column that has a format."""
    positions = np.empty(len(text.lines), np.int64)
    numbers = {column: np.empty(len(text.lines)) for column in formats}
    count = 0
    for batch in batched(rows, _BATCH):
        span = slice(count, count := count + len(batch))
        positions[span] = [number for number, _ in batch]
        faults = []
        for column, number_format in formats.items():
            try:
                numbers[column][span] = number_format.read([cells[column] for _, cells in batch])
            except BadCell as fault:
                faults.append((fault.index, column, str(fault)))
        if faults:
            index, column, message = min(faults)
            number, cells = batch[index]
            raise InputError(
                f"{text.path}, row {number}, column {quoted(layout.headings[column].text)}: "
                f"{quoted(cells[column].strip())} {message}"
            )
    if not count:
        raise InputError(f"{text.path}: there are no rows below the header; add one for each point")
    return positions[:count], {column: values[:count] for column, values in numbers.items()}
