"""Each kind of data gets σ = hypot(sigma, relative_sigma · reading), or names a reading of 0."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

from tgss_fem import (
    Experiment,
    FormExperiment,
    FormProblem,
    Functionals,
    InputError,
    Measurements,
    Problem,
)
from tgss_fem.physics.problems import measured_model

SHARE, comm = 0.1, MPI.COMM_WORLD
line, other = mesh.create_unit_interval(comm, 9), mesh.create_unit_interval(comm, 6)


@cache
def space(on, shape):
    return fem.functionspace(on, ("Lagrange", 1, shape))


def function(on, shape=(), value=None):
    """By default x − 1, which is 0 at one end."""
    made = fem.Function(space(on, shape))
    made.interpolate(lambda x: np.tile(np.round(x[0] - 1, 9), (*shape, 1)))
    if value is not None:
        made.x.array[:] = value
    return made


def builtin(data):
    return lambda **keys: Problem(line, [Experiment(data, source=1.0, **keys)])


def own(data, shape=(), **more):
    u, k = function(line, shape, 0.0), fem.Constant(line, 3.0)
    v, load = ufl.TestFunction(u.function_space), function(line, shape, 1.0)
    weak = (ufl.inner(u.dx(0), v.dx(0)) + ufl.inner(k * u - load, v)) * ufl.dx
    return lambda **keys: FormProblem(u, {"k": k}, [FormExperiment(weak, data, **more, **keys)])


points, values = np.array([0.1, 0.4, 0.6, 0.9]), np.array([-2.0, np.nan, 3.0, 0.0])
nodes, mine = np.linspace(-1, 0, 10), slice(comm.rank, None, comm.size)
table = np.column_stack([values, [5.0, 6.0, 7.0, 8.0]])
# A problem, its readings, and what the one that is 0 is called.
CASES = [
    (builtin(Measurements(points, values)), values, "point 3"),
    (builtin(Measurements(points[mine], values[mine], distributed=True)), values, r"at \(0.9\)"),
    (builtin(function(line)), nodes, r"the node at \(1\)"),
    (builtin(function(other)), np.linspace(-1, 0, 7), r"at \(1\)"),
    (own(Measurements(points, table), (2,), reference=table / 2), table, "point 3, component 0"),
    (own(function(line), reference=function(line, value=4.0)), nodes, "the node"),
    (own(function(line, (2,)), (2,), reference=function(line, (2,))), [nodes] * 2, "1 more"),
    (own(Functionals(points[:, None], values), reference=np.ones(4)), values, "measurement 3"),
]
for problem, readings, zero in CASES:
    (data,) = measured_model(problem(sigma=0.05, relative_sigma=SHARE))[1]
    expected = np.hypot(0.05, SHARE * np.ravel(readings))
    found = np.concatenate(comm.allgather(data.sigma))
    assert_allclose(np.sort(found), np.sort(expected[~np.isnan(expected)]))
    for sigma in (None, 0):
        with pytest.raises(InputError, match=f"reading of 0 .*{zero}.*add a small sigma"):
            measured_model(problem(sigma=sigma, relative_sigma=SHARE))

# Each σ stays with its own reading, and only the reading of 0 needs an absolute part.
absolute = np.array([0, 0, 0, 0.5])
(data,) = measured_model(CASES[0][0](sigma=absolute, relative_sigma=SHARE))[1]
assert_allclose(data.sigma, np.hypot(absolute, SHARE * values)[data.keys])
