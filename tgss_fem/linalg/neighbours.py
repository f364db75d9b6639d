"""The nearest neighbours among points that are spread over the ranks, whatever the partition."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from tgss_fem.linalg.hashing import standard_normal, uniform
from tgss_fem.parallel import Array, Comm, bounding_box


class Neighbours:
    """This rank's points (n, d), with a key for each. Every method is collective."""

    def __init__(self, comm: Comm, positions: Array, keys: Array) -> None:
        self.comm, self.positions, self.keys = comm, positions, keys
        self.own = len(keys)
        self.count: int = comm.allreduce(self.own)

    @cached_property
    def _tree(self) -> KDTree:
        # On a regular grid, the keys and not the partition decide between equally near points.
        low, high = bounding_box(self.comm, self.positions)
        shake = [standard_normal(self.keys, 1, axis) for axis in range(len(low))]
        unit = (self.positions - low) / ((high - low).max() or 1.0)
        return KDTree(unit + 1e-8 * np.transpose(shake), balanced_tree=False, compact_nodes=False)

    def sample(self, count: int) -> Array:
        """The indices of this rank's share of about so many points, drawn at random."""
        return np.flatnonzero(uniform(self.keys, 2) * self.count <= count)

    def around(self, which: Array, count: int) -> Callable[[Array], Array]:
        """A map from a value at each point to those at the `count` nearest others of some of this
        rank's points, nearest first.
        """
        tree, wanted, comm = self._tree, np.arange(min(count, self.count - 1) + 1), self.comm
        answers = [tree.query(asked, k=wanted + 1) for asked in comm.allgather(tree.data[which])]
        distances = np.hstack(comm.alltoall([distances for distances, _ in answers]))
        order, nearest = np.argsort(distances, axis=1)[:, wanted[1:]], [near for _, near in answers]

        def gathered(values: Array) -> Array:
            padded = np.append(values, 0.0)  # for the neighbours that a rank lacks
            offers = np.hstack(comm.alltoall([padded[near] for near in nearest]))
            return np.take_along_axis(offers, order, axis=1)

        return gathered

    def sampled(self, values: Array) -> Array:
        """The finite ones among a sample of the values that is small enough for every rank."""
        sample = np.concatenate(self.comm.allgather(values[self.sample(5_000)]))
        return sample[np.isfinite(sample)]

    def quantiles(self, values: Array, levels: list[float]) -> Array:
        sample = self.sampled(values)
        return np.quantile(sample, levels) if len(sample) else np.zeros(len(levels))
