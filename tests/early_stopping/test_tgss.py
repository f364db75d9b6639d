"""The method tgss on real noise, and what the published methods say of their own stops."""

import runpy
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, command, in_empty_folder, summary  # noqa: F401
from waves import helmholtz

from tgss_fem import (
    Inversion,
    Settings,
    Space,
    StopReason,
    Unknown,
    invert,
    load_checkpoint,
    save_checkpoint,
    solve,
)
from tgss_fem.benchmarks.robustness import random_problem
from tgss_fem.inverse import fitting, run
from tgss_fem.io.report.verdict import verdict_of
from tgss_fem.iteration.driver import Iteration
from tgss_fem.linalg.sparse import vector

TGSS = Settings(method="tgss")


def drawn(seed):
    return random_problem(MPI.COMM_SELF, seed, seed % 4 == 3)[0]


def test_on_the_plate_tgss_reaches_the_noise_and_the_papers_method_says_that_it_does_not():
    command("example", "plate", ".")
    said = command("invert", "problem.toml", "--method", "tgss", "--out", "out", "--no-plots")
    assert "near the noise level" in said and summary()["relative_error"] <= 0.15
    assert not summary()["notes"] and verdict_of(summary()).level == "good"

    said = command(
        "invert", "problem.toml", "--method", "tgss-nesterov", "--out", "out", "--no-plots"
    )
    found = summary()
    ratio = found["experiments"][0]["misfit_over_noise"]
    assert ratio > 2 and "near the noise level" not in said and found["message"] in said
    assert f'{ratio:.3g} times the noise. The method "tgss"' in found["message"]
    assert "stopped above the noise" in verdict_of(found).headline


def test_random_problems_converge_near_the_defaults_error():
    ratios = []
    for problem in map(drawn, (42, 45, 46, 48)):
        result = invert(problem, TGSS)
        assert result.converged
        ratios.append(result.relative_error / invert(problem).relative_error)
    assert np.median(ratios) < 1.5


@pytest.mark.slow
def test_tgss_solves_waves_on_which_the_published_constants_diverge():
    problem = helmholtz(20, depth=-0.3, width=0.045, noise=0.01, cells=20)
    result = invert(problem, TGSS)
    assert result.converged and result.relative_error < 0.015
    with np.errstate(all="ignore"):
        published = invert(problem, Settings(method="tgss-nesterov", max_iterations=150))
    assert not published.converged
    if published.stop_reason is StopReason.DIVERGED:  # stripes amplify rounding
        notes = " ".join(published.notes)
        assert "raise it" in notes and "initial" not in notes and "coefficients" not in notes


class Power:
    """F(x) = w·xᵖ, entry by entry."""

    def __init__(self, power):
        self.domain = self.codomain = Space(vector(MPI.COMM_SELF, np.ones(30)))
        self.power, self.weights = power, np.geomspace(1, 0.02, 30)

    def linearize(self, x):
        at, slope = type("At", (), {})(), self.weights * self.power * x.array_r ** (self.power - 1)
        at.value = self.codomain.vector(self.weights * x.array_r**self.power)
        at.derivative = at.adjoint = lambda h: self.domain.vector(slope * h.array_r)
        return at


def test_eta_is_measured():
    """It halves in each step if F is linear, and follows the remainder if it is not."""
    found = {}
    for power in (1, 5):
        operator = Power(power)
        data, start = (
            operator.linearize(operator.domain.vector(1.3)).value,
            operator.domain.vector(1.0),
        )
        iteration = Iteration(operator, data, start, 0.0, replace(TGSS, max_iterations=4))
        list(iteration)
        found[power] = iteration._loop.snapshot().numbers["tgss"]["eta"]
    assert found[1] == pytest.approx(0.1 / 2**4) and found[5] > 10 * found[1]


def test_without_noise_and_with_a_given_eta_the_steps_are_the_papers():
    operator = Power(2)
    data, start = operator.linearize(operator.domain.vector(1.1)).value, operator.domain.vector(1.0)
    ours, papers = (
        solve(operator, data, start, 0.0, Settings(method=method, eta=0.2, max_iterations=6))
        for method in ("tgss", "tgss-nesterov")
    )
    assert_allclose(ours.x.array_r, papers.x.array_r, rtol=1e-9)


def test_a_misfit_within_the_discretisation_error_ends_the_run_with_a_note():
    result = invert(drawn(40), TGSS)
    assert result.converged and result.excess > 10 and "near the noise" not in result.message
    assert any("discretisation error is about" in note for note in result.notes)


def test_data_that_a_bound_keeps_out_of_reach_are_no_success():
    problem = drawn(45)
    _, highest = invert(problem, TGSS).unknowns["c"].range
    result = invert(replace(problem, upper=0.3 * highest), TGSS)
    assert result.stop_reason is StopReason.STALLED


def test_without_an_estimate_of_that_error_a_run_does_not_claim_it(monkeypatch):
    monkeypatch.setattr(fitting, "MOST_RAISED", 1000)
    result = invert(drawn(40), replace(TGSS, max_iterations=150))
    assert not result.converged and not any("discretisation" in note for note in result.notes)


def test_a_sigma_that_is_too_small_ends_the_run_before_it_fits_much_noise():
    problem = drawn(9)
    (experiment,) = problem.experiments
    small, unstated = (
        invert(replace(problem, experiments=[replace(experiment, sigma=sigma)]), TGSS)
        for sigma in (experiment.sigma / 5, None)
    )
    assert small.stop_reason is StopReason.NOISE_FLOOR and unstated.converged
    assert unstated.fits[0].sigma == pytest.approx(experiment.sigma, rel=0.1)
    assert small.relative_error < 2 * unstated.relative_error


def test_its_state_is_a_few_vectors_and_a_resumed_run_takes_the_same_steps():
    problem = drawn(9)
    whole, resumed = Inversion(problem, TGSS), Inversion(problem, TGSS)
    for record in whole:
        snapshot = whole._view.snapshot()
        assert sum(each.size for each in snapshot.domain.values()) <= 5 * 129
        assert not snapshot.codomain and not snapshot.state
        if record.iteration == 40:
            assert snapshot.numbers["tgss"]["roughenings"]
            save_checkpoint(whole, "state.npz")
    load_checkpoint(resumed, "state.npz")
    found = [record.residual_norm for record in resumed][:5]
    assert_allclose(found, [each.residual_norm for each in whole.result().history[41:46]], 1e-5)


def test_on_a_large_mesh_it_builds_no_posterior_for_constants(monkeypatch):
    problem = drawn(42)
    (experiment,) = problem.experiments
    unknowns = {"b": Unknown(initial=0.0, sd=experiment.sigma)}
    problem = replace(problem, experiments=[replace(experiment, bias="b")], unknowns=unknowns)
    assert invert(problem, TGSS).unknowns["b"].sd > 0
    monkeypatch.setattr(run, "LEAST_MESH", 100)
    result = invert(problem, TGSS)
    assert result.converged and result.intervals == "none" and "no intervals" in result.notes[0]


def test_the_study_of_memory_runs(capsys):
    runpy.run_path(str(ROOT / "scripts/tgss_memory.py"))["measure"](16, 1e-3, 4)
    assert capsys.readouterr().out.count(" MB") == 4
