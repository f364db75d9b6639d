"""Sources and diffusion that jump or peak inside a cell, against their exact integrals."""

from functools import partial

import numpy as np
import pytest
from mpi_cases.specimens import DIMENSIONS, left, right, tube, unit_mesh, unstructured_square
from numpy.testing import assert_allclose

from tgss_fem import Boundary, Experiment, InputError, Problem, Unknown, forward
from tgss_fem.fem import integration
from tgss_fem.fem.integration import CellIntegrator, Integrand
from tgss_fem.fem.nodes import Nodes
from tgss_fem.formulas import Formula
from tgss_fem.physics.problems import solved
from tgss_fem.physics.ranges import ranges


def inflow(mesh, source, **unknowns):
    declared = {name: Unknown(truth=value) for name, value in unknowns.items()}
    model, _ = solved(Problem(mesh, [Experiment(source=source)], c=1.0, unknowns=declared), {})
    return model.total_inflow(0), " ".join(model.notes)


def gaussian(width, x=0.43, y=0.52):
    return f"exp(-((x - {x})^2 + (y - {y})^2) / {width}^2) / (pi * {width}^2)"


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_a_box_off_the_grid_has_its_volume_and_centre(cell):
    dimension = DIMENSIONS[cell]
    warp = (lambda x: x + 0.2 * x * (1 - x) * x[[1, 0, 0]]) if dimension > 1 else None
    nodes = Nodes.on(unit_mesh(cell, 7, warp=warp))

    box = Formula(" and ".join(f"abs({axis} - 0.47) < 0.22" for axis in "xyz"[:dimension]))
    linear = CellIntegrator(nodes).moments(Integrand(box, partial(ranges, box.tree)), False).linear
    assert linear.sum() == pytest.approx(0.44**dimension, rel=1e-2 if dimension == 3 else 1e-3)
    centre = np.sum(linear * nodes.coordinates[nodes.cells, 0]) / linear.sum()
    assert centre == pytest.approx(0.47, abs=1e-3)


def test_a_jump_along_facets_needs_no_splitting():
    calls = []

    def step(x):
        calls.append(x.shape[1])
        return 1.0 * (x[0] > 0.5)

    moments = CellIntegrator(Nodes.on(unit_mesh("triangle", 8))).moments(
        Integrand(step), everywhere=True
    )
    assert (len(calls), moments.error) == (1, pytest.approx(0, abs=1e-14))


@pytest.mark.parametrize(("width", "noted"), [(0.12, False), (0.02, True), (0.002, True)])
def test_a_peak_has_its_total_and_a_narrow_one_a_note(width, noted):
    total, notes = inflow(unstructured_square(12), f"0.5 + {gaussian(width)}")
    assert total == pytest.approx(1.5, rel=1e-3)
    assert ("cannot resolve" in notes) == noted


def test_a_source_that_falls_between_the_samples_is_found():
    total, notes = inflow(unit_mesh("triangle", 4), "1 + 1e12 * (hypot(x - 0.3, y - 0.4) < 1e-6)")
    assert total == pytest.approx(1 + np.pi, rel=2e-3)
    assert "narrower than the cells" in notes


@pytest.mark.parametrize(
    "text",
    [
        "sin(7*x) * cos(5*y) - tan(x - y) + -x + +z",
        "x^2 - y^3 + 2^x + (y + 3)^-1.5 + 1/x + x^-2 + y % 0.3",
        "min(x, y, z) * max(x, -y) + abs(y) + hypot(x, y, z) + atan2(y, x) + cosh(z)",
        "acos(x/2) + asin(y/2) * atan(z) + sinh(x) - tanh(y) + exp(z) * log(3 + x) + log10(3 + y)",
        "sqrt(abs(x)) + sign(y) + floor(3*z) - ceil(2*x) + pi",
        "where(0 < x <= 0.5 or not y >= z and true, x, 2*y) + (x > y) + near(x, y, 0.2) + (x != y)",
    ],
)
def test_bounds_hold_every_value_and_close_in_on_it(text):
    random, formula = np.random.default_rng(0), Formula(text)
    low = random.uniform(-1, 1, (3, 500))
    for size in (0.5, 1e-9):
        least, most = ranges(formula.tree, low, low + size)
        for _ in range(20):
            values = formula(low + size * random.random(low.shape))
            assert (least - 1e-9 <= values).all() and (values <= most + 1e-9).all()
    assert_allclose(least, most, rtol=1e-4, atol=1e-6)


