"""An experiment's measurements, checked and moved to the ranks that hold their cells."""

import hashlib
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import ClassVar

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from tgss_fem.errors import InputError
from tgss_fem.fem.location import Located, locate, locate_repeated
from tgss_fem.fem.nodes import Nodes, format_point
from tgss_fem.fem.places import Places
from tgss_fem.fem.sensors import Sensors
from tgss_fem.fem.values import LARGEST, as_floats, as_numbers, at_nodes
from tgss_fem.linalg.sparse import Sparse, from_csr
from tgss_fem.linalg.stacking import own_rows
from tgss_fem.parallel import Array, Comm, bounding_box, from_root, reduced, together

_UNIT_FACTORS = (1e6, 1e3, 100, 10, 0.1, 0.01, 1e-3, 1e-6)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Values of u at points of the domain or its boundary.

    Attributes:
        points: Shape (n, d).
        values: Shape (n,), or (n, k) for k components of a `FormProblem`'s state. NaN marks a
            missing measurement. `predict` needs none.
        drop_outside: Leave out points that are not in the mesh, instead of refusing them.
        distributed: Each rank passes its own share, which may be empty and may lie anywhere in the
            mesh. Otherwise every rank passes all measurements.
        times: Shape (n,), in any order. They make the experiment transient. Up to t = 0, u is
            the initial state.
    """

    points: ArrayLike
    values: ArrayLike | None = None
    _: KW_ONLY
    drop_outside: bool = False
    distributed: bool = False
    times: ArrayLike | None = None
    _HOW_TO_DROP: ClassVar[str] = "drop_outside=True"

    def _describe(self, index: int) -> str:
        """What messages call measurement `index`, counted through the ranks' shares."""
        return f"point {index}"


@dataclass(frozen=True, eq=False)
class _Relative:
    """A σ that grows with the reading. It may stand wherever a `sigma` is passed.

    Attributes:
        readings: Those of the instrument, where the values are something else.
    """

    absolute: object
    share: float
    readings: Array | None


def stated_sigma(sigma: object, share: float | None, readings: Array | None = None) -> object:
    """An experiment's `sigma` and `relative_sigma` as one. `check_weights` must follow."""
    return sigma if share is None else _Relative(sigma, float(share), readings)


@dataclass(frozen=True)
class Observations:
    """This rank's measurements of one experiment.

    Attributes:
        matrix: From the state's entries to measurements; None if every node is measured.
        points: Along the mesh's axes.
        sigma: None where it is to be estimated.
        keys: Each measurement's index in the input, or its node's key.
        count, missing, dropped: How many are used, had no value and lay outside, on all ranks.
        nodal: From nodal values to those at the measurements, where `matrix` is not that.
        kinds: Which quantity each measures, where there may be several.
        times: When each was taken; None in a steady experiment.
        sensor: With times, the number on this rank of the sensor that took each. They count from 0
            without a gap, and all of a sensor's measurements are on one rank.
    """

    matrix: Sparse | None
    points: Array
    values: Array
    sigma: Array | None
    keys: Array
    count: int
    missing: int = 0
    dropped: int = 0
    notes: tuple[str, ...] = ()
    located: Located | None = None
    source: Measurements | None = None
    nodal: Sparse | None = None
    kinds: Array | None = None
    times: Array | None = None
    sensor: Array | None = None

    @cached_property
    def first(self) -> Array:
        """The index of one measurement of each sensor."""
        return np.arange(len(self.values)) if self.sensor is None else first_of_each(self.sensor)

    def of_sensors(self, nodes: Nodes) -> "Observations":
        """One measurement of each sensor at a point, with no times."""
        located, first = self.located, self.first
        if self.sensor is None or located is None:
            return self
        located = replace(located, cells=located.cells[first], weights=located.weights[first])
        return Observations(
            located.matrix(nodes),
            self.points[first],
            self.values[first],
            None,
            self.keys[first],
            nodes.comm.allreduce(len(first)),
            located=located,
            source=self.source,
            kinds=None if self.kinds is None else self.kinds[first],
        )

    def positions(self, nodes: Nodes) -> Array:
        """The points, with each kind moved so far aside that all neighbours are of one kind."""
        if self.kinds is None:
            return self.points
        return self.points + np.outer(self.kinds, 4 * nodes.length * np.eye(len(nodes.axes))[0])

    def described(self, nodes: Nodes, chosen: Array, most: int) -> list[str]:
        """What messages call the first few of some measurements. Collective."""
        own = sorted(zip(self.keys[chosen].tolist(), self.points[chosen].tolist(), strict=True))
        first = sorted(each for part in nodes.comm.allgather(own[:most]) for each in part)[:most]
        name = self.source._describe if self.source else lambda _: "the node"
        return from_root(
            nodes.comm, lambda: [f"{name(key)} at {format_point(point)}" for key, point in first]
        )

    def places(self, nodes: Nodes) -> Places:
        if self.located is None:
            return Places.at_nodes(nodes, np.arange(nodes.owned))
        asked = np.tile(nodes.low, (len(self.points), 1))
        asked[:, nodes.axes] = self.points
        return Places.in_cells(nodes, self.located.cells, self.located.weights, asked)

    def sensors(self, nodes: Nodes, weights: Array) -> Sensors:
        positions = self.positions(nodes) - nodes.low[list(nodes.axes)]
        return Sensors(self.matrix, positions, weights, self.keys)


