"""A level: the grids on which F′ is taken, and dense data binned to match.

A coarse F′ is Galerkin's. The residual always comes from the mesh itself, so a grid's error slows
the iteration a little and does not enter the misfit.
"""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.forward import Blocks, Field
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.priors.base import Support
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.sparse import Sparse, product, vector
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array, Comm

# The coarsest grid that is used. With 32 cells across, a smooth response is off by about 1 %.
LEAST_NODES = 1_000


def chain(*factors: PETSc.Mat | None) -> PETSc.Mat | None:
    """A product in which None stands for the identity, taken from the right."""
    result = None
    for factor in reversed([each for each in factors if each is not None]):
        result = factor if result is None else product(factor, result)
    return result


def path(system: System, nodes: int) -> list[System]:
    """The system and its coarser ones, down to the last with at least so many nodes."""
    systems = [system]
    # A coarser grid has at most 0.6 of the nodes, so a hopeless one is not even made.
    while 0.6 * system.grid.count >= nodes and system.coarser is not None:
        if (system := system.coarser).grid.count < nodes:
            break
        systems.append(system)
    return systems


def prolongation(systems: Sequence[System]) -> PETSc.Mat | None:
    return chain(*(each.interpolation.mat for each in systems[1:] if each.interpolation))


@dataclass(frozen=True, eq=False)
class CoarseBlocks:
    """`Blocks` on a level. `observer` and `direct` include the `mix` of the whitening."""

    fine: Blocks
    matrix: Matrix
    couplings: Sequence[PETSc.Mat | None]
    direct: Sequence[PETSc.Mat | None]
    observer: PETSc.Mat | None
    whitening: Whitening


