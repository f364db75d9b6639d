"""The files of measurements that a problem file names, read on rank 0 and shared out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.observations import Measurements
from tgss_fem.io.measurements import Samples, read_measurements
from tgss_fem.io.measurements.samples import directions
from tgss_fem.io.measurements.timeline import Record, timeline
from tgss_fem.io.problem import schema
from tgss_fem.parallel import Array, Comm, on_root
from tgss_fem.physics.transient.series import TimeSeries

type Part = tuple[Path, Samples]


@dataclass(frozen=True, eq=False, kw_only=True)
class FileMeasurements(Measurements):
    """A rank's share of the measurements of some files.

    Attributes:
        places: On rank 0, where each stands in its file.
        origin, time_unit: The time stamp of t = 0 and the unit of t, where they are known.
    """

    places: Sequence[Part]
    origin: str | None = None
    time_unit: str | None = None
    _HOW_TO_DROP = 'outside = "drop"'

    def _describe(self, index: int) -> str:
        for file, samples in self.places:
            if index < len(samples.positions):
                return f"{file.name}, {samples.place(index)}"
            index -= len(samples.positions)
        return ""


def series_files(table: Any) -> Iterator[schema.SeriesFile]:
    """The measured series that stand for values in a table, or in its entries."""
    if isinstance(table, schema.SeriesFile):
        yield table
    elif isinstance(table, list):
        for each in table:
            yield from series_files(each)
    elif isinstance(table, schema.Table):
        yield from series_files([value for _, value in table])


class DataReader:
    """Collective.

    Attributes:
        notes: On how the files were read.
    """

    def __init__(self, comm: Comm, file: schema.ProblemFile, axes: tuple[int, ...]) -> None:
        self._comm, self._file, self._axes = comm, file, axes
        self._shared = list(series_files([file.model, file.boundary]))
        # Two experiments may give the same keys, and still differ in their t = 0.
        self._series: dict[int, TimeSeries] = {}
        self.notes: list[str] = []

    def series(self, given: schema.SeriesFile) -> TimeSeries:
        """On the times of its experiment, which must have been read if there is one."""
        if id(given) not in self._series:
            self._timed([], [given], None, "scenario")
        return self._series[id(given)]

    def observed(self, table: schema.ObservedTable) -> tuple[Measurements, Array | None]:
        parts = on_root(self._comm, lambda: [self._read(table, table.sigma, None)])
        return self._shared_out(parts, [table], table.sigma is not None)

    def experiment(
        self, entry: schema.Experiment, key: str, with_data: bool
    ) -> tuple[Measurements | None, Array | None]:
        """Its measurements and their σ. The series among its values get the same t = 0.

        A simulation needs measurements only if nothing else says where and when to measure.
        """
        if (
            not with_data
            and entry.is_transient
            and not (entry.times or entry.sensors or entry.pixels)
        ):
            with_data = self._comm.bcast(all(each.file.is_file() for each in entry.files))

        def read() -> list[Part]:
            places = [None] * bool(entry.data) + [each.at for each in entry.logger]
            parts = []
            with collecting_faults() as checked:
                for data, at in zip(entry.files, places, strict=True):
                    with checked():
                        parts.append(self._read(data, entry.sigma, at))
            return parts

        for number, logger in enumerate(entry.logger, start=1):
            if len(logger.at) < len(self._axes):
                raise InputError(
                    f"{key}.logger[{number}].at has {len(logger.at)} coordinate(s); give "
                    f"{len(self._axes)}, as the mesh has"
                )
        parts, origin = on_root(self._comm, read) if with_data else None, None
        if entry.is_transient or entry.times:
            pairs = zip(entry.files, parts or [], strict=False)
            records = [Record(data, samples) for data, (_, samples) in pairs]
            loads = [*self._shared, *series_files(entry)]
            times, origin = self._timed(records, loads, entry.start, key)
            pairs_of_parts = zip(parts or [], times, strict=True)
            parts = [(file, replace(each, times=own)) for (file, each), own in pairs_of_parts]
        if not with_data:
            return None, None
        data, sigma = self._shared_out(parts, entry.files, entry.sigma is not None)
        return replace(data, origin=origin, time_unit=self._file.model.time_unit), sigma

    def _read(
        self, data: schema.DataFile, sigma: float | str | None, at: Sequence[float] | None
    ) -> Part:
        samples = read_measurements(data, sigma, self._axes if at is None else ())
        if at is not None:
            samples.points[:] = np.nan
            samples.points[:, directions(len(at), self._axes)] = at
        samples.notes.extend(_ignored_coordinates(samples.points, self._axes))
        return data.file, samples

    def _timed(
        self, records: list[Record], loads: list[schema.SeriesFile], start: Any, key: str
    ) -> tuple[list[Array], str | None]:
        """On rank 0 the records' times, and everywhere the stamp of t = 0. Keeps the loads."""

        def read() -> tuple[list[Array], Any]:
            own = [Record(each, read_measurements(each, None, ()), may_jump=True) for each in loads]
            for each in own:
                each.samples.points[:] = np.nan
            line = timeline(
                [*records, *own],
                start if records or _suits(start, own) else None,
                self._file.model.time_unit,
                key,
            )
            found = [
                (times[order], each.samples.values[order], each.samples.notes)
                for each, times in zip(own, line.times[len(records) :], strict=True)
                for order in [np.argsort(times, kind="stable")]
            ]
            return line.times[: len(records)], (line.origin, found)

        times, shared = on_root(self._comm, read) or ([], None)
        origin, found = self._comm.bcast(shared)
        for given, (own, values, notes) in zip(loads, found, strict=True):
            factor = getattr(given.factor, "text", given.factor)
            known = self._series.setdefault(id(given), TimeSeries(own, values, factor))
            if not np.array_equal(known.times, own):
                raise InputError(
                    f"{given.file} serves all experiments, but {key} has another t = 0 than the "
                    "first; give them one start, or move that entry under each [[experiment]]"
                )
            self._note(given.file, notes)
        return times, origin

    def _note(self, file: Path, notes: Sequence[str]) -> None:
        self.notes = list(dict.fromkeys([*self.notes, *(f"{file}: {note}" for note in notes)]))

    def _shared_out(
        self, parts: Sequence[Part] | None, files: Sequence[schema.DataFile], stated: bool
    ) -> tuple[FileMeasurements, Array | None]:
        """Every rank gets an equal share of rank 0's measurements."""
        shares, places = None, []
        if parts:
            shares = np.array_split(_table([samples for _, samples in parts]), self._comm.size)
            places = [(file, _without_values(each)) for file, each in parts]
        table = shares[0] if shares and self._comm.size == 1 else self._comm.scatter(shares)
        for file, notes in self._comm.bcast([(file, each.notes) for file, each in places]):
            self._note(file, notes)
        measurements = FileMeasurements(
            table[:, :3],
            table[:, 3],
            drop_outside=all(each.outside == "drop" for each in files),
            distributed=True,
            times=table[:, 5] if table.shape[1] > 5 else None,
            places=places,
        )
        return measurements, table[:, 4] if stated else None