def test_a_total_that_the_budget_leaves_in_doubt_is_noted(monkeypatch):
    monkeypatch.setattr(integration, "MOST_PIECES", 1)
    assert "may be off by" in inflow(unit_mesh("triangle", 4), "sin(90*x) * sin(80*y) > 0")[1]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("p * 5 * (abs(x - 0.4) < 0.13) * (abs(y - 0.5) < 0.11)", 2 * 5 * 0.26 * 0.22),
        ("where(x < 0.33, p, q^2) - p/q", 0.33 * 2 + 0.67 * 9 - 2 / 3),
        ("(p + q*(x < 0.33)) * (y < 0.77) / q", (2 + 3 * 0.33) * 0.77 / 3),
        ("exp(p * x)", (np.exp(2) - 1) / 2),
        ("exp(-((x - p/4)^2 + (y - 0.5)^2) / 0.02)", 0.02 * np.pi),
    ],
)
def test_formulas_with_unknowns_are_integrated_as_well(source, expected):
    unknowns = {name: value for name, value in (("p", 2.0), ("q", 3.0)) if name in source}
    assert inflow(unit_mesh("triangle", 9), source, **unknowns)[0] == pytest.approx(
        expected, rel=3e-3
    )


def test_a_band_on_a_surface():
    mesh = tube(7)
    assert inflow(mesh, "z < 0.3")[0] == pytest.approx(0.3 * Nodes.on(mesh).measure, rel=1e-3)


def test_a_diffusion_that_jumps_in_a_cell_acts_by_its_mean_there():
    """Along the jump the layers carry heat side by side, so the mean is exact."""
    boundary = [Boundary(left, value=0.0), Boundary(right, flux="1 + 9 * (y < 0.53)")]
    problem = Problem(unit_mesh("quadrilateral", 1), [Experiment(boundary=boundary)], c=0.0)
    model, _ = solved(Problem(**vars(problem) | {"diffusion": "1 + 9 * (y < 0.53)"}), {})
    (state,) = model.physics.at({})
    x = model.nodes.coordinates[:, 0]
    assert x @ state.times(x) == pytest.approx(1 + 9 * 0.53, rel=2e-3)


def test_a_function_on_a_finer_mesh_keeps_its_total():
    fine = Nodes.on(unit_mesh("triangle", 40))
    spike = fine.function(np.hypot(*(fine.positions - 0.425).T) < 0.03)
    assert_allclose(
        inflow(unit_mesh("triangle", 5), spike)[0], fine.mass.array_r @ spike.x.array, rtol=0.01
    )


def test_a_pole_on_a_node_is_refused():
    with pytest.raises(InputError, match=r"source is inf at \(0"):
        forward(Problem(unit_mesh("triangle", 4), [Experiment(source="1 / x")]), 1.0)


def test_the_far_tails_of_a_peak_are_not_sampled(monkeypatch):
    integrator, peak = CellIntegrator(Nodes.on(unit_mesh("triangle", 40))), Formula(gaussian(0.03))
    reaches = []

    def watched(x):
        reaches.append(np.hypot(x[0] - 0.43, x[1] - 0.52).max(initial=0))
        return peak(x)

    skipping = integrator.moments(f := Integrand(watched, partial(ranges, peak.tree)), False)
    assert max(reaches) < 0.45
    monkeypatch.setattr(integrator, "_not_negligible", lambda _: np.arange(len(skipping.linear)))
    assert_allclose(skipping.linear, integrator.moments(f, False).linear, atol=1e-16)
