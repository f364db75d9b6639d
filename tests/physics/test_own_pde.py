"""Equations that the user gives as forms, and the public test of derivatives."""

import json
from dataclasses import replace
from functools import cache
from itertools import combinations
from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi_cases import own_forms
from mpi_cases.own_forms import EXAMPLES, conductivity, electrodes, example, figures, measured
from numpy.testing import assert_allclose
from support import ROOT, fields, python, summary
from ufl import dx, exp, grad, inner

from tgss_fem import (
    METHODS,
    Experiment,
    FormExperiment,
    FormProblem,
    Functionals,
    InputError,
    Inversion,
    Measurements,
    Problem,
    Settings,
    Space,
    Unknown,
    check_derivatives,
    forward,
    invert,
    load_checkpoint,
    predict,
    save_checkpoint,
    save_result,
)


@cache
def result_of(name):
    return example(name)["run"]()


@pytest.fixture(scope="module")
def problem():
    return conductivity()


@pytest.fixture(scope="module")
def stokes(tmp_path_factory):
    """Its result, and a checkpoint from its second step."""
    inversion, path = Inversion(own_forms.stokes()), tmp_path_factory.mktemp("stokes") / "saved"
    for record in inversion:
        if record.iteration == 2:
            save_checkpoint(inversion, path)
    return inversion.result(), path


def changed(problem, **changes):
    return replace(problem, experiments=[replace(problem.experiments[0], **changes)])


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_find_the_truth_within_their_intervals(name):
    found = figures(result_of(name))
    assert found["converged"] and found["error"] < 0.1 and found["coverage"] > 0.8


@pytest.mark.slow
@pytest.mark.alone
def test_three_ranks_agree_with_one_also_after_a_restart(stokes):
    run = python(ROOT / "tests/mpi_cases/own_forms.py", stokes[1], ranks=3, timeout=600)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert found.pop("derivatives")
    serial = {"stokes": stokes[0], "corner": own_forms.in_a_corner()}
    for name, each in found.items():
        assert each == pytest.approx(figures(serial.get(name) or result_of(name)), rel=0.02), name


def test_a_vector_is_estimated_whole_and_written_by_component(stokes, tmp_path):
    result, force = stokes[0], stokes[0].unknowns["force"]
    assert np.all(np.abs(force.value - [1, -2]) < 3 * force.sd) and np.all(force.sd < 0.2)
    save_result(result, tmp_path)
    assert summary(tmp_path)["unknowns"]["force_1"]["value"] == force.value[1]
    written = fields(tmp_path)
    x, y, _ = written["points"].T
    assert_allclose(written["u[0]"][y == 1], (x * (1 - x))[y == 1], atol=1e-12)
    assert np.all(written["nu_low"] < written["nu_high"])


def test_only_data_that_see_the_null_space_are_noted(stokes):
    flow = stokes[0].problem
    assert any("null_space" in note for note in stokes[0].notes)
    points = Measurements(flow.experiments[0].data.points)
    velocities = measured(changed(flow, data=points, component=[0, 1]), 1e-3)
    assert not any("null_space" in note for note in Inversion(velocities).result().notes)


def test_the_built_in_equation_as_a_form_gives_the_same_c(problem):
    """Only the built-in one lumps the term in c, so they differ as h² does."""
    u, c, points = problem.state, problem.unknowns["m"].of, problem.experiments[0].data.points
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(problem.mesh)
    unknown = Unknown(initial=10.0, lower=0, truth=lambda x: 10 + 6 * np.sin(3 * x[0]) * x[1])
    residual = (inner(grad(u), grad(v)) + c * u * v - (10 + x[0]) * v) * dx
    experiments = [FormExperiment(residual, Measurements(points))]
    form = measured(FormProblem(u, {"c": replace(unknown, of=c)}, experiments), 1e-3)
    experiment = Experiment(form.experiments[0].data, 1e-3, source="10 + x")
    ours, theirs = invert(form), invert(Problem(form.mesh, [experiment], unknowns={"c": unknown}))
    assert ours.relative_error < 0.3 * ours.history[0].relative_error
    difference = np.abs(ours.c.x.array - theirs.c.x.array)
    assert np.all(difference < theirs.unknowns["c"].sd.x.array)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_fits_and_resumes(problem, method, tmp_path):
    first, second = (Inversion(problem, Settings(method=method)) for _ in range(2))
    for record in first:
        if record.iteration == 1:
            save_checkpoint(first, tmp_path / "saved")
    load_checkpoint(second, tmp_path / "saved")
    assert all(record.iteration > 1 for record in second)
    result = first.result()
    assert result.converged and result.relative_error < 0.8
    assert_allclose(second.current().x.array, first.current("m").x.array, atol=1e-6)
    assert not problem.state.x.array.any() and not problem.unknowns["m"].of.x.array.any()


