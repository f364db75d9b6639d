"""Seeded random problems, and the best that a long Nesterov run does on them."""

from dataclasses import dataclass, replace

import numpy as np

from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Measurements
from tgss_fem.fem.values import at_points
from tgss_fem.inverse.run import Run
from tgss_fem.iteration.driver import solve
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Array, Comm
from tgss_fem.physics.builtin.forward import forward
from tgss_fem.physics.builtin.problem import Experiment, Problem

_CELLS = {1: 128, 2: 32, 3: 12}


@dataclass(frozen=True)
class Traits:
    """What was drawn for a problem on the unit interval, square or cube.

    Attributes:
        level: c·L², the geometric mean of c's least and greatest values.
        noise: σ over the root mean square of the data.
        sensors: Their number, or 0 if every node is measured.
    """

    dimension: int
    sharp: bool
    contrast: float
    level: float
    noise: float
    sensors: int


@dataclass(frozen=True)
class Trial:
    """How a method did on one problem; the errors are relative ones of c in L²."""

    stop_reason: StopReason
    pde_solves: int
    error: float
    start_error: float


def random_problem(comm: Comm, seed: int) -> tuple[Problem, Traits]:
    """One to three inclusions above or below the background; synthetic data from a finer mesh."""
    random, dimension = np.random.default_rng(seed), 1 + seed % 3

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    traits = Traits(
        dimension,
        sharp=bool(random.random() < 0.5),
        contrast=log_uniform(1.5, 100),
        level=log_uniform(0.1, 1000),
        noise=log_uniform(1e-4, 0.03),
        sensors=0 if random.random() < 0.4 else round(log_uniform(30, 1000)),
    )
    centres = random.uniform(0.15, 0.85, (random.integers(1, 4), dimension, 1))
    radii, holes = random.uniform(0.1, 0.3, (len(centres), 1)), random.random() < 0.25
    ripple, wave = random.uniform(0, 0.8), random.uniform(-4, 4, dimension)

    def truth(x: Array) -> Array:
        nearness = (np.sum((x[:dimension] - centres) ** 2, axis=1) / radii**2).min(axis=0)
        shape = 1.0 * (nearness < 1) if traits.sharp else np.exp(-nearness)
        shape = 1 - shape if holes else shape
        return traits.level * (1 + (traits.contrast - 1) * shape) / np.sqrt(traits.contrast)

    experiment = Experiment(source=lambda x: 1 + ripple * np.cos(wave @ x[:dimension]))
    corners, cells = [[0] * dimension, [1] * dimension], _CELLS[dimension]
    mesh, finer = (box_mesh(comm, corners, [n] * dimension) for n in (cells, 2 * cells))
    points = np.zeros((traits.sensors or (cells + 1) ** dimension, 3))
    grid = np.indices([cells + 1] * dimension).reshape(dimension, -1).T / cells
    points[:, :dimension] = random.random((len(points), dimension)) if traits.sensors else grid
    (state,) = forward(Problem(finer, [experiment]), truth)
    exact = at_points(Nodes(state.function_space), state, "u", points)
    sigma = traits.noise * float(np.sqrt(np.mean(exact**2)))
    data = Measurements(points, exact + sigma * random.standard_normal(len(exact)))
    return Problem(mesh, [replace(experiment, data=data, sigma=sigma)], truth=truth), traits


def attempt(problem: Problem, settings: Settings) -> Trial:
    result = Run(problem, settings).loop.run()
    first, best = (result.history[k].relative_error or 0.0 for k in (0, result.best_iteration))
    return Trial(result.stop_reason, result.history[-1].solves, best, first)


def best_nesterov_error(problem: Problem, steps: int) -> float:
    """The least error of any iterate of TPG-Nesterov, which only the truth can pick out.

    A run that diverges is repeated with shorter steps.
    """
    run = Run(problem, Settings())
    equation, start, errors = run.fitting.equation, run.loop.point, []
    exact = run.model.unknowns["c"].truth
    assert exact is not None
    truth, size = equation.domain.vector(exact), equation.derivative_norm(start) ** -2
    for shortened in (1, 4, 16, 64):
        settings = Settings(method="tpg-nesterov", max_iterations=steps, step_size=size / shortened)
        result = solve(equation.operator, equation.data, start.z, 0.0, settings, truth=truth)
        errors += [record.relative_error or 0.0 for record in result.history]
        norms = [record.residual_norm for record in result.history]
        if result.stop_reason is not StopReason.DIVERGED and norms[-1] <= 1.5 * min(norms):
            break
    return min(errors)
