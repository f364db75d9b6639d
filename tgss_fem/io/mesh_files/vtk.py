"""The VTK family, through VTK's own readers."""

from pathlib import Path
from typing import Any

import numpy as np

from . import shapes
from .array_tags import tag_by_integer_arrays
from .checks import check_node_indices
from .contents import Block, Contents, damaged
from .rows import group_by_value
from .vtk_loading import as_text, last_step, load_grid, piece_sizes
from .vtk_pieces import join_pieces

_CELL_CODES = {
    shapes.VERTEX: (1, 2),
    shapes.INTERVAL: (3, 4, 21, 35, 68, 75),
    shapes.TRIANGLE: (5, 22, 34, 69, 76),
    shapes.QUADRILATERAL: (8, 9, 23, 28, 30, 70, 77),
    shapes.TETRAHEDRON: (10, 24, 71, 78),
    shapes.HEXAHEDRON: (11, 12, 25, 29, 33, 72, 79),
    shapes.WEDGE: (13, 26, 31, 32, 73, 80),
    shapes.PYRAMID: (14, 27, 37, 74, 81),
    shapes.POLYGON: (6, 7, 36),
}
_SHAPES = {code: shape for shape, codes in _CELL_CODES.items() for code in codes}
_EMPTY, _POLYLINE, _POLYGON, _PIXEL, _VOXEL = 0, 4, 7, 8, 11
_GHOSTS = "vtkGhostType"
_COPY, _HIDDEN_POINT, _HIDDEN_CELL = 1, 2, 32  # its bits
_GLOBAL_IDS = ("GlobalNodeId", "GlobalNodeID", "GlobalPointIds", "GlobalIds", "vtkGlobalPointIds")


def read_vtk(path: Path) -> Contents:
    notes: list[str] = []
    if path.suffix.lower() == ".pvd":
        path = last_step(path, notes)
    grid = load_grid(path, notes)
    if not grid.GetNumberOfPoints():
        raise damaged("it has no points")
    contents = Contents(_to_numpy(grid.GetPoints().GetData()), notes=notes)
    contents.point_data = _numeric_arrays(grid.GetPointData(), len(contents.points))
    contents.blocks = _blocks(grid)
    check_node_indices(contents)
    is_flagged = _GHOSTS in contents.point_data
    ids = _global_ids(grid, contents.point_data, is_flagged)
    flags = contents.point_data.pop(_GHOSTS, np.zeros(len(contents.points))).astype(np.uint8)
    # ParaView's resampling filters write 0 where they found no value.
    if (valid := contents.point_data.pop("vtkValidPointMask", None)) is not None:
        _blank(contents, valid == 0)
    ghost_cells = []
    on_cells = grid.GetCellData().GetArray(_GHOSTS)
    if is_flagged or on_cells is not None:
        cell_flags = np.zeros(0) if on_cells is None else _to_numpy(on_cells)
        hides_cells = bool((cell_flags.astype(np.uint8) & _HIDDEN_CELL).any())
        ghost_cells = _without_hidden(contents, flags, hides_cells)
    sizes, is_copy = piece_sizes(path), (flags & _COPY) != 0
    if sum(sizes) != len(flags):  # a structured grid, which VTK has put together
        sizes = [len(flags)]
    if len(sizes) > 1 or is_copy.any() or ghost_cells:
        join_pieces(contents, np.repeat(np.arange(len(sizes)), sizes), is_copy, ids, ghost_cells)
    tag_by_integer_arrays(contents.blocks)
    return contents


def _numeric_arrays(attributes: Any, size: int) -> dict[str, np.ndarray]:
    arrays = {}
    for index in range(attributes.GetNumberOfArrays()):
        if (array := attributes.GetArray(index)) is not None:  # None for strings
            name = as_text(array.GetName()) or "data"
            arrays[name] = _to_numpy(array)
            if len(arrays[name]) != size:
                raise damaged(f"the array {name!r} has {len(arrays[name])} values, not {size}")
    return arrays


def _to_numpy(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(array)


def _blocks(grid: Any) -> list[Block]:
    from vtkmodules.vtkCommonCore import vtkVersion

    if not grid.GetNumberOfCells():
        return []
    offsets = _to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    connectivity = _to_numpy(grid.GetCells().GetConnectivityArray()).astype(np.int64)
    data = _numeric_arrays(grid.GetCellData(), grid.GetNumberOfCells())
    is_renamed = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) >= (9, 6)
    codes = _to_numpy(grid.GetCellTypes() if is_renamed else grid.GetCellTypesArray()).astype(int)
    blocks = []
    for kind, rows in group_by_value(256 * np.diff(offsets) + codes).items():
        size, code = divmod(kind, 256)
        if code == _EMPTY:
            continue
        shape = _SHAPES.get(code, shapes.POLYHEDRON)
        if size < shape.corners:
            raise damaged(f"{shape.name} {rows[0]} has only {size} nodes")
        nodes = connectivity[offsets[rows, None] + np.arange(size)]
        if code in (_PIXEL, _VOXEL):
            nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
        elif code == _POLYGON:
            shape = {3: shapes.TRIANGLE, 4: shapes.QUADRILATERAL}.get(size, shape)
        elif code == _POLYLINE:
            nodes = np.column_stack([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()])
            rows = np.repeat(rows, size - 1)
        blocks.append(Block(shape, nodes, rows, {name: data[name][rows] for name in data}))
    return blocks


def _global_ids(grid: Any, arrays: dict[str, np.ndarray], is_flagged: bool) -> np.ndarray | None:
    if (declared := grid.GetPointData().GetGlobalIds()) is not None:
        return _to_numpy(declared).astype(np.int64)
    # DOLFINx keeps them under the name that ParaView gives to a selection's IDs.
    names = (*_GLOBAL_IDS, *["vtkOriginalPointIds"] * is_flagged)
    found = [arrays[name] for name in names if name in arrays and arrays[name].ndim == 1]
    return found[0].astype(np.int64) if found else None


def _blank(contents: Contents, missing: np.ndarray) -> None:
    for name, values in contents.point_data.items():
        contents.point_data[name] = np.where(missing, np.nan, values.T).T


def _without_hidden(contents: Contents, flags: np.ndarray, hides_cells: bool) -> list[np.ndarray]:
    """Drop hidden and copied cells, and return the corners of the copies."""
    hidden, blocks, copies = (flags & _HIDDEN_POINT) != 0, [], []
    is_shown = np.zeros(len(flags), bool)
    for block in contents.blocks:
        own = block.data.pop(_GHOSTS, np.zeros(len(block.nodes))).astype(np.uint8)
        shown = ((own & _HIDDEN_CELL) == 0) & ~hidden[block.nodes].any(axis=1)
        is_shown[block.nodes[shown]] = True
        if (is_copy := shown & ((own & _COPY) != 0)).any():
            copies.append(block.corners[is_copy])
        if (kept := shown & ~is_copy).any():
            data = {name: values[kept] for name, values in block.data.items()}
            blocks.append(Block(block.shape, block.nodes[kept], block.numbers[kept], data))
    contents.blocks = blocks
    # A file that hides cells alone means the nodes that only those have.
    if (hidden := ~is_shown if hides_cells and not hidden.any() else hidden).any():
        _blank(contents, hidden)
        nowhere = hidden & ~np.isfinite(contents.points).all(axis=1)
        contents.points = np.where(nowhere[:, None], 0, contents.points)
    return copies
