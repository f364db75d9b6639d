"""Distributed DOLFINx meshes: boxes, meshes from arrays, and their refinements."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.linalg.sparse import global_numbers
from tgss_fem.memory import gigabytes, limits
from tgss_fem.parallel import Array, Comm, together

# The least memory that an inversion takes for each cell, by dimension.
_BYTES_PER_CELL = {1: 400, 2: 400, 3: 300}
# More cells than meet at any facet. DOLFINx 0.10 takes no None for that.
_MANY_LINKS = 1000
# Basix numbers the corners of these cells in another order than VTK; each map is its own inverse.
VTK_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def check_size(comm: Comm, cells: int, dimension: int) -> None:
    """Refuse a mesh that cannot fit in memory, before the system kills the run for trying."""
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    bounds = sorted(limits(), key=lambda limit: limit.size)
    pools = neighbours.allgather({limit.pool for limit in bounds})
    neighbours.Free()
    with together(comm):
        for limit in bounds:
            ranks = sum(limit.pool in each for each in pools)
            if (needed := cells * _BYTES_PER_CELL[dimension] * ranks // comm.size) > limit.size:
                share = f" for {ranks} of the {comm.size} ranks" if ranks < comm.size else ""
                raise InputError(
                    f"a mesh of {cells:,} cells needs at least {gigabytes(needed)}{share}, and "
                    f"{limit}; lower `cells` or `refine`, or give the run more memory"
                )


def box_mesh(
    comm: Comm, corners: Sequence[Sequence[float]], cells: Sequence[int]
) -> dolfinx.mesh.Mesh:
    """An interval, or a rectangle or box whose `cells` squares or cubes are cut into simplices."""
    dimension = len(cells)
    check_size(comm, math.prod(cells) * math.factorial(dimension), dimension)
    ends = np.array(corners, dtype=float)
    if dimension == 1:
        # create_interval refuses ends that are close in absolute terms.
        points = np.linspace(ends[0], ends[1], cells[0] + 1) if comm.rank == 0 else ends[:0]
        lines = np.arange(max(len(points) - 1, 0))[:, None] + np.arange(2)
        return mesh_from_arrays(comm, "interval", points, lines)
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    unit = [[0] * dimension, [1] * dimension]
    mesh = create(comm, unit, list(cells), partitioner=_partitioner(comm, links=2))
    x = mesh.geometry.x[:, :dimension]
    x[:] = ends[0] * (1 - x) + ends[1] * x
    return mesh


def mesh_from_arrays(comm: Comm, cell_type: str, points: Array, cells: Array) -> dolfinx.mesh.Mesh:
    """A mesh from the ranks' shares of points and cells, with corners in VTK's order."""
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(points.shape[1],))
    cells = cells[:, VTK_ORDER.get(cell_type, slice(None))]
    # Networks of rods and joined sheets have facets with more than two cells.
    links = 2 if points.shape[1] == len(basix.topology(element.cell_type)) - 1 else _MANY_LINKS
    partitioner = _partitioner(comm, links)
    return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner, links)


def _partitioner(comm: Comm, links: int) -> Callable | None:
    """Distributes cells without ghosts. At most `links` of them meet at a facet."""
    if comm.size == 1:
        return None
    create, no_ghosts = dolfinx.mesh.create_cell_partitioner, dolfinx.mesh.GhostMode.none
    if dolfinx.__version__.startswith("0.10."):  # it takes our function or the links, but not both
        return create(_owners, no_ghosts) if links == 2 else create(no_ghosts, links)
    return create(_owners, no_ghosts, links)


def _owners(comm: Comm, ranks: int, graph: Any, ghosting: bool) -> Any:
    """The rank of each cell: by DOLFINx's graph partitioner if it can cope, and else in order.

    ParMETIS fails on a rank whose cells have no neighbours, and complains of too few cells.
    """
    counts = comm.allgather(graph.num_nodes)
    isolated = comm.allreduce(graph.num_nodes > 0 and graph.offsets[-1] == 0, MPI.LOR)
    if sum(counts) >= ranks and not isolated:
        return dolfinx.graph.partitioner()(comm, ranks, graph, ghosting)
    numbers = sum(counts[: comm.rank]) + np.arange(graph.num_nodes)
    owners = (numbers * ranks // sum(counts)).astype(np.int32)
    return dolfinx.cpp.graph.AdjacencyList_int32(owners[:, None])


def facets_of_cells(mesh: dolfinx.mesh.Mesh) -> Array:
    """A row of local facets for each of this rank's own cells."""
    topology, dimension = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    links, own = topology.connectivity(dimension, dimension - 1), topology.index_map(dimension)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dimension - 1)
    return links.array[: own.size_local * count].reshape(-1, count)


