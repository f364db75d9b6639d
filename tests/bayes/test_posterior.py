"""The statistical model against dense algebra, and its iteration against known truths."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from posterior_cases import Box, bump, run
from scipy import stats
from support import ROOT, python
from tgss_fem.posterior import resolution, reuse
from tgss_fem.posterior.noise import Sigma

from tgss_fem.errors import SolveError
from tgss_fem.iteration.snapshot import Snapshot


def solved(box, equation, level=3.0, **options):
    step = box.step(level=level, **options)
    point = run(equation, step, box.start(level))
    assert step.settled
    return step, point, step.summary(equation, point)


class Dense:
    """Laplace's approximation at a point, with the hyperparameters of a summary."""

    def __init__(self, box, point, summary):
        (field,), x, count = summary.fields, point.z.array_r, len(box.mass)
        by_field, by_power = box.jacobian(x[:count], x[-1] if box.has_power else 1.0)
        self.jacobian = np.column_stack([by_field, by_power])[:, : len(x)]
        self.prior = np.diag(np.full(len(x), 0.3**2))
        self.prior[:count, :count] = field.prior_sd**2 * field.prior.covariance(np.eye(count)) + 9
        noises = np.repeat([each.used**2 for each in summary.noises], len(box.places))
        self.total = self.jacobian @ self.prior @ self.jacobian.T + np.diag(noises)
        residual = point.residual.array_r / np.repeat(box.sigmas, len(box.places))
        self.data = self.jacobian @ (x - box.start()) - residual
        gain = np.linalg.solve(self.total, self.jacobian @ self.prior).T
        self.mode = box.start() + gain @ self.data
        self.sd = np.sqrt(np.diag(self.prior - gain @ self.jacobian @ self.prior))
        self.sd[:count] *= stats.t.ppf(0.975, max(field.parameters / 2, 4)) / 1.96
        self.leverages = np.diag(self.jacobian @ gain)
        self.evidence = stats.multivariate_normal(cov=self.total).logpdf(self.data)


@pytest.mark.parametrize(
    ("box", "stated", "slack"),
    [
        ({"sensors": 30, "power": True}, 1, 1e-6),
        ({"sensors": 20, "experiments": 2}, [1, 0.1], 1e-6),
        ({"sensors": 0, "power": True}, 1, 0.05),
        ({"sensors": 90, "experiments": 3}, [1, 0.2, 3], 0.05),
        ({"sensors": 25, "dimension": 1, "cells": 50}, 1, 1e-6),
    ],
)
def test_the_result_is_that_of_dense_algebra(box, stated, slack, monkeypatch):
    """Few data lose nothing; many are seen through stripes, which lose a little."""
    monkeypatch.setattr("tgss_fem.posterior.summary._LEAST_ODDS", np.inf)  # one prior alone
    monkeypatch.setattr(reuse, "_TYPICAL", 0)
    box = Box(**box)
    equation = box.equation(stated=np.array(stated))
    step, point, summary = solved(box, equation)
    dense, count = Dense(box, point, summary), len(box.mass)
    assert np.sqrt(np.mean(((point.z.array_r - dense.mode) / dense.sd) ** 2)) < 0.2
    assert_allclose(summary.fields[0].sd, dense.sd[:count], rtol=0.25)
    assert_allclose(np.sqrt(np.diag(summary.covariance)), dense.sd[count:], rtol=slack)
    assert_allclose(step.leverages(equation, point), dense.leverages, atol=slack)
    assert summary.parameters == pytest.approx(dense.leverages.sum(), rel=slack)
    assert summary.evidence == pytest.approx(dense.evidence, abs=20 * slack)


