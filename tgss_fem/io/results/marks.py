"""Where a problem's sources and boundary conditions act, for its pictures."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem.fem.dofs import Dofs, components_at_nodes
from tgss_fem.fem.facets import Facets
from tgss_fem.fem.nodes import Nodes
from tgss_fem.io.files import write_text
from tgss_fem.io.results.stored import MARKS, Mark
from tgss_fem.parallel import Array, on_root, reduced
from tgss_fem.physics.builtin.boundaries import Locator
from tgss_fem.physics.builtin.declarations import kind_of
from tgss_fem.physics.builtin.problem import Boundary, Problem, Total
from tgss_fem.physics.form.problem import FormProblem
from tgss_fem.physics.problems import AnyProblem
from tgss_fem.physics.transient.series import TimeSeries
from tgss_fem.quoting import printable

# A source is outlined at about half its peak, unless that takes in most of the domain. Not at
# exactly half: the nodes on a step have that value, and rounding would pick among them.
_OUTLINE, _LOCAL = 0.45, 0.5
# Of each rank's direct observations; a picture shows far fewer.
_MOST_OBSERVED = 10_000

type Loads = tuple[dolfinx.fem.Function | None, Sequence[Array]]
"""An experiment's source, and the positions of each of its point sources."""


def as_given(value: object) -> str:
    """A value of the problem in a few words."""
    if isinstance(value, Real):
        return f"{float(value):.6g}"
    if isinstance(value, ufl.core.expr.Expr) and not isinstance(value, dolfinx.fem.Function):
        return "an expression"
    if isinstance(value, TimeSeries):
        return "a measured series" + f" × {as_given(value.factor)}" * (value.factor != 1)
    text = getattr(value, "text", value)
    return printable(" ".join(text.split()), 200) if isinstance(text, str) else "an array"


def marks_of(problem: AnyProblem, nodes: Nodes, loads: Sequence[Loads]) -> list[Mark]:
    """Only rank 0 gets their nodes and points. Collective."""
    builtin = isinstance(problem, Problem)
    marks = (
        list(_of_boundary(nodes, problem.boundary, "", 0)) if isinstance(problem, Problem) else []
    )
    experiments: Sequence[Any] = problem.experiments
    for number, (each, (source, places)) in enumerate(zip(experiments, loads, strict=True), 1):
        prefix = f"experiment[{number}]."
        if builtin:
            marks += _of_boundary(nodes, each.boundary, prefix, number)
            marks += _of_totals(nodes, each.totals, prefix, number)
        elif each.bcs and isinstance(problem, FormProblem):
            held = _held_by(nodes, problem.state.function_space, each.bcs)
            marks += _placed(nodes, Mark(f"{prefix}bcs", "value", "given", number), held)
        for count, (point, at) in enumerate(zip(each.points, places, strict=True), start=1):
            key = f"{prefix}point[{count}]"
            marks.append(Mark(key, "point", as_given(point.rate), number, points=at.tolist()))
        if source is not None and (local := _strongest(nodes, source)) is not None:
            marks += _placed(
                nodes, Mark(f"{prefix}source", "source", as_given(each.source), number), local
            )
    return [*marks, *_of_observed(problem, nodes)]


def forecast_marks(problem: AnyProblem, nodes: Nodes, known: Sequence[Mark]) -> Iterator[Mark]:
    """Each quantity that is taken at a point, and the scenarios' point sources at other places
    than the `known` marks. A place that depends on an unknown is left out.
    """
    taken = {tuple(at) for mark in known if mark.kind == "point" for at in mark.points}
    for number, scenario in enumerate(getattr(problem, "scenarios", ()), start=1):
        places = (at for each in scenario.points for at in _given_places(each.at, nodes))
        if new := [at for at in places if tuple(at) not in taken]:
            experiment = len(problem.experiments) + number
            yield Mark(f"scenario[{number}]", "planned", scenario.name, experiment, points=new)
    for name, quantity in problem.quantities.items():
        if points := _given_places(getattr(quantity, "at", None), nodes):
            yield Mark(f"quantity.{name}", "quantity", name, 0, points=points)


