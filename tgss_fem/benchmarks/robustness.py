"""Seeded random problems, and how well a method and its intervals do on them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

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
        coverage: The least share of a field's nodes at which its interval holds the truth, if any
            has one.
        constants: For each, whether its interval holds, and that interval's width over the truth.
    """

    stop_reason: StopReason
    pde_solves: int
    error: float
    start_error: float
    coverage: float | None
    seconds: float
    notes: tuple[str, ...]
    intervals: str
    constants: dict[str, tuple[bool, float]]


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


def with_blurred_noise(comm: Comm, seed: int) -> tuple[Problem, Problem, str]:
    """A synthetic image with white noise, and with the same noise after a blur, which keeps its
    power at low frequencies. Each states the standard deviation of one pixel.
    """
    random, side = np.random.default_rng([3, seed]), 65
    centre, radius = random.uniform(0.25, 0.75, (2, 1)), random.uniform(0.12, 0.25)

    def truth(x: Array) -> Array:
        return 10 + 20 * np.exp(-np.sum((x[:2] - centre) ** 2, axis=0) / radius**2)

    mesh, finer = (box_mesh(comm, [[0, 0], [1, 1]], [cells] * 2) for cells in (32, 128))
    problem = Problem(finer, [Experiment(source=10.0)], lower=0.0, truth=truth)
    points = np.pad((np.indices([side] * 2).reshape(2, -1).T + 0.5) / side, [(0, 0), (0, 1)])
    (state,) = forward(problem)
    exact = at_points(Nodes(state.function_space), state, "u", points)
    white = random.normal(0, exact.mean() * random.uniform(0.003, 0.03), (side, side))
    if seed % 3:
        width = random.uniform(0.6, 2.0)
        blurred, text = ndimage.gaussian_filter(white, width), f"Gaussian blur of {width:.1f}"
    else:
        width = int(random.choice([2, 3, 5]))
        blurred, text = ndimage.uniform_filter(white, width), f"box blur of {width}"
    experiments = (
        Experiment(Measurements(points, exact + noise.ravel()), float(noise.std()), source=10.0)
        for noise in (white, blurred)
    )
    plain, smoothed = (replace(problem, mesh=mesh, experiments=[each]) for each in experiments)
    return plain, smoothed, f"{text} pixels"


def attempt(problem: Problem, settings: Settings) -> Trial:
    """On one rank."""
    result, coverages, constants = invert(problem, settings), [], {}
    for name, found in result.unknowns.items():
        if found.low is not None and found.shape in ("constant", "zones"):
            scalars = {f"{name}.{zone}": each for zone, each in found.zones.items()}
            for key, each in (scalars or {name: found}).items():
                width = (each.high - each.low) / abs(each.truth)
                constants[key] = each.low <= each.truth <= each.high, width
        elif found.low is not None:
            low, truth, high = (each.x.array for each in (found.low, found.truth, found.high))
            coverages.append(float(np.mean((low <= truth) & (truth <= high))))
    return Trial(
        stop_reason=result.stop_reason,
        pde_solves=result.pde_solves,
        error=result.relative_error or 0.0,
        start_error=result.history[0].relative_error or 0.0,
        coverage=min(coverages, default=None),
        seconds=result.seconds,
        notes=result.notes,
        intervals=result.intervals,
        constants=constants,
    )
