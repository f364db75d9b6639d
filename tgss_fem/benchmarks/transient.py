"""Seeded random pumping tests, in which T and S are fields or zones.

The equation is S du/dt − div(T grad u) = Q δ on the unit interval or square, with u = 0 at x = 0.
Each test pumps one well, and half of them stop it midway. The data are synthetic, from a mesh three
times as fine.
"""

from dataclasses import replace

import numpy as np
from scipy import signal

from tgss_fem.benchmarks.several_unknowns import Truth, log_uniform, random_field
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.observations import Measurements
from tgss_fem.parallel import Array, Comm
from tgss_fem.physics.builtin.problem import Boundary, Experiment, Problem
from tgss_fem.physics.points import PointSource
from tgss_fem.physics.problems import predict
from tgss_fem.unknowns.declaration import Unknown

_CELLS = {1: 96, 2: 24}
_SHAPES = ("field", "field"), ("field", "zones"), ("zones", "field"), ("zones", "zones")


def pumping_tests(comm: Comm, seed: int) -> tuple[Problem, str]:
    """A problem and its description. Eight seeds in a row have each pair of shapes, first with
    white noise and then with noise that is correlated along each series.
    """
    random, correlated = np.random.default_rng([4, seed]), seed % 8 >= 4
    dimension = int(random.choice([1, 2, 2, 2]))
    levels = {"T": log_uniform(random, 10, 1000), "S": log_uniform(random, 1e-4, 0.1)}
    unknowns, kinds = {}, []
    for (name, level), shape in zip(levels.items(), _SHAPES[seed % 4], strict=True):
        kinds.append("zones" if shape == "zones" else str(random.choice(["random", "bumps"])))
        unknowns[name] = _unknown(random, kinds[-1], level, dimension)
    end = log_uniform(random, 0.2, 2) * levels["S"] / levels["T"]
    count = round(log_uniform(random, 30, 300))
    spaced = (
        np.linspace(1 / count, 1, count) if random.random() < 0.5 else np.geomspace(3e-3, 1, count)
    )
    wells = _wells(random, int(random.integers(6, 16)), dimension)
    experiments = []
    for well in range(random.integers(1, 5)):
        sensors = np.delete(wells, well, axis=0)
        rate = f"100 * (t < {end / 2})" if random.random() < 0.5 else 100.0
        data = Measurements(np.repeat(sensors, count, 0), times=np.tile(end * spaced, len(sensors)))
        experiments.append(Experiment(data, points=[PointSource(wells[well], rate)]))
    corners, cells = [[0] * dimension, [1] * dimension], _CELLS[dimension]
    mesh, finer = (box_mesh(comm, corners, [n * cells] * dimension) for n in (1, 3))
    river = [Boundary("x < 1e-9", value=0.0)]
    problem = Problem(
        mesh, experiments, diffusion="T", storage="S", c=0.0, unknowns=unknowns, boundary=river
    )
    noise, lag = log_uniform(random, 2e-3, 0.03), random.uniform(0.8, 0.99) * correlated
    for index, exact in enumerate(predict(replace(problem, mesh=finer))):
        sigma, each = noise * float(np.sqrt(np.mean(exact**2))), experiments[index]
        assert isinstance(each.data, Measurements)
        values = exact + sigma * _noise(random, (len(wells) - 1, count), lag).ravel()
        experiments[index] = replace(each, data=replace(each.data, values=values), sigma=sigma)
    text = (
        f"{dimension}-D T ({kinds[0]}) S ({kinds[1]}), {len(experiments)} × {len(wells) - 1} × "
        f"{count} readings, noise {noise:.2%}, lag-1 correlation {lag:.2f}"
    )
    return replace(problem, experiments=experiments), text


def _unknown(random: np.random.Generator, kind: str, level: float, dimension: int) -> Unknown:
    if kind != "zones":
        truth: Truth = random_field(random, kind, level, dimension)
        return Unknown(shape="field", truth=truth)
    # Their edges lie on those of the cells.
    x, y = (float(each) for each in random.choice([1 / 3, 1 / 2, 2 / 3], 2))
    zones = {"left": f"x < {x}", "right": f"x > {x}"}
    if dimension == 2:
        zones |= {"right": f"x > {x} and y < {y}", "top": f"x > {x} and y > {y}"}
    values = {name: level * float(np.exp(0.7 * random.normal())) for name in zones}
    return Unknown(shape="zones", zones=zones, truth=values)


def _wells(random: np.random.Generator, count: int, dimension: int) -> Array:
    """No two are closer than a third of their usual distance."""
    wells: list[Array] = []
    while len(wells) < count:
        new = random.uniform(0.1, 0.95, dimension)
        if all(np.linalg.norm(new - old) > count ** (-1 / dimension) / 3 for old in wells):
            wells.append(new)
    return np.array(wells)


def _noise(random: np.random.Generator, shape: tuple[int, int], lag: float) -> Array:
    """Of variance 1, with this correlation between one reading of a row and the next."""
    shocks = random.standard_normal(shape)
    shocks[:, 1:] *= np.sqrt(1 - lag**2)
    return np.asarray(signal.lfilter([1], [1, -lag], shocks))
