"""The rules that tie the keys of time together. Like the other `rules`, they read raw tables."""

from collections.abc import Iterator

from tgss_fem.io.measurements.options import CLOCK_KEYS, SERIES_KEYS
from tgss_fem.io.problem import schema
from tgss_fem.io.problem.faults import Fault, Location
from tgss_fem.io.problem.rules import Raw, entries_in, meant_keys, table_in
from tgss_fem.io.problem.schema.values import is_series

_HOW_TO_TIME = 'name their column of times in data, as time = "…", or give times or interval there'
# Those that place values in space or pick among frames.
_NOT_OF_ONE_SENSOR = (
    *("coordinates", "frame", "extent", "origin", "scale", "labels", "empty", "times", "interval"),
)


def time_faults(document: Raw, simulate: bool) -> Iterator[Fault]:
    model, first = table_in(document, "model"), None
    for at, experiment in entries_in(document, "experiment", ()):
        timed = _timed_key(experiment, simulate)
        first = first or (timed and (*at, timed))
        yield from _experiment_faults(experiment, at, timed, simulate)
    if first and "storage" not in meant_keys(model, schema.ModelTable):
        yield Fault(
            first,
            "is a series in time, but the equation is steady, as [model] has no storage; add the "
            'S of S du/dt there, as storage = 1e-4, or as storage = "S" with [unknown.S]',
        )
    yield from _series_faults(document, ())
    unknowns: list[tuple[Location, object]] = [(("coefficient",), document.get("coefficient"))]
    unknowns += [(("unknown", name), each) for name, each in table_in(document, "unknown").items()]
    for at, table in unknowns:
        for key in table_in(table, "observed") if isinstance(table, dict) else ():
            if key in SERIES_KEYS + CLOCK_KEYS:
                yield Fault(
                    (*at, "observed", key),
                    "does not apply, as no unknown changes in time; remove it",
                )


def _timed_key(experiment: Raw, simulate: bool) -> str | None:
    """The key that makes an experiment transient."""
    if "logger" in meant_keys(experiment, schema.Experiment):
        return "logger"
    if not meant_keys(table_in(experiment, "data"), schema.DataFile).isdisjoint(SERIES_KEYS):
        return "data"
    return "times" if simulate and "times" in experiment else None


def _experiment_faults(
    experiment: Raw, at: Location, timed: str | None, simulate: bool
) -> Iterator[Fault]:
    if timed is None:
        for key in (key for key in ("initial", "start", "times") if key in experiment):
            yield Fault((*at, key), f"needs data with times; {_HOW_TO_TIME}")
    elif (
        timed == "logger"
        and "data" in experiment
        and not _timed_key({"data": experiment["data"]}, False)
    ):
        yield Fault(
            (*at, "data"),
            f"has no times, unlike the loggers; {_HOW_TO_TIME}, or make it an experiment of its "
            "own",
        )
    for total_at, total in entries_in(experiment, "total", at):
        if timed and "time" not in meant_keys(total, schema.Total):
            yield Fault((*total_at, "time"), "is missing; give the t at which it was measured")
    for logger_at, logger in entries_in(experiment, "logger", at):
        yield from _one_sensor_faults(table_in(logger, "data"), (*logger_at, "data"))


def _one_sensor_faults(data: Raw, at: Location) -> Iterator[Fault]:
    for key in (key for key in _NOT_OF_ONE_SENSOR if key in data):
        yield Fault((*at, key), "does not apply to a table of times and values; remove it")


def _series_faults(table: Raw, at: Location) -> Iterator[Fault]:
    """Those of the measured series that stand for a value, anywhere below this table."""
    for key, value in table.items():
        if key in ("model", "boundary", "experiment", "scenario", "point"):
            for own, entry in entries_in(table, key, at):
                yield from _series_faults(entry, own[:-1] if key == "model" else own)
        elif key not in ("data", "total", "logger") and at and is_series(value):
            yield from _one_sensor_faults(value, (*at, key))
