"""What acts on the body in one experiment, as terms of the residual and fixed values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from tgss_fem.errors import collecting_faults
from tgss_fem.fem.facets import Facets
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_nodes, require
from tgss_fem.formulas import Formula
from tgss_fem.parallel import Array
from tgss_fem.physics.builtin import forms
from tgss_fem.physics.builtin.boundaries import Locator
from tgss_fem.physics.builtin.coefficients import Coefficients
from tgss_fem.physics.builtin.declarations import kind_of
from tgss_fem.physics.builtin.problem import Boundary, Experiment, Problem
from tgss_fem.physics.builtin.signs import Sign
from tgss_fem.physics.points import MovingSource, PointSources, point_term
from tgss_fem.physics.pointwise import FixedValues, Pointwise, is_unknown, pointwise
from tgss_fem.physics.series import is_number
from tgss_fem.physics.terms import Term


@dataclass(frozen=True, eq=False)
class Exchange:
    """A flux or a transfer.

    Attributes:
        over: Gives the same term over some of its facets.
        drives: It may move u from the ambient value.
    """

    facets: Facets
    term: Term
    over: Callable[[Facets], Term]
    drives: bool = True
    sign: Sign | None = None


@dataclass
class Loading:
    """Fluxes and transfers of overlapping entries add up; of fixed values, the last one holds.

    Attributes:
        keyed: All terms, by their entry's key.
        held: Each entry with a fixed value, and the entries of the state on it, by its key.
    """

    source: Term | None = None
    points: list[PointSources | MovingSource] = field(default_factory=list)
    fluxes: list[Exchange] = field(default_factory=list)
    transfers: list[Exchange] = field(default_factory=list)
    fixed: FixedValues | None = None
    keyed: dict[str, Term] = field(default_factory=dict)
    held: dict[str, tuple[Boundary, Array]] = field(default_factory=dict)

    @property
    def inflows(self) -> list[Term]:
        sources = [self.source] if self.source else []
        return [*sources, *self.points, *(each.term for each in self.fluxes)]


class Loadings:
    """Makes the `Loading` of each experiment. Equal transfers become the very same term, so that
    their experiments can share a matrix. Collective.

    Args:
        ambient: Its coefficient in the forms, counted like u from the level.
    """

    def __init__(self, problem: Problem, coefficients: Coefficients, ambient: Any) -> None:
        self._problem, self._coefficients, self._ambient = problem, coefficients, ambient
        self._nodes, self._dofs = coefficients.nodes, coefficients.dofs
        self.locator = Locator(self._nodes)
        self._transfers: list[tuple[object, Exchange]] = []

    def of(self, experiment: Experiment, key: str) -> Loading:
        loading, unknowns = Loading(), self._coefficients.unknowns
        with collecting_faults() as checked:
            with checked():
                if not is_number(experiment.source, 0):
                    loading.source = self._source(experiment.source, f"{key}.source")
                    loading.keyed[f"{key}.source"] = loading.source
            for number, point in enumerate(experiment.points, start=1):
                with checked():
                    name = f"{key}.point[{number}]"
                    loading.points.append(point_term(self._dofs, point, unknowns, name))
                    loading.keyed[f"{name}.rate"] = loading.points[-1]
            for name, entry in self._entries(experiment, key):
                with checked():
                    match kind_of(entry, name):
                        case "flux":
                            loading.fluxes.append(self._flux(entry, name))
                            loading.keyed[f"{name}.flux"] = loading.fluxes[-1].term
                        case "transfer":
                            for exchange in self._transfer(entry, name):
                                loading.transfers.append(exchange)
                                loading.keyed[f"{name}.transfer"] = exchange.term
                        case _:
                            held = self.locator.held(entry, name, self._dofs.space)
                            loading.held[name] = entry, held
            with checked():
                loading.fixed = self._fixed(loading.held) if loading.held else None
        return loading

    def _entries(self, experiment: Experiment, key: str) -> Iterator[tuple[str, Boundary]]:
        for prefix, entries in (("", self._problem.boundary), (f"{key}.", experiment.boundary)):
            for number, entry in enumerate(entries, start=1):
                yield f"{prefix}boundary[{number}]", entry

    def _source(self, value: Any, key: str) -> Term:
        own = self._coefficients
        density = own.density(value, key)
        dx = ufl.dx(degree=own.degree_in_cells({key: value}, is_source=True))
        return own.term(forms.inflow(own.v, density, dx))

    def _exchange(
        self, facets: Facets, form: Callable[[ufl.Measure], ufl.Form], values: dict[str, Any]
    ) -> tuple[Facets, Term, Callable[[Facets], Term]]:
        own = self._coefficients
        degree = own.quadrature.degree(values, lambda: facets.integrator)

        def over(some: Facets) -> Term:
            return own.term(some.integral(form, degree), some.subdomains)

        return facets, over(facets), over

    def _flux(self, entry: Boundary, key: str) -> Exchange:
        own, facets, key = self._coefficients, self.locator.facets(entry, key), f"{key}.flux"
        flux = own.on_facets(entry.flux, key, facets)
        parts = self._exchange(facets, lambda ds: forms.inflow(own.v, flux, ds), {key: entry.flux})
        return Exchange(*parts)

    def _transfer(self, entry: Boundary, name: str) -> list[Exchange]:
        """Its exchange, or none if h is zero."""
        own, nodes, value = self._coefficients, self._nodes, entry.transfer
        facets, key = self.locator.facets(entry, name), f"{name}.transfer"
        which, same = facets.entries(nodes.space), [facets.marked.tobytes(), value, entry.ambient]
        if not is_unknown(value):
            values = at_nodes(nodes, value, key, which)
            require(nodes, nodes.coordinates[which], values, key, lambda h: h >= 0, "≥ 0")
            same[1] = values.tobytes() if self._dofs.are_nodes else _identity(value)
        same[2] = _identity(entry.ambient)
        for known, exchange in self._transfers:
            if nodes.comm.allreduce(known == same, MPI.LAND):
                return [exchange]
        h, sign = own.on_facets(value, key, facets), None
        if is_unknown(value):
            places = Places.at_nodes(nodes, which)
            sign = Sign(key, places, [[own.pointwise(value, places, key)]], False)
        elif own.is_zero(h):
            return []
        ambient, given = self._ambient, {key: value, "model.ambient": self._problem.ambient}
        if entry.ambient is not None:
            given = {key: value, f"{name}.ambient": entry.ambient}
            ambient = own.nodal(entry.ambient, f"{name}.ambient", facets) - own.level
        parts = self._exchange(
            facets, lambda ds: forms.transfer(own.u, own.v, h, ambient, ds), given
        )
        self._transfers.append((same, Exchange(*parts, entry.ambient is not None, sign)))
        return [self._transfers[-1][1]]

    def _fixed(self, entries: dict[str, tuple[Boundary, Array]]) -> FixedValues:
        own = self._coefficients
        fixed = FixedValues(np.zeros(self._dofs.owned, dtype=bool), [], float(own.level.value))
        with collecting_faults() as checked:
            for name, (entry, held) in reversed(entries.items()):
                which, key = np.flatnonzero(held & ~fixed.held), f"{name}.value"
                fixed.held |= held
                with checked():
                    if is_unknown(entry.value):
                        values = pointwise(entry.value, self._dofs.places(which), own.unknowns, key)
                    else:
                        values = Pointwise(own.at_entries(entry.value, key, which))
                    fixed.parts.append((which, values))
        return fixed


def _identity(value: Any) -> object:
    """Equal for values that are surely the same. On a Function, == would not tell."""
    return value if value is None or isinstance(value, Real | Formula) else ("object", id(value))
