"""The series of one experiment on one axis of time: the order of dates, the zones, and t = 0."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import cached_property

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.frames import point_numbers
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.reading import naming_file
from tgss_fem.io.measurements.samples import Floats, Samples
from tgss_fem.io.measurements.stamps import (
    DAY,
    HOUR,
    SECOND,
    Stamps,
    Ticks,
    zone_named,
    zone_offset,
)
from tgss_fem.io.measurements.times import SECONDS
from tgss_fem.quoting import quoted

Start = datetime | date | time | float | None

# Numbers that begin so many times later than they last count from another zero, as Unix times and
# Excel's days do.
_LATE = 100.0
# A logger keeps its pace if it skips no more than one reading.
_SLACK = 2.5
_TICK = timedelta(microseconds=1)


@dataclass(frozen=True, eq=False)
class Record:
    """A file's series, as it was read. That of a load `may_jump`, by giving a time twice."""

    data: DataFile
    samples: Samples
    may_jump: bool = False

    @property
    def stamps(self) -> Stamps:
        assert self.samples.stamps is not None
        return self.samples.stamps

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The readings that another of the same sensor follows in the file, and those others."""
        if (frames := self.samples.frames) is not None and self.samples.kind == "pixel":
            firsts = np.unique(frames, return_index=True)[1]
            return firsts[:-1], firsts[1:]
        sensor = point_numbers(self.samples.points)
        order = np.argsort(sensor, kind="stable")
        same = np.diff(sensor[order]) == 0
        return order[:-1][same], order[1:][same]

    def steps(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(times[self.pairs[1]] - times[self.pairs[0]])


@dataclass(frozen=True)
class Timeline:
    """Attributes:
    times: Those of each record's samples, in the model's unit.
    origin: The stamp of t = 0, if any record has stamps.
    """

    times: list[Floats]
    origin: str | None


def timeline(records: Sequence[Record], start: Start, unit: str | None, key: str) -> Timeline:
    """`key` names the experiment, and `unit` is the model's. Notes go to each record's samples."""
    stamped = [each for each in records if each.samples.stamps]
    if start is not None and isinstance(start, float) == bool(stamped) and records:
        given = "a number, but its files have" if stamped else "a time stamp, but no file has"
        wanted = "a time stamp, as in 2025-05-09T10:00:00" if stamped else "a number, or remove it"
        raise InputError(f"{key}.start is {given} time stamps; give {wanted}")
    times, origin = {}, None
    if stamped:
        if unit is None:
            raise InputError(
                f"{stamped[0].data.file} has time stamps, but the model's unit of time is not "
                'known; set time_unit = "s", "min", "h" or "day" under [model]'
            )
        assert not isinstance(start, float)
        ticks, origin = _since_start(stamped, start, key)
        times = {record: own / (SECOND * SECONDS[unit]) for record, own in ticks.items()}
    for record in records:
        with naming_file(record.data.file):
            if record not in times:
                times[record] = _numbers(record, start, unit, key)
            _check_order(record, times[record], unit)
    return Timeline([times[record] for record in records], origin)


def _numbers(record: Record, start: Start, unit: str | None, key: str) -> Floats:
    times, notes = record.samples.times, record.samples.notes
    assert times is not None
    own = record.data.time_unit or record.samples.time_unit
    if start is None and 0 < _LATE * np.ptp(times) < times.min():
        raise InputError(
            f"its times begin at {times.min():.12g} and last only {np.ptp(times):.6g}, so they "
            f"seem not to count from the experiment's start; set {key}.start to the number that "
            "stands for t = 0"
        )
    times = times - (start if isinstance(start, float) else 0.0)
    if own and unit and SECONDS[own] != SECONDS[unit]:
        notes.append(f'its times are converted from {own} to the model\'s time_unit, "{unit}"')
        return times * (SECONDS[own] / SECONDS[unit])
    if own and not unit:
        if record.data.time_unit:
            raise InputError(
                f'time_unit = "{own}" cannot be converted, as the model\'s is not known; set '
                "time_unit under [model] too"
            )
        notes.append(f"the file gives times in {own}; they are taken as they are")
    return times


def _check_order(record: Record, times: Floats, unit: str | None) -> None:
    samples, steps = record.samples, record.steps(times)
    if not record.data.sort and (back := np.flatnonzero(steps < 0)).size:
        pair = back[np.argmin(record.pairs[1][back])]
        before, after = (int(each[pair]) for each in record.pairs)
        shown = [
            quoted(record.stamps.texts[record.stamps.which[i]])
            if samples.stamps
            else f"{(times if samples.times is None else samples.times)[i]:.12g}"
            for i in (before, after)
        ]
        raise InputError(
            f"{samples.place(after)}: the time runs backwards, to {shown[1]} from {shown[0]} in "
            f"{samples.place(before)}; {_why_backwards(record, steps, pair, unit)}"
        )
    if (same := np.flatnonzero(steps == 0)).size and not record.may_jump:
        samples.notes.append(
            f"a sensor has the same time again in {samples.place(record.pairs[1][same[0]])}"
            + f" and {len(same) - 1:,} more" * (len(same) > 1)
            + "; check that the times have all their digits"
        )


def _why_backwards(record: Record, steps: Floats, pair: int, unit: str | None) -> str:
    sort = "set sort = true in data"
    if record.data.times is not None:
        return f"give times in the frames' order; if they are, {sort}"
    if (steps <= 0).all():
        return f"the newest row comes first. If that is meant, {sort}"
    if record.samples.stamps and unit:
        usual = np.median(steps[steps > 0])
        hours = (usual - steps[pair]) * SECONDS[unit] * SECOND / HOUR
        if np.isclose(hours, 1, rtol=0.1) and not record.stamps.zones:
            return (
                "the clock went back by an hour, as when summer time ends. If so, name its zone "
                'in data, as time_zone = "Europe/Berlin"'
            )
        if np.isclose(hours, 12, rtol=0.01):
            return "the clock went back by 12 hours. Write AM and PM, or hours up to 24"
        if not record.stamps.is_dated:
            return f"if a new day began, add the dates. If the rows are only out of order, {sort}"
    return (
        "a clock was reset, or two records overlap. Correct or remove those rows; if they are only "
        f"out of order, {sort}"
    )


def _since_start(
    records: Sequence[Record], start: datetime | date | time | None, key: str
) -> tuple[dict[Record, Ticks], str]:
    """The time of each sample since t = 0, and the stamp of that."""
    (zero, ahead), origin = _ticks(start), str(start)
    local = _settled_dates(records, zero if isinstance(start, date) else None)
    dated = [each for each in records if each.stamps.is_dated]
    if dated and len(dated) < len(records) and not isinstance(start, date):
        lacking = next(each for each in records if each not in dated)
        raise InputError(
            f"{lacking.data.file} has times of day but no dates, unlike {dated[0].data.file}; "
            f"give its day in {key}.start, as in 2025-05-09T10:00:00"
        )
    if zero is not None:
        local |= {each: local[each] + zero // DAY * DAY for each in records if each not in dated}
        if zero < DAY and dated:  # a time of the first day
            zero += int(min(local[each].min() for each in dated)) // DAY * DAY
    shown = {each: local[each][each.stamps.which] for each in records}
    offsets = {each: own for each in records if (own := _offsets(each, shown[each])) is not None}
    if offsets and (plain := [each for each in records if each not in offsets]):
        raise InputError(
            f"{plain[0].data.file} states no time zone, but {next(iter(offsets)).data.file} does; "
            'give the first one\'s in its data, as time_zone = "+01:00" or "Europe/Berlin"'
        )

    def offset_at(record: Record, tick: int) -> int:
        return int(offsets[record][np.abs(shown[record] - tick).argmin()])

    if zero is None:
        universal = {}
        for each in records:
            # A stamp without a value has no sample, and is in the zone of the first that has.
            universal[each] = local[each] - (offsets[each][0] if offsets else 0)
            np.put(
                universal[each], each.stamps.which[::-1], (shown[each] - offsets.get(each, 0))[::-1]
            )
        record = min(records, key=lambda each: universal[each].min())
        zero, ahead = int(universal[record].min()), 0
        origin = record.stamps.texts[int(universal[record].argmin())]
        record.samples.notes.append(
            f"t = 0 is its first time stamp, {quoted(origin)}; if the experiment began at another, "
            f"set {key}.start"
        )
    elif offsets and ahead is None:
        ahead, *others = {offset_at(each, zero) for each in records}
        if others:
            raise InputError(
                f"{key}.start has no time zone, and its files are in several; add one, as in "
                "2025-05-09T10:00:00+02:00"
            )
        records[0].samples.notes.append(f"{key}.start is taken in its zone, {_zone(ahead)}")
    elif ahead is not None and not offsets:
        for each in records:
            each.samples.notes.append(f"its stamps are taken in the zone of start, {_zone(ahead)}")
    since = {
        each: shown[each] - zero - (offsets[each] - (ahead or 0) if offsets else 0)
        for each in records
    }
    return since, origin


def _ticks(start: datetime | date | time | None) -> tuple[int | None, int | None]:
    """What its clock showed, and how far that is ahead of UTC."""
    if start is None:
        return None, None
    days = start.toordinal() if isinstance(start, date) else 0
    if not isinstance(start, datetime | time):
        return days * DAY, None
    clock = (3_600 * start.hour + 60 * start.minute + start.second) * SECOND + start.microsecond
    offset = start.utcoffset()
    return days * DAY + clock, None if offset is None else offset // _TICK


def _moment(tick: int) -> datetime:
    return datetime.min + int(tick - DAY) * _TICK


def _zone(ahead: int) -> str:
    return str(timezone(ahead * _TICK) if ahead else UTC)


def _offsets(record: Record, local: Ticks) -> Ticks | None:
    """How far each sample's clock was ahead of UTC; None if that is not known."""
    stamps = record.stamps
    if record.data.time_zone is not None:
        return _in_zone(record, local)
    if stamps.zones is None:
        return None
    known = {zone: zone_offset(zone) for zone in dict.fromkeys(stamps.zones)}
    for zone, ahead in known.items():
        if ahead is None:
            raise InputError(
                f"{record.data.file}: the time zone {quoted(zone)} is not known; give it in data, "
                'as time_zone = "+01:00" or "Europe/Berlin"'
            )
        if zone.upper() != "Z":
            record.samples.notes.append(f"the time zone {quoted(zone)} is taken as {_zone(ahead)}")
    return np.array([known[zone] for zone in stamps.zones])[stamps.which]


