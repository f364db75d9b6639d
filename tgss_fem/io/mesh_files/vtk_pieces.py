"""Joins the pieces of a partitioned VTK file, and leaves its slits open.

Each piece has its own copy of the nodes on its border. Two nodes at one place may also be the
lips of a slit, so a place alone decides only where nothing speaks against it.
"""

import numpy as np

from .contents import Contents
from .rows import first_equal_cell, first_equal_row, unshared

# The copies may differ by so many roundings, as each piece computes its own.
_ROUNDINGS = 64


def join_pieces(
    contents: Contents,
    pieces: np.ndarray,
    is_copy: np.ndarray,
    ids: np.ndarray | None,
    ghost_cells: list[np.ndarray],
) -> None:
    """For each node: its piece, whether it is flagged as a copy, and what may be its global ID.

    `ghost_cells` holds the corners of the copies of other pieces' cells.
    """
    places = _places(contents.points)
    is_used = np.zeros(len(places), bool)
    for block in contents.blocks:
        is_used[block.nodes] = True
    # Where copies on the borders are flagged, all other nodes are distinct.
    are_flagged = bool((is_copy & is_used).any()) or not pieces.any()
    if ids is not None and _are_global(ids, places):
        groups = first_equal_row(ids[:, None])
    else:
        rivals = np.where(is_copy, -1 - np.arange(len(places)), 0) if are_flagged else pieces
        # A border that is flagged nowhere still shows in the ghost cells beyond it.
        cells = [block.corners for block in contents.blocks if ghost_cells]
        shown = _components(len(places), _twins([*cells, *ghost_cells], places))
        groups = _groups(contents, places, pieces, rivals, shown)
        spare = is_copy & ~is_used & (np.bincount(groups, ~is_copy, len(groups)) == 0)[groups]
        owners = np.full(len(places), -1)
        owners[places[~is_copy]] = groups[~is_copy]
        groups = np.where(spare & (owners[places] >= 0), owners[places], groups)

    owners_first = np.argsort(is_copy, kind="stable")
    first = first_equal_row(groups[owners_first, None])
    is_first = first == np.arange(len(first))
    new_row = np.empty_like(first)
    new_row[owners_first] = (np.cumsum(is_first) - 1)[first]
    kept = owners_first[is_first]
    contents.points = contents.points[kept]
    contents.point_data = {name: values[kept] for name, values in contents.point_data.items()}
    for block in contents.blocks:
        block.nodes = new_row[block.nodes]


def _places(points: np.ndarray) -> np.ndarray:
    """The same number for the nodes at one place."""
    from scipy.spatial import KDTree

    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    reach = _ROUNDINGS * np.finfo(np.float64).eps * np.abs(points[finite]).max(initial=0)
    pairs = KDTree(points[finite], balanced_tree=False).query_pairs(reach, output_type="ndarray")
    return _components(len(points), finite[pairs])


def _components(count: int, pairs: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _are_global(ids: np.ndarray, places: np.ndarray) -> bool:
    """IDs that each piece counts for itself are the same at different places."""
    return bool((places[first_equal_row(ids[:, None])] == places).all())


def _groups(
    contents: Contents,
    places: np.ndarray,
    pieces: np.ndarray,
    rivals: np.ndarray,
    shown: np.ndarray,
) -> np.ndarray:
    """The same number for the copies of one node. Nodes with equal `rivals` are distinct."""

    def is_mixed(groups: np.ndarray) -> np.ndarray:
        clashes = np.zeros(len(groups), bool)
        for labels in (rivals, pieces) if pieces.any() else (rivals,):
            first = first_equal_row(np.column_stack([groups, labels]))
            clashes |= shown[first] != shown
        return (np.bincount(groups, clashes, len(groups)) > 0)[groups]

    every = np.arange(len(places))
    links = [np.column_stack([every, first_equal_row(shown[:, None])])]
    if (doubtful := is_mixed(places)).any():
        # Where a slit meets a border, each lip goes on across a free facet of its own.
        cells = [block for block in contents.blocks if block.shape.dimension == contents.dimension]
        parts = pieces
        if not pieces.any():  # pieces that were saved as one still do not hang together
            spokes = [b.nodes[:, [0, k]] for b in cells for k in range(b.shape.corners)]
            parts = _components(len(places), np.concatenate([links[0][:0], *spokes]))
        for size in {len(facet) for block in cells for facet in block.shape.facets}:
            facets = np.concatenate(
                [b.nodes[:, f] for b in cells for f in b.shape.facets if len(f) == size]
            )
            free = facets[unshared(facets)]
            links.append(_border_links(free[doubtful[free].any(axis=1)], places, parts, rivals))
        glued = _components(len(places), np.concatenate(links))
        sound = doubtful & ~is_mixed(glued)
        links[1:] = [np.column_stack([every, first_equal_row(glued[:, None])])[sound]]
    links.append(np.column_stack([every, first_equal_row(places[:, None])])[~doubtful])
    return _components(len(places), np.concatenate(links))


def _border_links(
    facets: np.ndarray, places: np.ndarray, pieces: np.ndarray, rivals: np.ndarray
) -> np.ndarray:
    """The pairs of corners of facets that lie on each other, unless they are a slit's lips."""
    own, other = _aligned(facets, places)
    are_distinct = (rivals[own] == rivals[other]) | (pieces[own] == pieces[other])
    border = ~(are_distinct & (own != other)).any(axis=1)
    return np.column_stack([own[border].ravel(), other[border].ravel()])


def _twins(cells: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """The pairs of corners of cells that lie on each other."""
    links = [np.empty((0, 2), np.int64)]
    for size in {corners.shape[1] for corners in cells}:
        own, other = _aligned(np.concatenate([c for c in cells if c.shape[1] == size]), places)
        links.append(np.column_stack([own.ravel(), other.ravel()]))
    return np.concatenate(links)


def _aligned(elements: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The elements that lie on an earlier one, and those, with the corners in the same order."""
    ordered = np.take_along_axis(elements, np.argsort(places[elements], axis=1), axis=1)
    first = first_equal_cell(places[elements])
    later = first != np.arange(len(first))
    return ordered[later], ordered[first[later]]
