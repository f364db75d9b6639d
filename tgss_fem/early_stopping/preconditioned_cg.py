"""(αQ + JᵀJ)h = Jᵀd by preconditioned CG, for a field that multiplies u and data everywhere.

Let A have the symbol a = Dk² + c, let the field act through the factor b, and let the data have the
weight w per volume. With αQ ≈ γa and g = wb², the matrix has the symbol γa + g/a². That is within a
factor of 4 of γ(a + s)³/a² for s³ = g/γ, whose inverse takes three solves with A + s. So a few
iterations serve, however much the data resolve.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.jacobians.assembled import AssembledJacobian
from tgss_fem.bayes.jacobians.levels import path, prolongation
from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.factor import Factor
from tgss_fem.linalg.sparse import vector
from tgss_fem.linalg.stacking import own_rows
from tgss_fem.parallel import Array, reduced

# The data's weight is averaged over patches that hold up to about so many.
_PATCH = 16
# They are everywhere if there is one for so many nodes, and the patches without any have no more
# than this share of the volume.
_NODES_PER_DATUM, _UNSEEN = 10, 0.2
# Where b is smaller than this share of its root mean square, it is taken to be that.
_LEAST_FACTOR = 0.05
# The next step mends what this one leaves.
_TOLERANCE, _ITERATIONS = 0.1, 40


class PreconditionedCg:
    """Use `of`."""

    def __init__(self, jacobian: AssembledJacobian, factors: Array, weights: Array) -> None:
        self._jacobian, self._factors, self._weights = jacobian, factors, weights
        (support,), matrix = jacobian.level.supports, jacobian.blocks[0].matrix
        self._mass, self._mat = support.laplacian.grid.mass, jacobian.solvers[0].mat
        own, plain = (
            matrix.system.stiffness.getDiagonal(),
            support.laplacian.stiffness.getDiagonal(),
        )
        self._diffusion = np.abs(own.array_r) / np.maximum(plain.array_r, 1e-300) + 1e-300
        self._reaction = np.maximum(matrix.shift / self._mass, 0)

    @classmethod
    def of(cls, jacobian: AssembledJacobian) -> "PreconditionedCg | None":
        """None unless the problem is of this kind."""
        (support, *others), comm = jacobian.level.supports, jacobian.comm
        grid, matrix = support.laplacian.grid, jacobian.blocks[0].matrix
        alike = matrix.system.grid is grid and matrix.system.definite and matrix.null is None
        alike &= all(
            each.matrix is matrix and each.couplings[0] is not None and each.direct[0] is None
            for each in jacobian.blocks
        )
        if others or not alike or _NODES_PER_DATUM * jacobian.size < grid.count:
            return None
        factors = [_factor(each.couplings[0]) for each in jacobian.blocks]
        if not comm.allreduce(all(each is not None for each in factors), MPI.LAND):
            return None
        squares = (np.array(factors) / grid.mass) ** 2
        total, measure = reduced(comm, [squares.sum(axis=0) @ grid.mass, grid.mass.sum()])
        square = squares.sum(axis=0) + _LEAST_FACTOR**2 * total / measure + 1e-300
        weights = sum(
            transposed_times(each.observer, each.whitening.roots[None] ** 2)[0] * share
            for each, share in zip(jacobian.blocks, squares / square, strict=True)
        )
        patches = path(support.laplacian, jacobian.size // (_PATCH * len(factors)))
        spread, volumes = prolongation(patches), patches[-1].grid.mass
        weights = transposed_times(spread, np.array([weights]))[0] / volumes
        if reduced(comm, volumes @ (weights <= 0)) > _UNSEEN * measure:
            return None
        return cls(jacobian, np.sqrt(square), times(spread, weights[None])[0])

    def solve(self, precision: PETSc.Mat, stiffness: float, data: Array) -> tuple[Array, Array]:
        """h and Jh, for αQ = `precision`, which is `stiffness` times the Laplacian's matrix but
        for a little of the mass.
        """
        jacobian, factors, gamma = self._jacobian, self._factors, stiffness / self._diffusion
        shift = np.cbrt(self._weights * factors**2 / gamma) - self._reaction
        shift, mat = self._mass * np.maximum(shift, 0), self._mat.copy()
        mat.setDiagonal(vector(jacobian.comm, shift), PETSc.InsertMode.ADD_VALUES)
        solve, middle = Factor(mat, jacobian.level.dimension).solve, factors / np.sqrt(gamma)

        def preconditioned(rows: Array) -> Array:
            rows = solve(times(self._mat, rows / (factors * self._mass))) * self._mass
            rows = solve(middle * rows) * middle
            return times(self._mat, solve(rows * self._mass)) / (factors * self._mass)

        rest = jacobian.transposed(data[None])
        h, fitted, direction = np.zeros_like(rest), np.zeros_like(data[None]), np.zeros_like(rest)
        previous, gained = np.inf, 0.0
        for _ in range(_ITERATIONS):
            descent = preconditioned(rest)
            if not (square := float(reduced(jacobian.comm, np.vdot(rest, descent)))) > 0:
                break
            direction, previous = descent + square / previous * direction, square
            image, pull = jacobian.apply(direction), times(precision, direction)
            length = square / reduced(
                jacobian.comm, np.vdot(image, image) + np.vdot(direction, pull)
            )
            h, fitted = h + length * direction, fitted + length * image
            gained += float(length) * square
            # Each iteration's gain is about the squared error that the one before left.
            if length * square <= _TOLERANCE**2 * gained:
                break
            rest = rest - length * (pull + jacobian.transposed(image))
        return h[0], fitted[0]


def _factor(coupling: PETSc.Mat) -> Array | None:
    """Its row sums, if it multiplies. One that differentiates has entries that cancel."""
    rows = own_rows(coupling)
    sums = rows.sum(axis=1)
    return sums if np.abs(sums).sum() >= 0.9 * np.abs(rows.data).sum() else None