def _given_places(at: Any, nodes: Nodes) -> list[list[float]]:
    """Rows of three coordinates; none unless all are numbers."""
    given = np.atleast_2d(np.array(at, dtype=object))
    if not all(isinstance(x, Real) for x in given.flat):
        return []
    points = np.pad(given.astype(float), [(0, 0), (0, 3 - given.shape[1])])
    return list(np.where(np.isin(range(3), nodes.axes), points, nodes.low).tolist())


def _placed(nodes: Nodes, mark: Mark, local: Array) -> list[Mark]:
    """None if it has no node, as a condition on the normal flux of a mixed form may have."""
    if not nodes.comm.allreduce(len(local)):
        return []
    pieces = nodes.comm.gather(nodes.global_indices(local))
    return [replace(mark, nodes=np.unique(np.concatenate(pieces)).tolist()) if pieces else mark]


def _of_boundary(
    nodes: Nodes, entries: Sequence[Boundary], prefix: str, experiment: int
) -> Iterator[Mark]:
    locator = Locator(nodes)
    for number, entry in enumerate(entries, start=1):
        kind = kind_of(entry, key := f"{prefix}boundary[{number}]")
        inner = kind != "value" and locator.facets(entry, key).has_inner
        mark = Mark(key, kind, as_given(getattr(entry, kind)), experiment, inner=inner)
        yield from _placed(nodes, mark, np.flatnonzero(locator.held(entry, key)))


def _of_totals(
    nodes: Nodes, totals: Sequence[Total], prefix: str, experiment: int
) -> Iterator[Mark]:
    locator = Locator(nodes)
    for number, total in enumerate(totals, start=1):
        dimension, entities = locator.entities(total, key := f"{prefix}total[{number}]")
        inner = dimension != nodes.dimension - 1 or Facets.of(nodes, entities).has_inner
        mark = Mark(key, "total", as_given(total.value), experiment, inner=inner)
        yield from _placed(nodes, mark, np.flatnonzero(locator.held(total, key)))


def _held_by(nodes: Nodes, space: dolfinx.fem.FunctionSpace, bcs: Sequence[Any]) -> Array:
    """The owned nodes at which some continuous component of a form's state is fixed."""
    dofs, held = Dofs(nodes, space, "state"), dolfinx.fem.Function(space)
    for bc in bcs:
        held.x.array[bc.dof_indices()[0]] = 1
    held.x.scatter_forward()
    values = components_at_nodes(nodes, held)
    continuous = [values[part.component] for part in dofs.parts if part.is_continuous_lagrange]
    return np.flatnonzero(
        np.any(np.reshape(continuous, (len(continuous), nodes.owned)) > 0.5, axis=0)
    )


def _of_observed(problem: AnyProblem, nodes: Nodes) -> Iterator[Mark]:
    for name, unknown in problem.unknowns.items():
        if (observed := getattr(unknown, "observed", None)) is not None:
            values = np.asarray(observed.data.values, dtype=float)
            points = np.asarray(observed.data.points, dtype=float)
            points = (points[:, None] if points.ndim == 1 else points)[~np.isnan(values)]
            points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])[:_MOST_OBSERVED]
            every = np.unique(np.concatenate(nodes.comm.allgather(points)), axis=0)
            every = np.where(np.isin(range(3), nodes.axes), every, nodes.low)
            yield Mark(f"unknown.{name}.observed", "observed", name, 0, points=every.tolist())


def _strongest(nodes: Nodes, source: dolfinx.fem.Function) -> Array | None:
    size = np.abs(source.x.array[: nodes.owned])
    strong = size >= _OUTLINE * reduced(nodes.comm, size.max(initial=0), MPI.MAX)
    local = reduced(nodes.comm, nodes.mass.array_r @ strong) < _LOCAL * nodes.measure
    return np.flatnonzero(strong) if local else None


def write_marks(nodes: Nodes, marks: Sequence[Mark], folder: Path) -> None:
    if marks:
        on_root(nodes.comm, lambda: write_text(folder / MARKS, json.dumps(list(map(vars, marks)))))
