"""Inversions of time series, as a user runs them."""

import json
import re
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import ROOT, python
from transient_cases import LEFT, WAVE, Forms, always_stepped, pumping, series, square, with_data

from tgss_fem import (
    Boundary,
    Experiment,
    FormExperiment,
    InputError,
    Inversion,
    Measurements,
    PointSource,
    Problem,
    Settings,
    StopReason,
    TimeSeries,
    Total,
    Unknown,
    forward,
    invert,
    load_checkpoint,
    predict,
    save_checkpoint,
)
from tgss_fem.benchmarks.robustness import attempt
from tgss_fem.benchmarks.transient import pumping_tests

MESH = square(8)
CONSTANTS = {"T": Unknown(truth=1.5), "S": Unknown(truth=2.0)}


def holds(estimate, spread=1.5):
    """Within so many half-widths of its interval."""
    return abs(estimate.value - estimate.truth) < spread * (estimate.high - estimate.low) / 2


@pytest.fixture(scope="module")
def constants():
    return with_data(pumping(MESH, unknowns=CONSTANTS), 1e-3)


@pytest.fixture(scope="module")
def with_field():
    return with_data(pumping(MESH), 1e-3)


@pytest.fixture(scope="module")
def result(with_field):
    return invert(with_field)


@pytest.mark.slow
def test_shifts_and_steps_give_the_same_estimate_and_report_their_true_error(constants):
    results = [invert(constants)]
    with always_stepped():
        results.append(invert(constants))
    for result, method in zip(results, ("shifts", "steps"), strict=True):
        (error,), values = result.time_errors, {n: e.value for n, e in result.unknowns.items()}
        assert result.converged and all(map(holds, result.unknowns.values()))
        assert error.method == method and error.over_sigma < 0.03
        exact = forward(constants, unknowns=values, times=result.times[0])[0]
        gaps = [
            a.x.array - b.x.array for a, b in zip(result.u_at(result.times[0]), exact, strict=True)
        ]
        assert np.std(gaps) < 5 * error.rms + 1e-6
    fast, stepped = (result.unknowns["S"] for result in results)
    assert stepped.value == pytest.approx(fast.value, abs=0.3 * fast.sd)
    assert stepped.sd == pytest.approx(fast.sd, rel=0.02)


def test_more_precise_data_get_more_shifts(constants):
    (usual,) = invert(constants).time_errors
    (precise,) = invert(with_data(constants, 2e-5)).time_errors
    assert precise.count > usual.count and precise.over_sigma < 0.03


def test_a_field_and_a_constant_are_found_with_intervals(result):
    found = result.unknowns["T"]
    inside = (found.low.x.array <= found.truth.x.array) & (
        found.truth.x.array <= found.high.x.array
    )
    assert result.converged and found.relative_error < 0.06 and inside.mean() > 0.8
    assert holds(result.unknowns["S"])


def test_an_unknown_initial_state_is_found():
    axis = np.linspace(0.05, 0.95, 6)
    data = series(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), np.geomspace(0.01, 0.1, 5))
    unknowns = {"start": Unknown(shape="field", truth="cos(3*x) + y")}
    problem = Problem(MESH, [Experiment(data, initial="start")], storage=1, c=0, unknowns=unknowns)
    assert invert(with_data(problem, 0.005)).relative_error < 0.05


def test_a_steady_experiment_pins_what_a_transient_one_cannot():
    """A fixed value alone shows only T/S, and a steady source only T."""
    timed = Experiment(series(), boundary=[Boundary(LEFT, value=WAVE)])
    steady = Experiment(
        Measurements([[0.5, 0.5], [0.9, 0.2]]), source=1, boundary=[Boundary(LEFT, value=0)]
    )
    problem = Problem(MESH, [timed, steady], diffusion="T", storage="S", c=0, unknowns=CONSTANTS)
    result = invert(with_data(problem, 1e-3))
    assert all(holds(each) and each.sd < 0.02 for each in result.unknowns.values())
    assert result.times[1] is None and result.time_errors[1] is None


@pytest.mark.parametrize("method", ["landweber", "tgss-nesterov"])
def test_the_papers_methods_lower_the_error(method):
    test = Experiment(series(times=np.linspace(0.1, 1, 10)), source="10 * (t < 0.5)")
    problem = with_data(Problem(MESH, [test], storage=1, truth="3 + 2*x", initial=3.0), 0.01)
    result = invert(problem, Settings(method=method))
    assert result.converged and result.relative_error < 0.6 * result.history[0].relative_error
    assert result.time_errors[0].over_sigma < 0.03


def test_a_resumed_run_ends_alike_and_other_times_are_refused(with_field, result, tmp_path):
    whole, first = result, Inversion(with_field)
    for record in first:
        if record.iteration == whole.iterations - 1:
            break
    save_checkpoint(first, path := tmp_path / "checkpoint.npz")
    load_checkpoint(resumed := Inversion(with_field), path)
    list(resumed)
    assert resumed.result().unknowns["S"].value == pytest.approx(
        whole.unknowns["S"].value, rel=1e-6
    )

    (test,) = with_field.experiments
    for key, change in {
        "times": {"data": replace(test.data, times=test.data.times * 0.99)},
        "rate": {"points": [PointSource([0.625, 0.625], "t < 0.6")]},
        "initial": {"initial": 0.1},
    }.items():
        with pytest.raises(InputError, match=key):
            load_checkpoint(
                Inversion(replace(with_field, experiments=[replace(test, **change)])), path
            )


