"""A `FormProblem`'s equations, checked and put together once."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

from mpi4py import MPI

import dolfinx
import numpy as np

from tgss_fem.errors import InputError, SolveError, collecting_faults
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations, check_weights
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, guard_parallel_run, reduced
from tgss_fem.physics.form import components, declarations, finer
from tgss_fem.physics.form.assembler import Assembler
from tgss_fem.physics.form.conditions import check_conditions
from tgss_fem.physics.form.matrices import Matrices
from tgss_fem.physics.form.measuring import Measuring, Observer
from tgss_fem.physics.form.pieces import Cutter, Summands, compiling
from tgss_fem.physics.form.problem import FormProblem
from tgss_fem.physics.model import IN_PERCENT, Model, Suspect, Vector
from tgss_fem.physics.noise_keys import check_noise_keys
from tgss_fem.physics.states import Physics, State
from tgss_fem.unknowns.vector import Unknowns, Values

# Means over electrodes whose nominal size is off by less than this still count as differences.
_SEEN = 1e-3
_UNBALANCED = (
    "{key} has no solution, as its load has a part along null_space; make the inflows add up to "
    "zero, or the forces balance"
)


class FormModel(Model):
    """The user's residual of each experiment.

    Attributes:
        start, at_start: The unknowns' values at the start, and the states there.
    """

    problem: FormProblem

    def __init__(self, problem: FormProblem) -> None:
        guard_parallel_run()
        declared, state = declarations.declared(problem), problem.state
        self.problem, self.notes = problem, []
        self.nodes = nodes = Nodes.on(problem.mesh, *(each.of for each in declared.values()), state)
        self._dofs = dofs = Dofs(nodes, state.function_space, "state")
        sought = {"state": state} | {declarations.key_of(n): u.of for n, u in declared.items()}
        cut, keys = Cutter(nodes), [f"experiment[{n + 1}]" for n in range(len(problem.experiments))]
        self._residuals: list[Summands] = []
        fixed = []
        with collecting_faults() as checked:
            with checked():
                self._blocks = declarations.blocks_of(nodes, declared)
            for key, experiment in zip(keys, problem.experiments, strict=True):
                with checked():
                    self._residuals.append(cut(experiment.residual, f"{key}.residual"))
                    declarations.check_residual(self._residuals[-1], state, f"{key}.residual")
                with checked():
                    fixed.append(
                        declarations.fixed_values(dofs, experiment.bcs, sought, f"{key}.bcs")
                    )
        declarations.check_knowns(problem, nodes, self._residuals, sought)
        self.unknowns = unknowns = Unknowns([b for parts in self._blocks.values() for b in parts])
        self._vectors = {name: each.of for name, each in declared.items() if each.of.ufl_shape}
        self.start = {b.name: b.with_known(b.initial) for b in unknowns if b.initial is not None}
        self._assembler = Assembler(dofs, state, self._blocks)
        self.measuring = Measuring(self._assembler, cut, state, list(self._blocks))
        self._observers: list[Observer | None] = []
        self._guess = state.x.array[: dofs.owned].copy()
        matrices = Matrices(dofs, problem, unknowns, self.start)
        balances = []
        for key, residual, each in zip(keys, self._residuals, fixed, strict=True):
            with compiling(f"{key}.residual"):
                terms = self._assembler.terms(residual)
                balances.append(matrices.balance(key, terms, each, self._guess))
        self.physics = Physics(unknowns, balances, unbalanced=_UNBALANCED)
        self.at_start = matrices.checked_states(self.physics)
        self._obstacle = finer.obstacle(dofs, all(s.matrix.system.definite for s in self.at_start))

    def measured(self) -> list[Observations]:
        """Each experiment's data. With a reference they are the change from it, plus what the
        model gives at the start.
        """
        check_noise_keys(self.nodes.comm, self.problem.experiments, self.problem.noise_norm)
        unknowns = declarations.declared(self.problem).items()
        self.notes += check_conditions(
            (piece for residual in self._residuals for _, piece in residual),
            {declarations.key_of(name): each.of for name, each in unknowns},
        )
        found, self._observers, floating = [], [], []
        with collecting_faults() as checked:
            for experiment, state in zip(self.problem.experiments, self.at_start, strict=True):
                with checked():
                    data, observer = self.measuring(experiment, key := state.balance.key)
                    check_weights(self.nodes, data, experiment.relative_sigma, key)
                    if experiment.reference is not None:
                        data = replace(data, values=data.values + data.observe(state.u))
                    found.append(data)
                    self._observers.append(observer)
                    floating += [key] * self._sees_null_space(data, state)
        if floating:
            self.notes.append(
                f"{floating[0]}: its data change along null_space, so they were taken to be those "
                "of the state that is orthogonal to it, as one of mean zero is to a constant. If "
                "they are not, give differences of them as Functionals."
            )
        if upsetting := self._upsetting():
            self.physics.unbalanced = None  # or nearly every step would be refused
            self.notes.append(
                f"{upsetting} can unbalance the load along null_space. That part is taken out, as "
                "by an even sink, so the data say nothing of it, such as of a source's mean. Check "
                "that the result balances."
            )
        if self._obstacle:
            self.notes.append(
                f"The mesh's own error was not estimated, since {self._obstacle}. The intervals "
                "do not allow for it: check that a finer mesh gives the same result."
            )
        return found

    def _upsetting(self) -> str | None:
        """An unknown that can unbalance a load."""
        self.unknowns.assign(self.start)
        for state, block in product(self.at_start, self.unknowns):
            loads = [term for term in state.balance.terms if not term.has_slope]
            if state.matrix.null and state.balance.is_upset_by(
                declarations.response(block, loads, state.u)
            ):
                return block.key
        return None

    def _sees_null_space(self, data: Observations, state: State) -> bool:
        if state.matrix.null is None:
            return False
        basis, comm = state.matrix.null.basis, self.nodes.comm
        sizes = reduced(comm, np.abs(basis).max(axis=1, initial=0), MPI.MAX)
        # Against what entries of that size give where they do not cancel.
        rows = [np.sign(standard_normal(self.state_keys, 0)), *(basis / sizes[:, None])]
        usual, *seen = reduced(comm, [np.abs(data.observe(row)).sum() for row in rows])
        return bool(max(seen) > _SEEN * usual)

    @property
    def state_keys(self) -> Array:
        return self._dofs.keys

    def function(self, state: State) -> dolfinx.fem.Function:
        return self._dofs.function(state.u, "u")

    def vectors(self) -> Iterator[Vector]:
        for name, of in self._vectors.items():
            yield Vector(name, self._blocks[of], partial(components.joined, of))

    def formulas(self) -> dict[str, str]:
        return {
            f"{balance.key}.residual": " ".join(sorted(piece.signature for _, piece in residual))
            for balance, residual in zip(self.physics.balances, self._residuals, strict=True)
        }

    def probed(self, values: Values) -> Iterator[dict[str, Array]]:
        """The residual near the user's start for u stands for the matrix, which may depend on u."""
        size = reduced(self.nodes.comm, np.abs(self._guess).max(initial=0), MPI.MAX) or 1.0
        probe = self._guess + 0.01 * size * np.abs(standard_normal(self.state_keys, 0))
        for balance in self.physics.balances:
            load = balance.terms[-1].load()
            assert load is not None
            if balance.fixed is not None:
                load = np.where(balance.fixed.held, balance.fixed.values() + probe, load)
            yield {"known": load, "residual": balance.residual(probe)}

    def suspects(self, index: int, state: State) -> Iterator[Suspect]:
        load = state.balance.terms[-1].load()
        if self.problem.experiments[index].reference is None and self.nodes.comm.allreduce(
            np.any(load)
        ):
            assert load is not None
            remedy = "multiply it by a Constant, and add that to the unknowns"
            key = f"the known load of {state.balance.key}"
            yield Suspect(key, state.solve(load), IN_PERCENT, remedy)

    def mesh_errors(
        self, values: Values, states: Sequence[State], data: Sequence[Observations]
    ) -> list[Array]:
        if not self._obstacle:
            try:
                return self._mesh_errors(values, states)
            except SolveError as error:
                self.notes.append(
                    "The mesh's own error could not be estimated, so the intervals do not allow "
                    f"for it: {error}."
                )
        return [np.zeros(len(each.values)) for each in data]

    def _mesh_errors(self, values: Values, states: Sequence[State]) -> list[Array]:
        """Where a reference was subtracted, the error at the start went with it."""
        assembler = Assembler(finer.raised(self._dofs), self.problem.state, self._blocks, 1)
        equations = finer.FinerForms(self._dofs, assembler, self.physics, self._residuals)
        errors = equations.errors(values, states)
        relative = [
            i for i, each in enumerate(self.problem.experiments) if each.reference is not None
        ]
        before = equations.errors(self.start, [self.at_start[i] for i in relative])
        for index, error in zip(relative, before, strict=True):
            errors[index] = errors[index] - error
        return [
            observer(assembler) @ error
            if observer
            else finer.interpolated(error, assembler.dofs, self._dofs)
            for observer, error in zip(self._observers, errors, strict=True)
        ]


def measured_model(problem: FormProblem) -> tuple[FormModel, list[Observations]]:
    model = FormModel(problem)
    if not len(model.unknowns):
        raise InputError('unknowns is empty; name at least one, as in {"m": m}')
    data = model.measured()
    declarations.check_effect(model.unknowns, model.start, model.at_start)
    return model, data
