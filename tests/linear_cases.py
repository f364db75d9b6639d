"""Problems whose data are linear in the unknowns, so that dense algebra gives their posterior."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from tgss_fem import Experiment, Measurements, Problem, Unknown, predict
from tgss_fem.fem.meshes import box_mesh

SIGMA, SD = 0.01, 2.0
TRUTH = {"a": 1.5, "b": -0.7, "d": 0.8}
SOURCES = {"now": "a + b * x + d * y^2", "later": "a * y - 2 * b + d * x"}


def at(problem, points, source, **values):
    experiment = Experiment(Measurements(points), source=f"{source} + 0 * (a + b + d)")
    return predict(replace(problem, experiments=[experiment], scenarios=(), quantities={}), values)[
        0
    ]


def rows(problem, points, source=SOURCES["now"]):
    """u at the points for a unit of each unknown."""
    units = ({name: float(name == own) for name in TRUTH} for own in TRUTH)
    return np.column_stack([at(problem, points, source, **unit) for unit in units])


def three_sources(sensors=6, **keys):
    """The problem, and the mean and the covariance of its posterior. With second-order elements the
    discretisation error is far below σ.
    """
    mesh, random = box_mesh(MPI.COMM_SELF, [[0, 0], [1, 1]], [6, 6]), np.random.default_rng(3)
    unknowns = {name: Unknown(initial=0.0, sd=SD) for name in TRUTH}
    problem = Problem(mesh, [], c=20.0, unknowns=unknowns, degree=2)
    matrix = rows(problem, points := random.random((sensors, 2)))
    values = matrix @ list(TRUTH.values()) + SIGMA * random.standard_normal(sensors)
    experiment = Experiment(
        Measurements(points, values), SIGMA, source=SOURCES["now"], sigma_fixed=True, name="now"
    )
    scenarios = [Experiment(source=SOURCES["later"], name="later")]
    covariance = np.linalg.inv(matrix.T @ matrix / SIGMA**2 + np.eye(3) / SD**2)
    problem = replace(problem, experiments=[experiment], scenarios=scenarios, **keys)
    return problem, covariance @ matrix.T @ values / SIGMA**2, covariance
