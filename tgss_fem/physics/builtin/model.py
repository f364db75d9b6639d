"""A problem's equations, checked and put together once."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError, SolveError, collecting_faults
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations, check_weights, observations, stated_sigma
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_nodes, in_cells, require
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, guard_parallel_run, reduced
from tgss_fem.physics.builtin import forms
from tgss_fem.physics.builtin.coefficients import Coefficients
from tgss_fem.physics.builtin.declarations import declared, read_formulas, with_values
from tgss_fem.physics.builtin.loadings import Loading, Loadings, Sign
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.builtin.suspects import suspects
from tgss_fem.physics.finer import Finer
from tgss_fem.physics.matrices import SharedMatrix
from tgss_fem.physics.model import Model, Suspect
from tgss_fem.physics.noise_keys import check_noise_keys
from tgss_fem.physics.pointwise import Pointwise, is_unknown, pointwise
from tgss_fem.physics.states import Balance, Physics, State
from tgss_fem.physics.terms import FormTerm, LumpedTerm, Term
from tgss_fem.unknowns.building import check_number, set_values
from tgss_fem.unknowns.shapes import FieldBlock
from tgss_fem.unknowns.vector import Values


class BuiltinModel(Model):
    """The built-in equation of each experiment.

    Attributes:
        problem: The problem, with its texts read as formulas.
        level: The ambient value, if that is a number.
    """

    problem: Problem

    def __init__(self, problem: Problem, nodes: Nodes) -> None:
        guard_parallel_run()
        if not problem.experiments:
            raise InputError("the problem has no experiment; give at least one")
        self.nodes = nodes
        self.problem, self.unknowns = problem, unknowns = read_formulas(problem, nodes)
        self._coefficients = coefficients = Coefficients(nodes, unknowns)
        self._u, self._v = dolfinx.fem.Function(nodes.space), ufl.TestFunction(nodes.space)
        self._signs: list[Sign] = []
        self.level, ambient = 0.0, 0
        self.loadings: list[Loading] = []
        body: list[Term] = []
        with collecting_faults() as checked:
            for name, unknown in declared(problem).items():
                with checked():
                    set_values(unknowns[name], unknown)
            with checked():
                body.append(self._diffusion_term())
            with checked():
                if isinstance(problem.ambient, Real):
                    check_number("model.ambient", problem.ambient)
                    self.level = float(problem.ambient)
                else:
                    ambient = coefficients.nodal(problem.ambient, "model.ambient")
            with checked():
                body += self._reaction_terms(ambient)
            loadings = Loadings(problem, coefficients, self._u, ambient, self.level)
            for number, experiment in enumerate(problem.experiments, start=1):
                with checked():
                    self.loadings.append(loadings.of(experiment, key := f"experiment[{number}]"))
                    self._check_driven(key, self.loadings[-1], experiment.bias)
        self._signs += loadings.signs
        self.notes = list(dict.fromkeys(coefficients.notes))
        balances: list[Balance] = []
        for number, loading in enumerate(self.loadings, start=1):
            terms = [*body, *loading.transfers]
            matrix = self._matrix(terms, loading, [each.matrix for each in balances])
            terms, guess = [*terms, *loading.inflows], np.zeros(nodes.owned)
            balances.append(Balance(f"experiment[{number}]", terms, matrix, loading.fixed, guess))
        self.physics = Physics(unknowns, balances, check=_SignCheck(self._signs))

    def _diffusion_term(self) -> Term:
        nodes, value, key = self.nodes, self.problem.diffusion, "model.diffusion"
        if isinstance(value, Real):
            if not 0 < float(value) < np.inf:
                raise InputError(f"{key} is {value}; give a finite number > 0")
        elif not is_unknown(value):
            require(
                nodes, nodes.midpoints(), in_cells(nodes, value, key), key, lambda d: d > 0, "> 0"
            )
            if not isinstance(value, dolfinx.fem.Function):
                require(
                    nodes,
                    nodes.coordinates,
                    at_nodes(nodes, value, key),
                    key,
                    lambda d: d > 0,
                    "> 0",
                )
        elif not (self._diffusion_name and self.unknowns[self._diffusion_name].logarithmic):
            places = Places.at_midpoints(nodes)
            self._signs.append(
                Sign(key, places, pointwise(value, places, self.unknowns, key), True)
            )
        coefficient, dx = (
            self._coefficients.cell_means(value, key),
            self._coefficients.measure(ufl.dx, value),
        )
        return FormTerm(forms.diffusion(self._u, self._v, coefficient, dx), self._u, self.unknowns)

    @property
    def _diffusion_name(self) -> str | None:
        """The unknown that is the diffusion itself."""
        text = getattr(self.problem.diffusion, "text", "").strip()
        return text if text in self.unknowns else None

    def _reaction_terms(self, ambient: Any) -> list[Term]:
        """The term, or none if c is known to be zero."""
        value, key = self.problem.c, "coefficient.value"
        if value is None:
            c = self.unknowns["c"].coefficient
        elif is_unknown(value) or self.nodes.comm.allreduce(in_cells(self.nodes, value, key).any()):
            c = self._coefficients.cell_means(value, key)
        else:
            return []
        form = forms.reaction(self._u, self._v, self._coefficients.lumping * c, ambient)
        m = self.nodes.mass.array_r if value is None else None
        return [FormTerm(form, self._u, self.unknowns).fastest(m)]

    def _check_driven(self, key: str, loading: Loading, bias: Any) -> None:
        fixed = [loading.fixed] if loading.fixed else []
        names = [term.unknowns for term in loading.inflows] + [each.unknowns for each in fixed]
        if any(names) or is_unknown(bias) or not isinstance(self.problem.ambient, Real):
            return
        values = [self.loads(loading.inflows), *(each.values() for each in fixed)]
        if not self.nodes.comm.allreduce(any(np.any(each) for each in values)):
            raise InputError(
                f"{key}: nothing drives it, so u = ambient whatever c is; give a source, a flux "
                "or a fixed value that is not zero everywhere on this mesh"
            )

    def _matrix(
        self, terms: list[Term], loading: Loading, earlier: Sequence[SharedMatrix]
    ) -> SharedMatrix:
        nodes, held = self.nodes, loading.fixed.held if loading.fixed else None
        for matrix in dict.fromkeys(earlier):
            same = matrix.terms == terms and np.array_equal(matrix.held, held)  # type: ignore[arg-type]
            if nodes.comm.allreduce(same, MPI.LAND):
                return matrix
        null = None
        if len(terms) == 1 and held is None:
            null = NullSpace.of(nodes.comm, np.ones((1, nodes.owned)), nodes.mass.array_r)
        options = self.problem.petsc_options
        return SharedMatrix(terms, nodes.grid, nodes.dimension, held, null, options)

    def laplacian(self, block: FieldBlock) -> System:
        """With a constant diffusion and closed walls, K is a multiple of it."""
        diffusion, matrix = self.problem.diffusion, self.physics.balances[0].matrix
        closed = matrix.held is None and all(isinstance(t, LumpedTerm) for t in matrix.terms[1:])
        if block.support is self.nodes and isinstance(diffusion, Real) and closed:
            return matrix.lasting_system().times(1 / float(diffusion))
        return super().laplacian(block)

    def bias(self, index: int, data: Observations) -> Pointwise | None:
        value, key = self.problem.experiments[index].bias, f"experiment[{index + 1}]"
        if self.physics.balances[index].matrix.null and not is_unknown(value):
            raise InputError(
                f"{key}: with c = 0 and no fixed value or transfer, nothing sets the level of u. "
                "Fix a value somewhere, or have the level estimated: declare [unknown.level] "
                'and set bias = "level"'
            )
        if isinstance(value, Real) and value == 0:
            return None
        return pointwise(value, data.places(self.nodes), self.unknowns, f"{key}.bias")

    @property
    def state_keys(self) -> Array:
        return self.nodes.distinct_keys

    def function(self, state: State) -> dolfinx.fem.Function:
        return self.nodes.function(state.u + self.level, "u")

    def formulas(self) -> dict[str, str]:
        texts = {}

        def note(value: Any, key: str) -> Any:
            if is_unknown(value):
                texts[key] = "".join(value.text.split())
            return value

        with_values(self.problem, note)
        return texts

    def probed(self, values: Values) -> Iterator[dict[str, Array]]:
        probe = standard_normal(self.nodes.keys, 0)
        for balance in self.physics.balances:
            matrix, stiffness = balance.matrix.at(values, np.zeros(self.nodes.owned))
            load, fixed = State(self.physics, balance, values, matrix, stiffness).load()
            yield {
                "matrix": Sparse(matrix.system.stiffness) @ probe,
                "load": matrix.system.masked(load) + fixed,
            }

    @property
    def probe_keys(self) -> Array:
        return self.nodes.keys

    def suspects(self, index: int, state: State) -> Iterator[Suspect]:
        bias = self.problem.experiments[index].bias
        return suspects(self.nodes, self.loadings[index], bias, state)

    def source(self, index: int) -> dolfinx.fem.Function | None:
        if (term := self.loadings[index].keyed.get(f"experiment[{index + 1}].source")) is None:
            return None
        return self.nodes.function(self.loads([term]) / self.nodes.mass.array_r, "source")

    def known_loads(self) -> Iterator[tuple[str, Array]]:
        for key, term in {k: t for each in self.loadings for k, t in each.keyed.items()}.items():
            if not term.unknowns and not term.has_slope:
                yield key, self.loads([term])

    def c_at_nodes(self, values: Values) -> Array | None:
        if "c" in self.unknowns:
            return super().c_at_nodes(values)
        self.unknowns.assign(values)
        value, key = self.problem.c, "coefficient.value"
        if not is_unknown(value):
            return at_nodes(self.nodes, value, key)
        places = Places.at_nodes(self.nodes, np.arange(self.nodes.owned))
        return pointwise(value, places, self.unknowns, key).values()

    def loads(self, terms: Sequence[Term]) -> Array:
        """What some terms put in at each owned node."""
        loads = (load for term in terms if (load := term.load()) is not None)
        return sum(loads, np.zeros(self.nodes.owned))

    def total_inflows(self) -> list[float]:
        own = [self.loads(each.inflows).sum() for each in self.loadings]
        return reduced(self.nodes.comm, own).tolist()

    def first_guess(self, sizes: Mapping[int, float]) -> tuple[dict[str, float], dict[str, float]]:
        """c balances what the experiments put in with what it takes out, and a diffusion spreads
        that over the whole mesh.
        """
        nodes, guesses = self.nodes, {block.name: 1.0 for block in self.unknowns}
        self.unknowns.assign(self.unknowns.physical(self.unknowns.start(guesses)))
        power = [np.abs(self.loads(self.loadings[index].inflows)).sum() for index in sizes]
        taken = sum(sizes.values()) * nodes.measure
        balance = float(reduced(nodes.comm, sum(power))) / taken if taken else 0.0
        if self._diffusion_name and balance:
            guesses[self._diffusion_name] = balance * nodes.length**2
        if "c" not in guesses:
            return guesses, {}
        self.unknowns.assign(values := self.unknowns.physical(self.unknowns.start(guesses)))
        self.physics.check()
        rate = self._diffusion_rate()
        leak = self._leak_rate(values, rate)
        return guesses | {"c": max(balance, leak) or rate}, {"c": leak}

    def _diffusion_rate(self) -> float:
        """D/L², the c at which reaction and diffusion weigh alike over the whole mesh."""
        nodes, value = self.nodes, self.problem.diffusion
        if isinstance(value, Real):
            return float(value) / nodes.length**2
        if is_unknown(value):
            values = pointwise(value, Places.at_midpoints(nodes), self.unknowns, "").values()
        else:
            values = in_cells(nodes, value, "model.diffusion")
        total, count = reduced(nodes.comm, [values.sum(), len(values)])
        return float(total / count / nodes.length**2)

    def _leak_rate(self, values: Values, diffusion_rate: float) -> float:
        """The c that would lose as much as the boundary does; much smaller ones barely matter."""
        leaks = []
        for balance in self.physics.balances:
            # The reaction term is in K unless it is lumped.
            self.unknowns.assign(dry := {**values, "c": 0 * values["c"]})
            leaks.append(balance.matrix.at(dry, balance.guess)[0].system.row_sums.sum())
        rate = reduced(self.nodes.comm, leaks).min() / self.nodes.measure
        return min(rate, diffusion_rate) if rate > 1e-6 * diffusion_rate else 0.0

    def mesh_errors(
        self, values: Values, states: Sequence[State], data: Sequence[Observations]
    ) -> list[Array]:
        lumping = self._coefficients.lumping
        finer = Finer(
            self.nodes, self.physics, values, [] if isinstance(lumping, int) else [lumping]
        )
        return [
            finer.error(state, each.places(self.nodes) if each.located else None)
            for state, each in zip(states, data, strict=True)
        ]


def measured_model(problem: Problem) -> tuple[BuiltinModel, list[Observations]]:
    nodes, data = Nodes.on(problem.mesh, *(each.data for each in problem.experiments)), []
    with collecting_faults() as checked:
        with checked():
            model = BuiltinModel(problem, nodes)
        with checked():
            check_noise_keys(nodes.comm, problem.experiments, problem.noise_norm)
            for number, each in enumerate(problem.experiments, start=1):
                key, sigma = f"experiment[{number}]", stated_sigma(each.sigma, each.relative_sigma)
                with checked():
                    data.append(observations(nodes, each.data, sigma, key))
                    check_weights(nodes, data[-1], each.relative_sigma, key)
    if not len(model.unknowns):
        raise InputError(
            "coefficient.value makes c known, and nothing else is unknown; remove it, or "
            "declare an [unknown.NAME] and use it in a formula"
        )
    return model, data


class _SignCheck:
    def __init__(self, signs: Sequence[Sign]) -> None:
        self._signs = signs

    def __call__(self) -> None:
        for sign in self._signs:
            nodes, points = sign.places.nodes, sign.places.points
            holds, wanted = (lambda v: v > 0, "> 0") if sign.strict else (lambda v: v >= 0, "≥ 0")
            try:
                require(nodes, points, sign.values.values(), sign.key, holds, wanted)
            except InputError as fault:
                raise SolveError(str(fault)) from None
