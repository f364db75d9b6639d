"""The forward operator F: x ↦ y(u(p(x)), p(x)). Each rank holds its data by channel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.forward import Blocks, StagedBlocks
from tgss_fem.fem.sensors import Sensors
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.solver import solve_galerkin
from tgss_fem.linalg.sparse import LinearMap, Sparse, product, scaled, total, vector
from tgss_fem.parallel import Array, reduced, reduced_together
from tgss_fem.physics.readings import Reading, Sampled
from tgss_fem.physics.states import LIKE_STATE, Physics, State, solve_each
from tgss_fem.physics.transient.sampling import Sampling, TimedReading, instants_of, timed
from tgss_fem.physics.transient.scheme import Accuracy
from tgss_fem.physics.transient.trajectory import Trajectory, responses
from tgss_fem.unknowns.scalars import listed_scalars
from tgss_fem.unknowns.vector import Values

# J takes steps that are so many times as long as F's. They still err by less than half of σ.
_LONGER = 4


@dataclass(frozen=True)
class Channel:
    """Some measurements of one experiment, which is given by its index in the physics.

    Attributes:
        reading: y(u, p), or None if that is the sensors' own matrix times u.
        sampling: When a transient experiment is read; by default at its last time.
    """

    experiment: int
    sensors: Sensors
    reading: Reading | None = None
    sampling: Sampling | None = None

    def positions(self, size: float) -> Array:
        """Those of the data. The ranks of their times are one more coordinate, up to `size`."""
        if self.sampling is None:
            return self.sensors.positions
        ranks = self.sampling.instant * (size / len(self.sampling.instants))
        return np.column_stack([self.sensors.positions, ranks])


@dataclass
class DataOperator:
    domain: Space
    physics: Physics
    channels: Sequence[Channel]
    codomain: Space = field(init=False)

    def __post_init__(self) -> None:
        weights = [channel.sensors.weights for channel in self.channels]
        self.codomain = Space(vector(self.domain.comm, np.concatenate(weights)))
        ends = np.cumsum([len(part) for part in weights]).tolist()
        self.parts = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]

    def linearize(self, x: PETSc.Vec, /) -> "DataLinearization":
        kind = _InTime if self.is_transient else DataLinearization
        return kind(self, self.physics.unknowns.physical(x.array_r))

    @property
    def is_transient(self) -> bool:
        return any(self.physics.balances[c.experiment].evolution for c in self.channels)

    def split(self, values: Array) -> list[Array]:
        """Data, or rows of data, by experiment."""
        return [values[..., part] for part in self.parts]

    def joined(self, parts: Sequence[Array]) -> PETSc.Vec:
        return self.codomain.vector(np.concatenate(parts))


@dataclass(frozen=True)
class Derivatives:
    """How a change h of one unknown's p changes one channel's data; None stands for zero:

    O (lift − A⁻¹ coupling) h + direct h.
    """

    name: str
    coupling: LinearMap | None
    lift: LinearMap | None
    direct: LinearMap | None


def _direct(sensors: Sensors, derivatives: Derivatives) -> LinearMap | None:
    """The part of a derivative that needs no solve."""
    lift = derivatives.lift
    if lift is not None and sensors.matrix is not None:
        lift = Sparse(product(sensors.matrix.mat, lift.mat))
    return total([lift, derivatives.direct])


class DataLinearization:
    """F and F′ at x. Each application costs at most a solve for each experiment or stage.

    Attributes:
        timed: The readings of transient experiments, by the index of their channel.
        time_errors: Those of their data, once they are estimated.
    """

    def __init__(
        self, operator: DataOperator, values: Values, accuracy: Accuracy | None = None
    ) -> None:
        physics, channels = operator.physics, operator.channels
        self.operator, self._unknowns, self.values = operator, physics.unknowns, values
        self.accuracy = accuracy or physics.solves.accuracy
        times = [instants_of(c.sampling) for c in channels]
        self.states = physics.at(values, [c.experiment for c in channels], times, self.accuracy)
        self.timed: dict[int, TimedReading] = {}
        self.time_errors: dict[int, Array] | None = None
        self._steady: dict[int, State] = {}
        parts = []
        for index, (channel, state) in enumerate(zip(channels, self.states, strict=True)):
            reading, sensors = channel.reading, channel.sensors
            if isinstance(state, Trajectory):
                reading = reading or Sampled(sensors.matrix, NotImplemented)
                self.timed[index] = timed(reading, sensors, channel.sampling, state)
                parts.append(self.timed[index].values())
            else:
                self._steady[index] = state
                parts.append(reading.values(state.u) if reading else sensors.observe(state.u))
        self.value = operator.joined(parts)

    @cached_property
    def _sensors(self) -> dict[int, Sensors]:
        self._unknowns.assign(self.values)
        pairs = {i: (self.operator.channels[i], state) for i, state in self._steady.items()}
        return {
            i: replace(c.sensors, matrix=c.reading.by_state(state.u)) if c.reading else c.sensors
            for i, (c, state) in pairs.items()
        }

    @property
    def sensors(self) -> list[Sensors | TimedReading]:
        """Those of each channel, with O = ∂y/∂u here."""
        return [self.timed.get(i) or self._sensors[i] for i in range(len(self.states))]

    @cached_property
    def derivatives(self) -> dict[int, list[Derivatives]]:
        """For each steady channel, those of each unknown."""
        self._unknowns.assign(self.values)

        def of(name: str, reading: Reading | None, state: State) -> Derivatives:
            if reading is None:
                return Derivatives(name, *state.derivatives(name), None)
            coupling, lift = state.derivatives(name) if reading.reads_state else (None, None)
            return Derivatives(name, coupling, lift, reading.by_unknown(name, state.u))

        return {
            i: [of(name, self.operator.channels[i].reading, state) for name in self.values]
            for i, state in self._steady.items()
        }

    @cached_property
    def slopes(self) -> dict[str, Array | None]:
        """dp/dx for each unknown; None where it is 1."""
        return {block.name: block.slope(self.values[block.name]) for block in self._unknowns}

    def _each(self) -> Iterator[tuple[int, Sensors, State, list[Derivatives]]]:
        return ((i, self._sensors[i], s, self.derivatives[i]) for i, s in self._steady.items())

    def derivative(self, h: PETSc.Vec, /) -> PETSc.Vec:
        changes = {name: h.array_r[part] for name, part in self._unknowns.entries.items()}
        return self.operator.joined(self.response(changes, "linearised"))

    def response(self, changes: dict[str, Array], series: str | None = None) -> list[Array]:
        """The change of each experiment's data for these changes of some unknowns' x."""
        changes = {n: h if (s := self.slopes[n]) is None else s * h for n, h in changes.items()}
        moved = [
            [(d, changes[d.name]) for d in own if d.name in changes]
            for own in self.derivatives.values()
        ]
        loads = {}
        for state, own in zip(self._steady.values(), moved, strict=True):
            if terms := [d.coupling @ h for d, h in own if d.coupling]:
                loads[state] = sum(terms[1:], terms[0])
        if series == LIKE_STATE:  # most numbers of sensors and zones load few experiments, or none
            acting = reduced(self.operator.domain.comm, [load.any() for load in loads.values()])
            loads = dict(compress(loads.items(), acting))
        solved = dict(
            zip(loads, solve_each(list(loads), list(loads.values()), False, series), strict=True)
        )
        stages = responses([(r.state, r.stage_weights.read) for r in self.timed.values()], changes)
        pairs = zip(self.timed.items(), stages, strict=True)
        parts = {index: reading.response(changes, own) for (index, reading), own in pairs}
        for (index, sensors, state, _), own in zip(self._each(), moved, strict=True):
            u = sum((d.lift @ h for d, h in own if d.lift), np.zeros(len(state.u)))
            u -= solved.get(state, 0.0)
            parts[index] = sum((d.direct @ h for d, h in own if d.direct), sensors.observe(u))
        return [parts[index] for index in sorted(parts)]

    def blocks(self) -> list[Blocks | StagedBlocks]:
        """F′ as matrices."""
        fields = [block.name for block in self._unknowns if block.shape == "field"]
        scalars = [{each.block.name: each.unit()} for each in listed_scalars(self._unknowns)]
        columns = [self.response(change, LIKE_STATE) for change in scalars]
        rows = [
            np.reshape([parts[index] for parts in columns], (len(columns), len(c.sensors.keys)))
            for index, c in enumerate(self.operator.channels)
        ]
        found: dict[int, Blocks | StagedBlocks] = {
            index: reading.blocks({n: self.slopes[n] for n in fields}, rows[index])
            for index, reading in self.timed.items()
        }
        for index, sensors, state, derivatives in self._each():
            own, free = [d for d in derivatives if d.name in fields], state.matrix.system.free
            found[index] = Blocks(
                state.matrix,
                state.solve_uncounted,
                [self._by_x(each.name, each.coupling, free) for each in own],
                [self._by_x(each.name, _direct(sensors, each), None) for each in own],
                sensors.matrix,
                rows[index],
                sensors.positions,
            )
        return [found[index] for index in sorted(found)]

    def _by_x(self, name: str, by_p: LinearMap | None, rows: Array | None) -> PETSc.Mat | None:
        return None if by_p is None else scaled(by_p.mat, rows, self.slopes[name])

    def adjoint(self, w: PETSc.Vec, /) -> PETSc.Vec:
        return self._riesz(w, self._adjoint_states(w, "adjoint"))

    def adjoint_with_state(self, w: PETSc.Vec, /) -> tuple[PETSc.Vec, Array]:
        # These w are orthogonal to one another, so an earlier solution is no start.
        states = self._adjoint_states(w, None)
        return self._riesz(w, states), np.array(states)

    def covector(self, w: PETSc.Vec) -> Array:
        """F′(x)*w in dual form, which does not depend on the domain's inner product."""
        return self._covectors(w.array_r, self._adjoint_states(w, None))

    def _adjoint_states(self, w: PETSc.Vec, series: str | None) -> list[Array]:
        """Those of the steady channels."""
        parts = self.operator.split(w.array_r)
        loads = [sensors.spread(parts[index]) for index, sensors in self._sensors.items()]
        return solve_each(list(self._steady.values()), loads, True, series)

    def _riesz(self, w: PETSc.Vec, adjoint_states: Sequence[Array]) -> PETSc.Vec:
        domain = self.operator.domain
        return domain.vector(domain.to_primal(self._covectors(w.array_r, adjoint_states)))

    def _covectors(self, w: Array, adjoint_states: Sequence[Array]) -> Array:
        """For one w and its adjoint states, or for rows of them."""
        entries, parts = self._unknowns.entries, self.operator.split(w)
        result = np.zeros((*w.shape[:-1], len(self.operator.domain.weights)))
        for index, reading in self.timed.items():
            for name, covector in reading.covectors(parts[index]).items():
                result[entries[name]] += covector
        for (index, sensors, _, derivatives), p in zip(self._each(), adjoint_states, strict=True):
            part = parts[index]
            for each in derivatives:
                own = result[..., entries[each.name]]
                if each.coupling:
                    own -= each.coupling.transposed(p)
                if each.lift:
                    own += each.lift.transposed(sensors.spread(part))
                if each.direct:
                    own += each.direct.transposed(sensors.weights * part)
        for name, slope in self.slopes.items():
            if slope is not None:
                result[..., entries[name]] *= slope
        return result

    def refresh(self, ws: Array, states: Array, /) -> Array:
        """The covectors with today's ∂R/∂p, and with each adjoint state corrected within the span
        of them all. The correction is Galerkin's for today's A: it costs products and no solve.
        """
        products, bases = [], list(states.transpose(1, 0, 2))
        for (_, sensors, state, _), basis, rows in zip(
            self._each(), bases, self.operator.split(ws), strict=True
        ):
            # Column by column, to hold no second copy of the basis.
            matrix, misfits = np.empty((2, len(basis), len(basis)))
            for i, (p, w) in enumerate(zip(basis, rows, strict=True)):
                image, load = state.times(p, transposed=True), sensors.spread(w)
                matrix[:, i], misfits[:, i] = np.array([image, load - image]) @ basis.T
            products += [matrix, misfits]
        products = reduced_together(self.operator.domain.comm, *products)
        refreshed = []
        for state, basis, matrix, misfits in zip(
            self._steady.values(), bases, products[::2], products[1::2], strict=True
        ):
            # With a null space or no definite A, Galerkin's correction may make things worse.
            if state.matrix.system.definite and not state.matrix.null:
                basis = (np.eye(len(basis)) + solve_galerkin(matrix, misfits).T) @ basis
            refreshed.append(basis)
        return self._covectors(ws, refreshed)


class _InTime(DataLinearization):
    """It is not `Refreshable`, which would keep an adjoint state for every stage."""

    refresh = adjoint_with_state = None  # type: ignore[assignment]

    def roughly(self, coarse: bool) -> DataLinearization:
        rough = Accuracy()
        if not coarse:
            rough = replace(self.accuracy, steps=max(rough.steps, self.accuracy.steps // _LONGER))
        if rough == self.accuracy:
            return self
        return DataLinearization(self.operator, self.values, rough)
