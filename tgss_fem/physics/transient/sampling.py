"""A reading that is taken at given times of a trajectory, with its derivatives."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from tgss_fem.bayes.forward import StageBlocks, StagedBlocks
from tgss_fem.bayes.stage_weights import StageWeights
from tgss_fem.fem.sensors import Sensors
from tgss_fem.linalg.blocks import white_noise
from tgss_fem.linalg.sparse import LinearMap, Sparse, product, scaled, total
from tgss_fem.linalg.stacking import from_own_rows, own_rows
from tgss_fem.parallel import Array, Comm, reduced
from tgss_fem.physics.raised import Raised
from tgss_fem.physics.readings import Reading
from tgss_fem.physics.transient.rate import RATE
from tgss_fem.physics.transient.scheme import Scheme
from tgss_fem.physics.transient.trajectory import Trajectory

# Modes in time may miss this share of u's change. J is then off by about as much.
_MISSED, _PROBES = 0.01, 4


class Sampling:
    """Which row of a reading each of this rank's data is, and when it is taken. Collective.

    Attributes:
        instants: The distinct times of all ranks, sorted.
        instant: Each datum's place among them.
    """

    def __init__(self, comm: Comm, times: Array, rows: Array | None = None) -> None:
        self.rows = np.arange(len(times)) if rows is None else rows
        self.instants = np.unique(np.concatenate(comm.allgather(np.unique(times))))
        self.instant = np.searchsorted(self.instants, times)
        self._weights: WeakKeyDictionary[Scheme, StageWeights] = WeakKeyDictionary()
        self._with_modes: WeakKeyDictionary[Scheme, list[StageWeights]] = WeakKeyDictionary()
        self._cells: dict[int, Array] = {}
        self._rates: WeakKeyDictionary[Scheme, tuple[Any, Any]] = WeakKeyDictionary()

    def weights(self, scheme: Scheme) -> StageWeights:
        if scheme not in self._weights:
            every = scheme.weights(self.instants)
            read = np.flatnonzero(abs(every).sum(axis=0))
            self._weights[scheme] = StageWeights(
                read.tolist(),
                every[:, read],
                self.instant,
                self.rows,
                None,
                self._cells,
            )
        return self._weights[scheme]

    def with_modes(self, scheme: Scheme) -> list[StageWeights]:
        """The weights with each set of modes that the scheme offers."""
        if scheme not in self._with_modes:
            plain = self.weights(scheme)
            sets = scheme.modes(self.instants)
            self._with_modes[scheme] = [replace(plain, modes=modes) for modes in sets]
        return self._with_modes[scheme]

    def with_rates(self, scheme: Scheme) -> tuple[Any, Any]:
        """The sparse weights of u and of du/dt, with a row for each instant."""
        if scheme not in self._rates:
            both = scheme.weights(self.instants), scheme.rate_weights(self.instants)
            self._rates[scheme] = sparse.csr_array(both[0]), sparse.csr_array(both[1])
        return self._rates[scheme]


def instants_of(sampling: Sampling | None) -> Array | None:
    return None if sampling is None else sampling.instants


def timed(
    reading: Reading, sensors: Sensors, sampling: Sampling | None, state: Trajectory
) -> "TimedReading":
    """Without a sampling, all is read at the experiment's last time."""
    if sampling is None:
        times = np.full(len(sensors.keys), state.evolution.times[-1])
        sampling = Sampling(state.balance.matrix.comm, times)
    kind = TimedReading if reading.superposes else _AtEachTime
    return kind(reading, sensors, sampling, state)


