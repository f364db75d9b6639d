"""Predictions and inversions in time, on all ranks and on each alone. Prints the largest gaps."""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from transient_cases import cases, pumping, square, with_data

from tgss_fem import Measurements, check_derivatives, invert, predict

WORLD = MPI.COMM_WORLD
NAMES = "unknown initial state", "flows", "advection"


def predicted(comm):
    every = cases(square(4, comm))
    found = {name: np.concatenate(predict(every[name][0]), axis=None) for name in NAMES}
    assert comm is not WORLD or all(check_derivatives(every[n][0]).passed for n in NAMES[1:])
    return found


def inverted(comm):
    problem = with_data(pumping(square(8, comm)), 0.002)
    if comm is WORLD:  # each rank has some of each sensor's readings
        share = slice(comm.rank, None, comm.size)
        (test,) = problem.experiments
        points, values, times = (
            np.asarray(a)[share] for a in (test.data.points, test.data.values, test.data.times)
        )
        data = Measurements(points, values, times=times, distributed=True)
        problem = replace(problem, experiments=[replace(test, data=data)])
    result = invert(problem)
    storage, (u,) = result.unknowns["S"], result.u_at([0.3])
    size = comm.allreduce(np.sum(u.x.array[: u.function_space.dofmap.index_map.size_local]))
    numbers = storage.value, storage.low, storage.high, result.relative_error, size
    return {f"result {n}": np.array([value]) for n, value in enumerate(numbers)}


alone, together = ({**predicted(comm), **inverted(comm)} for comm in (MPI.COMM_SELF, WORLD))
gaps = {name: np.abs(together[name] - own).max() / np.abs(own).max() for name, own in alone.items()}
if WORLD.rank == 0:
    print(json.dumps(gaps))
