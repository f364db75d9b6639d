"""The tests that end a run with no prior, each against its stated rate, on simulated noise."""

from mpi4py import MPI

import numpy as np
import pytest
from test_iteration import BLUR, SIZE, TRUTH, Linear, x_norm, y_norm

from tgss_fem import InputError, Settings, Space, solve
from tgss_fem.iteration.noise import WhiteNoise, at_noise_level
from tgss_fem.linalg.sparse import vector

COUNT, DRAWS = 1024, 2000
POINTS = np.random.default_rng(0).random((COUNT, 2))
NOISES = np.random.default_rng(1).standard_normal((DRAWS, COUNT))
WAVE = np.sqrt(2) * np.sin(2 * np.pi * POINTS[:, 0])


def space():
    return Space(vector(MPI.COMM_SELF, np.ones(COUNT)))


def shares(noise, residuals):
    found = [noise.assess(residual) for residual in residuals]
    keys = ("met", "plausible", "patternless")
    return {key: np.mean([getattr(each, key) for each in found]) for key in keys}


@pytest.mark.parametrize("variance", [1.0, None], ids=["stated", "estimated"])
def test_noise_alone_mostly_meets_the_rule_and_is_nearly_always_plausible(variance):
    found = shares(WhiteNoise(space(), [POINTS], [variance]), NOISES)
    assert 0.7 < found["met"] < 0.85
    assert found["plausible"] > 1 - 2 / 300


def test_a_smooth_signal_is_seen_long_before_it_shows_in_the_norm():
    residuals = NOISES[:200] + 0.2 * WAVE
    by_norm = at_noise_level(space(), space().vector(1.0), 1.0)
    assert shares(by_norm, residuals)["met"] > 0.4
    assert shares(WhiteNoise(space(), [POINTS], [1.0]), residuals)["met"] < 0.02


def test_the_signal_is_not_overestimated():
    noise = WhiteNoise(space(), [POINTS], [1.0])
    signals = [noise.assess(residual).signal for residual in NOISES[:200] + WAVE]
    assert 0.9 < np.median(signals) / np.linalg.norm(WAVE) < 1.02


def test_larger_noise_is_implausible_but_has_no_pattern():
    found = shares(WhiteNoise(space(), [POINTS], [1.0]), 2 * NOISES[:400])
    assert found["plausible"] == 0 and found["patternless"] > 0.7


def test_the_rule_on_the_norm_has_the_rates_of_chi_squared():
    found = shares(at_noise_level(space(), space().vector(1.0), 1.0), NOISES)
    assert found["met"] == pytest.approx(5 / 6, abs=0.03)
    assert found["plausible"] > 1 - 2 / 300


def test_solve_takes_sigma_and_goes_to_the_noise_by_default():
    operator, sigma = Linear(), 0.15
    noise = np.random.default_rng(2).normal(0, sigma, SIZE)
    data, start = operator.codomain.vector(BLUR @ TRUTH + noise), operator.domain.vector(1.0)
    by_the_paper = solve(operator, data, start, y_norm(noise), Settings(tau=2.8))
    for given in (
        {"sigma": sigma},
        {"sigma": operator.codomain.vector(sigma)},
        {"noise_norm": y_norm(noise)},
        {"noise_norm": y_norm(noise), "settings": Settings(tau=1.05)},
    ):
        result = solve(operator, data, start, **given)
        assert result.converged
        assert x_norm(result.x.array - TRUTH) < 0.8 * x_norm(by_the_paper.x.array - TRUTH)
    for wrong in ({}, {"sigma": -1.0}, {"sigma": sigma, "noise_norm": 1.0}):
        with pytest.raises(InputError, match="sigma"):
            solve(operator, data, start, **wrong)
