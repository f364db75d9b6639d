"""Anisotropy, u in formulas, inner lines, second order and point sources, against mathematics."""

import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi_cases.specimens import left, right, scattered, unit_mesh
from numpy.testing import assert_allclose
from support import ROOT, python

from tgss_fem import (
    Boundary,
    Experiment,
    FormExperiment,
    FormProblem,
    InputError,
    Measurements,
    PointSource,
    Problem,
    SolveError,
    Unknown,
    forward,
    invert,
    predict,
)
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.physics.problems import solved

ENDS = Boundary("true", value=0.0)


def line(cells=20):
    return box_mesh(MPI.COMM_SELF, [[0], [1]], [cells])


def green(x, place):
    """Of −u″ + 4u = δ, with u = 0 at both ends."""
    low, high = np.minimum(x, place), np.maximum(x, place)
    return np.sinh(2 * low) * np.sinh(2 * (1 - high)) / (2 * np.sinh(2))


@pytest.mark.slow
def test_every_term_converges_and_has_the_right_derivatives_on_any_ranks(tmp_path):
    found = {}
    for ranks in (1, 3):
        run = python(ROOT / "tests/mpi_cases/terms.py", tmp_path / "f", ranks=ranks, timeout=500)
        assert run.returncode == 0, run.stderr
        found[ranks] = own = json.loads((tmp_path / "f").read_text())
        assert (len(own["errors"]), len(own["derivatives"])) == (16, 39)
        for name, (coarse, fine) in own["errors"].items():
            assert np.log2(coarse / fine) == pytest.approx(int(name[-1]) + 1, abs=0.25), name
            assert fine == pytest.approx(found[1]["errors"][name][1], rel=1e-3), name
        for name, (adjoint_error, order, size) in own["derivatives"].items():
            assert adjoint_error < 1e-7, name
            assert order == pytest.approx(2, abs=0.05), name
            assert size == pytest.approx(found[1]["derivatives"][name][2], rel=1e-6), name
        assert_allclose(own["flows"], found[1]["flows"], rtol=1e-7)


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_leaky_inner_surface_in_an_anisotropic_body(cell):
    """From u = 1 at x = 0 a flow of 3 (1 − u) / 0.5 reaches the middle, where 2 (u + 1) leaves."""
    mesh = unit_mesh(cell, 2)
    entries = [Boundary(left, value=1.0), Boundary("near(x, 0.5)", transfer=2.0, ambient=-1.0)]
    diffusion = [3.0, 50.0, 0.1][: mesh.topology.dim]
    (u,) = forward(Problem(mesh, [Experiment(boundary=entries)], diffusion=diffusion, c=0.0))
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert_allclose(u.x.array, np.maximum(1 - x, 0.5))


def test_a_zone_on_each_side_of_an_inner_line_counts_by_half():
    h = Unknown(zones={"west": "x < 0.5", "east": "true"}, truth={"west": 1.0, "east": 3.0})
    experiment = Experiment(source=1.0, boundary=[Boundary("near(x, 0.5)", transfer="h")])
    (u,) = forward(Problem(unit_mesh("triangle", 4), [experiment], c=0.0, unknowns={"h": h}))
    assert u.x.array.min() == pytest.approx(0.5, rel=0.02)


def test_second_order_elements_hold_a_parabola():
    points = scattered(9)
    experiment = Experiment(
        Measurements(points), source=2.0, boundary=[Boundary("true", value="x * (1 - x) + y")]
    )
    (found,) = predict(Problem(unit_mesh("triangle", 2), [experiment], c=0.0, degree=2))
    assert_allclose(found, points[:, 0] * (1 - points[:, 0]) + points[:, 1])


def test_radiation_in_kelvin_needs_no_start():
    """At u = 0 its matrix is singular, and the other root of u⁴ is negative."""
    problem = Problem(line(), [Experiment(source="900 - 5e-8 * (u^4 - 295^4)")], c=0.0)
    assert_allclose(forward(problem)[0].x.array, (900 / 5e-8 + 295**4) ** 0.25)


def test_a_conductivity_that_depends_on_u_follows_kirchhoffs_transform():
    """∫ (1 + u/2) du is linear in x."""
    entries = [Boundary(left, value=20.0), Boundary(right, value=24.0)]
    problem = Problem(
        line(), [Experiment(boundary=entries)], diffusion="1 + (u - 20) / 2", ambient=20.0, c=0.0
    )
    (u,) = forward(problem)
    rise, x = u.x.array - 20, u.function_space.tabulate_dof_coordinates()[:, 0]
    assert_allclose(rise + rise**2 / 4, 8 * x, atol=1e-9)
    with pytest.raises(SolveError, match=r"model\.diffusion is -"):
        forward(replace(problem, diffusion="19 - u"))


def test_an_unknown_named_u_keeps_its_meaning():
    problem = Problem(line(), [Experiment(source="u")], c=2.0, unknowns={"u": Unknown(truth=6.0)})
    assert_allclose(forward(problem)[0].x.array, 3)


def green_data():
    x = np.linspace(0.05, 0.95, 19)[:, None]
    return Measurements(x, np.random.default_rng(0).normal(5 * green(x[:, 0], 0.7237), 1e-3))


def assert_holds(result, **truths):
    assert result.converged
    for name, truth in truths.items():
        found = result.unknowns[name]
        assert abs(found.value - truth) < 3 * found.sd < 0.02 * truth, name


