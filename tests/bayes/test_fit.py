"""Each phase of the fit by itself, and the whole fit against known truths."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from posterior_cases import Box, bump, inclusion, run, saved
from scipy import optimize
from support import ROOT, python

from tgss_fem.bayes import fit, log_determinant
from tgss_fem.bayes import state as states
from tgss_fem.bayes.goodness_of_fit import Finding, noise_summaries, verdict
from tgss_fem.bayes.likelihood.readings import Sigma
from tgss_fem.bayes.priors.sharp import Sharp
from tgss_fem.bayes.reweighting import REWEIGHTINGS
from tgss_fem.bayes.state import Damping, Phase
from tgss_fem.errors import SolveError
from tgss_fem.iteration.stopping import StopReason


def entering(phase, box, equation, **options):
    """The model, and the first state of a fit that is in this phase."""
    model, all_states = box.states_of_fit(equation, **options)
    return model, next(each for each in all_states if each.phase is phase)


def misfit(state):
    return state.likelihood.mean_squares(state.likelihood.residual(state.point))[0]


class DenseMarginal:
    """L by the power alone, with the field integrated out by dense Gauss-Newton steps."""

    def __init__(self, box, equation, state, power_sd):
        self._box, self._data, self._sd = box, equation.data.array_r, power_sd
        chosen, self._x = state.hyperparameters, state.point.z.array_r[:-1].copy()
        self._prior = chosen.variances * chosen.priors[0].covariance(np.eye(len(box.mass))) + 9

    def parts(self, power):
        """Φ and log det K."""
        box, x = self._box, self._x
        for _ in range(12):
            jacobian = box.jacobian(x, power)[0]
            rest = (self._data - box.observer @ box.states(x, power)[1][0]) / box.sigmas
            total = jacobian @ self._prior @ jacobian.T + np.eye(len(rest))
            weights = np.linalg.solve(total, data := rest + jacobian @ (x - 3))
            x = 3 + self._prior @ jacobian.T @ weights
        return weights @ data + ((power - 1) / self._sd) ** 2, np.linalg.slogdet(total)[1]

    def __call__(self, power):
        return sum(self.parts(power))


def test_approach_lowers_the_misfit_without_trusting_a_tiny_sigma():
    box = Box(sensors=100)
    model, state = entering(Phase.APPROACH, box, box.equation(stated=0.01))
    while state.phase is Phase.APPROACH:
        before, state = misfit(state), fit.approach(model, state)
        assert state.hyperparameters.noises[0] > 0.3 * 100**2
    assert state.phase is Phase.SELECT and misfit(state) == before == pytest.approx(1e4, rel=0.3)


@pytest.mark.parametrize(("truth", "order"), [(bump, 4), (inclusion, 2)])
def test_select_finds_the_truths_smoothness_and_moves_nothing(truth, order):
    box = Box(20, sensors=200)
    model, state = entering(Phase.SELECT, box, box.equation(truth, noise=0.001))
    selected = fit.select(model, state)
    assert selected.hyperparameters.priors[0].order == order
    assert selected.point is state.point and selected.phase is Phase.CONVERGE


def test_converge_ends_at_the_dense_marginal_mode_and_not_at_the_joint_one(monkeypatch):
    monkeypatch.setattr(states, "_TYPICAL_DRIFT", 0)
    box = Box(sensors=40, power=True)
    box.sources = [box.mass * (20 + 3 * np.cos(np.pi * box.points[:, 0]))]
    equation = box.equation(noise=0.002)
    model, state = entering(Phase.REVISE, box, equation, power_sd=1.0)
    dense, power = DenseMarginal(box, equation, state, 1.0), state.point.z.array_r[-1]
    marginal, joint = (
        optimize.minimize_scalar(each, bounds=(0.7 * power, 1.6 * power), options={"xatol": 1e-3}).x
        for each in (dense, lambda p: dense.parts(p)[0])
    )
    assert dense(power) - dense(marginal) < 0.5 and dense(joint) - dense(marginal) > 2
    slope = (dense.parts(power + 1e-3)[1] - dense.parts(power - 1e-3)[1]) / 2e-3
    assert log_determinant.with_slope(model, state).slope[0] == pytest.approx(slope, rel=0.1)


def test_damping_ends_a_cycle():
    damping, x = Damping(), np.ones(1)
    for _ in range(12):
        change = np.clip(-1.5 * x, *damping.around(x)) - x
        damping, x = damping.after(change), x + change
    assert abs(x[0]) < 0.05


def test_revise_leaves_out_a_wild_value_and_then_finds_nothing():
    box = Box(sensors=80)
    equation = box.equation()
    equation.data.array_w[7] += 30 * box.sigmas[0]
    model, state = entering(Phase.REVISE, box, equation)
    revised = fit.revise(model, state)
    assert np.flatnonzero(revised.likelihood.covariance.outliers).tolist() == [7]
    assert revised.phase is Phase.APPROACH and not state.likelihood.covariance.outliers.any()
    *_, last = fit.fit(model, revised)
    assert fit.revise(model, last).likelihood is last.likelihood and not last.likelihood.rejected


@pytest.mark.parametrize("share", [0, 1])
def test_the_discretisation_error_is_corrected_as_far_as_the_data_hold_it(share):
    box = Box(sensors=100)
    equation = box.equation()
    clean, error = box.solved(equation), 5 * box.sigmas * np.sin(40 * box.places[:, 0])
    equation.data.array_w[:] = equation.data.array_r + share * error
    found = box.solved(equation, error=lambda point, sds: error)
    assert found.state.likelihood.error_share == pytest.approx(share, abs=0.1)
    assert box.error(found) < 1.15 * box.error(clean)


def test_the_profile_reaches_as_far_as_the_dense_marginal():
    box = Box(sensors=40, power=True)
    equation = box.equation(noise=0.01)
    model, state = entering(Phase.PROFILE, box, equation, power_sd=3.0, sd=0.4)
    profiled = fit.profile(model, state)
    assert profiled.phase is Phase.AT_MODE and profiled.point is state.point
    dense, power = DenseMarginal(box, equation, state, 3.0), state.point.z.array_r[-1]
    dense._prior -= 9  # a field with an sd has no offset
    sd = np.hypot(3 * np.sqrt(profiled.linear.covariance[0, 0]), profiled.tails[:, -1])
    assert sd[1] > 1.3 * sd[0]
    for side, reach in zip((-1, 1), 1.96 * sd, strict=True):
        rises = np.subtract(dense.parts(power + side * reach), dense.parts(power))
        assert 2.5 < min(rises @ [1, 1], rises @ [1, 2 / 3]) < 7


def test_sharpen_reweights_the_smooth_estimate_a_fixed_number_of_times():
    box = Box()
    equation = box.equation(inclusion)
    model, state = entering(Phase.SHARPEN, box, equation, sharp=True)
    assert_allclose(state.point.z.array_r, box.solved(equation).centre, rtol=1e-12)
    for _ in range(REWEIGHTINGS):
        assert state.phase is Phase.SHARPEN
        state = fit.sharpen(model, state)
    assert state.phase is Phase.SELECT and isinstance(state.hyperparameters.priors[0], Sharp)


@pytest.mark.parametrize("stated", [0.2, 1, 5])
def test_a_stated_sigma_is_used_unless_the_data_reject_it(stated):
    box = Box(sensors=150)
    right, found = box.solved(box.equation()), box.solved(box.equation(stated=stated))
    (noise,) = noise_summaries(found)
    assert noise.rejected == (stated != 1)
    assert noise.used == (1 if stated == 1 else pytest.approx(1 / stated, rel=0.2))
    assert noise.finding is {0.2: Finding.LARGER, 1: Finding.NONE, 5: Finding.SMALLER}[stated]
    assert (verdict(Phase.AT_MODE, [noise]) is StopReason.DISCREPANCY) == (stated >= 1)
    assert verdict(Phase.STUCK, [noise]) is StopReason.STALLED
    assert box.error(found) < 1.1 * box.error(right)


def test_the_right_sigmas_of_many_instruments_are_kept_and_a_wrong_one_is_not():
    box = Box(8, sensors=20, experiments=30)
    stated = np.where(np.arange(30) == 11, 0.25, 1)
    found = box.solved(box.equation(stated=stated))
    assert np.flatnonzero(found.state.likelihood.rejected).tolist() == [11]


def test_experiments_of_one_instrument_share_their_estimate():
    box = Box(sensors=15, experiments=8)
    found = box.solved(box.equation(stated=0.5), instrument=0)
    (noise,) = noise_summaries(found)
    assert noise.rejected and noise.count == 120
    assert_allclose(found.state.hyperparameters.noises**0.5, noise.used, rtol=0.05)


def test_sigma_may_be_unknown_or_fixed():
    box = Box(sensors=60, dimension=1, cells=40)
    equation = box.equation(stated=100)
    (noise,) = noise_summaries(box.solved(equation, sigma=Sigma.UNKNOWN))
    assert noise.used == pytest.approx(0.01, rel=0.25) and not noise.rejected
    (noise,) = noise_summaries(box.solved(equation, sigma=Sigma.FIXED))
    assert noise.used == 1 and noise.scatter < 0.1 and not noise.rejected


def test_a_kept_derivative_saves_solves_and_changes_little(monkeypatch):
    box = Box(sensors=80)
    equation = box.equation()
    kept, solves = box.solved(equation), sum(box.solves)
    monkeypatch.setattr(states, "_TYPICAL_DRIFT", 0)
    fresh = box.solved(equation)
    assert solves < sum(box.solves)
    assert np.sqrt(np.mean(((kept.centre - fresh.centre) / fresh.scales) ** 2)) < 0.2
    assert_allclose(kept.scales, fresh.scales, rtol=0.1)


def test_less_noise_gives_less_error_even_from_a_far_start():
    box = Box(cells=60, dimension=1, sensors=0)
    errors = [box.error(box.solved(box.equation(noise=n), level=-2)) for n in (1e-2, 1e-4, 1e-6)]
    assert errors[0] < 0.1 and errors[1] < errors[0] / 3 and errors[2] < errors[1] / 3


def test_data_that_say_nothing_leave_wide_intervals():
    box = Box(sensors=20)
    found = box.solved(box.equation(lambda points: bump(points) - 9), level=-6)
    assert np.all(np.abs(found.centre - bump(box.points) + 9) < found.half_widths.min(axis=0))


def test_a_given_length_and_sd_are_kept():
    box = Box()
    chosen = box.solved(box.equation(), length=0.07, sd=0.4).state.hyperparameters
    assert (chosen.priors[0].length, chosen.variances[0]) == (0.07, pytest.approx(0.4**2))


def test_bounds_hold_and_cost_little():
    def plateau(points):
        return np.clip(bump(points), 3.05, 3.6)

    box = Box(sensors=100)
    free = box.solved(box.equation(plateau), level=3.2)
    found = box.solved(box.equation(plateau, lower=3.05, upper=3.6), level=3.2)
    assert (found.centre.min(), found.centre.max()) == (3.05, 3.6)
    assert box.error(found, plateau) < box.error(free, plateau)


def test_a_failed_trial_shortens_the_step(monkeypatch):
    box = Box()
    equation, linearize, calls = box.equation(), box.linearize, []
    expected = box.solved(equation)

    def fragile(x):
        calls.append(x)
        if len(calls) in (2, 3, 5):
            raise SolveError("not here")
        return linearize(x)

    monkeypatch.setattr(box, "linearize", fragile)
    assert box.error(box.solved(equation)) == pytest.approx(box.error(expected), rel=0.1)


@pytest.mark.parametrize(("cells", "sharp"), [(10, False), (10, True), (64, False)])
def test_a_fit_resumes_from_every_state(cells, sharp):
    box = Box(cells, sensors=70, power=cells == 10)
    equation = box.equation(inclusion, stated=0.3)
    equation.data.array_w[3] += 100 * box.sigmas[0]
    _, all_states = box.states_of_fit(equation, sharp=sharp)
    last, step = all_states[-1], box.step(equation, sharp=sharp)
    assert last.level.count == min(cells + 1, 33) ** 2 and last.likelihood.covariance.outliers[3]
    for state in {each.phase: each for each in all_states[:-1]}.values():
        step.state = state
        (resumed := box.step(equation, sharp=sharp)).load(saved(step), equation.domain)
        assert_allclose(run(resumed), last.point.z.array_r, atol=1e-6, err_msg=state.phase)
        assert resumed.settled


def test_a_fit_begins_anew_from_a_stored_iterate():
    box = Box(sensors=100)
    equation = box.equation()
    expected, step = box.solved(equation), box.step(equation)
    run(step, 2)
    snapshot = replace(saved(step), numbers={"fit": None})
    (resumed := box.step(equation)).load(snapshot, equation.domain)
    assert resumed.state.point.z.equal(step.state.point.z)
    assert np.std((run(resumed) - expected.centre) / expected.scales) < 0.4


@pytest.mark.slow
@pytest.mark.alone
def test_one_and_three_ranks_agree():
    runs = [python(ROOT / "tests/mpi_cases/posterior.py", ranks=ranks) for ranks in (1, 3)]
    assert not any(each.returncode for each in runs), [each.stderr for each in runs]
    serial, parallel = (json.loads(each.stdout) for each in runs)
    for name, expected in serial.items():
        assert expected["numbers"][0], name
        for key, values in expected.items():
            assert_allclose(parallel[name][key], values, 1e-4, 1e-6, err_msg=f"{name}: {key}")
