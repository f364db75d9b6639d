"""Tags that come from another file than the mesh, whose nodes may be numbered otherwise."""

import numpy as np

from .array_tags import tag_by_integer_arrays
from .checks import position
from .contents import Block, Contents, FileFault
from .geometry import in_three_dimensions
from .rows import find_cells
from .tags import are_facets

# Nodes of two files are the same within this share of the mesh's shortest edge there.
SAME_NODE = 1e-2
_REMEDY = "Write the mesh and its tags again from the same source."


def take_tags(mesh: Contents, other: Contents, on_cells: bool) -> None:
    """Replace the mesh's tags of cells, or else of facets, by those of `other`."""
    dimension = mesh.dimension - (not on_cells)
    given = [block for block in other.blocks if block.shape.dimension == dimension]
    if not any(block.tags for block in given):  # converters often store tags as real numbers
        for block in given:
            arrays = block.data.items()
            block.data = {name: x.astype(np.int64) for name, x in arrays if not (x % 1).any()}
        tag_by_integer_arrays(given)
    tagged = [block for block in given if block.tags]
    if not tagged:
        held = sorted({block.shape.name for block in other.blocks if block.tags})
        found = f"only {' and '.join(held)} elements" if held else "nothing"
        raise FileFault(
            f"it tags {found}, but the mesh's {'cells' if on_cells else 'facets'} are "
            f"{dimension}-D. Name a file that has an integer for each of those."
        )
    own = [block for block in mesh.blocks if block.shape.dimension == dimension]
    for block in own:
        block.tags = {}
    rows = _same_nodes(mesh, other, np.concatenate([block.corners.ravel() for block in tagged]))
    for block in tagged:
        moved = Block(block.shape, rows[block.corners], block.numbers, tags=block.tags)
        if on_cells:
            missing = copy_tags(moved, own)
        else:
            missing = ~are_facets(moved, mesh.blocks, len(mesh.points))
            mesh.blocks.append(moved)
        if missing.any():
            centre = mesh.points[moved.nodes[missing][0]].mean(axis=0)
            raise FileFault(
                f"its {block.shape.name} near {position(centre)} is no "
                f"{'cell' if on_cells else 'facet'} of the mesh. {_REMEDY}"
            )


def copy_tags(source: Block, targets: list[Block]) -> np.ndarray:
    """Tag the targets' elements as their equals in `source` are; return which have no equal."""
    missing = np.ones(len(source.nodes), bool)
    for target in targets:
        if target.shape == source.shape:
            found = find_cells(source.corners, target.corners)
            missing &= found < 0
            for name, rows in source.tags.items():
                if len(equals := found[rows][found[rows] >= 0]):
                    target.tags[name] = np.union1d(target.tags.get(name, equals), equals)
    return missing


def _same_nodes(mesh: Contents, other: Contents, used: np.ndarray) -> np.ndarray:
    """For each node of `other` that is `used`, the row of the mesh's node at its place."""
    from scipy.spatial import KDTree

    ours, theirs = in_three_dimensions(mesh.points), in_three_dimensions(other.points)
    reach = np.full(len(ours), np.inf)
    for block in mesh.blocks:
        if block.shape.dimension == mesh.dimension:
            for ends in zip(block.corners.T, np.roll(block.corners, 1, axis=1).T, strict=True):
                length = np.linalg.norm(ours[ends[0]] - ours[ends[1]], axis=1)
                for end in ends:
                    np.minimum.at(reach, end, np.where(length > 0, SAME_NODE * length, np.inf))
    used, rows = np.unique(used), np.arange(len(theirs))
    if len(ours) == len(theirs):
        gaps = np.linalg.norm(ours[used] - theirs[used], axis=1)
        if ((gaps <= reach[used]) & np.isfinite(reach[used])).all():
            return rows
    vertices = np.flatnonzero(np.isfinite(reach))
    distances, nearest = KDTree(ours[vertices], balanced_tree=False).query(theirs[used], k=2)
    rows[used] = vertices[nearest[:, 0]]
    near = distances <= reach[rows[used], None]
    for fault, bad in (
        ("is no node of the mesh", ~near[:, 0]),
        ("could be either of two coincident nodes of the mesh", near[:, 1]),
    ):
        if bad.any():
            raise FileFault(f"its node at {position(theirs[used[bad][0]])} {fault}. {_REMEDY}")
    return rows
