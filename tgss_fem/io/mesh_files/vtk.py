"""The VTK family, through VTK's own readers."""

from pathlib import Path
from typing import Any

import numpy as np

from . import shapes
from .array_tags import tag_by_integer_arrays
from .contents import Block, Contents, damaged
from .rows import group_by_value
from .vtk_loading import as_text, last_step, load_grid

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
    # ParaView's resampling filters write 0 where they found no value.
    if (valid := contents.point_data.pop("vtkValidPointMask", None)) is not None:
        for name, values in contents.point_data.items():
            contents.point_data[name] = np.where(valid != 0, values.T, np.nan).T
    if path.suffix.lower() == ".pvtu" or _GHOSTS in contents.point_data:
        _join_pieces(contents)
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
    if _GHOSTS in data:  # copies of another piece's cells, and hidden ones
        codes[(data.pop(_GHOSTS).astype(np.uint8) & 0b100001) != 0] = _EMPTY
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


def _join_pieces(contents: Contents) -> None:
    """Each piece of a parallel file has its own copy of the nodes on its border."""
    from scipy.spatial import KDTree

    ghosts = contents.point_data.pop(_GHOSTS, np.zeros(len(contents.points)))
    owners_first = np.argsort(ghosts != 0, kind="stable")
    points = contents.points[owners_first]
    # The copies may differ by rounding, as each piece computes its own.
    reach = 64 * np.finfo(np.float64).eps * np.abs(points).max()
    pairs = KDTree(points, balanced_tree=False).query_pairs(reach, output_type="ndarray")
    first = np.arange(len(points))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    is_first = first == np.arange(len(first))
    new_row = np.empty_like(first)
    new_row[owners_first] = (np.cumsum(is_first) - 1)[first]
    kept = owners_first[is_first]
    contents.points = contents.points[kept]
    contents.point_data = {name: values[kept] for name, values in contents.point_data.items()}
    for block in contents.blocks:
        block.nodes = new_row[block.nodes]
