"""The log-conductivity m in −div(exp(m) grad u) = 1, from synthetic values of u at 200 points."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tgss_fem import FormExperiment, FormProblem, Measurements, Unknown, invert, predict

SIGMA = 2e-4


def truth(x):
    return np.sin(3 * x[0]) * np.cos(4 * x[1])


def problem(cells, data):
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(square, ("Lagrange", 1))
    u, m, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)  # m starts at 0
    residual = (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
    sides = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]) * x[1], 0))
    experiment = FormExperiment(residual, data, SIGMA, bcs=[fem.dirichletbc(0.0, sides, space)])
    return FormProblem(u, {"m": Unknown(m, truth=truth)}, [experiment])


def run(seed=0):
    """Invert noisy data from a mesh four times as fine."""
    random = np.random.default_rng(seed)
    points = random.random((200, 2))
    (exact,) = predict(problem(96, Measurements(points)))
    return invert(problem(24, Measurements(points, random.normal(exact, SIGMA))))


if __name__ == "__main__":
    result = run()
    m = result.unknowns["m"]  # m.value, m.low and m.high are Functions
    if MPI.COMM_WORLD.rank == 0:
        print(result.message, *result.notes, sep="\n")
        print(f"The relative error of m is {m.relative_error:.3f}.")
