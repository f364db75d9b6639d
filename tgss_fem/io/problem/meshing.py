"""The distributed mesh that a problem file describes, and the facets of its tags."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from tgss_fem.errors import InputError
from tgss_fem.fem.meshes import box_mesh, mesh_from_arrays, outer_facets, refined
from tgss_fem.fem.values import format_point
from tgss_fem.io.mesh_files import MeshData, read_mesh
from tgss_fem.io.problem.parallel_xdmf import read_in_parallel
from tgss_fem.io.problem.reading import MeshTable
from tgss_fem.parallel import Array, Comm, on_root, reduced
from tgss_fem.quoting import listed, quoted, suggestion

# The corners of the pieces of a halved facet, each as the parent's corners that it is the mean of.
_PIECES = {
    1: [[[0]]],
    2: [[[0], [0, 1]], [[0, 1], [1]]],
    3: [[[k], [k, (k + 1) % 3], [k, (k + 2) % 3]] for k in range(3)] + [[[0, 1], [1, 2], [2, 0]]],
    4: [[[k], [k, (k + 1) % 4], [0, 1, 2, 3], [k, (k + 3) % 4]] for k in range(4)],
}


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh with its tags.

    Attributes:
        tags: The corners (facets, corners, 3) of each tag's facets before refinement, on whichever
            ranks read them. Geometry, unlike numbering, survives partitioning and refinement.
    """

    mesh: dolfinx.mesh.Mesh
    tags: dict[str, Array] = field(default_factory=dict)
    refinements: int = 0
    notes: tuple[str, ...] = ()

    def refined(self, times: int) -> "TaggedMesh":
        return replace(self, mesh=refined(self.mesh, times), refinements=self.refinements + times)

    def facets(self, tag: str | int, key: str) -> Array:
        """This rank's facets with the tag. Collective."""
        comm = self.mesh.comm
        midpoints = self._midpoints(str(tag), key)
        facets, corners = outer_facets(self.mesh)
        x = self.mesh.geometry.x[corners]
        centres = x.mean(axis=1)
        distances, nearest = KDTree(midpoints).query(centres)
        size = np.linalg.norm(x - centres[:, None], axis=2).min(axis=1, initial=np.inf)
        matched = distances <= 1e-4 * size + 4 * np.spacing(np.abs(midpoints).max())
        found = reduced(comm, np.bincount(nearest[matched], minlength=len(midpoints)))
        if len(inner := midpoints[found == 0]):
            place = format_point(inner[0, : self.mesh.geometry.dim])
            raise InputError(
                f"{key}: {quoted(str(tag))} has facets inside the mesh, as at {place}; "
                "use a tag of the outer boundary alone"
            )
        return facets[matched]

    def _midpoints(self, tag: str, key: str) -> Array:
        comm = self.mesh.comm
        names = dict.fromkeys(name for share in comm.allgather(list(self.tags)) for name in share)
        if tag not in names:
            known = f"its boundary tags are {listed(names)}" if names else "it has none"
            raise InputError(
                f"{key}: the mesh has no boundary tag {quoted(tag)}{suggestion(tag, names)}; "
                f"{known}. Use one of those, or `where`"
            )
        x = np.concatenate([x for x in comm.allgather(self.tags.get(tag)) if x is not None])
        for _ in range(self.refinements):
            x = np.concatenate(
                [
                    np.stack([x[:, parents].mean(axis=1) for parents in piece], axis=1)
                    for piece in _PIECES[x.shape[1]]
                ]
            )
        return np.unique(x.mean(axis=1), axis=0)


def build_mesh(comm: Comm, table: MeshTable) -> TaggedMesh:
    if table.box is not None and table.cells is not None:
        return TaggedMesh(box_mesh(comm, table.box, [n * 2**table.refine for n in table.cells]))
    assert table.file is not None
    if table.parallel:
        return TaggedMesh(*read_in_parallel(comm, table.file)).refined(table.refine)
    mesh, data = distribute(comm, table.file)
    tags = {name: data.points[facets] for name, facets in data.facet_tags.items()}
    notes = tuple(f"{table.file}: {note}" for note in data.notes)
    return TaggedMesh(mesh, tags, 0, notes).refined(table.refine)


def distribute(comm: Comm, path: Path) -> tuple[dolfinx.mesh.Mesh, MeshData]:
    """Rank 0 reads the file. The other ranks' `MeshData` holds only the notes."""
    data = on_root(comm, lambda: read_mesh(path))

    def outline(data: MeshData) -> tuple[MeshData, int]:
        least = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(data.cell_type, 3)
        used = max(least, int(np.flatnonzero(data.points.any(axis=0)).max()) + 1)
        return MeshData(data.points[:0], data.cell_type, data.cells[:0], notes=data.notes), used

    empty, coordinates = comm.bcast(data and outline(data))
    data = data or empty
    return mesh_from_arrays(comm, data.cell_type, data.points[:, :coordinates], data.cells), data
