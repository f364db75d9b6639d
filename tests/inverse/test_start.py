"""A start apart from the prior's mean, and from an earlier result; and a result's summary."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from support import bump_problem, command, in_empty_folder, simulated, summary, write_problem  # noqa: F401
from waves import helmholtz

from tgss_fem import (
    Experiment,
    FormExperiment,
    FormProblem,
    InputError,
    Inversion,
    Measurements,
    PointSource,
    Problem,
    Settings,
    Unknown,
    forward,
    invert,
    load_estimates,
    predict,
    save_result,
)


def rod(cells=40, **keys):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, cells)
    unknowns = {
        "c": Unknown(initial=5.0, lower=0, sd=2.0, truth="5 + 3 * x", **keys),
        "k": Unknown(
            zones={"a": "x < 0.5", "b": "true"}, initial=1.0, sd=0.3, truth={"a": 1.2, "b": 0.8}
        ),
        "q": Unknown(initial=1.0, sd=0.1, truth=1.1, unit="W"),
    }
    experiment = Experiment(points=[PointSource([0.25], rate="q")])
    problem = Problem(mesh, [experiment], diffusion="k", unknowns=unknowns)
    (u,) = forward(problem)
    u.x.array[:] += np.random.default_rng(0).normal(0, 2e-3, cells + 1)
    return replace(problem, experiments=[replace(experiment, data=u, sigma=2e-3)])


@pytest.fixture(scope="module")
def earlier():
    return invert(rod())


def test_a_start_moves_the_first_iterate_and_not_the_prior(earlier):
    inversion = Inversion(rod(start=9.0), start={"q": 2.0})
    assert_allclose(inversion.current().x.array, 9.0)
    assert_allclose(inversion.current("q").x.array, 2.0)
    list(inversion)
    found, expected = inversion.result().unknowns, earlier.unknowns
    assert abs(found["q"].value - expected["q"].value) < 0.2 * expected["q"].sd
    moves = (found["c"].value.x.array - expected["c"].value.x.array) / expected["c"].sd.x.array
    assert np.abs(moves).max() < 0.3


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("method", ["adaptive", "tgss", "landweber"])
def test_a_run_starts_from_a_result_on_another_mesh(earlier, method, stored):
    if stored:
        save_result(earlier, "out")
    start = load_estimates("out", MPI.COMM_SELF) if stored else earlier
    inversion = Inversion(rod(80), Settings(method=method), start=start)

    def by_x(function):
        return function.x.array[
            np.argsort(function.function_space.tabulate_dof_coordinates()[:, 0])
        ]

    assert_allclose(by_x(inversion.current())[::2], by_x(earlier.c), rtol=1e-6)
    zones = earlier.unknowns["k"].zones
    assert_allclose(
        by_x(inversion.current("k"))[[0, -1]], [zones["a"].value, zones["b"].value], 1e-6
    )
    assert_allclose(inversion.current("q").x.array, earlier.unknowns["q"].value)


def test_a_vector_starts_from_a_result_and_from_its_folder():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 20)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, v, b = (
        dolfinx.fem.Function(space),
        ufl.TestFunction(space),
        dolfinx.fem.Constant(mesh, np.ones(2)),
    )
    residual = (u - b[0] - b[1] * ufl.SpatialCoordinate(mesh)[0]) * v * ufl.dx
    points = np.linspace(0, 1, 9)[:, None]
    problem = FormProblem(u, {"b": b}, [FormExperiment(residual, Measurements(points), 0.01)])
    data = Measurements(points, predict(problem, {"b": [2.0, 3.0]})[0])
    problem = FormProblem(u, {"b": b}, [FormExperiment(residual, data, 0.01)])
    save_result(result := invert(problem), "out")
    assert "b_1: 3 ± " in repr(result)
    for start in (result, load_estimates("out", MPI.COMM_SELF)):
        assert_allclose(Inversion(problem, start=start).current("b_1").x.array, 3.0, rtol=1e-4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("out", r"load_estimates\(folder\)"),
        ({"m": 1.0}, '"m" is not one of the unknowns'),
        ({}, "give a result that shares a name"),
        ({"k": 0.0}, r"unknown\.k\.start reaches 0"),
    ],
)
def test_a_faulty_start_is_refused(start, message):
    with pytest.raises(InputError, match=message):
        invert(rod(), start=start)


def test_the_command_and_the_file_start_from_a_result():
    simulated(tables := bump_problem(sigma=2e-3))
    flags = "--no-plots", "--method", "tgss"
    command("invert", "p.toml", "--out", "first", *flags)
    first = summary("first")
    command("invert", "p.toml", "--out", "first", "--start", "first", *flags)
    tables["coefficient"]["start"] = {"file": "first/fields.vtu", "field": "c"}
    write_problem("q.toml", **tables)
    command("invert", "q.toml", "--out", "third", *flags)
    for found in map(summary, ("first", "third")):
        assert found["iterations"] == 0 < first["iterations"] and found["constant"] is None
        assert found["relative_error"] == pytest.approx(first["relative_error"], rel=1e-5)
    assert "absent: has no summary.json" in command(
        "invert", "p.toml", "--start", "absent", status=2
    )


@pytest.mark.slow
def test_a_low_frequency_leads_a_high_one_past_its_local_minimum():
    low, high = (helmholtz(each, depth=0.8, width=0.08, noise=0.03, cells=20) for each in (6, 25))
    settings = Settings(method="tgss", max_iterations=60)
    assert invert(high, settings).relative_error > 0.15
    assert invert(high, start=invert(low)).relative_error < 0.02


def test_a_result_shows_as_a_short_summary(earlier):
    text = repr(replace(earlier, notes=("A \x1b[31mnote.",), intervals="unreliable"))
    q, c = earlier.unknowns["q"], earlier.c.x.array
    assert len(text) < 800 and "\x1b" not in text and earlier.message in text
    assert f"q: {q.value:.4g} ± {q.sd:.2g} W (95 %: {q.low:.4g} to {q.high:.4g})" in text
    assert f"c: field from {c.min():.4g} to {c.max():.4g}" in text and "    b: " in text
    assert text.endswith("unreliable: do not quote them.\nNote: A \\x1b[31mnote.")
    assert repr(q) == f"Estimate({q.text})"
