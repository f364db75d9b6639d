"""Equations in time against closed forms, against each other, and against their own differences."""

from contextlib import nullcontext
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import transient_cases
import ufl
from dolfinx import mesh
from scipy import integrate, special
from transient_cases import LEFT, RIGHT, Forms, always_stepped, series, square

from tgss_fem import (
    Boundary,
    Experiment,
    FormExperiment,
    Measurements,
    PointSource,
    Problem,
    TimeSeries,
    Total,
    Unknown,
    check_derivatives,
    forward,
    predict,
)
from tgss_fem.physics.problems import measured_model, solved
from tgss_fem.physics.transient.scheme import Accuracy

CASES = transient_cases.cases(square())
FAST = "pump", "unknown initial state", "steady initial state", "flows", "linear form"


def rod(cells, length=1.0):
    return mesh.create_interval(MPI.COMM_WORLD, cells, [0, length])


def aquifer(cells=48):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [cells, cells])
    domain.geometry.x[:, :2] = 8 * np.sinh(domain.geometry.x[:, :2] * np.arcsinh(5000 / 8))
    return domain


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "nonlinear")) for n in CASES]
)
def test_the_derivative_and_its_adjoint_are_exact(name):
    assert check_derivatives(CASES[name][0]).passed


@pytest.mark.parametrize("name", FAST)
def test_shifts_and_steps_give_the_same(name):
    problem = CASES[name][0]
    fast = np.concatenate(predict(problem))
    with always_stepped():
        stepped = np.concatenate(predict(problem))
    assert 0 < np.abs(fast - stepped).max() < 3e-4 * np.abs(fast).max()


@pytest.mark.parametrize("name", CASES)
def test_only_linear_symmetric_equations_that_decay_take_shifts(name):
    problem, fast = CASES[name]
    model, _ = measured_model(problem)
    states = model.physics.at({block.name: block.initial for block in model.unknowns})
    methods = {state.scheme.method for state in states if hasattr(state, "scheme")}
    assert methods == {"shifts" if fast else "steps"}


@pytest.mark.parametrize("leakage", [0, 1 / 300], ids=["Theis", "Hantush"])
def test_a_pumping_test_and_its_recovery(leakage):
    transmissivity, storage, rate, stop = 200.0, 2e-3, 700.0, 0.3

    def drawdown(r, t):
        def kernel(s):
            return np.exp(-r * r * storage / (4 * transmissivity * s) - leakage * s / storage) / s

        return rate / (4 * np.pi * transmissivity) * integrate.quad(kernel, max(t - stop, 0), t)[0]

    data = series([[30.0, 0], [0, 90.0]], np.geomspace(1e-3, 1, 25))
    exact = [drawdown(np.hypot(*x), t) for x, t in zip(data.points, data.times, strict=True)]
    test = Experiment(data, points=[PointSource([0, 0], f"{rate} * (t < {stop})")])
    keys = {"diffusion": transmissivity, "storage": storage, "c": leakage, "degree": 2}
    (found,) = predict(Problem(aquifer(28), [test], **keys))
    assert np.abs(found - exact).max() < 2e-3 * max(exact)


def test_the_heat_kernel_spreads():
    def kernel(x, t):
        return np.exp(-((x - 5) ** 2) / (2 * (t + 0.1))) / np.sqrt(t + 0.1)

    times = [0, 0.01, 0.1, 1]
    spreading = Experiment(initial=lambda x: kernel(x[0], 0))
    problem = Problem(rod(200, 10), [spreading], storage=2, c=0, degree=2)
    (states,) = forward(problem, times=times)
    x = states[0].function_space.tabulate_dof_coordinates()[:, 0]
    for u, t in zip(states, times, strict=True):
        assert u.x.array == pytest.approx(kernel(x, t), abs=5e-4)


