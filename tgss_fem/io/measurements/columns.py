"""Which columns of a table hold the coordinates, the values and their standard deviations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.headings import (
    Heading,
    find_heading,
    folded,
    is_deviation,
    same_unit,
)
from tgss_fem.io.measurements.numbers import is_missing
from tgss_fem.io.measurements.samples import AXIS_NAMES
from tgss_fem.quoting import listed, printable, quoted

VALIDITY_MASK = "vtkvalidpointmask"
_NEVER_VALUES = re.compile(r"|unnamed: ?\d+|vtk.*|arc_length|notes?|comments?|remarks?")
_INDEX = re.compile(
    r"(.*[\s_.])?(#|id|idx|index|no\.?|nr\.?|num|number)|i|n|row|point|node|sensor|probe|label|name"
)
_NUMBER_WITH_UNIT = re.compile(r"[<>~≈=\"'$ ]*[-+−]?[.,]?\d(?!\d*[-/:.]\d+[-/:.]\d|\d?:\d\d).*")


@dataclass
class Columns:
    """Positions in a row."""

    coordinates: dict[int, int] = field(default_factory=dict)
    value: int | None = None
    sigma: int | None = None
    mask: int | None = None
    notes: list[str] = field(default_factory=list)

    def used(self) -> list[int]:
        others = (self.value, self.sigma, self.mask)
        return sorted({*self.coordinates.values(), *(i for i in others if i is not None)})


def point_columns(
    headings: Sequence[Heading], axes: Sequence[int], taken: Sequence[int | None] = ()
) -> Columns:
    columns = Columns()
    for axis, name in enumerate(AXIS_NAMES):
        found = [i for i, h in enumerate(headings) if h.axis == axis and i not in taken]
        if len(found) > 1:
            raise InputError(
                f"the columns {listed(headings[i].text for i in found)} all look like {name}; "
                "rename all but one, in the file or with columns = […] in data"
            )
        if found:
            columns.coordinates[axis] = found[0]
        elif axis in axes:
            raise InputError(
                f"the mesh extends along {name}, but there is no such column among "
                f"{listed(h.text for h in headings)}; add it, or name it with columns = […] in data"
            )
    return columns


def measurement_columns(
    headings: Sequence[Heading],
    sample: Sequence[Sequence[str]],
    axes: Sequence[int],
    value_name: str | None,
    sigma_name: str | None,
) -> Columns:
    value = None if value_name is None else find_heading(headings, value_name, "field")
    sigma = None if sigma_name is None else find_heading(headings, sigma_name, "sigma")
    for key, position in (("field", value), ("sigma", sigma)):
        if position is not None and headings[position].axis in axes:
            raise InputError(
                f"{key} names the coordinate {quoted(headings[position].text)}; name another column"
            )
    if value is not None and value == sigma:
        raise InputError(f"field and sigma both name {quoted(headings[value].text)}; change one")
    columns = point_columns(headings, axes, taken=(value, sigma))
    guessed = value is None
    if value is None:
        value = _only_value_column(headings, sample, axes, sigma)
        columns.coordinates = {a: i for a, i in columns.coordinates.items() if i != value}
    columns.value, columns.sigma = value, sigma
    names = [folded(heading.text) for heading in headings]
    columns.mask = names.index(VALIDITY_MASK) if VALIDITY_MASK in names else None
    ignored = any(name and i not in columns.used() for i, name in enumerate(names))
    if guessed and (ignored or headings[value].axis is not None):
        columns.notes.append(f"values are taken from the column {quoted(headings[value].text)}")
    return columns


def _only_value_column(
    headings: Sequence[Heading],
    sample: Sequence[Sequence[str]],
    axes: Sequence[int],
    sigma: int | None,
) -> int:
    cells = [
        [row[i].strip() for row in sample if i < len(row) and not is_missing(row[i])]
        for i in range(len(headings))
    ]
    free = [i for i, heading in enumerate(headings) if heading.axis is None and i != sigma]
    possible = [i for i in free if _may_hold_values(headings[i], cells[i])]
    likely = [i for i in possible if not is_deviation(headings[i])]
    if not any(headings[i].text for i in free):
        # As in "x, y" along a rod: what varies where the mesh does not is no coordinate.
        spare = [i for i, h in enumerate(headings) if h.axis not in axes and i != sigma]
        likely = [i for i in spare if len(set(cells[i])) > 1]
    if len(likely) == 1:
        return likely[0]
    if choices := likely or possible:
        raise InputError(
            f"the values could be in {listed(headings[i].text for i in choices)}; "
            f"name the column in data, as field = {quoted(headings[choices[0]].text)}"
        )
    raise InputError(
        f"none of the columns {listed(h.text for h in headings)} seems to hold measured values; "
        'add one, or name it in data, as field = "…"'
    )


def _may_hold_values(heading: Heading, cells: Sequence[str]) -> bool:
    name = folded(heading.text)
    if _NEVER_VALUES.fullmatch(name):
        return False
    if _INDEX.fullmatch(name) and all(re.fullmatch(r"#?\w+([.,]0*(e\+00)?)?", c) for c in cells):
        return False
    return not cells or any(_NUMBER_WITH_UNIT.fullmatch(cell) for cell in cells)


def unit_notes(headings: Sequence[Heading], columns: Columns, scale: float) -> list[str]:
    """Says which units the headings state, and refuses those that contradict each other."""

    def stated(positions: Sequence[int | None], remedy: str) -> str | None:
        given = [headings[i] for i in positions if i is not None]
        units = [(h.name, h.unit) for h in given if h.unit and not h.unit.isdigit()]
        if not all(same_unit(units[0][1], unit) for _, unit in units):
            both = " and ".join(f"{quoted(name)} in {printable(unit)}" for name, unit in units)
            raise InputError(f"the header gives {both}; {remedy}")
        return printable(units[0][1]) if units else None

    notes = []
    if unit := stated(list(columns.coordinates.values()), "convert the coordinates to one unit"):
        use = "taken as they are" if scale == 1 else f"multiplied by scale = {scale:g}"
        notes.append(f"the header gives coordinates in {unit}; they are {use}")
    if unit := stated([columns.value, columns.sigma], "convert sigma to the unit of the values"):
        notes.append(f"the header gives values in {unit}; the unit is not converted")
    return notes
