"""Exodus II, a NetCDF file of either generation, which SciPy or h5py opens.

meshio leaves out side sets and the names of blocks, and takes the first time step.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from . import shapes
from .contents import Block, Contents, FileFault, damaged
from .hdf5 import open_hdf5, whole
from .limits import check_room
from .rows import Numbering, find_cells, group_by_value, unshared
from .scanning import stored_name
from .second_file import copy_tags

_SHAPES = {
    "SPH|CIR": shapes.VERTEX,
    "BAR|BEA|TRU|EDG|ROD|LIN|SHELL2": shapes.INTERVAL,
    "TRI": shapes.TRIANGLE,
    "QUA|SHE": shapes.QUADRILATERAL,
    "TET": shapes.TETRAHEDRON,
    "HEX": shapes.HEXAHEDRON,
    "WED": shapes.WEDGE,
    "PYR": shapes.PYRAMID,
}
# Exodus's sides, as places in `Shape.facets`, where the orders differ.
_SIDES = {shapes.TETRAHEDRON: (1, 2, 3, 0), shapes.HEXAHEDRON: (2, 3, 4, 5, 0, 1)}
# NetCDF's mark for a number that was never written.
_UNWRITTEN = 9.9692099683868690e36


def read_exodus(path: Path) -> Contents:
    with _variables(path) as variables:
        if "coord" in variables:
            points = _array(variables["coord"]).T
        elif "coordx" in variables:
            axes = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in variables]
            points = np.column_stack([_array(variables[axis]) for axis in axes])
        else:
            raise FileFault("this NetCDF file has no Exodus coordinates. Export the mesh again.")
        nodes = Numbering(numbers := np.arange(1, len(points) + 1), "node")
        contents = Contents(points.astype(np.float64), node_numbers=numbers)
        blocks, kinds, first = {}, [], 1
        for index, variable, names in _entries(variables, "connect", "eb"):
            kind = stored_name(_attribute(variable, "elem_type")).upper()
            rows = nodes.rows(_array(variable).astype(np.int64), f"block {names[0]}")
            every = np.arange(len(rows))
            tags = dict.fromkeys(names, every)
            blocks[index] = Block(_shape(kind, rows), rows, first + every, tags=tags)
            kinds.append(kind)
            first += len(rows)
        contents.blocks = list(blocks.values())
        for _, variable, names in _entries(variables, "node_ns", "ns"):
            members = nodes.rows(_array(variable).astype(np.int64), f"node set {names[0]}")
            contents.node_sets |= dict.fromkeys(names, members)
        side_sets = [
            (names, _array(variable), _array(variables[f"side_ss{index}"]))
            for index, variable, names in _entries(variables, "elem_ss", "ss")
        ]
        _add_side_sets(contents, kinds, side_sets)
        _add_fields(variables, contents, blocks)
    return contents


@contextmanager
def _variables(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\x89HDF":
        with open_hdf5(path) as file:
            yield file
    elif start in (b"CDF\1", b"CDF\2"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False) as file:
            yield file.variables
    elif start == b"CDF\5":
        raise FileFault("NetCDF's format CDF-5 is not read. Convert it: nccopy -k nc4 OLD.e NEW.e")
    else:
        raise FileFault("this is not a NetCDF file, as an Exodus mesh is. Export the mesh again.")


def _array(variable: Any) -> np.ndarray:
    return whole(variable) if hasattr(variable, "attrs") else np.array(variable[:])


def _attribute(variable: Any, name: str) -> bytes:
    value = variable.attrs[name] if hasattr(variable, "attrs") else getattr(variable, name)
    return value.encode() if isinstance(value, str) else value


def _names(variables: Any, key: str) -> list[str]:
    rows = _array(variables[key]) if key in variables else ()
    return [stored_name(row.tobytes()) for row in rows]


def _entries(variables: Any, prefix: str, kind: str) -> Iterator[tuple[int, Any, list[str]]]:
    """Each block or set that is not empty: its place from 1, its variable, its ID and name."""
    names = _names(variables, f"{kind}_names")
    for index, number in enumerate(_array(variables.get(f"{kind}_prop1", np.empty(0))), start=1):
        if f"{prefix}{index}" in variables:
            own = [name for name in names[index - 1 : index] if name]
            # Where one is named "2" and another is numbered 2, the name is what the user chose.
            own += [str(number)] * (str(number) not in names or not own)
            yield index, variables[f"{prefix}{index}"], own


def _shape(kind: str, nodes: np.ndarray) -> shapes.Shape:
    shape = next((shape for start, shape in _SHAPES.items() if re.match(start, kind)), None)
    if shape == shapes.QUADRILATERAL and nodes.shape[1] in (3, 6):
        return shapes.TRIANGLE
    if shape is None or nodes.shape[1] < shape.corners:
        raise FileFault(
            f"it has elements of type {kind!r}, which is not supported. "
            "Mesh with triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    return shape


type _SideSet = tuple[list[str], np.ndarray, np.ndarray]  # names, elements and sides


def _add_side_sets(contents: Contents, kinds: list[str], side_sets: list[_SideSet]) -> None:
    """The sides 1 and 2 of a shell are its faces, and its edges start at 3."""
    cells = list(contents.blocks)
    shells = ["SHELL" in kind for kind in kinds]
    doubtful = [
        block.shape == shapes.TRIANGLE and contents.points.shape[1] == 3 and not shell
        for block, shell in zip(cells, shells, strict=True)
    ]
    readings = [shells]
    if side_sets and any(doubtful):
        # Triangles in space are shells to Cubit but not to libMesh. Few edges are inner ones.
        readings.append([a or b for a, b in zip(shells, doubtful, strict=True)])
    found = [sides for reading in readings if (sides := _sides(cells, reading, side_sets))]
    if len(found) > 1:
        found = [sides for sides in found if _are_outer_edges(sides, cells)]
    if len(found) == 1:
        contents.blocks += [block for block in found[0] if block.shape.dimension < 2]
        for block in (block for block in found[0] if block.shape.dimension == 2):
            if contents.dimension == 3:
                contents.blocks.append(block)
            else:
                copy_tags(block, cells)
    elif side_sets and not any(doubtful):
        raise damaged("a side set names an element or a side that does not exist")
    else:
        contents.unusable_tags |= {
            name: "is a side set of triangles in space, whose sides programs number in two ways; "
            "export the mesh as 2-D or with TRISHELL elements, or use a node set"
            for names, _, _ in side_sets
            for name in names
        }


def _sides(cells: list[Block], shells: list[bool], side_sets: list[_SideSet]) -> list[Block]:
    """The tagged sides, or none at all if one does not exist."""
    found = []
    for names, elements, sides in side_sets:
        if ((elements < 1) | (elements > sum(len(block.nodes) for block in cells))).any():
            return []
        for block, is_shell in zip(cells, shells, strict=True):
            rows = elements - block.numbers[0]
            own = (rows >= 0) & (rows < len(block.nodes))
            shape = block.shape
            if shape not in shapes.FACET_SHAPE:
                continue
            order = _SIDES.get(shape, range(len(shape.facets)))
            parts = [(shapes.FACET_SHAPE[shape], shape.facets[place]) for place in order]
            parts[:0] = [(shape, tuple(range(shape.corners)))] * 2 * is_shell
            for side, at in group_by_value(sides[own]).items():
                if not 1 <= side <= len(parts):
                    return []
                part, corners = parts[side - 1]
                nodes, every = block.nodes[rows[own][at]][:, corners], np.arange(len(at))
                found.append(Block(part, nodes, every, tags=dict.fromkeys(names, every)))
    return found


def _are_outer_edges(sides: list[Block], cells: list[Block]) -> bool:
    if any(block.shape != shapes.INTERVAL for block in sides):
        return False
    surfaces = [block for block in cells if block.shape.dimension == 2]
    edges = np.concatenate([b.nodes[:, edge] for b in surfaces for edge in b.shape.facets])
    tagged = np.concatenate([block.nodes for block in sides])
    return bool((find_cells(tagged, edges[unshared(edges)]) >= 0).all())


def _add_fields(variables: Any, contents: Contents, blocks: dict[int, Block]) -> None:
    def last_step(key: str) -> np.ndarray | None:
        if key not in variables or not (steps := variables[key].shape[0]):
            return None
        check_room(8 * int(np.prod(variables[key].shape[1:])), "a field")
        if steps > 1 and (note := f"there are {steps} time steps; the last is used") not in notes:
            notes.append(note)
        values = np.array(variables[key][steps - 1], np.float64)
        return np.where(values >= np.float32(_UNWRITTEN), np.nan, values)

    notes = contents.notes
    together = last_step("vals_nod_var")
    for index, name in enumerate(_names(variables, "name_nod_var"), start=1):
        values = last_step(f"vals_nod_var{index}") if together is None else together[index - 1]
        if values is not None:
            contents.point_data[name] = values
    for index, name in enumerate(_names(variables, "name_elem_var"), start=1):
        for place, block in blocks.items():
            if (values := last_step(f"vals_elem_var{index}eb{place}")) is not None:
                block.data[name] = values
