"""What a problem file was understood to say, for `tgss check`. Nothing here solves an equation."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import dolfinx
import numpy as np

from tgss_fem.fem.assembly import integrals
from tgss_fem.fem.nodes import format_point
from tgss_fem.fem.observations import Measurements
from tgss_fem.fem.values import at_nodes, in_cells
from tgss_fem.io.measurements.samples import directions
from tgss_fem.io.problem.data import FileMeasurements
from tgss_fem.io.problem.reading import ProblemFile
from tgss_fem.io.results.marks import as_given
from tgss_fem.io.results.stored import numbered
from tgss_fem.io.results.wording import experiment_title, percent, place_text, with_unit
from tgss_fem.linalg.hashing import distinct_rows
from tgss_fem.parallel import Array, bounding_box, reduced
from tgss_fem.physics.builtin.boundaries import Locator
from tgss_fem.physics.builtin.declarations import declared, kind_of
from tgss_fem.physics.builtin.diffusion import entries
from tgss_fem.physics.builtin.problem import Boundary, Experiment, Problem
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.physics.model import Model
from tgss_fem.physics.points import moves
from tgss_fem.physics.pointwise import is_unknown
from tgss_fem.physics.series import is_number
from tgss_fem.physics.terms import Term, inflow
from tgss_fem.physics.transient.evolution import Evolution
from tgss_fem.physics.transient.rate import of_time
from tgss_fem.physics.transient.series import TimeSeries
from tgss_fem.quoting import printable, quoted
from tgss_fem.unknowns.sensors import SensorsBlock
from tgss_fem.unknowns.shapes import FieldBlock, Shaped, ZonesBlock

_INITIAL = {
    "ambient": "the ambient value",
    "steady": "the steady state under the loads just before",
}


@dataclass
class Drawable:
    """Attributes:
    at_nodes, in_cells: Arrays, by their titles.
    zones: For each array that numbers zones, their names.
    values: The titles of the model's known values that vary.
    places: Where each entry acts as the file puts it, by its key.
    """

    at_nodes: dict[str, Array] = field(default_factory=dict)
    in_cells: dict[str, Array] = field(default_factory=dict)
    zones: dict[str, list[str]] = field(default_factory=dict)
    values: list[str] = field(default_factory=list)
    places: dict[str, str] = field(default_factory=dict)


class Understood:
    """The problem in `lines` of text, and what is `drawable` of it. Collective."""

    def __init__(self, file: ProblemFile, problem: Problem, model: Model) -> None:
        assert isinstance(model.statement, BuiltinStatement)
        self._statement = model.statement
        self._file, self._model, self._nodes = file, model, model.nodes
        self._comm, self._locator = model.nodes.comm, Locator(model.nodes)
        self._given = problem  # The model's own has formulas in the place of measured series.
        self._evolution: Evolution | None = None
        self.drawable, unknowns = Drawable(), model.unknowns
        # The true start is found by solving; totals are given for this stand-in.
        unknowns.assign(unknowns.physical(unknowns.start({b.name: 1.0 for b in unknowns})))
        self.lines = [printable(file.title, 200)] if file.title else []
        self.lines += [*self._mesh(), *self._equation(), "Unknowns"]
        for block in unknowns:
            self.lines += self._unknown(block)
        for index, table in enumerate(file.experiment):
            self.lines.append(experiment_title(index + 1, table.name))
            self.lines += [*self._loading(index), *self._data(index), *self._totals(index)]

    def _where(self, points: Array, closely: bool = False) -> str:
        """The box around every rank's points, to a thousandth of the mesh's length or its own."""
        nodes, ranges = self._nodes, []
        low, high = bounding_box(self._comm, points)
        length = (closely and (high - low).max()) or nodes.length
        for axis in nodes.axes:
            a, b = (place_text(end[axis], length) for end in (low, high))
            ranges.append(f"{'xyz'[axis]} = {a}" if a == b else f"{'xyz'[axis]} from {a} to {b}")
        return ", ".join(ranges)

    def _range(self, values: Array) -> str | None:
        """None if they are all the same."""
        (low,), (high,) = bounding_box(self._comm, values[:, None])
        return f"from {low:.5g} to {high:.5g}" if high - low > 1e-9 * max(-low, high) else None

    def _mesh(self) -> Iterator[str]:
        nodes, table = self._nodes, self._file.mesh
        cells = nodes.mesh.topology.index_map(nodes.dimension).size_global
        measure = ["length", "area", "volume"][nodes.dimension - 1]
        name = "a box" if table.file is None else printable(table.file.name)
        yield f"Mesh: {name}" + (f", with refine = {table.refine}" if table.refine else "")
        yield (
            f"  {nodes.count:,} nodes, {cells:,} {nodes.mesh.topology.cell_type.name} cells, "
            f"{measure} {nodes.measure:.5g}"
        )
        yield f"  {self._where(nodes.coordinates)}"
        if not self._model.dofs.are_nodes:
            yield f"  u is of second order, with {self._model.dofs.count:,} values"

    def _equation(self) -> Iterator[str]:
        problem, drawable = self._model.problem, self.drawable
        rate = "−" if problem.storage is None else "storage · du/dt − "
        yield f"Equation: {rate}div(diffusion · grad u) + c (u − ambient) = source"
        named = {k.removeprefix("model."): v for k, v in entries(problem.diffusion).items()}
        others = {"ambient": self._given.ambient, "c": problem.c, "storage": problem.storage}
        for key, value in (named | others).items():
            if value is None:
                continue
            varies, known = None, self._statement.known_c if key == "c" else None
            if not (isinstance(value, Real) or is_unknown(value) or _is_timed(value)):
                sampled, arrays = (
                    (at_nodes, drawable.at_nodes)
                    if key == "ambient"
                    else (in_cells, drawable.in_cells)
                )
                if varies := self._range(
                    values := sampled(self._nodes, value if known is None else known, key)
                ):
                    arrays[key] = values
                    drawable.values.append(key)
            line = f"  {key} = {as_given(value)}" + (f", {varies}" if varies else "")
            if known is not None and (
                total := reduced(self._comm, integrals(self._nodes.space, known).sum())
            ):
                line += f"; total {total:.5g}"
            yield line

    def _unknown(self, block: Shaped) -> Iterator[str]:
        facts = [
            {"constant": "one number", "zones": "a number in each zone"}.get(block.shape, "a field")
        ]
        if isinstance(block, SensorsBlock):
            facts = [f"a number at each of {len(block.positions):,} positions"]
        if block.unit:
            facts.append(f"in {printable(block.unit)}")
        if isinstance(block, FieldBlock) and block.prior:
            facts[0] += f' with prior = "{block.prior}"'
        if np.isfinite(block.lower):
            facts.append(
                "positive" if block.logarithmic and not block.lower else f"≥ {block.lower:g}"
            )
        if np.isfinite(block.upper):
            facts.append(f"≤ {block.upper:g}")
        if block.initial is not None:
            start = block.initial[block.sought]
            facts.append(f"initial {self._range(start) or self._first(start)}")
        if block.start is not None:
            start = block.start[block.sought]
            facts.append(f"start {self._range(start) or self._first(start)}")
        if block.sd is not None:
            by_zone = block.sds is not None and self._range(block.sds[block.sought])
            facts.append(f"sd {by_zone or format(block.sd, 'g')}")
        if isinstance(block, FieldBlock) and block.covariance is not None:
            facts.append(f"covariance {printable(block.covariance.text)}")
        if isinstance(block, FieldBlock) and block.known is not None:
            facts.append(f"fixed at {self._comm.allreduce(int(np.sum(~block.sought))):,} nodes")
            title = f"Where {block.name} is fixed"
            held = self._nodes.function(1.0 * ~block.sought).x.array[self._nodes.cells].all(axis=1)
            self.drawable.in_cells[title], self.drawable.zones[title] = held, ["sought", "fixed"]
        yield f"  {block.name}: {', '.join(facts)}"
        if isinstance(block, ZonesBlock):
            yield from self._zones(block)
        table = self._file.unknown.get(block.name, self._file.coefficient).observed
        if table is not None and (given := declared(self._model.problem)[block.name].observed):
            line, present = self._values(given.data, f"observed in {printable(table.file.name)}")
            yield f"  {line}"
            yield f"    {self._sigma(given, present)}"

    def _first(self, values: Array) -> str:
        return f"{bounding_box(self._comm, values[:, None])[0][0]:.5g}"

    def _zones(self, block: ZonesBlock) -> Iterator[str]:
        nodes, title = self._nodes, f"Zones of {block.name}"
        self.drawable.in_cells[title], self.drawable.zones[title] = block.zone_of, list(block.names)
        sizes, sought, values = self._comm.bcast((block.weights, block.sought, block.values))
        for i, name in enumerate(block.names):
            corners = nodes.coordinates[np.unique(nodes.cells[block.zone_of == i])]
            fixed = "" if sought[i] else f"fixed at {values[i]:g}; "
            share = 100 * sizes[i] / nodes.measure
            yield f"    {quoted(name)}: {fixed}{share:.3g} % of the mesh; {self._where(corners)}"

    def _show_strongest(self, terms: list[Term]) -> list[str]:
        """Set the clock to where these loads are strongest, and say when; nothing if they stay."""
        names = of_time({name for term in terms for name in term.unknowns})
        if (evolution := self._evolution) is None or not names:
            return []
        times = np.linspace(0, evolution.times[-1], 1001)[1:]
        sizes = [np.abs(evolution.clock.schedules[name](times)) for name in names]
        time = times[np.argmax(sum(each / (each.max() or 1) for each in sizes))]
        evolution.clock.show_time(time)
        return [f"t = {time:.4g}"]

    def _total(self, terms: list[Term]) -> str:
        conditions = self._show_strongest(terms)
        total = reduced(self._comm, inflow(terms, self._model.dofs.owned).sum())
        names = {name for term in terms for name in term.unknowns}
        for name in sorted(names.difference(of_time(names))):
            values = self._model.unknowns[name].values
            conditions.append(f"{name} {self._range(values) or '= ' + self._first(values)}")
        if any(term.has_slope for term in terms):
            conditions.append(f"u = {self._model.level:g}")
        return f"{total:.5g}" + (f" for {', '.join(conditions)}" if conditions else "")

    def _loading(self, index: int) -> Iterator[str]:
        model, key, table = self._model, f"experiment[{index + 1}]", self._file.experiment[index]
        experiment, loading = self._given.experiments[index], self._statement.loadings[index]
        self._evolution = self._statement.equations[index].evolution
        if model.source(index) is not None:
            terms = [loading.keyed[f"{key}.source"]]
            yield f"  source = {as_given(experiment.source)}; total {self._total(terms)}"
            load = model.dofs.load_at_nodes(inflow(terms, model.dofs.owned))
            if self._range(values := load / self._nodes.mass.array_r):
                self.drawable.at_nodes[numbered("source", index + 1)] = values
        for n, (point, given) in enumerate(zip(experiment.points, table.point, strict=True), 1):
            name, places = f"{key}.point[{n}]", loading.points[n - 1].positions
            place = "point" if given.tag is None else f"tag {quoted(str(given.tag))}"
            self.drawable.places[name] = place if given.tag is not None else f"point[{n}]"
            total = self._total([loading.keyed[f"{name}.rate"]])
            at = f"at = [{', '.join(map(as_given, point.at))}], from " if moves(point) else ""
            at += self._where(places)
            yield f"  {place}: rate = {as_given(point.rate)}; total {total}; {at}"
        shared = "", self._given.boundary, self._file.boundary
        for prefix, own, tables in (shared, (f"{key}.", experiment.boundary, table.boundary)):
            for n, (entry, written) in enumerate(zip(own, tables, strict=True), start=1):
                yield self._boundary(entry, written, f"{prefix}boundary[{n}]", loading.keyed)
        others = "any other" if experiment.boundary or model.problem.boundary else "the whole"
        yield f"  {others} boundary is insulated"
        yield f"  total inflow of sources, points and fluxes: {self._total(loading.inflows)}"

    def _place(self, table: Any, key: str) -> str:
        text = as_given(table.where) if table.tag is None else str(table.tag)
        self.drawable.places[key] = f"{'where' if table.tag is None else 'tag'} {quoted(text)}"
        return self.drawable.places[key]

    def _totals(self, index: int) -> Iterator[str]:
        pairs = self._model.problem.experiments[index].totals, self._file.experiment[index].total
        for number, (total, table) in enumerate(zip(*pairs, strict=True), start=1):
            key = f"experiment[{index + 1}].total[{number}]"
            points = self._nodes.coordinates[np.flatnonzero(self._locator.held(total, key))]
            yield (
                f"  {self._place(table, key)}: measured flow out of the body = {total.value:.6g}; "
                f"{self._sigma(total, np.ones(1, dtype=bool))}; {self._where(points)}"
            )

    def _boundary(self, entry: Boundary, table: Any, key: str, terms: dict[str, Term]) -> str:
        nodes, kind, place = self._nodes, kind_of(entry, key), self._place(table, key)
        if kind == "value":
            which = np.flatnonzero(self._locator.held(entry, key))
        else:
            facets = self._locator.facets(entry, key)
            which, place = (
                facets.entries(nodes.space),
                place + ", inside the mesh" * facets.has_inner,
            )
        facts = [f"{kind} = {as_given(value := getattr(entry, kind))}"]
        known = not (is_unknown(value) or _is_timed(value))
        if known and (varies := self._range(at_nodes(nodes, value, key, which))):
            facts[0] += f", {varies}"
        if entry.ambient is not None:
            facts.append(f"ambient = {as_given(entry.ambient)}")
        if kind == "flux":
            facts.append(f"total {self._total([terms[f'{key}.flux']])}")
        return f"  {place}: {'; '.join(facts)}; {self._where(nodes.coordinates[which])}"

    def _data(self, index: int) -> Iterator[str]:
        experiment, table = self._model.problem.experiments[index], self._file.experiment[index]
        assert isinstance(experiment.data, FileMeasurements)
        names = ", ".join(dict.fromkeys(each.file.name for each in table.files))
        line, present = self._values(experiment.data, f"data {printable(names, 100)}")
        yield line
        if table.is_transient:
            yield from self._times(experiment.data, table)
            named = isinstance(table.initial, str)
            yield (
                "  u at t = 0: "
                f"{_INITIAL[table.initial] if named else as_given(experiment.initial)}"
            )
        if self._comm.allreduce(int(present.sum())):
            yield from self._noise(experiment, present)
        for name, plain in (("gain", 1), ("bias", 0)):
            if not is_number(value := getattr(experiment, name), plain):
                yield f"  {name} = {as_given(value)}"

    def _times(self, data: FileMeasurements, table: Any) -> Iterator[str]:
        points, _, times = measured(data)
        assert times is not None
        (first,), (last,) = bounding_box(self._comm, times[:, None])
        places = np.concatenate(self._comm.allgather(points[distinct_rows(points)[0]]))
        count = len(distinct_rows(places)[0])
        span = with_unit(f"from t = {first:.5g} to {last:.5g}", data.time_unit)
        origin = f"; t = 0 is {printable(data.origin)}" if data.origin else ""
        yield f"  {count:,} sensor{'s' * (count > 1)}, read {span}{origin}"
        if early := self._comm.allreduce(int(np.sum(times < 0))):
            yield f"  {early:,} readings before t = 0 show the initial state"
        for logger in table.logger:
            own = (points[:, directions(len(logger.at), self._nodes.axes)] == logger.at).all(axis=1)
            yield (
                f"    logger {printable(logger.data.file.name)} at {format_point(logger.at)}: "
                f"{self._comm.allreduce(int(own.sum())):,} readings; t {self._range(times[own])}"
            )

    def _values(self, data: Measurements, label: str) -> tuple[str, Array]:
        """A line on a file's values, and which of this rank's rows have one."""
        (points, values, _), present = measured(data), ~np.isnan(np.asarray(data.values))
        count, given = map(int, reduced(self._comm, [len(values), len(present)]))
        missing = f", {given - count:,} missing" if given > count else ""
        line = f"  {label}: {count:,} values"
        if count:
            line += f" {self._range(values) or 'of ' + self._first(values)}{missing}"
            line += f"; {self._where(points, closely=True)}"
        return line, present

    def _sigma(self, keys: Any, present: Array) -> str:
        parts, share = [], keys.relative_sigma
        if keys.sigma is not None:
            sigma = np.broadcast_to(keys.sigma, present.shape)[present]
            if share is None or self._comm.allreduce(bool(sigma.any())):
                parts.append(self._range(sigma) or f"= {self._first(sigma)}")
        if share is not None:
            text = f"{percent(share)} of the reading"
            parts.append(f"and {text}, added in quadrature" if parts else f"= {text}")
        return f"sigma {' '.join(parts) or 'is to be estimated from the data'}"

    def _noise(self, experiment: Experiment, present: Array) -> Iterator[str]:
        yield f"  {self._sigma(experiment, present)}"
        if experiment.sigma_fixed:
            yield "  sigma is used as stated, whatever the data show"
        if experiment.correlation == "none":
            yield "  the noise is taken to be uncorrelated"
        if (name := experiment.noise) is not None:
            experiments = enumerate(self._model.problem.experiments, start=1)
            others = [str(n) for n, e in experiments if e.noise == name and e is not experiment]
            sharing = f"experiment{'s' * (len(others) > 1)} {', '.join(others)}"
            yield f"  instrument {quoted(name)}: its noise model is shared with " + (
                sharing if others else "no other experiment"
            )


def measured(data: Measurements | dolfinx.fem.Function | None) -> tuple[Array, Array, Array | None]:
    """This rank's share of a file's points, values and times, inside the mesh or not."""
    assert isinstance(data, Measurements)
    points, values = np.asarray(data.points), np.asarray(data.values)
    present = ~np.isnan(values)
    times = None if data.times is None else np.asarray(data.times)[present]
    return points[present], values[present], times


def _is_timed(value: object) -> bool:
    return isinstance(value, TimeSeries) or getattr(value, "uses_time", False)
