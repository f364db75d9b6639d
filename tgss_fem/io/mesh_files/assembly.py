"""From all that a file holds to one checked mesh of first-order cells."""

from collections import Counter

import numpy as np

from . import checks, shapes
from .contents import Block, Contents, FileFault, MeshData
from .geometry import in_three_dimensions, is_collapsed, split_quadrilaterals
from .tags import Tagging, joined_tags

# Arrays in which converters keep their own records; they are never measurements.
_BOOKKEEPING = ("gmsh:dim_tags", "medit:ref", "vtkOriginalPointIds", "vtkOriginalCellIds")


def assemble(contents: Contents) -> MeshData:
    notes = list(contents.notes)
    blocks = _cell_blocks(contents)
    if any(block.nodes.shape[1] > block.shape.corners for block in blocks):
        notes.append("second-order or higher cells are used with straight sides")

    is_vertex, is_used = np.zeros((2, len(contents.points)), bool)
    for block in blocks:
        is_vertex[block.corners] = is_used[block.nodes] = True
    for block in contents.blocks:
        if block.shape == shapes.VERTEX and block.tags:
            is_used[block.nodes[np.concatenate(list(block.tags.values()))]] = True
    if unused := np.count_nonzero(~is_used):
        notes.append(f"{unused} node(s) that belong to no cell are left out")
    vertices = np.flatnonzero(is_vertex)
    new_row = np.where(is_vertex, np.cumsum(is_vertex) - 1, -1)
    checks.check_finite(contents, vertices)
    points = in_three_dimensions(contents.points[vertices])

    by_shape = {
        shape: _joined([block for block in blocks if block.shape == shape])
        for shape in dict.fromkeys(block.shape for block in blocks)
    }
    for block in by_shape.values():
        block.nodes = new_row[block.nodes]
        checks.check_distinct(points, block)
    cells = _of_one_shape(points, by_shape, notes)
    checks.check_shapes(points, cells)
    notes += checks.connection_notes(points, cells.shape, cells.nodes)
    tags = Tagging(contents, cells, new_row)
    notes += tags.notes()
    return MeshData(
        points=points,
        cell_type=cells.shape.name,
        cells=np.ascontiguousarray(cells.nodes, np.int64),
        facet_tags=tags.facets,
        cell_tags=cells.tags,
        edge_tags=tags.edges,
        point_tags=tags.points,
        node_sets=tags.node_sets,
        unusable_tags=contents.unusable_tags,
        point_data=point_arrays(contents, vertices),
        cell_data={name: _native(values) for name, values in cells.data.items()},
        notes=list(dict.fromkeys(notes)),
    )


def point_arrays(contents: Contents, rows: np.ndarray) -> dict[str, np.ndarray]:
    arrays = contents.point_data.items()
    return {name: _native(values[rows]) for name, values in arrays if name not in _BOOKKEEPING}


def _native(values: np.ndarray) -> np.ndarray:
    """As float64 or int64 in this machine's byte order, and a scalar field as one column."""
    values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64, copy=False)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _cell_blocks(contents: Contents) -> list[Block]:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dimension = contents.dimension
    if dimension == 0:
        raise FileFault(
            f"it has {len(contents.points)} nodes but no cells. Mesh the geometry before saving; "
            "in Gmsh, put the domain in a physical group if there are any."
        )
    blocks = [block for block in blocks if block.shape.dimension == dimension]
    counts = Counter[shapes.Shape]()
    for block in blocks:
        counts[block.shape] += len(block.nodes)
    supported = counts.keys() <= shapes.FACET_SHAPE.keys()
    if not supported or (dimension == 3 and len(counts) > 1):
        held = " and ".join(f"{count} {shape.name}" for shape, count in counts.items())
        wanted = (
            "only tetrahedra or only hexahedra" if dimension == 3 else "triangles or quadrilaterals"
        )
        raise FileFault(
            f"it has {held} cells, but a {dimension}-D mesh must have {wanted}. Remesh it, or "
            f"apply ParaView's {'Tetrahedralize' if dimension == 3 else 'Triangulate'} filter."
        )
    return blocks


def _joined(blocks: list[Block]) -> Block:
    """Blocks of one shape as one, with corners only."""
    names = [name for name in blocks[0].data if all(name in block.data for block in blocks)]
    return Block(
        blocks[0].shape,
        np.concatenate([block.corners for block in blocks]),
        np.concatenate([block.numbers for block in blocks]),
        {name: np.concatenate([block.data[name] for block in blocks]) for name in names},
        joined_tags(blocks),
    )


def _of_one_shape(
    points: np.ndarray, by_shape: dict[shapes.Shape, Block], notes: list[str]
) -> Block:
    quadrilaterals = by_shape.get(shapes.QUADRILATERAL)
    if quadrilaterals is None or (
        len(by_shape) == 1 and not is_collapsed(quadrilaterals.nodes).any()
    ):
        return next(iter(by_shape.values()))
    checks.check_shapes(points, quadrilaterals, will_be_split=True)
    triangles, parents = split_quadrilaterals(points, quadrilaterals.nodes)
    data = {name: values[parents] for name, values in quadrilaterals.data.items()}
    tags = {name: np.flatnonzero(np.isin(parents, at)) for name, at in quadrilaterals.tags.items()}
    halves = Block(shapes.TRIANGLE, triangles, quadrilaterals.numbers[parents], data, tags)
    notes.append(
        f"the mesh mixes triangles and quadrilaterals; its {len(quadrilaterals.nodes)} "
        "quadrilaterals are split into triangles"
    )
    cells = _joined([*(b for b in by_shape.values() if b is not quadrilaterals), halves])
    checks.check_distinct(points, cells)
    return cells
