"""Forms cut into summands, so that what experiments have in common is compiled and assembled once.

A summand is taken without its numerical factor and without the number of its subdomain. So a
current into any of 32 electrodes needs one compiled form, and 32 vectors.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import CoefficientDerivative, Division, Product, RealValue, Sum

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import position
from tgss_fem.fem.meshes import cells_at_facets
from tgss_fem.fem.nodes import Nodes
from tgss_fem.parallel import Array


@dataclass(frozen=True, eq=False)
class Piece:
    """One summand. Equal ones are the very same object.

    Attributes:
        entities: What it is integrated over, as DOLFINx lists that; None for everywhere.
        terminals: Its Functions and Constants.
    """

    integral: ufl.Integral
    entities: Array | None
    terminals: tuple[Any, ...]
    arguments: tuple[Any, ...]
    signature: str

    def has(self, terminal: object) -> bool:
        return position(terminal, self.terminals) >= 0


type Summands = tuple[tuple[float, Piece], ...]


class Cutter:
    """Remembers the pieces of the forms that it has cut. Collective."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._of_integrals: dict[int, tuple[ufl.Integral, Summands]] = {}
        self._pieces: dict[Hashable, Piece] = {}
        self._subdomains: dict[Hashable, Array] = {}

    def __call__(self, form: object, key: str) -> Summands:
        if not isinstance(form, ufl.Form) or form.empty():
            raise InputError(
                f"{key} is {type(form).__name__}; give a UFL form with at least one integral, "
                "such as (…) * ufl.dx, and without == 0"
            )
        for each in form.integrals():
            if id(each) not in self._of_integrals:
                self._of_integrals[id(each)] = each, tuple(self._cut(each, key))
        return sum((self._of_integrals[id(each)][1] for each in form.integrals()), ())

    def _cut(self, integral: ufl.Integral, key: str) -> Iterator[tuple[float, Piece]]:
        if integral.ufl_domain() != self._nodes.mesh.ufl_domain():
            raise InputError(f"{key} has an integral over another mesh; use the state's")
        if integral.integral_type() == "interior_facet":
            self._check_both_sides(integral, key)
        integrand, entities = integral.integrand(), self._entities(integral, key)
        if has_type(integrand, CoefficientDerivative):
            integrand = expand_derivatives(integrand)
        kind, metadata = integral.integral_type(), integral.metadata()
        for factor, rest in _summands(integrand):
            plain = ufl.Integral(rest, kind, integral.ufl_domain(), "everywhere", metadata, None)
            form = ufl.Form([plain])
            terminals = (*form.coefficients(), *form.constants())
            self._check(terminals, key)
            try:
                piece = Piece(plain, entities, terminals, form.arguments(), form.signature())
            except ValueError as error:
                raise InputError(f"{key} is not a valid form: {error}") from None
            identity = piece.signature, id(entities), *map(id, terminals)
            yield factor, self._pieces.setdefault(identity, piece)

    @cached_property
    def _one_sided(self) -> Array:
        """This rank's inner facets whose second cell it does not hold, not even as a ghost."""
        mesh = self._nodes.mesh
        everywhere, dimension = cells_at_facets(mesh), mesh.topology.dim
        here = np.diff(mesh.topology.connectivity(dimension - 1, dimension).offsets)
        return np.flatnonzero(here[: len(everywhere)] < everywhere)

    def _check_both_sides(self, integral: ufl.Integral, key: str) -> None:
        facets, tags, ids = self._one_sided, integral.subdomain_data(), integral.subdomain_id()
        if hasattr(tags, "indices") and ids not in ("everywhere", "otherwise"):
            facets = np.intersect1d(facets, tags.indices[np.isin(tags.values, ids)])
        if self._nodes.comm.allreduce(len(facets)):
            raise InputError(
                f"{key} integrates over dS between the cells of two ranks, and the mesh has no "
                "ghost cells; create it with ghost_mode=dolfinx.mesh.GhostMode.shared_facet"
            )

    def _check(self, terminals: Sequence[Any], key: str) -> None:
        for each in terminals:
            if not isinstance(each, dolfinx.fem.Function | dolfinx.fem.Constant):
                raise InputError(
                    f"{key} holds {each}, which has no value; give a Function or a Constant of "
                    "dolfinx.fem"
                )
            if (
                isinstance(each, dolfinx.fem.Function)
                and each.function_space.mesh is not self._nodes.mesh
            ):
                raise InputError(
                    f"{key} holds the Function {each.name!r} of another mesh; interpolate it onto "
                    "the state's"
                )

    def _entities(self, integral: ufl.Integral, key: str) -> Array | None:
        kind, tags, ids = (
            integral.integral_type(),
            integral.subdomain_data(),
            integral.subdomain_id(),
        )
        if ids in ("everywhere", "otherwise"):
            return None
        ids = ids if isinstance(ids, tuple) else (ids,)
        if (identity := (kind, id(tags), ids)) in self._subdomains:
            return self._subdomains[identity]
        measure = ufl.measure.integral_type_to_measure_name[kind]
        if tags is None:
            raise InputError(
                f"{key} integrates over {measure}({ids[0]}) with no tags; make the measure with "
                f'ufl.Measure("{measure}", domain=mesh, subdomain_data=tags)'
            )
        found = dict(
            dolfinx.fem.forms.get_integration_domains(
                dolfinx.fem.IntegralType[kind], tags, list(ids)
            )
        )
        parts = [found.get(number, np.zeros(0)).astype(np.int32) for number in ids]
        for number, part in zip(ids, parts, strict=True):
            if not self._nodes.comm.allreduce(len(part)):
                raise InputError(
                    f"{key} integrates over {measure}({number}), which is empty; check the tags"
                )
        return self._subdomains.setdefault(identity, np.concatenate(parts))


def _summands(expression: Any) -> Iterator[tuple[float, Any]]:
    pending = [(1.0, expression)]
    while pending:
        outer, node = pending.pop()
        factor, rest = _factored(node)
        if isinstance(rest, Sum):
            pending += [(outer * factor, each) for each in rest.ufl_operands]
        elif not isinstance(rest, ufl.classes.Zero):
            yield outer * factor, rest


def _factored(node: Any) -> tuple[float, Any]:
    """The number among the factors of a product, and the rest of it."""
    if isinstance(node, RealValue):
        return float(node), ufl.as_ufl(1)
    if not isinstance(node, Product | Division):
        return 1.0, node
    (a, first), (b, second) = map(_factored, node.ufl_operands)
    if isinstance(node, Division):
        return a / b, Division(first, second)
    return a * b, Product(first, second)
