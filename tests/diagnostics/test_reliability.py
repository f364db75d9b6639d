"""Several unknowns and awkward data: the intervals hold, or are called unreliable for the true
cause.

All data are synthetic, from a finer mesh.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi_cases.specimens import sample, scattered, unit_mesh

from tgss_fem import (
    Boundary,
    Experiment,
    FormExperiment,
    FormProblem,
    Measurements,
    Problem,
    Settings,
    StopReason,
    Unknown,
    forward,
    invert,
    predict,
)
from tgss_fem.benchmarks.robustness import attempt, with_blurred_noise
from tgss_fem.benchmarks.several_unknowns import field_and_constants

SIGMA, HELD = 0.002, [Boundary("x < 1e-9", value=0.0)]
HEATED = Experiment(source=10.0, boundary=HELD)


def bump(x):
    return 4 + 8 * np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.04)


def disc(x):
    return np.where(np.hypot(x[0] - 0.6, x[1] - 0.4) < 0.2, 12.0, 4.0)


def measured(experiments=(HEATED,), points=None, cells=24, sigma=SIGMA, **keys):
    points, random = scattered(150) if points is None else points, np.random.default_rng(0)
    keys = (
        keys
        if "c" in keys or "c" in keys.get("unknowns", ())
        else {"lower": 0.0, "truth": bump} | keys
    )
    states = forward(Problem(unit_mesh("triangle", 96), experiments, **keys))
    with_data = [
        replace(
            each, data=Measurements(points, random.normal(sample(u, points), sigma)), sigma=sigma
        )
        for each, u in zip(experiments, states, strict=True)
    ]
    return Problem(unit_mesh("triangle", cells), with_data, **keys)


def changed(problem, **keys):
    return replace(problem, experiments=[replace(each, **keys) for each in problem.experiments])


def holds(estimate):
    low, truth, high = (getattr(estimate, key) for key in ("low", "truth", "high"))
    if estimate.shape == "constant":
        return low <= truth <= high
    return np.mean((low.x.array <= truth.x.array) & (truth.x.array <= high.x.array)) >= 0.7


def reasons(result):
    found = " ".join(n for n in result.notes if n.startswith("The intervals are unreliable: "))
    assert (result.intervals == "unreliable") == bool(found)
    return found


@pytest.mark.parametrize(
    ("source", "keys"),
    [
        ("p", {"unknowns": {"p": Unknown(truth=10.0)}}),
        ("p", {"unknowns": {"p": Unknown(truth=10.0)}, "truth": disc, "prior": "sharp"}),
        (10.0, {"unknowns": {"D": Unknown(truth=1.0)}, "diffusion": "D", "truth": disc}),
    ],
)
def test_a_constant_that_the_field_can_make_up_for_has_an_interval_that_holds(source, keys):
    result = invert(measured([replace(HEATED, source=source)], **keys))
    (constant,) = (each for each in result.unknowns.values() if each.shape == "constant")
    assert result.converged and not result.notes and result.intervals == "reliable"
    assert holds(constant) and constant.high < 2 * constant.low


@pytest.mark.slow
def test_the_constants_of_random_problems_hold():
    problems = [field_and_constants(MPI.COMM_SELF, seed) for seed in range(40)]
    trials = [attempt(problem, Settings()) for problem, text in problems if "3-D" not in text]
    assert np.mean([held for t in trials for held, _ in t.constants.values()]) > 0.85


@pytest.mark.slow
def test_two_fields_are_confounded_by_one_experiment_and_separated_by_two():
    diffusion = Unknown(shape="field", truth=lambda x: 1 + 1.5 * x[0] * x[1])
    keys = {"diffusion": "D", "unknowns": {"D": diffusion}, "cells": 16}
    assert "cannot tell the fields c and D apart" in reasons(invert(measured(**keys)))
    result = invert(
        measured([HEATED, Experiment(boundary=[Boundary("y < 1e-9", value=1.0)])], **keys)
    )
    assert not reasons(result) and all(map(holds, result.unknowns.values()))


def test_a_source_and_a_loss_in_an_insulated_body_are_not_told_apart():
    result = invert(measured([Experiment(source="p")], unknowns={"p": Unknown(truth=10.0)}))
    assert holds(result.unknowns["p"]) or "cannot tell p and the field c apart" in reasons(result)


@pytest.mark.parametrize(
    ("source", "keys", "cause"),
    [
        (10.0, {"c": Unknown(lower=0, initial=5.0, sd=0.05, truth=bump)}, "`sd` that c was given"),
        (
            "p",
            {
                "c": Unknown(shape="constant", truth=4.0),
                "p": Unknown(initial=5.0, sd=0.5, truth=10.0),
            },
            "times its `sd` from its `initial`",
        ),
    ],
)
def test_a_stated_sd_that_the_data_contradict_is_named(source, keys, cause):
    result = invert(measured([replace(HEATED, source=source)], unknowns=keys))
    assert cause in reasons(result) and "model lacks" not in " ".join(result.notes)


def test_sensors_along_one_edge_promise_nothing_of_the_rest():
    edge = np.column_stack([np.linspace(0.02, 0.98, 40), np.ones(40)])
    result = invert(measured(points=edge, sigma=0.003))
    assert holds(result.unknowns["c"]) or "hardly see" in reasons(result)
    assert not reasons(invert(measured(truth=5.0)))


@pytest.mark.parametrize("jitter", [0.0, 0.1])
def test_repeated_readings_count_as_one_sensor(jitter):
    once = measured(points=scattered(60), truth=5.0)
    data = once.experiments[0].data
    values = np.random.default_rng(1).normal(np.tile(data.values, 5), jitter * SIGMA)
    result = invert(changed(once, data=Measurements(np.tile(data.points, (5, 1)), values)))
    found, expected = result.unknowns["c"], invert(once).unknowns["c"]
    assert result.converged and not result.notes and result.fits[0].sigma == pytest.approx(SIGMA)
    for end in ("low", "high"):
        assert getattr(found, end).x.array == pytest.approx(
            getattr(expected, end).x.array, rel=0.02
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_blurred_noise_costs_no_more_than_its_power_at_low_frequencies(seed):
    white, blurred, _ = with_blurred_noise(MPI.COMM_SELF, seed)
    result = invert(blurred)
    assert result.relative_error < 1.3 * invert(white).relative_error
    assert holds(result.unknowns["c"]) and result.fits[0].correlation_factor > 2
    assert "sigma is too" not in " ".join(result.notes)
    assert invert(changed(blurred, correlation="none")).fits[0].correlation_factor == 1


def test_a_fixed_sigma_is_used_and_named():
    result = invert(changed(measured(cells=12, truth=5.0), sigma=10 * SIGMA, sigma_fixed=True))
    assert result.fits[0].sigma == pytest.approx(10 * SIGMA) and not result.fits[0].sigma_estimated
    assert "sigma is too large" in result.notes[0] and "was kept" in result.notes[0]


def test_a_fixed_sigma_below_the_rounding_is_unreliable():
    problem = measured(unknowns={"c": Unknown(shape="constant", truth=4.0)}, sigma=1e-4)
    data = problem.experiments[0].data
    result = invert(
        changed(problem, data=Measurements(data.points, data.values.round(2)), sigma_fixed=True)
    )
    assert not result.converged and reasons(result)
    assert "allowed for" not in " ".join(result.notes) and "explained much" not in " ".join(
        result.notes
    )


def test_relative_noise_is_fitted_as_such():
    problem = measured(points=scattered(300) * [0.9, 1] + [0.1, 0], sigma=0.0)
    data = problem.experiments[0].data
    noisy = Measurements(data.points, data.values * np.random.default_rng(2).normal(1, 0.003, 300))
    result = invert(changed(problem, data=noisy, sigma=None, relative_sigma=0.003))
    assert result.converged and not result.notes and holds(result.unknowns["c"])
    assert result.fits[0].misfit_over_noise == pytest.approx(1, abs=0.15)


def test_many_experiments_get_one_note_between_them():
    experiments = [replace(HEATED, source=f"10 + {k} * y") for k in range(4)]
    (note,) = invert(changed(measured(experiments), sigma=3 * SIGMA)).notes
    assert note.startswith("experiments 1, 2, 3 and 4: sigma is too large")


@pytest.mark.parametrize("shape", ["constant", "field"])
def test_a_bound_that_keeps_the_fit_from_few_data_is_named_and_fails_the_run(shape):
    unknowns = {"c": Unknown(shape=shape, lower=0, upper=3.9, truth=4.0)}
    result = invert(measured(points=scattered(40), unknowns=unknowns))
    assert not result.converged and "upper = 3.9" in result.notes[0]


def test_a_start_that_the_data_do_not_feel_is_named():
    result = invert(measured(initial=1e-5))
    assert result.converged or "better `initial`" in result.notes[0]
    assert "model lacks" not in " ".join(result.notes)


def test_one_tiny_sigma_is_named_and_the_mesh_is_not_blamed():
    problem = measured(points=scattered(12), unknowns={"c": Unknown(shape="constant", truth=4.0)})
    (note,) = invert(changed(problem, sigma=np.where(np.arange(12) == 5, 1e-9, SIGMA))).notes
    assert "point 5" in note and "decides the result" in note


def test_a_mesh_that_is_far_too_coarse_fails_the_run():
    unknowns = {"c": Unknown(shape="constant", lower=0, truth=300.0)}
    points = scattered(60) * [0.3, 1]
    heated = [Experiment(boundary=[Boundary("x < 1e-9", flux=20.0)])]
    result = invert(measured(heated, points, cells=4, sigma=1e-4, unknowns=unknowns))
    assert not result.converged and "Refine the mesh" in " ".join(result.notes)


def test_a_run_that_is_cut_short_is_not_converged():
    result = invert(measured(), Settings(max_iterations=2))
    assert result.stop_reason is StopReason.MAX_ITERATIONS and "not finished" in reasons(result)


@pytest.mark.slow
def test_a_source_that_is_absent_has_an_upper_end_near_zero():
    def chip(x):
        return 1e-3 + 100 * np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2) / 0.005)

    unknowns = {"q": Unknown(shape="field", lower=0, truth=chip)}
    result = invert(measured([Experiment(source="q")], scattered(500), c=10.0, unknowns=unknowns))
    found = result.unknowns["q"]
    bare = found.truth.x.array < 0.01
    assert holds(found) and found.high.x.array[bare].max() < 30
    assert np.median(found.high.x.array[bare]) < 3
    draws = np.array([each["q"].x.array for each in result.posterior.sample(200)])
    assert np.mean(draws > found.high.x.array) == pytest.approx(0.025, abs=0.015)


@pytest.mark.slow
def test_a_wave_that_has_slipped_a_cycle_is_called_a_local_minimum():
    angles = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    ring = 0.5 + 0.45 * np.column_stack([np.cos(angles), np.sin(angles)])

    def speed(x):
        return 1 + 0.9 * np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.08)

    def waves(cells, start=1.0, values=(None,) * 4, sigma=None):
        mesh = unit_mesh("triangle", cells)
        u, c = (fem.Function(fem.functionspace(mesh, e)) for e in (("P", 2, (2,)), ("P", 1)))
        v, x, dx = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(mesh), ufl.dx(degree=4)
        body = (ufl.inner(ufl.grad(u), ufl.grad(v)) - (24 / c) ** 2 * ufl.inner(u, v)) * dx
        body += 24 * (u[1] * v[0] - u[0] * v[1]) * ufl.ds
        offsets = [x - fem.Constant(mesh, 0.15 + 0.7 * np.array(at)) for at in np.ndindex(2, 2)]
        experiments = [
            FormExperiment(
                body - ufl.exp(-150 * ufl.dot(d, d)) * v[0] * dx, Measurements(ring, y), sigma
            )
            for d, y in zip(offsets, values, strict=True)
        ]
        return FormProblem(u, {"c": Unknown(c, initial=start, lower=0, truth=speed)}, experiments)

    exact = np.array(predict(waves(30)))
    values = np.random.default_rng(0).normal(exact, sigma := 0.03 * exact.std())
    near, far = (invert(waves(18, start, values, sigma)) for start in (1.35, 1.0))
    assert near.relative_error < 0.03 and not reasons(near)
    assert far.relative_error < 0.03 or "local minimum" in reasons(far)


@pytest.mark.slow
def test_a_start_does_not_run_along_the_ridge_of_a_uniform_fit():
    problem, _ = field_and_constants(MPI.COMM_SELF, 5162)
    result = invert(problem)
    assert result.history[0].relative_error < 10 and holds(result.unknowns["q"])


def test_a_field_that_changes_from_cell_to_cell_is_unreliable():
    mesh = unit_mesh("triangle", 12)
    truth = fem.Function(fem.functionspace(mesh, ("P", 1)))
    truth.x.array[:] = 10 * np.exp(np.random.default_rng(0).normal(0, 0.3, 13**2))
    problem = Problem(mesh, [Experiment(source=10.0)], lower=0.0, truth=truth)
    (u,) = forward(problem)
    u.x.array[:] += np.random.default_rng(1).normal(0, 1e-5, 13**2)
    assert "features that the mesh cannot show" in reasons(
        invert(changed(problem, data=u, sigma=1e-5))
    )
