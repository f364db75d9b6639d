"""Which columns of a table hold the coordinates, the values and their standard deviations."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.coordinates import coordinate_candidates
from tgss_fem.io.measurements.flags import is_flag, may_flag
from tgss_fem.io.measurements.headings import (
    Heading,
    find_frames,
    find_heading,
    folded,
    is_deviation,
    is_time,
    map_axis,
    same_unit,
)
from tgss_fem.io.measurements.numbers import counts_up, is_missing
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import AXIS_NAMES
from tgss_fem.io.measurements.times import time_columns
from tgss_fem.quoting import listed, printable, quoted

_NEVER_VALUES = re.compile(r"|unnamed: ?\d+|vtk.*|arc_length|notes?|comments?|remarks?")
_INDEX = re.compile(
    r"(.*[\s_.-])?(#|id|idx|index|no\.?|nr\.?|num|number)|i|n|row|label|name|fid|objectid|record"
    r"|(global)?(point|node|cell|sensor|probe|well|borehole|station|site|channel)(ids?|number)?"
)
_LABEL = re.compile(r"#?[\w-]+([.,]0*(e\+00)?)?", re.IGNORECASE)
_CLOCK_OR_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}([ T].*)?|\d\d?:\d\d.*")
_NUMBER_WITH_UNIT = re.compile(r"[<>~≈=\"'$ ]*[-+−]?[.,]?\d(?!\d*[-/:.]\d+[-/:.]\d|\d?:\d\d).*")


@dataclass
class Columns:
    """Positions in a row. Several `values` are frames; `times` say when a row was taken.

    `coordinates` has a position for each axis, and `repeats` the axis of each that repeats one.
    In a series, `clock` has the `time_columns`.
    """

    coordinates: dict[int, int] = field(default_factory=dict)
    repeats: dict[int, int] = field(default_factory=dict)
    values: list[int] = field(default_factory=list)
    sigma: int | None = None
    flags: list[int] = field(default_factory=list)
    times: list[int] = field(default_factory=list)
    clock: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def used(self) -> list[int]:
        """The columns of numbers."""
        others = [i for i in (self.sigma, self.clock.get("number")) if i is not None]
        return sorted({*self.coordinates.values(), *self.repeats, *self.values, *others})


def ask_field(kind: str, possible: Iterable[str], likely: Sequence[str]) -> InputError:
    """Asks which holds the values. It proposes all of the likely ones or none, never a guess."""
    proposals = [f"field = {quoted(name)}" for name in (likely if 0 < len(likely) < 4 else "…")]
    return InputError(
        f"the values could be in {kind}{listed(possible)}; "
        f"name one in data, as {' or '.join(proposals)}"
    )


def is_index(heading: Heading) -> bool:
    return bool(_INDEX.fullmatch(folded(heading.name)))


def point_columns(
    headings: Sequence[Heading],
    sample: Sequence[Sequence[str]],
    axes: Sequence[int],
    wanted: Sequence[str] | None = None,
    taken: Sequence[int | None] = (),
) -> Columns:
    def is_whole(column: int) -> bool:
        return all(map(_is_label, _filled(sample, column)))

    columns = Columns()
    found = coordinate_candidates(headings, wanted, axes, taken, is_whole)
    for axis, name in enumerate(AXIS_NAMES):
        if axis in found:
            columns.coordinates[axis], *repeats = found[axis]
            columns.repeats |= dict.fromkeys(repeats, axis)
        elif axis in axes:
            raise InputError(
                f"the mesh extends along {name}, but there is no such column among "
                f"{listed(h.text for h in headings)}; add it, or name it with columns = […] in data"
            )
    used = [headings[i] for i in columns.coordinates.values()]
    others = (h for i, h in enumerate(headings) if i not in (*columns.used(), *taken))
    if not wanted and any(h.axis is not None or map_axis(h) is not None for h in others):
        columns.notes.append(f"positions are taken from {listed(h.text for h in used)}")
    return columns


def _filled(sample: Sequence[Sequence[str]], column: int) -> list[str]:
    return [row[column].strip() for row in sample if row[column:] and not is_missing(row[column])]


def measurement_columns(
    headings: Sequence[Heading],
    sample: Sequence[Sequence[str]],
    axes: Sequence[int],
    data: DataFile,
    sigma_name: str | None,
) -> Columns:
    values = [] if data.field is None else find_frames(headings, data.field)
    sigma = None if sigma_name is None else find_heading(headings, sigma_name, "sigma")
    for key, position in (("field", values[0] if values else None), ("sigma", sigma)):
        if position is not None and headings[position].axis in axes and not data.coordinates:
            raise InputError(
                f"{key} names the coordinate {quoted(headings[position].text)}; name another column"
            )
    if sigma is not None and sigma in values:
        raise InputError(f"field and sigma both name {quoted(headings[sigma].text)}; change one")
    cells = [_filled(sample, i) for i in range(len(headings))]
    # A logger's series has no axes. COMSOL's frames are columns, with their times in the headings.
    clock = {}
    if not axes or (data.time and not any(heading.state for heading in headings)):
        clock = time_columns(headings, cells, data)
        if both := {*clock.values()} & {*values, sigma}:
            raise InputError(
                f"the column {quoted(headings[both.pop()].text)} is taken for the times and also "
                "for the values or sigma; name another for one of them, with time or field"
            )
    taken_before = (*values, sigma, *clock.values())
    columns = point_columns(headings, sample, axes, data.coordinates, taken=taken_before)
    columns.clock = clock
    placing = {i: axis for axis, i in columns.coordinates.items()}
    headings = [replace(h, axis=placing.get(i, h.axis)) for i, h in enumerate(headings)]
    columns.values = values or _only_values(headings, cells, axes, taken_before)
    columns.coordinates = {a: i for a, i in columns.coordinates.items() if i not in columns.values}
    columns.repeats = {i: a for i, a in columns.repeats.items() if a in columns.coordinates}
    columns.sigma = sigma
    names = [folded(heading.text) for heading in headings]
    columns.flags = [i for i, h in enumerate(headings) if may_flag(h) and i not in columns.values]
    unused = sorted(set(range(len(headings))) - {*columns.used(), *clock.values()})
    columns.times = [i for i in unused if not clock and _holds_times(headings[i], cells[i])]
    taken = headings[columns.values[0]]
    spare = any(heading.axis not in (None, *axes) for heading in headings)
    if not values and (spare or is_time(taken) or any(names[i] for i in unused)):
        columns.notes.append(f"values are taken from the column {quoted(taken.quantity)}")
    return columns


def _holds_times(heading: Heading, cells: Sequence[str]) -> bool:
    clocks = bool(cells) and all(map(_CLOCK_OR_DATE.fullmatch, cells))
    return clocks or is_time(heading) or heading.name == "t"


def _only_values(
    headings: Sequence[Heading],
    cells: list[list[str]],
    axes: Sequence[int],
    taken: Sequence[int | None],
) -> list[int]:
    """The one column that can hold the values, or those of one quantity in several states."""
    others = [i for i, h in enumerate(headings) if h.axis not in axes and i not in taken]
    free = [i for i in others if headings[i].axis is None]
    if {map_axis(headings[i]) for i in free} >= {0, 1}:
        free = [i for i in free if map_axis(headings[i]) is None]
    possible = [i for i in free if _may_hold_values(headings[i], cells[i])]
    likely = [i for i in possible if not (is_deviation(headings[i]) or is_time(headings[i]))]
    likely = [i for i in likely if not (is_flag(headings[i]) and all(map(_is_label, cells[i])))]
    if not likely:
        # As in "x, y" along a rod: what varies where the mesh does not may be no coordinate.
        likely = [i for i in others if headings[i].axis is not None and len(set(cells[i])) > 1]
        times = [i for i in possible if not is_deviation(headings[i])]
        if len(times) == 1 and not likely:  # A time of travel, perhaps.
            return times
        if possible:
            offered = (headings[i].text for i in sorted(likely + possible))
            raise ask_field("", offered, [headings[i].text for i in likely])
    quantities = list(dict.fromkeys(headings[i].quantity for i in likely))
    if len(likely) == 1 or (len(quantities) == 1 and all(headings[i].state for i in likely)):
        return likely
    if likely:
        doubtful = {headings[i].text for i in likely if counts_up(cells[i]) and cells[i][1:]} | {
            "t"
        }
        raise ask_field("", quantities, [name for name in quantities if name not in doubtful])
    raise InputError(
        f"none of the columns {listed(h.text for h in headings)} seems to hold measured values; "
        'add one, or name it in data, as field = "…"'
    )


def _may_hold_values(heading: Heading, cells: Sequence[str]) -> bool:
    if _NEVER_VALUES.fullmatch(folded(heading.text)):
        return False
    if is_index(heading) and not heading.unit and all(map(_is_label, cells)):
        return False
    return not cells or any(_NUMBER_WITH_UNIT.fullmatch(cell) for cell in cells)


def _is_label(cell: str) -> bool:
    try:
        return float(cell).is_integer()
    except ValueError:
        return bool(_LABEL.fullmatch(cell))


def unit_notes(headings: Sequence[Heading], columns: Columns, scale: float) -> list[str]:
    """Says which units the headings state, and refuses those that contradict each other."""

    def stated(positions: Sequence[int | None], remedy: str) -> str | None:
        given = [headings[i] for i in positions if i is not None]
        units = [(h.name, h.unit) for h in given if h.unit and not h.unit.isdigit()]
        if not all(same_unit(units[0][1], unit) for _, unit in units):
            both = " and ".join(f"{quoted(name)} in {printable(unit)}" for name, unit in units)
            raise InputError(f"the file gives {both}; {remedy}")
        return printable(units[0][1]) if units else None

    notes = []
    if unit := stated(list(columns.coordinates.values()), "convert the coordinates to one unit"):
        use = "taken as they are" if scale == 1 else f"multiplied by scale = {scale:g}"
        notes.append(f"the file gives coordinates in {unit}; they are {use}")
    if unit := stated([*columns.values, columns.sigma], "convert sigma to the unit of the values"):
        notes.append(f"the file gives values in {unit}; the unit is not converted")
    return notes
