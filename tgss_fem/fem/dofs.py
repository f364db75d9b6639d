"""Any function space on a mesh, seen as arrays of its entries."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import integrals, owned_size
from tgss_fem.fem.meshes import nodes_of_cells
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.places import Places
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.hashing import mix
from tgss_fem.linalg.sparse import Sparse, global_numbers
from tgss_fem.parallel import Array

# A discontinuous entry has its value this share of the way from its point to its cell's centre.
INSET = 1e-5
# A basis function below this is zero but for rounding.
_ZERO = 1e-13


@dataclass(frozen=True, eq=False)
class Part:
    """A sub-space that has none of its own, such as one component of a vector.

    Attributes:
        element: Basix's.
        entries: For each local cell, the places of its degrees of freedom in the whole space.
        component: Its first among all components of the whole space.
    """

    element: Any
    entries: Array
    component: int

    @property
    def is_scalar(self) -> bool:
        """Its basis functions are the reference cell's. Those of Raviart–Thomas are mapped, and
        those of serendipity elements are mixed by the orientation of each cell's edges.
        """
        element = self.element
        unmapped = element.value_size == 1 and element.map_type == basix.MapType.identity
        return unmapped and element.dof_transformations_are_permutations

    @property
    def is_nodal(self) -> bool:
        """Its entries are values at points."""
        return self.is_scalar and self.element.interpolation_is_identity

    @property
    def is_continuous_lagrange(self) -> bool:
        element = self.element
        return element.family == basix.ElementFamily.P and not element.discontinuous

    def shares(self, power: int) -> Array:
        """∫ φ_j^power on the reference cell, scaled to add up to 1; equal ones if not nodal."""
        element = self.element
        if not self.is_nodal:
            return np.full(element.dim, 1 / element.dim)
        points, weights = basix.make_quadrature(element.cell_type, power * element.degree)
        totals = weights @ element.tabulate(0, points)[0, :, :, 0] ** power
        return np.asarray(totals / totals.sum())


def leaves(whole: Any) -> Iterator[Any]:
    """The sub-spaces of a space, or the parts of a Function, that have none of their own."""
    count = len(whole.ufl_element().sub_elements)
    if not count:
        yield whole
    for index in range(count):
        yield from leaves(whole.sub(index))


def components_at_nodes(nodes: Nodes, function: dolfinx.fem.Function) -> list[Array]:
    """Each component at the owned nodes; its mean around them, if it may jump there."""
    if nodes.carry(function.function_space):
        return [function.x.array[: nodes.owned]]
    found = []
    for leaf in leaves(function):
        if not leaf.ufl_shape and leaf.ufl_element().sobolev_space == ufl.H1:
            nodal = dolfinx.fem.Function(nodes.space)
            nodal.interpolate(leaf)
            found.append(nodal.x.array[: nodes.owned].copy())
            continue
        own = leaf if leaf is function else leaf.collapse()
        for index in np.ndindex(own.ufl_shape):
            found.append(integrals(nodes.space, own[index]) / nodes.mass.array_r)
    return found


class Dofs:
    """Arrays hold this rank's `owned` entries of a Function's `x.array`. Collective.

    Attributes:
        components: The number of its components, counted through the sub-spaces in turn.
    """

    def __init__(self, nodes: Nodes, space: dolfinx.fem.FunctionSpace, key: str) -> None:
        self.nodes, self.space, self.comm = nodes, space, nodes.comm
        self.owned, self.parts, self.components = owned_size(space), list[Part](), 0
        for leaf in leaves(space):
            if leaf.ufl_element().family_name.lower() in ("quadrature", "real"):
                raise InputError(
                    f"{key} is in a {leaf.ufl_element().family_name} space; give one with basis "
                    "functions in each cell, such as Lagrange"
                )
            self.parts.append(
                Part(leaf.ufl_element().basix_element, leaf.dofmap.list, self.components)
            )
            self.components += self.parts[-1].element.value_size
        width = space.dofmap.index_map_bs
        self.count: int = space.dofmap.index_map.size_global * width
        self.numbers = (
            global_numbers(space.dofmap.index_map)[:, None] * width + np.arange(width)
        ).ravel()

    def function(self, values: Array, name: str = "f") -> dolfinx.fem.Function:
        """A Function with these owned values and its ghosts brought up to date."""
        result = dolfinx.fem.Function(self.space, name=name)
        result.x.array[: self.owned] = values
        result.x.scatter_forward()
        return result

    def in_cells(self, reference: Array) -> Array:
        """Where points (n, d) of the reference cell lie in each local cell: (cells, n, 3)."""
        mesh = self.nodes.mesh
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        return element.tabulate(0, reference)[0, :, :, 0] @ mesh.geometry.x[nodes_of_cells(mesh)]

    @cached_property
    def centres(self) -> Array:
        """Those of the local cells."""
        corners = basix.geometry(self.parts[0].element.cell_type)
        return self.in_cells(corners.mean(axis=0, keepdims=True))[:, 0]

    def coordinates(self, inset: float = 0.0) -> Array:
        """The point (owned, 3) of each entry, or the centre of one of its cells if it has none.

        That of a discontinuous one lies this share of the way to its cell's centre.
        """
        result = np.zeros((len(self.numbers), 3))
        for part in self.parts:
            points = centres = self.centres[:, None]
            if part.is_nodal:
                points = self.in_cells(part.element.points)
                points += inset * part.element.discontinuous * (centres - points)
            result[part.entries] = points
        return result[: self.owned]

    @cached_property
    def component(self) -> Array:
        """That of each entry."""
        result = np.zeros(len(self.numbers), dtype=np.uint64)
        for part in self.parts:
            result[part.entries] = part.component
        return result[: self.owned]

    def summed(self, parts: list[Array]) -> Array:
        """Each entry's sum over the cells of all ranks, from (own cells, dofs) for each part."""
        total = dolfinx.fem.Function(self.space).x
        for part, values in zip(self.parts, parts, strict=True):
            entries = part.entries[: len(self.nodes.cells)]
            np.add.at(total.array, entries, np.broadcast_to(values, entries.shape))
        total.scatter_reverse(dolfinx.la.InsertMode.add)
        return total.array[: self.owned].copy()

    @cached_property
    def keys(self) -> Array:
        """A number for each entry. No partition changes it, if all entries are values at points."""
        if not all(part.is_nodal for part in self.parts):
            return mix(self.numbers[: self.owned].astype(np.uint64))
        # Few enough bits for their sums to be exact in floating point.
        of_cells = self.nodes.keys_of(self.centres[: len(self.nodes.cells)]) >> np.uint64(32)
        around = self.summed([1.0 * of_cells[:, None]] * len(self.parts)).astype(np.uint64)
        return mix(mix(self.nodes.keys_of(self.coordinates()) + around) + self.component)

    @cached_property
    def volumes(self) -> Array:
        """Those of this rank's own cells."""
        return integrals(self.nodes.cell_space)[self.nodes.cell_dofs]

    def weights(self, power: int) -> Array:
        """With power 1, ∫ φ_i. That may be zero or negative, so the mass is lumped with power 2:
        each cell's volume is shared out in proportion to ∫ φ_i².
        """
        return self.summed([np.outer(self.volumes, part.shares(power)) for part in self.parts])

    @cached_property
    def grid(self) -> Grid:
        nodes = self.nodes
        if self.are_nodes:
            return nodes.grid
        degree = max(1, *(part.element.embedded_superdegree for part in self.parts))
        return replace(
            nodes.grid,
            positions=(self.coordinates() - nodes.low)[:, nodes.axes],
            spacing=nodes.grid.spacing / degree,
            mass=self.weights(2),
            count=self.count,
        )

    @cached_property
    def are_nodes(self) -> bool:
        return self.nodes.carry(self.space)

    def places(self, which: Array) -> Places:
        """Those of some owned entries, which must be values at points."""
        if self.are_nodes:
            return Places.at_nodes(self.nodes, which)
        return self.located(which)

    def located(self, which: Array) -> Places:
        """The same, each in one of its cells."""
        corners = self.nodes.space.element.basix_element
        cells, weights = np.zeros(len(self.numbers), dtype=int), np.zeros((len(which), corners.dim))
        local = np.zeros(len(self.numbers), dtype=int)
        for part in self.parts:
            cells[part.entries] = np.arange(len(part.entries))[:, None]
            local[part.entries] = np.arange(part.element.dim)
        for part in self.parts:
            if len(rows := np.flatnonzero(self.component[which] == part.component)):
                table = corners.tabulate(0, part.element.points)[0, :, :, 0]
                weights[rows] = np.where(np.abs(table) < _ZERO, 0, table)[local[which[rows]]]
        return Places.in_cells(self.nodes, cells[which], weights)

    def sampler(self, places: Places, components: Array | int = 0) -> Sparse:
        """From the entries to a component at each of this rank's places."""
        cells, count = places.holders, len(places.points)
        assert cells is not None
        reference = places.weights @ basix.geometry(self.parts[0].element.cell_type)
        # Points are located among the cells' corners, which is not enough in a curved cell.
        if self._coordinate_map.degree > 1 and places.asked is not None:
            for row, (cell, point) in enumerate(zip(cells, places.asked, strict=True)):
                reference[row] = self._pulled_back(cell, point)
        width = max(part.element.dim for part in self.parts)
        columns, weights = np.zeros((count, width), dtype=int), np.zeros((count, width))
        for part in self.parts:
            if len(rows := np.flatnonzero(np.broadcast_to(components, count) == part.component)):
                own = slice(part.element.dim)
                columns[rows, own] = self.numbers[part.entries[cells[rows]]]
                weights[rows, own] = part.element.tabulate(0, reference[rows])[0, :, :, 0]
        weights[np.abs(weights) < _ZERO] = 0
        return Sparse.from_rows(self.comm, columns, weights, self.owned)

    def with_gradient(self, cells: Array, point: Array, component: int) -> Sparse:
        """For each of these cells, four rows: from the entries to a component at one point, and to
        its derivatives by x, y and z there.
        """
        mesh, part = self.nodes.mesh, next(p for p in self.parts if p.component == component)
        shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
        weights = np.zeros((len(cells), 4, part.element.dim))
        for rows, cell in zip(weights, cells, strict=True):
            reference, x = (
                self._pulled_back(cell, point),
                mesh.geometry.x[nodes_of_cells(mesh)[cell]],
            )
            table = part.element.tabulate(1, reference)[:, 0, :, 0]
            tangents = shape.tabulate(1, reference)[1:, 0, :, 0] @ (x - x[0])
            rows[0], rows[1:] = table[0], np.linalg.pinv(tangents) @ table[1:]
        columns = np.repeat(self.numbers[part.entries[cells]], 4, axis=0)
        return Sparse.from_rows(self.comm, columns, weights.reshape(columns.shape), self.owned)

    def at_nodes(self, values: Array) -> Array:
        """The first component at the owned nodes."""
        return (
            values if self.are_nodes else components_at_nodes(self.nodes, self.function(values))[0]
        )

    @cached_property
    def from_nodes(self) -> Sparse:
        """For a scalar Lagrange space: from values at the nodes to their interpolant's entries."""
        return self.places(np.arange(self.owned)).interpolation

    def load_at_nodes(self, load: Array) -> Array:
        """A load on a scalar Lagrange space, tested with each owned node's function."""
        return load if self.are_nodes else self.from_nodes.transposed(load)

    @property
    def _coordinate_map(self) -> Any:
        geometry = self.nodes.mesh.geometry
        return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap  # DOLFINx 0.10

    def _pulled_back(self, cell: int, point: Array) -> Array:
        """Counted from a corner, as map coordinates would cost digits."""
        geometry = self.nodes.mesh.geometry
        x = geometry.x[nodes_of_cells(self.nodes.mesh)[cell], : geometry.dim]
        return self._coordinate_map.pull_back(point[None, : geometry.dim] - x[0], x - x[0])