class Level:
    """Each field and each state on the coarsest of its grids that has at least `nodes` nodes."""

    def __init__(self, comm: Comm, fields: Sequence[Field], nodes: int) -> None:
        self.comm, self.nodes = comm, nodes
        self.supports = [self._support(field, number) for number, field in enumerate(fields)]
        ends = np.cumsum([0, *(len(support.keys) for support in self.supports)])
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.width = int(ends[-1])
        self.projections: dict[int, tuple[Any, ...]] = {}
        self._transfers: dict[Hashable, tuple[PETSc.Mat | None, PETSc.Mat | None]] = {}
        self._whitenings: dict[Whitening, Whitening] = {}
        self._observers: dict[int, tuple[tuple[object, ...], PETSc.Mat | None]] = {}

    def for_other_data(self) -> "Level":
        """The same, without what it remembers of the experiments."""
        other = copy(self)
        other._transfers, other._whitenings, other._observers = {}, {}, {}
        other.projections = {}
        return other

    def _support(self, field: Field, number: int) -> Support:
        systems = path(field.laplacian, self.nodes)
        grid = systems[-1].grid
        keys = field.keys if len(systems) == 1 else grid.nearest_keys(grid.positions)
        return Support(field, number, systems[-1], keys, prolongation(systems))

    @cached_property
    def count(self) -> int:
        """The number of nodes of the largest field."""
        return max((support.laplacian.grid.count for support in self.supports), default=0)

    @property
    def dimension(self) -> int:
        return max(support.laplacian.dimension for support in self.supports)

    @property
    def is_finest(self) -> bool:
        return all(support.prolongation is None for support in self.supports)

    def prolonged(self, values: Array) -> list[Array]:
        """Each field's part of a vector of this level, on the mesh."""
        pairs = zip(self.supports, self.slices, strict=True)
        return [times(support.prolongation, values[None, part])[0] for support, part in pairs]

    def restricted(self, fields: Sequence[Array]) -> Array:
        """The fields' means around this level's nodes, as one vector."""
        parts = [np.zeros(0)]
        for support, values in zip(self.supports, fields, strict=True):
            amounts = values * support.field.laplacian.grid.mass
            totals = transposed_times(support.prolongation, amounts[None])[0]
            parts.append(totals / support.laplacian.grid.mass)
        return np.concatenate(parts)

    def from_coarser(self, coarser: "Level", values: Array) -> Array:
        """A vector of a coarser level on this one."""
        parts = []
        for own, other, part in zip(self.supports, coarser.supports, coarser.slices, strict=True):
            systems = path(own.laplacian, other.laplacian.grid.count)
            parts.append(times(prolongation(systems), values[None, part])[0])
        return np.concatenate(parts)

    def save(self, values: Array, snapshot: Snapshot, size: int) -> None:
        """Store a vector: laid out like x if it is on the mesh, or else whole and by key."""
        on_mesh, on_grids = np.zeros(size), {}
        for support, part in zip(self.supports, self.slices, strict=True):
            if support.prolongation is None:
                on_mesh[support.field.entries] = values[part]
            else:
                keys, whole = (
                    np.concatenate(self.comm.allgather(a)) for a in (support.keys, values[part])
                )
                on_grids[support.field.name] = whole[np.argsort(keys)].tolist()
        snapshot.domain["fields_on_mesh"], snapshot.numbers["fields_on_grids"] = on_mesh, on_grids

    def load(self, snapshot: Snapshot) -> Array:
        parts = [np.zeros(0)]
        for support in self.supports:
            if support.prolongation is None:
                parts.append(snapshot.domain["fields_on_mesh"][support.field.entries])
            else:
                keys = np.sort(np.concatenate(self.comm.allgather(support.keys)))
                whole = np.array(snapshot.numbers["fields_on_grids"][support.field.name])
                parts.append(whole[np.searchsorted(keys, support.keys)])
        return np.concatenate(parts)

    def coarsened(
        self,
        experiments: Sequence[Blocks],
        whitenings: Sequence[Whitening],
        free: Sequence[Array | None],
    ) -> list[CoarseBlocks]:
        """The experiments on this level. Only the values of a field marked in `free` act."""
        spreads, result = self.spreads(free), []
        self._whitenings = {a: b for a, b in self._whitenings.items() if a in whitenings}
        for index, (blocks, whitening) in enumerate(zip(experiments, whitenings, strict=True)):
            first = next(i for i, each in enumerate(experiments) if each.matrix is blocks.matrix)
            matrix, spread, restriction = self.state(first, blocks.matrix)
            binned = self._binned(blocks, whitening, matrix)
            factors = binned.mix, blocks.observer and blocks.observer.mat, spread
            known = self._observers.get(index)
            if known is None or any(a is not b for a, b in zip(known[0], factors, strict=True)):
                known = self._observers[index] = factors, chain(*factors)
            couplings, direct = (
                [mat and chain(left, mat, right) for mat, right in zip(mats, spreads, strict=True)]
                for left, mats in ((restriction, blocks.couplings), (binned.mix, blocks.direct))
            )
            result.append(CoarseBlocks(blocks, matrix, couplings, direct, known[1], binned))
        return result

    def spreads(self, free: Sequence[Array | None]) -> list[PETSc.Mat | None]:
        """For each field, the prolongation to those of its values that are `free`."""
        return [self._spread(*pair) for pair in zip(self.supports, free, strict=True)]

    def _spread(self, support: Support, free: Array | None) -> PETSc.Mat | None:
        if free is None:
            return support.prolongation
        mask = vector(self.comm, free)
        if support.prolongation is None:
            columns = np.arange(*mask.owner_range)[:, None]
            return Sparse.from_rows(self.comm, columns, 1.0 * free[:, None], len(free)).mat
        masked = support.prolongation.copy()
        masked.diagonalScale(L=mask)
        return masked

    def state(
        self, key: Hashable, matrix: Matrix
    ) -> tuple[Matrix, PETSc.Mat | None, PETSc.Mat | None]:
        """A on this level, with P and Pᵀ, which stay as they are for each key when A changes."""
        coarsens = not self.is_finest and matrix.null is None
        # Even half as many cells across take four times the nodes in three dimensions.
        nodes = max(self.nodes, LEAST_NODES * (4 if matrix.system.dimension == 3 else 1))
        systems = path(matrix.system, nodes) if coarsens else [matrix.system]
        if key not in self._transfers:
            spread = prolongation(systems)
            self._transfers[key] = spread, spread and spread.transpose(PETSc.Mat())
        for _ in systems[1:]:
            assert matrix.coarser is not None
            matrix = matrix.coarser
        return matrix, *self._transfers[key]

    def _binned(self, blocks: Blocks, whitening: Whitening, matrix: Matrix) -> Whitening:
        if whitening not in self._whitenings:
            grid = self.grid_of_bins(blocks.matrix, matrix, len(whitening.roots))
            binned = grid and whitening.compressible and whitening.binned(grid, blocks.positions)
            self._whitenings[whitening] = binned or whitening
        return self._whitenings[whitening]

    def grid_of_bins(self, fine: Matrix, coarse: Matrix, sensors: int) -> Grid | None:
        """That over whose cells so many sensors of this rank are averaged, if they are."""
        grid = coarse.system.grid
        # The data of a general system may be of several kinds, which a mean would mix.
        if not (self.supports and coarse.system.definite):
            return None
        grid = replace(grid, spacing=grid.spacing / 2) if coarse is fine else grid
        return grid if self.comm.allreduce(sensors) > 2 * grid.count else None
