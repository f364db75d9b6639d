"""J from sparse blocks: a factorisation, and reciprocity, serve many products at once."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.jacobians.base import Counter, Jacobian
from tgss_fem.bayes.jacobians.levels import CoarseBlocks, Level
from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.factor import COPIED, Factor
from tgss_fem.linalg.sparse import vector
from tgss_fem.linalg.stacking import pruned
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array, Comm, reduced

# A product with the Green's functions of this many sensors costs about as much as a solve.
_MOST_GREENS = 1000
# Those of all stages together may have so many entries, which take 400 MB.
_MOST_ENTRIES = 50_000_000


class StateSolver:
    """Solves with one A, for blocks of loads, and counts them.

    Args:
        coarse: A is that of a grid.
        each: (load, transposed) ↦ the solution by the run's own solver, for a large A that is not
            definite.
        instead: The same for blocks, which then serves alone and keeps its own count.

    Attributes:
        greens: The adjoint state of each sensor so far, by what it reads of a random state.
    """

    def __init__(
        self,
        matrix: Matrix,
        count: Counter,
        coarse: bool,
        each: Callable[[Array, bool], Array] | None = None,
        instead: Callable[[Array, bool], Array] | None = None,
    ) -> None:
        self.matrix, self._count, self._coarse = matrix, count, coarse
        self._each, self._instead = each, instead
        self._lu: dict[bool, Factor] = {}
        self.greens: dict[float, Array] = {}

    @cached_property
    def mat(self) -> PETSc.Mat:
        matrix = self.matrix
        mat = matrix.assembled()
        if self._coarse:
            # Grid nodes that barely touch the free part of the mesh can make PᵀAP singular.
            diagonal = mat.getDiagonal()
            typical, own = diagonal.norm(PETSc.NormType.N1) / diagonal.size, diagonal.array_r
            mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            safe = np.where(own == 0, typical, own * (1 + 1e-10))
            mat.setDiagonal(vector(matrix.system.grid.comm, safe))
        return pruned(mat)

    @cached_property
    def factor(self) -> Factor:
        system = self.matrix.system
        return Factor(self.mat, system.dimension, system.definite)

    def __call__(self, loads: Array, transposed: bool) -> Array:
        if self._instead is not None:
            return self._instead(loads, transposed)
        self._count(len(loads))
        matrix = self.matrix
        if matrix.system.definite and matrix.null is None:
            return self.factor.solve(loads)
        if self._each is not None and matrix.system.grid.count > COPIED:
            # Second factors may not fit, and the user may have chosen a solver that needs none.
            return np.reshape([self._each(load, transposed) for load in loads], loads.shape)
        null, system = matrix.null, matrix.system
        factor = self.factor if system.definite else self._general(transposed)
        solutions = factor.solve(system.masked(null.balanced(loads) if null else loads))
        return null.centred(solutions) if null else solutions

    def _general(self, transposed: bool) -> Factor:
        """Nothing is pruned, as the entries of a mixed form have different units."""
        if transposed not in self._lu:
            mat, system = self.matrix.assembled(), self.matrix.system
            mat = mat.transpose(PETSc.Mat()) if transposed else mat
            self._lu[transposed] = Factor(mat, system.dimension, symmetric=False)
        return self._lu[transposed]


class _Transfer:
    """O A⁻¹, for all experiments that share both.

    By reciprocity its rows are the adjoint states of the sensors, so with few sensors a solve for
    each serves any number of loads. The sparse couplings B then multiply whichever are fewer, those
    rows or the fields.
    """

    def __init__(
        self, comm: Comm, solver: StateSolver, observer: PETSc.Mat | None, rows: int
    ) -> None:
        self._comm, self.solver, self.observer = comm, solver, observer
        sizes = comm.allgather(rows)
        self._count, start = sum(sizes), sum(sizes[: comm.rank])
        self._own = slice(start, start + sizes[comm.rank])
        self._nodes = len(solver.matrix.shift)
        self._greens: Array | None = None
        self.users = 0

    def expect(self, loads: int, most: int) -> None:
        """Prepare for this many loads from each experiment, with at most so many solves."""
        if self._greens is None and self._count <= min(loads * self.users, most):
            self._greens = self._adjoint_states()

    def _adjoint_states(self) -> Array:
        """Experiments often share most of their sensors, and then the solves for those."""
        probe = np.random.default_rng(self._comm.rank).random((1, self._nodes))
        readings = np.concatenate(self._comm.allgather(times(self.observer, probe)[0])).tolist()
        known = self.solver.greens
        new = [index for index, reading in enumerate(readings) if reading not in known]
        units = np.eye(self._count)[new, self._own]
        states = self.solver(transposed_times(self.observer, units), True)
        known |= {readings[index]: state for index, state in zip(new, states, strict=True)}
        return states if len(new) == self._count else np.array([known[each] for each in readings])

    def apply(self, couplings: Sequence[PETSc.Mat], fields: Sequence[Array]) -> Array:
        """O A⁻¹ Σ B_f h_f, for a block of each field."""
        pairs, greens = zip(couplings, fields, strict=True), self._greens
        if greens is not None and len(fields[0]) > self._count:
            seen = sum(h @ transposed_times(mat, greens).T for mat, h in pairs)
            return reduced(self._comm, seen)[:, self._own]
        first, *others = (times(mat, h) for mat, h in pairs)
        if greens is None:
            return times(self.observer, self.solver(sum(others, first), False))
        return reduced(self._comm, sum(others, first) @ greens.T)[:, self._own]

    def transposed(self, couplings: Sequence[PETSc.Mat], rows: Array) -> list[Array]:
        """B_fᵀA⁻ᵀOᵀ times each row, for each field."""
        if self._greens is None:
            states = self.solver(transposed_times(self.observer, rows), True)
            return [transposed_times(mat, states) for mat in couplings]
        whole = np.zeros((len(rows), self._count))
        whole[:, self._own] = rows
        whole = reduced(self._comm, whole)
        if len(rows) > self._count:
            return [whole @ transposed_times(mat, self._greens) for mat in couplings]
        states = whole @ self._greens
        return [transposed_times(mat, states) for mat in couplings]


class Transfers:
    """Gives all that share A and O the very same transfer."""

    def __init__(self, comm: Comm) -> None:
        self._comm, self._known = comm, dict[StateSolver, list[_Transfer]]()

    def of(self, solver: StateSolver, observer: PETSc.Mat | None, rows: int) -> _Transfer:
        known = self._known.setdefault(solver, [])
        found = next((t for t in known if _equal(self._comm, t.observer, observer)), None)
        if found is None:
            known.append(found := _Transfer(self._comm, solver, observer, rows))
        found.users += 1
        return found

    def expect(self, loads: int, limited: bool = True) -> None:
        nodes = sum(solver.matrix.system.grid.count for solver in self._known)
        most = min(_MOST_GREENS, _MOST_ENTRIES // max(nodes, 1)) if limited else _MOST_GREENS
        for known in self._known.values():
            for transfer in known:
                transfer.expect(loads, most)


def present(mats: Sequence[PETSc.Mat | None]) -> dict[int, PETSc.Mat]:
    return {number: mat for number, mat in enumerate(mats) if mat is not None}


def _equal(comm: Comm, a: PETSc.Mat | None, b: PETSc.Mat | None) -> bool:
    if a is None or b is None:
        return a is b
    same = a.local_size == b.local_size and all(
        map(np.array_equal, a.getValuesCSR(), b.getValuesCSR())
    )
    return bool(comm.allreduce(same, MPI.LAND))


class AssembledJacobian(Jacobian):
    """J from the sparse blocks of each experiment, on the level's grids."""

    def __init__(self, level: Level, blocks: Sequence[CoarseBlocks], count: Counter) -> None:
        super().__init__(level, [each.whitening for each in blocks], count)
        self.blocks, self.is_diffusive = blocks, all(b.matrix.system.definite for b in blocks)
        shared = {
            b.matrix: StateSolver(b.matrix, count, b.matrix is not b.fine.matrix, b.fine.solve)
            for b in blocks
        }
        self.solvers = [shared[each.matrix] for each in blocks]
        self._shared = Transfers(self.comm)
        self._transfers = [
            self._shared.of(solver, each.observer, len(each.whitening.roots))
            for each, solver in zip(blocks, self.solvers, strict=True)
        ]

    def expect(self, count: int) -> None:
        self._shared.expect(count, limited=False)

    def of_scalars(self) -> Array:
        return self.whitened(np.hstack([each.fine.columns for each in self.blocks]))

    def apply(self, rows: Array) -> Array:
        result = np.zeros((len(rows), self.width))
        fields = [rows[:, part] for part in self.level.slices]
        for blocks, transfer, part in zip(self.blocks, self._transfers, self.parts, strict=True):
            if coupled := present(blocks.couplings):
                acting = [fields[number] for number in coupled]
                result[:, part] = -transfer.apply(list(coupled.values()), acting)
            for mat, h in zip(blocks.direct, fields, strict=True):
                if mat is not None:
                    result[:, part] += times(mat, h)
            result[:, part] *= blocks.whitening.roots
        return result

    def transposed(self, rows: Array) -> Array:
        result = np.zeros((len(rows), self.level.width))
        for blocks, transfer, part in zip(self.blocks, self._transfers, self.parts, strict=True):
            used: Any = np.flatnonzero(reduced(self.comm, rows[:, part].any(axis=1)))
            if len(used) == len(rows):
                used = slice(None)  # which spares a copy of the result for each experiment
            data = rows[used, part] * blocks.whitening.roots
            if coupled := present(blocks.couplings):
                images = transfer.transposed(list(coupled.values()), data)
                for number, image in zip(coupled, images, strict=True):
                    result[used, self.level.slices[number]] -= image
            for number, direct in present(blocks.direct).items():
                result[used, self.level.slices[number]] += transposed_times(direct, data)
        return result
