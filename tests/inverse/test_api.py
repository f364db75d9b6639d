"""The public API, as a script uses it."""

import re
from dataclasses import replace
from itertools import islice

import dolfinx
import numpy as np
import pytest
from mpi_cases.specimens import (
    COOLED,
    DIMENSIONS,
    HEATED,
    HELD,
    bump,
    left,
    scattered,
    synthetic,
    tube,
    unit_mesh,
)
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, python

import tgss_fem
from tgss_fem import (
    METHODS,
    Boundary,
    Experiment,
    InputError,
    Inversion,
    Measurements,
    Problem,
    Settings,
    StopReason,
    forward,
    invert,
)
from tgss_fem.inverse.run import Run


@pytest.fixture(scope="module")
def problem():
    return synthetic(unit_mesh("triangle", 16))


def with_experiment(problem, **changes):
    return replace(problem, experiments=[replace(problem.experiments[0], **changes)])


def test_the_api_imports_before_anything_else_has():
    run = python("-c", "from tgss_fem import Problem")
    assert run.returncode == 0, run.stderr


def test_the_iteration_does_without_dolfinx():
    run = python("-c", "import sys; from tgss_fem import solve; print('dolfinx' in sys.modules)")
    assert run.stdout == "False\n", run.stderr


def test_every_public_name_loads():
    assert [name for name in tgss_fem.__all__ if not hasattr(tgss_fem, name)] == []


@pytest.mark.parametrize(("script", "runs"), [("autoconvolution.py", 2), ("plate_api.py", 1)])
@pytest.mark.parametrize("ranks", [1, 2])
def test_examples(script, runs, ranks):
    run = python(ROOT / "examples" / script, ranks=ranks)
    assert run.returncode == 0, run.stderr
    errors = re.findall(r"discrepancy after \d+ steps, error (\S+)", run.stdout)
    assert len(errors) == runs, run.stdout
    assert max(map(float, errors)) < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_every_method_improves_on_the_start(problem, method):
    result = invert(problem, Settings(method=method))
    assert result.converged
    assert result.relative_error < 0.7 * result.history[0].relative_error
    assert_allclose(result.u[0].x.array, forward(problem, result.c)[0].x.array, atol=1e-7)


@pytest.mark.parametrize("cell", [*DIMENSIONS, "surface"])
def test_every_kind_of_mesh(cell):
    mesh = tube(8) if cell == "surface" else unit_mesh(cell, {1: 99, 2: 16, 3: 7}[DIMENSIONS[cell]])
    result = invert(synthetic(mesh, sigma=1e-4, truth=lambda x: 10 + 5 * np.cos(3 * x[0] + x[1])))
    assert result.converged
    assert result.relative_error < 0.4 * result.history[0].relative_error


