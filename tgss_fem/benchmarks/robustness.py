"""Seeded random problems, and how well a method and its intervals do on them."""

from dataclasses import dataclass, replace

import numpy as np

from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Measurements
from tgss_fem.fem.values import at_points
from tgss_fem.inverse.inversion import invert
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Array, Comm
from tgss_fem.physics.builtin.problem import Boundary, Experiment, Problem
from tgss_fem.physics.problems import forward
from tgss_fem.unknowns.declaration import Unknown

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
    """How a method did on one problem; the errors are relative ones in L².

    Attributes:
        coverage: The share of the nodes at which the interval holds the truth, if there is one.
    """

    stop_reason: StopReason
    pde_solves: int
    error: float
    start_error: float
    coverage: float | None
    seconds: float
    notes: tuple[str, ...]


def random_problem(comm: Comm, seed: int, diffusion: bool = False) -> tuple[Problem, Traits]:
    """One to three inclusions above or below the background; synthetic data from a finer mesh.

    They are in c, or else in the diffusion of a body with c = 0 whose boundary is held at 0.
    """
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
    problem = Problem(mesh, [experiment], lower=0.0, truth=truth)
    if diffusion:
        unknowns, held = {"k": Unknown(shape="field", truth=truth)}, [Boundary("true", value=0.0)]
        problem = Problem(
            mesh, [experiment], diffusion="k", c=0.0, unknowns=unknowns, boundary=held
        )
    (state,) = forward(replace(problem, mesh=finer))
    exact = at_points(Nodes(state.function_space), state, "u", points)
    sigma = traits.noise * float(np.sqrt(np.mean(exact**2)))
    data = Measurements(points, exact + sigma * random.standard_normal(len(exact)))
    return replace(problem, experiments=[replace(experiment, data=data, sigma=sigma)]), traits


def attempt(problem: Problem, settings: Settings) -> Trial:
    """On one rank."""
    result = invert(problem, settings)
    (found,), coverage = result.unknowns.values(), None
    if found.low is not None:
        low, truth, high = (each.x.array for each in (found.low, found.truth, found.high))
        coverage = float(np.mean((low <= truth) & (truth <= high)))
    first, last = result.history[0].relative_error or 0.0, result.relative_error or 0.0
    return Trial(
        result.stop_reason, result.pde_solves, last, first, coverage, result.seconds, result.notes
    )
