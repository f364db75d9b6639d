"""Tables of points with a row for each measurement."""

import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import batched
from statistics import median_low
from typing import Any

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.columns import (
    Columns,
    measurement_columns,
    point_columns,
    unit_notes,
)
from tgss_fem.io.measurements.contents import NamedColumns
from tgss_fem.io.measurements.coordinates import disagreement
from tgss_fem.io.measurements.flags import flagged
from tgss_fem.io.measurements.frames import (
    at_one_time,
    by_frames,
    carried_down,
    chosen_frames,
    mean_of,
)
from tgss_fem.io.measurements.headings import Heading, length_unit, read_headings, same_unit
from tgss_fem.io.measurements.layout import Layout, find_layout, layout_with_names, no_header
from tgss_fem.io.measurements.loggers import logger_layout
from tgss_fem.io.measurements.markers import without_markers
from tgss_fem.io.measurements.numbers import (
    UNIT,
    BadCell,
    NumberFormat,
    is_number,
    split_unit,
    usual_unit,
    without_unit,
)
from tgss_fem.io.measurements.options import SERIES_KEYS, DataFile
from tgss_fem.io.measurements.rows import SPACES, Row, TextRows, filled_width, split
from tgss_fem.io.measurements.samples import AXIS_NAMES, Samples
from tgss_fem.io.measurements.times import stacked, with_numbers, with_stamps
from tgss_fem.quoting import printable, quoted

# Few enough rows that the garbage collector never has many lists to walk.
_BATCH = 500
_SAMPLE_SIZE = 400
_SPACE_BEFORE_UNIT = re.compile(rf"(?<=\d) (?!(?i:nan?|inf)\b)(?={UNIT}(?:\s|$))")
_SPACE_IN_STAMP = re.compile(r"(?<=\d) +(?=\d\d?:\d\d|(?i:[ap]m)\b)")
# It stands for such a space while a row is split.
_JOINT = "\x00"


def read_table(
    text: TextRows,
    data: DataFile,
    sigma_name: str | None,
    axes: tuple[int, ...],
    with_values: bool = True,
) -> Samples:
    """The rows of the table, with NaN for what is missing. With no axes it is a logger's."""
    if not axes:
        layout: Layout | None = logger_layout(text, data)
    else:
        layout = layout_with_names(text, data.columns) if data.columns else find_layout(text, axes)
    notes = text.notes
    if layout is None and not with_values:
        layout = _bare_points(text, axes)
        notes.append(f"the columns are taken as {', '.join(h.name for h in layout.headings)}")
    if layout is None:
        raise no_header(text, axes)
    notes += text.drop_footer(layout.header_end)
    layout = layout if data.columns else _with_merged_headings(text, layout)
    _attach(text, layout, _SPACE_BEFORE_UNIT, "")
    _attach(text, layout, _SPACE_IN_STAMP, _JOINT)
    sample = text.sample(layout.delimiter, layout.header_end)
    sample = [[cell.replace(_JOINT, " ") for cell in cells] for cells in sample]
    if data.columns:
        _check_name_count(text, data.columns, sample, axes)
    columns = _columns(layout.headings, sample, data, sigma_name, axes, with_values)
    wanted = {*columns.used(), *columns.times, *columns.flags, *columns.clock.values()}
    text.check_calculated(layout.header_end, wanted)
    cells = {i: [row[i] for row in sample if i < len(row)] for i in columns.used()}
    units = {i: unit for i in cells if (unit := usual_unit(cells[i]))}
    headings = _with_units(text, layout, units)
    notes += columns.notes + unit_notes(headings, columns, data.scale)
    formats = _formats(cells, layout.delimiter, data.decimal)
    rows = _full_rows(text, layout, columns, sample)
    rows = _unmerged(rows, text, layout, columns) if text.merged else rows
    positions, numbers, words = _read_columns(
        text, layout, rows, formats, units, wanted - {*formats}
    )
    numbers |= {i: np.array(words[i], StringDType()) for i in columns.flags if i in words}
    stamps = zip(*(carried_down(words[i], notes) for i in columns.times), strict=True)
    times = [sys.intern(" ".join(stamp)) for stamp in stamps] or None
    if (no_data := text.no_data(layout.header_end)) is not None:
        notes.append(f"the file marks missing values with {no_data:.10g}")
        numbers |= {i: without_markers(numbers[i], [no_data], notes) for i in columns.values}
    samples = _samples(headings, columns, numbers, data, notes, "row", positions)
    if columns.clock and "number" not in columns.clock:
        parts = {p: [c.replace(_JOINT, " ") for c in words[i]] for p, i in columns.clock.items()}
        heading = headings[columns.clock.get("clock", columns.clock.get("date", 0))]
        title = "\n".join(text.lines[: layout.header_end - 1])
        return with_stamps(samples, parts, heading, title, data)
    return _one_time(samples, columns, times, data, axes)