def test_a_checkpoint_of_another_form_is_refused(problem, tmp_path):
    save_checkpoint(Inversion(problem), tmp_path / "saved")
    v = ufl.TestFunction(problem.state.function_space)
    other = changed(problem, residual=problem.experiments[0].residual - v * dx)
    with pytest.raises(InputError, match="another problem"):
        load_checkpoint(Inversion(other), tmp_path / "saved")


def test_measurements_of_every_kind_match_the_exact_solution(problem):
    """−u″ = 1 with u(0) = 2 and u(1) = 3, but for an error of order h²."""
    space, u = problem.state.function_space, problem.state
    ends = [fem.locate_dofs_geometrical(space, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1)]
    bcs = [fem.dirichletbc(2.0 + a, dofs, space) for a, dofs in enumerate(ends)]
    kinds = [
        Measurements([[0.5, 0.3]]),
        Functionals([u * dx, [0.2, 0.7], [0.5, 0.7]], weights=[[1, 0, 0], [0, 1, -1]]),
    ]
    experiments = [replace(problem.experiments[0], data=each, bcs=bcs) for each in kinds]
    rod = replace(problem, experiments=experiments)
    found = np.concatenate(predict(rod, {"m": 0}))
    assert_allclose(found, [2.625, 2.5 + 1 / 12, 2.28 - 2.625], atol=1e-3)
    x = space.tabulate_dof_coordinates()[:, 0]
    assert_allclose(forward(rod, {"m": 0})[0].x.array, 2 + x + x * (1 - x) / 2, atol=1e-3)


def test_a_whole_field_with_gaps_serves_as_data(problem):
    (u,) = forward(problem)
    u.x.array[:] += np.random.default_rng(0).normal(0, 1e-3, u.x.array.size)
    u.x.array[::9] = np.nan
    result = invert(changed(problem, data=u))
    assert result.fits[0].missing == np.isnan(u.x.array).sum() and result.relative_error < 0.3


def test_a_whole_field_may_have_a_sigma_for_each_entry(problem):
    (u,) = forward(problem)
    sigma = u.copy()
    sigma.interpolate(lambda x: 1e-3 * (1 + 9 * x[0]))
    u.x.array[:] = np.random.default_rng(0).normal(u.x.array, sigma.x.array)
    (fit,) = invert(changed(problem, data=u, sigma=sigma)).fits
    assert fit.sigma_stated == pytest.approx(np.sqrt(np.mean(sigma.x.array**2)))
    assert 0.7 < fit.misfit_over_noise < 1.2


def test_newton_accepts_a_start_that_is_the_solution(problem):
    """An unknown source starts at 0, and so does the state."""
    u, m, points = problem.state, problem.unknowns["m"].of, problem.experiments[0].data.points
    v = ufl.TestFunction(u.function_space)
    residual = (inner(grad(u), grad(v)) + (u**3 - m) * v) * dx
    result = invert(measured(changed(problem, residual=residual, data=Measurements(points)), 1e-4))
    assert result.converged and result.relative_error < 0.3


def insulated(problem, conductivity, source):
    u, points = problem.state, Measurements(problem.experiments[0].data.points)
    v = ufl.TestFunction(u.function_space)
    residual = (conductivity * inner(grad(u), grad(v)) - source * v) * dx
    return replace(changed(problem, residual=residual, data=points, bcs=[]), null_space="constants")


def test_a_nonlinear_equation_must_balance_its_load_too(problem):
    slope, x = grad(problem.state), ufl.SpatialCoordinate(problem.mesh)
    conductivity = exp(problem.unknowns["m"].of) * (1 + inner(slope, slope))
    assert np.ptp(predict(insulated(problem, conductivity, x[0] - 0.5))) > 0.01
    with pytest.raises(InputError, match="a part along null_space"):
        predict(insulated(problem, conductivity, x[0]))


def test_a_source_is_found_in_an_insulated_body(problem):
    m = Unknown(problem.unknowns["m"].of, truth=lambda x: np.cos(np.pi * x[1]))
    result = invert(measured(replace(insulated(problem, 1, m.of), unknowns={"m": m}), 1e-4))
    assert result.converged and result.relative_error < 0.1
    assert any("can unbalance" in note for note in result.notes)


