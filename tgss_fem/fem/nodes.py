"""The P1 space on a mesh, seen as arrays of nodes and cells."""

from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import MatrixAssembler, bind, integrals
from tgss_fem.fem.meshes import nodes_of_cells, outer_facets
from tgss_fem.linalg.garbage import lasting_comm
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.hashing import mix
from tgss_fem.linalg.sparse import Sparse, global_numbers, vector
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, Comm, bounding_box, chunks, reduced


def format_point(point: Array) -> str:
    return "(" + ", ".join(f"{x:.{6 if abs(x) < 1e5 else 9}g}" for x in point) + ")"


def is_p1(space: dolfinx.fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    scalar = not element.reference_value_shape
    return (
        scalar and element.degree == 1 and element.family_name == "P" and not element.discontinuous
    )


class Extent(NamedTuple):
    """A mesh's bounding box, its longest side and the coordinate axes along which it extends."""

    low: Array
    high: Array
    length: float
    axes: tuple[int, ...]


def extent_of(mesh: dolfinx.mesh.Mesh) -> Extent:
    low, high = bounding_box(mesh.comm, mesh.geometry.x)
    length = float((high - low).max())
    return Extent(low, high, length, tuple(np.flatnonzero(high - low > 1e-9 * length).tolist()))


def _check_supported(mesh: dolfinx.mesh.Mesh) -> None:
    if (cell := mesh.topology.cell_type.name) in ("prism", "pyramid"):
        raise InputError(f"the mesh has {cell}s; give one of tetrahedra or hexahedra")
    if (precision := mesh.geometry.x.dtype) != np.float64:
        raise InputError(f"the mesh has {precision} coordinates; create it with float64")


class Nodes:
    """Nodal arrays hold this rank's `owned` entries; `coordinates` and `cells` reach the ghosts.

    Attributes:
        coordinates: Shape (owned + ghosts, 3).
        cells: The corners of this rank's own cells, in Basix's order.
        axes: The coordinate axes along which the mesh extends.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        mesh, dofs = space.mesh, space.dofmap.list
        _check_supported(mesh)
        self.space, self.mesh = space, mesh
        self.comm: Comm = lasting_comm(mesh.comm)
        self.dimension: int = mesh.topology.dim
        self.index_map = space.dofmap.index_map
        self.owned: int = self.index_map.size_local
        self.count: int = self.index_map.size_global
        self.cells: Array = dofs[: mesh.topology.index_map(self.dimension).size_local]
        geometry_node = np.zeros(self.owned + self.index_map.num_ghosts, dtype=np.int32)
        geometry_node[dofs] = nodes_of_cells(mesh)[:, : dofs.shape[1]]
        self.geometry_nodes = geometry_node
        self.coordinates: Array = mesh.geometry.x.take(geometry_node, axis=0)
        self.low, self.high, self.length, self.axes = extent_of(mesh)

    @classmethod
    def on(cls, mesh: dolfinx.mesh.Mesh, *values: object) -> "Nodes":
        """The nodes of a mesh, in the P1 space of one of the values if there is one to share."""
        for value in values:
            if isinstance(value, dolfinx.fem.Function):
                space = value.function_space
                if space.mesh is mesh and is_p1(space):
                    return cls(space)
        return cls(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))

    def carry(self, space: dolfinx.fem.FunctionSpace) -> bool:
        """Whether its entries are the nodes in their order, which collapsing a sub-space may
        change. Collective.
        """
        if space.mesh is not self.mesh or not is_p1(space):
            return False
        same = space is self.space or np.array_equal(space.dofmap.list, self.space.dofmap.list)
        return not self.comm.allreduce(not same)

    @property
    def positions(self) -> Array:
        """The owned nodes' coordinates along `axes`."""
        return self.coordinates[: self.owned, self.axes]

    @cached_property
    def mass(self) -> PETSc.Vec:
        """m_i = ∫ φ_i."""
        return vector(self.comm, integrals(self.space))

    @cached_property
    def measure(self) -> float:
        return float(reduced(self.comm, self.mass.array_r.sum()))

    @cached_property
    def cell_space(self) -> dolfinx.fem.FunctionSpace:
        return dolfinx.fem.functionspace(self.mesh, ("DG", 0))

    @property
    def cell_dofs(self) -> Array:
        """Each own cell's place in `cell_space`."""
        return self.cell_space.dofmap.list[: len(self.cells), 0]

    @cached_property
    def keys(self) -> Array:
        """A number for each owned node that depends on its place and not on the partition."""
        return self.keys_of(self.coordinates[: self.owned])

    def keys_of(self, points: Array) -> Array:
        """Those of any points (n, 3) of the mesh."""
        # The odd shift keeps regular grids away from the points where rounding decides.
        steps = np.floor((points - self.low)[:, self.axes] / self.length * 2**30 + 0.3819)
        keys = np.zeros(len(points), dtype=np.uint64)
        for column in steps.astype(np.int64).astype(np.uint64).T:
            keys = mix(keys + column)
        return keys

    @cached_property
    def distinct_keys(self) -> Array:
        """Like `keys`, but the cells around a node tell it from others that share its place."""
        # Few enough bits for their sums to be exact in floating point.
        short = self.function(self.keys >> np.uint64(32)).x.array
        of_cells = sum(short[corners] for corners in self.cells.T)
        around = dolfinx.fem.Function(self.space).x
        for corners in self.cells.T:
            around.array[:] += np.bincount(corners, of_cells, len(short))
        around.scatter_reverse(dolfinx.la.InsertMode.add)
        return mix(self.keys + around.array[: self.owned].astype(np.uint64))

    @cached_property
    def on_boundary(self) -> Array:
        """Which owned nodes lie on the outer boundary."""
        marks = dolfinx.fem.Function(self.space).x
        marks.array[:] = np.isin(self.geometry_nodes, outer_facets(self.mesh)[1])
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.asarray(marks.array[: self.owned] > 0)

    @cached_property
    def grid(self) -> Grid:
        axes = list(self.axes)
        extent = (self.high - self.low)[axes]
        sums, columns = np.zeros(len(axes)), self.coordinates.T[axes]
        for part in chunks(len(self.cells)):
            corners = columns.take(np.ascontiguousarray(self.cells[part].T), axis=1)
            sums += np.sum(corners.max(axis=1) - corners.min(axis=1), axis=1)
        *widths, cells = reduced(self.comm, [*sums, len(self.cells)])
        spacing = extent / np.maximum(np.round(extent * cells / widths), 1)
        positions = self.positions - self.low[axes]
        return Grid(self.comm, positions, spacing, extent, self.mass.array_r, self.count)

    @cached_property
    def laplacian(self) -> System:
        """The matrix of ∫ grad a · grad b."""
        a, b = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        form = bind(ufl.inner(ufl.grad(a), ufl.grad(b)) * ufl.dx, [self.space] * 2)
        return System(self.grid, MatrixAssembler(form)(), self.dimension)

    @property
    def span(self) -> str:
        """The bounding box in words."""
        used = slice(max(self.axes) + 1)
        return f"{format_point(self.low[used])} to {format_point(self.high[used])}"

    @cached_property
    def _of_geometry_nodes(self) -> Array:
        numbers = np.zeros(len(self.mesh.geometry.x), dtype=np.int64)
        numbers[self.geometry_nodes] = np.arange(len(self.geometry_nodes))
        return numbers

    def _connect(self, dimension: int) -> None:
        self.mesh.topology.create_connectivity(dimension, self.dimension)
        self.mesh.topology.create_connectivity(self.dimension, dimension)

    def corners(self, dimension: int, entities: Array) -> Array:
        """The local nodes at the corners of some local entities. Collective."""
        self._connect(dimension)
        simplex = self.cells.shape[1] == self.dimension + 1
        count = dimension + 1 if simplex else 2**dimension
        found = dolfinx.mesh.entities_to_geometry(self.mesh, dimension, entities.astype(np.int32))
        return self._of_geometry_nodes[found[:, :count].reshape(len(entities), count)]

    def on_entities(
        self, space: dolfinx.fem.FunctionSpace, dimension: int, entities: Array
    ) -> Array:
        """The local entries of a scalar space on some local entities. Collective."""
        self._connect(dimension)
        locate = dolfinx.fem.locate_dofs_topological
        return np.sort(locate(space, dimension, entities.astype(np.int32), remote=False))

    def midpoints(self) -> Array:
        return sum(self.coordinates.take(k, axis=0) for k in self.cells.T) / self.cells.shape[1]

    def function(self, values: Array, name: str = "f") -> dolfinx.fem.Function:
        """A Function with these owned values and its ghosts brought up to date."""
        result = dolfinx.fem.Function(self.space, name=name)
        result.x.array[: self.owned] = values
        result.x.scatter_forward()
        return result

    def global_indices(self, local: Array) -> Array:
        return global_numbers(self.index_map)[local]

    def interpolation(self, corners: Array, weights: Array) -> Sparse:
        """From nodal values to weighted sums over the local nodes in each row of `corners`."""
        return Sparse.from_rows(self.comm, self.global_indices(corners), weights, self.owned)