def column_samples(
    table: NamedColumns,
    data: DataFile,
    sigma_name: str | None,
    axes: tuple[int, ...],
    with_values: bool = True,
) -> Samples:
    """The points of columns that are numbers already, with NaN for what is missing."""
    if data.columns and len(data.columns) != len(table.names):
        raise _wrong_name_count(data.columns, len(table.names))
    headings = read_headings(data.columns or table.names)
    if table.times is not None and data.time:  # Its zones have the times, and no column.
        untimed = data.model_copy(update={"time": None, "frame": "all"})
        return by_frames(column_samples(table, untimed, sigma_name, axes), table.times, data)
    count = len(table.columns[0]) if headings else 0
    if not count:
        raise InputError("holds no points; save the measurements again")
    stride = max(1, count // _SAMPLE_SIZE)
    sample = [[f"{c[i]:.17g}" for c in table.columns] for i in range(0, count, stride)]
    columns = _columns(headings, sample, data, sigma_name, axes, with_values)
    notes = table.notes + columns.notes + unit_notes(headings, columns, data.scale)
    numbers = {i: np.asarray(table.columns[i]) for i in (*columns.used(), *columns.flags)}
    samples = _samples(headings, columns, numbers, data, notes, "point", np.arange(count) + 1)
    times = table.times
    if times is None and columns.times:
        stamps = zip(*(table.columns[i] for i in columns.times), strict=True)
        times = [" ".join(f"{part:.12g}" for part in stamp) for stamp in stamps]
    return _one_time(samples, columns, times, data, axes)


def _columns(
    headings: Sequence[Heading],
    sample: list[list[str]],
    data: DataFile,
    sigma_name: str | None,
    axes: tuple[int, ...],
    with_values: bool,
) -> Columns:
    if with_values:
        return measurement_columns(headings, sample, axes, data, sigma_name)
    return point_columns(headings, sample, axes)


def _samples(
    headings: Sequence[Heading],
    columns: Columns,
    numbers: dict[int, NDArray[Any]],
    data: DataFile,
    notes: list[str],
    kind: str,
    positions: NDArray[np.int64],
) -> Samples:
    points = np.full((len(positions), 3), np.nan)
    for axis, column in columns.coordinates.items():
        points[:, axis] = numbers[column]
    taken, states = columns.values, [headings[i].state for i in columns.values]
    if data.is_series and not columns.clock and any(states):
        one = data.model_copy(update=dict.fromkeys(SERIES_KEYS))
        frames = [
            _samples(headings, replace(columns, values=[i]), numbers, one, notes, kind, positions)
            for i in taken
        ]
        return stacked(frames, states, data)
    if len(taken) > 1:
        held = f"holds {quoted(headings[taken[0]].quantity)} in {len(taken):,} frames"
        taken = [taken[i] for i in chosen_frames(len(taken), states, data.frame, notes, held)]
    values = np.zeros(len(positions))
    if taken:
        values = mean_of(without_markers(numbers[i], [data.missing], notes) for i in taken)
        flags = ((headings[i], numbers[i]) for i in columns.flags)
        values[flagged(headings[taken[0]], flags, notes)] = np.nan
    for column, axis in columns.repeats.items():
        first, second = points[:, axis], numbers[column]
        differs = ~(np.isnan(values) | np.isclose(first, second, 0, 0, equal_nan=True))
        if differs.any():
            fault = disagreement(headings[columns.coordinates[axis]], headings[column], axis)
            raise InputError(f"{kind} {positions[differs.argmax()]}: {fault}")
    sigma = None if columns.sigma is None else numbers[columns.sigma].astype(np.float64)
    samples = Samples(
        points=points, values=values, sigma=sigma, notes=notes, kind=kind, positions=positions
    )
    if (time := columns.clock.get("number")) is None:
        return samples
    return with_numbers(samples, numbers[time].astype(np.float64), headings[time])


def _one_time(
    samples: Samples,
    columns: Columns,
    times: Sequence[str] | None,
    data: DataFile,
    axes: tuple[int, ...],
) -> Samples:
    # There may be no values, or their frames may be columns.
    if len(columns.values) != 1 or samples.times is not None or samples.stamps:
        return samples
    samples.check(axes)
    if data.is_series:
        return by_frames(samples, times, data)
    return at_one_time(samples, times, data.frame)


def _check_name_count(
    text: TextRows, names: Sequence[str], sample: list[list[str]], axes: tuple[int, ...]
) -> None:
    widths = {filled_width(cells) for cells in sample}
    if len(widths) == 1 and (width := widths.pop()) > len(names):
        header = find_layout(text, axes) if axes else None
        named = header and {heading.axis for heading in header.headings} >= set(axes)
        raise _wrong_name_count(names, width, ", or remove columns to use the header" * bool(named))


def _wrong_name_count(names: Sequence[str], width: int, other_remedy: str = "") -> InputError:
    return InputError(
        f"columns gives {len(names)} names, but the rows have {width} cells; "
        f"give {width} names in their order{other_remedy}"
    )


def _attach(text: TextRows, layout: Layout, space: re.Pattern[str], joint: str) -> None:
    """Between spaces, 31.2 °C or a stamp is one cell if the rows are then as wide as the header."""
    if layout.delimiter != SPACES:
        return
    sample, width = text.sample(SPACES, layout.header_end), len(layout.headings)
    attached = (split(space.sub(joint, " ".join(cells)), SPACES) for cells in sample)
    if any(len(cells) > width for cells in sample) and all(len(c) == width for c in attached):
        below = text.lines[layout.header_end :]
        text.lines[layout.header_end :] = [space.sub(joint, line) for line in below]


def _with_units(text: TextRows, layout: Layout, in_cells: dict[int, str]) -> list[Heading]:
    """The headings, with the units that the cells or the comments above them state."""
    length = length_unit("\n".join(text.lines[: layout.header_end]))
    headings = []
    for i, heading in enumerate(layout.headings):
        if heading.unit and i in in_cells and not same_unit(heading.unit, in_cells[i]):
            raise InputError(
                f"the cells of the column {quoted(heading.text)} are in {printable(in_cells[i])}, "
                f"not in {printable(heading.unit)}; correct the one or the other"
            )
        unit = in_cells.get(i) or heading.unit or (None if heading.axis is None else length)
        headings.append(replace(heading, unit=unit))
    return headings


def _bare_points(text: TextRows, axes: tuple[int, ...]) -> Layout:
    """Positions alone need no header where the number of columns leaves no doubt."""
    for names in ([AXIS_NAMES[axis] for axis in axes], list(AXIS_NAMES)):
        layout = layout_with_names(text, names)
        sample = text.sample(layout.delimiter, 0)
        if all(filled_width(row) == len(names) == sum(map(is_number, row)) for row in sample):
            return layout
    wanted = ",".join(AXIS_NAMES[axis] for axis in axes)
    raise InputError(f"no header names the coordinates; add the line {wanted}")


def _formats(
    sample: dict[int, list[str]], delimiter: str, decimal: str | None
) -> dict[int, NumberFormat]:
    """A column's own cells show its decimal mark best; failing that, those of the others."""
    cells = {i: [split_unit(cell)[0] for cell in column] for i, column in sample.items()}
    common = NumberFormat.of((c for column in cells.values() for c in column), delimiter, decimal)
    return {i: common if decimal else NumberFormat.shown_by(cells[i]) or common for i in cells}


def _full_rows(
    text: TextRows, layout: Layout, columns: Columns, sample: list[list[str]]
) -> Iterator[Row]:
    """The rows that hold a measurement, each at least as wide as the header."""
    names = [heading.text for heading in layout.headings]
    width, named, used = len(names), filled_width(names), columns.used()
    probe = used[0]
    used = [*used, *columns.clock.values()]  # a logger's event has a time and no value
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
        too_few = max(columns.values, default=0) < len(cells) < needed
        if too_few or (filled > named and len(cells) > width):
            if too_few:
                remedy = "give every cell, with NaN for an unknown one"
            elif layout.delimiter == ",":
                remedy = "name every column, and if commas are decimal marks, separate cells by ;"
            else:
                remedy = "name every column, and put texts that hold the delimiter in quotes"
            raise InputError(
                f"row {number}: {quoted(text.lines[number - 1])} has {filled} cells, "
                f"but {named} columns are named; {remedy}"
            )
        yield number, padded


def _with_merged_headings(text: TextRows, layout: Layout) -> Layout:
    """A heading may be merged with the cell above it, where its text then is."""
    above = {i: name for i, top, bottom, name in text.merged if top < layout.header_end <= bottom}
    headings = (
        h if h.text else Heading.read(above.get(i, "")) for i, h in enumerate(layout.headings)
    )
    return replace(layout, headings=tuple(headings)) if above else layout


def _unmerged(
    rows: Iterator[Row], text: TextRows, layout: Layout, columns: Columns
) -> Iterator[Row]:
    """A merged cell holds for each of its rows, but a merged value is one measurement."""
    shown = {
        (number, column): cell
        for column, top, bottom, cell in text.merged
        if top > layout.header_end and column not in columns.values
        for number in range(top, bottom + 1)
    }
    for number, cells in rows:
        yield number, [shown.get((number, i), cell) for i, cell in enumerate(cells)]


def _read_columns(
    text: TextRows,
    layout: Layout,
    rows: Iterator[Row],
    formats: dict[int, NumberFormat],
    units: dict[int, str],
    worded: set[int],
) -> tuple[NDArray[np.int64], dict[int, NDArray[Any]], dict[int, list[str]]]:
    """The line numbers, the numbers of each column that has a format, and the `worded` cells."""
    words: dict[int, list[str]] = {column: [] for column in worded}
    positions = np.empty(len(text.lines), np.int64)
    numbers = {column: np.empty(len(text.lines)) for column in formats}
    count = 0
    for batch in batched(rows, _BATCH):
        span = slice(count, count := count + len(batch))
        positions[span] = [number for number, _ in batch]
        for column, kept in words.items():
            kept += (sys.intern(cells[column].strip()) for _, cells in batch)
        faults = []
        for column, number_format in formats.items():
            texts = [cells[column] for _, cells in batch]
            try:
                texts = without_unit(texts, units[column]) if column in units else texts
                numbers[column][span] = number_format.read(texts)
            except BadCell as fault:
                faults.append((fault.index, column, str(fault)))
        if faults:
            index, column, message = min(faults)
            number, cells = batch[index]
            raise InputError(
                f"row {number}, column {quoted(layout.headings[column].text)}: "
                f"{quoted(cells[column].strip())} {message}"
            )
    if not count:
        raise InputError("there are no rows below the header; add one for each point")
    return positions[:count], {column: v[:count] for column, v in numbers.items()}, words
