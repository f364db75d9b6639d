"""Meshes that a graph partitioner cannot split. Prints each one's cells, nodes and measure."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem.fem.jit import compile_form
from tgss_fem.fem.meshes import box_mesh, mesh_from_arrays, refined

COMM = MPI.COMM_WORLD


def unit_box(*cells):
    return box_mesh(COMM, [[0] * len(cells), [1] * len(cells)], cells)


def triangles(cells, readers):
    """Triangles of area 1/2 along a strip. The first `readers` ranks each give a share of them."""
    points = np.array([[i // 2, i % 2] for i in range(np.max(cells) + 1)], dtype=float)
    shares = np.array_split(np.array(cells), readers) + [np.empty((0, 3), int)] * COMM.size
    own_points = points if COMM.rank == 0 else points[:0]
    return mesh_from_arrays(COMM, "triangle", own_points, shares[COMM.rank])


def sizes(mesh):
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    form = dolfinx.fem.create_form(compile_form(COMM, 1 * ufl.dx(domain)), [], mesh, {}, {}, {})
    counts = [mesh.topology.index_map(d).size_global for d in (mesh.topology.dim, 0)]
    return [*counts, round(COMM.allreduce(dolfinx.fem.assemble_scalar(form)), 9)]


meshes = {
    "interval": unit_box(1),
    "square": unit_box(1, 1),
    "cube": unit_box(1, 1, 1),
    "triangle": triangles([[0, 1, 2]], readers=1),
    "loose triangles": triangles(np.arange(24).reshape(8, 3), readers=1),
    "a slice without neighbours": triangles([*(np.arange(3) + i for i in range(6)), [8, 9, 10]], 7),
}
found = {name: [sizes(mesh), sizes(refined(mesh, 1))] for name, mesh in meshes.items()}
if COMM.rank == 0:
    print(json.dumps(found))
