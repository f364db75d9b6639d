"""The problems that speed.py times. All data are synthetic."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from tgss_fem import (
    Boundary,
    Experiment,
    Measurements,
    PointSource,
    Problem,
    Unknown,
    forward,
    load_problem,
    predict,
)
from tgss_fem.benchmarks.problems import CASES, Benchmark
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import at_points
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, reduced

COMM = MPI.COMM_WORLD
SPOTS = "2 * exp(-((x - 1)^2 + (y - 2)^2) / 0.1) + exp(-((x - 3)^2 + (y - 1)^2) / 0.3)"
type Truth = Callable[[Array], Array]


def square(cells: int) -> dolfinx.mesh.Mesh:
    return CASES["2d"].mesh(COMM, cells)


def measured(problem: Problem, noise: float, points: Array | None = None, seed: int = 0) -> Problem:
    """The problem with data from its truth, at the points or else at every node. σ is `noise`
    times the spread of each experiment's u.
    """
    experiments = []
    for index, (each, u) in enumerate(zip(problem.experiments, forward(problem), strict=True)):
        nodes = Nodes(u.function_space)
        own = u.x.array[: nodes.owned]
        mean, square_mean = reduced(COMM, [own.sum(), own @ own]) / nodes.count
        sigma = noise * np.sqrt(square_mean - mean**2)
        if points is None:
            data = nodes.function(own + sigma * standard_normal(nodes.keys, seed, index))
        else:
            exact = at_points(nodes, u, "u", np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
            data = Measurements(points, np.random.default_rng([seed, index]).normal(exact, sigma))
        experiments.append(replace(each, data=data, sigma=sigma))
    return replace(problem, experiments=experiments)


def log_conductivity(x: Array) -> Array:
    """A rough random field, as a sum of waves."""
    random = np.random.default_rng(7)
    waves, phases = 4.0 * random.standard_t(4, (200, 2)), random.uniform(0, 2 * np.pi, 200)
    return 0.07 * sum(
        np.cos(wave @ x[:2] + phase) for wave, phase in zip(waves, phases, strict=True)
    )


def conductivity(cells: int, sensors: int, seed: int = 0) -> Problem:
    """−div(k grad u) = 0 in the unit square, with u = 0 below and an inflow above. With no
    `sensors`, every node is measured.
    """
    walls = [Boundary(where="y < 1e-9", value=0.0), Boundary(where="y > 1 - 1e-9", flux=1.0)]
    problem = Problem(
        box_mesh(COMM, [[0, 0], [1, 1]], [cells, cells]),
        [Experiment(boundary=walls)],
        diffusion="k",
        c=0.0,
        unknowns={
            "k": Unknown(
                shape="field", initial=1.0, lower=0.0, truth=lambda x: np.exp(log_conductivity(x))
            )
        },
    )
    points = np.random.default_rng(seed).uniform(0.05, 0.95, (sensors, 2)) if sensors else None
    return measured(problem, 0.02, points, seed)


def fine_detail(x: Array) -> Array:
    ripples = np.sin(23 * x[0]) * np.sin(19 * x[1]) * np.exp(-3 * (x[0] ** 2 + x[1] ** 2))
    return 3 + 2 * ripples + 8 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.03)


def precise(cells: int, noise: float, prior: str, truth: Truth = fine_detail) -> Problem:
    """Data at every node, and a c with fine detail."""
    lower = None if prior == "none" else 0.0
    problem = Problem(
        square(cells), [Experiment(source=1.0)], truth=truth, lower=lower, prior=prior
    )
    return measured(problem, noise)


def sources(cells: int, count: int, sensors: int = 64) -> Problem:
    """So many sources on a ring, each seen by the same sensors."""
    angles = 2 * np.pi * np.arange(count) / count
    experiments = [
        Experiment(source=f"exp(-((x - {0.8 * np.cos(a)})^2 + (y - {0.8 * np.sin(a)})^2) / 0.02)")
        for a in angles
    ]
    problem = Problem(square(cells), experiments, truth=CASES["2d"].truth, lower=0.0)
    return measured(problem, 0.02, np.random.default_rng(0).uniform(-1, 1, (sensors, 2)))


def tomography(cells: int) -> Problem:
    """Light in a cube of tissue with an absorbing ball: eight sources under its surface, each seen
    by 96 detectors on it with a σ of 1 % of the reading.
    """
    across = np.stack(np.meshgrid(*[np.linspace(8, 32, 4)] * 2), axis=-1).reshape(-1, 2)
    points = np.vstack([np.insert(across, axis, at, 1) for axis in range(3) for at in (0, 40)])
    places = (12, 28), (12, 28), (4, 36)
    lamps = [f"(x - {x})^2 + (y - {y})^2 + (z - {z})^2" for x, y, z in product(*places)]
    walls = [Boundary(where="true", transfer=0.5)]
    problem = Problem(
        box_mesh(COMM, [[0, 0, 0], [40, 40, 40]], [cells] * 3),
        [Experiment(source=f"exp(-({square}) / 6)", boundary=walls) for square in lamps],
        diffusion=0.33,
        lower=0.0,
        truth=lambda x: 0.01 + 0.02 * (np.linalg.norm(x.T - [15, 24, 26], axis=1) < 6),
    )
    experiments, random = [], np.random.default_rng(0)
    for each, u in zip(problem.experiments, forward(problem), strict=True):
        exact = at_points(Nodes(u.function_space), u, "u", points)
        sigma = 0.01 * np.abs(exact)
        data = Measurements(points, random.normal(exact, sigma))
        experiments.append(replace(each, data=data, sigma=sigma))
    return replace(problem, experiments=experiments)


def paper(cells: int, prior: str, dimension: int = 2, sensors: int = 0) -> Problem:
    """The paper's c with σ = 0.01, at every node or at so many random points."""
    case = CASES[f"{dimension}d"]
    problem = Benchmark(case, case.mesh(COMM, cells)).problem(0, sigma=0.01)
    if sensors:
        (u,), random = forward(problem), np.random.default_rng(0)
        points = random.uniform(-1, 1, (sensors, 3)) * (np.arange(3) < dimension)
        values = random.normal(at_points(Nodes(u.function_space), u, "u", points), 0.01)
        data = Measurements(points[:, :dimension], values)
        problem = replace(problem, experiments=[replace(problem.experiments[0], data=data)])
    return replace(problem, prior=prior, lower=None if prior == "none" else 0.0)


