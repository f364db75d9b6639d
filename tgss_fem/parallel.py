"""Collective helpers on NumPy arrays, and errors that reach every rank."""

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from tgss_fem.errors import LoneFailure, fault_handler
from tgss_fem.memory import shortage_behind

type Array = NDArray[Any]
type Comm = MPI.Intracomm


def reduced(comm: Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """The sum (or `op`) of an array over the ranks, in one reduction."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def reduced_together(comm: Comm, *arrays: ArrayLike) -> list[Array]:
    """The sums of several arrays over the ranks, in one reduction."""
    parts = [np.asarray(array) for array in arrays]
    flat = reduced(comm, np.concatenate(parts, axis=None))
    pairs = zip(parts, accumulate(part.size for part in parts), strict=True)
    return [flat[end - part.size : end].reshape(part.shape) for part, end in pairs]


def chunks(count: int, size: int = 20_000) -> list[slice]:
    """At least one slice; NumPy's temporaries for so many rows stay in the processor's cache."""
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def bounding_box(comm: Comm, points: Array) -> tuple[Array, Array]:
    """The least and greatest coordinates of points (n, d) that are spread over the ranks."""
    local = [[-x.min(initial=np.inf), x.max(initial=-np.inf)] for x in points.T]
    box = reduced(comm, local, MPI.MAX).reshape(-1, 2)
    return -box[:, 0], box[:, 1]


@fault_handler
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. No collective call may follow a
    statement that can raise in it, since a rank that raises would miss that call.
    """
    fault = None
    try:
        yield
    except LoneFailure as failure:
        if comm.size > 1:
            raise
        fault = shortage_behind(failure.fault) or failure.fault
    except Exception as error:
        fault = shortage_behind(error) or error
    try:
        first = comm.allreduce(comm.size if fault is None else comm.rank, MPI.MIN)
        if first == comm.rank and fault is not None:
            comm.bcast(_sendable(fault), root=first)
            raise fault
        if first < comm.size:
            raise comm.bcast(None, root=first)
    finally:
        del fault  # its traceback holds this frame, which would make a cycle


def _sendable(fault: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(fault))
    except Exception:  # whatever a user's exception class does when it is pickled
        return RuntimeError(repr(fault))


def on_root[T](comm: Comm, task: Callable[[], T]) -> T | None:
    """Run a task on rank 0, which alone gets its result; every rank gets its error."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    return result


def from_root[T](comm: Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0; every rank gets its result or its error."""
    return comm.bcast(on_root(comm, task))


def streamed(comm: Comm, piece: Any) -> Iterator[Any]:
    """Yield each rank's piece in turn on rank 0, which never holds more than one of them."""
    if comm.rank > 0:
        comm.ssend(piece, dest=0)
        return
    yield piece
    for rank in range(1, comm.size):
        yield comm.recv(source=rank)


def ask(
    comm: Comm, ranks: Array, questions: Array, answer: Callable[[Array, Array], Array]
) -> Array:
    """Send row i of `questions` to ranks[i] and return the answers in the same order.

    Every rank calls answer(rows received, their senders) once, and returns a row for each.
    """
    if comm.size == 1:
        return answer(questions, np.zeros(len(questions), dtype=int))
    order = np.argsort(ranks, kind="stable")
    sent = np.split(questions[order], np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1])
    received = comm.alltoall(sent)
    counts = [len(rows) for rows in received]
    answers = answer(np.concatenate(received), np.repeat(np.arange(comm.size), counts))
    returned = np.concatenate(comm.alltoall(np.split(answers, np.cumsum(counts)[:-1])))
    result = np.empty_like(returned)
    result[order] = returned
    return result


def abort(world: Comm, status: int) -> None:
    """End all ranks from this one, wherever the others are."""
    sys.stderr.flush()
    time.sleep(0.5)  # an abort drops what the launcher has not passed on yet
    world.Abort(status)


@cache
def guard_parallel_run() -> None:
    """Under MPI, keep each rank to one BLAS thread unless the user set a number, and let an
    uncaught exception end all ranks: the others would wait for ever.
    """
    if MPI.COMM_WORLD.size == 1:
        return
    if not any(
        os.environ.get(f"{name}_NUM_THREADS") for name in ("OMP", "OPENBLAS", "MKL", "BLIS")
    ):
        threadpool_limits(1)
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        # Without a traceback nothing is ending: CPython also reports a failed bytearray here,
        # before it raises the MemoryError.
        if error[2] is not None:
            abort(MPI.COMM_WORLD, 1)

    sys.excepthook = report_and_abort