@pytest.mark.parametrize("box", [{"sensors": 0}, {"sensors": 90, "experiments": 2, "power": True}])
def test_the_sparse_system_agrees_with_dense_algebra(box, monkeypatch):
    """Its mean and evidence are exact; its traces and variances are sampled."""
    monkeypatch.setattr(resolution, "_CHEAP_STRIPES", 0)
    monkeypatch.setattr(reuse, "_TYPICAL", 0)
    box = Box(**box)
    equation = box.equation(noise=0.001)
    step, point, summary = solved(box, equation)
    assert step._model.resolution.stripes is None
    dense, count = Dense(box, point, summary), len(box.mass)
    assert np.sqrt(np.mean(((point.z.array_r - dense.mode) / dense.sd) ** 2)) < 0.2
    assert_allclose(summary.fields[0].sd, dense.sd[:count], rtol=0.3)
    assert_allclose(np.sqrt(np.diag(summary.covariance)), dense.sd[count:], rtol=1e-5)
    assert np.std(step.leverages(equation, point) / dense.leverages - 1) < 0.2
    assert summary.parameters == pytest.approx(dense.leverages.sum(), rel=0.15)
    assert summary.evidence == pytest.approx(dense.evidence, abs=0.01)


def test_a_kept_derivative_saves_solves_and_changes_little(monkeypatch):
    box = Box(sensors=80, power=True)
    equation = box.equation()
    _, point, kept = solved(box, equation)
    monkeypatch.setattr(reuse, "_TYPICAL", 0)
    _, expected, fresh = solved(box, equation)
    sd = fresh.fields[0].sd
    assert kept.solves < fresh.solves
    assert np.sqrt(np.mean(((point.z - expected.z).array_r[:-1] / sd) ** 2)) < 0.2
    assert_allclose(kept.fields[0].sd, sd, rtol=0.1)
    assert_allclose(kept.covariance, fresh.covariance, rtol=0.2)


def test_stripes_keep_within_the_memory_that_is_afforded(monkeypatch):
    monkeypatch.setattr(resolution, "_MOST_ENTRIES", 60 * 13**2)
    box = Box(sensors=150)
    step, _, summary = solved(box, box.equation(noise=1e-4))
    assert step._model.resolution.stripes == 60 and summary.unresolved


@pytest.mark.parametrize(("dimension", "cells"), [(1, 200), (2, 24)])
@pytest.mark.parametrize("shape", [(0.05, 2), (0.3, 2), (0.08, 4)])
def test_a_matern_prior_is_consistent_and_has_variance_one(dimension, cells, shape):
    box = Box(cells, dimension)
    prior = box.step()._model.chosen.priors[0].family(shape)
    identity = np.eye(len(box.mass))
    covariance, precision = prior.covariance(identity), prior.energy(identity)
    assert box.mass @ np.diag(covariance) == pytest.approx(1, rel=0.15)
    assert_allclose(prior.gram(identity), covariance, atol=1e-9)
    assert_allclose(covariance @ precision, identity, atol=1e-3)
    assert_allclose(prior.precision[:, :], precision, atol=1e-9 * precision.max())
    assert prior.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-2)
    assert_allclose(prior.covariance(prior.loads(range(3))), prior.draws(range(3)), atol=1e-6)


@pytest.mark.parametrize("stated", [0.2, 1, 5])
def test_a_stated_sigma_is_used_unless_the_data_reject_it(stated):
    box = Box(sensors=150)
    _, right, _ = solved(box, box.equation())
    _, point, summary = solved(box, box.equation(stated=stated))
    (noise,) = summary.noises
    assert noise.rejected == (stated != 1)
    assert noise.used == (1 if stated == 1 else pytest.approx(noise.estimate, rel=0.05))
    assert abs(np.log(noise.estimate * stated)) < 3 * noise.uncertainty < 0.3
    assert box.error(point) < 1.1 * box.error(right)


def test_sigma_may_be_unknown_or_fixed():
    box = Box(sensors=25, dimension=1, cells=40)
    equation = box.equation(stated=100)
    (noise,) = solved(box, equation, sigma=Sigma.UNKNOWN)[2].noises
    assert abs(np.log(100 * noise.used)) < 3 * noise.uncertainty and not noise.rejected
    (noise,) = solved(box, equation, sigma=Sigma.FIXED)[2].noises
    assert noise.used == 1 and noise.estimate < 0.02 and not noise.rejected


def test_less_noise_gives_less_error_even_from_a_far_start():
    box = Box(cells=60, dimension=1, sensors=0)
    points = [solved(box, box.equation(noise=noise), level=-2)[1] for noise in (1e-2, 1e-4, 1e-6)]
    errors = [box.error(point) for point in points]
    assert errors[0] < 0.1 and errors[1] < errors[0] / 3 and errors[2] < errors[1] / 3


