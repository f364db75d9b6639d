"""Many vectors at once. A block has a row for each vector, with this rank's entries of it."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
from scipy import linalg

from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, Comm

# For so few rows, setting up a product of matrices does not pay.
_FEW = 16


@contextmanager
def as_dense(comm: PETSc.Comm, rows: Array) -> Iterator[PETSc.Mat]:
    """The matrix whose columns are a block's rows, on the block's own memory if it can be."""
    sizes = (rows.shape[1], PETSc.DECIDE), (PETSc.DECIDE, len(rows))
    mat = PETSc.Mat().createDense(
        sizes, array=np.require(rows, float, ["C", "W"]).ravel(), comm=comm
    )
    yield mat
    mat.destroy()


def times(mat: PETSc.Mat | None, rows: Array) -> Array:
    """The matrix times each row; None stands for the identity."""
    return rows if mat is None else _product(mat, rows, False)


def transposed_times(mat: PETSc.Mat | None, rows: Array) -> Array:
    return rows if mat is None else _product(mat, rows, True)


def _product(mat: PETSc.Mat, rows: Array, transposed: bool) -> Array:
    result = np.empty((len(rows), mat.local_size[transposed]))
    if mat.comm.size > 1 and len(rows) > _FEW:
        # One exchange between the ranks serves all rows.
        with as_dense(mat.comm, rows) as dense:
            image = mat.transposeMatMult(dense) if transposed else mat.matMult(dense)
            if result.size:
                result[:] = image.getDenseArray(readonly=True).T
            image.destroy()
        return result
    source, target = mat.createVecs()[:: -1 if transposed else 1]
    multiply = mat.multTranspose if transposed else mat.mult
    for row, values in zip(np.require(rows, float, ["C", "W"]), result, strict=True):
        source.placeArray(row)
        target.placeArray(values)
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
