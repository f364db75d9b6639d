"""A level: the grids on which F′ is taken, and dense data pooled to match.

A coarse F′ is Galerkin's. The residual always comes from the mesh itself, so a grid's error slows
the iteration a little and does not enter the misfit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.sparse import Sparse, number_globally, product, vector
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array, Comm, reduced
from tgss_fem.posterior.priors import Support
from tgss_fem.posterior.tangent import Field, Response

# By dimension, the nodes of the coarsest grid that shows a PDE's response well enough.
_LEAST_STATE_NODES = {1: 500, 2: 1_000, 3: 4_000}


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
class Pool:
    """One experiment's data as the level sees them: weighted means over patches, or as they are.

    Means over patches that do not overlap have independent noise again.

    Attributes:
        weights: 1/σ² of this rank's data.
        means: From the data to their means; None if they are not pooled.
        roots: 1/σ of this rank's means.
        keys: A number for each mean that does not depend on the partition.
    """

    weights: Array
    means: PETSc.Mat | None
    roots: Array
    keys: Array

    @classmethod
    def over(cls, grid: Grid, response: Response, weights: Array) -> "Pool":
        """Pools the data nearest to each point of the grid's lattice, if that halves them."""
        comm = grid.comm
        patch, own = number_globally(comm, grid.nearest_keys(response.positions))
        if 2 * comm.allreduce(len(own)) > comm.allreduce(len(weights)):
            return cls(weights, None, np.sqrt(weights), response.keys)
        members = Sparse.from_rows(comm, patch[:, None], weights[:, None], len(own))
        totals = members.transposed(np.ones(len(patch)))
        means = members.mat.transpose(PETSc.Mat())
        means.diagonalScale(L=vector(comm, 1 / np.where(totals > 0, totals, 1)))
        return cls(weights, means, np.sqrt(totals), own)

    def whitened(self, rows: Array) -> Array:
        """The means of each row of data, in units of their σ."""
        return times(self.means, rows) * self.roots

    def shared_out(self, values: Array) -> Array:
        """Each mean's value divided among its data, by their weights."""
        return transposed_times(self.means, values[None])[0] * (self.weights > 0)


@dataclass(frozen=True, eq=False)
class CoarseResponse:
    """A `Response` on a level, with `observer` and `direct` leading to the pool's means."""

    fine: Response
    matrix: Matrix
    couplings: Sequence[PETSc.Mat | None]
    direct: Sequence[PETSc.Mat | None]
    observer: PETSc.Mat | None
    pool: Pool


class Level:
    """Each field and each state on the coarsest of its grids that has at least `nodes` nodes."""

    def __init__(self, comm: Comm, fields: Sequence[Field], nodes: int) -> None:
        self.comm, self.nodes = comm, nodes
        self.supports = [self._support(field, number) for number, field in enumerate(fields)]
        ends = np.cumsum([0, *(len(support.keys) for support in self.supports)])
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.width = int(ends[-1])
        self._transfers: dict[int, tuple[PETSc.Mat | None, PETSc.Mat | None]] = {}
        self._pools: dict[int, Pool] = {}
        self._observers: dict[int, tuple[tuple[object, ...], PETSc.Mat | None]] = {}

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
        self, responses: Sequence[Response], weights: Sequence[Array], free: Sequence[Array | None]
    ) -> list[CoarseResponse]:
        """The experiments on this level. Only the values of a field marked in `free` act."""
        spreads = [self._spread(*pair) for pair in zip(self.supports, free, strict=True)]
        result = []
        for index, (response, part) in enumerate(zip(responses, weights, strict=True)):
            matrix, spread, restriction = self._state(index, response.matrix, responses)
            pool = self._pool(index, response, part, matrix)
            factors = pool.means, response.observer and response.observer.mat, spread
            known = self._observers.get(index)
            if known is None or any(a is not b for a, b in zip(known[0], factors, strict=True)):
                known = self._observers[index] = factors, chain(*factors)
            couplings, direct = (
                [mat and chain(left, mat, right) for mat, right in zip(mats, spreads, strict=True)]
                for left, mats in ((restriction, response.couplings), (pool.means, response.direct))
            )
            result.append(CoarseResponse(response, matrix, couplings, direct, known[1], pool))
        return result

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

    def _state(
        self, index: int, matrix: Matrix, responses: Sequence[Response]
    ) -> tuple[Matrix, PETSc.Mat | None, PETSc.Mat | None]:
        """A on this level, with P and Pᵀ, which stay as they are when A changes."""
        coarsens = not self.is_finest and matrix.null is None
        nodes = max(self.nodes, _LEAST_STATE_NODES[matrix.system.dimension])
        systems = path(matrix.system, nodes) if coarsens else [matrix.system]
        first = next(i for i in range(index + 1) if responses[i].matrix is matrix)
        if first not in self._transfers:
            spread = prolongation(systems)
            self._transfers[first] = spread, spread and spread.transpose(PETSc.Mat())
        for _ in systems[1:]:
            assert matrix.coarser is not None
            matrix = matrix.coarser
        return matrix, *self._transfers[first]

    def _pool(self, index: int, response: Response, weights: Array, matrix: Matrix) -> Pool:
        known = self._pools.get(index)
        if known and reduced(self.comm, np.array_equal(known.weights, weights), MPI.MIN):
            return known
        pool = Pool(weights, None, np.sqrt(weights), response.keys)
        grid = matrix.system.grid
        # The data of a general system may be of several kinds, which a mean would mix.
        if self.supports and matrix.system.definite:
            if matrix is response.matrix:
                grid = replace(grid, spacing=grid.spacing / 2)
            if self.comm.allreduce(len(weights)) > 2 * grid.count:
                pool = Pool.over(grid, response, weights)
        self._pools[index] = pool
        return pool
