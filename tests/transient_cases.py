"""Small transient problems that between them use every way in which time can enter."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from tgss_fem import (
    Boundary,
    Experiment,
    FormExperiment,
    FormProblem,
    Functionals,
    Measurements,
    Observed,
    PointSource,
    Problem,
    TimeSeries,
    Total,
    Unknown,
    predict,
)
from tgss_fem.physics.transient.evolution import always_stepped

POINTS = np.array([[0.3, 0.4], [0.7, 0.2], [0.55, 0.8]])
TIMES = np.array([-0.1, 0.0, 0.02, 0.1, 0.3, 0.5, 0.55, 1.0])
LEFT, RIGHT = "x < 1e-9", "x > 1 - 1e-9"
WAVE = TimeSeries(np.linspace(0, 1, 21), np.sin(np.linspace(0, 5, 21)))
__all__ = ["always_stepped"]


def square(cells=6, comm=MPI.COMM_WORLD):
    return mesh.create_unit_square(comm, cells, cells)


def series(points=POINTS, times=TIMES, width=()):
    """Every point at every time, with zeros for values."""
    rows = np.repeat(points, len(times), axis=0)
    return Measurements(rows, np.zeros((len(rows), *width)), times=np.tile(times, len(points)))


def with_data(problem, sigma, seed=0, truth=None):
    """With what the model gives at the truth, plus noise."""
    random, experiments = np.random.default_rng(seed), []
    for each, exact in zip(problem.experiments, predict(problem, truth), strict=True):
        values = exact + sigma * random.standard_normal(exact.shape)
        experiments.append(replace(each, data=replace(each.data, values=values), sigma=sigma))
    return replace(problem, experiments=experiments)


def field(start, **keys):
    return Unknown(shape="field", initial=start, **keys)


def builtin_cases(domain):
    """Name ↦ (problem, whether shifts serve it)."""

    def case(unknowns, fast=True, experiments=None, storage="S", **keys):
        model = {k: keys.pop(k) for k in ("diffusion", "c", "ambient", "degree") if k in keys}
        unknowns = {"S": Unknown(initial=2.0)} | unknowns
        experiments = experiments or [Experiment(series(), 0.01, **keys)]
        model = {"c": 0.5} | model
        return Problem(domain, experiments, storage=storage, unknowns=unknowns, **model), fast

    number = Unknown(initial=1.3)
    zones = Unknown(shape="zones", zones={"a": "x < 0.5", "b": "x > 0.5"}, initial=1.5)
    cores = Observed(Measurements(POINTS, [1.0, 2.0, 1.5]), 0.1)
    zeros = Unknown(shape="sensors", initial=0.0, sd=0.1)
    flow = Total(LEFT, [1.0, 2.0, 1.0], 0.1, time=[0.05, 0.5, 0.8])
    return {
        "pump": case(
            {"T": field("1 + x", observed=cores), "S": field("2 - y"), "Q": number, "zero": zeros},
            bias="zero",
            diffusion="T",
            c=0,
            points=[PointSource([0.5, 0.5], "-Q * (t < 0.5)")],
        ),
        "zones and a measured value": case(
            {"S": zones, "a": number, "c": field(1.0)},
            c=None,
            boundary=[Boundary(LEFT, value=replace(WAVE, factor="a * (1 + y)"))],
            initial=0.3,
        ),
        "unknown initial state": case(
            {"start": field("sin(3*x) + y"), "k": number, "b": number},
            initial="start",
            gain="k",
            bias="b",
            degree=2,
            boundary=[Boundary(LEFT, value="0.1 * b")],
        ),
        "steady initial state": case(
            {"T": field("1 + x", observed=cores), "h": number, "air": number},
            diffusion="T",
            ambient="air + sin(4*t)",
            source="where(t > 0 and x < 0.5, 3, 1)",
            boundary=[Boundary(RIGHT, transfer="h")],
            initial="steady",
        ),
        "flows": case(
            {"T": field("1 + x"), "a": number},
            diffusion="T",
            source="t * exp(-t) * x",
            boundary=[Boundary(LEFT, value="a * t")],
            totals=[flow],
        ),
        "steady beside transient": case(
            {"T": field("1 + x")},
            diffusion="T",
            experiments=[
                Experiment(Measurements(POINTS, np.zeros(3)), 0.01, source="x"),
                Experiment(series(), 0.01, source="y"),
                Experiment(series(), 0.01, source="x * (t < 0.3)"),
            ],
        ),
        "unknown time constant": case({"tau": number}, False, source="x * exp(-t / tau)"),
        "moving source": case(
            {"q": number}, False, points=[PointSource(["0.2 + 0.5*t", 0.45], "q")], source="x < t"
        ),
        "changing transfer": case(
            {"h": number}, False, source=1, boundary=[Boundary(RIGHT, transfer="h * (1 + t)")]
        ),
        "nonlinear": case(
            {"T": field("1 + x"), "a": number},
            False,
            storage="S * (1 + 0.2*u^2)",
            diffusion="T * (1 + u^2)",
            source="2 + 3*(t > 0) - a*u^3",
            boundary=[Boundary(LEFT, value="0.1 * a * cos(t)")],
            initial="steady",
            totals=[flow],
        ),
    }


class Forms:
    """The parts that a transient form needs, in one space."""

    def __init__(self, domain, element=("Lagrange", 1)):
        self.domain, self.space = domain, fem.functionspace(domain, element)
        self.u, self.rate = fem.Function(self.space), fem.Function(self.space)
        self.v, self.t = ufl.TestFunction(self.space), fem.Constant(domain, 0.0)
        self.x = ufl.SpatialCoordinate(domain)

    def field(self, value):
        function = fem.Function(fem.functionspace(self.domain, ("Lagrange", 1)))
        function.interpolate(value)
        return function

    def constant(self, value):
        return fem.Constant(self.domain, value)

    def left(self, value):
        dofs = fem.locate_dofs_geometrical(self.space, lambda x: x[0] < 1e-9)
        return fem.dirichletbc(value, dofs, self.space)

    def problem(self, unknowns, *experiments, **keys):
        return FormProblem(self.u, unknowns, experiments, rate=self.rate, time=self.t, **keys)


def form_cases(domain):
    own = Forms(domain)
    u, u_t, v, t, x, dx = own.u, own.rate, own.v, own.t, own.x, ufl.dx
    k, s, g = own.field(lambda x: 1 + x[0]), own.constant(2.0), own.constant(0.0)
    start, heat = own.field(lambda x: x[1] ** 2), s * u_t * v * dx
    heat += k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    pulse, held = ufl.conditional(ufl.lt(t, 0.5), x[0], 0.2) * v * dx, own.left(g)
    wind = ufl.dot(own.constant((2.0, 1.0)), ufl.grad(u)) * v * dx
    integrals = Functionals([u**2 * dx, held, k * u_t * dx], np.zeros((3, 3)), times=[0.1, 0.6, 1])

    element = basix.ufl.element("Lagrange", "triangle", 1)
    pair = Forms(domain, basix.ufl.mixed_element([element, element]))
    (a, b), (a_t, _), (p, q) = ufl.split(pair.u), ufl.split(pair.rate), ufl.split(pair.v)
    # The second equation is a constraint, with no du/dt.
    system = (a_t * p + k * ufl.inner(ufl.grad(a), ufl.grad(p)) + (a * b - pair.t) * p) * dx
    system += (ufl.inner(ufl.grad(b), ufl.grad(q)) + (s * b - a - x[0]) * q) * dx
    sought, wave = {"k": k, "s": s}, {g: WAVE}
    return {
        "linear form": (
            own.problem(
                sought | {"start": start},
                FormExperiment(heat - pulse, series(), 0.01, bcs=[held], initial=start),
                FormExperiment(heat + (u - 1) * v * dx, Measurements(POINTS, np.zeros(3)), 0.01),
                schedules=wave,
            ),
            True,
        ),
        "advection": (
            own.problem(sought, FormExperiment(heat + wind - pulse, series(), 0.01)),
            False,
        ),
        "growth": (
            own.problem(sought, FormExperiment(heat - (3 * u + x[0]) * v * dx, series(), 0.01)),
            False,
        ),
        "nonlinear functionals": (
            own.problem(
                sought,
                FormExperiment(heat + u**3 * v * dx - pulse, integrals, 0.01, bcs=[held]),
                schedules=wave,
            ),
            False,
        ),
        "system with a constraint": (
            pair.problem(sought, FormExperiment(system, series(width=(2,)), 0.01)),
            False,
        ),
    }


def cases(domain):
    return builtin_cases(domain) | form_cases(domain)


def pumping(domain, times=None, **keys):
    """A field T and a constant S, from a well that stops and from nine others."""
    axis = [0.2, 0.45, 0.85]
    wells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    data = series(wells, np.linspace(0.01, 1, 60) if times is None else times)
    test = Experiment(data, points=[PointSource([0.625, 0.625], "t < 0.5")])
    unknowns = {"T": Unknown(shape="field", truth="1 + x*y"), "S": Unknown(truth=2.0)}
    keys = {"diffusion": "T", "storage": "S", "c": 0, "unknowns": unknowns} | keys
    return Problem(domain, [test], boundary=[Boundary(LEFT, value=0)], **keys)
