"""Finds entities of a distributed mesh by their place, which partitioning does not change."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from scipy.spatial import KDTree

from tgss_fem.parallel import Array, ask, reduced

# Means of the same coordinates, taken in another order, differ by less than this many roundings.
_ROUNDINGS = 32
# The most entities that are looked for at one place, as on the lips of slits that cross.
_MOST_COINCIDENT = 8

type _Test = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class Marks:
    """Entities of one shape as a file gives them, on whichever rank read them.

    Attributes:
        rows: Each entity's corners, as rows of `points`.
        numbers: The corners' numbers in the mesh's own file, which tell the lips of a slit apart.
        slack: Without numbers, how far a corner may be off, as a share of the shortest edge.
    """

    points: Array
    rows: Array
    numbers: Array | None = None
    slack: float = 0.0


class _Index(NamedTuple):
    nodes: Array
    tree: KDTree
    boxes: list[tuple[Array, Array]]


class EntitySearch:
    """Every search is collective, and returns local indices on each rank that has the entity."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = mesh
        self._indices: dict[int, _Index] = {}
        largest = reduced(mesh.comm, np.abs(mesh.geometry.x).max(initial=0), MPI.MAX)
        self._rounding = _ROUNDINGS * float(np.spacing(largest))

    def corners(self, dimension: int, entities: Array) -> Array:
        """The coordinates (entities, corners, 3), in Basix's order."""
        return self._mesh.geometry.x[self._index(dimension).nodes[entities]]

    def marked(self, dimension: int, marks: Marks | None) -> tuple[Array, Array]:
        """The entities that any rank marks, and the midpoints of own marks that are none."""
        geometry, nodes = self._mesh.geometry, self._index(dimension).nodes
        count = nodes.shape[1]
        marks = marks or Marks(np.empty((0, 3)), np.empty((0, count), int))
        x = marks.points[marks.rows]
        numbers = np.full(marks.rows.shape, -1) if marks.numbers is None else marks.numbers
        reach = np.full(len(x), self._rounding)
        if marks.slack and count > 1:
            edges = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2)
            reach += marks.slack * edges.min(axis=1)
        details = np.column_stack([np.sort(numbers, axis=1), x.reshape(len(x), 3 * count)])

        def agrees(entities: Array, details: Array, reach: Array) -> Array:
            given, own = details[:, :count], nodes[entities]
            same = (np.sort(geometry.input_global_indices[own], axis=1) == given).all(axis=1)
            if (by_place := given[:, 0] < 0).any():
                theirs = details[by_place, count:].reshape(-1, count, 1, 3)
                gaps = np.linalg.norm(theirs - geometry.x[own[by_place]][:, None], axis=3)
                same[by_place] = gaps.min(axis=2).max(axis=1) <= reach[by_place]
            return same

        midpoints = x.mean(axis=1)
        entities, found = self._at(dimension, midpoints, reach, details, agrees)
        return entities, midpoints[~found]

    def pieces(self, dimension: int, coarser: "EntitySearch", parents: Array) -> Array:
        """The entities into which one refinement has cut the `parents` of the coarser mesh."""
        x = coarser.corners(dimension, parents)
        midpoints = (_piece_weights(dimension, x.shape[1]) @ x).reshape(-1, 3)
        reach = np.full(len(midpoints), self._rounding)
        entities = self._at(dimension, midpoints, reach, midpoints[:, :0], None)[0]
        top = self._mesh.topology.dim
        if dimension == top or not self._any_coincide(dimension, entities):
            return entities
        # Of the two lips of a slit, keep the one on the side of the parent.
        cells = self.pieces(top, coarser, coarser.incident(parents, dimension, top))
        return np.intersect1d(entities, self.incident(cells, top, dimension))

    def incident(self, entities: Array, dimension: int, other: int) -> Array:
        """The entities of the `other` dimension that touch these."""
        topology = self._mesh.topology
        topology.create_connectivity(dimension, other)
        return dolfinx.mesh.compute_incident_entities(topology, entities, dimension, other)

    def _any_coincide(self, dimension: int, entities: Array) -> bool:
        owned = entities[entities < self._mesh.topology.index_map(dimension).size_local]
        x = np.concatenate(self._mesh.comm.allgather(self.corners(dimension, owned).mean(axis=1)))
        return bool(len(KDTree(x).query_pairs(self._rounding, output_type="ndarray")))

    def _at(
        self, dimension: int, places: Array, reach: Array, details: Array, agrees: _Test | None
    ) -> tuple[Array, Array]:
        """The entities with their midpoints at any rank's places; which own places have one."""
        index, matches = self._index(dimension), []

        def answer(asked: Array, _: Array) -> Array:
            bound = 2 * asked[:, 3].max(initial=0)
            gaps, near = index.tree.query(
                asked[:, :3], _MOST_COINCIDENT, distance_upper_bound=bound
            )
            rows, columns = np.nonzero(gaps <= asked[:, 3:4])
            entities = near[rows, columns]
            if agrees is not None:
                same = agrees(entities, asked[rows, 4:], asked[rows, 3])
                rows, entities = rows[same], entities[same]
            matches.append(entities)
            return np.bincount(rows, minlength=len(asked)) > 0

        margin = reach[:, None]
        shares = [
            np.flatnonzero(((places >= low - margin) & (places <= high + margin)).all(axis=1))
            for low, high in index.boxes
        ]
        rows = np.concatenate(shares)
        ranks = np.repeat(np.arange(len(shares)), [len(share) for share in shares])
        questions = np.column_stack([places, reach, details])[rows]
        found = np.zeros(len(places), bool)
        found[rows[ask(self._mesh.comm, ranks, questions, answer)]] = True
        return np.unique(matches[0]).astype(np.int32), found

    def _index(self, dimension: int) -> _Index:
        if dimension not in self._indices:
            mesh, topology = self._mesh, self._mesh.topology
            topology.create_entities(dimension)
            topology.create_connectivity(dimension, topology.dim)
            topology.create_connectivity(topology.dim, dimension)
            known = topology.index_map(dimension)
            every = np.arange(known.size_local + known.num_ghosts, dtype=np.int32)
            count = len(basix.topology(mesh.basix_cell())[dimension][0])
            nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension, every)
            nodes = nodes[:, :count].reshape(len(every), count)
            x = reduce(np.add, (mesh.geometry.x[corner] for corner in nodes.T)) / count
            box = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
            tree = KDTree(x, balanced_tree=False, compact_nodes=False)
            self._indices[dimension] = _Index(nodes, tree, mesh.comm.allgather(box))
        return self._indices[dimension]


def _piece_weights(dimension: int, corners: int) -> Array:
    """The midpoints of the pieces of a halved entity, as weights of its corners."""
    if corners == 2**dimension:
        return reduce(np.kron, [np.array([[3, 1], [1, 3]]) / 4] * dimension, np.ones((1, 1)))
    own, centre = np.eye(corners), np.full(corners, 1 / corners)
    # What is left of a tetrahedron may be cut along any of three diagonals, into four pieces.
    inner = [
        centre / 2 + own[i] / 4 + (own[j] + own[k]) / 8
        for i, j, k in itertools.permutations(range(corners), 3)
        if j < k
    ]
    return np.vstack([(own + centre) / 2, inner if dimension == 3 else centre])
