"""Synthetic measurements of a problem file's `truth`, made on a finer mesh than its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator, default_rng

from tgss_fem.errors import InputError, SolveError
from tgss_fem.fem.location import locate
from tgss_fem.fem.nodes import Nodes, format_point
from tgss_fem.fem.observations import Measurements
from tgss_fem.io.measurements import Samples, read_measurements, read_points
from tgss_fem.io.measurements.frames import point_numbers
from tgss_fem.io.measurements.grids import pixel_centres
from tgss_fem.io.measurements.samples import directions
from tgss_fem.io.problem.loading import problem_on
from tgss_fem.io.problem.meshing import build_mesh
from tgss_fem.io.problem.reading import Experiment, ProblemFile
from tgss_fem.io.problem.schema import ObservedTable
from tgss_fem.parallel import Array, Comm, on_root, together
from tgss_fem.physics.builtin.declarations import declared, key_of
from tgss_fem.physics.problems import predicted
from tgss_fem.unknowns.declaration import Observed

_NO_POINTS = np.empty((0, 3))


@dataclass(frozen=True)
class Simulated:
    """One experiment's synthetic data, whole on rank 0 and empty on the others.

    Attributes:
        values: NaN at points outside the mesh.
        sigma: One for each point, where the problem takes them from a column.
        extent: The outer edges of the pixels, if the points are those of an image.
        times: In a transient experiment, one for each point. Those that are new stand time by time.
    """

    points: Array
    values: Array
    sigma: Array | None
    axes: tuple[int, ...]
    extent: list[list[float]] | None
    times: Array | None = None


@dataclass(frozen=True)
class Simulation:
    """Attributes:
    totals: For each experiment, the value of each.
    observed: The direct observations, by the names of their unknowns.
    notes: Doubts about the input.
    """

    experiments: list[Simulated]
    totals: list[list[float]]
    observed: dict[str, Simulated]
    notes: list[str]


def observed_tables(file: ProblemFile) -> dict[str, ObservedTable]:
    tables = {**file.unknown, "c": file.coefficient}
    return {name: table.observed for name, table in tables.items() if table.observed}


def simulate(comm: Comm, file: ProblemFile, seed: int) -> Simulation:
    tagged = build_mesh(comm, file.mesh)
    nodes = Nodes.on(tagged.mesh)
    if file.mesh.box is None:
        tagged = tagged.refined(file.simulate.refine)
    else:
        finer = file.mesh.model_copy(update={"refine": file.mesh.refine + file.simulate.refine})
        tagged = build_mesh(comm, finer)
    problem, tables = problem_on(tagged, file, with_data=False), observed_tables(file)
    layouts = {
        n: Layout(nodes, entry, f"experiment[{n}]", [seed, n], read)
        for n, (entry, read) in enumerate(zip(file.experiment, problem.experiments, strict=True), 1)
    }
    direct = {
        name: Layout(nodes, _as_experiment(table), f"{key_of(name)}.observed", [seed, 0, n])
        for n, (name, table) in enumerate(tables.items(), start=1)
    }
    pairs = zip(problem.experiments, layouts.values(), strict=True)
    problem = replace(
        problem, experiments=[replace(e, data=each.blank, sigma=None) for e, each in pairs]
    )
    try:
        model, found = predicted(
            problem, {}, {n: Observed(e.blank, 1.0) for n, e in direct.items()}
        )
    except SolveError as error:
        keys = " and ".join(f"{key_of(name)}.truth" for name in declared(problem))
        raise InputError(f"no solution at {keys or 'coefficient.value'}: {error}") from None
    exact = {series.key: values for series, values in found.items()}
    totals = [
        [
            _noisy(
                exact[f"experiment[{n}].total[{k}]"], t.sigma, t, default_rng([seed, n, k])
            ).item()
            for k, t in enumerate(entry.total, start=1)
        ]
        for n, entry in enumerate(file.experiment, start=1)
    ]
    return Simulation(
        [each.measured(exact[each.key]) for each in layouts.values()],
        totals,
        {name: each.measured(exact[each.key]) for name, each in direct.items()},
        model.notes,
    )


def _as_experiment(table: ObservedTable) -> Experiment:
    """One that is measured at the points of the table's own file, which may hold nothing else."""
    sensors = None if isinstance(table.sigma, str) or _has_values(table) else table.file
    keys = {"sigma": table.sigma, "relative_sigma": table.relative_sigma, "sensors": sensors}
    return Experiment().model_copy(update=keys | {"data": table})