def benchmark(cells: int, dimension: int = 2) -> Problem:
    """The paper's problem at δ = 0.5 %."""
    case = CASES[f"{dimension}d"]
    return Benchmark(case, case.mesh(COMM, cells)).problem(0, 0.005)


def write_camera(folder: Path, width: int) -> Path:
    """A heated plate with two spots that lose more heat, in an image with a pixel for each cell."""
    height, problem = 3 * width // 4, folder / "problem.toml"
    text = (
        f"[mesh]\nbox = [[0, 0], [4, 3]]\ncells = [{width}, {height}]\n"
        f'[coefficient]\nlower = 0.0\ntruth = "1 + {SPOTS}"\n'
        "[[experiment]]\nsource = 20\nsigma = 0.05\n"
        'data = { file = "u.npy", origin = "lower", extent = [[0, 0], [4, 3]] }\n'
    )
    problem.write_text(text)
    np.save(folder / "u.npy", np.arange(12.0).reshape(3, 4))  # for the file to be read
    (u,) = forward(load_problem(problem)[0])
    y, x = (np.indices((height, width)).reshape(2, -1) + 0.5) * 4 / width
    exact = at_points(Nodes(u.function_space), u, "u", np.column_stack([x, y, 0 * x]))
    np.save(folder / "u.npy", np.random.default_rng(0).normal(exact, 0.05).reshape(height, width))
    return problem


def logged(cells: int, readings: int, field: bool) -> Problem:
    """Two pumping tests in the unit square, each read in eight wells over three decades of time.
    S is a constant, and T is a smooth field or else a constant. σ is 1 % of the mean reading.
    """
    random, times = np.random.default_rng(0), np.geomspace(1e-3, 1, readings)
    wells = random.uniform(0.1, 0.9, (10, 2))
    data = Measurements(np.repeat(wells[2:], readings, axis=0), times=np.tile(times, 8))
    truth = "1 + exp(-((x - 0.4)^2 + (y - 0.6)^2) / 0.04)" if field else 1.0
    problem = Problem(
        box_mesh(COMM, [[0, 0], [1, 1]], [cells, cells]),
        [Experiment(data, points=[PointSource(well, 1.0)]) for well in wells[:2]],
        diffusion="T",
        storage="S",
        c=0.0,
        boundary=[Boundary("x < 1e-9", value=0.0)],
        unknowns={
            "T": Unknown(shape="field" if field else "constant", truth=truth),
            "S": Unknown(truth=1.0),
        },
    )
    return _with_noise(problem, lambda exact: 0.01 * exact.mean())


def frames(cells: int, count: int) -> Problem:
    """The plate of `write_camera` as it warms, in so many frames with a pixel for each cell; with a
    count of 0, its one steady frame.
    """
    y, x = (np.indices((3 * cells // 4, cells)).reshape(2, -1) + 0.5) * 4 / cells
    times = np.repeat(np.linspace(0, 3, count + 1)[1:], len(x)) if count else None
    data = Measurements(np.tile(np.column_stack([x, y]), (count or 1, 1)), times=times)
    problem = Problem(
        box_mesh(COMM, [[0, 0], [4, 3]], [cells, 3 * cells // 4]),
        [Experiment(data, source=20.0)],
        storage=1.0,
        lower=0.0,
        truth=f"1 + {SPOTS}",
    )
    return _with_noise(problem, lambda exact: 0.05)


def _with_noise(problem: Problem, sigma_of: Callable[[Array], float]) -> Problem:
    random, experiments = np.random.default_rng(0), []
    for each, exact in zip(problem.experiments, predict(problem), strict=True):
        data = replace(each.data, values=random.normal(exact, sigma := sigma_of(exact)))
        experiments.append(replace(each, data=data, sigma=sigma))
    return replace(problem, experiments=experiments)
