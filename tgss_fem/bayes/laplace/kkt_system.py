"""H = Q + JᵀD⁻¹J for a sparse Q, inverted through a sparse matrix although J is dense.

With T = [E O] in units of σ, H⁻¹JᵀD⁻¹d minimises |T(h, u) − d|² + hᵀQh under Au + Bh = 0. The
Karush-Kuhn-Tucker (KKT) conditions for that are a symmetric system in the fields h and each
experiment's u and multiplier.
"""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.jacobians.assembled import AssembledJacobian
from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.factor import Factor
from tgss_fem.linalg.sparse import product, vector
from tgss_fem.linalg.stacking import Stack, own_rows
from tgss_fem.parallel import Array, reduced


class KktSystem:
    """The parts of that system that Q and D leave alone."""

    def __init__(self, jacobian: AssembledJacobian) -> None:
        self.jacobian, comm = jacobian, jacobian.comm
        self.first_state = first = len(jacobian.level.supports)
        sizes = [len(support.keys) for support in jacobian.level.supports]
        sizes += [solver.mat.local_size[0] for solver in jacobian.solvers for _ in range(2)]
        self.stack = stack = Stack(comm, sizes)
        constraints, self.observers = [], []
        for index, (blocks, solver) in enumerate(
            zip(jacobian.blocks, jacobian.solvers, strict=True)
        ):
            state, roots = first + 2 * index, blocks.whitening.roots
            for column, mat in [(state, solver.mat), *enumerate(blocks.couplings)]:
                if mat is not None:
                    constraints.append((state + 1, column, mat))
                    constraints.append((column, state + 1, mat.transpose(PETSc.Mat())))
            observer = blocks.observer or stack.identity(state)
            direct = [(k, mat) for k, mat in enumerate(blocks.direct) if mat is not None]
            self.observers.append(stack.row([(state, observer), *direct]))
            self.observers[-1].diagonalScale(L=vector(comm, roots))
        self.rows = stack.placed(constraints)
        self.misfits = [own_rows(product(t.transpose(PETSc.Mat()), t)) for t in self.observers]

    @staticmethod
    def suit(jacobian: AssembledJacobian) -> bool:
        """With a null space, a solve is more than the inverse of a sparse matrix."""
        sparse = all(each.field.has_sparse_precision for each in jacobian.level.supports)
        return sparse and all(blocks.matrix.null is None for blocks in jacobian.blocks)

    def inverse(
        self, precisions: Sequence[PETSc.Mat], variances: Array, noises: Array
    ) -> "KktInverse":
        """For each field's precision over its variance, and each experiment's noise factor."""
        return KktInverse(self, precisions, variances, noises)


class KktInverse:
    """H⁻¹."""

    def __init__(
        self, parts: KktSystem, precisions: Sequence[PETSc.Mat], variances: Array, noises: Array
    ) -> None:
        self._parts, self._jacobian, self._noises = parts, parts.jacobian, noises
        stack, level, rows = parts.stack, parts.jacobian.level, parts.rows
        for number, (precision, variance) in enumerate(zip(precisions, variances, strict=True)):
            rows = rows + stack.placed([(number, number, precision)]) / variance
        for misfit, noise in zip(parts.misfits, noises, strict=True):
            rows = rows + misfit / noise
        mat = stack.matrix(rows)
        self._scales = self._balancing(mat.getDiagonal().array_r.copy())
        scales = vector(level.comm, self._scales)
        mat.diagonalScale(scales, scales)
        self._factor = Factor(mat, level.dimension)

    def _balancing(self, diagonal: Array) -> Array:
        """Factors on the unknowns that make the blocks' entries about 1, whatever the units."""
        stack, first, comm = self._parts.stack, self._parts.first_state, self._jacobian.comm
        scales = [diagonal[part] ** -0.5 for part in stack.parts[:first]]
        for solver, part in zip(self._jacobian.solvers, stack.parts[first::2], strict=True):
            count = len(diagonal[part])
            own = np.abs(solver.mat.getDiagonal().array_r)
            weight, stiffness = (
                reduced(comm, [diagonal[part].sum(), own.sum()]) / solver.mat.size[0]
            )
            root = np.sqrt(weight or 1.0)
            scales += [np.full(count, 1 / root), np.full(count, root / stiffness)]
        return np.concatenate(scales)

    @property
    def log_determinant(self) -> float:
        """Of H. That of the system is det H times det A² of each experiment."""
        of_scales = reduced(self._jacobian.comm, np.log(self._scales).sum())
        of_states = sum(solver.factor.log_determinant for solver in self._jacobian.solvers)
        return float(self._factor.log_determinant - 2 * (of_scales + of_states))

    def solve(self, loads: Array | float, data: Array) -> tuple[Array, Array]:
        """h = H⁻¹(load + JᵀD⁻¹d) and Jh, for each row."""
        observers, jacobian = self._parts.observers, self._jacobian
        rhs, width = np.zeros((len(data), len(self._scales))), jacobian.level.width
        rhs[:, :width] = loads
        for observer, part, noise in zip(observers, jacobian.parts, self._noises, strict=True):
            rhs += transposed_times(observer, data[:, part] / noise)
        solution = self._factor.solve(rhs * self._scales) * self._scales
        return solution[:, :width], np.hstack([times(each, solution) for each in observers])
