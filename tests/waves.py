"""A Helmholtz problem with an unknown speed, as two real components."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem import FormExperiment, FormProblem, Measurements, Unknown, predict

ANGLES = np.linspace(0, 2 * np.pi, 40, endpoint=False)
RECEIVERS = 0.5 + 0.45 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def helmholtz(frequency, depth, width, noise, cells):
    """The speed is 1 but for a bump. The synthetic data are from a mesh twice as fine."""
    truth = f"1 + {depth} * exp(-((x - 0.55)^2 + (y - 0.45)^2) / {width})"

    def on(count, values=(None,) * 4, sigma=None):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, count, count)
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
        u, v, x = dolfinx.fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
        speed = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        omega, dx = dolfinx.fem.Constant(mesh, float(frequency)), ufl.dx(degree=6)
        waves = (ufl.inner(ufl.grad(u), ufl.grad(v)) - (omega / speed) ** 2 * ufl.inner(u, v)) * dx
        waves += omega * (u[1] * v[0] - u[0] * v[1]) * ufl.ds
        experiments = []
        for corner, own in zip(
            0.12 + 0.76 * np.indices((2, 2)).reshape(2, -1).T, values, strict=True
        ):
            offset = x - dolfinx.fem.Constant(mesh, corner.copy())
            source = 200 * ufl.exp(-200 * ufl.dot(offset, offset)) * v[0] * dx
            experiments.append(FormExperiment(waves - source, Measurements(RECEIVERS, own), sigma))
        return FormProblem(u, {"c": Unknown(speed, initial=1.0, lower=0, truth=truth)}, experiments)

    exact = np.array(predict(on(2 * cells)))
    sigma = noise * exact.std()
    return on(cells, np.random.default_rng(1).normal(exact, sigma), sigma)
