"""Where a problem's sources and boundary conditions act, for its pictures."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from tgss_fem.fem.nodes import Nodes
from tgss_fem.io.files import write_text
from tgss_fem.io.results.stored import MARKS, Mark
from tgss_fem.parallel import Array, on_root, reduced
from tgss_fem.physics.builtin.boundaries import Locator
from tgss_fem.physics.builtin.declarations import kind_of
from tgss_fem.physics.builtin.problem import Boundary, Problem
from tgss_fem.quoting import printable

# A source is outlined at about half its peak, unless that takes in most of the domain. Not at
# exactly half: the nodes on a step have that value, and rounding would pick among them.
_OUTLINE, _LOCAL = 0.45, 0.5


def as_given(value: object) -> str:
    """A value of the problem in a few words."""
    if isinstance(value, Real):
        return f"{float(value):.6g}"
    text = getattr(value, "text", value)
    return printable(text, 200) if isinstance(text, str) else "an array"


def marks_of(
    problem: Problem, nodes: Nodes, sources: Sequence[dolfinx.fem.Function | None]
) -> list[Mark]:
    """Only rank 0 gets their nodes. Collective."""
    locator = Locator(nodes)

    def placed(mark: Mark, local: Array) -> Mark:
        pieces = nodes.comm.gather(nodes.global_indices(local))
        return replace(mark, nodes=np.unique(np.concatenate(pieces)).tolist()) if pieces else mark

    def of_boundary(entries: Sequence[Boundary], prefix: str, experiment: int) -> Iterator[Mark]:
        for number, entry in enumerate(entries, start=1):
            kind = kind_of(entry, key := f"{prefix}boundary[{number}]")
            if kind == "value":
                local = np.flatnonzero(locator.held(entry, key))
            else:
                _, local = locator.facets(entry, key)
            yield placed(Mark(key, kind, as_given(getattr(entry, kind)), experiment), local)

    marks = list(of_boundary(problem.boundary, "", 0))
    for number, (each, source) in enumerate(zip(problem.experiments, sources, strict=True), 1):
        prefix = f"experiment[{number}]."
        marks += of_boundary(each.boundary, prefix, number)
        for count, point in enumerate(each.points, start=1):
            at = np.atleast_2d(np.asarray(point.at, dtype=float))
            at = np.pad(at, [(0, 0), (0, 3 - at.shape[1])]).tolist()
            key = f"{prefix}point[{count}]"
            marks.append(Mark(key, "point", as_given(point.rate), number, points=at))
        if source is not None and (local := _strongest(nodes, source)) is not None:
            mark = Mark(f"{prefix}source", "source", as_given(each.source), number)
            marks.append(placed(mark, local))
    return marks


def _strongest(nodes: Nodes, source: dolfinx.fem.Function) -> Array | None:
    size = np.abs(source.x.array[: nodes.owned])
    strong = size >= _OUTLINE * reduced(nodes.comm, size.max(initial=0), MPI.MAX)
    local = reduced(nodes.comm, nodes.mass.array_r @ strong) < _LOCAL * nodes.measure
    return np.flatnonzero(strong) if local else None


def write_marks(nodes: Nodes, marks: Sequence[Mark], folder: Path) -> None:
    if marks:
        on_root(nodes.comm, lambda: write_text(folder / MARKS, json.dumps(list(map(vars, marks)))))