def test_the_manual_shows_the_whole_nonlinear_example():
    code = (ROOT / "examples/wetting.py").read_text()
    assert code in (ROOT / "docs/own-pde.md").read_text() and len(code.splitlines()) <= 25


@pytest.mark.slow
def test_the_nonlinear_example_finds_its_constant():
    run = python(ROOT / "examples/wetting.py")
    low, high = map(float, re.findall(r"from (\S+) to (\S+)", run.stdout)[0])
    assert 1.8 < low < 2 < high < 2.2, run.stdout + run.stderr


@pytest.mark.slow
@pytest.mark.alone
def test_two_ranks_give_what_one_does():
    run = python(ROOT / "tests/mpi_cases/transient.py", ranks=2)
    assert run.returncode == 0, run.stderr
    assert max(json.loads(run.stdout).values()) < 1e-6


@pytest.mark.slow
def test_the_intervals_of_a_random_problem_with_correlated_noise_hold():
    trial = attempt(pumping_tests(MPI.COMM_SELF, 6)[0], Settings())
    assert trial.stop_reason is StopReason.DISCREPANCY and trial.coverage > 0.7
    assert any("residuals are correlated" in note for note in trial.notes)


def builtin(*, model=None, **keys):
    keys = {"data": series(), "sigma": 0.1, "source": 1.0} | keys
    return Problem(MESH, [Experiment(**keys)], **{"storage": 1.0, "initial": 1.0} | (model or {}))


STEADY = Measurements([[0.5, 0.5]], [1.0])


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (builtin(model={"storage": None}), r"has times, but there is no model\.storage"),
        (builtin(model={"storage": -1}), r"model\.storage is -1"),
        (builtin(model={"storage": "x - 0.5"}), r"model\.storage is -0\.\d+ at"),
        (builtin(model={"storage": "0 * x"}), "is 0 everywhere"),
        (builtin(model={"diffusion": "1 + t"}), r"model\.diffusion depends on the time"),
        (builtin(bias="0.1 * t"), "bias depends on the time"),
        (builtin(initial="t"), "initial depends on the time"),
        (builtin(data=STEADY, source="t"), r"is steady.* as experiment\[1\]\.source does"),
        (builtin(data=STEADY, initial=2.0), "initial is given, but the experiment is steady"),
        (builtin(data=STEADY, times=[1]), "is for an experiment without data"),
        (builtin(data=series(times=[-1, 0])), "has no time above 0"),
        (builtin(data=series(times=[1, np.inf])), "the time of point 1 is inf"),
        (builtin(data=replace(series(), times=[1, 2])), "give a time for each"),
        (builtin(source="log(0.5 - t)"), r"source is (nan|-inf) at t = "),
        (builtin(source="floor(x + t)"), "both t and a coordinate"),
        (builtin(source=TimeSeries([0, 0.1, 0.2], [1, 2, 3])), "is needed from 0 to 1"),
        (builtin(source=TimeSeries([0, 2, 1], [1, 2, 3])), "run backwards, from 2 to 1"),
        (builtin(source=TimeSeries([0, 2], [1, 2, 3])), "two lists of one length"),
        (builtin(source=0.0), "nothing drives it"),
        (builtin(initial="steady"), r'"steady", and no load changes'),
        (builtin(totals=[Total(LEFT, 1.0, 0.1)]), r"total\[1\]\.time is missing"),
        (
            builtin(
                initial="steady",
                source="t",
                model={"c": 0, "initial": None, "storage": "S", "unknowns": {"S": Unknown()}},
            ),
            "nothing sets the level of a steady u",
        ),
        (
            builtin(data=STEADY, model={"storage": "S", "unknowns": {"S": Unknown()}}),
            r"unknown\.S stands only in model\.storage",
        ),
    ],
)
def test_bad_input_is_named(problem, message):
    with pytest.raises(InputError, match=message):
        invert(problem)


def test_an_unknown_named_t_keeps_its_meaning():
    problem = builtin(source="2 * t", model={"c": 0, "initial": None, "unknowns": {"t": Unknown()}})
    assert predict(problem, {"t": 3.0})[0] == pytest.approx(
        6 * np.maximum(series().times, 0), abs=1e-3
    )


def test_bad_forms_are_named():
    own = Forms(MESH)
    k, u, v = own.constant(1.0), own.u, own.v
    steady = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
    timed = steady + own.rate * v * ufl.dx
    for message, experiment, keys in [
        ("holds no du/dt", FormExperiment(steady, series(), 0.1), {}),
        (
            "is steady, as its data have no times",
            FormExperiment(timed + own.t * u * v * ufl.dx, STEADY, 0.1),
            {},
        ),
        ("without du/dt some change", FormExperiment(timed, series(), 0.1, initial="steady"), {}),
        ("gain depends on the time", FormExperiment(timed, series(), 0.1, gain=own.t), {}),
        (
            "a formula in t alone",
            FormExperiment(timed, series(), 0.1),
            {"schedules": {own.constant(0.0): "x"}},
        ),
        ("of its own", FormExperiment(timed, series(), 0.1), {"schedules": {k: "t"}}),
    ]:
        with pytest.raises(InputError, match=message):
            invert(own.problem({"k": k}, experiment, **keys))
