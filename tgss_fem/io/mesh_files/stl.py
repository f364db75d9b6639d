"""STL through meshio, which joins the corners that the file repeats for every triangle."""

import io
import re
from pathlib import Path

import numpy as np

from . import shapes
from .contents import Block, Contents, FileFault, damaged
from .rows import unshared
from .scanning import decode, plain_text

_HEADER, _BYTES_PER_TRIANGLE = 84, 50
_SOLID = re.compile(rb"^[ \t]*solid\b([^\n]*)", re.IGNORECASE | re.MULTILINE)


def read_stl(path: Path) -> Contents:
    from meshio.stl import _stl  # its own choice between text and binary trusts a cut-off file

    raw, tags = path.read_bytes(), dict[str, np.ndarray]()
    count = int.from_bytes(raw[_HEADER - 4 : _HEADER], "little")
    if len(raw) == _HEADER + _BYTES_PER_TRIANGLE * count:
        mesh = _stl.read(path)
    else:
        before, *solids = _SOLID.split(plain_text(raw))
        if before.strip() or not solids or b"\0" in solids[1]:
            raise damaged(f"it is not text, and lacks the size of a binary STL of {count:,} facets")
        lines, count = list[bytes](), 0
        for name, body in zip(solids[::2], map(bytes.lower, solids[1::2]), strict=True):
            facets, end, _ = body.partition(b"endsolid")
            own = re.findall(rb"vertex[^\n]*", facets)
            if not end or len(own) != 3 * facets.count(b"endfacet"):
                raise damaged("a solid has no endsolid, or a facet does not have three vertices")
            for start in range(0, len(own), 3):
                lines += [b"0 0 0", *own[start : start + 3]]  # normals are unused, and often NaN
            if label := decode(name).strip().strip('"'):
                rows = count + np.arange(len(own) // 3)
                tags[label] = np.concatenate([tags.get(label, rows[:0]), rows])
            count += len(own) // 3
        mesh = _stl._read_ascii(io.BytesIO(b"\n".join(lines)))
    if not count:
        raise FileFault("it has no facets. Mesh the surface and export it again.")
    cells = mesh.cells[0].data.astype(np.int64)
    block = Block(shapes.TRIANGLE, cells, np.arange(1, count + 1), tags=tags)
    contents = Contents(mesh.points, [block])
    if not unshared(np.concatenate([cells[:, edge] for edge in block.shape.facets])).any():
        contents.notes.append(
            "this is a closed surface, and the mesh is that surface alone; for the body inside "
            "it, make a volume mesh, for example with Gmsh"
        )
    return contents