def check_weights(nodes: Nodes, data: Observations, share: float | None, key: str) -> None:
    """Refuse readings to which a `relative_sigma` gives no usable σ. Collective."""
    if share is None or data.sigma is None:
        return
    for bad, fault, remedy in (
        (data.sigma < 1 / LARGEST, "a reading of 0 no noise", "add a small sigma beside it"),
        (data.sigma > LARGEST, f"a σ above {LARGEST:g}", "give a smaller share"),
    ):
        if count := nodes.comm.allreduce(int(bad.sum())):
            (place,) = data.described(nodes, bad, 1)
            more = f", and {count - 1:,} more" if count > 1 else ""
            raise InputError(
                f"{key}.relative_sigma: {float(share):g} gives {fault} ({place}{more}); {remedy}"
            )


def observations(nodes: Nodes, data: object, sigma: object, key: str) -> Observations:
    if isinstance(data, Measurements):
        return at_places(nodes, data, sigma, key, None)
    if not isinstance(data, dolfinx.fem.Function):
        raise InputError(f"{key}.data is {type(data).__name__}; give Measurements or a Function")
    if data.function_space.mesh is not nodes.mesh:
        # Interpolating would make neighbouring errors depend on one another.
        other = Nodes.on(data.function_space.mesh, data)
        points, values = other.coordinates[: other.owned], at_nodes(other, data, f"{key}.data")
        # The mesh's input order is the same on any number of ranks.
        indices = other.mesh.geometry.input_global_indices[other.geometry_nodes[: other.owned]]
        return at_places(nodes, Measurements(points, values, distributed=True), sigma, key, indices)
    values = at_nodes(nodes, data, f"{key}.data")
    with together(nodes.comm):
        sigmas = _sigmas(sigma, values, key)
    return Observations(None, nodes.positions, values, sigmas, nodes.keys, nodes.count)


class _Listed(Measurements):
    def _describe(self, index: int) -> str:
        return f"measurement {index}"


def listed_values(
    nodes: Nodes, values: Array, sigma: object, key: str, times: Array | None = None
) -> Observations:
    """Values at no point, which all ranks pass and rank 0 keeps. They lack a matrix as yet. With
    `times`, they count as the series of one sensor.
    """
    data, comm = _Listed(np.zeros((len(values), 3)), values, times=times), nodes.comm
    table = _table(nodes, data, sigma, key)
    rows = table[~np.isnan(table[:, 3])]
    if not (count := comm.allreduce(len(rows))):
        raise InputError(f"{key}.data holds no value; give at least one measurement")
    sigmas, keys = None if sigma is None else rows[:, 4], rows[:, 5].astype(np.uint64)
    nowhere = Sparse.from_rows(comm, rows[:, :1], rows[:, :1], nodes.owned)  # all weights are 0
    return Observations(
        None,
        rows[:, nodes.axes],
        rows[:, 3],
        sigmas,
        keys,
        count,
        len(values) - count,
        source=data,
        nodal=nowhere,
        times=None if times is None else rows[:, 6],
        sensor=None if times is None else np.zeros(len(rows), dtype=int),
    )


