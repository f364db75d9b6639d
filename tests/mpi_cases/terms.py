"""Manufactured solutions, and adjoint and Taylor tests, for anisotropy, u in formulas, inner lines,
second order, moving sources and each kind of observation: terms.py FILE.
"""

import json
import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from derivatives import checks
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from specimens import left, right, scattered
from ufl import ds, dx, grad, inner

from tgss_fem import (
    Boundary,
    Experiment,
    FormExperiment,
    FormProblem,
    Functionals,
    Measurements,
    Observed,
    PointSource,
    Problem,
    Total,
    Unknown,
    predict,
)
from tgss_fem.fem.meshes import box_mesh

POINTS = scattered(25)
MIDDLE, WALLS = "near(x, 0.5)", "x < 1e-9 or y < 1e-9 or y > 1 - 1e-9"
E = "exp(x + y / 2)"
KINKED = f"({E} + abs(x - 0.5))"
# Each has u = E, or the kinked one, with c = 1: the diffusion, the source and the entries that
# hold beside the fixed walls.
MANUFACTURED = {
    "axes": (["2 + x", 3.0], f"-(2.75 + x) * {E}", [Boundary(right, flux=f"3 * {E}")]),
    "matrix": (
        [["2 + x", 0.5], [0.5, 1.0]],
        f"-(2.75 + x) * {E}",
        [Boundary(right, flux=f"3.25 * {E}")],
    ),
    "u in diffusion": (
        "1 + u",
        f"-2.5 * {E}^2 - 0.25 * {E}",
        [Boundary(right, flux=f"(1 + {E}) * {E}")],
    ),
    "u in source": (1.0, f"-0.25 * {E} + ({E}^4 - u^4) / 50", [Boundary(right, flux=E)]),
    "u in flux": (1.0, f"-0.25 * {E}", [Boundary(right, flux=f"{E} + {E}^2 - u^2")]),
    "u in transfer": (1.0, f"-0.25 * {E}", [Boundary(right, transfer="u", ambient=f"{E} + 1")]),
    "inner flux": (
        1.0,
        f"{KINKED} - 1.25 * {E}",
        [Boundary(right, flux=f"{E} + 1"), Boundary(MIDDLE, flux=-2.0)],
    ),
    "inner transfer": (
        1.0,
        f"{KINKED} - 1.25 * {E}",
        [Boundary(right, flux=f"{E} + 1"), Boundary(MIDDLE, transfer=4.0, ambient=f"{E} - 0.5")],
    ),
}


def square(cells, comm):
    """With no ghost cells, as a problem file makes it."""
    return box_mesh(comm, [[0, 0], [1, 1]], [cells, cells])


def manufactured(name, cells, degree, comm, totals=()):
    """What is predicted, and the exact values at the points. u is counted from 0.5."""
    diffusion, source, entries = MANUFACTURED[name]
    kinked, (x, y) = name.startswith("inner"), POINTS.T
    boundary = [Boundary(WALLS, value=KINKED if kinked else E), *entries]
    experiment = Experiment(
        Measurements(POINTS), source=f"{source} - 0.5", boundary=boundary, totals=totals
    )
    problem = Problem(
        square(cells, comm), [experiment], diffusion=diffusion, c=1.0, ambient=0.5, degree=degree
    )
    return predict(problem)[0], np.exp(x + y / 2) + kinked * abs(x - 0.5)


def errors(name, degree, comm):
    """The root mean square on two meshes, one twice as fine as the other."""
    pairs = (manufactured(name, cells, degree, comm) for cells in (8, 16))
    return [float(np.sqrt(np.mean((found - exact) ** 2))) for found, exact in pairs]


def unknown(shape, initial=1.3, **keys):
    zones = {"a": "x < 0.5", "b": "true"} if shape == "zones" else None
    return Unknown(shape=shape, zones=zones, initial=initial, lower=0.0, **keys)


def builtin(mesh, shape, degree=1, observed=None, diffusion=1.0, **keys):
    """The unknown p stands wherever the keys put it."""
    boundary = [Boundary(left, value=keys.pop("value", 1.0)), *keys.pop("boundary", ())]
    keys = {"source": 2.0, "boundary": boundary} | keys
    experiment = Experiment(Measurements(POINTS, np.zeros(25)), 0.1, **keys)
    unknowns = {"p": unknown(shape, observed=observed)}
    return Problem(
        mesh,
        [experiment],
        diffusion=diffusion,
        c=3.0,
        ambient=0.5,
        unknowns=unknowns,
        degree=degree,
    )


