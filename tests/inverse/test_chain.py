"""The Markov chain, against posteriors that quadrature and dense algebra give."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from linear_cases import three_sources
from numpy.testing import assert_allclose
from scipy import stats

from tgss_fem import (
    Experiment,
    InputError,
    Measurements,
    Problem,
    Quantity,
    Settings,
    Unknown,
    invert,
    mcmc,
)
from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.mcmc.mixing import Mixing
from tgss_fem.bayes.mcmc.quantiles import RunningEnds
from tgss_fem.bayes.mcmc.target import ChainState, Target
from tgss_fem.bayes.posterior import field_covariance, prior_draws, unexplained
from tgss_fem.benchmarks.forecasts import with_questions
from tgss_fem.fem.meshes import box_mesh


def test_running_ends_are_numpys_quantiles():
    rows = np.random.default_rng(0).gamma(2, size=(333, 5))
    running = RunningEnds(len(rows), np.ones(5))
    for row in rows:
        running.add(row)
    assert_allclose(running.ends(), np.quantile(rows, [0.025, 0.975], axis=0))
    assert_allclose(running.sds(), rows.std(axis=0))


def test_chains_that_disagree_or_crawl_have_not_mixed():
    noise = np.random.default_rng(0).standard_normal((2, 4, 500))
    assert Mixing.of(noise, 0.8).has_mixed
    assert Mixing.of(noise + np.arange(4)[:, None] / 2, 0.8).r_hat > 1.1
    assert Mixing.of(np.repeat(noise[..., :50], 10, axis=-1), 0.8).ess < 300
    assert not Mixing.of(0 * noise, 0.0).has_mixed


@pytest.fixture(scope="module")
def target():
    """A field with a constant beside it."""
    return Target(invert(with_questions(MPI.COMM_SELF, 38)[0]).posterior._posterior)


def typical(target, number):
    linear = target.first
    deviation = unexplained(linear, *prior_draws(linear, range(number, number + 1)))[0]
    return ChainState(target, linear, target.state.position.scalars, deviation)


def test_the_potential_is_the_true_posterior_and_has_its_gradient(target):
    first, second = typical(target, 1), typical(target, 2)
    change = Position(second.deviation, 1e-2 * np.sqrt(np.diag(target.first.covariance)))

    def moved(step):
        return ChainState(
            target,
            first.linear,
            first.scalars + step * change.scalars,
            first.deviation + step * change.fields,
        )

    def log_posterior(state):
        chosen, residual = (
            state.linear.hyperparameters,
            target.state.likelihood.residual(state._point),
        )
        misfit = target.state.likelihood.covariance.squares(residual) @ (1 / chosen.noises)
        return (
            -(misfit + state.linear.energy(state.position.fields) + state.scalars @ state.scalars)
            / 2
        )

    def in_parts(state):
        data = state.linear.problem.solver.predict(state.deviation[None])[0]
        return (
            -state.potential
            - (state.linear.energy(state.deviation) + data**2 @ state.linear.weights) / 2
        )

    assert in_parts(moved(1)) - in_parts(first) == pytest.approx(
        log_posterior(moved(1)) - log_posterior(first), abs=0.01
    )
    slope = first.gradient.fields @ change.fields + first.gradient.scalars @ change.scalars
    assert (moved(1e-3).potential - moved(-1e-3).potential) / 2e-3 == pytest.approx(slope, rel=1e-3)


def test_new_variances_keep_a_deviation_typical(target):
    logs = target.hyperprior.logs(target.first.hyperparameters) + np.array([2.0, 0.0])
    moved = [typical(target, n).with_variances(logs, 1000 + n) for n in range(300)]
    exact = np.diag(field_covariance(moved[0].linear, np.eye(len(moved[0].deviation))))
    assert np.mean([each.deviation**2 for each in moved]) == pytest.approx(exact.mean(), rel=0.15)
    same = target.hyperprior.logs(target.first.hyperparameters)
    assert_allclose(
        typical(target, 1).with_variances(same, 2).deviation,
        typical(target, 1).deviation,
        atol=1e-8,
    )


def saturating():
    """Readings of u = 1/c, which say next to nothing of a large c. Their σ is not stated."""
    values = 0.06 + 0.1 * stats.norm.ppf(np.linspace(0.1, 0.9, 6))
    return values, Problem(
        box_mesh(MPI.COMM_SELF, [[0], [1]], [2]),
        [Experiment(Measurements(np.linspace(0, 1, 6), values), source=1.0)],
        unknowns={"c": Unknown(shape="constant", initial=10.0, sd=15.0, lower=0.0, upper=150.0)},
        quantities={"u": Quantity(mean="u", limit=0.05)},
    )


@pytest.mark.slow
def test_a_skewed_and_bounded_posterior_is_that_of_quadrature():
    values, problem = saturating()
    laplace = invert(problem)
    logs = np.linspace(0, np.log(150), 2000)[:, None]
    squares = np.sum((values - np.exp(-logs)) ** 2, axis=1)[:, None]
    target = Target(laplace.posterior._posterior)
    factors = target.hyperprior.logs(target.first.hyperparameters) + np.linspace(-5, 6, 200)
    variances = np.exp(factors) * target.state.likelihood.experiments[0].sigmas[0] ** 2
    weights = np.exp([-target.hyperprior.penalty(np.array([each]))[0] / 2 for each in factors])
    density = (np.exp(-squares / 2 / variances) * variances**-3.0) @ weights
    density *= stats.norm.pdf(logs[:, 0], np.log(10), 1.5)
    below = np.cumsum(density) / density.sum()
    result = mcmc(laplace, 1000)
    c = result.unknowns["c"]
    levels = np.interp(np.log([c.low, c.median, c.high]), logs[:, 0], below)
    assert np.all(np.abs(levels - [0.025, 0.5, 0.975]) < [0.025, 0.08, 0.025])
    assert result.quantities["u"].probability == pytest.approx(
        np.interp(np.log(20), logs[:, 0], below), abs=0.08
    )
    assert result.quantities["u"].high == pytest.approx(1 / c.low, rel=0.03)
    assert result.mcmc.ess > 80 and result.mcmc.r_hat < 1.05


def test_a_short_chain_says_that_it_has_not_mixed():
    problem, _, _ = three_sources()
    result = mcmc(invert(problem), 100)
    assert result.intervals == "unreliable" and "has not mixed" in result.notes[-1]
    assert len(result.posterior.sample(100)) == 100
    with pytest.raises(InputError, match="the chain keeps 100"):
        result.posterior.sample(101)


def test_a_chain_needs_a_posterior_of_all_unknowns():
    problem = replace(with_questions(MPI.COMM_SELF, 13)[0], quantities={})
    with pytest.raises(InputError, match="smooth prior on every field"):
        mcmc(invert(problem, Settings(method="sesop")), 100)
