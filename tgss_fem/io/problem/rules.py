"""The rules that tie keys of a problem file together.

They read the raw tables, so that they are reported along with the faults of single keys. A value
that is itself invalid is passed over: the schema reports it.
"""

import math
from collections.abc import Iterator
from typing import Any

from tgss_fem.io.measurements.options import misplaced_keys
from tgss_fem.io.problem import schema
from tgss_fem.io.problem.faults import Fault, Location, intended_key, shown
from tgss_fem.io.problem.schema import MAX_CELLS, MAX_REFINE, is_number, unquote_hint
from tgss_fem.iteration.settings import METHODS, setting_faults
from tgss_fem.physics.noise_keys import noise_faults
from tgss_fem.physics.quantities.declaration import kind_faults
from tgss_fem.quoting import suggestion

Raw = dict[str, Any]


def rule_faults(document: Raw, simulate: bool) -> Iterator[Fault]:
    mesh = table_in(document, "mesh")
    if isinstance(document.get("mesh"), dict):
        yield from _mesh_faults(mesh)
        yield from _box_faults(mesh, table_in(document, "simulate") if simulate else None)
    ambient, shared = (
        table_in(document, "model").get("ambient", 0),
        entries_in(document, "boundary", ()),
    )
    for at, boundary in shared:
        yield from _boundary_faults(boundary, at, mesh)
    for at, experiment in entries_in(document, "experiment", ()):
        yield from _experiment_faults(experiment, at, simulate)
        boundaries = entries_in(experiment, "boundary", at)
        for boundary_at, boundary in boundaries:
            yield from _boundary_faults(boundary, boundary_at, mesh)
        for point_at, point in entries_in(experiment, "point", at):
            yield from _exactly_one(point, schema.Point, point_at, ("at", "tag"))
            yield from _tag_faults(point, point_at, mesh, "at")
        for total_at, total in entries_in(experiment, "total", at):
            yield from _total_faults(total, total_at, mesh, simulate)
        if not _may_be_driven(experiment, [entry for _, entry in shared + boundaries], ambient):
            yield Fault(
                at,
                "nothing drives it, so u = ambient whatever c is; give a source, "
                "a boundary flux or a fixed value other than ambient",
            )
    yield from _forecast_faults(document, mesh)
    yield from _noise_faults(entries_in(document, "experiment", ()))
    yield from _solver_faults(table_in(document, "solver"))


def _forecast_faults(document: Raw, mesh: Raw) -> Iterator[Fault]:
    for at, scenario in entries_in(document, "scenario", ()):
        for boundary_at, boundary in entries_in(scenario, "boundary", at):
            yield from _boundary_faults(boundary, boundary_at, mesh)
        for point_at, point in entries_in(scenario, "point", at):
            yield from _exactly_one(point, schema.Point, point_at, ("at", "tag"))
            yield from _tag_faults(point, point_at, mesh, "at")
    for name, table in table_in(document, "quantity").items():
        if isinstance(table, dict):
            at, given = ("quantity", name), meant_keys(table, schema.QuantityTable)
            for key, message in kind_faults({key for key in given if key}):
                yield Fault((*at, key) if key else at, message)
            if "where" in table and "tag" in table:
                yield Fault(at, "has where and tag; keep only one of them")
            yield from _tag_faults(table, at, mesh, "where")


def table_in(parent: Raw, key: str) -> Raw:
    return parent[key] if isinstance(parent.get(key), dict) else {}


def entries_in(parent: Raw, key: str, at: Location) -> list[tuple[Location, Raw]]:
    entries = parent[key] if isinstance(parent.get(key), list) else [parent.get(key)]
    return [((*at, key, i), entry) for i, entry in enumerate(entries) if isinstance(entry, dict)]


def meant_keys(table: Raw, model: type[schema.Table]) -> set[str | None]:
    """The keys given, misspelt ones included, so that one slip is one fault."""
    return {key if key in model.model_fields else intended_key(key, model) for key in table}


def _exactly_one(
    table: Raw, model: type[schema.Table], at: Location, keys: tuple[str, ...]
) -> Iterator[Fault]:
    if len(given := [key for key in keys if key in table]) > 1:
        yield Fault(at, f"has {' and '.join(given)}; keep only one of them")
    elif meant_keys(table, model).isdisjoint(keys):
        yield Fault(at, f"needs one of {', '.join(keys)}; add it")


def _mesh_faults(mesh: Raw) -> Iterator[Fault]:
    yield from _exactly_one(mesh, schema.MeshTable, ("mesh",), ("file", "box"))
    if "box" in mesh and "file" not in mesh and "cells" not in meant_keys(mesh, schema.MeshTable):
        yield Fault(("mesh", "cells"), "is missing; give the box's cell counts, as in [64, 64]")
    if "file" in mesh and "cells" in mesh and "box" not in mesh:
        yield Fault(("mesh", "cells"), "applies only to a box; use refine for a finer mesh")


