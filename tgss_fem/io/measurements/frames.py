"""Files that hold several frames or times, of which the user picks one, the mean or all."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.options import DataFile, Frame
from tgss_fem.io.measurements.samples import Floats, Samples
from tgss_fem.io.measurements.times import in_frames
from tgss_fem.quoting import listed, quoted

_CHOICES = 'choose in data, as frame = 1 (the first), frame = "last" or frame = "mean"'
_AS_SERIES = "To fit them as a series in time, give"


def chosen_frames(
    count: int, names: Sequence[str], frame: Frame | None, notes: list[str], held: str
) -> Sequence[int]:
    """The frames to average. `names` may be empty; `held` says what the file holds."""
    held += f" ({_shown(names)})" if names and count > 1 else ""
    if count == 1 and frame in (None, 1, "last", "mean", "all"):
        return [0]
    if frame is None or frame == "all":
        raise InputError(f"{held}; {_CHOICES}. {_AS_SERIES} interval = … or times = […]")
    if frame == "mean":
        notes.append(f"the values are the mean of {count:,} frames")
        return range(count)
    if isinstance(frame, int) or frame == "last":
        found = [count - 1 if isinstance(frame, str) else frame - 1]
    else:
        found = [i for i, name in enumerate(names) if _is_named(name, frame)]
    if len(found) != 1 or found[0] >= count:
        given = quoted(frame) if isinstance(frame, str) else frame
        by_name = ", or give its name in quotes" if names else ""
        raise InputError(
            f"frame = {given} picks no single frame, as the file "
            f"{held if count > 1 else 'holds only one'}; give a number from 1 to {count}{by_name}"
        )
    name = f", {quoted(names[found[0]])}," if names else ""
    notes.append(f"frame {found[0] + 1} of {count:,}{name} is taken")
    return found


def _shown(names: Sequence[str]) -> str:
    return listed(names) if len(names) <= 6 else f"{listed(names[:3])}, …, {quoted(names[-1])}"


def _is_named(name: str, wanted: str) -> bool:
    """The name t=900 also answers to 900 and to 9e2."""
    with suppress(ValueError):
        return float(name.rpartition("=")[2]) == float(wanted)
    return name.replace(" ", "").casefold() == wanted.replace(" ", "").casefold()


def mean_of(frames: Iterable[Floats]) -> Floats:
    """At each place, the mean of the frames that have a value there. One is held at a time."""
    remaining = iter(frames)
    total = next(remaining)
    count = None
    with np.errstate(invalid="ignore"):
        for frame in remaining:
            if count is None:
                count = (~np.isnan(total)).astype(np.int32)
                total = np.where(count, total, 0)
            count += (present := ~np.isnan(frame))
            total += np.where(present, frame, 0)
        return total if count is None else total / count


def carried_down(times: list[str], notes: list[str]) -> list[str]:
    """A column of times that may give each only in the first of its rows."""
    above = ""
    filled = [above := time or above for time in times]
    if filled != times:
        notes.append("a row with an empty time or date takes the one above it")
    return filled


def at_one_time(samples: Samples, times: Sequence[str] | None, frame: Frame | None) -> Samples:
    """The rows of a table in which points may recur. `times` has each row's time, if known.

    Without `frame`, recurring points are repeated measurements, unless their times differ and
    they make up most of the table.
    """
    point = point_numbers(samples.points)
    counts = np.bincount(point)
    most = int(counts.max())
    if frame == "all" or (most == 1 and frame in (None, "mean", "last")):
        return samples
    occurs = f"each point occurs {'' if counts.min() == most else 'up to '}{most:,} times"
    names, time = _in_order(times) if times is not None else ([], np.zeros_like(point))
    logged = 2 * int(np.sum(counts[point] > 1)) > len(point)
    logged = logged and len(np.unique(point * len(point) + time)) > len(counts)
    if frame is None and logged:
        raise InputError(
            f"{occurs}, at different times ({_shown(names)}); {_CHOICES}, "
            f'or frame = "all" to fit every row. {_AS_SERIES} the column, as time = "…"'
        )
    notes = list(samples.notes)
    if frame is None:
        # Failed points may all be written at the origin.
        if np.bincount(point, ~np.isnan(samples.values)).max() > 1:
            fitted = "they count as repeated readings, unless frame in data picks one or the mean"
            notes.append(f"{occurs}; {fitted}")
        return replace(samples, notes=notes)
    if frame == "mean":
        notes.append(f"{occurs}; the values are each point's mean")
        return replace(_point_means(samples, point), notes=notes)
    if "" in names and len(names) > 1:
        raise InputError(
            f"{samples.place(0)}: the time is missing, so the row is in no frame; "
            "give each frame's time in its first row, or in all"
        )
    named = isinstance(frame, str) and frame != "last"
    # A logger that scans its sensors gives each its own time: then a frame is a round of readings.
    if names and (named or len(names) < 2 * most):
        (index,) = chosen_frames(len(names), names, frame, notes, f"holds {len(names):,} times")
        keep = time == index
    else:
        (index,) = chosen_frames(most, [], frame, [], f"holds {most:,} readings of a point")
        order = np.lexsort((time, point))
        reading = np.empty_like(point)
        reading[order] = np.arange(len(point)) - (np.cumsum(counts) - counts)[point[order]]
        keep = reading == (counts[point] - 1 if frame == "last" else index)
        which = "the last reading" if frame == "last" else f"reading {index + 1}"
        notes.append(f"{occurs}; {which} of each is taken")
    return replace(samples.select(keep), notes=notes)


def by_frames(samples: Samples, times: Sequence[str] | None, data: DataFile) -> Samples:
    """The rows of a table as a series, in which each distinct one of `times` is a frame."""
    if times is None:
        raise InputError(
            "no column says which frame a row belongs to; add a column of times, and name it in "
            'data, as time = "…"'
        )
    names, frame = _in_order(times)
    return in_frames(samples, frame, names, data)


def point_numbers(points: Floats) -> NDArray[np.int64]:
    """A number from 0 for each row, the same where the point is."""
    points = np.nan_to_num(points, nan=np.inf)
    order = np.lexsort(points.T)
    numbers = np.zeros(len(points), np.int64)
    numbers[order[1:]] = np.cumsum((points[order[1:]] != points[order[:-1]]).any(axis=1))
    return numbers


def _in_order(times: Sequence[str]) -> tuple[list[str], NDArray[np.int64]]:
    """The distinct times and each row's place among them.

    Numbers and ISO dates are sorted. Others, such as 01/02/2024, keep the order of the file.
    """
    names = list(dict.fromkeys(times))
    for key in (lambda name: float(name.replace(",", ".")), datetime.fromisoformat):
        with suppress(ValueError, TypeError):
            names = sorted(names, key=key)
            break
    places = {name: place for place, name in enumerate(names)}
    return names, np.array([places[time] for time in times])


def _point_means(samples: Samples, point: NDArray[np.int64]) -> Samples:
    """Each point's mean, in its first row. Independent errors give it σ = √(Σ σᵢ²) / n."""
    present = ~np.isnan(samples.values)

    def mean(numbers: Floats, power: int) -> Floats:
        with np.errstate(invalid="ignore"):
            total = np.bincount(point, np.where(present, numbers**power, 0))
            return (total ** (1 / power) / np.bincount(point, present))[point]

    first = np.zeros(len(point), bool)
    first[np.unique(point, return_index=True)[1]] = True
    sigma = None if samples.sigma is None else mean(samples.sigma, 2)
    return replace(samples, values=mean(samples.values, 1), sigma=sigma).select(first)
