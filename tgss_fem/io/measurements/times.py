"""When each measurement was taken: by columns of a table, or by the frames of a stack."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.headings import Heading, find_heading, folded, is_time
from tgss_fem.io.measurements.limits import check_count
from tgss_fem.io.measurements.numbers import BadCell, is_missing, is_number, split_unit
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.measurements.samples import Floats, Samples
from tgss_fem.io.measurements.stamps import read_stamps, stamp_in, zone_offset, zone_stated_in
from tgss_fem.quoting import listed, quoted

# The spellings of each unit of time, by its seconds.
_SPELLINGS = {
    1e-3: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3_600.0: "h hr hrs hour hours",
    86_400.0: "d day days",
}
SECONDS = {name: seconds for seconds, names in _SPELLINGS.items() for name in names.split()}


def time_unit_of(heading: Heading) -> str | None:
    """As in t (min), t_d or Seconds."""
    last = folded(heading.unit or re.split(r"[\W_]+", heading.name)[-1])
    return last if last in SECONDS else None


def _has_stamps(cells: Sequence[str], part: str) -> bool:
    """Whether most of a column's cells have a "date", or a "clock"."""
    return 2 * sum(getattr(stamp_in(cell), part, None) is not None for cell in cells) > len(cells)


def time_columns(
    headings: Sequence[Heading], cells: Sequence[Sequence[str]], data: DataFile
) -> dict[str, int]:
    """The position of a "number", or those of the parts of a stamp: its "date", "clock", "half"
    of the day, "zone" and "ms". `cells` has some filled ones of each column.
    """
    dates, clocks = (
        [i for i, own in enumerate(cells) if _has_stamps(own, part)] for part in ("date", "clock")
    )
    if data.time is not None:
        first = find_heading(headings, data.time, "time")
    elif dates or clocks:
        first = min(dates + clocks, key=lambda i: (not is_time(headings[i]), i))
    else:
        first = _only_time(headings)
    if first not in dates + clocks:
        return {"number": first}

    def nearest(columns: Sequence[int]) -> int | None:
        return min(columns, key=lambda i: (abs(i - first), -i), default=None)

    found = {
        "date": first if first in dates else nearest([i for i in dates if i not in clocks]),
        "clock": None if first in dates and first in clocks else first,
    }
    if first not in clocks:
        found["clock"] = nearest([i for i in clocks if i not in dates])
    for part, fits in (
        ("half", lambda cell: cell.lower() in ("am", "pm")),
        ("zone", lambda cell: not is_number(cell) and zone_offset(cell) is not None),
    ):
        found[part] = nearest([i for i, own in enumerate(cells) if own and all(map(fits, own))])
    names = [folded(heading.name) for heading in headings]
    if found["zone"] is None:
        found["zone"] = nearest(
            [
                i
                for i, n in enumerate(names)
                if cells[i] and re.search(r"(\b|_)tz(\b|_)|time.?zone", n)
            ]
        )
    if first in clocks or found["clock"] is not None:
        found["ms"] = nearest([i for i, name in enumerate(names) if SECONDS.get(name, 1) < 1])
    return {part: column for part, column in found.items() if column is not None}


def _only_time(headings: Sequence[Heading]) -> int:
    def is_likely(heading: Heading) -> bool:
        return is_time(heading) or heading.name == "t" or folded(heading.name) in SECONDS

    likely = [i for i, heading in enumerate(headings) if is_likely(heading)]
    if len(likely) != 1:
        names = listed(headings[i].text for i in likely or range(len(headings)))
        raise InputError(
            f'the times could be in any of the columns {names}; name one in data, as time = "…"'
        )
    return likely[0]


def with_numbers(samples: Samples, numbers: Floats, heading: Heading) -> Samples:
    """With these times. A row that has none takes the one above, which is another sensor's."""
    given = ~np.isnan(numbers)
    above = np.maximum.accumulate(np.where(given, np.arange(len(numbers)), 0))
    _check_carried(samples, given, above, heading)
    return replace(samples, times=numbers[above], time_unit=time_unit_of(heading))


def _check_carried(
    samples: Samples, given: np.ndarray, above: np.ndarray, heading: Heading
) -> None:
    lacking = ~given & ~np.isnan(samples.values)
    if not lacking.any():
        return
    rows = np.column_stack([above, np.nan_to_num(samples.points)])
    repeats = np.ones(len(rows), dtype=bool)
    repeats[np.unique(rows, axis=0, return_index=True)[1]] = False
    if (bad := lacking & (repeats | ~given[above])).any():
        raise InputError(
            f"{samples.place(int(bad.argmax()))}: the time is missing in the column "
            f"{quoted(heading.text)}; give it, or remove the row"
        )
    samples.notes.append("a row with an empty time takes the one above it")


