"""Noise along a series: its filter against dense algebra, and how often its intervals hold."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from posterior_cases import run, saved
from scipy.ndimage import gaussian_filter
from series_cases import TRUTH, Curves, autoregressive

from tgss_fem.bayes.goodness_of_fit import Finding, noise_summaries
from tgss_fem.bayes.likelihood.readings import Sigma
from tgss_fem.bayes.likelihood.series import SeriesNeighbours, Stage
from tgss_fem.bayes.likelihood.stages import Sample, StageLikelihood
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.diagnostics.noise import of_shared_errors

SHORT, LONG = np.geomspace(0.003, 1, 25), np.linspace(1e-4, 1, 10_000)


def shuffled_series(count=40):
    random = np.random.default_rng(0)
    sensor, times = random.integers(0, 3, count), random.random(count).round(1)
    keys = np.arange(count, dtype=np.uint64)
    return SeriesNeighbours(MPI.COMM_SELF, 1.0 * sensor[:, None], keys, sensor, times)


def correlation_of(posterior):
    return posterior.state.likelihood.covariance.correlations[0]


@pytest.mark.parametrize("counted", [False, True])
def test_the_filter_whitens_exactly_with_gaps_and_repeated_times(counted):
    series, roots = shuffled_series(), np.linspace(1, 3, 40) * (np.arange(40) % 7 > 0)
    stage, kept = Stage(2.5, 0.3, counted), roots > 0
    clock = series.place if counted else series.times
    shared = np.equal.outer(series.sensor, series.sensor)
    covariance = np.eye(40) + 2.5 * shared * np.exp(-np.abs(clock[:, None] - clock) / 0.3)
    covariance = 0.7 * covariance[kept][:, kept] / np.outer(roots[kept], roots[kept])
    whitening = series.whitening(Whitening.of(None, roots, series.keys), [stage], 0.7)
    matrix = whitening(np.eye(40)).T
    assert_allclose(
        matrix[:, kept] @ covariance @ matrix[:, kept].T, np.diag(1.0 * kept), atol=1e-12
    )
    assert_allclose(whitening.log_determinant, np.linalg.slogdet(covariance)[1])
    twice = series.whitening(Whitening.of(None, roots, series.keys), [stage, Stage(1, 9, True)], 1)
    assert_allclose(twice.transposed(np.eye(40)), twice(np.eye(40)).T, atol=1e-12)


def test_neighbours_are_the_same_sensors_nearest_readings():
    series, every = shuffled_series(), np.arange(40)
    near = series.around(every, 2)(every)
    assert (series.sensor[near] == series.sensor[:, None]).all()
    assert set(np.abs(series.place[near] - series.place[:, None]).ravel()) == {1, 2}


def test_a_stage_is_found_although_a_fit_has_taken_the_slowest_noise():
    times, random = np.arange(6000.0), np.random.default_rng(1)
    noise = random.standard_normal(6000) + 2 * autoregressive(random, 6000, np.exp(-1 / 12))
    rows = np.array([np.ones(6000), noise + 40])
    sample = Sample(rows, times == 0, times, times, np.ones(6000))
    found = StageLikelihood(sample, (1 / 3, None)).estimate(np.diag([1e-6, 0]))
    assert_allclose([found.white, *found.stage[:2]], [1, 4, 12], rtol=0.25)


@pytest.mark.parametrize(
    ("sensors", "times", "runs", "quick", "drift"),
    [(3, SHORT, 40, 0, 0), (3, SHORT, 40, 0.8, 0), (2, LONG, 12, 0.8, 0.3)],
    ids=["white", "short", "a drift beneath quick noise"],
)
def test_the_intervals_hold(sensors, times, runs, quick, drift):
    curves, errors, shape = Curves(sensors, times), [], (sensors, len(times))
    for random in map(np.random.default_rng, range(runs)):
        noise = autoregressive(random, shape, quick) + drift * autoregressive(random, shape, 0.999)
        posterior = curves.solved(noise)
        errors.append((posterior.centre - TRUTH) / posterior.half_widths[0])
        assert noise_summaries(posterior)[0].finding is Finding.NONE
    assert np.mean(np.abs(errors) < 1) > 0.85 and np.std(errors) > 0.2


def test_ten_thousand_readings_are_worth_what_theory_says_and_a_run_resumes():
    curves = Curves(4, LONG)
    noise = autoregressive(np.random.default_rng(2), (4, len(LONG)), 0.95)
    found, plain = (curves.solved(noise, Sigma.STATED, independent=no) for no in (False, True))
    assert_allclose(correlation_of(found).inflation, 1.95 / 0.05, rtol=0.25)
    assert (found.scales > 4 * plain.scales).all() and not noise_summaries(found)[0].rejected
    assert_allclose(noise_summaries(plain)[0].shape.successive, 0.95, atol=0.1)
    first, second = curves.step(noise), curves.step(noise)
    run(first)
    second.load(saved(first), curves.domain)
    covariances = (each.state.likelihood.covariance.correlations for each in (first, second))
    assert next(covariances) == next(covariances) != [None]


@pytest.mark.parametrize("independent", [False, True])
def test_a_smooth_misfit_is_no_noise(independent):
    curves, random = Curves(2, LONG[::20]), np.random.default_rng(3)
    noise = 0.02 * random.standard_normal((2, 500)) + np.sin(5 * LONG[::20])
    (summary,) = noise_summaries(curves.solved(noise, independent=independent))
    assert summary.finding is Finding.PATTERN and 0.015 < summary.shape.jitter < 0.04


def test_a_logger_that_was_lifted_out_and_a_spike_within_the_slow_noise_are_left_out():
    curves, wild = Curves(2, LONG[::10]), np.zeros((2, 1000))
    wild[0, 600:640], wild[1, -15:], wild[1, 80] = -100, -80, 2.5
    posterior = curves.solved(autoregressive(np.random.default_rng(5), wild.shape, 0.99) + wild)
    assert (posterior.state.likelihood.covariance.outliers == (wild.T.ravel() != 0)).all()
    assert (np.abs(posterior.centre - TRUTH) < 2 * posterior.half_widths[0]).all()
    assert (posterior.half_widths < 0.1).all()


def test_what_all_sensors_share_counts_once_and_a_dead_pixel_is_left_out():
    curves, random = Curves(300, LONG[::250]), np.random.default_rng(6)
    noise = random.standard_normal((300, 40)) + 0.5 * random.standard_normal(40)
    noise[7] += 2.5
    posterior = curves.solved(noise)
    assert_allclose(correlation_of(posterior).across, 1 + 299 * 0.25 / 1.25, rtol=0.5)
    assert set(curves.sensor[posterior.state.likelihood.covariance.outliers]) == {7}
    assert not list(of_shared_errors(posterior))
    assert "err alike" in next(of_shared_errors(curves.solved(noise, independent=True)))


def test_noise_that_neighbouring_pixels_share_widens_the_intervals():
    curves, random = Curves(1500, SHORT[::5]), np.random.default_rng(4)
    noise = gaussian_filter(random.standard_normal((1500, 5)), (2, 0))
    found = correlation_of(curves.solved(noise / noise.std()))
    assert_allclose(found.across, 4 * np.sqrt(np.pi), rtol=0.35)
