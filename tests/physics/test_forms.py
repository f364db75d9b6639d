"""The forms define the equations, and UFL's derivatives of them are right."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi_cases.specimens import COOLED, HEATED, HELD, bump, synthetic, unit_mesh
from numpy.testing import assert_allclose
from support import ROOT, python

from tgss_fem import (
    Experiment,
    FormExperiment,
    FormProblem,
    Problem,
    Settings,
    Unknown,
    forward,
    invert,
)
from tgss_fem.inverse.run import Run
from tgss_fem.physics.builtin import forms
from tgss_fem.physics.terms import VERTEX_RULE, FormTerm, LumpedTerm


@pytest.mark.slow
@pytest.mark.alone
def test_every_shape_in_every_place_has_the_right_derivatives(tmp_path):
    found = {}
    for ranks in (1, 3):
        run = python(
            ROOT / "tests/mpi_cases/derivatives.py", tmp_path / "found", ranks=ranks, timeout=400
        )
        assert run.returncode == 0, run.stderr
        found[ranks] = json.loads((tmp_path / "found").read_text())
        assert len(found[ranks]) == 30
        for name, (adjoint_error, order, size) in found[ranks].items():
            assert adjoint_error < 1e-7, name
            assert order == pytest.approx(2, abs=0.05), name
            assert size == pytest.approx(found[1][name][2], rel=1e-6), name


def skewed(x):
    return x + 0.1 * np.array([x[0] * x[1], x[0] ** 2 * x[1], 0 * x[2]])


@pytest.mark.parametrize(("cell", "ambient"), [("triangle", "1 + x*y"), ("quadrilateral", 2.0)])
def test_the_fast_path_equals_the_derived_one(cell, ambient, monkeypatch):
    problem = synthetic(
        unit_mesh(cell, 6, warp=skewed), [HELD, HEATED], ambient=ambient, initial=bump
    )
    found = []
    for kind in (LumpedTerm, FormTerm):
        fitting, rng = Run(problem, Settings()).fitting, np.random.default_rng(0)
        operator, at = fitting.operator, fitting.at_start
        assert type(operator.physics.balances[0].terms[1]) is kind
        h, w = (s.vector(rng.normal(size=s.size)) for s in (operator.domain, operator.codomain))
        found.append([v.array.copy() for v in (at.value, at.derivative(h), at.adjoint(w))])
        monkeypatch.setattr(FormTerm, "fastest", lambda term: term)
    for fast, derived in zip(*found, strict=True):
        assert_allclose(fast, derived, atol=1e-7 * np.abs(derived).max())


def test_a_uniform_state_is_exact_on_skewed_cells():
    (u,) = forward(Problem(unit_mesh("quadrilateral", 3, warp=skewed), [HEATED]), 4.0)
    assert_allclose(u.x.array, HEATED.source / 4)


@pytest.mark.parametrize(("name", "level"), [("reaction", 1.25), ("inflow", 5.0)])
def test_a_factor_in_a_form_reaches_its_fast_path(name, level, monkeypatch):
    plain = getattr(forms, name)
    monkeypatch.setattr(forms, name, lambda *parts: 2 * plain(*parts))
    assert_allclose(forward(Problem(unit_mesh("triangle", 3), [HEATED]), 4.0)[0].x.array, level)


def test_a_lumped_term_is_recognised_in_the_users_own_form():
    builtin = synthetic(mesh := unit_mesh("triangle", 6), initial=12.0, lower=0.0)
    space, (experiment,) = fem.functionspace(mesh, ("Lagrange", 1)), builtin.experiments
    u, c, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx
    residual += c * u * v * ufl.dx(metadata=VERTEX_RULE)
    own = FormExperiment(residual, experiment.data, experiment.sigma)
    problem = FormProblem(u, {"c": Unknown(c, initial=12.0, lower=0)}, [own])
    assert LumpedTerm in map(type, Run(problem, Settings()).model.physics.balances[0].terms)
    assert_allclose(invert(problem).c.x.array, invert(builtin).c.x.array, rtol=1e-3)


def test_changing_the_form_changes_the_answer(monkeypatch):
    """With the reaction c (u + u³), a source of 10 and c = 1 give u = 2."""
    mesh = unit_mesh("triangle", 10)
    linear = invert(synthetic(mesh, [COOLED]))

    def cubic(u, v, c, ambient, dx):
        return c * (u + u**3) * v * dx

    monkeypatch.setattr(forms, "reaction", cubic)
    assert_allclose(forward(Problem(mesh, [Experiment(source=10.0)]), 1.0)[0].x.array, 2)
    mistaken = invert(linear.problem, Settings(max_iterations=5))
    assert mistaken.relative_error > 1.5 * linear.relative_error
    result = invert(synthetic(mesh, [HEATED]))
    assert result.converged
    assert result.relative_error < 0.5 * result.history[0].relative_error
