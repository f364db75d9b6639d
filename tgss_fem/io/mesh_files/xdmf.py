"""XDMF as meshio, DOLFINx and legacy DOLFIN write it. meshio reads only files with one grid."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from . import shapes
from .array_tags import tag_by_integer_arrays
from .contents import Block, Contents, FileFault, damaged
from .hdf5 import open_hdf5, whole
from .rows import find_cells
from .scanning import companion, parse_numbers, split_records, whole_numbers
from .xdmf_references import resolved_xdmf

_SHAPES_BY_PREFIX = {
    "polyvertex": shapes.VERTEX,
    "polyline": shapes.INTERVAL,
    "edge": shapes.INTERVAL,
    "tri": shapes.TRIANGLE,
    "quad": shapes.QUADRILATERAL,
    "tet": shapes.TETRAHEDRON,
    "hex": shapes.HEXAHEDRON,
    "wedge": shapes.WEDGE,
    "pyramid": shapes.PYRAMID,
}
# In a mixed topology: the shape, and how many numbers come before the nodes and how many nodes.
_MIXED_CODES = {
    1: (shapes.VERTEX, 2, 1),
    2: (shapes.INTERVAL, 2, 2),
    4: (shapes.TRIANGLE, 1, 3),
    5: (shapes.QUADRILATERAL, 1, 4),
    6: (shapes.TETRAHEDRON, 1, 4),
    7: (shapes.PYRAMID, 1, 5),
    8: (shapes.WEDGE, 1, 6),
    9: (shapes.HEXAHEDRON, 1, 8),
    34: (shapes.INTERVAL, 1, 3),
    35: (shapes.QUADRILATERAL, 1, 9),
    36: (shapes.TRIANGLE, 1, 6),
    37: (shapes.QUADRILATERAL, 1, 8),
    38: (shapes.TETRAHEDRON, 1, 10),
    48: (shapes.HEXAHEDRON, 1, 20),
    49: (shapes.HEXAHEDRON, 1, 24),
    50: (shapes.HEXAHEDRON, 1, 27),
}
_JOIN = r"(?i)JOIN\(\$\d+(,\$\d+)*\)"


def read_xdmf(path: Path, mesh_points: np.ndarray | None = None) -> Contents:
    """A file of tags may leave out its Geometry, and then refers to `mesh_points`."""
    root, notes = resolved_xdmf(path), list[str]()
    grids = [grid for domain in root.iter("Domain") for grid in _current_grids(domain, notes)]
    if not grids:
        raise FileFault("there is no <Grid>. Write the mesh into the file as well.")
    geometry = next((own for grid in grids for own in grid.findall("Geometry")), None)
    points = mesh_points if geometry is None else _points(geometry, path.parent)
    if points is None:
        raise FileFault(
            "there is no <Geometry>. Write the mesh into the file as well; a file of tags alone "
            "belongs under facet_tags or cell_tags."
        )
    contents = Contents(points, notes=notes)
    blocks_of: dict[Element | None, list[Block]] = {None: []}
    for grid in grids:
        own = grid.find("Geometry")
        if own not in (None, geometry) and not np.array_equal(
            _points(own, path.parent), contents.points
        ):
            raise FileFault(
                f"the grids {grids[0].get('Name')!r} and {grid.get('Name')!r} are different "
                "meshes. Write each to a file of its own."
            )
        topology = grid.find("Topology")
        if topology is not None and topology not in blocks_of:
            blocks_of[topology] = _blocks(topology, path.parent)
        for attribute in grid.findall("Attribute"):
            _add_attribute(attribute, path.parent, blocks_of[topology], contents)
    tag_by_integer_arrays([block for blocks in blocks_of.values() for block in blocks])
    contents.blocks = _merge_topologies([blocks for blocks in blocks_of.values() if blocks])
    return contents


def _current_grids(parent: Element, notes: list[str]) -> Iterator[Element]:
    """The grids that hold data; of a time series, only the last."""
    grids = parent.findall("Grid")
    if parent.get("CollectionType", "").lower() == "temporal" and len(grids) > 1:
        notes.append(f"{parent.get('Name')!r} has {len(grids)} time steps; the last is used")
        grids = grids[-1:]
    for grid in grids:
        if grid.find("Grid") is not None:
            yield from _current_grids(grid, notes)
        elif len(grid):
            yield grid


def _array(item: Element | None, folder: Path) -> np.ndarray:
    if item is None:
        raise damaged("a <DataItem> is missing")
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    form = item.get("ItemType", item.get("Type", "Uniform")).lower()
    parts = item.findall("DataItem")
    if form == "hyperslab" and len(parts) == 2:
        starts, strides, counts = _array(parts[0], folder).astype(int).reshape(3, -1)
        slab = tuple(map(slice, starts, starts + strides * counts, strides))
        return _shaped(_array(parts[1], folder)[slab], item)
    if form == "function" and re.fullmatch(_JOIN, item.get("Function", "").replace(" ", "")):
        places = re.findall(r"\d+", item.attrib["Function"])
        columns = [_array(parts[int(place)], folder).ravel() for place in places]
        return _shaped(np.column_stack(columns), item)
    if form != "uniform":
        raise FileFault(
            f"a <DataItem> of type {form!r} is not supported. "
            "Open the file in ParaView and save it as .vtu."
        )
    kind = {"int": "i", "uint": "u", "char": "i", "uchar": "u"}.get(
        item.get("NumberType", item.get("DataType", "")).lower(), "f"
    )
    if storage == "HDF":
        values = _hdf_array(text, folder)
    elif storage == "BINARY":
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        dtype = f"{order}{kind}{item.get('Precision', '4')}"
        values = np.fromfile(companion(text, folder), dtype, offset=int(item.get("Seek", 0)))
    else:
        values = parse_numbers(text.encode(), np.float64, "a <DataItem>")
        values = values if kind == "f" else whole_numbers(values, "a <DataItem>")
    return _shaped(values, item)


def _shaped(values: np.ndarray, item: Element) -> np.ndarray:
    shape = [int(size) for size in item.get("Dimensions", "").split()] or list(values.shape)
    if values.size != np.prod(shape):
        raise damaged(f"a <DataItem> has Dimensions {shape} but holds {values.size} numbers")
    return values.reshape(shape)


def _hdf_array(address: str, folder: Path) -> np.ndarray:
    name, inner = re.split(r":(?!\\)", address[2:], maxsplit=1)  # past a Windows drive's colon
    path = companion(address[:2] + name, folder)
    with open_hdf5(path) as file:
        if inner not in file:
            raise FileFault(
                f"{path.name} has no array {inner}. The two files are from different runs; "
                "write them again."
            )
        return whole(file[inner])


def _points(geometry: Element, folder: Path) -> np.ndarray:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X", "XY", "XYZ"):
        return _array(geometry.find("DataItem"), folder).reshape(-1, len(layout))
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([_array(item, folder).ravel() for item in geometry.iter("DataItem")])
    raise FileFault(
        f"the geometry type {layout} is not supported. Open the file in ParaView and save it in "
        "a VTK format."
    )


def _blocks(topology: Element, folder: Path) -> list[Block]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    shape = next((s for prefix, s in _SHAPES_BY_PREFIX.items() if kind.startswith(prefix)), None)
    if shape is None and kind != "mixed":
        raise FileFault(
            f"the topology type {kind!r} is not supported. Open the file in ParaView and save it "
            "in a VTK format."
        )
    if shape == shapes.VERTEX and topology.find("DataItem") is None:
        return []
    values = whole_numbers(_array(topology.find("DataItem"), folder), "<Topology>")
    if shape is None:
        blocks = _mixed_blocks(values.ravel())
        for block in blocks:
            block.nodes = block.nodes - int(topology.get("BaseOffset", 0))
        return blocks
    if values.ndim != 2:
        in_name = kind.partition("_")[2]
        values = values.reshape(-1, int(topology.get("NodesPerElement", in_name or shape.corners)))
    if shape == shapes.INTERVAL and kind == "polyline" and values.shape[1] > 2:
        raise FileFault("polylines of several segments are not supported. Split them into lines.")
    nodes = in_standard_order(values, topology.attrib)
    return [Block(shape, nodes, np.arange(len(nodes)))]


def in_standard_order(nodes: np.ndarray, topology: dict[str, str]) -> np.ndarray:
    """Nodes counted from 0, and in XDMF's own order within a cell."""
    if order := [int(place) for place in topology.get("Order", "").split()]:
        if sorted(order) != list(range(nodes.shape[1])):
            raise damaged(f"the Order {order} does not suit cells of {nodes.shape[1]} nodes")
        nodes = nodes[:, order]
    return nodes - int(topology.get("BaseOffset", 0))