def _has_values(table: ObservedTable) -> bool:
    """Whether its keys say how to read more than a plain list of points."""
    return not table.model_fields_set <= {"file", "sigma", "relative_sigma", "scale", "outside"}


class Layout:
    """Where one experiment is measured, and the source of its noise. Collective.

    Args:
        read: The experiment, with its existing series if those say where and when to measure.

    Attributes:
        blank: The points that are in the mesh, with values of no meaning.
    """

    def __init__(
        self, nodes: Nodes, entry: Experiment, key: str, seed: list[int], read: Any = None
    ) -> None:
        self._nodes, self._entry, self.key, self._random = nodes, entry, key, default_rng(seed)
        self._extent = _extent(nodes, entry, key)
        self._times = times = None
        if read is not None and read.data is not None:
            self._points, self._sigma, self._times = _existing_series(nodes.comm, entry, read)
        else:
            times = _times(entry, key)
            self._points, self._sigma = _sensor_points(
                nodes, entry, key, self._extent, self._random
            )
        self._found, inside = _onto_mesh(nodes, self._points)
        with together(nodes.comm):
            _check_found(entry, key, self._points, self._found)
        if times is not None:
            self._times, self._found = (
                np.repeat(times, len(self._points)),
                np.tile(self._found, len(times)),
            )
            self._points, inside = (
                np.tile(each, (len(times), 1)) for each in (self._points, inside)
            )
        self.blank = Measurements(
            inside,
            np.ones(len(inside)),
            distributed=True,
            times=None if self._times is None else self._times[self._found],
        )

    def measured(self, exact: Array) -> Simulated:
        entry, values = self._entry, np.full(len(self._points), np.nan)
        values[self._found] = exact[: self._found.sum()]
        sigma = self._sigma if isinstance(entry.sigma, str) else entry.sigma
        values = _noisy(values, sigma, entry, self._random) if len(values) else values
        return Simulated(
            self._points, values, self._sigma, self._nodes.axes, self._extent, self._times
        )


def _times(entry: Experiment, key: str) -> Array | None:
    """Those of every sensor; None in a steady experiment."""
    if entry.times is not None:
        return np.array(entry.times)
    if entry.data and entry.data.times and not entry.data.time_unit:
        return np.array(entry.data.times) - (entry.start if isinstance(entry.start, float) else 0)
    if entry.is_transient:
        raise InputError(
            f"{key}.times is missing; say when to measure, as in times = [1, 2, 5] or "
            'times = { from = 0.01, to = 2, count = 40, spacing = "log" }'
        )
    return None


def _existing_series(comm: Comm, entry: Experiment, read: Any) -> tuple[Array, Array | None, Array]:
    """On rank 0 its points, their σ if a column gives it, and their times."""
    data, stated = read.data, isinstance(entry.sigma, str)
    own = np.column_stack([data.points, data.times, read.sigma if stated else data.times])
    table = np.concatenate(comm.gather(own[~np.isnan(data.values)]) or [own[:0]])
    return table[:, :3], table[:, 4] if stated else None, table[:, 3]


def _noisy(values: Array, sigma: Array | float | None, keys: Any, random: Generator) -> Array:
    if keys.relative_sigma is not None:
        sigma = np.hypot(0.0 if sigma is None else sigma, keys.relative_sigma * values)
    return values if sigma is None else values + sigma * random.standard_normal(len(values))


def _extent(nodes: Nodes, entry: Experiment, key: str) -> list[list[float]] | None:
    if entry.pixels is None:
        return None
    box = [corner[list(nodes.axes)].tolist() for corner in (nodes.low, nodes.high)]
    if entry.data and entry.data.extent:
        box = [[x * entry.data.scale for x in corner] for corner in entry.data.extent]
    if len(box[0]) < len(nodes.axes) or np.count_nonzero(np.subtract(*box)) != 2:
        raise InputError(
            f"{key}.pixels: an image needs a flat rectangle; give its corners in data, as "
            "extent = [[x0, y0, z], [x1, y1, z]], or use sensors"
        )
    return box


