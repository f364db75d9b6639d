"""Stated priors, tgss and a user's parts. Rank 0 prints figures that no partition may change."""

import json
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem import (
    Experiment,
    InputError,
    Measurements,
    Problem,
    Settings,
    Unknown,
    invert,
    predict,
)

comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
mesh, points = dolfinx.mesh.create_unit_square(comm, 8, 8), random.random((30, 2))
blank = Problem(mesh, [Experiment(Measurements(points), source=20.0)])
values = random.normal(predict(blank, {"c": "20 + 10 * x * y"})[0], 3e-3)
problem = replace(blank, experiments=[Experiment(Measurements(points, values), 3e-3, source=20.0)])


def stating(**keys):
    return replace(problem, unknowns={"c": Unknown(shape="field", initial=20.0, lower=0, **keys)})


def moments(*functions):
    x, y, _ = functions[0].function_space.tabulate_dof_coordinates().T
    own = functions[0].function_space.dofmap.index_map.size_local
    return [comm.allreduce(((1 + x + 3 * y * x) * f.x.array)[:own].sum()) for f in functions]


class Restarted:
    def weight(self, move):
        return 0.5 * (move.equation.domain.inner(move.x - move.origin.z, move.change) > 0)


class Local:
    def weight(self, move):
        return 0.1 * comm.rank


found = {}
for name, keys in {
    "covariance": {"covariance": "0.1 * exp(-hypot(x, y) / 0.4)"},
    "penalty": {"penalty": lambda h: 5 * ufl.grad(h) ** 2 * ufl.dx},
    "lengths": {"smoothing_length": [0.4, 0.1]},
    "zones": {"zones": {"a": "x < 0.5", "b": "true"}, "sd": {"a": 2, "b": 6}, "smoothness": 1},
}.items():
    result = invert(stating(**keys))
    c, (draw,) = result.unknowns["c"], result.posterior.sample(1, seed=3)
    found[name] = [*moments(c.value, c.sd, draw["c"]), result.log_evidence]
    if comm.rank == 0:
        assert "c: field from" in repr(result)
for name, settings, start in (
    ("tgss", Settings(method="tgss", max_iterations=8), None),
    ("own", Settings(method="landweber", momentum=Restarted, max_iterations=8), None),
    ("start", Settings(max_iterations=0), result),
):
    found[name] = moments(invert(stating(), settings, start=start).c)
try:
    invert(stating(), Settings(method="landweber", momentum=Local, max_iterations=2))
except InputError as fault:
    found["local rule"] = str(fault)
if comm.rank == 0:
    print(json.dumps(found))
