"""Seeded random problems with questions to answer, and how often the answers' intervals hold."""

from dataclasses import replace
from typing import Any

import numpy as np

from tgss_fem.benchmarks.robustness import random_problem
from tgss_fem.benchmarks.several_unknowns import field_and_constants
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.observations import Measurements
from tgss_fem.inverse.design.sensors import design
from tgss_fem.inverse.inversion import invert
from tgss_fem.parallel import Array, Comm
from tgss_fem.physics.builtin.declarations import declared
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.problems import predict, solved
from tgss_fem.physics.quantities.compiling import Compiler
from tgss_fem.physics.quantities.declaration import Quantity

KINDS = {
    "point forecasts": ("forecast", "change", "state"),
    "integrals": ("mean", "total", "product"),
    "areas": ("area",),
}


def with_questions(comm: Comm, seed: int) -> tuple[Problem, str]:
    """A problem of the study of one field, or for every third seed one with constants beside the
    field. Its scenario adds a patch of source.
    """
    if seed % 3 == 2:
        problem, text = field_and_constants(comm, 4 * seed)  # none of these has the sharp prior
    else:
        own = seed - seed // 3
        problem, traits = random_problem(comm, own, diffusion=own % 4 == 3)
        text = f"{traits.dimension}-D, {traits.sensors or 'all'} sensors, noise {traits.noise:.2%}"
    return _asking(problem, seed), text


def _asking(problem: Problem, seed: int) -> Problem:
    random, dimension = np.random.default_rng([4, seed]), problem.mesh.topology.dim
    name, field = next((n, u) for n, u in declared(problem).items() if callable(u.truth))
    axes, (patch, place, corner) = "xyz"[:dimension], random.uniform(0.15, 0.85, (3, dimension))
    bump = " + ".join(f"({axis} - {at:.3f})^2" for axis, at in zip(axes, patch, strict=True))
    box = " and ".join(
        f"abs({axis} - {at:.3f}) < 0.2" for axis, at in zip(axes, corner, strict=True)
    )
    values = np.asarray(field.truth(random.random((3, 1000))))  # type: ignore[misc,operator]
    loads = {"boundary": problem.experiments[0].boundary, "source": f"50 * exp(-({bump}) / 0.02)"}
    scenario = replace(problem.experiments[0], data=None, sigma=None, name="patch", **loads)  # type: ignore[arg-type]
    quantities = {
        "forecast": Quantity(value="u", at=place, experiment="patch"),
        "change": Quantity(value="u", at=corner, experiment="patch", minus=1),
        "state": Quantity(value="u", at=place),
        "mean": Quantity(mean=name, where=box),
        "total": Quantity(integral=name),
        "product": Quantity(integral=f"{name} * u", where=box, experiment="patch"),
        "area": Quantity(integral=f"{name} > {np.sqrt(np.min(values) * np.max(values)):.6g}"),
    }
    return replace(problem, scenarios=[scenario], quantities=quantities)


def refined(problem: Problem, factor: int) -> Problem:
    """One on a unit box, with this many times the cells along each side."""
    mesh = problem.mesh
    dimension, nodes = mesh.topology.dim, mesh.topology.index_map(0).size_global
    cells = [factor * (round(nodes ** (1 / dimension)) - 1)] * dimension
    return replace(problem, mesh=box_mesh(mesh.comm, [[0] * dimension, [1] * dimension], cells))


def true_answers(problem: Problem, finer: int) -> dict[str, float]:
    """At the unknowns' truths, on the `refined` mesh."""
    model, states = solved(refined(problem, finer), {})
    return {
        name: sum(sign * item.value(states[index].u) for index, sign, item in each.terms)
        for name, each in Compiler(model.statement).all(problem.quantities).items()
    }


def data_fineness(problem: Problem) -> int:
    """How much finer the mesh was that made the data of a problem `with_questions`."""
    with_constants = any(each.shape == "constant" for each in problem.unknowns.values())
    return 4 if with_constants and problem.mesh.topology.dim < 3 else 2


def designed_and_random(comm: Comm, seed: int, sensors: int, count: int) -> dict[str, float]:
    """A forecast's error with so many random sensors, and with `count` more that are designed or
    random; and the standard deviations that the design gave. All read a finer mesh with 1 % noise.
    """
    # Every third problem of the study of one field is in the plane.
    problem, _ = random_problem(comm, 3 * seed + 1, diffusion=seed % 4 == 3)
    problem, random = _asking(problem, seed), np.random.default_rng([5, seed])
    problem = replace(problem, quantities={"forecast": problem.quantities["forecast"]})
    fine, (experiment,) = refined(problem, 2), problem.experiments
    truth, values = true_answers(problem, 2)["forecast"], vars(experiment.data)["values"]
    sigma = 0.01 * np.sqrt(np.mean(values**2))
    noise = sigma * random.standard_normal(sensors + count)

    def inverted(points: Array) -> Any:
        (exact,) = predict(
            replace(fine, experiments=[replace(experiment, data=Measurements(points))])
        )
        data = Measurements(points, exact + noise[: len(exact)])
        return invert(replace(problem, experiments=[replace(experiment, data=data, sigma=sigma)]))

    first = inverted(points := random.random((sensors, 2)))
    chosen = design(first, "forecast", count)
    results = {
        "before": first,
        "designed": inverted(np.vstack([points, chosen.points])),
        "random": inverted(np.vstack([points, random.random((count, 2))])),
    }
    errors = {name: each.quantities["forecast"].value - truth for name, each in results.items()}
    return errors | {"sd": chosen.sd, "promised": chosen.sds[-1]}
