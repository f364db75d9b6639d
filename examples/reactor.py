"""A nonlinear and unsymmetric equation: a substance is carried along a channel and reacts in pairs,

    speed · 4y(1 − y) ∂u/∂x − 0.05 Δu + k u² = 0,   u = 1 or 3 at the inlet.

The rate k is an unknown field and the speed an unknown constant. The data are synthetic.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tgss_fem import FormExperiment, FormProblem, Measurements, Unknown, invert, predict

SIGMA = 3e-3


def true_rate(x):
    return 1 + 2 * np.exp(-((x[0] - 0.8) ** 2 + (x[1] - 0.4) ** 2) / 0.12)


def problem(cells, data):
    channel = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * cells, cells])
    space = fem.functionspace(channel, ("Lagrange", 1))
    u, k, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    speed, y = fem.Constant(channel, 1.0), ufl.SpatialCoordinate(channel)[1]
    carried = speed * 4 * y * (1 - y) * u.dx(0) * v
    residual = (carried + 0.05 * ufl.inner(ufl.grad(u), ufl.grad(v)) + k * u**2 * v) * ufl.dx
    inlet = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    experiments = [
        FormExperiment(residual, each, SIGMA, bcs=[fem.dirichletbc(feed, inlet, space)])
        for feed, each in zip((1.0, 3.0), data, strict=True)
    ]
    unknowns = {
        "k": Unknown(k, initial=1.0, lower=0, truth=true_rate),
        "speed": Unknown(speed, lower=0, truth=1.3),
    }
    return FormProblem(u, unknowns, experiments)


def run(seed=0):
    """Invert noisy data from a mesh four times as fine."""
    random = np.random.default_rng(seed)
    points = random.random((120, 2)) * [2, 1]
    exact = predict(problem(56, [Measurements(points)] * 2))
    return invert(problem(14, [Measurements(points, random.normal(u, SIGMA)) for u in exact]))


if __name__ == "__main__":
    result = run()
    k, speed = result.unknowns["k"], result.unknowns["speed"]
    if MPI.COMM_WORLD.rank == 0:
        print(result.message, *result.notes, sep="\n")
        print(f"The relative error of k is {k.relative_error:.3f}.")
        print(f"The speed is between {speed.low:.3f} and {speed.high:.3f}; it was {speed.truth}.")
