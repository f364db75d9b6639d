"""A file's tagged elements and node sets as facets of the cells."""

from collections import defaultdict

import numpy as np

from .contents import Block, Contents
from .rows import find_cells, unshared
from .shapes import FACET_SHAPE


def facet_tags(
    contents: Contents, cells: Block, new_row: np.ndarray, notes: list[str]
) -> dict[str, np.ndarray]:
    """`new_row` gives each node's index among the vertices of `cells`, or -1."""
    tags = _from_elements(contents, cells, new_row, notes)
    for name, nodes in contents.node_sets.items():
        if name not in tags:
            facets = _facets_within(cells, new_row[nodes], len(new_row))
            if len(boundary := facets[unshared(facets)]):
                tags[name] = boundary
    return tags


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
    chosen = np.zeros(node_count, bool)
    chosen[vertices[vertices >= 0]] = True
    corner_is_chosen = chosen[cells.nodes.T]
    return np.concatenate(
        [
            cells.nodes[corner_is_chosen[list(facet)].all(axis=0)][:, facet]
            for facet in cells.shape.facets
        ]
    )
