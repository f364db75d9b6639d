"""`prior = "none"` on data that resolve more than the remembered stripes can span."""

import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from posterior_cases import Box, bump

from tgss_fem import Experiment, Measurements, Problem, Settings, StopReason, forward, invert
from tgss_fem.bayes.jacobians.assembled import AssembledJacobian
from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.bayes.laplace.kkt_system import KktSystem
from tgss_fem.early_stopping.preconditioned_cg import PreconditionedCg
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.inverse.run import Run
from tgss_fem.linalg.sparse import vector


def ripples(x):
    return 20 + 10 * np.sin(25 * x[0]) * np.sin(21 * x[1]) * np.exp(-5 * (x[0] - 0.5) ** 2)


def precise(noise, share=1.0):
    """Data at this share of the nodes."""
    mesh = box_mesh(MPI.COMM_SELF, [[0, 0], [1, 1]], [40, 40])
    problem = Problem(mesh, [Experiment(source=1.0)], truth=ripples, prior="none")
    (u,), random = forward(problem), np.random.default_rng(0)
    points, sigma = u.function_space.tabulate_dof_coordinates(), noise * u.x.array.std()
    seen = points[:, 0] <= share
    data = Measurements(points[seen], random.normal(u.x.array, sigma)[seen])
    return replace(problem, experiments=[Experiment(source=1.0, data=data, sigma=sigma)])


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_less_noise_gives_less_error(share):
    results = [invert(precise(noise, share)) for noise in (3e-2, 3e-3, 3e-4)]
    assert all(each.stop_reason is StopReason.DISCREPANCY for each in results)
    assert all(each.iterations < 60 for each in results)
    errors = [each.relative_error for each in results]
    assert errors[2] < 1.02 * errors[1] and errors[1] < errors[0]
    assert share < 1 or errors[2] < errors[0] / 10


def test_a_run_resumes_among_the_levenberg_marquardt_steps():
    run, stages = Run(precise(3e-4), Settings()), []
    for _ in run.loop:
        if run.method.step.relief.active:
            stages.append(snapshot := run.loop.snapshot())
            snapshot.numbers = json.loads(json.dumps(snapshot.numbers))
    resumed = Run(precise(3e-4), Settings())
    resumed.loop.restore(stages[-3])
    np.testing.assert_allclose(resumed.loop.run().x.array_r, run.loop.result().x.array_r, 1e-5)


@pytest.mark.parametrize("penalty", [1e-4, 1e-1, 1e2])
def test_preconditioned_cg_agrees_with_the_sparse_system(penalty):
    box = Box(cells=24, sensors=0)
    equation = box.equation(bump, noise=1e-4)
    state, level = box.step(equation).state, Level(box.comm, [box.field()], len(box.mass))
    whitenings = state.likelihood.covariance.whitenings
    blocks = level.coarsened(state.point.linearization.blocks(), whitenings, [None])
    jacobian = AssembledJacobian(level, blocks, box.solves.append)
    precision, load = box.system.stiffness.copy(), jacobian.white_noise(range(1))
    precision.setDiagonal(vector(box.comm, box.mass), True)
    precision.scale(penalty)
    _, (exact,) = KktSystem(jacobian).inverse([precision], np.ones(1), np.ones(1)).solve(0, load)
    _, fitted = PreconditionedCg.of(jacobian).solve(precision, penalty, load[0])
    assert np.linalg.norm(fitted - exact) < 0.15 * np.linalg.norm(exact)
    assert sum(box.solves) < 20