def test_a_point_source_is_found_on_both_routes():
    mesh, data = line(40), green_data()
    experiment = Experiment(data, 1e-3, points=[PointSource(["a"], "q")], boundary=[ENDS])
    unknowns = {"a": Unknown(initial=0.5), "q": Unknown(initial=4.0)}
    assert_holds(
        result := invert(Problem(mesh, [experiment], c=4.0, unknowns=unknowns)), a=0.7237, q=5
    )
    assert result.fits[0].points[0][0, 0] == result.unknowns["a"].value

    space = fem.functionspace(mesh, ("Lagrange", 2))
    u, v = fem.Function(space), ufl.TestFunction(space)
    a, q = fem.Constant(mesh, 0.5), fem.Constant(mesh, 4.0)
    ends = fem.locate_dofs_geometrical(space, lambda x: left(x) | right(x))
    keys = {"bcs": [fem.dirichletbc(0.0, ends, space)], "points": [PointSource([a], q)]}
    own = FormExperiment((u.dx(0) * v.dx(0) + 4 * u * v) * ufl.dx, data, 1e-3, **keys)
    assert_holds(invert(FormProblem(u, {"a": a, "q": q}, [own])), a=0.7237, q=5)


def narrow(width, **unknowns):
    source = f"q * exp(-((x - a) / {width})^2) / {width} / sqrt(pi)"
    experiment = Experiment(green_data(), 1e-3, source=source, boundary=[ENDS])
    unknowns = {"a": Unknown(initial=0.5), "q": Unknown(initial=4.0)} | unknowns
    return Problem(line(100), [experiment], c=4.0, unknowns=unknowns)


def test_a_narrow_source_keeps_its_total_wherever_it_moves():
    for place in np.linspace(0.7, 0.71, 7):
        model, _ = solved(narrow(0.003), {"a": place, "q": 5.0})
        assert model.total_inflow(0) == pytest.approx(5, rel=1e-3)
    assert_holds(result := invert(narrow(0.003)), a=0.7237, q=5)
    assert any("narrower than the cells" in note for note in result.notes)
    with pytest.raises(InputError, match=r"too narrow for the cells.*point source"):
        invert(narrow(2e-5))


def test_a_source_that_becomes_too_narrow_is_named():
    model, _ = solved(narrow("w", w=Unknown(initial=0.1)), {})
    assert not model.statement.doubts()
    model.unknowns.assign(dict(model.statement.stand_in) | {"w": np.array([0.001])})
    assert model.statement.doubts()[0].startswith("experiment[1].source: at the result")


def test_a_known_c_counts_though_it_misses_every_midpoint():
    """All that the source puts in leaves through the strip, where u is therefore 1/0.5."""
    problem = Problem(line(10), [Experiment(source=1.0)], c="50 * (abs(x - 0.5) < 0.005)")
    assert forward(replace(problem, diffusion=1e4))[0].x.array == pytest.approx(2, rel=1e-3)


def test_a_flux_between_the_nodes_is_not_lost_in_silence():
    def heated(flux):
        experiment = Experiment(source=1.0, boundary=[Boundary(left, flux=flux)])
        return solved(Problem(unit_mesh("triangle", 4), [experiment], c=1.0), {})[0]

    with pytest.raises(InputError, match=r"flux is taken at the nodes, and is 0 at all of them"):
        heated("100 * (abs(y - 0.6) < 0.001)")
    assert "its total is off by 15" in heated("10 * (abs(y - 0.5) < 0.05)").notes[0]
    assert not heated("1 + y^2").notes


@pytest.mark.parametrize(
    ("keys", "own", "message"),
    [
        ({"diffusion": [1.0, 2.0, 3.0]}, {}, "extends along x, y; give one value, a list of 2"),
        ({"diffusion": [1.0, -2.0]}, {}, r"diffusion\[2\] is -2"),
        ({"diffusion": [[1.0, 0.2], [0.3, 1.0]]}, {}, "must be symmetric"),
        ({"diffusion": [[1.0, 2.0], [2.0, 1.0]]}, {}, "least eigenvalue of model.diffusion is -1"),
        ({"diffusion": "1 + u^2", "c": 0.0}, {}, "nothing sets the level of u"),
        ({"ambient": "u"}, {}, "may stand only in source, diffusion, flux and transfer"),
        ({"degree": 3}, {}, "give 1 or 2"),
        ({}, {"boundary": [Boundary(left, flux=1.0, ambient=2.0)]}, "applies only to a transfer"),
        ({}, {"boundary": [Boundary("0.2 < x < 0.8 and 0.2 < y < 0.8", flux=1.0)]}, "whole cells"),
        ({}, {"points": [PointSource(["x", 0.5], 1.0)]}, "only numbers and unknown constants"),
        ({}, {"points": [PointSource(["c", 0.5], 1.0)]}, "only numbers and unknown constants"),
        ({}, {"points": [PointSource(["1 + 1", 0.5], 1.0)]}, r"\(2, 0.5\) is outside the mesh"),
    ],
)
def test_what_cannot_be_stated_gets_its_cause(keys, own, message):
    problem = Problem(unit_mesh("triangle", 4), [Experiment(source=1.0, **own)], **keys)
    with pytest.raises(InputError, match=message):
        forward(problem, None if "c" in keys else 1.0)
