"""The one model: any statement's states, what is measured of them, and their errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np

from tgss_fem.activity import activity
from tgss_fem.errors import SolveError
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.finer import Finer, obstacle
from tgss_fem.physics.quantities.compiling import Compiled
from tgss_fem.physics.raised import Raised
from tgss_fem.physics.series import Series
from tgss_fem.physics.sharing import Matrices
from tgss_fem.physics.statement import StateEquation, Statement, Vector
from tgss_fem.physics.states import AnyState, Physics, State
from tgss_fem.physics.terms import LumpedTerm, Term, inflow
from tgss_fem.physics.transient.sampling import instants_of
from tgss_fem.physics.transient.trajectory import Trajectory
from tgss_fem.unknowns.shapes import FieldBlock
from tgss_fem.unknowns.vector import Values

_BY_FACTOR, _BY_OFFSET = "were changed by about {:+.0f} %", "were changed by {:+.2g}"
# The relative error in time of the estimate of the mesh's error, whose share is fitted anyway.
_ROUGH = 0.01


@dataclass(frozen=True)
class Suspect:
    """A part of the input that may be wrong.

    Attributes:
        key: The entry of the problem.
        change: That of the state, for a unit of the fault: 100 % more, or the spread of u.
        fault, remedy: In words. The fault has a place for its size in percent, or in units of u.
    """

    key: str
    change: Array
    fault: str
    remedy: str
    unit: float = 100.0


class Model:
    """All is collective. Most attributes are the statement's.

    Attributes:
        at_start: The states at the statement's start, if it has one.
        measured: All that was: each experiment's data, then the totals, then the direct
            observations of unknowns.
        series: Those among them that are fitted, and so not held out.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.problem, self.notes = statement, statement.problem, statement.notes
        self.dofs, self.nodes = statement.dofs, statement.dofs.nodes
        self.unknowns, self.level = statement.unknowns, statement.level
        matrices = Matrices(statement)
        balances = [matrices.balance(equation) for equation in statement.equations]
        self.physics = Physics(
            self.unknowns, balances, check=statement.check, unbalanced=statement.unbalanced
        )
        self.at_start = [] if statement.start is None else matrices.checked_states(self.physics)
        self._obstacle = obstacle(self.dofs, all(each.matrix.scalar for each in balances))
        self.measured: Sequence[Series] = ()
        self.series: Sequence[Series] = ()
        self.quantities: Mapping[str, Compiled] = {}

    def measure(self, series: Sequence[Series], quantities: Mapping[str, Compiled]) -> None:
        self.measured, self.quantities = series, quantities
        self.series = [each for each in series if not each.holdout]
        if self._obstacle:
            self.notes.append(
                f"The discretisation error was not estimated, since {self._obstacle}. The "
                "intervals do not allow for it: check that a finer mesh gives the same result."
            )

    @property
    def state_keys(self) -> Array:
        return self.statement.state_keys

    def vectors(self) -> Sequence[Vector]:
        return self.statement.vectors

    def c_at_nodes(self, values: Values) -> Array | None:
        return self.statement.c_at_nodes(values)

    def first_guess(self, sizes: Mapping[int, float]) -> tuple[dict[str, float], dict[str, float]]:
        """The statement's, for the root mean square of the data of some series."""
        of_states = {
            self.series[i].experiment: size for i, size in sizes.items() if self.series[i].is_data
        }
        return self.statement.first_guess(self.physics, of_states)

    def function(self, state: AnyState) -> dolfinx.fem.Function:
        """The state for the user."""
        return self.dofs.function(state.u + self.level, "u")

    def functions(self, state: AnyState, times: Array) -> Iterator[dolfinx.fem.Function]:
        """The same at each of some times, which it must have been solved for."""
        if not isinstance(state, Trajectory):
            yield from (self.function(state) for _ in times)
            return
        weights = state.scheme.weights(times)
        for row in range(len(times)):
            yield self.dofs.function((weights[[row]] @ state.stages)[0] + self.level, "u")

    def laplacian(self, block: FieldBlock) -> System:
        """The matrix of ∫ grad a · grad b in a field's space. With a uniform diffusion and closed
        walls, K is a multiple of it.
        """
        diffusion, matrix = self.statement.uniform_diffusion, self.physics.balances[0].matrix
        if diffusion is None or not matrix.linear:
            return block.support.laplacian
        closed = matrix.held is None and all(isinstance(t, LumpedTerm) for t in matrix.terms[1:])
        if diffusion and closed and block.support is self.nodes and self.dofs.are_nodes:
            return matrix.lasting_system().times(1 / diffusion)
        return block.support.laplacian

    @activity("estimating the discretisation error")
    def mesh_errors(
        self, values: Values, states: Sequence[AnyState], series: Sequence[Series]
    ) -> list[Array]:
        """For each series, with its state, what the exact equation would add to its data."""
        if not self._obstacle:
            try:
                return self._mesh_errors(values, states, series)
            except SolveError as error:
                self.notes.append(
                    "The discretisation error could not be estimated, so the intervals do not "
                    f"allow for it: {error}."
                )
        return [np.zeros(len(each.data.values)) for each in series]

    def _mesh_errors(
        self, values: Values, states: Sequence[AnyState], series: Sequence[Series]
    ) -> list[Array]:
        """Where a reference was subtracted, the error at the start went with it."""
        raised = Raised(self.dofs, self.statement.lumping)
        relative = [each for each in series if each.relative]
        finer = Finer(raised, self.physics, differences=bool(relative))

        def errors(at: Values, pairs: Sequence[tuple[Series, AnyState]]) -> dict[Series, Array]:
            steady = {s: state for s, state in pairs if isinstance(state, State)}
            changes = finer.errors(at, list(steady.values()))
            found = {s: s.reading.error(raised, v.u, changes[v]) for s, v in steady.items()}
            timed = self._roughly(at, [s for s, _ in pairs if s not in steady])
            exact = finer.trajectories(list(timed.values()))
            return found | {s: s.timed(v).error(raised, exact[v]) for s, v in timed.items()}

        before: dict[Series, Any] = dict.fromkeys(series, 0.0)
        if relative and (start := self.statement.start) is not None:
            before |= errors(start, [(each, self.at_start[each.experiment]) for each in relative])
        found = errors(values, list(zip(series, states, strict=True)))
        return [found[each] - before[each] for each in series]

    def _roughly(self, values: Values, series: Sequence[Series]) -> dict[Series, Any]:
        """The trajectories of some series with few stages. Their error in time is nearly the same
        in both spaces.
        """
        times = [instants_of(each.sampling(self.nodes.comm)) for each in series]
        rough = replace(self.physics.solves.accuracy, tolerance=_ROUGH)
        states = self.physics.at(values, [each.experiment for each in series], times, rough)
        return dict(zip(series, states, strict=True))

    def suspects(self, index: int, state: AnyState) -> Iterator[Suspect]:
        """Those of one series, for a solve each. Only an experiment's own data have any."""
        series = self.series[index]
        for each in self.statement.equations[series.experiment].inputs if series.is_data else ():
            part, spread = each.part, self._spread(state.u)
            if isinstance(state, Trajectory):
                change = np.ones(state.stages.shape) if part is None else state.with_more_of(part)
                if isinstance(part, Term):
                    yield Suspect(each.key, change, _BY_FACTOR, each.remedy)
                else:
                    yield Suspect(each.key, spread * change, _BY_OFFSET, each.remedy, spread)
            elif not isinstance(part, Term):
                change = np.ones(len(state.u)) if part is None else state.lifted(1.0 * part)
                yield Suspect(each.key, spread * change, _BY_OFFSET, each.remedy, spread)
            elif (residual := part.residual(state.u)) is not None:
                yield Suspect(each.key, -state.solve(residual), _BY_FACTOR, each.remedy)

    def _spread(self, u: Array) -> float:
        nodes, u = self.nodes, self.dofs.at_nodes(u)
        mass = nodes.mass.array_r
        mean, square = reduced(nodes.comm, [mass @ u, mass @ u**2]) / nodes.measure
        return float(np.sqrt(max(square - mean**2, 0)))

    def _at_last_time(self, index: int) -> StateEquation:
        equation = self.statement.equations[index]
        if equation.evolution is not None:
            equation.evolution.show_last_time()
        return equation

    def total_inflow(self, index: int, u: Array | None = None) -> float | None:
        """Of an experiment's sources, points and given fluxes, at a state or else at u = level."""
        terms = self._at_last_time(index).inflows
        if terms is None:
            return None
        return float(reduced(self.nodes.comm, inflow(terms, self.dofs.owned, u).sum()))

    def source(self, index: int, u: Array | None = None) -> dolfinx.fem.Function | None:
        """An experiment's source, as its mean around each node, if it has one."""
        if (term := self._at_last_time(index).source) is None:
            return None
        load = self.dofs.load_at_nodes(inflow([term], self.dofs.owned, u))
        return self.nodes.function(load / self.nodes.mass.array_r, "source")

    def point_sources(self, index: int) -> tuple[Array, ...]:
        """The positions (n, 3) of each of an experiment's, for the unknowns' present values."""
        return tuple(term.positions for term in self._at_last_time(index).points)

    def known_loads(self) -> Iterator[tuple[str, Array]]:
        """What each known source or flux puts in at the owned nodes, by its key. Only steady ones
        count: in time, no feature of a field at a source can make up for its power.
        """
        terms = {
            each.key: each.part
            for equation in self.statement.equations[: len(self.problem.experiments)]
            for each in (equation.inputs if equation.evolution is None else ())
            if isinstance(each.part, Term) and each.part in (equation.inflows or ())
        }
        for key, term in terms.items():
            if not term.has_slope:
                yield key, self.dofs.load_at_nodes(inflow([term], self.dofs.owned))
