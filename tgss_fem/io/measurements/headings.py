"""What a column's heading says: its name, its unit, and whether it is a coordinate or a time."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.samples import AXIS_NAMES
from tgss_fem.quoting import listed, quoted, suggestion

_LENGTHS = {
    "m": "meter meters metre metres",
    "dm": "",
    "cm": "centimeter centimeters centimetre centimetres",
    "mm": "millimeter millimeters millimetre millimetres",
    "μm": "um micron microns micrometer micrometers micrometre micrometres",
    "nm": "",
    "km": "",
    "in": "inch inches",
    "ft": "foot feet",
    "px": "pixel pixels",
}
# A difference in °C is one in K, so a sigma in either suits values in the other.
_OTHER_UNITS = {"k": "kelvin c °c oc degc celsius", "°f": "f degf fahrenheit", "mk": ""}
_UNITS = {
    spelling: unit
    for unit, spellings in (_LENGTHS | _OTHER_UNITS).items()
    for spelling in (unit, *spellings.split())
}
_BRACKETED_UNIT = re.compile(r"(.*?)[\s_]*[\[({](?:in )?\s*(.*?)\s*[\])}]")
_TRAILING_UNIT = re.compile(r"(.+?)(?:[ _]in[ _]|\s*[/,]\s*|[\s_.-]+|(?=°))([^\s_/,.-]+)\.?")
_POSITION = r"(?:pos|position|coord|coords|coordinate|coordinates|koordinate|loc|location|axis)"
_COORDINATE = re.compile(rf"(?:(?:{_POSITION}|points?)[\s_.:-]*)?([xyz])(?:[\s_.-]*{_POSITION})?")
_MAP = (
    r"(?:(?:utm|epsg|etrs|nad|mga|gk|lv)[\s_:-]?\d*[a-z]?|(?:zone ?)?\d\d[ns]|bng|osgb|itm|rd"
    rf"|lambert\d*|proj|projected|map|grid|{_POSITION})"
)
_MAP_COORDINATES = [
    re.compile(
        rf"(?:{_MAP}[\s_.-]*){{0,2}}(?:{words})(?:[\s_.-]*{_MAP}){{0,2}}"
        rf"|(?:utm|coord)[\s_.-]*{letter}|{letter}[\s_.-]*(?:utm|coord)"
    )
    for words, letter in (
        ("x|east|eastings?|rechtswert|ostwert", "e"),
        ("y|north|northings?|hochwert|nordwert", "n"),
    )
]
_TIME = re.compile(
    r"(?:(?:elapsed|local|utc|sample|survey|flow|valid)[\s_-]?)?"
    r"(?:time|date|date[\s_/-]?time|time[\s_]?(?:stamp|step)|year|month|day|elapsed|frame|scan"
    r"|sweep|zeit|uhrzeit|datum|jahr|fecha|heure)"
    r"(?:[\s_/.-]+(?:utc|s|sec|ms|min|h|d|days?|no|nr|number))?"
)
_TIME_UNITS = ("s", "sec", "ms", "min", "h", "d", "day", "days")
# COMSOL's way to name a time or a parameter: T (K) @ t=900.
_STATE = re.compile(r"[\s_]*@[\s_]*")
_LENGTH_UNIT = re.compile(r"^% Length unit[:,;]\s*([^\s,;]+)", re.MULTILINE)
_NUMBERED_COORDINATE = re.compile(r"(?:points|coordinates|coords)[:_ ]([012])")


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_unit(text: str) -> bool:
    return folded(text) in _UNITS or bool(re.fullmatch(r"[\[(].*[\])]|-", text.strip()))


def same_unit(first: str, second: str) -> bool:
    return len({_UNITS.get(folded(unit), folded(unit)) for unit in (first, second)}) == 1


@dataclass(frozen=True)
class Heading:
    """`text` is `quantity`, which is `name` with any `unit`, and then any `state`."""

    text: str
    name: str
    unit: str | None = None
    axis: int | None = None
    quantity: str = ""
    state: str = ""

    @staticmethod
    def read(cell: str) -> "Heading":
        text = " ".join(cell.replace("\u200b", "").split()).strip("'\"")
        if len(text) >= 200:
            return Heading(text, text, quantity=text)
        quantity, state = [*_STATE.split(text, maxsplit=1), ""][:2]
        name, unit = quantity, None
        if (match := _BRACKETED_UNIT.fullmatch(quantity)) and match[1]:
            name, unit = match[1], match[2] or None
        elif (match := _TRAILING_UNIT.fullmatch(quantity)) and folded(match[2]) in _UNITS:
            name, unit = match[1], match[2]
        axis = None if state else _axis(folded(name), unit)
        return Heading(text, name, unit, axis, quantity, state)


def _axis(name: str, unit: str | None) -> int | None:
    if name == "x" and unit in ("0", "1", "2"):
        return int(unit)
    if match := _COORDINATE.fullmatch(name):
        return AXIS_NAMES.index(match[1])
    match = _NUMBERED_COORDINATE.fullmatch(name)
    return int(match[1]) if match else None


def map_axis(heading: Heading) -> int | None:
    """The axis of a heading such as Easting or Y_UTM."""
    name = folded(heading.name[:200])
    return next((axis for axis, form in enumerate(_MAP_COORDINATES) if form.fullmatch(name)), None)


def read_headings(cells: Iterable[str]) -> tuple[Heading, ...]:
    """A header. Map coordinates serve for the axes that no plain x or y stands for."""
    headings = [Heading.read(cell) for cell in cells]
    plain = {heading.axis for heading in headings} | {None}
    on_map = [map_axis(heading) for heading in headings]
    # A lone E or N may be anything.
    if {*plain, *on_map}.isdisjoint((0, 1)) and {"E", "N"} <= {h.name for h in headings}:
        on_map = [{"E": 0, "N": 1}.get(heading.name) for heading in headings]
    return tuple(
        heading if heading.axis is not None or axis in plain else replace(heading, axis=axis)
        for heading, axis in zip(headings, on_map, strict=True)
    )


def length_unit(comments: str) -> str | None:
    """The unit of the coordinates, as COMSOL states it above the header."""
    match = _LENGTH_UNIT.search(comments)
    return match[1] if match else None


def find_frames(headings: Sequence[Heading], wanted: str, kind: str = "column") -> list[int]:
    """The positions that `field` names: one, or those of one quantity in several states."""
    if any(heading.state for heading in headings) and "@" not in wanted:
        quantities = {h.quantity: replace(h, text=h.quantity) for h in headings}
        quantity = list(quantities)[find_heading(list(quantities.values()), wanted, "field", kind)]
        found = [i for i, heading in enumerate(headings) if heading.quantity == quantity]
        if all(headings[i].state for i in found):
            return found
    return [find_heading(headings, wanted, "field", kind)]


def find_heading(headings: Sequence[Heading], wanted: str, key: str, kind: str = "column") -> int:
    """The position of the heading that the problem file's `key` names; exact spellings win."""

    def loose(text: str) -> str:
        return re.sub(r"[\s_-]", "", folded(text))

    for matches in (
        [i for i, h in enumerate(headings) if h.text == wanted.strip()],
        [i for i, h in enumerate(headings) if h.name == wanted.strip()],
        [i for i, h in enumerate(headings) if loose(h.text) == loose(wanted)],
        [i for i, h in enumerate(headings) if loose(h.name) == loose(wanted)],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{key} = {quoted(wanted)} fits the {kind}s "
                f"{listed(headings[i].text for i in matches)}; "
                "give the full name, or rename one in the file"
            )
    names = [heading.text for heading in headings if heading.text]
    raise InputError(
        f"there is no {kind} {quoted(wanted)}{suggestion(wanted, names)}; "
        f"set {key} to one of {listed(names)}"
    )


def is_deviation(heading: Heading) -> bool:
    words = re.split(r"[\W_]+", folded(heading.name))
    marks = {"sigma", "σ", "std", "stdev", "stddev", "sd", "err", "error", "uncertainty"}
    return not marks.isdisjoint(words)


def is_time(heading: Heading) -> bool:
    """A bare t may be a temperature, so that it counts only with a unit of time."""
    name = folded(heading.name)
    unit = heading.unit if name == "t" else name[2:] if name[:2] in ("t_", "t/") else None
    return unit in _TIME_UNITS or bool(_TIME.fullmatch(name))
