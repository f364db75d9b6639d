"""What a column's heading says: its name, its unit, and whether it is a coordinate."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from tgss_fem.errors import InputError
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
_POSITION = r"pos|position|coords?|coordinates?|koordinate|loc|location|axis|utm ?(?:\d\d?[a-z]?)?"
_AXIS_WORDS = {"x": 0, "easting": 0, "rechtswert": 0, "y": 1, "northing": 1, "hochwert": 1, "z": 2}
_COORDINATE = re.compile(
    rf"(?:(?:{_POSITION}|points?)[\s_.:-]*)?({'|'.join(_AXIS_WORDS)})(?:[\s_.-]*(?:{_POSITION}))?"
)
_NUMBERED_COORDINATE = re.compile(r"(?:points|coordinates|coords)[:_ ]([012])")


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_unit(text: str) -> bool:
    return folded(text) in _UNITS or bool(re.fullmatch(r"[\[(].*[\])]|-", text.strip()))


def same_unit(first: str, second: str) -> bool:
    return len({_UNITS.get(folded(unit), folded(unit)) for unit in (first, second)}) == 1


@dataclass(frozen=True)
class Heading:
    text: str
    name: str
    unit: str | None = None

    @staticmethod
    def read(cell: str) -> "Heading":
        text = " ".join(cell.replace("\u200b", "").split()).strip("'\"")
        if len(text) < 200:
            if (match := _BRACKETED_UNIT.fullmatch(text)) and match[1]:
                return Heading(text, match[1], match[2] or None)
            if (match := _TRAILING_UNIT.fullmatch(text)) and folded(match[2]) in _UNITS:
                return Heading(text, match[1], match[2])
        return Heading(text, text)

    @property
    def axis(self) -> int | None:
        name = folded(self.name)
        if name == "x" and self.unit in ("0", "1", "2"):
            return int(self.unit)
        if match := _COORDINATE.fullmatch(name):
            return _AXIS_WORDS[match[1]]
        match = _NUMBERED_COORDINATE.fullmatch(name)
        return int(match[1]) if match else None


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
