"""Young's modulus of a plate with a stiff spot, from both displacements at 150 markers.

The plate is in plane stress, clamped on the left and pulled on the right. The data are synthetic.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from tgss_fem import FormExperiment, FormProblem, Measurements, Unknown, invert, predict

SIGMA, POISSON, PULL = 1e-7, 0.3, 1e6  # in m, 1 and Pa


def true_modulus(x):
    return 2e9 * (1 + np.exp(-((x[0] - 0.11) ** 2 + (x[1] - 0.06) ** 2) / 0.03**2))


def problem(cells, data):
    plate = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.2, 0.1]], [2 * cells, cells])
    space = fem.functionspace(plate, ("Lagrange", 2, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    modulus = fem.Function(fem.functionspace(plate, ("Lagrange", 1)))

    right = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[0], 0.2))
    ds = ufl.Measure("ds", plate, subdomain_data=mesh.meshtags(plate, 1, right, 1))
    strain = ufl.sym(ufl.grad(u))
    unit_stress = (1 - POISSON) * strain + POISSON * ufl.tr(strain) * ufl.Identity(2)
    work = modulus / (1 - POISSON**2) * ufl.inner(unit_stress, ufl.grad(v)) * ufl.dx
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    clamp = fem.dirichletbc(np.zeros(2), left, space)

    experiment = FormExperiment(work - PULL * v[0] * ds(1), data, SIGMA, bcs=[clamp])
    unknown = Unknown(modulus, initial=1e9, lower=0, truth=true_modulus)
    return FormProblem(u, {"E": unknown}, [experiment])


def run(seed=0):
    """Invert noisy data from a mesh three times as fine."""
    random = np.random.default_rng(seed)
    markers = random.random((150, 2)) * [0.2, 0.1]
    (exact,) = predict(problem(36, Measurements(markers)))  # shape (150, 2)
    return invert(problem(12, Measurements(markers, random.normal(exact, SIGMA))))


if __name__ == "__main__":
    result = run()
    if MPI.COMM_WORLD.rank == 0:
        print(result.message, *result.notes, sep="\n")
        print(f"The relative error of E is {result.unknowns['E'].relative_error:.3f}.")
