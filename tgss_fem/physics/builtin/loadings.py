"""What acts on the body in one experiment, as terms of the residual and fixed values."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import collecting_faults
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_nodes, require
from tgss_fem.parallel import Array
from tgss_fem.physics.builtin import forms
from tgss_fem.physics.builtin.boundaries import Locator
from tgss_fem.physics.builtin.coefficients import Coefficients
from tgss_fem.physics.builtin.declarations import kind_of
from tgss_fem.physics.builtin.problem import Boundary, Experiment, Problem
from tgss_fem.physics.pointwise import FixedValues, PointSources, Pointwise, is_unknown, pointwise
from tgss_fem.physics.terms import FormTerm, Term


@dataclass
class Loading:
    """Fluxes and transfers of overlapping entries add up; of fixed values, the last one holds.

    Attributes:
        sources: In the cells and at points.
        keyed, held: All terms, and the nodes of each known fixed value, by their entry's key.
    """

    sources: list[Term] = field(default_factory=list)
    fluxes: list[Term] = field(default_factory=list)
    transfers: list[Term] = field(default_factory=list)
    fixed: FixedValues | None = None
    keyed: dict[str, Term] = field(default_factory=dict)
    held: dict[str, Array] = field(default_factory=dict)

    @property
    def inflows(self) -> list[Term]:
        return [*self.sources, *self.fluxes]


@dataclass(frozen=True, eq=False)
class Sign:
    """A formula with unknowns that must stay positive, or with `strict` off not negative."""

    key: str
    places: Places
    values: Pointwise
    strict: bool


class Loadings:
    """Makes the `Loading` of each experiment. Equal transfers become the very same term, so that
    their experiments can share a matrix. Collective.

    Args:
        ambient: Its coefficient in the forms, counted like u from `level`.
    """

    def __init__(
        self,
        problem: Problem,
        coefficients: Coefficients,
        u: dolfinx.fem.Function,
        ambient: Any,
        level: float,
    ) -> None:
        self._problem, self._coefficients, self._u = problem, coefficients, u
        self._ambient, self._level = ambient, level
        self._nodes, self._unknowns = coefficients.nodes, coefficients.unknowns
        self._v, self._locator = ufl.TestFunction(u.function_space), Locator(self._nodes)
        self._transfers: list[tuple[object, Term]] = []
        self.signs: list[Sign] = []

    def of(self, experiment: Experiment, key: str) -> Loading:
        loading, fixed = Loading(), []
        with collecting_faults() as checked:
            with checked():
                if not (isinstance(experiment.source, Real) and experiment.source == 0):
                    loading.sources.append(self._source(experiment.source, f"{key}.source"))
                    loading.keyed[f"{key}.source"] = loading.sources[-1]
            for number, point in enumerate(experiment.points, start=1):
                with checked():
                    places = self._locator.points(point, name := f"{key}.point[{number}]")
                    rate = pointwise(point.rate, places, self._unknowns, f"{name}.rate")
                    loading.sources.append(PointSources(places, rate))
                    loading.keyed[f"{name}.rate"] = loading.sources[-1]
            for name, entry in self._entries(experiment, key):
                with checked():
                    match kind_of(entry, name):
                        case "flux":
                            loading.fluxes.append(self._flux(entry, name))
                            loading.keyed[f"{name}.flux"] = loading.fluxes[-1]
                        case "transfer":
                            for term in self._transfer(entry, name):
                                loading.transfers.append(term)
                                loading.keyed[f"{name}.transfer"] = term
                        case _:
                            fixed.append((self._locator.held(entry, name), entry.value, name))
                            if not is_unknown(entry.value):
                                loading.held[f"{name}.value"] = fixed[-1][0]
            with checked():
                loading.fixed = self._fixed(fixed) if fixed else None
        return loading

    def _entries(self, experiment: Experiment, key: str) -> Iterator[tuple[str, Boundary]]:
        for prefix, entries in (("", self._problem.boundary), (f"{key}.", experiment.boundary)):
            for number, entry in enumerate(entries, start=1):
                yield f"{prefix}boundary[{number}]", entry

    def _source(self, value: Any, key: str) -> Term:
        density, dx = (
            self._coefficients.density(value, key),
            self._coefficients.measure(ufl.dx, value),
        )
        load = float(value) * self._nodes.mass.array_r if isinstance(value, Real) else None
        return FormTerm(forms.inflow(self._v, density, dx), self._u, self._unknowns, load=load)

    def _flux(self, entry: Boundary, key: str) -> Term:
        subdomain, which = self._locator.facets(entry, key)
        flux = self._coefficients.nodal(entry.flux, f"{key}.flux", which)
        form = forms.inflow(self._v, flux, self._coefficients.measure(ufl.ds(1), entry.flux))
        return FormTerm(form, self._u, self._unknowns, subdomain)

    def _transfer(self, entry: Boundary, key: str) -> list[Term]:
        """Its term, or none if h is zero."""
        nodes, value = self._nodes, entry.transfer
        (subdomain, which), key = self._locator.facets(entry, key), f"{key}.transfer"
        identity: object = value
        if is_unknown(value):
            places = Places.at_nodes(nodes, which)
            self.signs.append(
                Sign(key, places, pointwise(value, places, self._unknowns, key), False)
            )
        else:
            values = at_nodes(nodes, value, key, which)
            require(nodes, nodes.coordinates[which], values, key, lambda h: h >= 0, "≥ 0")
            if not nodes.comm.allreduce(values.any()):
                return []
            identity = values.tobytes()
        identity = identity, [part.tobytes() for ((_, part),) in subdomain.values()]
        for known, term in self._transfers:
            if nodes.comm.allreduce(known == identity, MPI.LAND):
                return [term]
        h = self._coefficients.nodal(value, key, which)
        ds = self._coefficients.measure(ufl.ds(1), value, self._problem.ambient)
        form = forms.transfer(self._u, self._v, h, self._ambient, ds)
        self._transfers.append((identity, FormTerm(form, self._u, self._unknowns, subdomain)))
        return [self._transfers[-1][1]]

    def _fixed(self, entries: list[tuple[Array, Any, str]]) -> FixedValues:
        nodes = self._nodes
        fixed = FixedValues(np.zeros(nodes.owned, dtype=bool), [], self._level)
        with collecting_faults() as checked:
            for held, value, key in reversed(entries):
                which, key = np.flatnonzero(held & ~fixed.held), f"{key}.value"
                fixed.held |= held
                with checked():
                    if is_unknown(value):
                        values = pointwise(
                            value, Places.at_nodes(nodes, which), self._unknowns, key
                        )
                    else:
                        values = Pointwise(at_nodes(nodes, value, key, which))
                    fixed.parts.append((which, values))
        return fixed
