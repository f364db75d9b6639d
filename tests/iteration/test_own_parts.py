"""A user's momentum rule, step and stopping rule, and the operator of a problem."""

import runpy
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from support import ROOT, in_empty_folder, summary  # noqa: F401

from tgss_fem import (
    Experiment,
    FormExperiment,
    FormProblem,
    InputError,
    Inversion,
    Measurements,
    Problem,
    ProblemOperator,
    Settings,
    StopReason,
    Unknown,
    check_derivatives,
    forward,
    invert,
    load_checkpoint,
    predict,
    save_checkpoint,
    save_result,
    solve,
)


@pytest.fixture(scope="module")
def problem():
    mesh, truth = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 60), "8 + 4 * sin(5 * x)"
    (u,) = forward(Problem(mesh, [Experiment(source=8.0)]), truth)
    u.x.array[:] += np.random.default_rng(0).normal(0, 1e-3, 61)
    return Problem(mesh, [Experiment(u, sigma=1e-3, source=8.0)], lower=0, truth=truth)


def residuals(result):
    return [record.residual_norm for record in result.history]


class Counting:
    """Nesterov's rule, by a count of its own."""

    k = 0

    def weight(self, move):
        self.k += 1
        return (self.k - 1) / (self.k + 2)


class MinimalError:
    def advance(self, equation, point):
        gradient = equation.gradient(point)
        return point.z - gradient * (point.misfit.norm / equation.domain.norm(gradient)) ** 2


class After:
    def __init__(self, steps):
        self.steps = steps

    def is_met(self, equation, k, point):
        return k == self.steps


def test_own_parts_repeat_the_built_in_ones(problem):
    built_in = Settings(method="tpg-nesterov", step="minimal-error", max_iterations=12)
    own = Settings(method="sesop", momentum=Counting, step=MinimalError(), max_iterations=12)
    expected = residuals(invert(problem, built_in))
    for _ in range(2):  # a class starts afresh
        assert_allclose(residuals(result := invert(problem, own)), expected, rtol=1e-9)
    save_result(result, "out")
    assert {"momentum": "Counting", "step": "MinimalError"}.items() <= summary()["settings"].items()


@pytest.mark.parametrize("method", ["landweber", "tgss", "adaptive"])
def test_an_own_rule_alone_decides_when_to_stop(problem, method):
    result = invert(replace(problem, prior="smooth"), Settings(method=method, stopping=After(2)))
    assert result.converged and result.iterations == result.best_iteration == 2
    assert result.message.startswith("The stopping rule After is met, at ")
    assert "coefficient.prior was not used" in result.notes[0]


def test_the_noise_does_not_end_a_run_with_an_own_rule(problem):
    usual = invert(problem, settings := Settings(method="landweber", step="minimal-error"))
    assert usual.converged
    settings = replace(settings, stopping=After(-1), max_iterations=usual.iterations + 5)
    assert invert(problem, settings).stop_reason is StopReason.MAX_ITERATIONS
    result = invert(problem, Settings(method="tgss", stopping=After(-1)))
    assert not result.converged and "After is not met" in result.message


def test_a_trial_of_the_chosen_weight_costs_no_solve(problem):
    class Trying(Counting):
        def weight(self, move):
            move.at(weight := super().weight(move))
            return weight

    plain, trying = (
        invert(problem, Settings(method="sesop", momentum=m)) for m in (Counting, Trying)
    )
    assert plain.pde_solves == trying.pde_solves


def test_a_checkpoint_holds_what_an_own_part_remembers(problem):
    settings = Settings(method="landweber", momentum=Counting, max_iterations=10)
    first, second = Inversion(problem, settings), Inversion(problem, settings)
    for record in first:
        if record.iteration == 4:
            save_checkpoint(first, "state.npz")
    load_checkpoint(second, "state.npz")
    assert len(list(second)) == 6
    assert_allclose(residuals(second.result()), residuals(first.result()), rtol=1e-6)
    with pytest.raises(InputError, match="momentum = Counting, not None"):
        load_checkpoint(Inversion(problem, replace(settings, momentum=None)), "state.npz")

    rule = Counting()
    rule.memory = np.zeros(3)
    with pytest.raises(InputError, match=r"Counting cannot be stored.* memory is ndarray"):
        save_checkpoint(Inversion(problem, replace(settings, momentum=rule)), "other.npz")