def _suits(start: object, records: Sequence[Record]) -> bool:
    """In a simulation, a time stamp may be meant only for the data that are yet to be made."""
    return isinstance(start, float) or any(each.samples.stamps for each in records)


def _without_values(samples: Samples) -> Samples:
    none = np.empty(0)
    return replace(samples, points=none, values=none, sigma=None, times=None, stamps=None)


def _table(parts: Sequence[Samples]) -> Array:
    """Rows of x, y, z, value, sigma and any time. Rows of NaN carry the count of missing values."""
    count = sum(len(each.values) + each.missing for each in parts)
    table, start = np.full((count, 5 + (parts[0].times is not None)), np.nan), 0
    for each in parts:
        rows = table[start : (start := start + len(each.values))]
        rows[:, :3], rows[:, 3] = np.nan_to_num(each.points), each.values
        rows[:, 4] = 0 if each.sigma is None else each.sigma
        if each.times is not None:
            rows[:, 5] = each.times
    return table


def _ignored_coordinates(points: Array, axes: tuple[int, ...]) -> list[str]:
    spread = np.nan_to_num([np.fmax.reduce(x) - np.fmin.reduce(x) for x in points.T])
    return [
        f"{name} varies by {spread[axis]:.3g} but is ignored, as the mesh does not extend along it"
        for axis, name in enumerate("xyz")
        if axis not in axes and spread[axis] > 1e-3 * spread.max()
    ]
