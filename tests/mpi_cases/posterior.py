"""Posteriors of small problems, each begun on one rank and resumed on all. Prints them as JSON."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from posterior_cases import Box, run

from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.parallel import guard_parallel_run

CASES = {
    "few sensors": ({"sensors": 30, "power": True, "experiments": 2}, {"upper": 3.7}),
    "pooled on a coarse grid": ({"cells": 64, "sensors": 0}, {"noise": 0.1}),
    "sparse system": ({"cells": 20, "sensors": 0, "power": True}, {"noise": 1e-5}),
}


def result(box_options, data_options, comm):
    alone, box = Box(**box_options), Box(**box_options, comm=comm)
    first, step, equation = alone.step(), box.step(), box.equation(**data_options)
    x = run(alone.equation(**data_options), first, alone.start(), 1).z.array_r
    first.save(snapshot := Snapshot())
    own = np.append(box.own, [-1] * box.extra).astype(int)
    snapshot.domain = {name: values[own] for name, values in snapshot.domain.items()}
    step.load(snapshot, equation.domain)
    point = run(equation, step, x[own])
    summary = step.summary(equation, point)
    return {
        "x": box.whole(point.z.array_r).tolist(),
        "sd": box.whole(summary.fields[0].sd).tolist(),
        "numbers": [step.settled, summary.evidence, summary.parameters, summary.solves],
        "leverage": comm.allreduce(np.sum(step.leverages(equation, point) ** 2)),
    }


guard_parallel_run()
results = {name: result(*options, MPI.COMM_WORLD) for name, options in CASES.items()}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
