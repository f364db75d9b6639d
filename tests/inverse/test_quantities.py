"""Quantities, scenarios and held-out experiments, against closed forms and dense algebra."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from linear_cases import SD, SIGMA, SOURCES, TRUTH, at, rows, three_sources
from numpy.testing import assert_allclose
from scipy import stats

from tgss_fem import (
    Boundary,
    Experiment,
    FormExperiment,
    FormProblem,
    InputError,
    Measurements,
    Problem,
    Quantity,
    Settings,
    Unknown,
    invert,
)
from tgss_fem.benchmarks.forecasts import true_answers, with_questions
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.physics.states import Physics

SELF, CELLS = MPI.COMM_SELF, meshes.CellType


@pytest.mark.parametrize(
    "cell", [CELLS.triangle, CELLS.quadrilateral, CELLS.tetrahedron, CELLS.hexahedron]
)
def test_integrals_have_their_closed_forms(cell):
    flat = cell in (CELLS.triangle, CELLS.quadrilateral)
    mesh = (
        meshes.create_unit_square(SELF, 9, 8, cell)
        if flat
        else meshes.create_unit_cube(SELF, 5, 4, 2, cell)
    )
    # With c = 0 between two fixed values, u = 20 + x and a flow of k leaves on the left.
    sides = [Boundary("x < 1e-9", value=20.0), Boundary("x > 1 - 1e-9", value=21.0)]
    data = Measurements([[0.5, 0.5, 0.5]], [20.5])
    exact = {
        Quantity(value="u * k + y", at=[0.3, 0.6, 0.1]): 41.2,
        Quantity(value="1 / k"): 0.5,
        Quantity(integral="(u - 20)^2 * k"): 2 / 3,
        Quantity(integral="(u - 20) * (y < 0.37) + c"): 0.185,
        Quantity(mean="u", where="x > 0.31 and y < 0.55"): 20.655,
        Quantity(integral="1", where=lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3): 0.09
        * np.pi,
        Quantity(integral="(u - 20)^2", where="y < 1e-9"): 1 / 3,
        Quantity(mean="u", where="near(x, 1)"): 21,
        Quantity(flow="x < 1e-9"): 2,
    }
    rough = {Quantity(integral="20.2 < u < 20.7 and not k > 3"): 0.5}
    problem = Problem(
        mesh,
        [Experiment(data, 1.0, boundary=sides)],
        diffusion="k",
        c=0.0,
        ambient=20.0,
        unknowns={"k": Unknown(initial=2.0, sd=0.1)},
        quantities={str(n): each for n, each in enumerate(exact | rough)},
    )
    *found, area = (each.value for each in invert(problem).quantities.values())
    # In a solid, an edge is found to about 2 % of a cell.
    assert_allclose(found, list(exact.values()), rtol=0.01 if flat else 0.02)
    assert area == pytest.approx(0.5, abs=0.03)


def test_a_forecast_has_the_dense_posterior():
    place = [[0.8, 0.3]]
    quantity = Quantity(value="u", at=place[0], experiment="later", minus="now", limit=0.05)
    problem, mean, covariance = three_sources(quantities={"rise": quantity})
    (gradient,) = rows(problem, place, SOURCES["later"]) - rows(problem, place)
    exact = stats.norm(gradient @ mean, np.sqrt(gradient @ covariance @ gradient))
    result = invert(problem)
    found = result.quantities["rise"]
    assert_allclose([found.low, found.high], exact.interval(0.95), atol=0.01 * exact.std())
    assert (found.sd, found.probability) == pytest.approx((exact.std(), exact.sf(0.05)), rel=0.01)
    assert found.samples is None and 0.02 < found.probability < 0.98
    matrix, data = rows(problem, (data := problem.experiments[0].data).points), data.values
    evidence = stats.multivariate_normal(cov=SD**2 * matrix @ matrix.T + SIGMA**2 * np.eye(6))
    assert result.log_evidence == pytest.approx(evidence.logpdf(data), abs=0.01)


def test_a_curved_quantity_is_sampled():
    problem, mean, covariance = three_sources()
    posterior, sd = invert(problem).posterior, np.sqrt(covariance[1, 1])
    found = posterior.quantity(Quantity(value=f"(b - {mean[1]})^2", limit=sd**2))
    assert found.samples and found.low < 0.02 * sd**2
    assert found.high == pytest.approx(stats.chi2(1).ppf(0.975) * sd**2, rel=0.35)
    assert found.probability == pytest.approx(stats.chi2(1).sf(1), abs=0.1)
    # A function that only rises maps the ends of the interval, with no sampling error.
    found = posterior.quantity(Quantity(value=f"sinh(2 * (b - {mean[1]}) / {sd})"))
    assert found.samples and np.arcsinh([found.low, found.high]) / 2 == pytest.approx(
        [-1.96, 1.96], abs=0.05
    )


def test_an_unknown_of_a_scenario_alone_passes_its_prior_on():
    problem, _, _ = three_sources(quantities={"u": Quantity(mean="u", experiment="later")})
    unknowns = {**problem.unknowns, "rate": Unknown(initial=40.0, sd=4.0)}
    scenarios = [Experiment(source="rate", name="later")]
    found = invert(replace(problem, unknowns=unknowns, scenarios=scenarios)).quantities["u"]
    assert (found.value, found.sd) == pytest.approx((40 / 20, 4 / 20), rel=1e-3)


@pytest.fixture(scope="module")
def field():
    problem, _ = with_questions(SELF, 13)
    return problem, invert(problem)


def test_a_field_at_a_node_has_its_own_interval_and_samples_agree(field):
    _, result = field
    c, found = result.unknowns["c"], result.posterior.quantity(Quantity(value="c", at=[0.25]))
    node = np.argmin(np.abs(c.value.function_space.tabulate_dof_coordinates()[:, 0] - 0.25))
    assert_allclose([found.low, found.high], [c.low.x.array[node], c.high.x.array[node]], rtol=0.01)
    numbers = result.posterior.table(400).numbers
    for name, each in result.quantities.items():
        assert 0.91 < np.mean((each.low <= numbers[name]) & (numbers[name] <= each.high)) < 0.99


def test_quantities_change_nothing_else_and_need_intervals(field):
    problem, result = field
    plain = invert(replace(problem, quantities={}, scenarios=()))
    assert_allclose(plain.unknowns["c"].high.x.array, result.unknowns["c"].high.x.array, rtol=1e-6)
    truth = true_answers(problem, 2)
    for other in invert(problem, Settings(method="sesop")), invert(replace(problem, prior="sharp")):
        assert other.log_evidence is None
        assert {(each.sd, each.low) for each in other.quantities.values()} == {(None, None)}
        assert other.quantities["forecast"].value == pytest.approx(truth["forecast"], rel=0.1)


def test_a_form_is_a_quantity():
    mesh = box_mesh(SELF, [[0, 0], [1, 1]], [4, 4])
    space, k = fem.functionspace(mesh, ("Lagrange", 2)), fem.Constant(mesh, 1.0)
    u, v = fem.Function(space), ufl.TestFunction(space)
    left = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)
    stiffness, x = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, np.linspace(0.1, 1, 10)
    data = Measurements(np.column_stack([x, x]), (x - x**2 / 2) / 2)
    problem = FormProblem(
        u,
        {"k": Unknown(k, lower=0.0)},
        [FormExperiment(stiffness - v * ufl.dx, data, 0.01, bcs=[left], sigma_fixed=True)],
        scenarios=[FormExperiment(stiffness - 3 * v * ufl.dx, bcs=[left], name="triple")],
        quantities={"out": Quantity(flow=left, experiment="triple"), "total": u * ufl.dx},
    )
    result = invert(problem)
    known, total = result.unknowns["k"], result.quantities["total"]
    assert result.quantities["out"].value == pytest.approx(3)
    assert (total.low, total.high) == pytest.approx(
        (1 / 3 / known.high, 1 / 3 / known.low), rel=1e-3
    )
    slope = result.posterior.quantity(k * u.dx(0) * ufl.dx)
    assert slope.value == pytest.approx(0.5) and slope.sd < 1e-6


def test_a_quantity_is_taken_at_its_time():
    mesh, times = box_mesh(SELF, [[0], [1]], [4]), np.linspace(0.1, 1, 10)
    # A uniform body warms as u = (1 − exp(−2t/S))/2.
    data = Measurements(np.full((10, 1), 0.5), (1 - np.exp(-2 * times / 3)) / 2, times=times)
    quantities = {
        "later": Quantity(value="u", at=[0.2], time=2.5),
        "last": Quantity(mean="u"),
        "to-go": Quantity(integral="u", experiment="steady", minus=1, time=0.3),
    }
    result = invert(
        Problem(
            mesh,
            [Experiment(data, 1e-3, source=1.0, sigma_fixed=True, correlation="none")],
            c=2.0,
            storage="S",
            unknowns={"S": Unknown(initial=1.0)},
            scenarios=[Experiment(source=1.0, name="steady")],
            quantities=quantities,
        )
    )
    ends = np.array([result.unknowns["S"].high, result.unknowns["S"].low])
    exact = (1 - np.exp(-5 / ends)) / 2, (1 - np.exp(-2 / ends)) / 2, np.exp(-0.6 / ends[::-1]) / 2
    assert_allclose(
        [(each.low, each.high) for each in result.quantities.values()], exact, atol=1e-4
    )


@pytest.mark.parametrize("count", [40, 400])
def test_a_held_out_experiment_is_predicted_and_scored(count):
    problem, mean, covariance = three_sources()
    random = np.random.default_rng(5)
    matrix = rows(problem, points := random.random((count, 2)), SOURCES["later"])
    values = at(problem, points, SOURCES["later"], **TRUTH) + 6 * SIGMA * random.standard_normal(
        count
    )
    held = Experiment(Measurements(points, values), SIGMA, source=SOURCES["later"], holdout=True)
    result = invert(replace(problem, experiments=[held, *problem.experiments]))
    assert_allclose([result.unknowns[name].value for name in TRUTH], mean, atol=2e-3)
    errors, reaches = (
        matrix @ mean - values,
        1.96 * np.sqrt(np.diag(matrix @ covariance @ matrix.T) + SIGMA**2),
    )
    first, second = result.fits
    assert first.relative_error == pytest.approx(
        np.linalg.norm(errors) / np.linalg.norm(values), rel=0.01
    )
    assert first.coverage == pytest.approx(np.mean(np.abs(errors) <= reaches), abs=0.01)
    assert first.coverage < 0.95 and (first.holdout, second.holdout, second.coverage) == (
        True,
        False,
        None,
    )
    assert_allclose(result.u[0].x.array.mean(), np.mean(matrix @ mean), rtol=0.1)


def test_notes_number_experiments_with_those_held_out():
    problem, _, _ = three_sources(sensors=60)
    (fitted,) = problem.experiments
    values = fitted.data.values + np.eye(60)[7]
    spoilt = replace(fitted, data=replace(fitted.data, values=values))
    held = replace(fitted, holdout=True, name="copy")
    (note,) = invert(replace(problem, experiments=[held, spoilt])).notes
    assert note.startswith("experiment[2]: 1 outlier")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"value": "u", "at": [2, 0.5]}, r"quantity.q.at: \(2, 0.5\) is outside the mesh"),
        ({"value": "u"}, "quantity.q.at is missing"),
        ({"mean": "u", "experiment": "latr"}, 'no experiment or scenario "latr".*"later"'),
        ({"mean": "u", "minus": "now"}, "its own experiment"),
        ({"mean": "u", "where": "x > 2"}, "quantity.q.where holds nowhere"),
        ({"integral": "w"}, 'unknown name "w"'),
        ({"integral": "u", "mean": "u"}, "keep only one"),
        ({"integral": "u", "at": [0, 0]}, "applies only to value"),
        ({"flow": "x < 1e-9"}, "nothing flows there"),
        ({"mean": "u", "time": 1.0}, r"experiment\[1\] is steady"),
    ],
)
def test_a_bad_quantity_is_refused_before_any_solve(keys, message, monkeypatch):
    problem, _, _ = three_sources(quantities={"q": Quantity(**keys)})
    monkeypatch.setattr(Physics, "at", lambda *_: pytest.fail("it solved"))
    with pytest.raises(InputError, match=message):
        invert(problem)