def _mixed_blocks(values: np.ndarray) -> list[Block]:
    def width(code: int) -> int:
        if code not in _MIXED_CODES:
            raise FileFault(
                f"the mixed topology has cells of XDMF type {code}, which is not supported. "
                "Mesh with triangles, quadrilaterals, tetrahedra or hexahedra."
            )
        return sum(_MIXED_CODES[code][1:])

    blocks = []
    for (code,), (table, rows) in split_records(values, slice(0, 1), width, "<Topology>").items():
        shape, skipped, node_count = _MIXED_CODES[code]
        if skipped == 2 and (table[:, 1] != node_count).any():
            raise FileFault(
                f"the mixed topology has a {shape.name} that does not announce {node_count} "
                "nodes. Save the mesh as .vtu instead."
            )
        blocks.append(Block(shape, table[:, skipped:], rows))
    return blocks


def _add_attribute(
    attribute: Element, folder: Path, blocks: list[Block], contents: Contents
) -> None:
    name, centre = attribute.get("Name", "data"), attribute.get("Center", "Node").lower()
    if attribute.get("ItemType") == "FiniteElementFunction":
        _add_checkpoint(attribute, folder, blocks, contents)
    elif centre in ("node", "cell"):
        values = _array(attribute.find("DataItem"), folder)
        size = len(contents.points) if centre == "node" else sum(len(b.nodes) for b in blocks)
        if len(values) != size:
            raise damaged(f"the attribute {name!r} has {len(values)} values for {size} {centre}s")
        if centre == "node":
            contents.point_data[name] = values
        else:
            for block in blocks:
                block.data[name] = values[block.numbers]


