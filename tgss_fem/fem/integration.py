"""Integrals of a function over each cell, on pieces that are halved where it jumps or peaks.

Each piece is sampled by two rules of degree 2: Gauss's, which gives the value, and one on its
corners and centre. Where they differ the piece is split, and so it is where bounds on the function
leave room for far more than the samples show.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

from mpi4py import MPI

import basix
import numpy as np

from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import ASKEW
from tgss_fem.parallel import Array, chunks, reduced

# A piece is split if the rules differ by this share of its cell's integral.
TOLERANCE = 1e-4
# No round of splitting makes more pieces than this, or than there are cells; the worst go first.
MOST_PIECES = 200_000
_ROUNDS = 30
# Bounds are loose, so they count only if they exceed the samples by this many times their spread.
_LOOSENESS = 4
_BATCH = 5_000
# In a tile of so many cells across, bounds may show that there is nothing to sample.
_TILE = 3
# Corners are sampled this far inside, so that a jump along a facet counts as none.
INSET = 1e-6
_FACETS = {2: "interval", 3: "triangle", 4: "quadrilateral"}


@dataclass(frozen=True)
class Integrand:
    """A function of points (3, n). It is called equally often on all ranks.

    Attributes:
        bounds: Its least and greatest values in the boxes with these low and high corners (3, n).
        depth: For one that is slow to call: every cell is halved so often, and sampled only then.
        is_region: It is 0 outside a region. In a box, both rules may agree by chance across that
            edge.
    """

    values: Callable[[Array], Array]
    bounds: Callable[[Array, Array], tuple[Array, Array]] | None = None
    depth: int | None = None
    is_region: bool = False


@dataclass(frozen=True)
class Moments:
    """Integrals over this rank's cells.

    Attributes:
        linear: ∫ f φ_i for each corner i of each cell.
        square: ∫ f² over all ranks.
        error: An estimate of the error of ∫ f over all ranks.
    """

    linear: Array
    square: float
    error: float


@dataclass(frozen=True)
class _Rules:
    """Points and pieces are given by the values of a cell's shape functions at them."""

    element: basix.finite_element.FiniteElement
    points: Array
    gauss: Array
    difference: Array
    children: Array


@dataclass(frozen=True)
class _Pieces:
    """Parts of `cells` that each are this `share` of one. Whole cells share one row of corners."""

    cells: Array
    corners: Array
    share: float

    def split(self, chosen: Array, children: Array) -> "_Pieces":
        parents = np.broadcast_to(self.corners, (len(chosen), *children.shape[1:]))[chosen]
        corners = (children @ parents[:, None]).reshape(-1, *children.shape[1:])
        return _Pieces(
            np.repeat(self.cells[chosen], len(children)), corners, self.share / len(children)
        )