def _in_zone(record: Record, local: Ticks) -> Ticks:
    """An hour that occurs twice is the later one from where a sensor's clock goes back."""
    zone = zone_named(record.data.time_zone or "")
    distinct, which = np.unique(np.maximum(local, 2 * DAY), return_inverse=True)
    early, late = np.array(
        [
            [
                (zone.utcoffset(_moment(tick).replace(fold=fold)) or 0 * _TICK) // _TICK
                for tick in distinct
            ]
            for fold in (0, 1)
        ]
    )[:, which]
    twice, again = early > late, np.zeros(len(local), dtype=bool)
    before, after = record.pairs
    for a, b in zip(*(each[twice[before] & twice[after]] for each in (before, after)), strict=True):
        again[b] = local[b] <= local[a] or (again[a] and local[b] - local[a] < HOUR)
    return early + again * (late - early)


def _settled_dates(records: Sequence[Record], start: int | None) -> dict[Record, Ticks]:
    """What each distinct stamp shows, in the order of dates that the evidence leaves."""
    options = {record: _possible_orders(record) for record in records}
    dated = [each for each in records if each.stamps.is_dated]
    known = [next(iter(options[each].values())) for each in dated if _agree(options[each])]
    known += [] if start is None else [np.array([start])]
    if known:
        # The files of one experiment were written at the same time.
        low, high = min(map(np.min, known)) - DAY, max(map(np.max, known)) + DAY
        for each in dated:
            near = {k: v for k, v in options[each].items() if v.min() <= high and v.max() >= low}
            options[each] = near or options[each]
    doubtful = [each for each in dated if not _agree(options[each])]
    shared = set.intersection(*({*options[each]} for each in doubtful)) if doubtful else set()
    if doubtful and not known and shared:
        # With nothing else to go by, only the differences between stamps count.
        joined = {k: np.concatenate([options[each][k] for each in doubtful]) for k in shared}
        if _agree({order: ticks - ticks.min() for order, ticks in joined.items()}):
            return {each: own.get(min(shared), own.get("")) for each, own in options.items()}  # type: ignore[misc]
    if doubtful:
        raise _ask_order(doubtful[0], options[doubtful[0]])
    for each in dated:
        if not _agree(each.stamps.local):
            order, ticks = next(iter(options[each].items()))
            each.samples.notes.append(
                f'its dates are read in date_order = "{order}", in which '
                f"{quoted(each.stamps.texts[0])} is {_moment(ticks[0]):%d %B %Y}"
            )
    return {each: next(iter(own.values())) for each, own in options.items()}


