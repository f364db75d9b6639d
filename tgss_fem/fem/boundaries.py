"""One experiment's boundary entries, as loads, fixed values and a heat-transfer matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.forms import assemble
from tgss_fem.fem.meshes import outer_facets
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.problem import Boundary
from tgss_fem.fem.values import at_nodes, format_point, require
from tgss_fem.parallel import Array, together


@dataclass
class BoundaryTerms:
    """Fluxes and transfers of overlapping entries add up; of fixed values, the last one holds.

    Attributes:
        inflow: ∫ flux φ_i at the owned nodes.
        fixed: The fixed u at the owned nodes, and NaN where it is free.
        transfers: Each heat-transfer entry's facets and h.
    """

    inflow: Array
    fixed: Array
    transfers: list[tuple[Array, dolfinx.fem.Function]]

    def matrix_part(self) -> bytes:
        """Equal for two experiments on every rank if they have the same matrix."""
        arrays = [part for facets, h in self.transfers for part in (facets, h.x.array)]
        return b"".join(array.tobytes() for array in [np.isnan(self.fixed), *arrays])


def boundary_terms(nodes: Nodes, entries: Sequence[Boundary], key: str) -> BoundaryTerms:
    terms = BoundaryTerms(np.zeros(nodes.owned), np.full(nodes.owned, np.nan), [])
    if not entries:
        return terms
    outer, corners = outer_facets(nodes.mesh)
    node_of = np.zeros(len(nodes.mesh.geometry.x), dtype=np.int64)
    node_of[nodes.geometry_nodes] = np.arange(len(nodes.geometry_nodes))
    corners = node_of[corners]
    with collecting_faults() as checked:
        for number, entry in enumerate(entries, start=1):
            with checked():
                _add(terms, nodes, entry, f"{key}.boundary[{number}]", outer, corners)
    return terms


def _add(
    terms: BoundaryTerms, nodes: Nodes, entry: Boundary, name: str, outer: Array, corners: Array
) -> None:
    given = [kind for kind in ("flux", "value", "transfer") if getattr(entry, kind) is not None]
    if len(given) != 1:
        raise InputError(f"{name}: give exactly one of flux, value and transfer")
    chosen = _choose(nodes, entry, name, outer, corners)
    which, name = np.unique(corners[chosen]), f"{name}.{given[0]}"
    values = at_nodes(nodes, getattr(entry, given[0]), name, which)
    function = dolfinx.fem.Function(nodes.space)
    function.x.array[which] = values
    if entry.flux is not None:
        terms.inflow += assemble("flux", nodes.space, function, outer[chosen])
    elif entry.transfer is not None:
        require(nodes, nodes.coordinates[which], values, name, lambda h: h >= 0, "≥ 0")
        terms.transfers.append((outer[chosen], function))
    else:
        # A node's owner need not own any of the facets around it.
        holders = dolfinx.fem.Function(nodes.space)
        holders.x.array[which] = 1
        for each in (function, holders):
            each.x.scatter_reverse(dolfinx.la.InsertMode.add)
        held = np.flatnonzero(holders.x.array[: nodes.owned])
        terms.fixed[held] = function.x.array[held] / holders.x.array[held]


def _choose(nodes: Nodes, entry: Boundary, name: str, outer: Array, corners: Array) -> Array:
    with together(nodes.comm):
        if callable(entry.where):
            passed = entry.where(nodes.coordinates[corners.ravel()].T)
            chosen = np.broadcast_to(passed, corners.size).reshape(corners.shape).all(axis=1)
        else:
            chosen = np.isin(outer, entry.where)
            owned = nodes.mesh.topology.index_map(nodes.dimension - 1).size_local
            if inner := np.sum(np.unique(entry.where) < owned) - chosen.sum():
                raise InputError(f"{name}: {inner} facets are inside the mesh; give outer ones")
    if not nodes.comm.allreduce(chosen.sum()):
        used = slice(max(nodes.axes) + 1)
        raise InputError(
            f"{name} matches no part of the boundary. All corners of a facet must meet the "
            f"condition, and the mesh spans {format_point(nodes.low[used])} to "
            f"{format_point(nodes.high[used])}; leave room for rounding, as in x < 1e-9"
        )
    return chosen
