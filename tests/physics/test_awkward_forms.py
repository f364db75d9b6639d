"""Valid forms that are hard on the machinery: each is solved, or refused with its true cause."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from support import ROOT, python
from ufl import ds, dx, grad, inner

from tgss_fem import (
    FormExperiment,
    FormProblem,
    InputError,
    Measurements,
    check_derivatives,
    forward,
    invert,
    predict,
)

LINE = mesh.create_unit_interval(MPI.COMM_SELF, 40)
MIDDLE = Measurements([[0.5]])


def parts(domain, element=("Lagrange", 1)):
    space = fem.functionspace(domain, element)
    return fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 1.0)


def walls(u, value):
    domain, space = u.function_space.mesh, u.function_space
    dimension = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dimension, lambda x: x[0] > -1)
    return [fem.dirichletbc(value, fem.locate_dofs_topological(space, dimension, facets), space)]


def middle(u, k, residual, bcs=(), **options):
    experiment = FormExperiment(residual, MIDDLE, bcs=bcs)
    return predict(FormProblem(u, {"k": k}, [experiment], petsc_options=options))[0][0]


@pytest.mark.parametrize("penalty", [1e9, 1e10, 1e13, 1e16, 1e20, 1e30])
def test_a_penalty_of_any_size_gives_the_dirichlet_solution(penalty):
    u, v, k = parts(LINE)
    body = (inner(grad(u), grad(v)) + 10 * k * u**3 * v) * dx
    found = middle(u, k, body + fem.Constant(LINE, penalty) * (u - 2) * v * ds)
    assert found == pytest.approx(middle(u, k, body, walls(u, 2.0)), rel=1e-7)


def test_newton_converges_in_a_component_of_much_smaller_units():
    u, v, k = parts(LINE, ("Lagrange", 1, (2,)))
    u.x.array[:] = 5.0
    residual = ((u[0] - 1e14 * k) * v[0] + (u[1] ** 3 - 8) * v[1]) * dx
    assert_allclose(middle(u, k, residual), [1e14, 2], rtol=1e-9)


def test_newton_is_damped_where_full_steps_diverge():
    """Full steps for atan u = 0 diverge from beyond 1.39."""
    u, v, k = parts(LINE)
    u.x.array[:] = 30.0
    residual = ufl.atan(u - k) * v * dx(degree=2)
    assert middle(u, k, residual) == pytest.approx(1, rel=1e-9)
    with pytest.raises(InputError, match="did not converge in 1 steps"):
        middle(u, k, residual, snes_max_it=1)


def test_the_norm_of_a_gradient_has_a_derivative_where_it_is_zero():
    """With −((1 + |u′|) u′)′ = 8, the slope s has s + s² = 8 (1/2 − x) in the left half."""
    u, v, k = parts(LINE)
    residual = ((1 + k * ufl.sqrt(inner(grad(u), grad(u)))) * inner(grad(u), grad(v)) - 8 * v) * dx
    exact = -1 / 4 + (17**1.5 - 1) / 96
    assert middle(u, k, residual, walls(u, 0.0)) == pytest.approx(exact, rel=1e-3)
    experiment = FormExperiment(residual, Measurements([[0.3]], [0.4]), 0.1, bcs=walls(u, 0.0))
    assert check_derivatives(FormProblem(u, {"k": k}, [experiment]))


def test_an_element_whose_basis_turns_with_the_cell_is_not_sampled():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 1, mesh.CellType.quadrilateral)
    u, v, k = parts(square, basix.ufl.element("serendipity", "quadrilateral", 3))
    experiment = FormExperiment((k * u - 1) * v * dx, Measurements([[0.3, 0.2]]))
    with pytest.raises(InputError, match="is in no Lagrange or DG space"):
        predict(FormProblem(u, {"k": k}, [experiment]))


def test_a_state_may_have_many_components():
    u, v, k = parts(LINE, ("Lagrange", 1, (10,)))
    assert_allclose(middle(u, k, (k * inner(u, v) - 3 * v[9]) * dx), 3 * np.eye(10)[9], atol=1e-9)


def test_an_unknown_in_a_condition_is_refused_or_named():
    u, v, k = parts(LINE)
    edge, (x,) = fem.Constant(LINE, 0.55), ufl.SpatialCoordinate(LINE)
    residual = (ufl.conditional(x < edge, k, 2.0) * u - 1) * v * dx
    data = Measurements([[0.1], [0.2], [0.9]], [0.8, 0.8, 0.5])
    problem = FormProblem(u, {"edge": edge, "k": k}, [FormExperiment(residual, data, 0.01)])
    with pytest.raises(InputError, match=r'unknowns\["edge"\] stands only in the condition'):
        invert(problem)
    assert forward(problem)[0].x.array.max() > 0.9
    result = invert(FormProblem(u, {"k": k}, [FormExperiment(
        ufl.replace(residual, {edge: k}), data, 0.01
    )]))  # fmt: skip
    assert any(note.startswith('unknowns["k"] stands in the condition') for note in result.notes)


@pytest.mark.slow
def test_inner_facets_between_ranks_ask_for_ghost_cells():
    run = python(ROOT / "tests/mpi_cases/awkward_forms.py", "ghosts", ranks=2)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("GhostMode.shared_facet") == 2


@pytest.mark.slow
def test_a_factorisation_that_lacks_memory_says_so():
    run = python(ROOT / "tests/mpi_cases/awkward_forms.py", "memory")
    assert "the memory ran out" in run.stdout, run.stderr