def _agree(options: dict[str, Ticks]) -> bool:
    first, *others = options.values()
    return all(np.array_equal(first, other) for other in others)


def _possible_orders(record: Record) -> dict[str, Ticks]:
    """Those in which time runs backwards least often. A series that passes midnight at its usual
    pace settles the order.
    """
    stamps = record.stamps
    if not stamps.is_dated:
        return {"": _past_midnight(record)}
    backwards, seamless = {}, {}
    for order, ticks in stamps.local.items():
        steps, days = (record.steps(each[stamps.which]) for each in (ticks, ticks // DAY))
        backwards[order] = 0 if record.data.sort else np.sum(steps < 0)
        pace = steps[days == 0].max(initial=0)
        seamless[order] = bool(np.any((days == 1) & (steps < _SLACK * pace)))
    orders = [order for order in backwards if backwards[order] == min(backwards.values())]
    return {k: stamps.local[k] for k in [order for order in orders if seamless[order]] or orders}


def _past_midnight(record: Record) -> Ticks:
    stamps = record.stamps
    clocks = stamps.local[""]
    steps, pace = np.diff(clocks), np.diff(clocks).max(initial=0)
    wraps = (steps < 0) & (steps + DAY < _SLACK * pace)

    return clocks + DAY * np.append(0, np.cumsum(wraps))


def _ask_order(record: Record, options: dict[str, Ticks]) -> InputError:
    stamps, table = record.stamps, np.array(list(options.values()))
    number = int(np.argmax(np.ptp(table, axis=0) > 0))
    days = " or ".join(f"{_moment(ticks[number]):%d %B %Y}".lstrip("0") for ticks in table)
    keys = " or ".join(f'date_order = "{order}"' for order in options)
    return InputError(
        f"{record.data.file}: the order of its dates is ambiguous, as "
        f"{quoted(stamps.texts[number])} may be {days}. Which is it? Say so in data, as {keys}"
    )
