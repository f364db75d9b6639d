"""A `Problem`, compiled to the statement that the one model solves."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_nodes
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array
from tgss_fem.physics.builtin import forms, guesses
from tgss_fem.physics.builtin.coefficients import Coefficients
from tgss_fem.physics.builtin.declarations import declared, read_formulas, with_values
from tgss_fem.physics.builtin.diffusion import Diffusion
from tgss_fem.physics.builtin.flows import outflow
from tgss_fem.physics.builtin.loadings import Loading, Loadings
from tgss_fem.physics.builtin.problem import Experiment, Problem, Total
from tgss_fem.physics.builtin.signs import Sign
from tgss_fem.physics.builtin.storage import KEY as OF_STORAGE
from tgss_fem.physics.builtin.storage import Storage
from tgss_fem.physics.functionals import Functional
from tgss_fem.physics.pointwise import is_unknown, pointwise
from tgss_fem.physics.series import keyed
from tgss_fem.physics.statement import Input, MatrixKind, StateEquation, Statement
from tgss_fem.physics.states import Physics, State
from tgss_fem.physics.terms import VERTEX_RULE, Term, inflow
from tgss_fem.physics.transient.clock import Clock
from tgss_fem.physics.transient.declarations import AMBIENT, STEADY, check_steady, is_word, times_of
from tgss_fem.physics.transient.evolution import Evolution
from tgss_fem.physics.transient.rate import of_time
from tgss_fem.unknowns.building import check_number, set_values
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns, Values

_OF_C = "coefficient.value"


def _at_start(unknowns: Unknowns[Shaped]) -> Values:
    return unknowns.physical(unknowns.start(dict.fromkeys(unknowns.entries, 1.0)))


class BuiltinStatement(Statement):
    """The built-in equation of each experiment.

    Args:
        stand_in: Gives the values of the unknowns for which quadrature rules are chosen.

    Attributes:
        problem: The problem, with its texts read as formulas.
        level: The ambient value, if that is a number.
        known_c: What stands for c in the forms, if it has no unknown in it.
    """

    problem: Problem

    def __init__(
        self,
        problem: Problem,
        nodes: Nodes,
        stand_in: Callable[[Unknowns[Shaped]], Values] = _at_start,
    ) -> None:
        self.dofs = _state_space(problem, nodes)
        self._clock = clock = Clock(nodes)
        self.problem, self.unknowns = problem, unknowns = read_formulas(problem, nodes, clock)
        self._times = {key: times_of(nodes.comm, e, key) for key, e in keyed(problem).items()}
        self._storage: Storage | None = None
        clock.show_time(max((t[-1] for t in self._times.values() if t is not None), default=0.0))
        self.loadings: list[Loading] = []
        self.known_c: Any = None
        body: list[Term] = []
        with collecting_faults() as checked:
            for name, unknown in declared(problem).items():
                with checked():
                    set_values(unknowns[name], unknown)
            with checked():
                if isinstance(problem.ambient, Real):
                    check_number("model.ambient", problem.ambient)
                    self.level = float(problem.ambient)
            self.stand_in = stand_in(unknowns) if len(unknowns) else {}
            unknowns.assign(self.stand_in)
            symbols = Unknowns([*unknowns, *clock.blocks.values()])
            self._coefficients = own = Coefficients(self.dofs, symbols, self.level)
            ambient = 0
            with checked():
                self._diffusion = Diffusion(problem.diffusion, own)
                body.append(self._diffusion.term())
            with checked():
                if not isinstance(problem.ambient, Real):
                    ambient = own.nodal(problem.ambient, "model.ambient")
            with checked():
                body += self._reaction_terms(ambient)
            with checked():
                self._storage = self._checked_storage()
            self._loadings = Loadings(problem, own, ambient)
            for key, experiment in keyed(problem).items():
                with checked():
                    self.loadings.append(self._loadings.of(experiment, key))
                    if experiment not in problem.scenarios:
                        self._check_driven(key, self.loadings[-1], experiment)
        self.notes = list(dict.fromkeys(own.notes))
        self._signs: dict[Sign, None] = {}
        self.equations = [self._equation(index, body) for index in range(len(self.loadings))]
        if isinstance(problem.diffusion, Real):
            self.uniform_diffusion = float(problem.diffusion)

    def _reaction_terms(self, ambient: Any) -> list[Term]:
        """The term, or none if c is known to be zero."""
        own, value = self._coefficients, self.problem.c
        c = self.unknowns["c"].coefficient if value is None else own.in_cells(value, _OF_C)
        if value is not None and not is_unknown(value):
            self.known_c = c
            if own.is_zero(c):
                return []
        if self.dofs.are_nodes:
            c, dx = own.lumping * c, ufl.dx(metadata=VERTEX_RULE)
            self.lumping = [] if isinstance(own.lumping, int) else [own.lumping]
        else:
            values = {_OF_C: value, "model.ambient": self.problem.ambient}
            dx = ufl.dx(degree=own.degree_in_cells(values))
        return [own.term(forms.reaction(own.u, own.v, c, ambient, dx)).fastest()]

    def _checked_storage(self) -> Storage | None:
        """None if all experiments are steady."""
        value, timed = self.problem.storage, [k for k, t in self._times.items() if t is not None]
        for key, experiment in keyed(self.problem).items():
            given = experiment.initial
            if key not in timed and not (is_word(given, AMBIENT) or is_word(given, STEADY)):
                raise InputError(
                    f"{key}.initial is given, but the experiment is steady, as its data have no "
                    "times; give them times, or remove it"
                )
        if timed and value is None:
            raise InputError(
                f"{timed[0]} has times, but there is no {OF_STORAGE}, so the equation is steady; "
                "give the S of S du/dt as storage, which may be an unknown"
            )
        return Storage(value, self._coefficients) if timed else None

    def only_in_storage(self) -> list[str]:
        """The unknowns that no equation holds, as all experiments are steady."""
        used: set[str] = {"c"}

        def note(value: Any, key: str) -> Any:
            used.update(value.unknowns if is_unknown(value) and key != OF_STORAGE else ())
            return value

        with_values(self.problem, note)
        return [] if self._storage else [b.name for b in self.unknowns if b.name not in used]

    def _check_driven(self, key: str, loading: Loading, experiment: Experiment) -> None:
        if not (is_word(experiment.initial, AMBIENT) or is_word(experiment.initial, STEADY)):
            return
        fixed = [loading.fixed] if loading.fixed else []
        terms = [*loading.inflows, *(each.term for each in loading.transfers if each.drives)]
        names = [term.unknowns for term in terms] + [each.unknowns for each in fixed]
        calibrated = is_unknown(experiment.bias) or is_unknown(experiment.gain)
        if any(names) or calibrated or not isinstance(self.problem.ambient, Real):
            return
        values = [inflow(terms, self.dofs.owned), *(each.values() for each in fixed)]
        if not self.dofs.comm.allreduce(any(np.any(each) for each in values)):
            raise InputError(
                f"{key}: nothing drives it, so u = ambient whatever c is; give a source, a flux "
                "or a fixed value that is not zero everywhere on this mesh"
            )

    def _equation(self, index: int, body: Sequence[Term]) -> StateEquation:
        loading, own = self.loadings[index], self._coefficients
        key, experiment = list(keyed(self.problem).items())[index]
        terms = [*body, *(each.term for each in loading.transfers), *loading.inflows]
        floating = loading.fixed is None and sum(term.has_slope for term in terms) == 1
        evolution = self._evolution(key, terms, loading)
        if floating and evolution and evolution.start is None:
            raise InputError(
                f'{key}.initial is "steady", but with c = 0 and no fixed value or transfer, '
                "nothing sets the level of a steady u; give the initial state as a value"
            )
        floating &= evolution is None
        if floating and self._diffusion.uses_state:
            raise InputError(
                f"{key}: model.diffusion depends on u, but with c = 0 and no fixed value or "
                "transfer, nothing sets the level of u; fix a value somewhere"
            )
        signs = [*self._diffusion.signs, *(each.sign for each in loading.transfers if each.sign)]
        signs += self._storage.signs if self._storage and evolution else []
        changing = [own.state_name, *self._clock.blocks]
        of_state = [sign for sign in signs if any(map(sign.uses, changing))]
        self._signs |= dict.fromkeys(sign for sign in signs if sign not in of_state)
        return StateEquation(
            key,
            evolution.terms if evolution else terms,
            loading.fixed,
            MatrixKind(definite=not self._diffusion.uses_state, floating=floating),
            partial(_check_at_state, own, of_state) if of_state else None,
            list(_inputs(key, loading, experiment)),
            loading.points,
            loading.source,
            loading.inflows,
            evolution,
        )

    def _evolution(self, key: str, terms: Sequence[Term], loading: Loading) -> Evolution | None:
        storage, times, fixed = self._storage, self._times[key], loading.fixed
        if storage is None or times is None:
            check_steady(key, [*terms, fixed], self._clock)
            return None
        initial = storage.initial(self.problem, keyed(self.problem)[key], key)
        return Evolution([*terms, storage.term], fixed, times, self._clock, storage.rate, initial)

    def flow(self, index: int, total: Total, key: str) -> Functional:
        """Out of the body in one experiment, through the facets that `total` names."""
        loading, terms = self.loadings[index], self.equations[index].terms
        return outflow(self.dofs, self._loadings.locator, loading, terms, total, key)

    def check(self) -> None:
        for sign in self._signs:
            sign.check()

    def doubts(self) -> list[str]:
        return list(dict.fromkeys(self._coefficients.quadrature.doubts()))

    @property
    def state_keys(self) -> Array:
        return self.dofs.nodes.distinct_keys if self.dofs.are_nodes else self.dofs.keys

    @property
    def probe_keys(self) -> Array:
        return self.dofs.nodes.keys if self.dofs.are_nodes else self.dofs.keys

    def formulas(self) -> dict[str, str]:
        texts = {}

        def note(value: Any, key: str) -> Any:
            if is_unknown(value):
                texts[key] = "".join(value.text.split())
            return value

        with_values(replace(self.problem, scenarios=()), note)
        return texts

    def probed(self, physics: Physics, values: Values) -> Iterator[dict[str, Array]]:
        probe = standard_normal(self.probe_keys, 0)
        for balance in physics.balances:
            timed = balance.evolution.probed(probe) if balance.evolution else {}
            matrix, stiffness = balance.matrix.at(values, np.zeros(self.dofs.owned))
            load, fixed = State(physics, balance, values, matrix, stiffness).load()
            yield timed | {
                "matrix": Sparse(matrix.system.stiffness) @ probe,
                "load": matrix.system.masked(load) + fixed,
            }

    def c_at_nodes(self, values: Values) -> Array | None:
        if "c" in self.unknowns:
            return super().c_at_nodes(values)
        self.unknowns.assign(values)
        nodes, value = self.dofs.nodes, self.problem.c
        if not is_unknown(value):
            return at_nodes(nodes, value, _OF_C)
        places = Places.at_nodes(nodes, np.arange(nodes.owned))
        return pointwise(value, places, self.unknowns, _OF_C).values()

    def first_guess(
        self, physics: Physics, sizes: Mapping[int, float]
    ) -> tuple[dict[str, float], dict[str, float]]:
        return guesses.first_guess(self, self._diffusion, self._storage, physics, sizes)


def _state_space(problem: Problem, nodes: Nodes) -> Dofs:
    if not problem.experiments:
        raise InputError("the problem has no experiment; give at least one")
    if isinstance(problem.degree, bool) or problem.degree not in (1, 2):
        raise InputError(f"mesh.degree is {problem.degree!r}; give 1 or 2")
    if problem.degree == 1:
        return Dofs(nodes, nodes.space, "u")
    return Dofs(nodes, dolfinx.fem.functionspace(nodes.mesh, ("Lagrange", 2)), "u")


def _check_at_state(coefficients: Coefficients, signs: Sequence[Sign], u: Array) -> None:
    coefficients.show_state(u)
    for sign in signs:
        sign.check()


def _inputs(key: str, loading: Loading, experiment: Experiment) -> Iterator[Input]:
    for name, term in loading.keyed.items():
        if term.unknowns == of_time(term.unknowns):
            kind = name.rpartition(".")[2]
            yield Input(name, term, f'declare [unknown.power] and write {kind} = "power * (…)"')
    for name, (entry, held) in loading.held.items():
        if not is_unknown(entry.value):
            yield Input(f"{name}.value", held, 'declare [unknown.level] and write value = "level"')
    if not is_unknown(experiment.bias):
        yield Input(f"{key}.bias", None, 'declare [unknown.offset] and write bias = "offset"')
