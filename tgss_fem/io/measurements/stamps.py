"""Time stamps as loggers write them.

A general parser guesses the order of each date on its own. Here a column is read in every order
that suits all of its cells, and the choice is left until the evidence is in.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from tgss_fem.io.measurements.numbers import BadCell
from tgss_fem.quoting import quoted

Ticks = NDArray[np.int64]
"""Microseconds. A day's number is its `date.toordinal`, and 0 where a stamp has no date."""

SECOND, HOUR, DAY = 10**6, 3_600 * 10**6, 86_400 * 10**6
ORDERS = ("DMY", "MDY", "YMD")

# Hours ahead of UTC. Letters that several countries use have their North American meaning.
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1},
    **{"mesz": 2, "eet": 2, "eest": 3, "ast": -4, "adt": -3, "est": -5, "edt": -4, "cst": -6},
    **{"cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10},
    **{"jst": 9, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
DATE = (
    r"\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}|\d{8}(?=[T _]\d)"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*\d{{1,4}}"
    rf"|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+\d{{2,4}}"
)
_OFFSET = r"(?:UTC|GMT)? ?(?P<sign>[-+−])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_STAMP = re.compile(
    rf"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<date>{DATE})(?:[T _]|, |$))?"
    r"(?:(?P<clock>\d{1,3}:\d\d(?::\d\d)?|(?<=[T _])\d{6})(?P<fraction>[.,]\d+)?"
    rf" ?(?P<half>[ap]\.? ?m\.?)?)? ?(?P<zone>{_OFFSET}|[a-z]{{1,5}})?",
    re.IGNORECASE,
)
_STATED_ZONE = re.compile(r"\b(?:UTC|GMT)(?: ?[-+−]\d\d?(?::?\d\d)?)?(?![a-z])")


class Stamp(NamedTuple):
    """The texts of the date and the zone, and the time of day. Each may be absent."""

    date: str | None
    clock: int | None
    zone: str | None


def stamp_in(cell: str) -> Stamp | None:
    """None if the cell is no time stamp."""
    match = _STAMP.fullmatch(" ".join(cell[:100].split()).strip("'"))
    if not match or not (match["date"] or match["clock"]):
        return None
    if not match["clock"]:
        return Stamp(match["date"], None, match["zone"])
    text = match["clock"]
    parts = [*map(int, text.split(":") if ":" in text else re.findall("..", text))]
    if len(parts) == 2:  # Only seconds have a fraction.
        parts = [0, *parts] if match["fraction"] else [*parts, 0]
    hours, minutes, seconds = parts
    if match["half"]:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (match["half"][0] in "pP")
    clock = (3_600 * hours + 60 * minutes + seconds) * SECOND
    if minutes > 59 or seconds > 60 or (match["date"] and clock > DAY):
        return None
    fraction = float("0." + (match["fraction"] or ".0")[1:])
    return Stamp(match["date"], clock + round(fraction * SECOND), match["zone"])


def _days(text: str) -> dict[str, int]:
    """The day that a date stands for, in each order in which it is one."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)", "", text.lower())
    parts = [text[:4], text[4:6], text[6:]] if text.isdecimal() else re.findall(r"\d+|[a-z]+", text)
    # No country puts the month first between dots, and a month's name is not set after a short
    # year.
    unusual: tuple[str, ...] = ("MDY",) if text.count(".") == 2 else ()
    unusual += ("YMD",) if parts[1].isalpha() and len(parts[0]) < 4 else ()
    found = {}
    for order in (order for order in ORDERS if order not in unusual):
        year, month, day = (parts[order.index(letter)] for letter in "YMD")
        if len(year) in (2, 4) and len(day) <= 2:
            with suppress(ValueError):
                number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
                century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as in POSIX
                found[order] = date(century + int(year), number, int(day)).toordinal()
    return found


def zone_offset(text: str) -> int | None:
    """How far a zone such as PDT or UTC+1 is ahead of UTC; None if it is not known."""
    if match := re.fullmatch(_OFFSET, text.strip(), re.IGNORECASE):
        minutes = 60 * int(match["hours"]) + int(match["minutes"] or 0)
        sign = 1 if match["sign"] == "+" else -1
        return sign * minutes * 60 * SECOND if minutes < 15 * 60 else None
    hours = _ZONES.get(text.strip().lower())
    return None if hours is None else hours * HOUR


def zone_named(text: str) -> tzinfo:
    """An offset, or a name of the IANA's database. Raises ValueError."""
    if (offset := zone_offset(text)) is not None:
        return timezone(timedelta(microseconds=offset))
    try:
        return ZoneInfo(text)
    except (LookupError, OSError, ValueError):
        raise ValueError(
            'give an offset such as "+01:00", or a place as in "Europe/Berlin"'
        ) from None


def zone_stated_in(text: str) -> str | None:
    """The one zone that a heading or a title names, as in "Date Time, GMT-05:00"."""
    found = {zone_offset(each): each for each in _STATED_ZONE.findall(text)}
    return next(iter(found.values())) if len(found) == 1 and None not in found else None


@dataclass(frozen=True, eq=False)
class Stamps:
    """The distinct stamps of a file, also of its rows without a value.

    Attributes:
        local: What the clock showed, for each order of the date that suits them all.
        zones: The zone of each, or None if the file states none.
        which: For each sample, the number of its stamp.
    """

    texts: Sequence[str]
    local: dict[str, Ticks]
    zones: Sequence[str] | None
    which: NDArray[np.int64]

    def select(self, keep: NDArray[np.bool_]) -> "Stamps":
        return replace(self, which=self.which[keep])

    @property
    def is_dated(self) -> bool:
        return "" not in self.local


def read_stamps(
    cells: Sequence[str], milliseconds: NDArray[np.float64], order: str | None, zone: str | None
) -> Stamps:
    """Raises BadCell. `order` is the user's, and `zone` that of stamps that have none."""
    numbers: dict[tuple[str, float], int] = {}
    pairs = zip(cells, milliseconds.tolist(), strict=True)
    which = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs])

    def fault(number: int, message: str) -> BadCell:
        return BadCell(int(np.argmax(which == number)), message)

    stamps, orders, days_of = [], set(ORDERS), cache(_days)
    for number, (cell, _) in enumerate(numbers):
        stamp = stamp_in(cell)
        if stamp is None or (stamp.date and not days_of(stamp.date)):
            raise fault(number, "is no time stamp; write it as in 2025-05-09 10:30:00")
        stamps.append(stamp)
        for part, name in (("date", "date"), ("zone", "time zone")):
            given = [bool(getattr(each, part)) for each in (stamp, stamps[0])]
            if given[0] != given[1] and not (part == "zone" and zone):
                has = f"has {'a' if given[0] else 'no'} {name}, unlike {quoted(cells[0])}"
                raise fault(number, f"{has}; give it in every row")
        # A date that can be read in one way only says nothing of how the others are ordered.
        if stamp.date and not re.match(r"\d{4}|.*[a-zA-Z]", stamp.date):
            orders &= days_of(stamp.date).keys()
            if order and order not in orders:
                raise fault(number, f'is no date in date_order = "{order}"; correct one of them')
            if not orders:
                raise fault(number, "is no date in the order of those above it; correct it")
    clocks = np.array([stamp.clock or 0 for stamp in stamps])
    clocks += np.array([round(1_000 * ms) for _, ms in numbers])
    local = {"": clocks}
    if stamps[0].date:
        days = [days_of(stamp.date) for stamp in stamps]
        local = {
            each: clocks + DAY * np.array([day.get(each) or max(day.values()) for day in days])
            for each in ([order] if order else sorted(orders))
        }
    zones = [stamp.zone or zone or "" for stamp in stamps]
    return Stamps([cell for cell, _ in numbers], local, zones if zones[0] else None, which)
