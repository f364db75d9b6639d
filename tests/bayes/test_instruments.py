"""The tests for wild values, smoothing and rounding: how often they err, and what they find."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.ndimage import uniform_filter
from tgss_fem.posterior import instruments

from tgss_fem.linalg.neighbours import Neighbours


def pixels(side):
    points = np.indices((side, side)).reshape(2, -1).T.astype(float)
    return Neighbours(MPI.COMM_SELF, points, np.arange(side**2, dtype=np.uint64))


def outliers(grid, errors, stated=True, of_mesh=0.0):
    none = np.zeros(grid.count)
    return instruments.outliers(
        grid, errors, none, grid.count, stated, none + of_mesh, none > 0, none > 0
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
    assert rate <= 1.5 * instruments.OUTLIER_RATE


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
    assert len(instruments.wild_values(pixels(40), values)[0]) == 0
    wild, medians = instruments.wild_values(pixels(40), values + 99.0 * (np.arange(1600) == 820))
    assert wild.tolist() == [820]
    assert medians == pytest.approx(values[820], abs=0.02)


def test_independent_noise_has_no_pattern():
    test = instruments.Correlations(pixels(20))
    draws = np.random.default_rng(3).standard_normal((3000, 400))
    assert np.mean([test.nearest(draw) > 0 for draw in draws]) <= 10 * instruments.PATTERN_RATE


@pytest.mark.parametrize("width", [2, 3, 5])
def test_a_box_filter_multiplies_the_variance_of_a_mean_by_its_area(width):
    noise = uniform_filter(np.random.default_rng(4).standard_normal((120, 120)), width)
    found = instruments.Correlations(pixels(120)).of(noise.ravel(), 0.0)
    assert found.level
    assert found.nearest == pytest.approx(1 - 1 / width, abs=0.06)
    assert found.factor == pytest.approx(width**2, rel=0.4)


def test_a_misfit_that_reaches_far_is_no_noise():
    x, _ = np.indices((80, 80))
    residuals = np.sin(x / 25).ravel() + np.random.default_rng(5).standard_normal(6400)
    found = instruments.Correlations(pixels(80)).of(residuals - 0.3, 0.0)
    assert found.nearest > 0 and found.factor == 1


@pytest.mark.parametrize("step", [0.0, 0.1, 0.0625, 5.0])
def test_the_step_of_rounding_is_found(step):
    values = np.random.default_rng(6).normal(300, 3 * (step or 1), 900)
    rounded = step * np.round(values / step) if step else values
    assert instruments.rounding_step(pixels(30), rounded) == pytest.approx(step)


@pytest.mark.parametrize("count", [40, 1000])
def test_gaussian_noise_is_seldom_called_uneven_and_a_local_misfit_is(count):
    random = np.random.default_rng(count)
    near = Neighbours(MPI.COMM_SELF, random.random((count, 3)), np.arange(count, dtype=np.uint64))
    noises = random.standard_normal((300, count))
    called = [instruments.is_uneven(near, noise) for noise in noises]
    assert np.mean(called) <= 2 * instruments.UNEVEN_RATE
    assert instruments.is_uneven(near, noises[0] * np.where(np.arange(count) % 5, 1, 10))


@pytest.mark.parametrize("step", [1e-6, 0.1, 1.0])
def test_only_a_clipped_end_is_stuck_however_the_values_are_rounded(step):
    grid, draws = pixels(30), np.random.default_rng(0).normal(size=(200, 900))
    rounded = step * np.round(draws / step)
    assert not any(instruments.stuck_values(grid, values).any() for values in rounded)
    ramp = np.linspace(0, 100, 900) + rounded[0]
    assert (instruments.stuck_values(grid, np.minimum(ramp, 90)) == (ramp >= 90)).all()
