"""Find the cells that hold given points, and the weights that interpolate there.

Every test is relative to the size of a cell, so units and offsets do not matter.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from tgss_fem.fem.nodes import Nodes
from tgss_fem.linalg.hashing import distinct_rows
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, ask, chunks

# A point may lie this far outside, in radii of a cell: a curved wall bulges past its polygon.
_REACH = 0.2
_INSIDE = 1e-7
# The search among up to so many cells is kept for the next experiment's points.
_MOST_KEPT = 500_000
_searches: "WeakKeyDictionary[Nodes, _Search]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Located:
    """Points after they went to the ranks that hold their cells.

    Attributes:
        found: For each point that this rank passed in, whether it is in the mesh.
        rows: The rows of `payload` that belong to the points now on this rank.
        cells: Their local cells.
        weights: The values of those cells' shape functions.
    """

    found: Array
    rows: Array
    cells: Array
    weights: Array

    def matrix(self, nodes: Nodes) -> Sparse:
        """From nodal values to the values at this rank's points."""
        return nodes.interpolation(nodes.cells[self.cells], self.weights)


def locate(nodes: Nodes, points: Array, payload: Array) -> Located:
    """Send each row of `payload` to the one rank whose cell is nearest to the row's point.

    Points have three coordinates, of which only those along the mesh's axes count. Collective.
    """
    comm, axes = nodes.comm, list(nodes.axes)
    search = _searches.get(nodes) or _Search(nodes)
    if len(nodes.cells) <= _MOST_KEPT:
        _searches[nodes] = search
    points = (points.take(axes, axis=1) - nodes.low[axes]) / nodes.length
    candidates = [
        np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        for low, high in comm.allgather(search.box)
    ]
    asked = np.concatenate(candidates)
    ranks = np.repeat(np.arange(comm.size), [len(each) for each in candidates])
    hits: list[Array] = []

    def nearest(received: Array, _: Array) -> Array:
        hits.extend(search.nearest(received))
        return hits[0]

    distances = ask(comm, ranks, points[asked], nearest)
    won = np.zeros(len(asked), dtype=bool)
    won[_least_in_groups(asked, distances)] = True
    won &= np.isfinite(distances)
    found = np.zeros(len(points), dtype=bool)
    found[asked[won]] = True

    def keep(received: Array, _: Array) -> Array:
        kept = received[:, 0] > 0
        hits[:] = received[kept, 1:], hits[1][kept], hits[2][kept]
        return kept

    ask(comm, ranks, np.column_stack([won, payload[asked]]), keep)
    return Located(found, *hits)


def locate_repeated(nodes: Nodes, points: Array, payload: Array) -> tuple[Located, Array]:
    """The same where many rows share a point, which is then sought once. Also returns a number for
    each row that is now on this rank, which is equal for equal points.
    """
    comm, (first, which) = nodes.comm, distinct_rows(points[:, nodes.axes])
    senders = np.column_stack([np.full(len(first), comm.rank), np.arange(len(first))])
    once = locate(nodes, points[first], np.hstack([senders, points[first]]))
    holders, kept = np.zeros((len(first), 2), dtype=int), []

    def note(received: Array, ranks: Array) -> Array:
        holders[received[:, 0]] = np.column_stack([ranks, received[:, 1]])
        return ranks

    def keep(received: Array, ranks: Array) -> Array:
        kept.append(received)
        return ranks

    ranks, numbers = once.rows[:, :2].T.astype(int)
    ask(comm, ranks, np.column_stack([numbers, np.arange(len(numbers))]), note)
    found = once.found[which]
    ranks, places = holders[which[found]].T
    ask(comm, ranks, places, keep)
    ask(comm, ranks, payload if found.all() else payload[found], keep)
    places, rows = kept
    same = distinct_rows(once.rows[:, 2:][:, nodes.axes])[1]
    return Located(found, rows, once.cells[places], once.weights[places]), same[places]


def _least_in_groups(groups: Array, values: Array) -> Array:
    """The index of one least value in each group."""
    least = np.full(groups.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, groups, values)
    winners = np.flatnonzero(values == least[groups])
    chosen = np.full(len(least), len(groups))
    np.minimum.at(chosen, groups[winners], winners)
    return chosen[chosen < len(groups)]


