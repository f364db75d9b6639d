"""Outliers, correlation, repeats and rounding: how often their tests err, and what they find."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.spatial.distance import cdist

from tgss_fem.bayes.likelihood import outliers as tests
from tgss_fem.bayes.likelihood.correlation import (
    Correlation,
    Correlogram,
    correlated_noise,
    vecchia,
)
from tgss_fem.bayes.likelihood.readings import Readings, Sigma, repeated_sensors, rounding_step
from tgss_fem.bayes.tolerances import SIGNIFICANCE
from tgss_fem.linalg.neighbours import Neighbours


def pixels(side):
    points = np.indices((side, side)).reshape(2, -1).T.astype(float)
    return Neighbours(MPI.COMM_SELF, points, np.arange(side**2, dtype=np.uint64))


def outliers(grid, errors, stated=True, of_mesh=0.0, left_out=False):
    zeros, freedom = np.zeros(grid.count), np.inf if stated else grid.count
    return tests.outliers(
        grid, errors, zeros, freedom, zeros + of_mesh, (zeros > 0) | left_out, zeros > 0, zeros > 0
    )


def test_neighbours_are_those_of_brute_force():
    points = np.random.default_rng(0).random((60, 3))
    near = Neighbours(MPI.COMM_SELF, points, np.arange(60, dtype=np.uint64))
    expected = np.argsort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, 1:6]
    assert (near.around(np.arange(60), 5)(np.arange(60.0)) == expected).all()


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("side", [5, 30])
def test_gaussian_noise_loses_a_value_no_more_often_than_stated(side, stated):
    grid, draws = pixels(side), np.random.default_rng(side).standard_normal((1000, side**2))
    rate = np.mean([outliers(grid, draw, stated).any() for draw in draws])
    assert rate <= 1.5 * SIGNIFICANCE


@pytest.mark.parametrize(("scale", "stated"), [(1, True), (30, True), (1e-3, False)])
def test_lone_values_and_dead_columns_are_found_whatever_sigma_is(scale, stated):
    errors = np.random.default_rng(1).standard_normal((30, 30))
    wild = np.zeros(errors.shape, dtype=bool)
    wild[[3, 10, 29], [0, 12, 20]] = wild[8:20, 25] = True
    found = outliers(pixels(30), scale * (errors + 15 * wild).ravel(), stated)
    assert (found == wild.ravel()).all()


def test_neither_a_feature_nor_the_meshs_error_is_an_outlier():
    grid, (x, y) = pixels(30), np.indices((30, 30))
    noise = np.random.default_rng(2).standard_normal(900)
    feature = 15 * np.exp(-((x - 12) ** 2 + (y - 17) ** 2) / 8).ravel()
    assert not outliers(grid, noise + feature).any()
    spike = 15.0 * (np.arange(900) == 400)
    assert outliers(grid, noise + spike).sum() == 1
    assert not outliers(grid, noise + spike, of_mesh=2 * spike).any()


def test_wild_values_are_found_without_a_fit_and_a_peak_is_not():
    x, y = np.indices((40, 40))
    values = (20 + 0.01 * x + 5 * np.exp(-((x - 9) ** 2 + (y - 30) ** 2) / 12)).ravel()
    assert_allclose(tests.without_wild_values(pixels(40), values), values)
    wild = values + 99.0 * (np.arange(1600) == 820)
    assert_allclose(tests.without_wild_values(pixels(40), wild), values, atol=0.02)


def test_a_reading_on_the_edge_stays_where_it_is():
    errors = np.random.default_rng(1).standard_normal(900).clip(-2, 2)
    edge = np.arange(900) == 400
    errors[edge] = 3.5
    assert not outliers(pixels(30), errors).any()
    assert (outliers(pixels(30), errors, left_out=edge) == edge).all()


def test_independent_noise_has_no_pattern():
    test, draws = Correlogram(pixels(20)), np.random.default_rng(3).standard_normal((3000, 400))
    assert np.mean([test.nearest(draw) > 0 for draw in draws]) <= 2 * SIGNIFICANCE


@pytest.mark.parametrize(
    ("blur", "width", "area"),
    [(uniform_filter, 2, 4), (uniform_filter, 5, 25), (gaussian_filter, 1, 4 * np.pi)],
)
def test_a_blur_multiplies_the_variance_of_a_mean_by_its_area(blur, width, area):
    noise = blur(np.random.default_rng(4).standard_normal((120, 120)), width, mode="wrap")
    found = correlated_noise([Correlogram(pixels(120))], [noise.ravel()], 1)
    assert found.variance == pytest.approx(1 / area, rel=0.15)
    assert found.inflation == pytest.approx(area, rel=0.25)


@pytest.mark.parametrize("kind", ["far", "local"])
def test_a_misfit_that_reaches_far_or_lies_in_one_place_is_no_noise(kind):
    (x, y), test = np.indices((80, 80)), Correlogram(pixels(80))
    misfit = (
        np.sin(x / 25) - 0.3
        if kind == "far"
        else 20 * np.exp(-((x - 30) ** 2 + (y - 40) ** 2) / 60)
    )
    residuals = misfit.ravel() + np.random.default_rng(5).standard_normal(6400)
    assert test.nearest(residuals) > 0
    assert correlated_noise([test], [residuals], 1) is None


@pytest.mark.parametrize("power", [1.0, 2.0])
def test_vecchias_approximation_whitens_the_dense_covariance(power):
    grid, correlation = pixels(16), Correlation(1.0, 0.1, 1.5, power, 1.0)
    kept = np.arange(256) % 17 > 0
    dense = correlation.at(cdist(grid.positions, grid.positions))
    np.fill_diagonal(dense, 1)
    whitening = vecchia(correlation, grid, np.arange(256), kept, grid.keys)
    matrix = whitening(np.eye(256)).T
    assert not matrix[:, ~kept].any()
    assert_allclose(np.linalg.eigvalsh((matrix @ dense @ matrix.T)[kept][:, kept]), 1, atol=0.3)
    exact = np.linalg.slogdet(dense[kept][:, kept])[1]
    assert whitening.log_determinant == pytest.approx(exact, abs=0.01 * kept.sum())


@pytest.mark.parametrize("jitter", [0.0, 0.1, 0.6, 1.0])
def test_the_mean_of_repeated_readings_has_the_variance_that_they_share(jitter):
    random, count, repeats = np.random.default_rng(7), 400, 5
    points = np.repeat(random.random((count, 2)), repeats, axis=0)
    keys = np.arange(len(points), dtype=np.uint64)
    own = np.repeat(random.normal(0, np.sqrt(1 - jitter**2), count), repeats)
    values = own + random.normal(0, jitter, len(own))
    near, sensors = (
        Neighbours(MPI.COMM_SELF, points, keys),
        repeated_sensors(MPI.COMM_SELF, points, keys),
    )
    readings = Readings(slice(None), values, np.ones(len(own)), near, Sigma.STATED, sensors=sensors)
    whitening, _ = readings.averaged(np.ones(len(own), dtype=bool))
    variance = 1 - jitter**2 + jitter**2 / repeats
    assert_allclose(whitening.roots[whitening.roots > 0] ** -2, [variance] * count, rtol=0.1)
    assert np.sum(whitening(values[None]) ** 2) == pytest.approx(count, rel=0.2)


@pytest.mark.parametrize("step", [0.0, 0.1, 0.0625, 5.0])
def test_the_step_of_rounding_is_found(step):
    values = np.random.default_rng(6).normal(300, 3 * (step or 1), 900)
    rounded = step * np.round(values / step) if step else values
    assert rounding_step(pixels(30), rounded) == pytest.approx(step)


@pytest.mark.parametrize("step", [1e-6, 0.1, 1.0])
def test_only_a_clipped_end_is_stuck_however_the_values_are_rounded(step):
    grid, draws = pixels(30), np.random.default_rng(0).normal(size=(200, 900))
    rounded = step * np.round(draws / step)
    assert not any(tests.stuck_values(grid, values).any() for values in rounded)
    ramp = np.linspace(0, 100, 900) + rounded[0]
    assert (tests.stuck_values(grid, np.minimum(ramp, 90)) == (ramp >= 90)).all()
