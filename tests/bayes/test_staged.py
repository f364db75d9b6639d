"""The Jacobian of transient experiments against the operator's own derivative."""

from dataclasses import replace

import numpy as np
import pytest
import transient_cases
from transient_cases import LEFT, field, series, square

from tgss_fem import Boundary, Experiment, Problem, Settings, Unknown
from tgss_fem.bayes.jacobians.projection import Projection
from tgss_fem.bayes.jacobians.staged import StagedJacobian
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.inverse.run import Run

CASES = {name: problem for name, (problem, _) in transient_cases.cases(square()).items()}
WITH_FIELDS = [name for name in CASES if name.split()[0] not in ("moving", "changing")]
WITH_FIELDS.remove("unknown time constant")


def jacobian_of(problem):
    """With a function that gives the whitened change of the data for one of the level's fields."""
    loose = [replace(each, sigma=1.0) for each in problem.experiments]
    step = Run(replace(problem, experiments=loose), Settings()).method.step
    model, state = step.model, step.state
    jacobian = linearised(model, state).jacobian
    assert isinstance(jacobian, StagedJacobian)

    def exact(values):
        change = np.zeros(len(state.point.z.array_r))
        for own, part in zip(model.coordinates.fields, state.level.prolonged(values), strict=True):
            change[own.entries] = part
        raw = model.equation.derivative(state.point, model.equation.domain.vector(change)).array_r
        whole = np.concatenate(state.likelihood.covariance.whitened(raw))
        return jacobian.whitened(raw[None])[0], whole

    return jacobian, exact


def check_transpose(jacobian, random):
    h, w = random.normal(size=(2, jacobian.level.width)), random.normal(size=(2, jacobian.width))
    assert w @ jacobian.apply(h).T == pytest.approx(jacobian.transposed(w) @ h.T, rel=1e-7)


@pytest.mark.parametrize("name", WITH_FIELDS)
def test_it_is_the_derivative(name):
    (jacobian, exact), random = jacobian_of(CASES[name]), np.random.default_rng(0)
    h = random.normal(size=jacobian.level.width)
    wanted = exact(h)[0]
    assert jacobian.apply(h[None])[0] == pytest.approx(wanted, abs=1e-7 * np.abs(wanted).max())
    check_transpose(jacobian, random)


@pytest.mark.parametrize(
    ("cells", "sensors", "initial", "diffusion", "error"),
    [
        (8, 2, 0.5, "T", 1e-3),
        (64, 2, "steady", "T", 0.02),
        (64, 60, 0.0, "T", 0.02),
        pytest.param(64, 2, 0.0, "T + u^2", 0.02, marks=pytest.mark.slow),
    ],
)
def test_long_series_and_coarse_grids_lose_little(cells, sensors, initial, diffusion, error):
    axis = np.linspace(0.1, 0.9, sensors)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    data = series(points, np.linspace(0.01, 1, 2000 // sensors**2 + 20))
    test = Experiment(
        data, source="1 + x*(t > 0)", boundary=[Boundary(LEFT, value=0)], initial=initial
    )
    unknowns = {"T": field("1 + x"), "S": field(2.0), "k": Unknown(initial=1.0)}
    problem = Problem(
        square(cells), [test], diffusion=diffusion, storage="S", c="k", unknowns=unknowns
    )
    jacobian, exact = jacobian_of(problem)
    assert isinstance(jacobian.whitenings[0], Projection)
    assert jacobian.level.is_finest == (cells == 8)
    h = np.concatenate(
        [np.sin(3 * s.laplacian.grid.positions[:, 0]) for s in jacobian.level.supports]
    )
    projected, whole = exact(h)
    assert np.linalg.norm(jacobian.apply(h[None])[0] - projected) < error * np.linalg.norm(whole)
    assert np.linalg.norm(projected) == pytest.approx(np.linalg.norm(whole), rel=error**2 * 10)
    check_transpose(jacobian, np.random.default_rng(0))
