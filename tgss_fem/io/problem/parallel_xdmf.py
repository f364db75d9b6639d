"""XDMF meshes of which each rank reads a slice. Only checks that need no other slice are made."""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.meshes import mesh_from_arrays
from tgss_fem.io.mesh_files import shapes
from tgss_fem.io.mesh_files.checks import check_shapes
from tgss_fem.io.mesh_files.contents import Block, FileFault
from tgss_fem.parallel import Array, Comm, ask, from_root, together

_SHAPES = {
    "polyvertex": shapes.VERTEX,
    "polyline": shapes.INTERVAL,
    "triangle": shapes.TRIANGLE,
    "quadrilateral": shapes.QUADRILATERAL,
    "tetrahedron": shapes.TETRAHEDRON,
    "hexahedron": shapes.HEXAHEDRON,
}
_REMEDY = "write it again with dolfinx.io.XDMFFile, or remove parallel = true"
_CHUNK = 200_000


class _Item(NamedTuple):
    """An array in an HDF5 file, and the length that the XDMF file states for it."""

    file: str
    dataset: str
    rows: str


class _Layout(NamedTuple):
    """`tags` holds the facets and the values of each grid of tags."""

    shape: shapes.Shape
    points: _Item
    cells: _Item
    tags: dict[str, tuple[_Item, _Item]]


def read_in_parallel(comm: Comm, path: Path) -> tuple[dolfinx.mesh.Mesh, dict[str, Array]]:
    """The file's first grid, and the corners of this rank's share of the facets of each tag."""
    layout = from_root(comm, lambda: _layout(path))
    shape, reader = layout.shape, _Slices(comm, path, layout.points)
    cells = reader.elements(layout.cells, shape)
    counts = comm.allgather(len(cells))
    if not sum(counts) or reader.points.shape[1] < shape.dimension:
        raise InputError(f"{path}: has no cells, or too few coordinates for them; {_REMEDY}")
    for start in range(0, max(counts), _CHUNK):
        corners = reader.coordinates(cells[start : start + _CHUNK])
        with together(comm):
            _check_cells(path, shape, corners, sum(counts[: comm.rank]) + start)
    tags: dict[str, Array] = {}
    for grid, (facets, values) in layout.tags.items():
        corners = reader.coordinates(reader.elements(facets, shapes.FACET_SHAPE[shape]))
        marks, prefix = reader.rows(values, (1,)).ravel(), f"{grid}=" * (len(layout.tags) > 1)
        tags |= {f"{prefix}{mark:.15g}": corners[marks == mark] for mark in np.unique(marks)}
    return mesh_from_arrays(comm, shape.name, reader.points, cells), tags


def _check_cells(path: Path, shape: shapes.Shape, corners: Array, first: int) -> None:
    points, numbers = corners.reshape(-1, 3), first + np.arange(len(corners))
    try:
        if len(points):
            nodes = np.arange(len(points)).reshape(-1, shape.corners)
            check_shapes(points, Block(shape, nodes, numbers))
    except FileFault as fault:
        raise InputError(f"{path}: {fault}") from None


class _Slices:
    """This rank's rows of the file's arrays. Every method is collective."""

    def __init__(self, comm: Comm, path: Path, points: _Item) -> None:
        self._comm, self._path = comm, path
        self.points = self.rows(points, (1, 2, 3)).astype(float)
        self._starts = np.cumsum([0, *comm.allgather(len(self.points))])

    def rows(self, item: _Item, widths: tuple[int, ...]) -> Array:
        import h5py

        comm = self._comm
        with together(comm):
            try:
                with h5py.File(self._path.parent / item.file, "r") as file:
                    stored = file[item.dataset]
                    count, width = (*stored.shape, 1)[:2]
                    start, stop = (count * k // comm.size for k in (comm.rank, comm.rank + 1))
                    rows = stored[start:stop].reshape(-1, width)
                    finite = np.isfinite(rows).all()
            except (OSError, KeyError, ValueError, TypeError, AttributeError):
                raise InputError(
                    f"{self._path}: {item.dataset} cannot be read from {item.file}; "
                    "copy that file again, whole"
                ) from None
            if str(count) != item.rows or width not in widths:
                raise self._fault(item, f"has {count} rows of {width}, which is not as described")
            if not finite:
                raise self._fault(item, "holds a number that is not finite")
        return rows

    def elements(self, item: _Item, shape: shapes.Shape) -> Array:
        nodes, count = self.rows(item, (shape.corners,)).astype(np.int64), self._starts[-1]
        with together(self._comm):
            if len(bad := nodes[(nodes < 0) | (nodes >= count)]):
                raise self._fault(item, f"refers to node {bad[0]}, but there are {count} nodes")
        return nodes

    def coordinates(self, nodes: Array) -> Array:
        """The nodes' three coordinates, from the ranks that read them."""
        first, wanted = self._starts[self._comm.rank], nodes.ravel()
        holders = np.searchsorted(self._starts, wanted, side="right") - 1
        x = ask(self._comm, holders, wanted, lambda asked, _: self.points[asked - first])
        return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))).reshape(*nodes.shape, 3)

    def _fault(self, item: _Item, what: str) -> InputError:
        return InputError(f"{self._path}: {item.dataset} {what}; {_REMEDY}")


def _layout(path: Path) -> _Layout:
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, OSError, LookupError, ValueError) as error:
        raise InputError(f"{path}: is not an XDMF file ({error}); {_REMEDY}") from None

    def item(grid: ElementTree.Element, part: str) -> _Item:
        if (found := grid.find(f"{part}/DataItem[@Format='HDF']")) is None:
            raise InputError(f"{path}: has no {part} in an HDF5 file; {_REMEDY}")
        file, _, dataset = (found.text or "").strip().rpartition(":")
        return _Item(file, dataset, found.get("Dimensions", "").strip().partition(" ")[0])

    grids = [
        (grid, _SHAPES.get(topology.get("TopologyType", "").lower()))
        for grid in root.iterfind("Domain/Grid")
        if (topology := grid.find("Topology")) is not None
    ]
    first, shape = grids[0] if grids else (root, None)
    if shape is None or shape not in shapes.FACET_SHAPE:
        raise InputError(f"{path}: does not begin with first-order cells of one type; {_REMEDY}")
    tags = {
        grid.get("Name", ""): (item(grid, "Topology"), item(grid, "Attribute"))
        for grid, kind in grids
        if kind == shapes.FACET_SHAPE[shape]
    }
    if any(facets.rows != values.rows for facets, values in tags.values()):
        raise InputError(f"{path}: its tags do not have one value for each facet; {_REMEDY}")
    return _Layout(shape, item(first, "Geometry"), item(first, "Topology"), tags)
