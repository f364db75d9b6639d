"""A file's tagged elements and node sets as facets, edges and points of the cells."""

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from tgss_fem.quoting import printable

from .contents import Block, Contents
from .geometry import in_three_dimensions
from .rows import find_cells, first_equal_cell
from .shapes import EDGES, FACET_SHAPE, INTERVAL, VERTEX, Shape

type _Parts = tuple[tuple[int, ...], ...]  # the corners of a cell's facets, or of its edges


class Tagging:
    """`new_row` gives each node's index among the vertices of `cells`, or -1."""

    def __init__(self, contents: Contents, cells: Block, new_row: np.ndarray) -> None:
        self._contents, self._cells, self._new_row = contents, cells, new_row
        self._strays: dict[str, set[str]] = defaultdict(set)
        shape = cells.shape
        self.facets = self._from_elements("facets", FACET_SHAPE[shape], shape.facets)
        self.edges = self._from_elements("edges", INTERVAL, EDGES[shape]) if shape in EDGES else {}
        self.points: dict[str, np.ndarray] = {}
        self.node_sets: dict[str, dict[int, np.ndarray]] = {}
        if vertices := [block for block in contents.blocks if block.shape == VERTEX]:
            nodes = np.concatenate([block.nodes[:, 0] for block in vertices])
            for name, rows in joined_tags(vertices).items():
                self._add_points(name, nodes[rows])
        for name, nodes in contents.node_sets.items():
            self._add_points(name, nodes)
        sets = {name: at for name, at in contents.node_sets.items() if name not in self.facets}
        if sets:
            boundary = _boundary(cells, len(new_row))
            for name, nodes in sets.items():
                self._add_node_set(name, nodes, boundary)

    def notes(self) -> list[str]:
        return [
            f"elements tagged {', '.join(repr(printable(name)) for name in sorted(names)[:8])} "
            f"that are not {kind} of any cell are left out"
            for kind, names in self._strays.items()
        ]

    @cached_property
    def _cells_at_nodes(self) -> Any:
        from scipy.sparse import csc_array

        nodes, shape = self._cells.nodes, (len(self._new_row), len(self._cells.nodes))
        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        return csc_array((np.ones(nodes.size, bool), nodes.ravel(), starts), shape=shape).tocsr()

    def _add_points(self, name: str, nodes: np.ndarray) -> None:
        if len(nodes):
            self.points[name] = in_three_dimensions(self._contents.points[np.unique(nodes)])

    def _add_node_set(self, name: str, nodes: np.ndarray, boundary: np.ndarray) -> None:
        """Outer facets first; then, for the nodes that are left, whatever joins them to others."""
        shape, chosen = self._cells.shape, _mask(self._new_row[nodes], len(self._new_row))
        outer = boundary[chosen[boundary].all(axis=1)]
        if len(outer):
            self.facets[name] = outer
        left = chosen & ~_mask(outer.ravel(), len(chosen))
        if not left.any():
            return
        near = np.unique(self._cells_at_nodes[np.flatnonzero(left)].indices)
        nearby = Block(shape, self._cells.nodes[near], near)
        spanned = {shape.dimension - 1: outer}
        kinds: list[tuple[int, _Parts]] = [(shape.dimension, (tuple(range(shape.corners)),))]
        kinds += [(shape.dimension - 1, shape.facets), (1, EDGES.get(shape, ()))]
        for dimension, parts in kinds:
            if parts:
                found = _within(nearby, parts, chosen)
                found = found[left[found].any(axis=1)]
                found = found[first_equal_cell(found) == np.arange(len(found))]
                left[found] = False
                spanned[dimension] = np.concatenate([spanned.get(dimension, found[:0]), found])
        lone = np.flatnonzero(left)[:, None]
        spanned[0] = np.concatenate([spanned.get(0, lone[:0]), lone])
        self.node_sets[name] = {of: corners for of, corners in spanned.items() if len(corners)}

    def _from_elements(self, kind: str, shape: Shape, parts: _Parts) -> dict[str, np.ndarray]:
        tagged = [
            b for b in self._contents.blocks if b.tags and b.shape.dimension == shape.dimension
        ]
        for block in tagged:
            if block.shape != shape:
                self._strays[kind] |= block.tags.keys()
        tags = {}
        if fitting := [block for block in tagged if block.shape == shape]:
            listed = self._new_row[np.concatenate([block.corners for block in fitting])]
            entities = _within(self._cells, parts, _mask(listed.ravel(), len(self._new_row)))
            found = find_cells(listed, entities)
            for name, members in joined_tags(fitting).items():
                rows = np.unique(found[members])
                if (rows < 0).any():
                    self._strays[kind].add(name)
                if (rows >= 0).any():
                    tags[name] = entities[rows[rows >= 0]]
        return tags


def are_facets(elements: Block, cells: list[Block], node_count: int) -> np.ndarray:
    chosen = _mask(elements.corners.ravel(), node_count)
    facets = [
        _within(block, block.shape.facets, chosen)
        for block in cells
        if FACET_SHAPE.get(block.shape) == elements.shape
    ]
    return find_cells(elements.corners, np.concatenate([elements.corners[:0], *facets])) >= 0


def joined_tags(blocks: list[Block]) -> dict[str, np.ndarray]:
    """The rows of each tag once the blocks are put end to end."""
    members, start = defaultdict(list), 0
    for block in blocks:
        for name, rows in block.tags.items():
            members[name].append(start + rows)
        start += len(block.nodes)
    return {name: rows for name, parts in members.items() if len(rows := np.concatenate(parts))}


def _boundary(cells: Block, node_count: int) -> np.ndarray:
    """The facets that belong to one cell only."""
    # A sum of random 64-bit keys names a facet in any corner order, in a third of the memory.
    keys = np.random.default_rng(0).integers(2**64, size=node_count, dtype=np.uint64)
    facets = np.array(cells.shape.facets)
    sums = np.zeros((len(facets), len(cells.nodes)), np.uint64)
    for side, facet in enumerate(facets):
        for corner in facet:
            sums[side] += keys[cells.nodes[:, corner]]
    ordered = np.sort(sums, axis=None)
    differs = np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])
    single = ordered[differs[1:] & differs[:-1]]
    if not len(single):
        return np.empty((0, facets.shape[1]), np.int64)
    is_single = [single.take(np.searchsorted(single, row), mode="clip") == row for row in sums]
    sides, rows = np.nonzero(is_single)
    return cells.nodes[rows[:, None], facets[sides]]


def _mask(vertices: np.ndarray, node_count: int) -> np.ndarray:
    chosen = np.zeros(node_count, bool)
    chosen[vertices[vertices >= 0]] = True
    return chosen


def _within(cells: Block, parts: _Parts, chosen: np.ndarray) -> np.ndarray:
    """The cells' parts that have only chosen corners; shared ones come more than once."""
    corner_is_chosen = chosen[cells.nodes.T]
    return np.concatenate(
        [cells.nodes[corner_is_chosen[list(part)].all(axis=0)][:, part] for part in parts]
    )