def _sigmas(sigma: object, values: Array, key: str) -> Array | None:
    if sigma is None:
        return None
    given = sigma
    if isinstance(sigma, _Relative):
        given = 0.0 if sigma.absolute is None else sigma.absolute
    try:
        sigmas = np.broadcast_to(as_floats(given), len(values))
    except (TypeError, ValueError):
        raise InputError(f"{key}.sigma: give a number, or one for each measurement") from None
    used = sigmas[~np.isnan(values)]
    if isinstance(sigma, _Relative):
        used = used[used != 0]  # these have no absolute part
        readings = values if sigma.readings is None else sigma.readings
        with np.errstate(over="ignore"):  # `check_weights` reports it
            sigmas = np.hypot(sigmas, sigma.share * readings)
    if used.any() and len(bad := used[~((used >= 1 / LARGEST) & (used <= LARGEST))]):
        raise InputError(
            f"{key}.sigma holds {bad[0]:g}; give numbers from {1 / LARGEST:g} to {LARGEST:g}, "
            "or 0 for exact data"
        )
    return sigmas


def _table(nodes: Nodes, data: Measurements, sigma: object, key: str) -> Array:
    """This rank's share as rows (x, y, z, value, sigma, index), and the time if any."""
    comm, needed = nodes.comm, max(nodes.axes) + 1
    with together(comm):
        values = as_numbers(data.values, f"{key}.data.values")
        points = as_numbers(data.points, f"{key}.data.points")
        points = points[:, None] if points.ndim == 1 else points
        if values.ndim != 1 or len(points) != len(values):
            raise InputError(
                f"{key}.data has points of shape {points.shape} and values of shape "
                f"{values.shape}; give (n, {needed}) and (n,)"
            )
        table = np.zeros((len(values), 6 + (data.times is not None)))
        if data.times is not None:
            table[:, 6] = _times(data, values, key)
        if len(values):
            if not needed <= points.shape[1] <= 3:
                raise InputError(f"{key}.data has {points.shape[1]} coordinates; give {needed}")
            table[:, : points.shape[1]], table[:, 3] = points, values
            sigmas = _sigmas(sigma, values, key)
            table[:, 4] = 0 if sigmas is None else sigmas
        if np.isinf(values).any():
            raise InputError(f"{key}.data holds an infinite value; write NaN for a missing one")
        if len(bad := values[np.abs(values) > LARGEST]):
            raise InputError(f"{key}.data holds {bad[0]:g}; correct it, or mark it as missing")
    if len(set(comm.allgather(data.times is None))) > 1:
        raise InputError(f"{key}.data has times on some ranks only; an empty share needs times=[]")
    if comm.size > 1 and not data.distributed:
        if len(set(comm.allgather(hashlib.sha256(table.tobytes()).digest()))) > 1:
            raise InputError(
                f"{key}.data or its sigma differ between the ranks; pass the same on all, or set "
                "distributed=True if each rank has its own share"
            )
        table = table if comm.rank == 0 else table[:0]
    table[:, 5] = (comm.exscan(len(table)) or 0) + np.arange(len(table))
    return table


def _times(data: Measurements, values: Array, key: str) -> Array:
    times = as_numbers(data.times, f"{key}.data.times")
    if times.shape != values.shape:
        raise InputError(
            f"{key}.data has {len(values):,} values and times of shape {times.shape}; give a time "
            "for each, and repeat a sensor's point for each of its readings"
        )
    if len(bad := np.flatnonzero(~(np.abs(times) <= LARGEST) & ~np.isnan(values))):
        raise InputError(
            f"{key}.data: the time of {data._describe(int(bad[0]))} is {times[bad[0]]:g}; give a "
            "finite one, or mark its value as missing"
        )
    return times


def _has_sigma(comm: Comm, sigma: object, own: Array, key: str) -> bool:
    """Whether σ is stated; `own` holds this rank's. Ranks with no measurements have no say."""
    positive = isinstance(sigma, _Relative) or own.any()
    kind = "left out" if sigma is None else "positive" if positive else "0"
    kinds = sorted({kind for kind, count in comm.allgather((kind, len(own))) if count})
    if len(kinds) > 1:
        raise InputError(f"{key}.sigma is {' and '.join(kinds)} on different ranks; choose one")
    return kinds != ["left out"]


