"""Adjoint and Taylor tests for every shape of unknown in every place: derivatives.py FILE."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from specimens import left, right, scattered, unit_mesh

from tgss_fem import Boundary, Experiment, Measurements, PointSource, Problem, Settings, Unknown
from tgss_fem.inverse.identity import entry_keys
from tgss_fem.inverse.run import Run
from tgss_fem.linalg.hashing import standard_normal

PLACES = ("c", "diffusion", "ambient", "source", "flux", "transfer", "value", "rate", "bias")
SHAPES = ("constant", "zones", "field")


def problem_with(mesh, places, shape):
    """The unknown p stands in these places, and c is known unless it is one of them."""
    zones = {"a": "x + y < 0.9", "b": "y > 0.5", "c": "true"} if shape == "zones" else None
    unknown = Unknown(shape=shape, zones=zones, initial=1.3, lower=0.0)

    def value(place, known):
        return f"({known}) * p^2" if place in places else known

    experiment = Experiment(
        Measurements(scattered(25), np.zeros(25)),
        0.1,
        source=value("source", "2 + (x > 0.37)"),
        bias=value("bias", "0.1 + x"),
        points=[PointSource([0.3, 0.6], value("rate", "0.7"))],
        boundary=[
            Boundary(right, flux=value("flux", "1 + y")),
            Boundary("y > 1 - 1e-9", transfer=value("transfer", "2 + x")),
            Boundary(left, value=value("value", "1 + y")),
        ],
    )
    unknowns = {"p": unknown} if set(places) - {"c"} else {}
    return Problem(
        mesh,
        [experiment],
        diffusion=value("diffusion", "1 + x"),
        ambient=value("ambient", "0.5 + y"),
        unknowns=unknowns | ({"c": unknown} if "c" in places else {}),
        c=None if "c" in places else 3.0,
    )


def checks(problem):
    """The adjoint's relative error, the Taylor remainder's order, and ‖F′h‖."""
    run = Run(problem, Settings(method="landweber", step_size=1.0))
    solves = run.model.physics.solves
    solves.state_tolerance = solves.derivative_tolerance = 1e-13
    operator, x = run.fitting.operator, run.fitting.start.z
    domain, codomain, keys = operator.domain, operator.codomain, entry_keys(run.model, run.data)
    h = domain.vector(1 + 0.5 * standard_normal(keys["domain"], 1))
    w, at_x = codomain.vector(standard_normal(keys["codomain"], 2)), operator.linearize(x)
    moved = [(t, operator.linearize(x + t * h).value) for t in (2e-3, 1e-3)]
    slope = at_x.derivative(h)
    difference = codomain.inner(slope, w) - domain.inner(h, at_x.adjoint(w))
    first, second = (codomain.norm(value - at_x.value - t * slope) for t, value in moved)
    size = codomain.norm(slope)
    return abs(difference) / size / codomain.norm(w), np.log2(first / second), size


def all_checks(comm):
    mesh = unit_mesh("triangle", 5, comm)
    choices = [*([place] for place in PLACES), PLACES]
    return {
        f"{shape} in {', '.join(places)}": checks(problem_with(mesh, places, shape))
        for places in choices
        for shape in SHAPES
    }


if __name__ == "__main__":
    found = all_checks(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(found))