def _shapes(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    return element.tabulate(0, np.ascontiguousarray(points, dtype=float))[0, :, :, 0]


@cache
def _rules(cell_name: str) -> _Rules:
    cell = basix.CellType[cell_name]
    element, corners = basix.create_element(basix.ElementFamily.P, cell, 1), basix.geometry(cell)
    count, dimension = corners.shape
    points, weights = basix.make_quadrature(cell, 2)
    rim = (1 - INSET) * np.eye(count) + INSET / count
    if count == dimension + 1:
        on_rim, children = 1 / (dimension + 2), _simplex_children(count)
    else:
        halves = product((0, 1), repeat=dimension)
        on_rim, children = 1 / 3, np.array([_shapes(element, (corners + h) / 2) for h in halves])
    gauss = weights / weights.sum()
    return _Rules(
        element,
        np.vstack([_shapes(element, points), rim, np.full(count, 1 / count)]),
        gauss,
        np.concatenate([-gauss, np.full(count, on_rim / count), [1 - on_rim]]),
        children,
    )


def _simplex_children(count: int) -> Array:
    """Halving all edges gives a child at each corner, and fills the middle with equal ones."""
    children = [[(k, other) for other in range(count)] for k in range(count)]
    if count == 3:
        children.append([(0, 1), (1, 2), (0, 2)])
    elif count == 4:
        ring = [(0, 1), (1, 2), (2, 3), (0, 3)]
        children += [[(0, 2), (1, 3), ring[k - 1], ring[k]] for k in range(4)]
    return np.eye(count)[np.array(children)].mean(axis=2)


class CellIntegrator:
    """Integration over this rank's cells, with the same samples on any number of ranks.

    Args:
        facets: The corners of some facets, to stand in for the cells.
    """

    def __init__(self, nodes: Nodes, facets: Array | None = None) -> None:
        kind, cells = nodes.mesh.topology.cell_type.name, nodes.cells
        if facets is not None:
            kind, cells = _FACETS[facets.shape[1]], facets
        self._nodes, self._rules = nodes, _rules(kind)
        self._dimension = nodes.dimension - (facets is not None)
        self._simplex = cells.shape[1] == self._dimension + 1
        self._order = np.broadcast_to(np.arange(cells.shape[1]), cells.shape)
        if self._simplex:  # the partition may reorder the corners
            self._order = np.argsort(((nodes.coordinates - nodes.low) @ ASKEW)[cells], axis=1)
        self._cells = np.take_along_axis(cells, self._order, axis=1)
        self._columns = np.ascontiguousarray(nodes.coordinates.T)
        self._budget = max(MOST_PIECES, nodes.comm.allreduce(len(cells)))
        centre = np.full((1, 1, cells.shape[1]), 1 / cells.shape[1])
        parts = chunks(len(self._cells))
        if self._simplex:
            self.volumes = np.concatenate([self._stretch(p, centre)[:, 0] for p in parts])
        else:
            self.volumes = np.concatenate([self._masses(p).sum(axis=(1, 2)) for p in parts])

    def moments(self, f: Integrand, everywhere: bool, tolerance: float = TOLERANCE) -> Moments:
        """With `everywhere`, small values of f matter as much as large ones, as for a diffusion."""
        comm, (count, corners) = self._nodes.comm, self._cells.shape
        linear, done, square, error = np.zeros((count, corners)), np.zeros(count), 0.0, 0.0
        cells = np.arange(count) if everywhere else self._not_negligible(f)
        pieces = _Pieces(cells, np.eye(corners)[None], 1.0)
        for _ in range(f.depth or 0):
            pieces = pieces.split(np.ones(len(pieces.cells), dtype=bool), self._rules.children)
        for remaining in reversed(range(_ROUNDS if f.depth is None else 1)):
            parts, squares, sizes, errors, hidden = self._sample(f, pieces)
            so_far = done + np.bincount(pieces.cells, sizes, count)
            total, total_square = reduced(comm, np.array([so_far.sum(), so_far @ so_far]))
            # Beside a peak, its tails do not matter.
            typical = 0.0 if everywhere or not total else total_square / total
            allowed = np.maximum(tolerance * np.maximum(so_far[pieces.cells], typical), 1e-100)
            excess = np.maximum(errors, np.minimum(hidden, 1e100)) / allowed
            if not total and f.bounds is None:
                excess += 2  # a peak that no sample has met may lie anywhere
            split = self._affordable(excess) & (remaining > 0)
            ends = pieces.cells[~split]
            for corner in range(corners):
                linear[:, corner] += np.bincount(ends, parts[~split, corner], count)
            done += np.bincount(ends, sizes[~split], count)
            square, error = square + squares[~split].sum(), error + errors[~split].sum()
            if not comm.allreduce(split.sum()):
                break
            pieces = pieces.split(split, self._rules.children)
        np.put_along_axis(unsorted := np.empty_like(linear), self._order, linear, axis=1)
        return Moments(unsorted, *map(float, reduced(comm, [square, error])))

    def rule_size(self, degree: int) -> int:
        """The number of points of the form compiler's rule."""
        return len(basix.make_quadrature(self._rules.element.cell_type, degree)[1])

    def rule_error(self, f: Integrand, exact: Moments, degree: int) -> float:
        """By what share the form compiler's rule of this degree misses the moments."""
        element, sums = self._rules.element, np.zeros(2)
        points, weights = basix.make_quadrature(element.cell_type, degree)
        shapes = _shapes(element, points)
        moments = np.take_along_axis(exact.linear, self._order, axis=1)
        cells = np.flatnonzero(moments.any(axis=1))
        for own in (cells[part] for part in chunks(len(cells), _BATCH // 4)):
            x = self._columns.take(self._cells[own], axis=1) @ shapes.T
            values = f.values(x.reshape(3, -1)).reshape(x.shape[1:])
            stretch = self.volumes[own, None] if self._simplex else self._stretch(own, shapes[None])
            found = (weights / weights.sum() * stretch * values) @ shapes
            sums += np.abs(found - moments[own]).sum(), np.abs(moments[own]).sum()
        missed, size = reduced(self._nodes.comm, sums)
        return float(missed / size) if size else 0.0

    def projection(self, linear: Array) -> Array:
        """The corner values of the function, linear in each cell, that has these moments."""
        corners = linear.shape[1]
        if self._simplex:  # the inverse of the mass matrix |K| (I + 11ᵀ)/(n (n + 1))
            spread = (corners + 1) * linear - linear.sum(axis=1, keepdims=True)
            return corners * spread / self.volumes[:, None]
        parts = chunks(len(linear))
        solved = [np.linalg.solve(self._masses(part), linear[part, :, None]) for part in parts]
        return np.concatenate(solved)[..., 0]

    @cached_property
    def _tiles(self) -> tuple[Array, Array, Array]:
        """The tile of each cell, and the low and the high corner of each tile's cells."""
        nodes, grid = self._nodes, self._nodes.grid
        firsts = (self._columns.take(self._cells[:, 0], axis=1).T - nodes.low)[:, nodes.axes]
        keys = replace(grid, spacing=_TILE * grid.spacing).nearest_keys(firsts)
        distinct, tiles = np.unique(keys, return_inverse=True)
        low, high = np.full((2, 3, len(distinct)), [[[np.inf]], [[-np.inf]]])
        for axis, corners in product(range(3), self._cells.T):
            np.minimum.at(low[axis], tiles, values := self._columns[axis].take(corners))
            np.maximum.at(high[axis], tiles, values)
        return tiles, low, high

    def _not_negligible(self, f: Integrand) -> Array:
        """All cells but those whose integral is surely lost in the rounding of another's."""
        if f.bounds is None:
            return np.arange(len(self._cells))
        tiles, *box = self._tiles
        low, high = (np.broadcast_to(bound, box[0].shape[1]) for bound in f.bounds(*box))
        surely = np.fmax.reduce(np.maximum(low, -high)[tiles] * self.volumes, initial=0)
        rounding = np.finfo(float).eps * reduced(self._nodes.comm, surely, MPI.MAX)
        return np.flatnonzero(~(np.maximum(-low, high)[tiles] * self.volumes <= rounding))

    def _affordable(self, excess: Array) -> Array:
        """Those with an excess over 1, or over the least power of 2 that fits the budget."""
        grades = np.ceil(np.log2(np.clip(excess, 1, 2.0**63))).astype(int)
        above = np.cumsum(reduced(self._nodes.comm, np.bincount(grades, minlength=65))[::-1])[::-1]
        return grades >= max(np.argmax(above * len(self._rules.children) <= self._budget), 1)

    def _sample(self, f: Integrand, pieces: _Pieces) -> list[Array]:
        """For each piece: ∫ f φ_i, ∫ f², ∫ |f|, how the rules differ, and what they may miss."""
        rules, share, found = self._rules, pieces.share, []
        inner, most = slice(len(rules.gauss)), max(self._nodes.comm.allgather(len(pieces.cells)))
        for part in chunks(most, _BATCH if f.depth is None else max(most, 1)):
            own = pieces.cells[part]
            x = self._columns.take(self._cells[own], axis=1)
            if share < 1:
                x = np.einsum("pij,dpj->dpi", pieces.corners[part], x)
            x = rules.points @ x.transpose(0, 2, 1)
            values = f.values(x.reshape(3, -1)).reshape(len(rules.points), len(own))
            shapes = rules.points[inner] @ (pieces.corners[part] if share < 1 else pieces.corners)
            stretch = self.volumes[own, None] if self._simplex else self._stretch(own, shapes)
            weighted, sizes = (
                share * rules.gauss * stretch * values[inner].T,
                share * self.volumes[own],
            )
            edge = (
                f.is_region * (values.any(axis=0) > values.all(axis=0)) * np.abs(values).max(axis=0)
            )
            found.append(
                [
                    (weighted[:, None] @ shapes)[:, 0] if share < 1 else weighted @ shapes[0],
                    np.einsum("pq,qp->p", weighted, values[inner]),
                    np.abs(weighted) @ np.ones(len(rules.gauss)),
                    np.maximum(np.abs(rules.difference @ values), edge / len(rules.points)) * sizes,
                    _unseen(f, x, values) * sizes,
                ]
            )
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def _stretch(self, cells: Array | slice, shapes: Array) -> Array:
        """A cell's measure, were it everywhere stretched as it is at each of these points."""
        element, corners = self._rules.element, self._nodes.coordinates[self._cells[cells]]
        places = (shapes @ basix.geometry(element.cell_type)).reshape(-1, self._dimension)
        slopes = element.tabulate(1, places)[1:, :, :, 0].transpose(1, 0, 2)
        slopes = slopes.reshape(*shapes.shape[:2], *slopes.shape[1:])
        tangents = slopes @ (corners - corners[:, :1])[:, None]
        gram = tangents @ tangents.swapaxes(-1, -2)
        return np.sqrt(np.abs(np.linalg.det(gram))) * basix.cell.volume(element.cell_type)

    def _masses(self, cells: slice) -> Array:
        element = self._rules.element
        points, weights = basix.make_quadrature(element.cell_type, 4)
        shapes = _shapes(element, points)
        weights = weights / weights.sum() * self._stretch(cells, shapes[None])
        return np.einsum("pq,qi,qj->pij", weights, shapes, shapes, optimize=True)


def _unseen(f: Integrand, points: Array, values: Array) -> Array | float:
    """How far f may lie beyond its samples, where that is more than loose bounds explain."""
    if f.bounds is None:
        return 0.0
    low, high = f.bounds(points.min(axis=1), points.max(axis=1))
    least, most = values.min(axis=0), values.max(axis=0)
    beyond = np.fmax(least - low, high - most)
    return np.where(beyond > _LOOSENESS * (most - least), beyond, 0.0)
