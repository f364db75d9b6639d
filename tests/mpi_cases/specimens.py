"""Meshes and synthetic problems for the serial tests and for the scripts run under mpirun."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.spatial import Delaunay

from tgss_fem import Boundary, Experiment, Measurements, Problem, forward
from tgss_fem.fem.location import locate
from tgss_fem.fem.meshes import box_mesh, mesh_from_arrays
from tgss_fem.fem.nodes import Nodes
from tgss_fem.linalg.hashing import standard_normal

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def unit_mesh(cell, n, comm=MPI.COMM_SELF, warp=None):
    """The unit interval, square or cube, with ghost cells; `warp` moves points of shape (3, n)."""
    if cell == "interval":
        mesh = box_mesh(comm, [[0], [1]], [n])
    else:
        dimension = DIMENSIONS[cell]
        create = (
            dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
        )
        mesh = create(
            comm,
            *[n] * dimension,
            dolfinx.mesh.CellType[cell],
            ghost_mode=dolfinx.mesh.GhostMode.shared_facet,
        )
    if warp:
        mesh.geometry.x[:] = warp(mesh.geometry.x.T).T
    return mesh


def from_root(comm, cell, points, cells):
    share = slice(None if comm.rank == 0 else 0)
    return mesh_from_arrays(comm, cell, points[share].copy(), cells[share].astype(np.int64))


def lattice(n, dimension=2):
    axes = np.meshgrid(*[np.linspace(0, 1, n + 1)] * dimension, indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])


def unstructured_square(n, comm=MPI.COMM_SELF):
    points = lattice(n)
    interior = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    points += interior * np.random.default_rng(0).uniform(-0.4, 0.4, points.shape) / n
    return from_root(comm, "triangle", points, Delaunay(points).simplices)


def wrapped(n, around, place, comm=MPI.COMM_SELF):
    """Triangles on a closed band, with n cells across; place(angle, s) gives its points."""
    i, j = (index.ravel() for index in np.indices((around, n + 1)))
    points = np.column_stack(place(2 * np.pi * i / around, j / n))
    here, ahead = (i * (n + 1) + j)[j < n], ((i + 1) % around * (n + 1) + j)[j < n]
    cells = np.hstack([[here, ahead, ahead + 1], [here, ahead + 1, here + 1]]).T
    return from_root(comm, "triangle", points, np.ascontiguousarray(cells))


def tube(n, comm=MPI.COMM_SELF):
    """A surface in 3-D: radius 1/2 around x = y = 1/2, and 0 ≤ z ≤ 1."""
    return wrapped(n, 3 * n, lambda a, s: ((1 + np.cos(a)) / 2, (1 + np.sin(a)) / 2, s), comm)


def annulus(n, comm=MPI.COMM_SELF):
    """Radii 1 and 2."""
    return wrapped(n, 8 * n, lambda a, s: ((1 + s) * np.cos(a), (1 + s) * np.sin(a)), comm)


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def bump(x):
    return 10 + 20 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) / 0.04)


HEATED = Experiment(source=10.0)
HELD = Experiment(source=5.0, boundary=[Boundary(left, value=lambda x: 1 + x[1])])
COOLED = Experiment(boundary=[Boundary(right, flux=4.0), Boundary(left, transfer=2.0)])


def sample(function, points):
    """A P1 Function at points (n, d) that every rank passes; NaN outside the mesh."""
    nodes = Nodes(function.function_space)
    padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    share = np.arange(len(points))[nodes.comm.rank :: nodes.comm.size]
    located = locate(nodes, padded[share], share[:, None])
    there = located.matrix(nodes) @ function.x.array[: nodes.owned]
    values = np.full(len(points), np.nan)
    for rows, part in nodes.comm.allgather((located.rows[:, 0].astype(int), there)):
        values[rows] = part
    return values


def synthetic(mesh, experiments=(HEATED,), *, sigma=1e-3, points=None, truth=bump, **options):
    """A problem with synthetic data at every node or at `points`, the same on any ranks."""
    problem, measured = Problem(mesh, experiments, truth=truth, **options), []
    states = forward(replace(problem, petsc_options={}), truth)
    for seed, (experiment, u) in enumerate(zip(experiments, states, strict=True)):
        if points is None:
            nodes = Nodes(u.function_space)
            noise = sigma * standard_normal(nodes.keys, seed)
            data = nodes.function(u.x.array[: nodes.owned] + noise)
        else:
            noise = np.random.default_rng(seed).normal(0, sigma, len(points))
            data = Measurements(points, sample(u, points) + noise)
        measured.append(replace(experiment, data=data, sigma=sigma))
    return replace(problem, experiments=measured)


def scattered(count, dimension=2):
    return np.random.default_rng(count).random((count, dimension))
