"""Seeded random problems with questions to answer, and how often the answers' intervals hold."""

from dataclasses import replace

import numpy as np

from tgss_fem.benchmarks.robustness import random_problem
from tgss_fem.benchmarks.several_unknowns import field_and_constants
from tgss_fem.fem.meshes import box_mesh
from tgss_fem.parallel import Comm
from tgss_fem.physics.builtin.declarations import declared
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.problems import solved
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
    return replace(problem, scenarios=[scenario], quantities=quantities), f"{name}: {text}"


def true_answers(problem: Problem, finer: int) -> dict[str, float]:
    """At the unknowns' truths, on a unit box with this many times the cells along each side."""
    mesh = problem.mesh
    dimension, nodes = mesh.topology.dim, mesh.topology.index_map(0).size_global
    cells = finer * (round(nodes ** (1 / dimension)) - 1)
    mesh = box_mesh(mesh.comm, [[0] * dimension, [1] * dimension], [cells] * dimension)
    model, states = solved(replace(problem, mesh=mesh), {})
    return {
        name: sum(sign * item.value(states[index].u) for index, sign, item in each.terms)
        for name, each in Compiler(model.statement).all(problem.quantities).items()
    }