def test_step_by_step_equals_one_call(problem):
    inversion, whole = Inversion(problem), invert(problem)
    records = list(islice(inversion, 3))
    early, latest = inversion.result(), inversion.current()
    copies = early.c.x.array.copy(), latest.x.array.copy()
    records += inversion

    assert early.stop_reason is StopReason.INTERRUPTED
    assert_array_equal((early.c.x.array, latest.x.array), copies)
    assert [r.solves for r in records] == [r.solves for r in whole.history]
    assert_allclose(inversion.result().c.x.array, whole.c.x.array, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_restored_inversion_ends_like_the_uninterrupted_one(method):
    problem = synthetic(unit_mesh("triangle", 10), [HELD, HEATED], smoothing_length=0.05, lower=9.0)
    whole, resumed = (Run(problem, Settings(method=method, max_iterations=9)).loop for _ in "ab")
    list(islice(whole, 4))
    resumed.restore(whole.snapshot())
    assert_allclose(resumed.run().x.array, whole.run().x.array, rtol=1e-5)


@pytest.mark.parametrize(
    ("length", "u", "c"), [(1e-6, 1, 1), (1e6, 1e-6, 1), (1, 1e6, 1e-6), (1e3, 1, 1e6)]
)
@pytest.mark.parametrize("n", [12, 120], ids=["direct", "coarse to fine"])
def test_units_do_not_matter(length, u, c, n):
    def solved(length, u, c):
        held = Boundary(lambda x: left(x / length), value=u)
        problem = synthetic(
            unit_mesh("triangle", n, warp=lambda x: length * x),
            [Experiment(source=5 * u * c, boundary=[held])],
            sigma=1e-3 * u,
            truth=lambda x: c * bump(x / length),
            diffusion=c * length**2,
        )
        return Run(problem, Settings()).loop.run()

    plain, scaled = solved(1, 1, 1), solved(length, u, c)
    assert scaled.iterations == plain.iterations
    assert_allclose(scaled.x.array / c, plain.x.array, rtol=1e-3)


@pytest.mark.parametrize("method", ["adaptive", "tgss-nesterov"])
def test_an_unknown_sigma_is_estimated_for_each_experiment(method):
    mesh = unit_mesh("triangle", 24)
    both = [
        synthetic(mesh, [e], sigma=s).experiments[0] for e, s in [(HEATED, 1e-3), (COOLED, 1e-2)]
    ]
    problem = replace(synthetic(mesh), experiments=[replace(each, sigma=None) for each in both])
    fits = invert(problem, Settings(method=method)).fits
    assert all(fit.sigma_estimated for fit in fits)
    assert_allclose([fit.sigma for fit in fits], [1e-3, 1e-2], rtol=0.15)


def test_two_experiments_stop_before_they_fit_noise():
    result = invert(synthetic(unit_mesh("triangle", 32), [HELD, COOLED]))
    assert result.iterations < 40
    assert result.relative_error < 1.5 * min(r.relative_error for r in result.history)


def test_a_sigma_that_is_too_small_is_no_success_and_no_blow_up():
    result = invert(with_experiment(synthetic(unit_mesh("triangle", 40)), sigma=1e-4))
    assert result.stop_reason is StopReason.NOISE_FLOOR
    assert result.relative_error < result.history[0].relative_error


def test_data_that_show_no_response_are_refused():
    points, noise = scattered(50), np.random.default_rng(0).normal(0, 0.01, 50)
    experiment = Experiment(Measurements(points, 20 + noise), 0.01, source=1.0)
    with pytest.raises(InputError, match="do not differ from the ambient value"):
        invert(Problem(unit_mesh("triangle", 8), [experiment], ambient=20.0))


def test_a_source_of_the_wrong_sign_is_no_success_and_no_blow_up():
    result = invert(with_experiment(synthetic(unit_mesh("triangle", 12)), source=-10.0))
    assert not result.converged
    assert np.abs(result.c.x.array).max() < 1e5


@pytest.mark.parametrize(("flux", "noted"), [(4.0, False), (6.0, True)])
def test_a_wrong_flux_is_noted(flux, noted):
    problem = synthetic(unit_mesh("triangle", 24), [COOLED])
    boundary = [replace(COOLED.boundary[0], flux=flux), COOLED.boundary[1]]
    result = invert(with_experiment(problem, boundary=boundary), Settings(max_iterations=40))
    assert any("given flux" in note for note in result.notes) == noted


def test_a_start_that_is_far_too_large_is_overcome_or_named_as_a_cause(problem):
    assert invert(replace(problem, initial=1e4, lower=0.0)).relative_error < 0.1
    result = invert(replace(problem, initial=1e4, prior="none"))
    assert not result.converged
    assert any("without `initial`" in note for note in result.notes)


def test_a_constant_is_recognised():
    result = invert(synthetic(unit_mesh("triangle", 12), [COOLED], truth=7.0))
    assert result.constant_fits
    assert_allclose(result.c.x.array, 7.0, rtol=0.03)
    assert result.constant == pytest.approx(7.0, rel=0.01)


def test_a_dolfinx_constant_serves_as_a_number(problem):
    (u,) = forward(problem, dolfinx.fem.Constant(problem.mesh, 4.0))
    assert_allclose(u.x.array, HEATED.source / 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dtype": np.float32}, "float32"), ({"cell_type": dolfinx.mesh.CellType.prism}, "prisms")],
)
def test_an_unsupported_mesh_is_refused(problem, options, message):
    mesh = dolfinx.mesh.create_unit_cube(problem.mesh.comm, 2, 2, 2, **options)
    with pytest.raises(InputError, match=message):
        forward(replace(problem, mesh=mesh), 1.0)


def test_a_negative_upper_bound_needs_a_start():
    problem = synthetic(unit_mesh("triangle", 8), [HELD], truth=-1.0, upper=0.0)
    with pytest.raises(InputError, match=r"give coefficient\.initial"):
        invert(problem)
    assert invert(replace(problem, initial=-0.5)).converged


def test_exact_data():
    result = invert(synthetic(unit_mesh("triangle", 12), sigma=0.0), Settings(max_iterations=40))
    assert result.stop_reason is StopReason.STEPS_DONE
    assert result.relative_error < 0.02


def test_the_sensor_table_matches_the_input():
    problem = synthetic(unit_mesh("triangle", 12), points=scattered(40))
    data, (fit,) = problem.experiments[0].data, invert(problem).fits
    rows = fit.sensors[np.argsort(fit.sensors["index"])]
    assert_allclose(
        np.column_stack([rows["x"], rows["y"], rows["measured"]]),
        np.column_stack([data.points, data.values]),
    )
    assert np.sqrt(np.mean(rows["residual"] ** 2)) == pytest.approx(fit.rms_misfit)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiments": []}, "no experiment"),
        ({"diffusion": 0.0}, "model.diffusion"),
        ({"diffusion": lambda x: x[0] - 0.5}, "model.diffusion"),
        ({"ambient": np.nan}, "model.ambient"),
        ({"ambient": "warm"}, "model.ambient"),
        ({"smoothing_length": -1.0}, "smoothing_length"),
        ({"lower": 3.0, "upper": 2.0}, "lower"),
        ({"initial": np.inf}, "coefficient.initial"),
        ({"noise_norm": 0.1}, "noise_norm"),
    ],
)
def test_a_bad_problem_is_refused(problem, changes, message):
    with pytest.raises(InputError, match=message):
        invert(replace(problem, **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": None}, "data"),
        ({"data": Measurements(np.zeros((3, 2)), np.zeros(4))}, "shape"),
        ({"data": Measurements(np.zeros(3), np.zeros(3))}, "coordinates"),
        ({"data": Measurements([[0, 0]], [np.nan])}, "no value"),
        ({"data": Measurements([[0, np.nan]], [1.0])}, "outside"),
        ({"data": Measurements([[0, 0]], [1.0]), "sigma": None}, "too few"),
        ({"sigma": -1.0}, "sigma"),
        ({"source": 0.0}, "nothing drives"),
        ({"boundary": [Boundary(left)]}, "exactly one"),
        ({"boundary": [Boundary(left, transfer=-1.0)]}, "transfer"),
        ({"boundary": [Boundary(lambda x: x[0] < 0, flux=1.0)]}, "matches no part"),
    ],
)
def test_a_bad_experiment_is_refused(problem, changes, message):
    with pytest.raises(InputError, match=rf"experiment\[1\].*{message}"):
        invert(with_experiment(problem, **changes))