def counted_at_facets(mesh: dolfinx.mesh.Mesh, facets: Array) -> Array:
    """How often the lists of all ranks name each local facet, ghosts included."""
    counts = dolfinx.la.vector(mesh.topology.index_map(mesh.topology.dim - 1))
    counts.array[:] = np.bincount(facets, minlength=len(counts.array))
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    counts.scatter_forward()
    return counts.array.astype(int)


def cells_at_facets(mesh: dolfinx.mesh.Mesh) -> Array:
    """How many cells, on all ranks, meet at each facet that this rank owns."""
    counts = counted_at_facets(mesh, facets_of_cells(mesh).ravel())
    return counts[: mesh.topology.index_map(mesh.topology.dim - 1).size_local]


def outer_facets(mesh: dolfinx.mesh.Mesh) -> tuple[Array, Array]:
    """This rank's facets on the boundary, and the geometry nodes of their corners."""
    dimension = mesh.topology.dim
    # DOLFINx's own list can hold junctions of three cells that lie between two ranks.
    facets = np.flatnonzero(cells_at_facets(mesh) == 1).astype(np.int32)
    corners = dolfinx.mesh.entities_to_geometry(mesh, dimension - 1, facets)
    simplex = dolfinx.cpp.mesh.is_simplex(mesh.topology.cell_type)
    count = dimension if simplex else 2 ** (dimension - 1)
    return facets, corners[:, :count].reshape(len(facets), count)


def refined(mesh: dolfinx.mesh.Mesh, times: int) -> dolfinx.mesh.Mesh:
    """The mesh with every edge halved `times` times, each rank refining its own cells."""
    dimension = mesh.topology.dim
    cells = mesh.topology.index_map(dimension).size_global
    check_size(mesh.comm, cells * 2 ** (dimension * times), dimension)
    embedded = times and mesh.comm.size > 1 and dimension < mesh.geometry.dim
    if embedded and mesh.comm.allreduce((cells_at_facets(mesh) > 2).sum()):
        return _refined_on_one_rank(mesh, times)
    for _ in range(times):
        for entities in range(1, dimension):
            mesh.topology.create_entities(entities)
        if dimension == 1:
            mesh = dolfinx.mesh.refine(mesh, partitioner=None)[0]
        else:
            mesh = dolfinx.mesh.uniform_refine(mesh)
    return mesh


def _refined_on_one_rank(mesh: dolfinx.mesh.Mesh, times: int) -> dolfinx.mesh.Mesh:
    """For meshes that branch: DOLFINx's refinement tears junctions that lie between ranks."""
    cell_type = mesh.topology.cell_type.name
    points, cells = _whole(mesh)
    if mesh.comm.rank == 0:
        all_here = mesh_from_arrays(MPI.COMM_SELF, cell_type, points, cells)
        points, cells = _whole(refined(all_here, times))
    return mesh_from_arrays(mesh.comm, cell_type, points, cells)


def nodes_of_cells(mesh: dolfinx.mesh.Mesh) -> Array:
    """Each cell's rows of `mesh.geometry.x`. DOLFINx 0.10 has another name for them."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def _whole(mesh: dolfinx.mesh.Mesh) -> tuple[Array, Array]:
    """All points and cells on rank 0, as `mesh_from_arrays` takes them."""
    geometry, nodes = mesh.geometry, mesh.geometry.index_map()
    numbers = global_numbers(nodes)
    order = VTK_ORDER.get(mesh.topology.cell_type.name, slice(None))
    points = geometry.x[: nodes.size_local, : geometry.dim]
    cells = numbers[nodes_of_cells(mesh)[:, order]]
    points, cells = (np.concatenate(mesh.comm.gather(a) or [a[:0]]) for a in (points, cells))
    return points, cells
