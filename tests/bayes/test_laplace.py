"""The linear posterior of each solver, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from posterior_cases import Box
from scipy import stats

from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.laplace import resolution
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.posterior import Posterior, quantile
from tgss_fem.bayes.priors.matern import MaternFamily
from tgss_fem.bayes.score_test import score_test


class Dense:
    """Laplace's approximation at a state's point, with its hyperparameters."""

    def __init__(self, box, state):
        x, count, chosen = state.point.z.array_r, len(box.mass), state.hyperparameters
        by_field, by_power = box.jacobian(x[:count], x[-1] if box.has_power else 1.0)
        self.jacobian = np.column_stack([by_field, by_power])[:, : len(x)]
        self.prior = np.diag(np.full(len(x), 0.3**2))
        self.prior[:count, :count] = (
            chosen.variances * chosen.priors[0].covariance(np.eye(count)) + 9
        )
        noises = np.repeat(chosen.noises, len(box.places))
        self.total = self.jacobian @ self.prior @ self.jacobian.T + np.diag(noises)
        residual = state.point.residual.array_r / np.repeat(box.sigmas, len(box.places))
        self.data = self.jacobian @ (x - box.start()) - residual
        gain = np.linalg.solve(self.total, self.jacobian @ self.prior).T
        self.mode = box.start() + gain @ self.data
        self.sd = np.sqrt(np.diag(self.prior - gain @ self.jacobian @ self.prior))
        self.leverages = np.diag(self.jacobian @ gain)
        self.evidence = stats.multivariate_normal(cov=self.total).logpdf(self.data)


def at_mode(box, equation, **changes):
    """The model, and the last state with a J of its own point and no scalar held."""
    model, states = box.states_of_fit(equation)
    state = replace(states[-1].relinearised(), **changes)
    endless = np.full(len(state.position.scalars), np.inf)
    problem = replace(linearised(model, state), limits=(-endless, endless))
    return model, state.with_linear(LinearPosterior(problem, state.hyperparameters))


@pytest.mark.parametrize(
    ("box", "stated", "rank", "slack"),
    [
        ({"sensors": 30, "power": True}, 1, 48, 1e-6),
        ({"sensors": 20, "experiments": 2}, [1, 0.1], 48, 1e-6),
        ({"sensors": 25, "dimension": 1, "cells": 50}, 1, 48, 1e-6),
        ({"sensors": 0, "power": True}, 1, 60, 0.05),
        ({"sensors": 90, "experiments": 3}, [1, 0.2, 3], 90, 0.05),
        ({"sensors": 0}, 1, None, 1e-5),
        ({"sensors": 90, "experiments": 2, "power": True}, 1, None, 1e-5),
    ],
)
def test_each_solver_agrees_with_dense_algebra(box, stated, rank, slack):
    """A low rank loses nothing of few data and a little of many. The sparse solver's mean and
    evidence are exact, and its traces are sampled.
    """
    box = Box(**box)
    equation = box.equation(noise=0.01 if rank else 0.001, stated=np.array(stated))
    model, state = at_mode(box, equation, resolution=resolution.Resolution(1000, rank))
    dense, linear, count = Dense(box, state), state.linear, len(box.mass)
    mode = model.coordinates.values(state.level, linear.mean)
    assert np.abs((mode - dense.mode) / dense.sd).max() < 10 * slack
    assert linear.log_marginal_likelihood == pytest.approx(dense.evidence, abs=0.01 + 20 * slack)
    assert_allclose(0.3 * np.diag(linear.covariance)[:-1] ** 0.5, dense.sd[count:], rtol=slack)
    posterior = Posterior(model, state)
    assert_allclose(posterior._variances(posterior._part(1, linear)) ** 0.5, dense.sd, rtol=0.3)
    assert linear.parameters == pytest.approx(dense.leverages.sum(), rel=slack if rank else 0.15)
    if rank:
        assert_allclose(linear.leverages(), dense.leverages, atol=slack)
    else:
        assert np.std(linear.leverages() / dense.leverages - 1) < 0.2


def test_the_objectives_slope_is_that_of_its_value_and_its_minimum_that_of_a_grid():
    box = Box(sensors=20, experiments=2)
    _, state = at_mode(box, box.equation())
    hyperprior, problem = Hyperprior.of(state, free=True), state.linear.problem

    def at(logs):
        return Objective.clipped(
            problem, hyperprior.with_logs(state.hyperparameters, logs), hyperprior
        )

    logs = hyperprior.logs(state.hyperparameters) + np.array([2.0, -1, 1.5])
    start, steps = at(logs), 1e-4 * np.eye(3)
    slope = start.posterior.expected - start.posterior.squares + hyperprior.penalty(logs)[1]
    assert_allclose([(at(logs + h).value - at(logs - h).value) / 2e-4 for h in steps], slope, 1e-4)
    best, offsets = start.minimised(), 0.7 * (np.indices([5] * 3).reshape(3, -1).T - 2)
    assert best.value < min(at(best.logs + each).value for each in offsets) + 0.1 < start.value


def test_the_score_test_is_generalised_least_squares():
    box = Box(sensors=30)
    model, state = at_mode(box, box.equation())
    dense, term = Dense(box, state), np.sin(9 * box.places[:, 0])
    found, weighted = (
        score_test(model, state, term * box.sigmas),
        np.linalg.solve(dense.total, term),
    )
    assert (found.score, found.information) == pytest.approx(
        (weighted @ dense.data, weighted @ term)
    )
    assert_allclose(found.change, dense.prior @ dense.jacobian.T @ weighted, atol=1e-8)


def test_samples_have_the_posteriors_intervals():
    box = Box(sensors=60, power=True)
    box.sources = [box.mass * (20 + 15 * np.cos(np.pi * box.points[:, 0]))]
    posterior = box.solved(box.equation())
    samples = posterior.sample(range(3000), seed=1)
    ends = np.abs(np.quantile(samples, [0.025, 0.975], axis=0) - posterior.centre)
    assert_allclose(ends, posterior.half_widths, rtol=0.25)
    assert np.mean(ends / posterior.half_widths) == pytest.approx(1, abs=0.06)
    assert_allclose(posterior.sample(range(2), seed=1), samples[:2])
    assert quantile(posterior.freedom) > 1.96


def test_the_rank_keeps_within_the_memory_that_is_afforded(monkeypatch):
    monkeypatch.setattr(resolution, "_MOST_ENTRIES", 60 * 13**2)
    box = Box(sensors=150)
    found = box.solved(box.equation(noise=1e-4))
    assert found.state.resolution.rank == 60 and found.state.resolution.falls_short(found.linear)


@pytest.mark.parametrize(("dimension", "cells"), [(1, 200), (2, 24)])
@pytest.mark.parametrize("shape", [(0.05, 2), (0.3, 2), (0.08, 4)])
def test_a_matern_prior_is_consistent_and_has_variance_one(dimension, cells, shape):
    box = Box(cells, dimension)
    prior = MaternFamily(box.step(box.equation()).state.level.supports[0])(shape)
    identity = np.eye(len(box.mass))
    covariance, precision = prior.covariance(identity), prior.energy(identity)
    assert box.mass @ np.diag(covariance) == pytest.approx(1, rel=0.15)
    assert_allclose(prior.gram(identity), covariance, atol=1e-9)
    assert_allclose(covariance @ precision, identity, atol=1e-3)
    assert_allclose(prior.precision[:, :], precision, atol=1e-9 * precision.max())
    assert prior.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-2)
    assert_allclose(prior.covariance(prior.loads(range(3))), prior.draws(range(3)), atol=1e-6)
