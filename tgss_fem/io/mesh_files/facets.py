"""A file's tagged elements and node sets as facets of the cells."""

from collections import defaultdict

import numpy as np

from .contents import Block, Contents
from .rows import find_cells
from .shapes import FACET_SHAPE


def facet_tags(
    contents: Contents, cells: Block, new_row: np.ndarray, notes: list[str]
) -> dict[str, np.ndarray]:
    """`new_row` gives each node's index among the vertices of `cells`, or -1."""
    tags = _from_elements(contents, cells, new_row, notes)
    node_sets = {name: nodes for name, nodes in contents.node_sets.items() if name not in tags}
    if node_sets:
        boundary = _boundary(cells, len(new_row))
        for name, nodes in node_sets.items():
            inside = _mask(new_row[nodes], len(new_row))[boundary].all(axis=1)
            if inside.any():
                tags[name] = boundary[inside]
    return tags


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


def _from_elements(
    contents: Contents, cells: Block, new_row: np.ndarray, notes: list[str]
) -> dict[str, np.ndarray]:
    facet_shape = FACET_SHAPE[cells.shape]
    tagged = [b for b in contents.blocks if b.tags and b.shape.dimension == facet_shape.dimension]
    fitting = [block for block in tagged if block.shape == facet_shape]
    strays = {name for block in tagged if block.shape != facet_shape for name in block.tags}
    tags = {}
    if fitting:
        listed = new_row[np.concatenate([block.corners for block in fitting])]
        facets = _facets_within(cells, listed.ravel(), len(new_row))
        found = find_cells(listed, facets)
        members, start = defaultdict(list), 0
        for block in fitting:
            for name, rows in block.tags.items():
                members[name].append(found[start + rows])
            start += len(block.nodes)
        for name, parts in members.items():
            rows = np.unique(np.concatenate(parts))
            if (rows < 0).any():
                strays.add(name)
            if (rows >= 0).any():
                tags[name] = facets[rows[rows >= 0]]
    if strays:
        notes.append(
            f"elements tagged {', '.join(map(repr, sorted(strays)[:8]))} that are not facets of "
            "any cell are left out"
        )
    return tags


def _facets_within(cells: Block, vertices: np.ndarray, node_count: int) -> np.ndarray:
    """The cells' facets that have all their corners among these; inner ones come twice."""
    corner_is_chosen = _mask(vertices, node_count)[cells.nodes.T]
    return np.concatenate(
        [
            cells.nodes[corner_is_chosen[list(facet)].all(axis=0)][:, facet]
            for facet in cells.shape.facets
        ]
    )
