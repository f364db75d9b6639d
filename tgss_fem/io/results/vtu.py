"""One VTU file for a distributed mesh: each node and cell once, whatever the ranks.

The arrays are inline, in base64. Appended data would be quicker to read, but meshio fails on them
under newer Pythons, and so does an older ParaView that is linked to a newer Expat.
"""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tgss_fem.fem.meshes import VTK_ORDER
from tgss_fem.fem.nodes import Nodes
from tgss_fem.io.files import write_stream, write_text
from tgss_fem.parallel import Array, streamed, together

_CELL_TYPES = {
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
}
_TYPE_NAMES = {"<f8": "Float64", "<i4": "Int32", "<i8": "Int64", "|u1": "UInt8"}


def write_vtu(
    path: Path,
    nodes: Nodes,
    arrays: Mapping[str, Array],
    cell_arrays: Mapping[str, Array] | None = None,
) -> None:
    """Write the mesh with point and cell arrays, given by their owned entries. Collective."""
    pieces = _pieces(nodes, arrays, cell_arrays or {})
    header = next(pieces)  # the sizes are agreed on before anything can fail
    with together(nodes.comm):
        write_stream(
            nodes.comm.rank == 0, path, pieces, lambda file, rest: _write(file, header, rest)
        )


def _write(file: Any, header: bytes, rest: Iterator[Any]) -> None:
    file.write(header)
    file.writelines(rest)


def _pieces(
    nodes: Nodes, arrays: Mapping[str, Array], cell_arrays: Mapping[str, Array]
) -> Iterator[Any]:
    comm, cell_type = nodes.comm, nodes.mesh.topology.cell_type.name
    (own_cells, corners), counts = nodes.cells.shape, comm.allgather(len(nodes.cells))
    index = "<i4" if sum(counts) * corners < 2**31 else "<i8"
    cells = nodes.global_indices(_upright(nodes)[:, VTK_ORDER.get(cell_type, slice(None))])
    ends = (sum(counts[: comm.rank]) + np.arange(1, own_cells + 1)) * corners
    sections = {
        "PointData": {name: values.astype("<f8") for name, values in arrays.items()},
        "CellData": {name: values.astype("<f8") for name, values in cell_arrays.items()},
        "Points": {"Points": nodes.coordinates[: nodes.owned].astype("<f8")},
        "Cells": {
            "connectivity": cells.astype(index).ravel(),
            "offsets": ends.astype(index),
            "types": np.full(own_cells, _CELL_TYPES[cell_type], dtype="|u1"),
        },
    }
    blocks = [block for section in sections.values() for block in section.values()]
    sizes = iter(comm.allreduce(np.array([block.nbytes for block in blocks])))
    yield (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">\n'
        f'<UnstructuredGrid><Piece NumberOfPoints="{nodes.count}" NumberOfCells="{sum(counts)}">\n'
    ).encode()
    for section, members in sections.items():
        if not members:
            continue
        shown = f' Scalars="{next(iter(members))}"' if section == "PointData" else ""
        yield f"<{section}{shown}>\n".encode()
        for name, block in members.items():
            components = ' NumberOfComponents="3"' if block.ndim == 2 else ""
            yield (
                f'<DataArray type="{_TYPE_NAMES[block.dtype.str]}" Name="{name}"{components} '
                'format="binary">\n'
            ).encode()
            yield from _encoded(int(next(sizes)), streamed(comm, block.tobytes()))
            yield b"\n</DataArray>\n"
        yield f"</{section}>\n".encode()
    yield b"</Piece></UnstructuredGrid>\n</VTKFile>\n"


def _encoded(size: int, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """An array's size and bytes as one base64 text, which is padded only at its end."""
    rest = size.to_bytes(8, "little")
    for piece in pieces:
        joined = memoryview(rest + piece)
        whole = len(joined) - len(joined) % 3
        yield b64encode(joined[:whole])
        rest = bytes(joined[whole:])
    yield b64encode(rest)


def _upright(nodes: Nodes) -> Array:
    """The cells, with solid ones mirrored where VTK would give them a negative volume."""
    cells = nodes.cells
    if nodes.dimension < 3:
        return cells
    simplex = cells.shape[1] == 4
    origin, *others = (nodes.coordinates[cells[:, k]] for k in (0, 1, 2, 3 if simplex else 4))
    a, b, c = (corner - origin for corner in others)
    inverted = np.einsum("ij,ij->i", np.cross(a, b), c) < 0
    mirrored = cells[:, [0, 2, 1, 3] if simplex else [0, 2, 1, 3, 4, 6, 5, 7]]
    return np.where(inverted[:, None], mirrored, cells)


def write_series(path: Path, files: Mapping[Any, str]) -> None:
    """A PVD file that plays the VTU files, given by their iteration or their time."""
    entries = [f'<DataSet timestep="{k}" file="{files[k]}"/>' for k in sorted(files)]
    head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0"><Collection>'
    write_text(path, "\n".join([head, *entries, "</Collection></VTKFile>\n"]))
