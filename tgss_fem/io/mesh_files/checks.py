"""Faults that make a mesh unusable, and oddities that the user should hear of."""

import numpy as np

from . import shapes
from .contents import Block, Contents, FileFault, damaged
from .geometry import corner_signs
from .rows import first_equal_cell, first_equal_row

# Nodes closer than this share of the mesh's extent count as coincident.
_COINCIDENT = 1e-10


def check_node_indices(contents: Contents) -> None:
    for block in contents.blocks:
        outside = (block.nodes < 0) | (block.nodes >= len(contents.points))
        if outside.any():
            row, column = np.argwhere(outside)[0]
            raise damaged(
                f"{block.shape.name} {block.numbers[row]} refers to node "
                f"{block.nodes[row, column]}, but there are {len(contents.points)} nodes"
            )


def check_finite(contents: Contents, rows: np.ndarray) -> None:
    bad = rows[~np.isfinite(contents.points[rows]).all(axis=1)]
    if len(bad):
        number = bad[0] if contents.node_numbers is None else contents.node_numbers[bad[0]]
        raise FileFault(
            f"node {number} is at {position(contents.points[bad[0]])}{_others(bad)}. "
            "Coordinates must be finite; correct them or export the mesh again."
        )


def check_shapes(points: np.ndarray, block: Block, will_be_split: bool = False) -> None:
    signs = corner_signs(points, block.shape, block.nodes)
    positive, negative = (signs > 0).sum(axis=1), (signs < 0).sum(axis=1)
    # One reflex corner is no fault in a quadrilateral that is about to be cut there.
    tangled = np.minimum(positive, negative) > will_be_split
    measure = ("length", "area", "volume")[block.shape.dimension - 1]
    faults = {f"is degenerate: it has no {measure}": positive + negative == 0}
    if signs.shape[1] > 1:
        faults["is tangled or not convex: its corners are out of order or folded in"] = tangled
        if not will_be_split:
            repeated = (np.diff(np.sort(block.nodes, axis=1), axis=1) == 0).any(axis=1)
            faults["is degenerate: it uses a node twice"] = repeated
    for fault, is_bad in faults.items():
        if len(bad := np.flatnonzero(is_bad)):
            raise FileFault(
                f"{_cell(points, block, bad[0])} {fault}{_others(bad)}. Remesh there, or export "
                "with more digits if the coordinates were rounded."
            )


def check_distinct(points: np.ndarray, block: Block) -> None:
    first = first_equal_cell(block.nodes)
    if len(bad := np.flatnonzero(first != np.arange(len(first)))):
        raise FileFault(
            f"{_cell(points, block, bad[0])} is a duplicate of {block.shape.name} "
            f"{block.numbers[first[bad[0]]]}{_others(bad)}, so that region would count twice. "
            "Remove the duplicate elements in the mesher."
        )


def connection_notes(points: np.ndarray, shape: shapes.Shape, cells: np.ndarray) -> list[str]:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    notes = []
    # Cells and nodes as one graph, whose rows for the cells are `cells` as it stands.
    size = len(points) + len(cells)
    starts = np.concatenate([np.zeros(len(points), int), np.arange(len(cells) + 1) * shape.corners])
    graph = csr_array((np.ones(cells.size), cells.ravel(), starts), shape=(size, size))
    if (parts := connected_components(graph, directed=False, return_labels=False)) > 1:
        notes.append(f"the mesh falls into {parts} disconnected parts; nothing flows between them")

    low = points.min(axis=0)
    spacing = _COINCIDENT * (points.max(axis=0) - low).max()
    first = first_equal_row(np.rint((points - low) / spacing).astype(np.int64))
    if len(twins := np.flatnonzero(first != np.arange(len(first)))):
        notes.append(
            f"{len(twins)} node(s) coincide with others without being merged, the first at "
            f"{position(points[twins[0]])}, so the mesh has an insulating cut there; merge them "
            "if that is not meant (Gmsh: Coherence Mesh; ParaView: Clean to Grid)"
        )
    return notes


def position(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{coordinate:.9g}" for coordinate in point) + ")"


def _cell(points: np.ndarray, block: Block, row: int) -> str:
    centre = points[block.nodes[row]].mean(axis=0)
    return f"{block.shape.name} {block.numbers[row]} near {position(centre)}"


def _others(bad: np.ndarray) -> str:
    return f" (and {len(bad) - 1} more)" if len(bad) > 1 else ""
