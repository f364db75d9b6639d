"""A problem file's scenarios and quantities as the Python API's."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from tgss_fem.formulas import Formula
from tgss_fem.io.problem import schema
from tgss_fem.io.problem.entries import EntryReader
from tgss_fem.io.problem.meshing import TaggedMesh
from tgss_fem.physics.builtin.problem import Experiment, Problem
from tgss_fem.physics.quantities.compiling import equation_index, key_of
from tgss_fem.physics.quantities.declaration import Quantity


def with_forecasts(
    problem: Problem,
    file: schema.ProblemFile,
    tagged: TaggedMesh,
    entries: EntryReader,
    checked: Callable[[], AbstractContextManager[None]],
) -> Problem:
    """Faults go to `checked`. Collective."""
    for number, table in enumerate(file.scenario, start=1):
        scenario = _scenario(problem, table, entries, checked, f"scenario[{number}]")
        problem = replace(problem, scenarios=[*problem.scenarios, scenario])
    quantities = {}
    for name, entry in file.quantity.items():
        with checked():
            quantities[name] = _quantity(entry, tagged, key_of(name))
    return replace(problem, quantities=quantities)


def _scenario(
    problem: Problem,
    table: schema.Scenario,
    entries: EntryReader,
    checked: Callable[[], AbstractContextManager[None]],
    key: str,
) -> Experiment:
    """One that is `like` another has that one's loads too. It also has its source, its initial
    state and its span of time, unless it gives its own.
    """
    base = Experiment()
    if table.like is not None:
        with checked():
            index = equation_index(problem, table.like, f"{key}.like")
            base = [*problem.experiments, *problem.scenarios][index]
    given = table.model_fields_set
    return Experiment(
        name=table.name,
        source=entries.value(table.source) if "source" in given else base.source,
        initial=entries.value(table.initial) if "initial" in given else base.initial,
        times=table.times or _span(problem, base),
        points=[*entries.points(table.point, f"{key}.point"), *base.points],
        boundary=[*base.boundary, *entries.boundaries(table.boundary, f"{key}.boundary")],
    )


def _span(problem: Problem, experiment: Experiment) -> tuple[float, ...] | None:
    """The first and the last time at which it is read; None if it is steady. Collective."""
    given = [experiment.times, getattr(experiment.data, "times", None)]
    given += [total.time for total in experiment.totals]
    own = [np.ravel(each).astype(float) for each in given if each is not None and np.size(each)]
    ends = [end(each) for each in own for end in (np.nanmin, np.nanmax)]
    ends = [end for each in problem.mesh.comm.allgather(ends) for end in each]
    return tuple(sorted({min(ends), max(ends)})) if ends else None


def _quantity(table: schema.QuantityTable, tagged: TaggedMesh, key: str) -> Quantity:
    keys: dict[str, Any] = dict(table)
    if (tag := keys.pop("tag")) is not None:
        keys["dimension"], keys["where"] = tagged.region(tag, f"{key}.tag")
    if not isinstance(table.flow, Formula | None):
        keys["dimension"], keys["flow"] = tagged.entities(table.flow, f"{key}.flow")
    return Quantity(**keys)
