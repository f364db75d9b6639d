"""The tables of TetGen and Triangle. meshio reads neither 2-D meshes nor boundary markers."""

import re
from pathlib import Path

import numpy as np

from . import shapes
from .array_tags import MOST_TAGS
from .contents import Block, Contents, FileFault, damaged
from .rows import Numbering, group_by_value
from .scanning import parse_numbers, plain_text, whole_numbers

_CELLS = {3: shapes.TRIANGLE, 6: shapes.TRIANGLE, 4: shapes.TETRAHEDRON, 10: shapes.TETRAHEDRON}


def read_tetgen(path: Path) -> Contents:
    beside = {
        other.suffix.lower(): other for other in path.parent.iterdir() if other.stem == path.stem
    }
    for suffix in (".node", ".ele"):
        if suffix not in beside:
            raise FileFault(
                f"{path.stem}{suffix} is missing. TetGen and Triangle write a mesh as a .node and "
                f"an .ele file; copy both into {path.parent}."
            )
    (_, dimension, attributes, markers), table = _table(beside[".node"], (0, 3, 0, 0))
    _check_width(table, 1 + dimension + attributes + markers, beside[".node"])
    numbers = whole_numbers(table[:, 0], beside[".node"].name)
    contents = Contents(table[:, 1 : 1 + dimension], node_numbers=numbers)
    contents.point_data = _attributes(table[:, 1 + dimension :][:, :attributes])
    contents.node_sets = _marked(table[:, -1]) if markers else {}
    nodes = Numbering(numbers, "node")

    def block(shape: shapes.Shape, table: np.ndarray, count: int, name: str) -> Block:
        listed = whole_numbers(table[:, : 1 + count], name)
        return Block(shape, nodes.rows(listed[:, 1:], name), listed[:, 0])

    (_, count, attributes), table = _table(beside[".ele"], (0, dimension + 1, 0))
    if count not in _CELLS:
        raise damaged(f"{beside['.ele'].name} announces cells of {count} nodes")
    _check_width(table, 1 + count + attributes, beside[".ele"])
    cells = block(_CELLS[count], table, count, beside[".ele"].name)
    cells.data = _attributes(table[:, 1 + count :])
    if attributes and (table[:, -1] == np.rint(table[:, -1])).all():  # the region comes last
        regions = group_by_value(table[:, -1])
        if len(regions) <= MOST_TAGS:
            cells.tags = {str(region): rows for region, rows in regions.items()}
    contents.blocks = [cells]

    lists = {".edge": (shapes.INTERVAL, 3 if count == 10 else 2)}
    if cells.shape == shapes.TETRAHEDRON:
        lists[".face"] = shapes.TRIANGLE, 6 if count == 10 else 3
    elif ".edge" not in beside:
        lists[".poly"] = shapes.INTERVAL, 2
    for suffix, (shape, count) in lists.items():
        if suffix in beside:
            (_, markers), table = _table(beside[suffix], (0, 0))
            if markers and len(table):
                contents.blocks.append(block(shape, table, count, beside[suffix].name))
                contents.blocks[-1].tags = _marked(table[:, 1 + count])
    if len(contents.node_sets) > 1 and len(contents.blocks) == 1:
        contents.notes.append(
            "boundary tags come from the nodes' markers, so a facet between two markers has "
            "neither; put the mesher's .edge or .face file beside the mesh to tag those too"
        )
    return contents


def _table(path: Path, defaults: tuple[int, ...]) -> tuple[list[int], np.ndarray]:
    """The numbers of the first line, which starts with the count of the rows, and those rows."""
    text = re.sub(rb"#[^\n]*", b"", plain_text(path.read_bytes())).replace(b",", b" ")
    lines = [line for line in text.split(b"\n") if line.strip()]
    if path.suffix.lower() == ".poly":
        # A .poly file with nodes of its own is the mesher's input, not part of the mesh.
        lines = lines[1:] if lines and lines[0].split()[0] == b"0" else [b"0"]
    if not lines:
        raise damaged(f"{path.name} is empty")
    given = parse_numbers(lines[0], np.int64, f"the first line of {path.name}").tolist()
    header, rows = [*given, *defaults[len(given) :]][: len(defaults)], lines[1 : 1 + given[0]]
    values = parse_numbers(b"\n".join(rows), np.float64, path.name)
    width = len(rows[0].split()) if rows else 1
    has_more = len(lines) > 1 + len(rows) and path.suffix.lower() != ".poly"
    if len(values) != header[0] * width or has_more:
        raise damaged(f"{path.name} does not hold the {header[0]} whole rows that it announces")
    return header, values.reshape(-1, width)


def _check_width(table: np.ndarray, width: int, path: Path) -> None:
    if table.shape[1] != width:
        raise damaged(f"{path.name} announces rows of {width} numbers but has {table.shape[1]}")


def _attributes(columns: np.ndarray) -> dict[str, np.ndarray]:
    return {f"attribute{k}": column for k, column in enumerate(columns.T, start=1)}


def _marked(markers: np.ndarray) -> dict[str, np.ndarray]:
    groups = group_by_value(whole_numbers(markers, "a column of markers"))
    return {str(marker): rows for marker, rows in groups.items() if marker}