@dataclass(eq=False)
class TimedReading:
    """For a reading that superposes: y(t) = Σ_k w_k(t) y(U_k). To all else it looks like `Sensors`
    of a state that has a row for each stage. Collective.
    """

    reading: Reading
    sensors: Sensors
    sampling: Sampling
    state: Trajectory

    @cached_property
    def stage_weights(self) -> StageWeights:
        if self.reading.reads_state:
            return self.sampling.weights(self.state.scheme)
        return StageWeights([0], np.ones((1, 1)), 0 * self.sampling.rows, self.sampling.rows)

    def _each_stage(self) -> Iterator[Array]:
        self.state.show_stage(0)
        return (self.state.stages[k] for k in self.stage_weights.read)

    def values(self) -> Array:
        return self.stage_weights.combined([self.reading.values(u) for u in self._each_stage()])

    def error(self, raised: Raised, finer: Trajectory) -> Array:
        """What the data gain from a trajectory in the raised space, with the same scheme."""
        pairs = zip(self._each_stage(), finer.stages[self.stage_weights.read], strict=True)
        errors = [self.reading.error(raised, u, fine - raised.lifted(u)) for u, fine in pairs]
        return self.stage_weights.combined(errors)

    @cached_property
    def observers(self) -> Sequence[Sparse | None]:
        """∂y/∂U for each stage that is read."""
        return [self.reading.by_state(next(self._each_stage()))] * len(self.stage_weights.read)

    @cached_property
    def direct(self) -> Mapping[str, Sequence[LinearMap | None]]:
        """∂y/∂p for each of those, by the names of the unknowns that have any."""
        names = [name for name in self.state.values if name in self.reading.unknowns]
        return {n: [self.reading.by_unknown(n, u) for u in self._each_stage()] for n in names}

    def _seen(self, change: Array) -> list[Array]:
        pairs = zip(self.observers, change[self.stage_weights.read], strict=True)
        return [u if observer is None else observer @ u for observer, u in pairs]

    def observe(self, change: Array) -> Array:
        """The change of the data for one of the stages."""
        return self.stage_weights.combined(self._seen(change))

    def response(self, changes: Mapping[str, Array], of_stages: Array) -> Array:
        """That for changes of some unknowns' p, which change the stages so."""
        seen = self._seen(of_stages)
        for name, slopes in self.direct.items():
            if name in changes:
                pairs = zip(seen, slopes, strict=True)
                seen = [y + slope @ changes[name] if slope else y for y, slope in pairs]
        return self.stage_weights.combined(seen)

    def covectors(self, w: Array) -> dict[str, Array]:
        """The transpose of `response`, with the weights of the data."""
        weights = self.stage_weights
        parts = weights.transposed(self.sensors.weights * w, self.count)
        loads = {
            k: part if observer is None else observer.transposed(part)
            for k, observer, part in zip(weights.read, self.observers, parts, strict=True)
        }
        found = self.state.covectors(loads)
        for name, slopes in self.direct.items():
            for slope, part in zip(slopes, parts, strict=True):
                found[name] += slope.transposed(part) if slope else 0.0
        return found

    def blocks(self, fields: Mapping[str, Array | None], columns: Array) -> StagedBlocks:
        """For fields with these dp/dx, and with these derivatives by the scalars."""
        weights, first = (
            self._with_modes() if fields else self.stage_weights,
            np.zeros(self.count, dtype=int),
        )
        first[weights.sensor[::-1]] = np.arange(len(weights.sensor))[::-1]
        places = {k: place for place, k in enumerate(weights.read)}
        needed = self.state.needed(weights.read) if fields else []
        stages = {k: self._stage(k, places.get(k), fields) for k in needed}
        positions, keys = self.sensors.positions[first], self.sensors.keys[first]
        return StagedBlocks(stages, weights, columns, positions, keys)

    def _with_modes(self) -> StageWeights:
        """The fewest that hold the series of u itself, if any do."""
        plain, comm = self.stage_weights, self.state.balance.matrix.comm
        if not (self.reading.superposes and self.reading.reads_state):
            return plain
        # Sums of u with random weights stand for all its entries.
        probes = white_noise(self.state.evolution.rate.dofs.keys, range(_PROBES), 0)
        changes = self.state.stages[plain.read] - self.state.stages[0]
        series = plain.weights @ reduced(comm, changes @ probes.T)
        for each in self.sampling.with_modes(self.state.scheme):
            assert each.modes is not None
            rest = series - each.modes @ (each.modes.T @ series)
            if np.linalg.norm(rest) <= _MISSED * np.linalg.norm(series):
                return each
        return plain

    def _stage(self, k: int, place: int | None, fields: Mapping[str, Array | None]) -> StageBlocks:
        """`place` is its own among those that are read."""
        state, couplings, direct = self.state, [], []
        operator = None if state.is_given(k) else state.operator(k)
        free = operator.matrix.system.free if operator else None
        observer = None if place is None else self.observers[place]
        for name, slope in fields.items():
            (coupling, lift), seen = state.derivatives(k, name), None
            if place is not None:
                lift = Sparse(product(observer.mat, lift.mat)) if lift and observer else lift
                seen = total([lift, self.direct[name][place] if name in self.direct else None])
            couplings.append(coupling and scaled(coupling.mat, free, slope))
            direct.append(seen and scaled(seen.mat, None, slope))
        link = state.link(k) if operator else None
        return StageBlocks(operator.matrix if operator else None, link, couplings, direct, observer)

    @property
    def count(self) -> int:
        """Of this rank's rows of each observer."""
        first = self.observers[0]
        return self.state.stages.shape[1] if first is None else int(first.mat.local_size[0])