class _Search:
    """This rank's cells, in coordinates that make the whole mesh's longest side 1."""

    def __init__(self, nodes: Nodes) -> None:
        axes = list(nodes.axes)
        # Row by row in memory, or each `take` would first copy all of it.
        self._x = (nodes.coordinates.take(axes, axis=1) - nodes.low[axes]) / nodes.length
        self._cells, self._dimension = nodes.cells, nodes.dimension
        self._centres = np.empty((len(nodes.cells), len(axes)))
        self._radii = np.empty(len(nodes.cells))
        for part in chunks(len(nodes.cells)):
            corners = self._x.take(self._cells[part].T, axis=0)
            self._centres[part] = centres = corners.mean(axis=0)
            corners -= centres
            self._radii[part] = np.sqrt(np.einsum("kcd,kcd->kc", corners, corners).max(axis=0))
        self._widest = self._radii.max(initial=0)
        margin = _REACH * self._widest
        self.box = (
            np.array([x.min(initial=np.inf) for x in self._x.T]) - margin,
            np.array([x.max(initial=-np.inf) for x in self._x.T]) + margin,
        )

    @cached_property
    def _centres_tree(self) -> KDTree:
        return _tree(self._centres)

    def nearest(self, points: Array) -> tuple[Array, Array, Array]:
        """Each point's distance from its cell (infinite if out of reach), the cell and weights."""
        distances, cells = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.int64)
        weights = np.zeros((len(points), self._cells.shape[1]))

        def consider(which: Array, candidates: Array, exact: bool = False) -> None:
            for part in chunks(len(which)) if len(which) else ():
                i, cell = which[part], candidates[part]
                distance, weight = self._project(points[i], cell, exact)
                best = _least_in_groups(np.unique(i, return_inverse=True)[1], distance)
                best = best[distance[best] < distances[i[best]]]
                distances[i[best]], cells[i[best]] = distance[best], cell[best]
                weights[i[best]] = weight[best]

        if not len(points) or not len(self._cells):
            return distances, cells, weights
        # Most points are in the cell with the nearest centre, and nearly all in one of the next.
        tree, reach = self._centres_tree, (1 + _REACH) * self._widest
        pending = _in_spatial_order(points)
        for ranks in ([1], [2, 3, 4], list(range(5, 4 * 2**self._dimension))):
            _, near = tree.query(points[pending], k=ranks, distance_upper_bound=reach)
            exists = near < len(self._cells)
            consider(np.repeat(pending, exists.sum(axis=1)), near[exists])
            pending = pending[exists[:, -1] & (distances[pending] > 0)]
        # Where cell sizes vary, the cells look for the remaining points: that misses none.
        if len(pending := np.flatnonzero(distances > 0)):
            tree, radii = _tree(points[pending]), (1 + _REACH) * self._radii
            near = np.flatnonzero(tree.query_ball_point(self._centres, radii, return_length=True))
            for part in (near[rows] for rows in chunks(len(near))):
                lists = tree.query_ball_point(self._centres[part], radii[part])
                which = np.fromiter(chain.from_iterable(lists), dtype=np.int64)
                consider(pending[which], np.repeat(part, [len(each) for each in lists]), True)
        return distances, cells, weights

    def _project(self, points: Array, cells: Array, exact: bool) -> tuple[Array, Array]:
        """The distance to a nearby point of each cell, and the shape functions' values there.

        With `exact`, that point of a simplex is the nearest one, which takes longer.
        """
        corners = self._x.take(self._cells.take(cells, axis=0), axis=0) - points[:, None]
        simplex = corners.shape[1] == self._dimension + 1
        weights = _simplex_weights(corners, exact) if simplex else _box_weights(corners)
        gaps = np.einsum("pk,pkd->pd", weights, corners)
        distances, radii = np.sqrt(np.einsum("pd,pd->p", gaps, gaps)), self._radii[cells]
        distances[distances <= _INSIDE * radii] = 0
        distances[~(distances <= _REACH * radii)] = np.inf
        return distances, weights


def _tree(points: Array) -> KDTree:
    return KDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)


def _in_spatial_order(points: Array) -> Array:
    """Neighbours in this order meet the same parts of the tree, which then stay in the cache."""
    side = int(60_000 ** (1 / points.shape[1]))
    tiles = np.ravel_multi_index((points.T * side).astype(int), [side] * points.shape[1], "clip")
    return np.argsort(tiles.astype(np.uint16), kind="stable")


def _least_squares(columns: Array, target: Array) -> Array:
    """For each p the t that brings Σ_k t_k columns[p, k] nearest to target[p]."""
    gram = np.einsum("pkd,pld->pkl", columns, columns)
    gram += (1e-15 * np.einsum("pkk->p", gram) + 1e-300)[:, None, None] * np.eye(gram.shape[1])
    return np.linalg.solve(gram, np.einsum("pkd,pd->pk", columns, target)[..., None])[..., 0]


def _simplex_weights(corners: Array, exact: bool) -> Array:
    """Barycentric coordinates of the origin, with negative ones cut off.

    On a thin cell that can land far along it, so `exact` searches the faces that see the origin.
    """
    t = _least_squares(corners[:, 1:] - corners[:, :1], -corners[:, 0])
    weights = np.column_stack([1 - t.sum(axis=1), t])
    if exact and corners.shape[1] > 2:
        least = np.full(len(corners), np.inf)
        for corner, beyond in enumerate(weights.T < 0):
            rows = np.flatnonzero(beyond)
            face = np.delete(corners[rows], corner, axis=1)
            on_face = _simplex_weights(face, exact)
            squares = np.sum(np.einsum("pk,pkd->pd", on_face, face) ** 2, axis=1)
            nearer = squares < least[rows]
            least[rows[nearer]] = squares[nearer]
            weights[rows[nearer]] = np.insert(on_face[nearer], corner, 0, axis=1)
    weights[weights < 1e-10] = 0
    return weights / weights.sum(axis=1, keepdims=True)


def _box_weights(corners: Array) -> Array:
    """Multilinear shape functions at the origin, by Gauss–Newton steps kept inside the cell."""
    dimension = corners.shape[1].bit_length() - 1
    high = (np.arange(corners.shape[1])[:, None] >> np.arange(dimension)) & 1 == 1

    def factors(t: Array) -> Array:
        return np.where(high, t[:, None], 1 - t[:, None])

    t = np.full((len(corners), dimension), 0.5)
    for _ in range(12):
        parts = factors(t)
        slopes = [
            np.delete(parts, k, axis=2).prod(axis=2) * (2 * high[:, k] - 1)
            for k in range(dimension)
        ]
        tangents = np.einsum("lpk,pkd->pld", np.array(slopes), corners)
        step = _least_squares(tangents, -np.einsum("pk,pkd->pd", parts.prod(axis=2), corners))
        t, previous = np.clip(t + step, 0, 1), t
        if np.abs(t - previous).max() < 1e-10:
            break
    return factors(t).prod(axis=2)