def with_stamps(
    samples: Samples,
    cells: Mapping[str, Sequence[str]],
    heading: Heading,
    title: str,
    data: DataFile,
) -> Samples:
    """With the stamps whose parts are these `cells`. The heading or the title may state a zone."""
    count = len(samples.values)

    def filled(part: str) -> tuple[np.ndarray, np.ndarray]:
        given = np.array([not is_missing(cell) for cell in cells[part]])
        return given, np.maximum.accumulate(np.where(given, np.arange(count), 0))

    # A date may be given only where it changes.
    texts = {part: cells[part] for part in ("date", "clock", "half", "zone") if part in cells}
    if "date" in texts and "clock" in texts:
        texts["date"] = [cells["date"][row] for row in filled("date")[1]]
    given, above = filled("clock" if "clock" in cells else "date")
    _check_carried(samples, given, above, heading)
    if not given.any():
        raise InputError(f"the column {quoted(heading.text)} holds no time; name another as time")
    above = np.maximum(above, given.argmax())
    joined = [" ".join(own[row] for own in texts.values()).strip() for row in above]
    milliseconds = np.zeros(count)
    try:
        for row, cell in enumerate(cells.get("ms", ())):
            if not (is_missing(cell) or re.fullmatch(r"\d{1,3}([.,]\d*)?", cell, re.ASCII)):
                raise BadCell(row, f"has {quoted(cell)} milliseconds; give 0 to 999")
            milliseconds[row] = 0 if is_missing(cell) else float(cell.replace(",", "."))
        zone = zone_stated_in(heading.text) or zone_stated_in(title)
        stamps = read_stamps(joined, milliseconds[above], data.date_order, zone)
    except BadCell as fault:
        raise InputError(
            f"{samples.place(fault.index)}: {quoted(joined[fault.index])} {fault}"
        ) from None
    return replace(samples, stamps=stamps)


def stacked(frames: Sequence[Samples], names: Sequence[str], data: DataFile) -> Samples:
    """Frames on the same points as one series. `names` are the frames', or empty."""
    first, count = frames[0], len(frames)
    size = len(first.values)
    check_count((count, size))
    whole = replace(
        first,
        points=np.tile(first.points, (count, 1)),
        values=np.concatenate([frame.values for frame in frames]),
        sigma=None if first.sigma is None else np.tile(first.sigma, count),
        positions=np.tile(first.positions, count),
    )
    return in_frames(whole, np.repeat(np.arange(count), size), names, data)


def in_frames(samples: Samples, frame: np.ndarray, names: Sequence[str], data: DataFile) -> Samples:
    """With the time of each sample's frame, by `interval`, `times` or the frames' names."""
    count, samples = int(frame.max()) + 1, replace(samples, frames=frame)
    if data.interval is not None:
        return replace(samples, times=frame * data.interval)
    if data.times is not None:
        if len(data.times) != count:
            raise InputError(
                f"holds {count:,} frame{'s' * (count > 1)}, but times has {len(data.times):,} "
                "entries; give one for each frame"
            )
        return replace(samples, times=np.array(data.times)[frame])
    # As in t=900, Time: 1.5 s, or a bare number.
    label = rf"(?i)^(?:{re.escape(data.time or 't')}|t|time)\s*[=:]?\s*(?=[-+.\d])"
    texts = [re.sub(label, "", name.strip()).split(", ")[0] for name in names]
    if texts and all(map(stamp_in, texts)):
        cells = {"date": [texts[number] for number in frame]}
        return with_stamps(samples, cells, Heading.read(data.time or ""), "", data)
    numbers, units = zip(*map(split_unit, texts or [""]), strict=True)
    if not all(re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", n) and is_number(n) for n in numbers):
        raise InputError(
            f"the file does not say when its {count:,} frames were taken; replace time in data by "
            "interval = …, or by times = […]"
        )
    if len(set(units)) > 1 or units[0] not in (None, *SECONDS):
        raise InputError(
            f"its frames' times ({listed(names, 3)}) are not in one known unit; replace time in "
            "data by times = […]"
        )
    return replace(samples, times=np.array([*map(float, numbers)])[frame], time_unit=units[0])
