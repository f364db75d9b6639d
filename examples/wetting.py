"""Water soaks into a dry column: du/dt = (k exp(b u) u′)′. Find the field k and the constant b."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tgss_fem import FormExperiment, FormProblem, Measurements, Unknown, invert, predict

space = fem.functionspace(column := mesh.create_unit_interval(MPI.COMM_WORLD, 40), ("Lagrange", 1))
(u, u_t, k), v = (fem.Function(space) for _ in range(3)), ufl.TestFunction(space)
t, b = fem.Constant(column, 0.0), fem.Constant(column, 1.0)
rain = ufl.conditional(ufl.lt(t, 1), 0.5, 0) * (1 - ufl.SpatialCoordinate(column)[0])  # at x = 0
residual = (u_t * v + k * ufl.exp(b * u) * u.dx(0) * v.dx(0)) * ufl.dx - rain * v * ufl.ds
unknowns = {"k": Unknown(k, initial=0.1, lower=0), "b": b}
depths, times = np.reshape(np.meshgrid(np.linspace(0, 1, 9), np.linspace(0.05, 2, 40)), (2, -1))

blank = [FormExperiment(residual, Measurements(depths, times=times))]  # for synthetic data
truth = {"k": "0.1 + 0.1 * x", "b": 2.0}
(exact,) = predict(FormProblem(u, unknowns, blank, rate=u_t, time=t), truth)
data = Measurements(depths, np.random.default_rng(0).normal(exact, 0.005), times=times)
result = invert(FormProblem(u, unknowns, [FormExperiment(residual, data)], rate=u_t, time=t))
print(f"b is from {result.unknowns['b'].low:.2f} to {result.unknowns['b'].high:.2f}", *result.notes)
