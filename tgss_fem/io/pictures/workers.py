"""Draw groups of pictures on several cores."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

# Each worker may come to hold a copy of the mesh, and a report has few groups.
_MOST_WORKERS = 4
# Forked workers inherit the jobs, which could not be pickled.
_jobs: list[Callable[[], Iterable[Any]]] = []


def gathered[T](jobs: Sequence[Callable[[], Iterable[T]]]) -> list[list[T]]:
    """What each job yields."""
    may_fork = sys.platform == "linux" and "mpi4py.MPI" not in sys.modules
    cores = len(os.sched_getaffinity(0)) if may_fork else 1
    if (workers := min(cores, len(jobs), _MOST_WORKERS)) < 2:
        return [list(job()) for job in jobs]
    _jobs[:] = jobs
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as pool:
        return list(pool.map(_run, range(len(jobs))))


def _run(index: int) -> list[Any]:
    return list(_jobs[index]())