def test_a_field_is_found_that_acts_by_its_gradient_alone(problem):
    """A potential makes the substance drift. Its level is not in the data."""
    u, m, points = problem.state, problem.unknowns["m"], problem.experiments[0].data.points
    v = ufl.TestFunction(u.function_space)
    residual = (inner(grad(u) + u * grad(m.of), grad(v)) - v) * dx
    result = invert(measured(changed(problem, residual=residual, data=Measurements(points)), 1e-4))
    found, truth = result.unknowns["m"].value.x.array, result.unknowns["m"].truth.x.array
    assert result.converged and np.std(found - truth) < 0.5 * np.std(truth)


def test_a_large_mesh_may_be_fixed_on_both_sides_of_a_corner():
    """The estimate of its error uses a coarser grid, some of whose nodes touch no free one."""
    assert invert(conductivity(cells=110, points=np.random.default_rng(0).random((9, 2)))).converged


def test_precise_data_do_not_blame_a_load_that_the_field_can_imitate():
    def ripples(cells, points):
        plain = example("conductivity")["problem"](cells, Measurements(points))
        m = replace(plain.unknowns["m"], truth=lambda x: np.sin(14 * x[0]) * np.cos(11 * x[1]) / 5)
        return replace(plain, unknowns={"m": m})

    points = np.mgrid[0:1:33j, 0:1:33j].reshape(2, -1).T
    result = invert(measured(ripples(32, points), 5e-6, ripples(128, points)))
    assert not any("known load" in note for note in result.notes)


def test_the_units_of_a_mixed_form_do_not_matter(stokes):
    """With the viscosity of rock the pressure is 10²¹ times as large, and the flow the same."""
    flow = changed(stokes[0].problem, component=[0, 1])
    usual, rock = (predict(flow, {"nu": nu, "force": [nu, 0]})[0] for nu in (1.0, 1e21))
    assert_allclose(rock, usual, atol=1e-9)


def test_the_check_passes_in_any_units(problem):
    m = problem.unknowns["m"].of
    residual = ufl.replace(problem.experiments[0].residual, {m: ufl.ln(m)})
    stiff = replace(changed(problem, residual=residual), unknowns={"m": Unknown(m, initial=1e12)})
    assert check_derivatives(stiff)


def test_the_check_passes_where_the_state_starts_at_zero(problem):
    space = fem.functionspace(problem.state.function_space.mesh, ("Lagrange", 1))
    u, f, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    b = fem.Constant(space.mesh, 0.3)
    residual = ((1 + b * u) * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - f) * v) * ufl.dx
    experiment = FormExperiment(residual, Measurements([[0.2, 0.3], [0.7, 0.6]], [1, 2]), sigma=0.1)
    assert check_derivatives(FormProblem(u, {"f": f, "b": b}, [experiment]))


def test_a_smooth_field_is_found_as_well_in_a_discontinuous_space(problem):
    unknown, experiment = problem.unknowns["m"], problem.experiments[0]
    broken = fem.Function(fem.functionspace(problem.mesh, ("DG", 1)))
    other = changed(problem, residual=ufl.replace(experiment.residual, {unknown.of: broken}))
    found = invert(replace(other, unknowns={"m": replace(unknown, of=broken)}))
    assert found.relative_error == pytest.approx(invert(problem).relative_error, rel=0.1)


def test_an_error_that_repeats_in_the_reference_drops_out(problem):
    data, (at_start,) = problem.experiments[0].data, predict(problem, {"m": 0})
    results = [
        invert(changed(problem, data=replace(data, values=data.values + e), reference=at_start + e))
        for e in (0, np.random.default_rng(0).normal(size=len(at_start)))
    ]
    assert results[1].relative_error == pytest.approx(results[0].relative_error, rel=1e-3)
    assert results[1].relative_error < 0.3


def test_loads_that_are_combinations_of_others_cost_no_solve():
    def solves(pairs):
        return next(iter(Inversion(measured(electrodes(pairs), 1e-3)))).solves

    pairs = list(combinations(range(8), 2))
    assert solves(pairs) == solves(pairs[:7]) > solves(pairs[:6])
    voltages = np.array(predict(electrodes([(k + 1, k) for k in range(7)])))
    assert_allclose(voltages, voltages.T, atol=1e-9)  # reciprocity
    assert invert(measured(electrodes(pairs), 1e-3)).relative_error < 0.4


def test_a_symmetric_matrix_with_a_lopsided_pattern_is_factorised():
    """As of second-order elements. A fault here hangs, hence the process of its own."""
    code = """if True:
        from mpi4py import MPI
        from tgss_fem.linalg.factor import Factor
        from tgss_fem.linalg.stacking import from_own_rows
        import numpy as np, scipy.sparse as sparse
        chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
        rows = sparse.csr_array(chain + 1e-17 * sparse.random_array((500, 500), rng=0))
        solution = Factor(from_own_rows(MPI.COMM_SELF, rows, 500), 2).solve(np.ones((1, 500)))
        assert np.allclose(rows @ solution[0], 1)
    """
    run = python("-c", code, timeout=120)
    assert run.returncode == 0, run.stderr