class _AtEachTime(TimedReading):
    """For any other, which may be nonlinear and may depend on du/dt and on the loads. Each datum
    gets a row of its own in every stage's observer.
    """

    @cached_property
    def _weights(self) -> tuple[Any, Any]:
        """Those of u and of du/dt."""
        return self.sampling.with_rates(self.state.scheme)

    @cached_property
    def stage_weights(self) -> StageWeights:
        read = np.flatnonzero(sum(abs(each).sum(axis=0) for each in self._weights)).tolist()
        rows = np.arange(len(self.sampling.rows))
        return StageWeights(read, np.ones((1, len(read))), 0 * rows, rows)

    def _each_time(self, *states: Trajectory) -> Iterator[tuple[Array, Array, list[Array]]]:
        """The data of each time, their rows of the reading, and u of each state, which is shown."""
        sampling, timeline = self.sampling, self.state.scheme.timeline
        schedules = timeline.at(timeline.before_jumps(sampling.instants))
        for index, values in enumerate(schedules):
            of_u, of_rate = (each[[index]] for each in self._weights)
            for state in states:
                state.show(values, (of_rate @ state.stages)[0])
            data = np.flatnonzero(sampling.instant == index)
            yield data, sampling.rows[data], [(of_u @ state.stages)[0] for state in states]

    def values(self) -> Array:
        result = np.zeros(len(self.sampling.rows))
        for data, rows, (u,) in self._each_time(self.state):
            result[data] = self.reading.values(u)[rows]
        return result

    def error(self, raised: Raised, finer: Trajectory) -> Array:
        result = np.zeros(len(self.sampling.rows))
        for data, rows, (u, fine) in self._each_time(self.state, finer):
            result[data] = self.reading.error(raised, u, fine - raised.lifted(u))[rows]
        return result

    @cached_property
    def _slopes(self) -> dict[str | None, Sparse]:
        """Each datum's derivative at its own time: by u under None, and by du/dt and each p."""
        names = [name for name in (RATE, *self.state.values) if name in self.reading.unknowns]
        pieces: dict[str | None, list[Any]] = {}
        widths, count = {}, len(self.sampling.rows)
        for data, rows, (u,) in self._each_time(self.state):
            slopes: dict[str | None, LinearMap | None] = {None: self.reading.by_state(u)}
            slopes |= {name: self.reading.by_unknown(name, u) for name in names}
            for name, slope in slopes.items():
                if slope is not None:
                    own, widths[name] = own_rows(slope.mat)[rows].tocoo(), slope.mat.sizes[1]
                    pieces.setdefault(name, []).append((own.data, data[own.row], own.col))
        comm, found = self.state.balance.matrix.comm, {}
        for name, (owned, width) in widths.items():
            values, *places = map(np.concatenate, zip(*pieces[name], strict=True))
            matrix = sparse.csr_array((values, tuple(places)), (count, width))
            found[name] = Sparse(from_own_rows(comm, matrix, owned))
        return found

    @cached_property
    def observers(self) -> Sequence[Sparse | None]:
        columns = [each[self.sampling.instant].tocsc() for each in self._weights]
        slopes, found = (self._slopes[None], self._slopes.get(RATE)), []
        for k in self.stage_weights.read:
            pairs = zip(slopes, columns, strict=True)
            parts = [Sparse(scaled(s.mat, w[:, [k]].toarray()[:, 0])) for s, w in pairs if s]
            rows = own_rows(total(parts).mat)  # type: ignore[union-attr]
            rows.eliminate_zeros()
            comm, size = self.state.balance.matrix.comm, self.state.balance.matrix.size
            found.append(Sparse(from_own_rows(comm, rows, size)))
        return found

    @cached_property
    def direct(self) -> Mapping[str, Sequence[LinearMap | None]]:
        others = [None] * (len(self.stage_weights.read) - 1)
        return {n: [self._slopes[n], *others] for n in self.state.values if n in self._slopes}
