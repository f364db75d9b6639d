"""A `FormProblem`, compiled to the statement that the one model solves."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.assembly import position
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.jit import compiling
from tgss_fem.fem.nodes import Nodes
from tgss_fem.formulas import MISPLACED_TIME
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.form import components, declarations, dirichlet
from tgss_fem.physics.form.assembler import Assembler
from tgss_fem.physics.form.conditionals import check_conditions
from tgss_fem.physics.form.declarations import key_of
from tgss_fem.physics.form.pieces import Cutter, Summands
from tgss_fem.physics.form.problem import FormExperiment, FormProblem, Functionals
from tgss_fem.physics.form.timing import Timing
from tgss_fem.physics.points import PointSource, moves, point_term
from tgss_fem.physics.pointwise import FixedValues, blocks_in
from tgss_fem.physics.series import keyed
from tgss_fem.physics.statement import Input, StateEquation, Statement, Vector
from tgss_fem.physics.states import Physics
from tgss_fem.physics.terms import Term
from tgss_fem.physics.transient import formulas
from tgss_fem.physics.transient.declarations import (
    STEADY,
    check_steady,
    initial_state,
    is_word,
    times_of,
)
from tgss_fem.physics.transient.evolution import Evolution
from tgss_fem.physics.transient.rate import of_time
from tgss_fem.quoting import listed, quoted
from tgss_fem.unknowns.declaration import Unknown, only_at_points_fault
from tgss_fem.unknowns.vector import Unknowns, Values


class FormStatement(Statement):
    """The user's residual of each experiment.

    Attributes:
        declared: The unknowns, each with its Function or Constant.
    """

    problem: FormProblem
    start: Values
    guess: Array
    unbalanced = (
        "{key} has no solution, as its load has a part along null_space; make the inflows add up "
        "to zero, or the forces balance"
    )

    def __init__(self, problem: FormProblem) -> None:
        self.declared = declared = declarations.declared(problem)
        self.problem, self.notes, self.null_space = problem, [], problem.null_space
        state, by_key = problem.state, keyed(problem)
        keys, experiments = list(by_key), list(by_key.values())
        nodes = Nodes.on(problem.mesh, *(each.of for each in declared.values()), state)
        self.dofs = dofs = Dofs(nodes, state.function_space, "state")
        self._cutter = Cutter(nodes)
        self._timing = Timing(problem, dofs, [state, *(each.of for each in declared.values())])
        self._times = {key: times_of(nodes.comm, each, key) for key, each in by_key.items()}
        self._residuals: list[Summands] = []
        self._functionals: list[Summands] = []
        with collecting_faults() as checked:
            with checked():
                self._blocks = declarations.blocks_of(nodes, declared, by_key)
            for key, experiment in zip(keys, experiments, strict=True):
                with checked():
                    self._residuals.append(self._cut_residual(experiment, key))
                    declarations.check_residual(self._residuals[-1], state, f"{key}.residual")
                with checked():
                    dirichlet.checked(dofs, experiment.bcs, state, f"{key}.bcs")
                with checked():
                    self._functionals += self._cut_functionals(experiment, key)
        self._check_where_used()
        self.unknowns = unknowns = Unknowns([b for parts in self._blocks.values() for b in parts])
        self.vectors = [
            Vector(name, self._blocks[each.of], partial(components.joined, each.of))
            for name, each in declared.items()
            if each.of.ufl_shape
        ]
        self.start = {b.name: b.with_known(b.initial) for b in unknowns if b.initial is not None}
        unknowns.assign(self.start)
        self.guess = state.x.array[: dofs.owned].copy()
        self.assembler = Assembler(dofs, state, self._blocks, self._timing)
        self.equations = list(map(self._equation, keys, experiments, self._residuals))

    def cut(self, form: object, key: str, steady: bool = False) -> Summands:
        return self._cutter(self._timing.read(form, key, steady), key)

    def _cut_residual(self, experiment: FormExperiment, key: str) -> Summands:
        steady, given = self._times[key] is None, experiment.initial
        residual = self.cut(experiment.residual, f"{key}.residual", steady)
        if not steady and not self._timing.has_rate(experiment.residual):
            raise InputError(
                f"{key} has times, but its residual holds no du/dt; make a Function in the state's "
                "space, write the residual with it, and name it as in FormProblem(…, rate=u_t)"
            )
        if steady and not (given is None or is_word(given, STEADY)):
            raise InputError(
                f"{key}.initial is given, but the experiment is steady, as its data have no times; "
                "give them times, or remove it"
            )
        return residual

    def _cut_functionals(self, experiment: FormExperiment, key: str) -> list[Summands]:
        items = experiment.data.of if isinstance(experiment.data, Functionals) else ()
        return [
            self.cut(item, f"{key}.data.of[{index}]")
            for index, item in enumerate(items if isinstance(items, Sequence | np.ndarray) else ())
            if isinstance(item, ufl.Form)
        ]

    def _outside_forms(self) -> list[str]:
        """The keys of the unknowns in Dirichlet conditions, point sources, gains, biases and
        initial states.
        """
        used, values = [], []
        for each in keyed(self.problem).values():
            values += [each.gain, each.bias, each.initial, *(source.rate for source in each.points)]
            values += [c for source in each.points if moves(source) for c in _coordinates(source)]
            used += [bc.g for bc in each.bcs]
        used += [t for value in values for t in declarations.terminals_of(value, self.declared)]
        return [
            key_of(name)
            for name, each in self.declared.items()
            if position(each.of, used) >= 0 or position(each.of._cpp_object, used) >= 0
        ]

    def _check_where_used(self) -> None:
        forms, problem = [*self._residuals, *self._functionals], self.problem
        sought = {"state": problem.state} | {key_of(n): u.of for n, u in self.declared.items()}
        declarations.check_knowns(problem, self.dofs.nodes, forms, sought, self._outside_forms())
        for name, each in self.declared.items():
            if each.shape == "sensors" and any(p.has(each.of) for form in forms for _, p in form):
                raise InputError(f"a form {only_at_points_fault(name)}")

    def notes_on_conditionals(self) -> list[str]:
        """Raises for an unknown that they hide from all derivatives."""
        pieces = (piece for form in (*self._residuals, *self._functionals) for _, piece in form)
        unknowns = {key_of(name): each.of for name, each in self.declared.items()}
        return check_conditions(pieces, unknowns, self._outside_forms())

    def read(self, value: Any, key: str, timed: bool = False) -> Any:
        """A value for points, with the blocks in the place of the user's unknowns."""
        clock = self._timing.clock
        value = formulas.read(
            self._timing.read(value, key), key, list(self.unknowns.entries), clock
        )
        if blocks_in(value, [self._timing.rate]):
            raise InputError(f"{key} holds du/dt; give a value that only unknowns change")
        if not timed and blocks_in(value, clock.blocks.values()):
            raise InputError(f"{key} {MISPLACED_TIME}")
        if isinstance(value, ufl.core.expr.Expr):
            terminals = declarations.terminals_of(value, self.declared)
            if position(self.problem.state, terminals) >= 0:
                raise InputError(f"{key} holds the state; give a value that only unknowns change")
            if ufl.algorithms.analysis.has_type(value, ufl.classes.Derivative):
                raise InputError(f"{key} holds a derivative, which has no value at a point")
            return ufl.replace(value, self.assembler.own)
        return value

    def _equation(self, key: str, experiment: FormExperiment, residual: Summands) -> StateEquation:
        with compiling(f"{key}.residual"):
            *terms, load = self.assembler.terms(residual)
        points, inputs, clock, times = [], [], self._timing.clock, self._times[key]
        with collecting_faults() as checked:
            for number, source in enumerate(experiment.points, start=1):
                with checked():
                    name, at = f"{key}.point[{number}]", source.at
                    if moves(source):
                        at = [self.read(each, f"{name}.at", True) for each in _coordinates(source)]
                    rate = self.read(source.rate, f"{name}.rate", True)
                    clock.show_time(0.0 if times is None else times[-1])
                    symbols = Unknowns([*self.unknowns, *clock.blocks.values()])
                    points.append(
                        point_term(self.dofs, replace(source, at=at, rate=rate), symbols, name)
                    )
        if experiment.reference is None:
            named: dict[str, Term] = {f"the known load of {key}": load}
            named |= {f"{key}.point[{n}].rate": term for n, term in enumerate(points, start=1)}
            inputs = [
                Input(name, term, "multiply it by a Constant, and add that to the unknowns")
                for name, term in named.items()
                if term.unknowns == of_time(term.unknowns)
                and self.dofs.comm.allreduce(bool(np.any(term.load())))
            ]
        blocks = self._blocks | self._timing.blocks_for(experiment.bcs)
        fixed = dirichlet.fixed_values(self.dofs, experiment.bcs, blocks, f"{key}.bcs")
        terms, evolution = [*terms, *points, load], None
        if times is None:
            check_steady(key, [*terms, fixed], clock)
        else:
            initial = self._initial(experiment.initial, f"{key}.initial")
            evolution = Evolution(terms, fixed, times, clock, self._timing.rate, initial)
        return StateEquation(key, terms, fixed, inputs=inputs, points=points, evolution=evolution)

    def _initial(self, given: Any, key: str) -> Callable[[Dofs], FixedValues] | None:
        if is_word(given, STEADY):
            return None
        if given is None or given is self.problem.state:
            values = [self.dofs.function(self.guess)]
        elif isinstance(given, dolfinx.fem.Function) and given not in self._blocks:
            values = [given]
        elif getattr(value := self.read(given, key), "ufl_shape", ()):
            values = [value[index] for index in np.ndindex(value.ufl_shape)]
        else:
            values = [value] * (self.dofs.components if isinstance(value, Real) else 1)
        return partial(initial_state, values, list(self.unknowns), 0.0, key)

    def formulas(self) -> dict[str, str]:
        return {
            f"{equation.key}.residual": " ".join(sorted(piece.signature for _, piece in residual))
            for equation, residual, _ in zip(
                self.equations, self._residuals, self.problem.experiments, strict=False
            )
        }

    def probed(self, physics: Physics, values: Values) -> Iterator[dict[str, Array]]:
        """The residual near the user's start for u stands for the matrix, which may depend on u."""
        size = reduced(self.dofs.comm, np.abs(self.guess).max(initial=0), MPI.MAX) or 1.0
        probe = self.guess + 0.01 * size * np.abs(standard_normal(self.state_keys, 0))
        for balance in physics.balances:
            timed = balance.evolution.probed(probe) if balance.evolution else {}
            load = balance.terms[-1].load()
            assert load is not None
            if balance.fixed is not None:
                load = np.where(balance.fixed.held, balance.fixed.values() + probe, load)
            yield timed | {"known": load, "residual": balance.residual(probe)}


def _coordinates(source: PointSource) -> Sequence[Any]:
    """Those of a source that moves. They may be given as one vector."""
    if isinstance(source.at, list | tuple):
        return source.at
    shape = getattr(source.at, "ufl_shape", ())
    return [source.at[axis] for axis in range(shape[0])] if shape else [source.at]


def at_values(problem: FormProblem, given: Mapping[str, Any]) -> FormStatement:
    """The statement that starts at these values."""
    unknowns = declarations.declared(problem)
    if strangers := sorted(given.keys() - unknowns.keys()):
        raise InputError(f"{quoted(strangers[0])} is not one of the unknowns, {listed(unknowns)}")
    for name, each in unknowns.items():
        value = given.get(name, each.initial if each.truth is None else each.truth)
        unknowns[name] = Unknown(
            each.of, shape=each.shape, zones=each.zones, fixed=each.fixed, initial=value
        )
    return FormStatement(replace(problem, unknowns=unknowns))
