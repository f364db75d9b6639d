"""Medit: ASCII .mesh, and binary .meshb through meshio."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from . import shapes
from .array_tags import tag_by_integer_arrays
from .contents import Block, Contents, FileFault, damaged
from .rows import Numbering, joined
from .scanning import parse_numbers, plain_text, whole_numbers

_KEYWORD = re.compile(rb"[A-Za-z][A-Za-z]{2}\w*")
_NOT_KEYWORDS = (b"nan", b"inf", b"infinity")
_MOST_KEYWORDS = 10_000  # far more than the format defines
_ELEMENTS = {
    "edges": (shapes.INTERVAL, 2),
    "edgesp2": (shapes.INTERVAL, 3),
    "triangles": (shapes.TRIANGLE, 3),
    "trianglesp2": (shapes.TRIANGLE, 6),
    "quadrilaterals": (shapes.QUADRILATERAL, 4),
    "quadrilateralsq2": (shapes.QUADRILATERAL, 9),
    "tetrahedra": (shapes.TETRAHEDRON, 4),
    "tetrahedrap2": (shapes.TETRAHEDRON, 10),
    "hexahedra": (shapes.HEXAHEDRON, 8),
    "hexaedra": (shapes.HEXAHEDRON, 8),
    "hexahedraq2": (shapes.HEXAHEDRON, 27),
    "prisms": (shapes.WEDGE, 6),
    "pentahedra": (shapes.WEDGE, 6),
    "pyramids": (shapes.PYRAMID, 5),
}
# Gmsh writes these second-order cells under the first-order keyword.
_UNANNOUNCED_NODE_COUNTS = {"quadrilaterals": (8, 9), "hexahedra": (20, 27)}
_MESHIO_SHAPES = {
    "line": shapes.INTERVAL,
    "triangle": shapes.TRIANGLE,
    "quad": shapes.QUADRILATERAL,
    "tetra": shapes.TETRAHEDRON,
    "hexahedron": shapes.HEXAHEDRON,
    "wedge": shapes.WEDGE,
    "pyramid": shapes.PYRAMID,
}


def read_medit(path: Path) -> Contents:
    text = re.sub(rb"#[^\n]*", b"", plain_text(path.read_bytes()))
    words = (word for word in _KEYWORD.finditer(text) if word[0].lower() not in _NOT_KEYWORDS)
    keywords = list(islice(words, _MOST_KEYWORDS + 1))
    names = [word[0].decode().lower() for word in keywords]
    if names[:1] != ["meshversionformatted"] or "dimension" not in names:
        raise FileFault(
            "it does not start with MeshVersionFormatted and Dimension, so this is not a Medit "
            "mesh (MFEM and others also use .mesh). Export it as Medit, Gmsh or VTU."
        )
    if len(keywords) > _MOST_KEYWORDS:
        raise damaged(
            f"it has over {_MOST_KEYWORDS:,} words, where a Medit mesh has a few keywords"
        )
    dimension, vertices, blocks = 0, None, []
    bounds = pairwise([*(word.start() for word in keywords), len(text)])
    for name, word, (_, end) in zip(names, keywords, bounds, strict=True):
        if name not in ("dimension", "vertices", *_ELEMENTS):
            continue
        place, line = word[0].decode(), text.count(b"\n", 0, word.end()) + 1
        dtype = np.float64 if name == "vertices" else np.int64
        values = parse_numbers(text[word.end() : end], dtype, place, line)
        if name == "dimension":
            dimension = int(values[0])
        elif name == "vertices":
            vertices = _table(values, dimension + 1, place)
        else:
            shape, node_count = _ELEMENTS[name]
            for count in _UNANNOUNCED_NODE_COUNTS.get(name, ()):
                if len(values) > 1 and len(values) - 1 == values[0] * (count + 1):
                    node_count = count
            table = _table(values, node_count + 1, place)
            blocks.append(_block(shape, table[:, :-1], table[:, -1]))
    if vertices is None:
        raise damaged("there is no Vertices section")
    # Some writers leave End out. That matters only if the cells may be what is missing.
    if "end" not in names and all(block.shape.dimension < dimension for block in blocks):
        raise damaged(f"there are no {dimension}-D cells and no closing End")
    return _contents(vertices[:, :-1], whole_numbers(vertices[:, -1], "Vertices"), blocks)


def read_binary_medit(path: Path) -> Contents:
    from meshio.medit._medit import read_binary_buffer  # meshio.read goes by a lower-case suffix

    printed = io.StringIO()
    with path.open("rb") as file, redirect_stdout(printed), redirect_stderr(printed):
        mesh = read_binary_buffer(file)
    if "End-of-file" in printed.getvalue():
        raise damaged("there is no closing End")
    blocks = [
        _block(_MESHIO_SHAPES[cells.type], cells.data.astype(np.int64) + 1, references)
        for cells, references in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    ]
    return _contents(mesh.points, mesh.point_data["medit:ref"], blocks)


def _table(values: np.ndarray, width: int, place: str) -> np.ndarray:
    if not len(values):
        raise damaged(f"{place} is empty")
    if len(values) - 1 != values[0] * width:
        raise damaged(
            f"{place} announces {values[0]:.0f} rows of {width} numbers but holds "
            f"{len(values) - 1} numbers"
        )
    return values[1:].reshape(-1, width)


def _block(shape: shapes.Shape, nodes: np.ndarray, references: np.ndarray) -> Block:
    return Block(shape, nodes, np.arange(1, len(nodes) + 1), {"medit:ref": references})


def _contents(points: np.ndarray, references: np.ndarray, blocks: list[Block]) -> Contents:
    numbers = np.arange(1, len(points) + 1)
    vertices = Numbering(numbers, "vertex")
    blocks = [block for block in blocks if len(block.nodes)]
    # Writers that have no references for vertices give them all the same.
    if all(block.shape == shapes.INTERVAL for block in blocks) or len(np.unique(references)) > 1:
        marked = (references != 0) & np.isin(numbers, joined([b.nodes.ravel() for b in blocks]))
        blocks.append(_block(shapes.VERTEX, numbers[marked, None], references[marked]))
    for block in blocks:
        block.nodes = vertices.rows(block.nodes, f"one {block.shape.name}")
    contents = Contents(points, blocks, numbers)
    tag_by_integer_arrays(blocks)
    return contents