def test_a_wall_that_warms_gives_the_flow_of_the_closed_form():
    """For u = t at the end of a long rod, u = 4t i²erfc(x/√4t) and the inflow is 2√(t/π)."""
    times = np.array([0.01, 0.1, 1.0])
    ramp = Boundary(LEFT, value=TimeSeries([0, 2], [0, 2]))
    test = Experiment(series([[0.1]], times), boundary=[ramp], totals=[Total(LEFT, time=times)])
    (found,) = predict(Problem(rod(400, 8), [test], storage=1, c=0, degree=2))
    z = 0.1 / np.sqrt(4 * times)
    u = times * ((1 + 2 * z**2) * special.erfc(z) - 2 * z * np.exp(-(z**2)) / np.sqrt(np.pi))
    assert found == pytest.approx([*u, *(-2 * np.sqrt(times / np.pi))], rel=1e-3, abs=5e-4)


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("t > 0.2 and t < 0.2001", lambda t: np.clip(t - 0.2, 0, 1e-4)),
        ("0.2 < t < 0.2 + 1e-6", lambda t: np.clip(t - 0.2, 0, 1e-6)),
        ("t % 0.25 < 1e-5", lambda t: 1e-5 * np.ceil(t / 0.25)),
        ("cos(20*t)", lambda t: np.sin(20 * t) / 20),
        ("1 / sqrt(t + 1e-4)", lambda t: 2 * np.sqrt(t + 1e-4) - 0.02),
        ("exp(-((t - 0.6) / 1e-3)^2)", lambda t: 1e-3 * np.sqrt(np.pi) * (t > 0.6)),
        (TimeSeries([0, 0.5, 0.5, 0.7, 1], [2, 2, 0, np.nan, 0]), lambda t: 2 * np.minimum(t, 0.5)),
    ],
)
@pytest.mark.parametrize("stepped", [False, True])
def test_an_insulated_body_stores_all_that_a_load_puts_in(source, integral, stepped):
    times = np.array([0.1, 0.3, 0.5, 0.9])
    problem = Problem(rod(2), [Experiment(series([[0.5]], times), source=source)], storage=1, c=0)
    with always_stepped() if stepped else nullcontext():
        (found,) = predict(problem)
    assert found == pytest.approx(integral(times), abs=5e-4 * np.abs(integral(times)).max())


def test_a_steady_initial_state_feels_only_what_changes_at_0():
    walls = [Boundary(LEFT, value="1 + 2*(t > 0)"), Boundary(RIGHT, value=5)]
    test = Experiment(series([[0.5]], [-1, 0, 1e-4, 10]), boundary=walls, initial="steady")
    (found,) = predict(Problem(rod(20), [test], storage=1, c=0))
    assert found == pytest.approx([3, 3, 3, 4], abs=2e-4)


def test_the_steps_are_of_second_order_on_a_nonlinear_equation():
    """u = (1 + x) exp(−t) is linear in x, so that the mesh has no error."""
    own = Forms(rod(4))
    u, v, exact = own.u, own.v, (1 + own.x[0]) * ufl.exp(-own.t)
    held = own.constant(0.0)
    residual = (own.rate + u**2 + exact - exact**2) * v * ufl.dx + u.dx(0) * v.dx(0) * ufl.dx
    residual -= exact.dx(0) * ufl.FacetNormal(own.domain)[0] * v * ufl.ds
    test = FormExperiment(residual, bcs=[own.left(held)], initial="1 + x", times=[0.3, 1])
    model, _ = solved(own.problem({}, test, schedules={held: "exp(-t)"}), {})
    x, errors = own.space.tabulate_dof_coordinates()[:, 0], []
    for steps in (4, 8, 16):
        (state,) = model.physics.at({}, accuracy=Accuracy(steps=steps))
        errors.append(np.abs(state.u - (1 + x) / np.e).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.2)


def test_a_form_gives_what_the_built_in_equation_does():
    own, data = Forms(square(), ("Lagrange", 2)), series()
    u, v, wave = own.u, own.v, own.constant(0.0)
    residual = (2 * own.rate + 0.5 * u - own.x[0] * ufl.sin(3 * own.t)) * v * ufl.dx
    residual += ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    test = FormExperiment(residual, data, bcs=[own.left(wave)], initial=0.3)
    (by_form,) = predict(own.problem({}, test, schedules={wave: transient_cases.WAVE}))
    wall = Boundary(LEFT, value=transient_cases.WAVE)
    test = Experiment(data, source="x * sin(3*t)", boundary=[wall], initial=0.3)
    (built_in,) = predict(Problem(own.domain, [test], storage=2, c=0.5, degree=2))
    assert by_form == pytest.approx(built_in, abs=1e-4)


def test_a_load_that_is_zero_only_at_the_start_is_not_forgotten():
    unknowns = {"q": Unknown(initial=0.0)}
    test = Experiment(series([[0.5]], [1.0]), 0.1, source="q^2")
    model, _ = measured_model(Problem(rod(2), [test], storage=1, c=0, unknowns=unknowns))
    for q in (0.0, 3.0):
        (state,) = model.physics.at({"q": np.array([q])})
        assert state.u == pytest.approx(q**2, abs=0.01)


def test_readings_may_come_in_any_order_and_with_gaps():
    problem, data = CASES["pump"][0], series()
    order = np.random.default_rng(0).permutation(len(data.times))[:17]
    some = Measurements(data.points[order], times=data.times[order])
    (found,) = predict(replace(problem, experiments=[replace(problem.experiments[0], data=some)]))
    assert found == pytest.approx(predict(problem)[0][order], abs=1e-4)
