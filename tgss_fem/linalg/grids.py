"""Ever coarser Cartesian grids laid over any mesh, for multigrid and for coarse inversions.

On a box they are the usual nested meshes. They depend on the nodes' positions alone, so they are
the same on any number of ranks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tgss_fem.linalg.sparse import Sparse, number_globally
from tgss_fem.parallel import Array, Comm, chunks

# The coarsest grid is solved directly, on every rank.
COARSEST = 400
# Positions this near a grid line, in cells, are on it.
_SNAP = 1e-5


@dataclass
class Grid:
    """A set of nodes: the mesh's own, or the corners of the grid cells that a finer set touches.

    Attributes:
        positions: This rank's nodes, measured from the low corner of the mesh's bounding box.
        spacing: The typical distance between nodes along each axis.
        extent: The sides of that box.
        mass: The part of the domain's measure that each node stands for.
        interpolation: From this grid to the next finer one.
    """

    comm: Comm
    positions: Array
    spacing: Array
    extent: Array
    mass: Array
    count: int
    interpolation: Sparse | None = None

    @cached_property
    def coarser(self) -> "Grid | None":
        if self.count <= COARSEST:
            return None
        spacing = self.spacing
        while True:
            # Axes that are coarse already wait for the others.
            spacing = np.where(spacing < 1.6 * spacing.min(), 2 * spacing, spacing)
            parts = [
                _simplex_weights(self.positions[part] / spacing, self.shape(spacing))
                for part in chunks(len(self.positions))
            ]
            keys, weights = map(np.concatenate, zip(*parts, strict=True))
            columns, own = number_globally(self.comm, keys)
            if (count := self.comm.allreduce(len(own))) <= 0.6 * self.count:
                break
        interpolation = Sparse.from_rows(self.comm, columns, weights, len(own))
        positions, mass = self.points_at(own, spacing), interpolation.transposed(self.mass)
        return Grid(self.comm, positions, spacing, self.extent, mass, count, interpolation)

    def shape(self, spacing: Array) -> tuple[int, ...]:
        # Coarse nodes overhang the box by up to a cell of each level.
        return tuple((self.extent / spacing + _SNAP).astype(int) + 4)

    def points_at(self, keys: Array, spacing: Array) -> Array:
        return np.column_stack(np.unravel_index(keys, self.shape(spacing))) * spacing

    def nearest_keys(self, positions: Array) -> Array:
        """The key of the lattice point nearest to each position."""
        indices = np.floor(positions / self.spacing + 0.5 + _SNAP).astype(np.int64)
        return np.asarray(np.ravel_multi_index(indices.T, self.shape(self.spacing), mode="clip"))


def _simplex_weights(positions: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Linear interpolation on the unit lattice, each cube cut into simplices along its diagonal.

    Returns the keys of each position's d + 1 corners and their weights. A corner without weight
    repeats the key of one with weight, so that it makes no node.
    """
    base = np.floor(positions.T + _SNAP)
    fractions = list(np.round((positions.T - base) / _SNAP) * _SNAP)
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    steps = [np.full(len(positions), stride) for stride in strides]
    for i, j in [(0, 1), (1, 2), (0, 1)][: 2 * len(shape) - 3 if len(shape) > 1 else 0]:
        swap = fractions[j] > fractions[i]
        for rows in (fractions, steps):
            rows[i], rows[j] = np.where(swap, rows[j], rows[i]), np.where(swap, rows[i], rows[j])
    weights = -np.diff([np.ones(len(positions)), *fractions, np.zeros(len(positions))], axis=0)
    weights[weights < 2 * _SNAP] = 0
    weights /= weights.sum(axis=0)
    keys = np.cumsum([(strides @ base).astype(np.int64), *steps], axis=0)
    used = weights > 0
    return np.where(used, keys, (keys * used).max(axis=0)).T, weights.T