def _add_checkpoint(
    attribute: Element, folder: Path, blocks: list[Block], contents: Contents
) -> None:
    """Legacy DOLFIN's write_checkpoint stores values in the order of its degrees of freedom."""
    name = attribute.get("Name", "data")
    space = (attribute.get("ElementFamily"), attribute.get("ElementDegree"))
    dofs, vector = (_array(item, folder).ravel() for item in attribute.findall("DataItem")[:2])
    if space == ("CG", "1") and len(blocks) == 1 and len(dofs) == blocks[0].nodes.size:
        nodes = blocks[0].nodes.ravel()
        values = np.full(len(contents.points), np.nan)
        values[nodes] = vector[dofs]
        if np.array_equal(values[nodes], vector[dofs], equal_nan=True):
            contents.point_data[name] = values
            return
    contents.notes.append(
        f"the checkpoint of {name!r} is left out, as only scalar CG 1 functions are read; "
        "write it with XDMFFile.write"
    )


def _merge_topologies(topologies: list[list[Block]]) -> list[Block]:
    """Cell tags come with their own list of cells, in another order and perhaps not all."""
    merged = topologies[0] if topologies else []
    dimension = max((block.shape.dimension for block in merged), default=0)
    cells = {block.shape: block for block in merged if block.shape.dimension == dimension}
    for block in (block for blocks in topologies[1:] for block in blocks):
        target = cells.get(block.shape)
        if target is None or ((rows := find_cells(block.corners, target.corners)) < 0).any():
            merged.append(block)
            continue
        for name, tagged in block.tags.items():
            target.tags[name] = np.union1d(target.tags.get(name, rows[:0]), rows[tagged])
        for name, values in block.data.items():
            spread = np.full((len(target.nodes), *values.shape[1:]), np.nan)
            spread[rows] = values
            target.data[name] = spread if np.isnan(spread).any() else spread.astype(values.dtype)
    return merged