def _sensor_points(
    nodes: Nodes,
    entry: Experiment,
    key: str,
    extent: list[list[float]] | None,
    random: np.random.Generator,
) -> tuple[Array, Array | None]:
    """On rank 0, where to measure: the pixels, the sensors, the points of existing data, or else
    the nodes. Also each point's σ, if existing data give it.
    """
    comm, data, sensors = nodes.comm, entry.data, entry.sensors
    existing = comm.bcast(bool(data and data.file.is_file())) and not (sensors or extent)
    existing = existing and not (
        entry.is_transient and entry.times and isinstance(entry.sigma, str)
    )
    if isinstance(entry.sigma, str) and not existing:
        raise InputError(f"{key}.sigma names a column of data that are not there; give a number")
    samples: Samples | None
    if entry.logger and not (data or sensors or extent):
        points = np.zeros((len(entry.logger), 3))
        for point, logger in zip(points, entry.logger, strict=True):
            point[list(directions(len(logger.at), nodes.axes))] = logger.at
        return points if comm.rank == 0 else _NO_POINTS, None
    if entry.logger:
        raise InputError(
            f"{key} has loggers and other sensors too; simulate them as two experiments"
        )
    if extent is not None and entry.pixels is not None:
        origin = data.origin if data else "upper"
        centres = pixel_centres(extent, entry.pixels[::-1], origin, nodes.axes)
        return np.nan_to_num(centres) if comm.rank == 0 else _NO_POINTS, None
    if isinstance(sensors, int):
        return _random_points(nodes, sensors, random, key), None
    if sensors is not None:
        samples = on_root(comm, lambda: read_points(sensors, nodes.axes))
        scale = data.scale if data else 1.0
        return (np.nan_to_num(samples.points) * scale if samples else _NO_POINTS), None
    if existing and data is not None:
        samples = on_root(comm, lambda: read_measurements(data, entry.sigma, nodes.axes))
        if samples is None:
            return _NO_POINTS, None
        if data.is_series:
            samples = samples.select(np.unique(point_numbers(samples.points), return_index=True)[1])
        sigma = samples.sigma if isinstance(entry.sigma, str) else None
        return np.nan_to_num(samples.points), sigma
    points = np.concatenate(comm.gather(nodes.coordinates[: nodes.owned]) or [_NO_POINTS])
    # Sorted, so that a node's noise does not depend on the partition.
    return points[np.lexsort(np.round((points - nodes.low) / nodes.length + 0.3819e-9, 9).T)], None


def _check_found(entry: Experiment, key: str, points: Array, found: Array) -> None:
    may_miss = entry.pixels is not None or (entry.data and entry.data.outside == "drop")
    if not found.all() and not (may_miss and found.any()):
        raise InputError(
            f"{key}: {np.sum(~found):,} of {len(found):,} sensors are outside the mesh, the first "
            f"of them number {np.argmin(found) + 1} at {format_point(points[~found][0])}; "
            'check the units, or set outside = "drop" in data'
        )


def _onto_mesh(nodes: Nodes, points: Array) -> tuple[Array, Array]:
    """Which of rank 0's points are in the mesh or a hair outside, and those moved onto it."""
    located = locate(nodes, points, np.arange(len(points))[:, None])
    moved = np.einsum("pk,pkd->pd", located.weights, nodes.coordinates[nodes.cells[located.cells]])
    pieces = nodes.comm.gather(np.column_stack([located.rows, moved]))
    table = np.concatenate(pieces or [np.empty((0, 4))])
    return located.found, table[np.argsort(table[:, 0]), 1:]


def _random_points(nodes: Nodes, count: int, random: np.random.Generator, key: str) -> Array:
    """Uniform in the bounding box, until enough of them hit the mesh."""
    points = _NO_POINTS
    for _ in range(500):
        batch = min(max(2 * count, 10_000), 1_000_000) if nodes.comm.rank == 0 else 0
        _, hits = _onto_mesh(nodes, random.uniform(nodes.low, nodes.high, (batch, 3)))
        points = np.concatenate([points, hits])[:count]
        if nodes.comm.bcast(len(points) == count):
            return points
    raise InputError(f"{key}.sensors: random points rarely hit this mesh; give a table of points")
