"""Seeded problems whose true field is drawn from the very prior that they state."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.observations import Measurements
from tgss_fem.parallel import Array
from tgss_fem.physics.builtin.problem import Experiment, Problem
from tgss_fem.physics.problems import predict
from tgss_fem.unknowns.declaration import Unknown

KINDS = "covariance", "penalty", "lengths", "zones"
_LEVEL = 20.0


def drawn_problem(kind: str, seed: int, cells: int = 20) -> Problem:
    """log c about log 20 on the unit square, on one rank. The truth comes from dense algebra, and
    the synthetic data from a mesh twice as fine.
    """
    random = np.random.default_rng([KINDS.index(kind), seed])
    mesh, finer = (box_mesh(MPI.COMM_SELF, [[0, 0], [1, 1]], [n] * 2) for n in (cells, 2 * cells))
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    keys, covariance = stated_prior(
        kind, space, random.uniform(0.15, 0.5), random.uniform(0.1, 0.4)
    )
    truth = dolfinx.fem.Function(space)
    draw = random.multivariate_normal(np.zeros(len(covariance)), covariance, method="cholesky")
    truth.x.array[:] = _LEVEL * np.exp(draw)
    points = random.random((round(np.exp(random.uniform(np.log(30), np.log(500)))), 2))
    experiment = Experiment(Measurements(points), source=_LEVEL)
    (exact,) = predict(Problem(finer, [experiment], truth=truth))
    sigma = float(np.exp(random.uniform(np.log(1e-3), np.log(0.02))))
    experiment = replace(
        experiment, data=Measurements(points, random.normal(exact, sigma)), sigma=sigma
    )
    unknown = Unknown(shape="field", initial=_LEVEL, lower=0.0, truth=truth, **keys)
    return Problem(mesh, [experiment], unknowns={"c": unknown})


def stated_prior(kind: str, space: Any, sd: float, length: float) -> tuple[dict[str, Any], Array]:
    """The keys of an `Unknown`, and the dense covariance of log c that they stand for."""
    points = space.tabulate_dof_coordinates()
    if kind == "covariance":
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        text = f"{sd**2!r} * exp(-hypot(x, y) / {length!r})"
        return {"covariance": text}, sd**2 * np.exp(-distances / length)

    def dense(form: ufl.Form) -> Array:
        return np.asarray(dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense())

    a, b = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, along = dense(a * b * ufl.dx), [dense(a.dx(i) * b.dx(i) * ufl.dx) for i in range(2)]
    if kind == "penalty":
        weights = dolfinx.fem.Constant(space.mesh, np.array([length**-2, 1.0]) / (2 * sd**2))

        def penalty(h: Any) -> ufl.Form:
            return (
                (weights[0] * h**2 + weights[1] * ufl.inner(ufl.grad(h), ufl.grad(h))) / 2 * ufl.dx
            )

        return {"penalty": penalty}, np.linalg.inv(
            weights.value[0] * mass + weights.value[1] * sum(along)
        )

    lumped, lengths = mass.sum(axis=1), [length, length / 4] if kind == "lengths" else [length] * 2
    root = np.linalg.inv(np.diag(lumped) + lengths[0] ** 2 * along[0] + lengths[1] ** 2 * along[1])
    matern = (root * lumped) @ root
    matern /= lumped @ np.diag(matern)
    if kind == "lengths":
        return {"smoothing_length": lengths, "smoothness": 1, "sd": sd * _LEVEL}, sd**2 * matern
    sds = np.interp(points[:, 0], [0.5 - 1e-9, 0.5 + 1e-9], [sd, sd / 4])
    keys: dict[str, Any] = {
        "zones": {"left": "x < 0.5", "right": "true"},
        "smoothing_length": length,
    }
    keys |= {"sd": {"left": sd * _LEVEL, "right": sd * _LEVEL / 4}, "smoothness": 1}
    return keys, matern * np.outer(sds, sds)