def _box_faults(mesh: Raw, simulation: Raw | None) -> Iterator[Fault]:
    try:
        dimension = len(schema.corners(mesh.get("box"))[0])
        cells = schema.cell_counts(mesh.get("cells"))
        refine = schema.whole_number(mesh.get("refine", 0), 0, MAX_REFINE)
        if simulation is not None:
            refine += schema.whole_number(simulation.get("refine", 1), 0, MAX_REFINE)
    except ValueError:
        return
    at, given = ("mesh", "cells"), shown(mesh["cells"])
    if len(cells) != dimension:
        yield Fault(at, f"{given} does not suit a {dimension}-D box; give a count per direction")
    elif (total := math.prod(cells) * 2 ** (dimension * refine)) > MAX_CELLS:
        refined = f" after {refine} refinement(s)" if refine else ""
        yield Fault(
            at, f"{given} makes {total:.3g} cells{refined}; stay within the limit of {MAX_CELLS:,}"
        )


def _experiment_faults(experiment: Raw, at: Location, simulate: bool) -> Iterator[Fault]:
    if not simulate and meant_keys(experiment, schema.Experiment).isdisjoint({"data", "logger"}):
        yield Fault((*at, "data"), 'is missing; name the measurements, as in data = "u.csv"')
    if "sensors" in experiment and "pixels" in experiment:
        yield Fault(at, "has sensors and pixels; keep only one of them")
    data = table_in(experiment, "data")
    is_grid = "extent" in meant_keys(data, schema.DataFile) or "pixels" in experiment
    for key, message in misplaced_keys(data, is_grid):
        yield Fault((*at, "data", key), message)


def _noise_faults(experiments: list[tuple[Location, Raw]]) -> Iterator[Fault]:
    # A misspelt key counts as the one that was meant, so that one slip is one fault.
    tables = [
        {
            intended_key(key, schema.Experiment) or key: value
            for key, value in table.items()
            if key not in schema.Experiment.model_fields
        }
        | table
        for _, table in experiments
    ]
    for index, key, message in noise_faults(tables, shown):
        at, table = experiments[index]
        if key in table or key not in tables[index]:
            yield Fault((*at, key), message)


def _boundary_faults(boundary: Raw, at: Location, mesh: Raw) -> Iterator[Fault]:
    yield from _exactly_one(boundary, schema.Boundary, at, ("where", "tag"))
    yield from _exactly_one(boundary, schema.Boundary, at, ("flux", "value", "transfer"))
    yield from _tag_faults(boundary, at, mesh, "where")
    if "ambient" in boundary and ("flux" in boundary or "value" in boundary):
        yield Fault((*at, "ambient"), "applies only to a transfer; remove it")


def _total_faults(total: Raw, at: Location, mesh: Raw, simulate: bool) -> Iterator[Fault]:
    yield from _exactly_one(total, schema.Total, at, ("where", "tag"))
    yield from _tag_faults(total, at, mesh, "where")
    if not simulate and "value" not in meant_keys(total, schema.Total):
        yield Fault((*at, "value"), "is missing; give the measured flow out of the body")
    yield from stated_noise_faults(total, schema.Total, at)


def stated_noise_faults(table: Raw, model: type[schema.Table], at: Location) -> Iterator[Fault]:
    if meant_keys(table, model).isdisjoint({"sigma", "relative_sigma"}):
        yield Fault((*at, "sigma"), "is missing; give it, or relative_sigma")


def _tag_faults(entry: Raw, at: Location, mesh: Raw, other_key: str) -> Iterator[Fault]:
    if "tag" in entry and "box" in mesh and "file" not in mesh:
        yield Fault(
            (*at, "tag"),
            f"{shown(entry['tag'])} is not valid, as a box has no tags; use {other_key}",
        )


def _may_be_driven(experiment: Raw, boundaries: list[Raw], ambient: Any) -> bool:
    """False only where it is plain that u equals the ambient value everywhere."""

    def differs(table: Raw, key: str, rest: Any, model: type[schema.Table]) -> bool:
        if key not in table:
            return key in meant_keys(table, model)
        return table[key] not in (rest, str(rest)) or isinstance(table[key], bool)

    return (
        isinstance(ambient, str | dict)
        or differs(experiment, "source", 0, schema.Experiment)
        or experiment.get("initial", "ambient") not in ("ambient", "steady", ambient)
        or differs(experiment, "point", [], schema.Experiment)
        or any(isinstance(experiment.get(key), str) for key in ("gain", "bias"))
        or any(differs(boundary, "ambient", ambient, schema.Boundary) for boundary in boundaries)
        or (not boundaries and differs(experiment, "boundary", [], schema.Experiment))
        or any(differs(boundary, "flux", 0, schema.Boundary) for boundary in boundaries)
        or any(differs(boundary, "value", ambient, schema.Boundary) for boundary in boundaries)
    )


def _solver_faults(solver: Raw) -> Iterator[Fault]:
    oversized = [key for key, v in solver.items() if type(v) is int and not is_number(v)]
    for key in oversized:
        yield Fault(("solver", key), f"{shown(solver[key])} is not valid; give a smaller one")
    for key, message in setting_faults({k: v for k, v in solver.items() if k not in oversized}):
        if key in solver:
            message = message.replace(repr(solver[key]), shown(solver[key]), 1)
        similar = suggestion(str(solver[key]), METHODS) if key == "method" else ""
        yield Fault(("solver", key), message + unquote_hint(solver.get(key)) + similar)
