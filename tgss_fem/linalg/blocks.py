"""Many vectors at once. A block has a row for each vector, with this rank's entries of it."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np
from scipy import linalg

from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, Comm


def through_dense(
    mat: PETSc.Mat, rows: Array, width: int, operation: Callable[[PETSc.Mat, PETSc.Mat], object]
) -> Array:
    """What operation(source, target) makes of a block, as a block of this width. Copies neither."""
    result = np.zeros((len(rows), width))
    if len(rows):
        source, target = (
            PETSc.Mat().createDense(
                ((block.shape[1], PETSc.DECIDE), (PETSc.DECIDE, len(rows))),
                array=block.ravel(),
                comm=mat.comm,
            )
            for block in (np.require(rows, float, ["C", "W"]), result)
        )
        operation(source, target)
        source.destroy()
        target.destroy()
    return result


def times(mat: PETSc.Mat | None, rows: Array) -> Array:
    """The matrix times each row; None stands for the identity."""
    return rows if mat is None else _each(mat.mult, mat.createVecs(), rows)


def transposed_times(mat: PETSc.Mat | None, rows: Array) -> Array:
    return rows if mat is None else _each(mat.multTranspose, mat.createVecs()[::-1], rows)


def _each(
    multiply: Callable[[PETSc.Vec, PETSc.Vec], None], work: Sequence[PETSc.Vec], rows: Array
) -> Array:
    source, target = work
    result = np.empty((len(rows), target.local_size))
    for row, image in zip(np.require(rows, float, ["C", "W"]), result, strict=True):
        source.placeArray(row)
        target.placeArray(image)
        multiply(source, target)
        source.resetArray()
        target.resetArray()
    source.destroy()
    target.destroy()
    return result


def orthonormal(comm: Comm, rows: Array) -> Array:
    """Orthonormal rows of which the first k span the first k of these, for every k.

    Householder's QR on each rank and then of the stacked triangles: rows may be as good as
    dependent. There must be no more of them than entries on all ranks.
    """
    if rows.shape[1]:
        own, triangle = linalg.qr(rows.T, mode="economic", check_finite=False)
    else:
        own, triangle = np.zeros((0, 0)), rows.T
    if comm.size == 1:
        return own.T
    triangles = comm.allgather(triangle)
    joint = linalg.qr(np.concatenate(triangles), mode="economic")[0]
    start = sum(len(each) for each in triangles[: comm.rank])
    return joint[start : start + len(triangle)].T @ own.T


def white_noise(keys: Array, draws: range, *seed: int) -> Array:
    """A row of standard normal numbers for each draw, the same on any number of ranks."""
    rows = [standard_normal(keys, *seed, draw) for draw in draws]
    return np.reshape(rows, (len(draws), len(keys)))
