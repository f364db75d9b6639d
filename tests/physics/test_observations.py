"""Totals, gains, direct observations and functionals of the unknowns."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi_cases.specimens import left, right, scattered, unit_mesh
from numpy.testing import assert_allclose
from ufl import ds, dx, grad, inner

from tgss_fem import (
    METHODS,
    Boundary,
    Experiment,
    FormExperiment,
    FormProblem,
    Functionals,
    InputError,
    Inversion,
    Measurements,
    Observed,
    PointSource,
    Problem,
    Settings,
    Total,
    Unknown,
    invert,
    load_checkpoint,
    predict,
    save_checkpoint,
)
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.inverse.run import Run
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.unknowns.sensors import MOST_POSITIONS

POINTS = scattered(12)
MIDDLE = "near(x, 0.5)"


def flows(cells, totals, degree=1):
    """u = exp(x + y/2) + |x − 1/2|, with a drain along its kink."""
    u = "(exp(x + y / 2) + abs(x - 0.5))"
    entries = [
        Boundary("x < 1e-9 or y < 1e-9 or y > 1 - 1e-9", value=u),
        Boundary(right, flux="exp(x + y / 2) + 1"),
        Boundary(MIDDLE, transfer=4.0, ambient=f"{u} - 0.5"),
    ]
    source, totals = f"{u} - 1.25 * exp(x + y / 2)", [Total(where) for where in totals]
    experiment = Experiment(Measurements(POINTS), source=source, boundary=entries, totals=totals)
    problem = Problem(unit_mesh("triangle", cells), [experiment], c=1.0, degree=degree)
    return predict(problem)[0][len(POINTS) :]


@pytest.mark.parametrize("degree", [1, 2])
def test_flows_through_all_kinds_of_entry_and_their_parts_converge(degree):
    parts = ["x < 1e-9 and 0.24 < y < 0.76", f"{MIDDLE} and y < 0.51", right]
    exact = [2 * (np.exp(0.375) - np.exp(0.125)) - 0.5, 1, -2 * np.e * (np.exp(0.5) - 1) - 1]
    coarse, fine = (np.abs(flows(cells, parts, degree) - exact) for cells in (8, 16))
    assert (fine < 2e-3).all() and (fine < coarse / 3).all()


def test_the_flows_balance_the_sources_exactly():
    entries = [Boundary(left, value=0.0), Boundary("y < 1e-9", value=0.0)]
    entries += [Boundary(MIDDLE, transfer=2.0), Boundary(right, flux="-u^2")]
    totals = [Total(entry.where) for entry in entries]
    well = PointSource([0.3, 0.7], 2.0)
    experiment = Experiment(
        Measurements(POINTS), source="6 * x", points=[well], boundary=entries, totals=totals
    )
    (found,) = predict(Problem(unit_mesh("triangle", 6), [experiment], c=0.0, ambient=0.1))
    assert found[len(POINTS) :].sum() == pytest.approx(5, rel=1e-9)


def test_a_sensor_reads_gain_times_u_plus_bias():
    experiment = Experiment(Measurements(POINTS), source=6.0, gain="g", bias="x")
    gain = {"g": Unknown(shape="sensors", truth="1 + y")}
    problem = Problem(unit_mesh("triangle", 3), [experiment], c=2.0, ambient=20.0, unknowns=gain)
    assert_allclose(predict(problem)[0], 23 * (1 + POINTS[:, 1]) + POINTS[:, 0])


def permeameter(cells=8, sigma=1e-3, **keys):
    """Heads alone cannot tell k: u = 1 − x whatever it is, and the flow is k = 3."""
    ends = [Boundary(left, value=1.0), Boundary(right, value=0.0)]
    values = np.random.default_rng(0).normal(1 - POINTS[:, 0], sigma)
    experiment = Experiment(Measurements(POINTS, values), sigma, boundary=ends, **keys)
    unknowns = {"k": Unknown(initial=1.0)}
    return Problem(
        unit_mesh("triangle", cells), [experiment], diffusion="k", c=0.0, unknowns=unknowns
    )


def test_a_total_gives_what_heads_cannot_with_its_own_sigma():
    result = invert(permeameter(totals=[Total(right, 3.0, 0.03)]))
    found, fit = result.unknowns["k"], result.other_fits["experiment[1].total[1]"]
    assert result.converged and len(result.fits) == len(result.u) == 1
    assert (found.value, found.sd) == pytest.approx((3, 0.03), rel=0.02)
    assert fit.sensors["model"] == pytest.approx([3], rel=1e-3)


def test_direct_observations_are_averaged_by_their_weights():
    cores = Observed(Measurements(POINTS[:2], [3.0, 3.1]), [0.03, 0.06])
    problem = replace(permeameter(), unknowns={"k": Unknown(initial=1.0, observed=cores)})
    found = invert(problem).unknowns["k"]
    assert found.value == pytest.approx(3.02, rel=1e-3)
    assert found.sd == pytest.approx(0.06 / np.sqrt(5), rel=0.02)


def test_a_total_of_the_wrong_sign_is_named():
    cores = Observed(Measurements(POINTS[:2], [3.0, 3.0]), 0.01)
    problem = permeameter(totals=[Total(right, -3.0, 0.3)])
    result = invert(replace(problem, unknowns={"k": Unknown(initial=1.0, observed=cores)}))
    (note,) = (note for note in result.notes if "experiment[1].total[1]" in note)
    assert "a flow out of the body is positive" in note
    assert not result.converged and result.intervals == "unreliable"


def test_the_mesh_error_of_a_total_is_corrected():
    """−u″ + 16 u = 0 from u = 1 to an insulated end takes in 4 tanh 4."""
    x = np.linspace(0.1, 0.9, 5)[:, None]
    data = Measurements(x, np.cosh(4 * (1 - x[:, 0])) / np.cosh(4))
    keys = {"boundary": [Boundary(left, value=1.0)], "totals": [Total(left, -4 * np.tanh(4), 0.01)]}
    problem = Problem(
        box_mesh(MPI.COMM_SELF, [[0], [1]], [10]),
        [Experiment(data, 0.1, **keys)],
        unknowns={"c": Unknown(shape="constant", initial=10.0, lower=0)},
    )
    assert abs(predict(problem, {"c": 16.0})[0][-1] + 4 * np.tanh(4)) > 0.07
    assert invert(problem).unknowns["c"].value == pytest.approx(16, abs=0.1)


def aquifer(cells, points=scattered(40)):  # noqa: B008
    """A field T, a drain, three wells, sensors with their own offsets, and every kind of data."""
    core, entries = scattered(5), [Boundary(left, value=1.0), Boundary(MIDDLE, transfer="C")]
    experiments = [
        Experiment(
            Measurements(points),
            2e-3,
            source=1.0,
            gain="g",
            boundary=entries,
            points=[PointSource(at, -0.3)],
            totals=[Total(MIDDLE, sigma=0.01)],
        )
        for at in ([0.25, 0.25], [0.75, 0.5], [0.25, 0.75])
    ]
    cores = Observed(Measurements(core, np.exp(core[:, 0] * core[:, 1])), relative_sigma=0.05)
    unknowns = {
        "T": Unknown(shape="field", initial=1.0, truth="exp(x * y)", observed=cores),
        "C": Unknown(initial=1.0, truth=2.0),
        "g": Unknown(shape="sensors", initial=1.0, sd=0.02, truth="1 + 0.03 * sin(90 * x)"),
    }
    mesh = unit_mesh("triangle", cells)
    return Problem(mesh, experiments, diffusion=["T", "T / 2"], c=0.0, unknowns=unknowns)


@pytest.fixture(scope="module")
def measured():
    problem, random, experiments = aquifer(12), np.random.default_rng(1), []
    for each, exact in zip(problem.experiments, predict(problem), strict=True):
        data = replace(each.data, values=random.normal(exact[:-1], 2e-3))
        total = replace(each.totals[0], value=random.normal(exact[-1], 0.01))
        experiments.append(replace(each, data=data, totals=[total]))
    return replace(problem, experiments=experiments)


def test_the_sparse_blocks_are_the_derivative(measured):
    fitting = Run(measured, Settings()).fitting
    at, domain = fitting.at_start, fitting.operator.domain
    h = np.random.default_rng(0).normal(size=domain.size)
    field, scalars = np.split(h, [fitting.operator.physics.unknowns["T"].size])
    expected = fitting.operator.split(at.derivative(domain.vector(h)).array_r.copy())
    assert len(expected) == 3 + 3 + 1
    for blocks, change in zip(at.blocks(), expected, strict=True):
        (coupling,), (direct,), found = blocks.couplings, blocks.direct, scalars @ blocks.columns
        if coupling is not None:
            found -= blocks.observer @ blocks.solve(Sparse(coupling) @ field, False)
        if direct is not None:
            found += Sparse(direct) @ field
        assert_allclose(found, change, atol=1e-6 * np.abs(change).max())


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"adaptive"}))
def test_the_papers_methods_take_every_kind_of_data(measured, method):
    first, *_, last = Inversion(measured, Settings(method=method, max_iterations=25))
    assert last.residual_norm < first.residual_norm / 2


@pytest.mark.parametrize("prior", ["none", "sharp"])
def test_the_other_priors_take_every_kind_of_data(measured, prior):
    unknowns = {**measured.unknowns, "T": replace(measured.unknowns["T"], prior=prior)}
    result = invert(replace(measured, unknowns=unknowns))
    assert result.relative_error < result.history[0].relative_error
    assert all(fit.misfit_over_noise < 2 for fit in result.fits)
    assert all(fit.misfit_over_noise < 4 for fit in result.other_fits.values())


@pytest.mark.slow
def test_light_shows_an_absorber_through_fibres_of_unknown_coupling():
    """The data are synthetic, from a mesh three times as fine, and couplings of ±20 %."""
    along = np.linspace(10, 70, 7)
    sensors = np.column_stack([[*along, *along + 4], [40] * 7 + [0] * 7])
    experiments = [
        Experiment(
            Measurements(sensors[np.hypot(*(sensors - at).T) > 20]),
            points=[PointSource(at, "g")],
            gain="g",
            relative_sigma=0.01,
            noise="detector",
        )
        for at in [*((x, 1.0) for x in along), *((x + 4, 39.0) for x in along)]
    ]
    coupling = Unknown(shape="sensors", initial=1.0, sd=0.15, lower=0, truth="1 + sin(x^2 + y) / 5")
    keys = {"unknowns": {"g": coupling}, "boundary": [Boundary("true", transfer=0.18)], "degree": 2}
    keys |= {"diffusion": 0.33, "initial": 0.012, "lower": 0.0}
    coarse, fine = (box_mesh(MPI.COMM_SELF, [[0, 0], [80, 40]], [2 * n, n]) for n in (16, 48))
    truth = "0.01 + 0.01 * exp(-((x - 50)^2 + (y - 22)^2) / 50)"
    exact, random = (
        predict(Problem(fine, experiments, truth=truth, **keys)),
        np.random.default_rng(0),
    )
    experiments = [
        replace(each, data=replace(each.data, values=values * random.normal(1, 0.01, len(values))))
        for each, values in zip(experiments, exact, strict=True)
    ]
    result = invert(Problem(coarse, experiments, **keys))
    c, found = result.unknowns["c"], result.unknowns["g"]
    peak = np.argmax(c.value.x.array)
    assert result.converged and c.low.x.array[peak] > 0.01
    assert np.hypot(*(c.value.function_space.tabulate_dof_coordinates()[peak, :2] - [50, 22])) < 6
    assert np.mean((found.low < found.truth) & (found.truth < found.high)) > 0.8


def test_a_run_with_every_kind_of_data_resumes_and_refuses_other_data(measured, tmp_path):
    inversion = Inversion(measured)
    for record in inversion:
        if record.iteration == 2:
            save_checkpoint(inversion, tmp_path / "saved")
    result, resumed = inversion.result(), Inversion(measured)
    gain, conductance = result.unknowns["g"], result.unknowns["C"]
    assert result.relative_error < 0.1 and conductance.low < 2 < conductance.high
    assert_allclose(gain.truth, 1 + 0.03 * np.sin(90 * gain.positions[:, 0]))
    assert np.mean((gain.low < gain.truth) & (gain.truth < gain.high)) > 0.8
    assert gain.sd.max() < 0.015
    load_checkpoint(resumed, tmp_path / "saved")
    assert len(list(resumed)) < result.iterations
    assert resumed.result().unknowns["C"].value == pytest.approx(conductance.value, rel=1e-4)
    first, *others = measured.experiments
    other = replace(first, totals=[replace(first.totals[0], value=1.0)])
    with pytest.raises(InputError, match=r"total\[1\]"):
        load_checkpoint(
            Inversion(replace(measured, experiments=[other, *others])), tmp_path / "saved"
        )


def test_a_form_gives_a_fixed_value_and_a_conductivity_from_flows():
    """u = g (1 − x) with g = 2, and k = 3, so 6 flows out on the right."""
    mesh = unit_mesh("triangle", 4)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, k, g = (
        fem.Function(space),
        ufl.TestFunction(space),
        *(fem.Constant(mesh, 1.0) for _ in "kg"),
    )
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_geometrical(space, where), space)
        for value, where in ((g, left), (0.0, right))
    ]
    across = -k * u.dx(0) * ufl.SpatialCoordinate(mesh)[0] * ufl.FacetNormal(mesh)[0] * ds
    data = Functionals([[0.25, 0.5], u**2 * dx, across, bcs[1]], [1.5, 4 / 3, 6, 6])
    experiment = FormExperiment(k * inner(grad(u), grad(v)) * dx, data, 1e-3, bcs=bcs)
    problem = FormProblem(u, {"k": Unknown(k, lower=0), "g": g}, [experiment])
    assert_allclose(predict(problem, {"k": 3, "g": 2})[0], data.values)
    found = invert(problem).unknowns
    assert (found["k"].value, found["g"].value) == pytest.approx((3, 2), rel=1e-4)


def with_gain(points=POINTS, unknown=None, **keys):
    experiment = Experiment(
        Measurements(points, np.ones(len(points))), 0.1, **{"source": 1.0} | keys
    )
    unknowns = {"g": unknown or Unknown(shape="sensors", initial=1.0)}
    return Problem(unit_mesh("triangle", 3), [experiment], unknowns=unknowns)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: permeameter(totals=[Total("y < 1e-9", 1.0, 0.1)]), "nothing flows there"),
        (lambda: permeameter(totals=[Total(right, 1.0)]), r"total\[1\].sigma is missing"),
        (lambda: permeameter(totals=[Total(right, None, 0.1)]), r"total\[1\].value is None"),
        (lambda: permeameter(totals=[Total(right, 1.0, 0.0)]), r"total\[1\].sigma is 0 while"),
        (lambda: permeameter(gain=0.0), "the sensors read nothing"),
        (lambda: permeameter(name=7), r"name is 7; give a text"),
        (lambda: with_gain(source="g"), "use it in gain, bias or rate"),
        (lambda: with_gain(scattered(MOST_POSITIONS + 1), gain="g"), "more than 1,000 positions"),
        (
            lambda: with_gain(
                gain="g",
                unknown=Unknown(lower=0, observed=Observed(Measurements(POINTS[:1], [-4.0]), 1)),
            ),
            "not their logarithms",
        ),
    ],
)
def test_a_fault_in_the_data_gets_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        invert(make())