def at_places(
    nodes: Nodes, data: Measurements, sigma: object, key: str, indices: Array | None
) -> Observations:
    comm, axes = nodes.comm, list(nodes.axes)
    table = _table(nodes, data, sigma, key)
    if indices is not None:
        table[:, 5] = indices
    absent = np.isnan(table[:, 3])
    table = table[~absent] if absent.any() else table
    stated = _has_sigma(comm, sigma, table[:, 4], key)
    if data.times is None:
        located, sensor = locate(nodes, table[:, :3], table), None
    else:
        located, sensor = locate_repeated(nodes, table[:, :3], table)
    outside = table[~located.found]
    missing, dropped, count = map(
        int, reduced(comm, [absent.sum(), len(outside), len(located.rows)])
    )
    if not dropped + count:
        raise InputError(f"{key}.data holds no value; give at least one measurement")
    low, high = bounding_box(comm, table[:, axes])
    if dropped and not (data.drop_outside and count):
        first = [row for rows in comm.allgather(outside[:5]) for row in rows][:5]
        shown = from_root(
            comm,
            lambda: [
                f"{data._describe(int(row[5]))} at {format_point(row[axes])}" for row in first
            ],
        )
        raise InputError(
            f"{key}.data: {dropped:,} of {dropped + count:,} points are outside the mesh: "
            f"{'; '.join(shown)}{'; …' if dropped > len(shown) else ''}. "
            f"{_unit_hint(nodes, low, high) or 'Correct them'}"
            + (f", or leave them out with {data._HOW_TO_DROP}" if count else "")
        )
    notes: tuple[str, ...] = ()
    tiny = count > 2 and 0 < (high - low).max() < 0.02 * nodes.length
    if tiny and not _is_refined_around(nodes, located):
        notes = (
            f"{key}: all points lie in a tiny part of the mesh. {_unit_hint(nodes, low, high)}.",
        )
    rows = located.rows
    sigmas = rows[:, 4].copy() if stated else None
    return Observations(
        located.matrix(nodes) if sensor is None else _repeated(nodes, located, sensor),
        rows[:, axes],
        rows[:, 3].copy(),
        sigmas,
        rows[:, 5].astype(np.uint64),
        count,
        missing,
        dropped,
        notes,
        replace(located, found=located.found[:0].copy(), rows=rows[:0].copy()),
        data,
        times=None if sensor is None else rows[:, 6].copy(),
        sensor=sensor,
    )


def first_of_each(numbers: Array) -> Array:
    """Where each of the numbers 0, 1, … first stands."""
    result = np.zeros(numbers.max(initial=-1) + 1, dtype=int)
    result[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return result


def _repeated(nodes: Nodes, located: Located, sensor: Array) -> Sparse:
    """The matrix of these points, from that of the sensors among them."""
    first = first_of_each(sensor)
    once = replace(located, cells=located.cells[first], weights=located.weights[first])
    rows = own_rows(once.matrix(nodes).mat)[sensor]
    return Sparse(from_csr(nodes.comm, rows.indptr, rows.indices, rows.data, nodes.owned))


def _is_refined_around(nodes: Nodes, located: Located) -> bool:
    """Whether the points lie in cells far smaller than the mean, as wells do in a wide aquifer."""
    corners = nodes.coordinates[nodes.cells[np.unique(located.cells)]]
    widest = max(nodes.comm.allgather(np.ptp(corners, axis=1).max(initial=0)))
    return bool(widest < nodes.length / nodes.count ** (1 / nodes.dimension) / 4)


def _unit_hint(nodes: Nodes, low: Array, high: Array) -> str:
    """Advice on units if the points' box is far from the mesh's in size or place."""
    mesh_low, mesh_high = nodes.low[list(nodes.axes)], nodes.high[list(nodes.axes)]
    size = (high - low).max() / nodes.length
    overlap = ((high >= mesh_low) & (low <= mesh_high)).all()
    if 0.02 <= size <= 3 and overlap:
        return ""
    hint = (
        f"The points span {format_point(low)} to {format_point(high)} and the mesh "
        f"{format_point(mesh_low)} to {format_point(mesh_high)}: check the units"
    )
    slack = 0.05 * nodes.length
    for scale in _UNIT_FACTORS:
        inside = (scale * low >= mesh_low - slack).all() and (
            scale * high <= mesh_high + slack
        ).all()
        if inside and scale * size > 0.1:
            return f"{hint}. With scale = {scale:g} in data = {{ … }} they would fit"
    return hint
