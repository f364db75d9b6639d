"""A sharp estimate, begun on one rank and resumed on all. Prints it as JSON."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from posterior_cases import Box, run
from sharp_cases import in_second_stage, inclusion, sharp_step

from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.parallel import guard_parallel_run

# Large enough to begin on a coarse grid, and to leave it for the later reweightings.
OPTIONS = {"cells": 64, "sensors": 30, "power": True}


def result(options):
    alone, box = Box(**options), Box(**options, comm=MPI.COMM_WORLD)
    equation, step = alone.equation(inclusion), sharp_step(box)
    first, x = in_second_stage(alone, equation)
    x = run(equation, first, x, 2).z.array_r
    first.save(snapshot := Snapshot())
    assert snapshot.domain["guides"].any()
    own, equation = np.append(box.own, [-1] * box.extra).astype(int), box.equation(inclusion)
    snapshot.domain = {name: values[own] for name, values in snapshot.domain.items()}
    step.load(snapshot, equation.domain)
    return [*box.whole(run(equation, step, x[own]).z.array_r).tolist(), step.settled]


guard_parallel_run()
found = result(OPTIONS)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
