"""Posteriors of small problems, each begun on one rank and resumed on all. Prints them as JSON."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.ndimage import uniform_filter

sys.path.insert(0, str(Path(__file__).parents[1]))

from posterior_cases import Box, inclusion, run, saved

from tgss_fem.bayes.posterior import Posterior
from tgss_fem.parallel import guard_parallel_run

CASES = {
    "few sensors": ({"sensors": 30, "power": True, "experiments": 2}, {"upper": 3.7}, {}),
    "binned on a coarse grid": ({"cells": 64, "sensors": 0}, {"noise": 0.1}, {}),
    "sparse system": ({"cells": 20, "sensors": 0, "power": True}, {"noise": 1e-5}, {}),
    "blurred noise": ({"cells": 40, "sensors": 0}, {"noise": 0.03}, {}),
    # Large enough to begin on a coarse grid, and to leave it for the later reweightings.
    "sharp": ({"cells": 64, "sensors": 30}, {"truth": inclusion}, {"sharp": True}),
}


def equation_of(box, name, options):
    equation = box.equation(**options)
    if name == "blurred noise":
        noise = uniform_filter(np.random.default_rng(0).normal(0, 9 * box.sigmas, (41, 41)), 3)
        equation.data.array_w[:] = equation.data.array_r + noise.ravel()[box.rows]
    return equation


def result(name, box_options, data_options, options):
    alone, box = Box(**box_options), Box(**box_options, comm=MPI.COMM_WORLD)
    first, step = (b.step(equation_of(b, name, data_options), **options) for b in (alone, box))
    run(first, 1)
    snapshot, own = saved(first), np.append(box.own, [-1] * box.extra).astype(int)
    rows = np.add.outer(len(box.places) * np.arange(len(box.sources)), box.rows).ravel()
    snapshot.domain = {key: values[own] for key, values in snapshot.domain.items()}
    snapshot.codomain = {key: values[rows] for key, values in snapshot.codomain.items()}
    step.load(snapshot, step.model.equation.domain)
    run(step)
    found = Posterior(step.model, step.state)
    assert bool(found.state.likelihood.covariance.correlations[0]) == (name == "blurred noise")
    arrays = found.centre, *found.half_widths, found.sample(range(2))[1]
    return {
        **{
            k: box.whole(a).tolist()
            for k, a in zip(("x", "down", "up", "draw"), arrays, strict=True)
        },
        "numbers": [step.settled, found.log_evidence, found.linear.parameters],
        "leverage": box.comm.allreduce(np.sum(found.linear.leverages() ** 2)),
    }


guard_parallel_run()
results = {name: result(name, *options) for name, options in CASES.items()}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