def builtin_cases(mesh):
    river = [Boundary(MIDDLE, transfer="p", ambient="p + y"), Boundary(right, flux="p")]
    flows = [Total(where, 1.0, 0.1) for where in (f"{MIDDLE} and y < 0.6", right, "x + y < 0.6")]
    core = Observed(Measurements(scattered(4), np.ones(4)), 0.1)
    everything = {
        "diffusion": ["p", "1 + p * u"],
        "source": "2 - p * u^4",
        "value": "p",
        "gain": "p",
        "boundary": river,
        "totals": flows,
        "observed": core,
        "points": [PointSource([0.3, 0.6], "p")],
    }
    for name, keys in {
        "axes": {"diffusion": ["p", "0.3 * p^2"]},
        "matrix": {"diffusion": [["2 * p", "p / 4"], ["p / 4", 1.0]]},
        "u in diffusion": {"diffusion": "1 + p * u"},
        "u in source": {"source": "2 - p * u^4"},
        "u on the boundary": {
            "boundary": [Boundary(right, flux="-p * u^4"), Boundary(right, transfer="p * u")]
        },
        "inner lines": {"boundary": [*river, Boundary(MIDDLE, flux="p^2")]},
        "gain": {"gain": "p^2", "bias": "p", "diffusion": "p"},
        "totals": {"boundary": river, "totals": flows, "diffusion": "p", "value": "p"},
        "observed": {"diffusion": "p", "observed": core},
        "second order": everything | {"degree": 2},
    }.items():
        for shape in ("constant", "zones", "field"):
            yield f"{name}, {shape}", builtin(mesh, shape, **keys)
    fibres = [PointSource([[0.3, 0.6], [0.7, 0.2]], "p")]
    yield "sensors", builtin(mesh, "sensors", gain="p", bias="p^2", points=fibres)
    for degree in (1, 2):
        well = [PointSource(["p / 4", "0.2 + p^2 / 4"], "p")]
        yield f"moving source, degree {degree}", builtin(mesh, "constant", degree, points=well)


def scalar_form(mesh):
    """The state, a Constant, a field, and a residual with a load but no unknown."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, m = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
    m.x.array[:] = 1.3
    return u, v, fem.Constant(mesh, 1.3), m, (inner(grad(u), grad(v)) + (u - 2) * v) * dx


def on(space, where, parent=None):
    facets = locate_entities_boundary(space.mesh, 1, where)
    return fem.locate_dofs_topological((parent, space) if parent else space, 1, facets)


def form_cases(mesh):
    u, v, k, m, plain = scalar_form(mesh)
    data, space = Measurements(POINTS, np.zeros(25)), u.function_space

    def problem(unknowns, residual=plain, data=data, state=u, **keys):
        return FormProblem(state, unknowns, [FormExperiment(residual, data, 0.1, **keys)])

    bcs = [fem.dirichletbc(k, on(space, left), space), fem.dirichletbc(m, on(space, right))]
    yield "form: fixed values", problem({"k": k, "m": m}, plain + u**3 * v * dx, bcs=bcs)
    at = fem.Constant(mesh, (0.32, 0.61))
    wells = [PointSource(at, k**2), PointSource([0.7, 0.2], "m * k")]
    yield "form: points", problem({"k": k, "m": m, "at": at}, points=wells)
    sensors = {"k": Unknown(k, shape="sensors"), "m": m}
    yield "form: gain", problem(sensors, gain=k, bias="m^2")
    normal = ufl.FacetNormal(mesh)
    items = [m * inner(grad(u), normal) * ds, k * u**2 * dx, u * ds, [0.3, 0.4], bcs[0]]
    conducting = plain + m * inner(grad(u), grad(v)) * dx
    flows = Functionals(items, np.zeros(4), weights=np.diff(np.eye(5), axis=0))
    yield "form: functionals", problem({"k": k, "m": m}, conducting, flows, bcs=bcs[:1])
    cells = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    core = Observed(Measurements(scattered(4), np.ones(4)), 0.1)
    observed = {"m": Unknown(cells, initial=1.3, lower=0, observed=core)}
    yield "form: observed", problem(observed, plain + cells * u * v * dx)

    second = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    mixed = fem.functionspace(mesh, basix.ufl.mixed_element([space.ufl_element(), second]))
    w, z = fem.Function(mixed), ufl.TestFunction(mixed)
    g = fem.Function(mixed.sub(1).collapse()[0])
    g.interpolate(lambda x: np.array([1 + x[1], 2 - x[1]]))
    coupled = (k * inner(grad(w), grad(z)) + inner(w, z) + w[1] * z[0] + 2 * w[2] * z[0]) * dx
    held = [fem.dirichletbc(g, on(g.function_space, left, mixed.sub(1)), mixed.sub(1))]
    keys = {"bcs": held, "component": 0, "points": [PointSource([0.7, 0.2], k, component=2)]}
    yield "form: mixed", problem({"g": g, "k": k}, coupled, state=w, **keys)


def figures(comm):
    mesh = square(4, comm)
    flows = [Total(left), Total("x + y < 0.51"), Total(MIDDLE)]
    with_flows = partial(manufactured, "inner transfer", 8, comm=comm, totals=flows)
    return {
        "errors": {f"{n}, {d}": errors(n, d, comm) for n in MANUFACTURED for d in (1, 2)},
        "flows": [with_flows(degree=degree)[0][25:].tolist() for degree in (1, 2)],
        "derivatives": {name: checks(p) for name, p in (*builtin_cases(mesh), *form_cases(mesh))},
    }


if __name__ == "__main__":
    found = figures(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(found))
