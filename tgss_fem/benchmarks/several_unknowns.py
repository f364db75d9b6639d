"""Seeded random problems in which one unknown can make up for another.

The equation is −div(D grad u) + cu = f on the unit interval, square or cube, with u = 0 at x = 0
and the inflow q at x = 1. The sensors read u + b. Scaling D, c, f and q alike leaves u as it is, so
one of them is always known. The data are synthetic, from a mesh four times as fine (in a cube,
twice).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Measurements
from tgss_fem.fem.values import at_points
from tgss_fem.parallel import Array, Comm
from tgss_fem.physics.builtin.problem import Boundary, Experiment, Problem
from tgss_fem.physics.problems import forward
from tgss_fem.unknowns.declaration import Unknown

type Truth = float | Callable[[Array], Array]

_CELLS = {1: 128, 2: 32, 3: 12}
_LEVELS = {"D": (0.3, 3.0), "c": (1.0, 30.0), "f": (3.0, 30.0), "q": (0.5, 5.0), "b": (0.01, 0.1)}


def field_and_constants(comm: Comm, seed: int) -> tuple[Problem, str]:
    """One field and one to three constants. One problem in four has jumps and the sharp prior."""
    random, sharp = np.random.default_rng([1, seed]), seed % 4 == 3
    field = str(random.choice(["c", "c", "D", "f"]))
    _, *others = random.permutation([name for name in "Dcfq" if name != field]).tolist()
    constants = random.permutation([*others, "b"])[: random.integers(1, 4)].tolist()
    kind = "jumps" if sharp else str(random.choice(["random", "bumps", "jumps"]))
    problem, text = _measured(comm, random, {field: kind}, constants, 1)
    if sharp:
        unknowns = {**problem.unknowns, field: replace(problem.unknowns[field], prior="sharp")}
        return replace(problem, unknowns=unknowns), f"{text}, sharp prior"
    return problem, text


def two_fields(comm: Comm, seed: int) -> tuple[Problem, str]:
    """Two of D, c and f are smooth fields, with one to three experiments."""
    random = np.random.default_rng([2, seed])
    names = random.permutation(["D", "c", "f"])[:2].tolist()
    kinds = {name: str(random.choice(["random", "bumps"])) for name in names}
    return _measured(comm, random, kinds, [], 1 + seed % 3)


def with_constants_known(problem: Problem) -> Problem:
    """The same problem and data, with only its fields unknown."""
    known = {n: each.truth for n, each in problem.unknowns.items() if each.shape == "constant"}

    def value(given: object) -> object:
        return known.get(given, given) if isinstance(given, str) else given

    experiments = [
        replace(
            each,
            source=value(each.source),
            bias=value(each.bias),
            boundary=[replace(side, flux=value(side.flux)) for side in each.boundary],
        )
        for each in problem.experiments
    ]
    return replace(
        problem,
        experiments=experiments,
        diffusion=value(problem.diffusion),
        c=known.get("c", problem.c),
        unknowns={name: each for name, each in problem.unknowns.items() if name not in known},
    )


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def random_field(random: np.random.Generator, kind: str, level: float, dimension: int) -> Truth:
    """A log-normal Matérn field as a sum of waves, or up to three inclusions."""
    if kind == "random":
        length, sd = log_uniform(random, 0.08, 0.3), random.uniform(0.2, 0.7)
        waves = random.normal(size=(100, dimension)) / np.sqrt(random.chisquare(6, (100, 1)))
        phases = random.uniform(0, 2 * np.pi, (100, 1))
        return lambda x: (
            level * np.exp(sd * np.cos(waves @ x[:dimension] / length + phases).sum(0) / 50**0.5)
        )
    centres = random.uniform(0.15, 0.85, (random.integers(1, 4), dimension, 1))
    radii = random.uniform(0.1, 0.3, (len(centres), 1))
    contrast = log_uniform(random, 1.5, 6) ** random.choice([1, 1, -1])

    def truth(x: Array) -> Array:
        nearness = (np.sum((x[:dimension] - centres) ** 2, axis=1) / radii**2).min(axis=0)
        return level * contrast ** (1.0 * (nearness < 1) if kind == "jumps" else np.exp(-nearness))

    return truth


def _measured(
    comm: Comm,
    random: np.random.Generator,
    fields: Mapping[str, str],
    constants: Sequence[str],
    count: int,
) -> tuple[Problem, str]:
    """A problem with these unknowns and the data of `count` experiments, and its description."""
    dimension = int(random.choice([1, 2, 2, 2, 3]))
    levels = {name: log_uniform(random, *ends) for name, ends in _LEVELS.items()}
    truths: dict[str, Truth] = dict(levels)
    truths |= {
        name: random_field(random, kind, levels[name], dimension) for name, kind in fields.items()
    }
    unknowns = {
        name: Unknown(
            shape="field" if name in fields else "constant",
            lower=0.0 if name in fields or name in "Dc" else None,
            truth=truths[name],
        )
        for name in (*fields, *constants)
    }
    terms = {name: name if name in unknowns else truth for name, truth in truths.items()}
    held, inflow = Boundary("x < 1e-9", value=0.0), Boundary("x > 1 - 1e-9", flux=terms["q"])
    # Further experiments have no source, and are driven through one end each.
    experiments = [
        Experiment(source=terms["f"], boundary=[held, inflow], bias=terms["b"]),
        Experiment(boundary=[replace(held, value=1.0)]),
        Experiment(boundary=[held, inflow]),
    ][:count]
    corners, cells = [[0] * dimension, [1] * dimension], _CELLS[dimension]
    mesh, finer = (
        box_mesh(comm, corners, [n * cells] * dimension) for n in (1, 2 if dimension == 3 else 4)
    )
    c = None if "c" in unknowns else truths["c"]
    problem = Problem(mesh, experiments, diffusion=terms["D"], c=c, unknowns=unknowns)
    noise, sensors = log_uniform(random, 1e-3, 0.03), round(log_uniform(random, 50, 1000))
    points = np.zeros((sensors, 3))
    points[:, :dimension] = random.random((sensors, dimension))
    for index, state in enumerate(forward(replace(problem, mesh=finer))):
        exact = at_points(Nodes(state.function_space), state, "u", points)
        sigma = noise * float(np.sqrt(np.mean(exact**2)))
        values = exact + levels["b"] * (index == 0) + sigma * random.standard_normal(sensors)
        data = Measurements(points, values)
        experiments[index] = replace(experiments[index], data=data, sigma=sigma)
    named = [*(f"{name} ({kind})" for name, kind in fields.items()), *constants]
    text = f"{dimension}-D {' '.join(named)}, {count} × {sensors} sensors, noise {noise:.2%}"
    return replace(problem, experiments=experiments), text
