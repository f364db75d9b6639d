"""Solve many problems and store what must not depend on the ranks: results.py FILE [CASE ...]."""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from specimens import (
    COOLED,
    HEATED,
    HELD,
    bump,
    from_root,
    lattice,
    right,
    sample,
    scattered,
    synthetic,
    tube,
    unit_mesh,
    unstructured_square,
)

from tgss_fem import Boundary, Experiment, Measurements, Settings, Unknown, invert
from tgss_fem.benchmarks.problems import CASES, Benchmark

WORLD = MPI.COMM_WORLD


def summary(problem, method="adaptive", steps=6):
    """A few steps only, since stripe methods amplify rounding."""
    result = invert(problem, Settings(method=method, max_iterations=steps))
    mesh = problem.mesh
    probes = np.unique(np.vstack(mesh.comm.allgather(mesh.geometry.x)).round(9), axis=0)
    probes = probes[:: len(probes) // 200 + 1]
    fields = {"c": result.c, "u": result.u[-1], "sensitivity": result.sensitivity}
    return {
        "counts": [result.iterations, *(fit.measurements for fit in result.fits)],
        "residuals": [record.residual_norm for record in result.history],
        **{name: sample(field, probes).tolist() for name, field in fields.items()},
    }


def nesterov():
    case = CASES["2d"]
    problem = Benchmark(case, case.mesh(WORLD, 16)).problem(seed=0, delta=0.2)
    return summary(problem, "tpg-nesterov", None)


def vertices_and_midpoints():
    return summary(synthetic(unit_mesh("triangle", 6, WORLD), points=lattice(12)))


def shares():
    problem = synthetic(unit_mesh("quadrilateral", 6, WORLD), points=scattered(60))
    (experiment,) = problem.experiments
    # Rank 0 has none, unless it is alone.
    mine = [[], *np.array_split(np.arange(60), max(WORLD.size - 1, 1))][WORLD.rank - WORLD.size]
    data = Measurements(
        experiment.data.points[mine], experiment.data.values[mine], distributed=True
    )
    return summary(replace(problem, experiments=[replace(experiment, data=data)]))


def ranks_without_sensors():
    mesh = unit_mesh("triangle", 8, WORLD)
    return summary(synthetic(mesh, points=0.1 * scattered(12), sigma=1e-5), steps=3)


def ranks_without_cells():
    corners = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
    mesh = from_root(WORLD, "quadrilateral", corners, np.array([[0, 1, 2, 3]]))
    options = {"diffusion": lambda x: 1 + x[0], "smoothing_length": 0.1, "lower": 1.0}
    problem = synthetic(mesh, [HELD, COOLED], truth=lambda x: 9 + 5 * x[1], **options)
    return summary(problem, steps=2)


def ranks_without_cells_with_sensors():
    mesh = unit_mesh("interval", 1, WORLD)
    problem = synthetic(mesh, [COOLED], points=scattered(9, 1), truth=lambda x: 9 + 5 * x[0])
    return summary(problem, "tgss-dbts", 2)


def boundaries_with_ghost_cells():
    mesh = unit_mesh("tetrahedron", 4, WORLD)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 2, right)
    tagged = Experiment(source=bump, boundary=[Boundary(facets, transfer=bump)])
    return summary(synthetic(mesh, [HELD, COOLED, tagged], diffusion=bump, lower=9.0), steps=3)


def functions_as_values():
    mesh, other = unstructured_square(10, WORLD), unit_mesh("quadrilateral", 7, WORLD)
    source, diffusion, initial = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(*space))
        for space in [(mesh, ("Lagrange", 2)), (other, ("Lagrange", 1)), (mesh, ("DG", 0))]
    )
    for function in (source, diffusion, initial):
        function.interpolate(lambda x: 5 + x[0] + x[1] ** 2)
    data = synthetic(other, [HEATED]).experiments[0].data
    problem = synthetic(mesh, diffusion=diffusion, initial=initial)
    return summary(
        replace(problem, experiments=[Experiment(data, 1e-3, source=source)]), "sesop", 3
    )


def estimated_sigma_on_a_surface():
    problem = synthetic(tube(8, WORLD), smoothing_length=0.1)
    return summary(replace(problem, experiments=[replace(problem.experiments[0], sigma=None)]))


def direct_solver():
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return summary(synthetic(unit_mesh("hexahedron", 3, WORLD), petsc_options=options), steps=3)


def algebraic_multigrid():
    return summary(synthetic(unit_mesh("triangle", 50, WORLD, lambda x: x**3)), steps=2)


def coarse_to_fine():
    mesh = unit_mesh("triangle", 112, WORLD)
    return summary(
        synthetic(mesh, [HELD], points=scattered(9000), sigma=1e-2, prior="none"), steps=1
    )


def flawed_image():
    """To the end, with a wild pixel, a wrong sigma, a wrong power and data from a finer mesh."""
    heater = "100 * (abs(x - 0.3) < 0.2) * (abs(y - 0.4) < 0.2)"
    finer = unit_mesh("triangle", 20, WORLD)
    made = synthetic(finer, [Experiment(source=heater)], points=lattice(24))
    (experiment,) = made.experiments
    experiment.data.values[300] += 1
    stated = replace(experiment, sigma=4 * experiment.sigma, source=f"power * {heater}")
    keys = {"unknowns": {"power": Unknown(initial=1.1, sd=0.2)}, "lower": 0.0}
    mesh = unit_mesh("triangle", 10, WORLD)
    result = invert(replace(made, mesh=mesh, experiments=[stated], **keys))
    c, power, probes = result.unknowns["c"], result.unknowns["power"], scattered(50)
    assert result.converged and result.fits[0].outliers == 1, result.notes
    return {
        "counts": [result.iterations, len(result.notes)],
        "numbers": [power.value, power.sd, result.fits[0].sigma],
        **{key: sample(getattr(c, key), probes).tolist() for key in ("low", "value", "high")},
    }


def sub_communicator():
    """Rank 0 works on another problem meanwhile."""
    alone = WORLD.rank == 0 and WORLD.size > 1
    comm = WORLD.Split(int(alone))
    mesh = unit_mesh("interval" if alone else "triangle", 8, comm)
    return WORLD.bcast(summary(synthetic(mesh, [HELD])), root=WORLD.size - 1)


ALL = [
    nesterov,
    vertices_and_midpoints,
    shares,
    ranks_without_sensors,
    ranks_without_cells,
    ranks_without_cells_with_sensors,
    boundaries_with_ghost_cells,
    functions_as_values,
    estimated_sigma_on_a_surface,
    direct_solver,
    algebraic_multigrid,
    coarse_to_fine,
    flawed_image,
    sub_communicator,
]

if __name__ == "__main__":
    path, *names = sys.argv[1:]
    found = {case.__name__: case() for case in ALL if case.__name__ in names or not names}
    if WORLD.rank == 0:
        Path(path).write_text(json.dumps(found))