def test_data_that_say_nothing_leave_wide_intervals():
    box = Box(sensors=20)
    _, point, summary = solved(box, box.equation(lambda points: bump(points) - 9), level=-6)
    (field,) = summary.fields
    assert field.uninformed
    assert np.all(np.abs(point.z.array_r - bump(box.points) + 9) < 2 * field.sd)


def test_a_given_length_and_sd_are_kept():
    box = Box()
    (field,) = solved(box, box.equation(), length=0.07, sd=0.4)[2].fields
    assert (field.prior.length, field.prior_sd) == (0.07, pytest.approx(0.4))


def test_bounds_hold_and_cost_little():
    def plateau(points):
        return np.clip(bump(points), 3.05, 3.6)

    box = Box(sensors=100)
    free = solved(box, box.equation(plateau), level=3.2)[1]
    point = solved(box, box.equation(plateau, lower=3.05, upper=3.6), level=3.2)[1]
    assert (point.z.min()[1], point.z.max()[1]) == (3.05, 3.6)
    assert box.error(point, plateau) < box.error(free, plateau)


def test_a_failed_trial_shortens_the_step(monkeypatch):
    box = Box()
    equation, linearize, calls = box.equation(), box.linearize, []
    expected = solved(box, equation)[1]

    def fragile(x):
        calls.append(x)
        if len(calls) in (2, 3, 5):
            raise SolveError("not here")
        return linearize(x)

    monkeypatch.setattr(box, "linearize", fragile)
    assert box.error(solved(box, equation)[1]) == pytest.approx(box.error(expected), rel=0.1)


def test_dropped_and_shifted_data_act_as_if_they_had_been_so():
    box = Box(sensors=60)
    equation, factors = box.equation(), np.r_[np.zeros(5), np.ones(55)]
    results = []
    for wild, shift in [(0.0, 0.0), (1e3, 0.25)]:
        equation.data.array_w[:] = equation.data.array_r + wild * (1 - factors) - shift
        step = box.step()
        step.reweigh(factors, np.full(60, shift))
        results.append(run(equation, step, box.start()))
        assert not step.leverages(equation, results[-1])[:5].any()
    assert_allclose(results[0].z.array_r, results[1].z.array_r, atol=1e-4)


@pytest.mark.parametrize("cells", [12, 64])
def test_a_run_resumes_after_any_step(cells):
    box = Box(cells, sensors=30, power=True)
    equation, step = box.equation(), box.step()
    stages, point = [], run(equation, step, box.start(), 0)
    while not step.settled:
        point = run(equation, step, point.z.array_r, 1)
        step.save(snapshot := Snapshot())
        snapshot.numbers = json.loads(json.dumps(snapshot.numbers))
        stages.append((snapshot, point.z.array_r.copy()))
    expected = step.summary(equation, point).fields[0]
    assert expected.nodes == min(cells + 1, 33) ** 2
    for snapshot, x in stages[:: 1 if cells == 12 else 2]:
        (resumed := box.step()).load(snapshot, equation.domain)
        found = run(equation, resumed, x, 0 if resumed.settled else 40)
        assert_allclose(found.z.array_r, point.z.array_r, atol=1e-8)
        assert_allclose(resumed.summary(equation, found).fields[0].sd, expected.sd, rtol=1e-6)


def test_a_point_from_elsewhere_gets_intervals_too():
    box = Box(sensors=100, power=True)
    equation = box.equation(power=1.2)
    _, point, expected = solved(box, equation)
    found = box.step().summary(equation, point)
    assert_allclose(found.covariance, expected.covariance, rtol=0.3)
    assert abs(point.z.array_r[-1] - 1.2) < 2 * np.sqrt(found.covariance[0, 0])


@pytest.mark.slow
def test_one_and_three_ranks_agree():
    runs = [python(ROOT / "tests/mpi_cases/posterior.py", ranks=ranks) for ranks in (1, 3)]
    assert not any(each.returncode for each in runs), [each.stderr for each in runs]
    serial, parallel = (json.loads(each.stdout) for each in runs)
    for name, expected in serial.items():
        assert expected["numbers"][0], name
        for key, values in expected.items():
            assert_allclose(parallel[name][key], values, rtol=1e-5, err_msg=f"{name}: {key}")
