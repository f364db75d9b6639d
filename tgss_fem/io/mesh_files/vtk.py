"""The VTK family, through VTK's own readers."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from . import shapes
from .array_tags import tag_by_integer_arrays
from .contents import Block, Contents, FileFault, damaged
from .rows import first_equal_row, group_by_value
from .scanning import parse_xml, plain_text, wide_encoding

VTK_SUFFIXES = (".vtu", ".vtk", ".pvtu", ".pvd", ".vtp", ".vti", ".vtr", ".vts", ".vtkhdf")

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
        path = _last_step(path, notes)
    with _strict_vtk(), _readable_copy(path) as readable:
        grid = _read_grid(readable, notes)
    contents = Contents(np.array(grid.points), notes=notes)
    contents.point_data = _numeric_arrays(grid.point_data, grid.n_points)
    contents.blocks = _blocks(grid)
    # ParaView's resampling filters write 0 where they found no value.
    if (valid := contents.point_data.pop("vtkValidPointMask", None)) is not None:
        for name, values in contents.point_data.items():
            contents.point_data[name] = np.where(valid != 0, values.T, np.nan).T
    if path.suffix.lower() == ".pvtu" or _GHOSTS in contents.point_data:
        _join_pieces(contents)
    tag_by_integer_arrays(contents)
    return contents


def _last_step(path: Path, notes: list[str]) -> Path:
    steps: dict[float, list[str]] = {}
    for entry in parse_xml(path).iter("DataSet"):
        steps.setdefault(float(entry.get("timestep") or 0), []).append(entry.attrib["file"])
    if not steps:
        raise damaged("the collection lists no data set")
    names = list(dict.fromkeys(steps[max(steps)]))
    if len(names) > 1:
        raise FileFault(
            f"its last time step has {len(names)} parts ({names[0]}, {names[1]}). "
            "Name one of those files instead."
        )
    if len(steps) > 1:
        notes.append(f"there are {len(steps)} time steps; the last, at {max(steps):g}, is used")
    step = path.parent / names[0].replace("\\", "/")
    if not step.is_file():
        raise FileFault(f"it refers to {step}, which is missing. Copy that file along with it.")
    return step


@contextmanager
def _strict_vtk() -> Iterator[None]:
    """VTK prints its complaints and returns what it has. Keep it quiet, and raise instead."""
    import pyvista
    from vtkmodules.vtkCommonCore import vtkObject, vtkOutputWindow, vtkStringOutputWindow

    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    was_reporting = vtkObject.GetGlobalWarningDisplay()
    vtkOutputWindow.SetInstance(window)
    vtkObject.GlobalWarningDisplayOn()
    try:
        with pyvista.vtk_verbosity("off"):
            yield
    finally:
        vtkOutputWindow.SetInstance(previous)
        vtkObject.SetGlobalWarningDisplay(was_reporting)
        if complaints := window.GetOutput().strip():
            # The first line gives the place in VTK's source, the second the cause.
            cause = re.sub(r"^\w+ \(\w+\): ", "", complaints.splitlines()[:2][-1])
            raise damaged(f"VTK reports: {cause.strip().rstrip('.!')}")


@contextmanager
def _readable_copy(path: Path) -> Iterator[Path]:
    """The file itself, unless an editor has given it a form that VTK rejects."""
    with path.open("rb") as file:
        start = file.read(256)
    re_encoded = wide_encoding(start) or start.startswith(b"\xef\xbb\xbf")
    old_line_ends = b"\r" in start and b"\n" not in start and start.startswith(b"#")
    if path.suffix.lower() == ".pvtu" or not (re_encoded or old_line_ends):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(re.sub(rb"^\s*<\?xml.*?\?>", b"", plain_text(path.read_bytes())))
        yield copy


def _read_grid(path: Path, notes: list[str]) -> Any:
    import pyvista

    reader = pyvista.get_reader(path, force_ext=path.suffix.lower())
    if (steps := getattr(reader, "number_time_points", 0)) > 1:
        reader.set_active_time_point(steps - 1)
        notes.append(f"there are {steps} time steps; the last is used")
    data_set = reader.read()
    if isinstance(data_set, pyvista.MultiBlock | pyvista.PartitionedDataSet):
        raise FileFault("it holds several data sets. Apply Merge Blocks in ParaView and save that.")
    if isinstance(data_set, pyvista.UnstructuredGrid):
        return data_set
    return data_set.cast_to_unstructured_grid()


def _numeric_arrays(attributes: Any, size: int) -> dict[str, np.ndarray]:
    arrays = {name: np.array(attributes[name]) for name in attributes}
    for name, values in arrays.items():
        if len(values) != size:
            raise damaged(f"the array {name!r} has {len(values)} values instead of {size}")
    return {name: values for name, values in arrays.items() if values.dtype.kind in "biuf"}


def _blocks(grid: Any) -> list[Block]:
    if not grid.n_cells:
        return []
    from vtkmodules.util.numpy_support import vtk_to_numpy

    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(np.int64)
    data = _numeric_arrays(grid.cell_data, grid.n_cells)
    codes = np.array(grid.celltypes, np.int64)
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
    ghosts = contents.point_data.pop(_GHOSTS, np.zeros(len(contents.points)))
    owners_first = np.argsort(ghosts != 0, kind="stable")
    bits = (contents.points[owners_first].astype(np.float64) + 0.0).view(np.int64)  # no -0.0
    first = first_equal_row(bits)
    is_first = first == np.arange(len(first))
    new_row = np.empty_like(first)
    new_row[owners_first] = (np.cumsum(is_first) - 1)[first]
    kept = owners_first[is_first]
    contents.points = contents.points[kept]
    contents.point_data = {name: values[kept] for name, values in contents.point_data.items()}
    for block in contents.blocks:
        block.nodes = new_row[block.nodes]
