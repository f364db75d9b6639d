"""The forward operator F: x ↦ y(u(p(x)), p(x)). Each rank holds its data by channel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.forward import Blocks
from tgss_fem.fem.sensors import Sensors
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.solver import solve_galerkin
from tgss_fem.linalg.sparse import LinearMap, Sparse, product, scaled, total, vector
from tgss_fem.parallel import Array, reduced, reduced_together
from tgss_fem.physics.readings import Reading
from tgss_fem.physics.states import LIKE_STATE, Physics, State, solve_each
from tgss_fem.unknowns.scalars import listed_scalars


@dataclass(frozen=True)
class Channel:
    """Some measurements of one experiment, which is given by its index in the physics.

    Attributes:
        reading: y(u, p), or None if that is the sensors' own matrix times u.
    """

    experiment: int
    sensors: Sensors
    reading: Reading | None = None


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
        return DataLinearization(self, x)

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
    """F and F′ at x. Each application costs at most a solve for each experiment."""

    def __init__(self, operator: DataOperator, x: PETSc.Vec) -> None:
        self.operator, self._unknowns = operator, operator.physics.unknowns
        self.values = self._unknowns.physical(x.array_r)
        self.states = operator.physics.at(self.values, [c.experiment for c in operator.channels])
        parts = []
        for channel, state in zip(operator.channels, self.states, strict=True):
            reading = channel.reading
            parts.append(reading.values(state.u) if reading else channel.sensors.observe(state.u))
        self.value = operator.joined(parts)

    @cached_property
    def sensors(self) -> list[Sensors]:
        """Those of each channel, with O = ∂y/∂u here."""
        self._unknowns.assign(self.values)
        return [
            replace(c.sensors, matrix=c.reading.by_state(state.u)) if c.reading else c.sensors
            for c, state in zip(self.operator.channels, self.states, strict=True)
        ]

    @cached_property
    def derivatives(self) -> list[list[Derivatives]]:
        """For each channel, those of each unknown."""
        self._unknowns.assign(self.values)

        def of(name: str, reading: Reading | None, state: State) -> Derivatives:
            if reading is None:
                return Derivatives(name, *state.derivatives(name), None)
            coupling, lift = state.derivatives(name) if reading.reads_state else (None, None)
            return Derivatives(name, coupling, lift, reading.by_unknown(name, state.u))

        pairs = zip(self.operator.channels, self.states, strict=True)
        return [[of(name, c.reading, state) for name in self.values] for c, state in pairs]

    @cached_property
    def slopes(self) -> dict[str, Array | None]:
        """dp/dx for each unknown; None where it is 1."""
        return {block.name: block.slope(self.values[block.name]) for block in self._unknowns}

    def _each(self) -> Iterator[tuple[Sensors, State, list[Derivatives]]]:
        return zip(self.sensors, self.states, self.derivatives, strict=True)

    def derivative(self, h: PETSc.Vec, /) -> PETSc.Vec:
        changes = {name: h.array_r[part] for name, part in self._unknowns.entries.items()}
        return self.operator.joined(self.response(changes, "linearised"))

    def response(self, changes: dict[str, Array], series: str | None = None) -> list[Array]:
        """The change of each experiment's data for these changes of some unknowns' x."""
        changes = {n: h if (s := self.slopes[n]) is None else s * h for n, h in changes.items()}
        moved = [
            [(d, changes[d.name]) for d in own if d.name in changes] for own in self.derivatives
        ]
        loads = {}
        for state, own in zip(self.states, moved, strict=True):
            if terms := [d.coupling @ h for d, h in own if d.coupling]:
                loads[state] = sum(terms[1:], terms[0])
        if series == LIKE_STATE:  # most numbers of sensors and zones load few experiments, or none
            acting = reduced(self.operator.domain.comm, [load.any() for load in loads.values()])
            loads = dict(compress(loads.items(), acting))
        solved = dict(
            zip(loads, solve_each(list(loads), list(loads.values()), False, series), strict=True)
        )
        parts = []
        for (sensors, state, _), own in zip(self._each(), moved, strict=True):
            u = sum((d.lift @ h for d, h in own if d.lift), np.zeros(len(state.u)))
            u -= solved.get(state, 0.0)
            parts.append(sum((d.direct @ h for d, h in own if d.direct), sensors.observe(u)))
        return parts

    def blocks(self) -> list[Blocks]:
        """F′ as matrices."""
        fields = [block.name for block in self._unknowns if block.shape == "field"]
        scalars = [{each.block.name: each.unit()} for each in listed_scalars(self._unknowns)]
        columns, found = [self.response(change, LIKE_STATE) for change in scalars], []
        for index, (sensors, state, derivatives) in enumerate(self._each()):
            own = [each for each in derivatives if each.name in fields]
            rows = np.reshape(
                [parts[index] for parts in columns], (len(columns), len(sensors.keys))
            )
            free = state.matrix.system.free
            found.append(
                Blocks(
                    state.matrix,
                    state.solve_uncounted,
                    [self._by_x(each.name, each.coupling, free) for each in own],
                    [self._by_x(each.name, _direct(sensors, each), None) for each in own],
                    sensors.matrix,
                    rows,
                    sensors.positions,
                )
            )
        return found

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
        pairs = zip(self.sensors, self.operator.split(w.array_r), strict=True)
        loads = [sensors.spread(part) for sensors, part in pairs]
        return solve_each(self.states, loads, True, series)

    def _riesz(self, w: PETSc.Vec, adjoint_states: Sequence[Array]) -> PETSc.Vec:
        domain = self.operator.domain
        return domain.vector(domain.to_primal(self._covectors(w.array_r, adjoint_states)))

    def _covectors(self, w: Array, adjoint_states: Sequence[Array]) -> Array:
        """For one w and its adjoint states, or for rows of them."""
        entries = self._unknowns.entries
        result = np.zeros((*w.shape[:-1], len(self.operator.domain.weights)))
        for (sensors, _, derivatives), part, p in zip(
            self._each(), self.operator.split(w), adjoint_states, strict=True
        ):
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
        for (sensors, state, _), basis, rows in zip(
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
            self.states, bases, products[::2], products[1::2], strict=True
        ):
            # With a null space or no definite A, Galerkin's correction may make things worse.
            if state.matrix.system.definite and not state.matrix.null:
                basis = (np.eye(len(basis)) + solve_galerkin(matrix, misfits).T) @ basis
            refreshed.append(basis)
        return self._covectors(ws, refreshed)