def part(**methods):
    return type("Mine", (), {name: staticmethod(each) for name, each in methods.items()})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"momentum": lambda move: 0.5}, "an object with the method weight"),
        ({"stopping": "discrepancy"}, "an object with the method is_met"),
        ({"momentum": After}, "an object with the method weight"),
        ({"stopping": After}, "After cannot be made without arguments"),
        ({"momentum": part(weight=lambda move: np.nan)}, "Mine.weight returned nan at k = 1"),
        ({"step": part(advance=lambda e, p: p.z.array_r)}, "Mine.advance returned ndarray"),
        ({"step": part(advance=lambda e, p: p.z.scale(2) or p.z)}, "changed point.z"),
        ({"stopping": part(is_met=lambda e, k, p: None)}, "Mine.is_met returned None"),
    ],
)
def test_a_faulty_part_is_named(problem, keys, message):
    with pytest.raises(InputError, match=message):
        invert(problem, Settings(method="sesop", **keys))


@pytest.mark.parametrize(
    ("keys", "unused"),
    [
        ({"method": "landweber", "eta": 0.2, "alpha": 4}, "eta, alpha"),
        ({"method": "tgss", "step_size": 1.0}, "step_size"),
        ({"method": "sesop", "step": MinimalError, "directions": 3}, "directions"),
        ({"mu": 1.5}, "mu"),
    ],
)
def test_a_setting_without_effect_gets_a_note(problem, keys, unused):
    settings = Settings(max_iterations=2, **keys)
    assert (
        f"{settings.method} does not use {unused} on this problem."
        in invert(problem, settings).notes
    )


def test_the_operator_of_a_problem_repeats_the_papers_run(problem):
    operator, settings = ProblemOperator(problem), Settings(method="tpg-nesterov")
    assert check_derivatives(operator, operator.start) and operator.logarithmic == ()
    keys = {key: getattr(operator, key) for key in ("lower", "upper", "truth")}
    found = solve(operator, operator.data, operator.start, operator.noise_norm, settings, **keys)
    expected = invert(problem, settings)
    assert_allclose(residuals(found), residuals(expected), rtol=1e-6)
    assert_allclose(operator.values(found.x)["c"].x.array, expected.c.x.array, rtol=1e-6)
    assert found.history[-1].relative_error == pytest.approx(expected.relative_error, rel=1e-5)
    assert ProblemOperator(problem, "tgss").logarithmic == ("c",)

    (unstated,) = problem.experiments
    estimated = ProblemOperator(
        replace(problem, experiments=[replace(unstated, sigma=None)]), "tgss"
    )
    assert_allclose(estimated.codomain.weights**-0.5, 1e-3, rtol=0.3)


@pytest.mark.parametrize("method", ["landweber", "tpg-nesterov"])
def test_the_default_step_recovers_from_a_start_that_hides_the_largest_mode(problem, method):
    operator, result = ProblemOperator(problem), invert(problem, Settings(method=method))
    image = operator.linearize(operator.start).derivative(operator.start)
    gain = operator.codomain.norm(image) / operator.domain.norm(operator.start)
    assert result.settings.step_size * gain**2 > 2
    assert result.converged and result.relative_error < 0.1


def test_the_operator_of_a_form_gives_what_predict_does():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 30)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, k, v = dolfinx.fem.Function(space), dolfinx.fem.Function(space), ufl.TestFunction(space)
    power, x = dolfinx.fem.Constant(mesh, 2.0), ufl.SpatialCoordinate(mesh)
    residual = (k * u.dx(0) * v.dx(0) + (u + u**3 - power * x[0]) * v) * ufl.dx
    data = Measurements(np.linspace(0, 1, 9)[:, None], np.ones(9))
    unknowns = {"k": Unknown(k, initial=0.1, lower=0), "power": power}
    problem = FormProblem(u, unknowns, [FormExperiment(residual, data, 0.01)])
    operator, values = ProblemOperator(problem), {"k": "0.1 + x", "power": 3.0}
    at = operator.vector(values)
    assert check_derivatives(operator, at) and operator.truth is None
    assert_allclose(
        np.sort(operator.linearize(at).value.array_r),
        np.sort(predict(problem, values)[0]),
        rtol=1e-7,
    )
    assert operator.values(at)["power"] == 3.0
    with pytest.raises(InputError, match='"k" must be above 0'):
        operator.vector({"k": -1.0})
    with pytest.raises(InputError, match='"m" is not one of the unknowns'):
        operator.vector({"m": 1.0})


def test_the_example_adds_restarted_momentum_in_under_20_lines(capsys):
    path = ROOT / "examples/restarted_momentum.py"
    code = path.read_text().split('"""', 2)[2].splitlines()
    assert len([line for line in code if line.strip() and '"""' not in line]) < 20
    runpy.run_path(str(path))
    rows = [line.rsplit(None, 7) for line in capsys.readouterr().out.splitlines()[2:10]]
    steps = {row[0]: int(row[1]) for row in rows}
    assert len(steps) == 8 and steps["landweber momentum=Restarted"] < steps["landweber"] / 5
