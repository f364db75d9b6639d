"""STL through meshio, which joins the corners that the file repeats for every triangle."""

import io
import re
from pathlib import Path

import numpy as np

from . import shapes
from .checks import position
from .contents import Block, Contents, FileFault, damaged
from .rows import unshared
from .scanning import decode, plain_text
from .second_file import SAME_NODE

_HEADER, _BYTES_PER_TRIANGLE = 84, 50
# STL has single precision, or seven digits as text: two units of the seventh.
_ROUND_OFF = 2e-6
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
    notes: list[str] = []
    points, cells = _welded(mesh.points, mesh.cells[0].data.astype(np.int64), notes)
    block = Block(shapes.TRIANGLE, cells, np.arange(1, count + 1), tags=tags)
    contents = Contents(points, [block], notes=notes)
    if not unshared(_edges(cells)).any():
        contents.notes.append(
            "this is a closed surface, and the mesh is that surface alone; for the body inside "
            "it, make a volume mesh, for example with Gmsh"
        )
    return contents


def _edges(cells: np.ndarray) -> np.ndarray:
    return np.concatenate([cells[:, edge] for edge in shapes.TRIANGLE.facets])


def _welded(
    points: np.ndarray, cells: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Closes the seams at which a corner was computed twice, since STL has no node numbers."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    edges = _edges(cells)
    rim = np.unique(edges[unshared(edges)])
    if not (rim.size and np.isfinite(points).all()):
        return points, cells
    # Far from the origin, round-off alone would reach across whole cells.
    reach = np.full(len(points), _ROUND_OFF * np.abs(points).max(), float)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    np.minimum.at(reach, edges.ravel(), np.repeat(SAME_NODE * lengths, 2))
    near = KDTree(points).query_ball_point(points[rim], reach[rim], p=np.inf)
    first, second = np.repeat(rim, [*map(len, near)]), np.concatenate(near).astype(np.int64)
    same = np.abs(points[first] - points[second]).max(axis=1) <= reach[second]
    pairs = coo_array((same[same], (first[same], second[same])), shape=(len(points),) * 2)
    _, groups = connected_components(pairs, directed=False)
    _, kept, rows = np.unique(groups, return_index=True, return_inverse=True)
    if len(joined := np.setdiff1d(np.arange(len(points)), kept)):
        notes.append(
            f"{len(joined)} corner(s) differ from others only by round-off and are joined to "
            f"them, the first at {position(points[joined[0]])}"
        )
    return points[kept], rows[cells]
