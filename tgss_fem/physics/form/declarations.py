"""The checks of a `FormProblem`'s parts against one another, and its unknowns as blocks."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.assembly import position
from tgss_fem.fem.nodes import Nodes
from tgss_fem.parallel import Array
from tgss_fem.physics.form import components
from tgss_fem.physics.form.pieces import Summands
from tgss_fem.physics.form.problem import FormExperiment, FormProblem
from tgss_fem.physics.points import PointSource
from tgss_fem.physics.series import keyed, sensor_positions
from tgss_fem.physics.states import AnyState
from tgss_fem.physics.terms import Term
from tgss_fem.physics.transient.trajectory import Trajectory
from tgss_fem.quoting import printable
from tgss_fem.unknowns.building import build, set_values
from tgss_fem.unknowns.declaration import Unknown
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns, Values

# The result's files hold arrays of these names.
_RESERVED = ("u", "residual", "sensitivity")


def key_of(name: object) -> str:
    return f'unknowns["{printable(str(name))}"]'


def declared(problem: FormProblem) -> dict[str, Unknown]:
    """Each unknown with its Function or Constant, and with its start."""
    if not isinstance(problem.state, dolfinx.fem.Function):
        raise InputError(
            f"state is {type(problem.state).__name__}; give a dolfinx.fem.Function, and write "
            "the residual with it in place of a trial function"
        )
    experiments = problem.experiments
    if not (
        isinstance(experiments, Sequence)
        and experiments
        and all(isinstance(e, FormExperiment) for e in experiments)
    ):
        raise InputError("experiments: give a list of at least one FormExperiment")
    scenarios = problem.scenarios
    if not (
        isinstance(scenarios, Sequence) and all(isinstance(e, FormExperiment) for e in scenarios)
    ):
        raise InputError("scenarios: give a list of FormExperiment")
    for key, each in keyed(problem).items():
        points = each.points
        if not (isinstance(points, Sequence) and all(isinstance(p, PointSource) for p in points)):
            raise InputError(f"{key}.points: give a list of PointSource")
    if not isinstance(problem.unknowns, Mapping):
        raise InputError('unknowns: give a dict from names to Functions, as in {"m": m}')
    found, taken = {}, {id(problem.state): "the state"}
    for name, given in problem.unknowns.items():
        key, unknown = key_of(name), given if isinstance(given, Unknown) else Unknown(given)
        if not (isinstance(name, str) and name.isidentifier()) or name in _RESERVED:
            raise InputError(
                f"{key}: give a name of letters, digits and _, other than {', '.join(_RESERVED)}"
            )
        start = _start(unknown.of, problem.mesh, key)
        if unknown.of.ufl_shape and (unknown.observed is not None or unknown.shape == "sensors"):
            raise InputError(
                f'{key} has several components, but `observed` and shape = "sensors" are for a '
                "scalar; make each component an unknown of its own"
            )
        if (other := taken.setdefault(id(unknown.of), key)) != key:
            raise InputError(f"{key} is also {other}; give each its own Function or Constant")
        found[name] = unknown if unknown.initial is not None else replace(unknown, initial=start)
    return found


def _start(of: Any, mesh: dolfinx.mesh.Mesh, key: str) -> Any:
    if isinstance(of, dolfinx.fem.Constant):
        return of.value.copy() if of.ufl_shape else float(of.value)
    if not isinstance(of, dolfinx.fem.Function):
        raise InputError(
            f"{key} is {type(of).__name__}; give the Function or the Constant that stands in the "
            "residual, or wrap it as in Unknown(m, lower=0)"
        )
    if of.function_space.mesh is not mesh:
        raise InputError(f"{key} is on another mesh than the state; give both the same")
    return of


def terminals_of(value: object, unknowns: Mapping[str, Unknown]) -> list[Any]:
    """The Functions and Constants in an expression, or those that a formula names."""
    if isinstance(value, ufl.core.expr.Expr):
        return list(traverse_unique_terminals(value))
    words = re.findall(r"\w+", value) if isinstance(value, str) else []
    # A vector's components go by names such as b_0.
    names = {*words, *(word.rpartition("_")[0] for word in words if word not in unknowns)}
    return [each.of for name, each in unknowns.items() if name in names]


def blocks_of(
    nodes: Nodes, unknowns: Mapping[str, Unknown], experiments: Mapping[str, FormExperiment]
) -> dict[Any, list[Shaped]]:
    """For each Function and Constant, the block of each of its components."""
    blocks: dict[Any, list[Shaped]] = {unknown.of: [] for unknown in unknowns.values()}
    with collecting_faults() as checked:
        for whole, given in unknowns.items():

            def uses(value: object, of: Any = given.of) -> bool:
                return position(of, terminals_of(value, unknowns)) >= 0

            positions = partial(sensor_positions, nodes, experiments, uses, key_of(whole))
            with checked():
                for name, unknown, space in components.split(whole, key_of(whole), given):
                    if name != whole and name in unknowns:
                        raise InputError(
                            f"{key_of(name)} has the name of a component of {key_of(whole)}; "
                            "give it another"
                        )
                    shape = "constant" if space is None else "field"
                    block = build(
                        nodes, name, key_of(whole), unknown, shape, True, space, positions
                    )
                    set_values(block, unknown)
                    blocks[given.of].append(block)
    return blocks


def check_residual(residual: Summands, state: dolfinx.fem.Function, key: str) -> None:
    for _, piece in residual:
        if len(piece.arguments) > 1 or any(each.number() for each in piece.arguments):
            raise InputError(
                f"{key} has a trial function; write the state in its place, and move the right "
                "side to the left"
            )
        if not piece.arguments:
            raise InputError(
                f"{key} has a term with no test function; give each one, or for an energy give "
                "ufl.derivative(energy, state)"
            )
        if piece.arguments[0].ufl_function_space() != state.function_space:
            raise InputError(
                f"{key} has a test function of another space; make it with "
                "ufl.TestFunction(state.function_space)"
            )
    if not any(piece.has(state) for _, piece in residual):
        raise InputError(
            f"{key} does not hold the state; write it with the very Function that is given as "
            "`state`, or with ufl.split of that"
        )


def check_knowns(
    problem: FormProblem,
    nodes: Nodes,
    forms: Sequence[Summands],
    sought: Mapping[str, Any],
    elsewhere: Collection[str],
) -> None:
    """Args:
    sought: The state and the unknowns, by what messages call them.
    elsewhere: The keys of those that act outside the forms.
    """
    terminals = {id(t): t for form in forms for _, piece in form for t in piece.terminals}
    for key, each in sought.items():
        if terminals.pop(id(each), None) is None and key not in elsewhere:
            raise InputError(
                f"{key} is in no experiment's residual, so the data say nothing about it; write "
                "the residual with this very Function or Constant, or remove it"
            )
    for known in terminals.values():
        if isinstance(known, dolfinx.fem.Function):
            _check_apart(nodes, known, sought)
            known.x.scatter_forward()
    own = [each._cpp_object for each in sought.values()]
    first: dict[int, tuple[str, int]] = {}
    changed = []
    for key, experiment in keyed(problem).items():
        for known, checksum in experiment._seen:
            earlier, before = first.setdefault(id(known), (key, checksum))
            if before != checksum and not any(known is each for each in own):
                changed.append((key, earlier))
    if changed := [pair for pairs in nodes.comm.allgather(changed) for pair in pairs]:
        later, earlier = min(changed)
        raise InputError(
            f"{earlier} and {later} share a Function or a Constant whose "
            "value was changed in between, so both would see its last value; make a new one for "
            "each experiment"
        )


def _check_apart(nodes: Nodes, known: dolfinx.fem.Function, sought: Mapping[str, Any]) -> None:
    for key, each in sought.items():
        shared = hasattr(each, "x") and np.may_share_memory(known.x.array, each.x.array)
        if nodes.comm.allreduce(shared, MPI.LOR):
            raise InputError(
                f"a residual holds a part of {key} from its method sub or split, which UFL takes "
                "for another Function; use ufl.split"
            )


def response(block: Shaped, terms: Sequence[Term], u: Array) -> Array:
    """How these terms change as all entries of an unknown rise, each by its own amount."""
    probe, total = 2 + np.sin(np.arange(block.size)), np.zeros(len(u))
    for term in terms:
        if block.name in term.unknowns and (slope := term.coupling(block.name, u)):
            total += slope @ probe
    return total


def _shown(state: AnyState) -> Iterator[Array]:
    """u, or that of each stage while the terms see it."""
    if not isinstance(state, Trajectory):
        return iter([state.u])
    return (state.show_stage(k) for k in range(len(state.stages)) if not state.is_given(k))


def check_effect(
    unknowns: Unknowns[Shaped], start: Values, states: Sequence[AnyState], direct: bool
) -> None:
    """A run follows the derivatives at the start, so they must be finite, and not all zero.
    `direct` says that some measurement holds an unknown.
    """
    unknowns.assign(start)
    for state in states:
        evolution = state.balance.evolution
        given = [state.balance.fixed, evolution and evolution.start]
        felt = direct or any(block.name in g.unknowns for g in given if g for block in unknowns)
        for block in unknowns:
            responses = (response(block, state.balance.terms, u) for u in _shown(state))
            total = sum(map(np.abs, responses), np.zeros(len(state.u)))
            if block.comm.allreduce(not np.isfinite(total).all()):
                raise InputError(
                    f"{state.balance.key}.residual has no finite derivative by {block.key} at its "
                    "start, as a root has none at 0; give it another start"
                )
            felt |= bool(block.comm.allreduce(state.matrix.system.masked(total).any()))
        if felt:
            return
    raise InputError(
        "no residual changes with an unknown at the start, so the run cannot leave it. If the "
        "state is 0, give a load or a Dirichlet value; if an unknown is at a turning point, as 0 "
        "is for m**2, give it another start"
    )
