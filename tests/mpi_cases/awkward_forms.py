"""The message for a form that lacks ghost cells, or memory: awkward_forms.py ghosts|memory."""

import resource
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tgss_fem import FormExperiment, FormProblem, InputError, forward


def ghosts():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=mesh.GhostMode.none)
    space = fem.functionspace(square, ("DG", 0))
    u, v, k = fem.Function(space), ufl.TestFunction(space), fem.Constant(square, 1.0)
    residual = (u - 1) * v * ufl.dx + k * ufl.jump(u) * ufl.jump(v) * ufl.dS
    forward(FormProblem(u, {"k": k}, [FormExperiment(residual)]))


def elastic_cube(cells):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    space = fem.functionspace(cube, ("Lagrange", 1, (3,)))
    u, v, k = fem.Function(space), ufl.TestFunction(space), fem.Constant(cube, 1.0)
    residual = (k * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) - v[2]) * ufl.dx
    bottom = fem.locate_dofs_geometrical(space, lambda x: x[2] < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(3), bottom, space)]
    forward(FormProblem(u, {"k": k}, [FormExperiment(residual, bcs=bcs)]))


def memory():
    """The matrix fits in what is left, and its factors do not."""
    elastic_cube(2)  # compiles
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 300 * 2**20,) * 2)
    elastic_cube(20)


if __name__ == "__main__":
    try:
        {"ghosts": ghosts, "memory": memory}[sys.argv[1]]()
    except InputError as error:
        print(error)
