"""J where some experiments are transient. Each stage is a steady equation, so the coarse grids, the
factors and reciprocity serve it as they do a steady experiment.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.forward import Blocks, StageBlocks, StagedBlocks
from tgss_fem.bayes.jacobians.assembled import AssembledJacobian, StateSolver, Transfers, present
from tgss_fem.bayes.jacobians.base import Counter, Jacobian
from tgss_fem.bayes.jacobians.levels import Level, chain
from tgss_fem.bayes.jacobians.projection import Projection
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.recurrence import Link, swept, swept_back
from tgss_fem.linalg.sparse import Diagonal, LinearMap, Sparse, number_globally, scaled
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array, chunks, reduced

# What the sensors see of all stages is held for a block of directions: so many numbers at a time.
_HELD = 10_000_000


@dataclass(frozen=True, eq=False)
class _Coarse:
    """A stage on a level, with the observer and the direct part by site."""

    couplings: dict[int, PETSc.Mat]
    direct: dict[int, PETSc.Mat]
    observer: PETSc.Mat | None


class _Transient:
    """The rows of J for one transient experiment."""

    def __init__(
        self,
        level: Level,
        index: int,
        blocks: StagedBlocks,
        whitening: Whitening,
        spreads: Sequence[PETSc.Mat | None],
        shared: "StagedJacobian",
    ) -> None:
        self._level, self._weights, self.whitening = level, blocks.weights, whitening
        self._sites = len(blocks.keys)
        self._stages: dict[int, _Coarse] = {}
        self._links: dict[int, Link] = {}
        self._transfers = {}
        if not level.supports:
            return
        fine = next((stage.matrix for stage in blocks.stages.values() if stage.matrix), None)
        coarse, spread, restriction = level.state(("stages", index), fine) if fine else [None] * 3
        means = self._compress(index, blocks, fine, coarse)
        observers: dict[Sparse | None, PETSc.Mat | None] = {}
        inner = {
            number for each in blocks.stages.values() if each.link for number in each.link.past
        }
        for k, stage in blocks.stages.items():
            if k in blocks.weights.read and stage.observer not in observers:
                own = stage.observer and stage.observer.mat
                observers[stage.observer] = chain(means, own, spread)
            couplings, direct = (
                present(
                    [m and chain(left, m, right) for m, right in zip(mats, spreads, strict=True)]
                )
                for left, mats in ((restriction, stage.couplings), (means, stage.direct))
            )
            self._stages[k] = _Coarse(couplings, direct, observers.get(stage.observer))
            if stage.matrix is None or stage.link is None:
                continue
            solver = shared.solver(level.state(("stages", index), stage.matrix)[0], stage)
            self._links[k] = Link(
                solver, _coarsened(stage.link.mass, spread, restriction), stage.link.past
            )
            if k not in inner:
                self._transfers[k] = shared.transfers.of(
                    solver, self._stages[k].observer, self._sites
                )

    def _compress(
        self, index: int, blocks: StagedBlocks, fine: Matrix | None, coarse: Matrix | None
    ) -> PETSc.Mat | None:
        """Project the series if that halves the data. Returns the means over each site's sensors,
        or None where each sensor is a site.
        """
        weights, level, whitening = blocks.weights, self._level, self.whitening
        if weights.modes is None or fine is None or coarse is None or not whitening.compressible:
            return None
        known = level.projections.get(index)
        if known is None or known[0] is not whitening or known[1] is not weights:
            level.projections.pop(index, None)
            del known
            grid = level.grid_of_bins(fine, coarse, len(blocks.keys))
            known = whitening, weights, *_projected(level, blocks, whitening, grid)
            level.projections[index] = known
        self.whitening, means = known[2:]
        if isinstance(self.whitening, Projection):
            self._sites = len(self.whitening.lower)
            self._in_modes = weights.modes.T @ weights.weights
        return means

    def _data(self, seen: Array) -> Array:
        """From what the sites see of each stage that is read, for a block, to whitened data."""
        if not isinstance(self.whitening, Projection):
            return self.whitening(self._weights.combined(seen))
        amounts = np.ascontiguousarray(np.tensordot(self._in_modes, seen, 1).transpose(2, 1, 0))
        return (amounts @ self.whitening.lower).transpose(1, 0, 2).reshape(seen.shape[1], -1)

    def _seen(self, rows: Array) -> Array:
        """The transpose of that."""
        if not isinstance(self.whitening, Projection):
            return self._weights.transposed(self.whitening.transposed(rows), self._sites)
        by_site = rows.reshape(len(rows), *self.whitening.lower.shape[:2]).transpose(1, 2, 0)
        amounts = (self.whitening.lower @ by_site).transpose(1, 2, 0)
        return np.tensordot(self._in_modes.T, amounts, 1)

    def _chunks(self, count: int) -> list[slice]:
        width = max(len(self._weights.read) * self._sites, len(self.whitening.roots), 1)
        return chunks(count, max(_HELD // max(self._level.comm.allgather(width)), 1))

    def apply(self, rows: Array, result: Array) -> None:
        for part in self._chunks(len(rows)):
            result[part] = self._applied([rows[part, own] for own in self._level.slices])

    def _applied(self, fields: Sequence[Array]) -> Array:
        read = self._weights.read
        seen = dict(
            zip(read, whole := np.zeros((len(read), len(fields[0]), self._sites)), strict=True)
        )
        inner = {k: link for k, link in self._links.items() if k not in self._transfers}
        kept = {number for k in self._transfers for number in self._links[k].past}

        def load(k: int) -> Array | None:
            parts = [times(mat, fields[n]) for n, mat in self._stages[k].couplings.items()]
            return -sum(parts[1:], parts[0]) if parts else None

        solved: dict[int, Array] = {}
        for k, change in swept(inner, load):
            solved |= {k: change} if k in kept else {}
            if k in seen:
                seen[k] += times(self._stages[k].observer, change)
        for k, transfer in self._transfers.items():
            link, couplings = self._links[k], self._stages[k].couplings
            earlier = [-c * solved[number] for number, c in link.past.items() if number in solved]
            mats = [*couplings.values(), *[link.mass.mat for _ in earlier]]
            if mats:
                seen[k] -= transfer.apply(mats, [*(fields[n] for n in couplings), *earlier])
        for k in read:
            for number, mat in self._stages[k].direct.items():
                seen[k] += times(mat, fields[number])
        return self._data(whole)

    def add_transposed(self, rows: Array, result: Array) -> None:
        for part in self._chunks(len(rows)):
            self._add(self._seen(rows[part]), [result[part, own] for own in self._level.slices])

    def _add(self, whole: Array, fields: Sequence[Array]) -> None:
        seen = dict(zip(self._weights.read, whole, strict=True))
        inner = {k: link for k, link in self._links.items() if k not in self._transfers}
        pending: dict[int, Array] = {}
        for k, transfer in self._transfers.items():
            link, couplings = self._links[k], self._stages[k].couplings
            earlier = [number for number in link.past if number in inner]
            if mats := [*couplings.values(), *[link.mass.mat for _ in earlier]]:
                images = transfer.transposed(mats, seen[k])
                for number, image in zip(couplings, images, strict=False):
                    fields[number][:] -= image
                for number, image in zip(earlier, images[len(couplings) :], strict=True):
                    pending[number] = pending.get(number, 0.0) + link.past[number] * image

        def load(k: int) -> Array | None:
            if k not in seen:
                return pending.get(k)
            return transposed_times(self._stages[k].observer, seen[k]) + pending.get(k, 0.0)

        for k, adjoint in swept_back(inner, load):
            for number, mat in self._stages[k].couplings.items():
                fields[number][:] -= transposed_times(mat, adjoint)
        for k, data in seen.items():
            for number, mat in self._stages[k].direct.items():
                fields[number][:] += transposed_times(mat, data)


def _coarsened(
    mass: LinearMap, spread: PETSc.Mat | None, restriction: PETSc.Mat | None
) -> LinearMap:
    """A diagonal mass is lumped on a grid, as it is within the matrix."""
    if isinstance(mass, Diagonal):
        return Diagonal(mass.comm, times(restriction, mass.entries[None])[0])
    return Sparse(chain(restriction, mass.mat, spread))


def _projected(
    level: Level, blocks: StagedBlocks, whitening: Whitening, grid: Grid | None
) -> tuple[Whitening, PETSc.Mat | None]:
    comm, weights, keys, means = level.comm, blocks.weights, blocks.keys, None
    assert weights.modes is not None
    sites = (comm.exscan(len(keys)) or 0) + np.arange(len(keys))
    if grid is not None:
        sites, keys = number_globally(comm, grid.nearest_keys(blocks.positions))
        shares = np.bincount(weights.sensor, whitening.roots**2, len(sites))
        members = Sparse.from_rows(comm, sites[:, None], shares[:, None], len(keys))
        totals = members.transposed(np.ones(len(sites)))
        means = scaled(members.mat.transpose(PETSc.Mat()), 1 / np.where(totals > 0, totals, 1))
    if 2 * weights.modes.shape[1] * comm.allreduce(len(keys)) > comm.allreduce(whitening.readings):
        return whitening, None
    return Projection.onto(comm, whitening, weights.in_modes, sites, keys), means


class StagedJacobian(Jacobian):
    """Only the values of a field that are marked in `free` act."""

    def __init__(
        self,
        level: Level,
        blocks: Sequence[Blocks | StagedBlocks],
        whitenings: Sequence[Whitening],
        free: Sequence[Array | None],
        count: Counter,
    ) -> None:
        self._blocks, self.count, self.transfers = blocks, count, Transfers(level.comm)
        self._solvers: dict[Matrix, StateSolver] = {}
        spreads, used = level.spreads(free), dict(enumerate(whitenings))
        steady = {i: each for i, each in enumerate(blocks) if isinstance(each, Blocks)}
        self._transient = {
            i: _Transient(level, i, each, used[i], spreads, self)
            for i, each in enumerate(blocks)
            if isinstance(each, StagedBlocks)
        }
        used |= {i: each.whitening for i, each in self._transient.items()}
        self._steady: AssembledJacobian | None = None
        if steady:
            coarse = level.coarsened(list(steady.values()), [used[i] for i in steady], free)
            self._steady = AssembledJacobian(level, coarse, count)
            used |= dict(zip(steady, self._steady.whitenings, strict=True))
        super().__init__(level, list(used.values()), count)
        matrices = [*self._solvers, *(each.matrix for each in steady.values())]
        self.is_diffusive = all(matrix.system.definite for matrix in matrices)
        places = np.arange(self.width)
        self._of_steady = np.concatenate([places[:0], *(places[self.parts[i]] for i in steady)])

    def solver(self, matrix: Matrix, stage: StageBlocks) -> StateSolver:
        if matrix not in self._solvers:
            own = stage.link.solve if stage.link and matrix is stage.matrix else None
            self._solvers[matrix] = StateSolver(matrix, self.count, coarse=True, instead=own)
        return self._solvers[matrix]

    def expect(self, count: int) -> None:
        self.transfers.expect(count)
        if self._steady is not None:
            self._steady.expect(count)

    def of_scalars(self) -> Array:
        return self.whitened(np.hstack([each.columns for each in self._blocks]))

    def apply(self, rows: Array) -> Array:
        result = np.zeros((len(rows), self.width))
        if self._steady is not None:
            result[:, self._of_steady] = self._steady.apply(rows)
        for index, each in self._transient.items() if self.level.supports else ():
            each.apply(rows, result[:, self.parts[index]])
        return result

    def transposed(self, rows: Array) -> Array:
        result = np.zeros((len(rows), self.level.width))
        if self._steady is not None:
            result += self._steady.transposed(rows[:, self._of_steady])
        for index, each in self._transient.items() if self.level.supports else ():
            own = rows[:, self.parts[index]]
            used = np.flatnonzero(reduced(self.comm, own.any(axis=1)))
            if len(used) == len(rows):
                each.add_transposed(own, result)
            elif len(used):
                each.add_transposed(own[used], part := np.zeros((len(used), self.level.width)))
                result[used] += part
        return result
