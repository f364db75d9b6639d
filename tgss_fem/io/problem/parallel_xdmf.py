"""XDMF meshes of which each rank reads a slice. Only checks that need no other slice are made."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.meshes import mesh_from_arrays
from tgss_fem.io.mesh_files import shapes
from tgss_fem.io.mesh_files.array_tags import MOST_TAGS, is_tag, tag_name
from tgss_fem.io.mesh_files.checks import check_shapes
from tgss_fem.io.mesh_files.contents import Block, FileFault
from tgss_fem.io.mesh_files.hdf5 import open_hdf5
from tgss_fem.io.mesh_files.limits import check_room
from tgss_fem.io.mesh_files.reading import faults_of
from tgss_fem.io.mesh_files.scanning import companion
from tgss_fem.io.mesh_files.second_file import SAME_NODE
from tgss_fem.io.mesh_files.xdmf import in_standard_order
from tgss_fem.io.mesh_files.xdmf_references import resolved_xdmf
from tgss_fem.io.problem.entity_search import Marks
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


class _Grid(NamedTuple):
    """Elements of one shape, and their arrays of tags by name."""

    shape: shapes.Shape
    elements: _Item
    tags: dict[str, _Item]
    topology: dict[str, str]


class _Layout(NamedTuple):
    points: _Item | None
    grids: list[_Grid]


def read_in_parallel(
    comm: Comm, path: Path, facet_tags: Path | None = None, cell_tags: Path | None = None
) -> tuple[dolfinx.mesh.Mesh, dict[int, dict[str, Marks]]]:
    """The file's first grid, and this rank's share of each tag, by dimension."""
    layout = from_root(comm, lambda: _layout(path))
    shape = layout.grids[0].shape
    if layout.points is None or shape not in shapes.FACET_SHAPE:
        raise InputError(f"{path}: does not begin with cells and their Geometry; {_REMEDY}")
    reader = _Slices(comm, path, layout.points)
    cells = reader.elements(layout.grids[0])
    counts = comm.allgather(len(cells))
    if not sum(counts) or reader.points.shape[1] < shape.dimension:
        raise InputError(f"{path}: has no cells, or too few coordinates for them; {_REMEDY}")
    for start in range(0, max(counts), _CHUNK):
        corners = reader.coordinates(cells[start : start + _CHUNK])
        with together(comm):
            _check_cells(path, shape, corners, sum(counts[: comm.rank]) + start)

    parts = {shape, shapes.FACET_SHAPE[shape], shapes.INTERVAL, shapes.VERTEX}
    sources = {shapes.FACET_SHAPE[shape]: facet_tags, shape: cell_tags}
    tags = {}
    for part in sorted(parts, key=lambda part: part.dimension):
        if (source := sources.get(part)) is None:
            tags[part.dimension] = _tags(comm, reader, layout, part, part == shape, numbered=True)
            continue
        other = from_root(comm, partial(_layout, source, of_tags=True))
        second = _Slices(comm, source, other.points or reader.points)
        numbered = all(comm.allgather(np.array_equal(second.points, reader.points)))
        tags[part.dimension] = _tags(comm, second, other, part, part == shape, numbered)
        if not tags[part.dimension]:
            raise InputError(
                f"{source}: has no tags on {part.name} elements; name a file that has an integer "
                "for each of those"
            )
    return mesh_from_arrays(comm, shape.name, reader.points, cells), tags


def _tags(
    comm: Comm,
    reader: "_Slices",
    layout: _Layout,
    shape: shapes.Shape,
    on_cells: bool,
    numbered: bool,
) -> dict[str, Marks]:
    """`numbered` says that the file numbers its nodes as the mesh does."""
    grids = [grid for grid in layout.grids if grid.shape == shape and grid.tags]
    arrays = {name for grid in grids for name in grid.tags}
    nodes: list[Array] = []
    members: dict[str, list[Array]] = defaultdict(list)
    for grid in grids:
        start = sum(map(len, nodes))
        nodes.append(reader.elements(grid))
        for array, item in grid.tags.items():
            values = reader.rows(item, (1,)).ravel()
            used = np.unique(np.concatenate(comm.allgather(np.unique(values)[: MOST_TAGS + 1])))
            for value in used if len(used) <= MOST_TAGS else ():
                if is_tag(array, value, on_cells):
                    rows = start + np.flatnonzero(values == value)
                    members[tag_name(array, value, arrays)].append(rows)
    if not members:
        return {}
    numbers = np.concatenate(nodes)
    distinct, inverse = np.unique(numbers, return_inverse=True)
    points, corners = reader.coordinates(distinct), inverse.reshape(numbers.shape)
    tagged = {name: np.concatenate(parts) for name, parts in members.items()}
    return {
        name: Marks(points, corners[rows], numbers[rows])
        if numbered
        else Marks(points, corners[rows], slack=SAME_NODE)
        for name, rows in tagged.items()
    }


def _check_cells(path: Path, shape: shapes.Shape, corners: Array, first: int) -> None:
    points, numbers = corners.reshape(-1, 3), first + np.arange(len(corners))
    with faults_of(path):
        if len(points):
            nodes = np.arange(len(points)).reshape(-1, shape.corners)
            check_shapes(points, Block(shape, nodes, numbers))


class _Slices:
    """This rank's rows of the file's arrays. Every method is collective."""

    def __init__(self, comm: Comm, path: Path, points: _Item | Array) -> None:
        self._comm, self._path = comm, path
        own = self.rows(points, (1, 2, 3)) if isinstance(points, _Item) else points
        self.points = own.astype(float)
        self._starts = np.cumsum([0, *comm.allgather(len(self.points))])

    def rows(self, item: _Item, widths: tuple[int, ...]) -> Array:
        comm = self._comm
        with together(comm), _stored(self._path, item) as stored:
            count, width = (*stored.shape, 1, 1)[:2]
            check_room(stored.nbytes // comm.size, f"a share of {count:,} rows")
            start, stop = (count * k // comm.size for k in (comm.rank, comm.rank + 1))
            if str(count) != item.rows or width not in widths:
                raise self._fault(item, f"has {count} rows of {width}, which is not as described")
            rows = stored[start:stop].reshape(-1, width)
            if not np.isfinite(rows).all():
                raise self._fault(item, "holds a number that is not finite")
        return rows

    def elements(self, grid: _Grid) -> Array:
        item, count = grid.elements, self._starts[-1]
        nodes = self.rows(item, (grid.shape.corners,)).astype(np.int64)
        with together(self._comm), faults_of(self._path):
            nodes = in_standard_order(nodes, grid.topology)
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


@contextmanager
def _stored(path: Path, item: _Item) -> Iterator[Any]:
    with faults_of(path), open_hdf5(companion(item.file, path.parent)) as file:
        if not hasattr(stored := file.get(item.dataset), "dtype"):
            raise FileFault(f"{item.file} has no array {item.dataset}; {_REMEDY}")
        yield stored


def _layout(path: Path, of_tags: bool = False) -> _Layout:
    """In a file `of_tags`, and on facets, real numbers are tags too."""
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        raise InputError(f"{path}: is not an XDMF file; convert it, or remove parallel = true")
    with faults_of(path):
        root = resolved_xdmf(path)

    def item(part: ElementTree.Element) -> _Item:
        if (found := part.find("DataItem[@Format='HDF']")) is None:
            raise InputError(f"{path}: has no {part.tag} in an HDF5 file; {_REMEDY}")
        file, _, dataset = (found.text or "").strip().rpartition(":")
        return _Item(file, dataset, found.get("Dimensions", "").strip().partition(" ")[0])

    def holds_tags(attribute: ElementTree.Element, is_tag_grid: bool) -> bool:
        if attribute.get("Center") != "Cell" or attribute.get("ItemType"):
            return False
        with _stored(path, item(attribute)) as stored:
            return stored.shape[1:] in ((), (1,)) and (is_tag_grid or stored.dtype.kind in "iu")

    grids: list[_Grid] = []
    for grid in root.iterfind("Domain/Grid[Topology]"):
        topology = grid.findall("Topology")[0]
        if shape := _SHAPES.get(topology.get("TopologyType", topology.get("Type", "")).lower()):
            is_tag_grid = of_tags or (bool(grids) and shape != grids[0].shape)
            tags = {
                attribute.get("Name", "data"): item(attribute)
                for attribute in grid.iterfind("Attribute")
                if holds_tags(attribute, is_tag_grid)
            }
            grids.append(_Grid(shape, item(topology), tags, topology.attrib))
        elif not grids:
            break
    if not grids:
        raise InputError(f"{path}: does not begin with first-order cells of one type; {_REMEDY}")
    if any(grid.elements.rows != tags.rows for grid in grids for tags in grid.tags.values()):
        raise InputError(f"{path}: its tags do not have one value for each element; {_REMEDY}")
    geometry = root.find("Domain/Grid/Geometry")
    return _Layout(None if geometry is None else item(geometry), grids)
