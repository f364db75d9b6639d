"""Problems given as forms. As a script, it resumes and solves them on all ranks and prints JSON."""

import json
import runpy
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, exp, grad, inner

import tgss_fem
from tgss_fem import FormExperiment, FormProblem, Functionals, Measurements, Unknown

EXAMPLES = ("conductivity", "reactor", "elasticity")
WORLD = MPI.COMM_WORLD


@cache
def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def measured(problem, sigma, finer=None):
    """The problem with noisy data for its truth."""
    random, experiments = np.random.default_rng(0), []
    for each, exact in zip(problem.experiments, tgss_fem.predict(finer or problem), strict=True):
        data = replace(each.data, values=random.normal(exact, sigma))
        experiments.append(replace(each, data=data, sigma=sigma))
    return replace(problem, experiments=experiments)


def conductivity(cells=10, points=None):
    points = np.random.default_rng(1).random((60, 2)) if points is None else points
    return measured(example("conductivity")["problem"](cells, Measurements(points)), 1e-3)


def electrodes(pairs, cells=12):
    """Currents between pairs of 8 electrodes, and the 7 differences of neighbours' voltages."""
    square = mesh.create_unit_square(WORLD, cells, cells)
    space = fem.functionspace(square, ("Lagrange", 1))
    u, m, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    facets = mesh.locate_entities_boundary(square, 1, lambda x: x[0] > -1)
    x, y, _ = mesh.compute_midpoints(square, 1, facets).T - 0.5
    octants = np.floor(np.arctan2(y, x) / (np.pi / 4)).astype(np.int32) % 8
    ds = ufl.Measure("ds", square, subdomain_data=mesh.meshtags(square, 1, facets, octants))
    body = exp(m) * inner(grad(u), grad(v)) * dx
    data = Functionals([2 * u * ds(k) for k in range(8)], weights=np.diff(np.eye(8), axis=0))
    experiments = [FormExperiment(body - 2 * v * ds(a) + 2 * v * ds(b), data) for a, b in pairs]
    unknown = Unknown(m, truth=lambda x: np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2) / 0.08))
    return FormProblem(u, {"m": unknown}, experiments, null_space="constants")


def stokes():
    """Taylor–Hood under a moving lid: a viscosity in each cell, and a force that is one vector."""
    square = mesh.create_unit_square(WORLD, 4, 4)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(square, basix.ufl.mixed_element([velocity, pressure]))
    state, viscosity = fem.Function(space), fem.Function(fem.functionspace(square, ("DG", 0)))
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    force = fem.Constant(square, [0.0, 0.0])
    flow = viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(force, v)
    lid = fem.Function(space.sub(0).collapse()[0])
    lid.interpolate(lambda x: (x[0] * (1 - x[0]) * x[1], 0 * x[0]))
    walls = mesh.locate_entities_boundary(square, 1, lambda x: x[0] > -1)
    dofs = fem.locate_dofs_topological((space.sub(0), lid.function_space), 1, walls)
    points = Measurements(np.random.default_rng(1).random((20, 2)))
    experiment = FormExperiment(flow * dx, points, bcs=[fem.dirichletbc(lid, dofs, space.sub(0))])
    unknowns = {
        "nu": Unknown(viscosity, initial=1.0, lower=0, truth=lambda x: 1 + x[0]),
        "force": Unknown(force, truth=[1.0, -2.0]),
    }
    return measured(FormProblem(state, unknowns, [experiment], null_space="constants"), 1e-3)


def coverage(estimate):
    """The share of a field's entries whose interval holds the truth."""
    owned = estimate.value.function_space.dofmap.index_map.size_local
    low, truth, high = (f.x.array[:owned] for f in (estimate.low, estimate.truth, estimate.high))
    return WORLD.allreduce(np.sum((low <= truth) & (truth <= high))) / WORLD.allreduce(owned)


def figures(result):
    field = next(iter(result.unknowns.values()))
    return {
        "converged": result.converged,
        "error": field.relative_error,
        "coverage": coverage(field),
        "widest": WORLD.allreduce(field.sd.x.array.max(initial=0), MPI.MAX),
    }


def resumed(checkpoint):
    inversion = tgss_fem.Inversion(stokes())
    tgss_fem.load_checkpoint(inversion, checkpoint)
    for _ in inversion:
        pass
    return inversion.result()


def in_a_corner():
    """All sensors lie in one cell, so that some ranks have none."""
    return tgss_fem.invert(conductivity(points=[[0.51, 0.99], [0.52, 0.98], [0.53, 0.99]]))


if __name__ == "__main__":
    results = {name: example(name)["run"]() for name in EXAMPLES}
    results |= {"stokes": resumed(sys.argv[1]), "corner": in_a_corner()}
    found = {name: figures(result) for name, result in results.items()}
    found["derivatives"] = tgss_fem.check_derivatives(measured(electrodes([(0, 3)]), 1e-3)).passed
    if WORLD.rank == 0:
        print(json.dumps(found))