def faults(problem):
    u, m, experiment = problem.state, problem.unknowns["m"].of, problem.experiments[0]
    v, trial = ufl.TestFunction(u.function_space), ufl.TrialFunction(u.function_space)
    outside = Measurements(experiment.data.points + 0.1, experiment.data.values)
    residual = experiment.residual
    undefined = fem.dirichletbc(np.nan, np.int32([0]), u.function_space)
    return {
        "is in no experiment's residual": replace(problem, unknowns={"m": m, "k": m.copy()}),
        "is singular at the start": changed(problem, bcs=[]),
        "a part along null_space": replace(changed(problem, bcs=[]), null_space="constants"),
        "null_space holds no change": replace(problem, null_space="constants"),
        "Newton's method did not converge": changed(
            problem, residual=experiment.residual - 20 * exp(u) * v * dx
        ),
        "has a trial function": changed(problem, residual=m * trial * v * dx),
        "without == 0": changed(problem, residual=experiment.residual == 0),
        "has a test function": changed(problem, data=Functionals([u * v * dx], [1.0])),
        "drop_outside=True": changed(problem, data=outside),
        "reaches 0": replace(problem, unknowns={"m": Unknown(m, lower=0)}),
        "residual is not a valid form": changed(problem, residual=residual - exp(v) * dx),
        "residual is not finite": changed(problem, residual=residual - ufl.ln(m) * v * dx),
        "no finite derivative at": changed(problem, residual=residual + u / m * v * dx),
        "no finite derivative by": changed(problem, residual=residual - ufl.sqrt(m) * v * dx),
        "a value that is not finite": changed(problem, bcs=[undefined]),
        "no residual changes": changed(problem, residual=exp(m) * inner(grad(u), grad(v)) * dx),
        "sigma: give a number": changed(problem, sigma=m),
        "values is list": changed(problem, data=replace(experiment.data, values=[m] * 60)),
        "truth is not a number": replace(problem, unknowns={"m": Unknown(m, truth=exp(u))}),
        "a row for each point": changed(problem, data=Measurements(outside.points.T, [0] * 60)),
        "give a Problem or a FormProblem": experiment,
        "give a dict, as": replace(problem, petsc_options="-pc_type lu"),
        "check petsc_options": replace(problem, petsc_options={"pc_type": "none", "ksp_max_it": 1}),
    }


def test_mistakes_get_a_plain_message(problem):
    for message, wrong in faults(problem).items():
        with pytest.raises(InputError, match=message):
            invert(wrong)


def test_a_function_that_changed_between_experiments_is_refused(problem):
    load, first = fem.Constant(problem.mesh, 1.0), problem.experiments[0]
    residual = first.residual - load * ufl.TestFunction(problem.state.function_space) * dx
    experiments = []
    for load.value in (1.0, 2.0):
        experiments.append(replace(first, residual=residual))
    with pytest.raises(InputError, match="changed in between"):
        invert(replace(problem, experiments=experiments))


def test_derived_adjoints_pass_the_check(stokes):
    for result in (stokes[0], *map(result_of, EXAMPLES)):
        check = check_derivatives(result.problem)
        assert check.derivative_error < 1e-5 and check.adjoint_error < 1e-8


@pytest.mark.parametrize(
    ("derivative", "adjoint", "verdict"),
    [(1, 1, "passed"), (1, 1.1, "the adjoint is not"), (1.1, 1.1, "the derivative is not")],
)
def test_the_check_sees_a_tenth_too_much(derivative, adjoint, verdict):
    weights = PETSc.Vec().createSeq(50, comm=MPI.COMM_SELF)
    weights.set(0.02)
    space = Space(weights)

    def linearize(x):
        """F(x) is the running sum of x²."""
        slope = 2 * x.array_r
        return SimpleNamespace(
            value=space.vector(np.cumsum(x.array_r**2)),
            derivative=lambda h: space.vector(derivative * np.cumsum(slope * h.array_r)),
            adjoint=lambda w: space.vector(adjoint * slope * np.cumsum(w.array_r[::-1])[::-1]),
        )

    operator = SimpleNamespace(domain=space, codomain=space, linearize=linearize)
    check = check_derivatives(operator, space.vector(1.0))
    assert verdict in str(check) and bool(check) == (verdict == "passed")
