"""The distributed mesh that a problem file describes, and the entities of its tags."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.meshes import box_mesh, check_size, mesh_from_arrays, refined
from tgss_fem.fem.nodes import format_point
from tgss_fem.io.mesh_files import MeshData, read_mesh
from tgss_fem.io.problem.entity_search import EntitySearch, Marks
from tgss_fem.io.problem.parallel_xdmf import read_in_parallel
from tgss_fem.io.problem.reading import MeshTable
from tgss_fem.parallel import Array, Comm, on_root
from tgss_fem.quoting import listed, quoted, suggestion

# What a tag may mark, in the order in which a fixed value looks for it, and its name in messages.
_KINDS = {"facet": "boundary", "edge": "edge", "point": "point", "cell": "cell"}
_NODE_SET = "node set"

type Tags = dict[str, dict[str, dict[int, Marks]]]  # by kind, name and dimension


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh with its tags. Every method is collective, and `key` starts its messages.

    Attributes:
        tags: As the file gives them, before refinement, on whichever ranks read them.
        unusable: Why some names in the file cannot be tags.
        coarser: The mesh of which this one is the refinement, through which tags are traced.
    """

    mesh: dolfinx.mesh.Mesh
    tags: Tags = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    unusable: dict[str, str] = field(default_factory=dict)
    coarser: "TaggedMesh | None" = None

    def refined(self, times: int) -> "TaggedMesh":
        if not times:
            return self
        if not any(self._names.values()):
            return replace(self, mesh=refined(self.mesh, times))
        dimension = self.mesh.topology.dim
        cells = self.mesh.topology.index_map(dimension).size_global
        check_size(self.mesh.comm, cells * 2 ** (dimension * times), dimension)
        return replace(self, mesh=refined(self.mesh, 1), coarser=self).refined(times - 1)

    def cells(self, tag: str | int, key: str) -> Array:
        """This rank's own cells with the tag."""
        kind, name = self._meant(str(tag), key, ("cell",), "Use one of those, or conditions")
        dimension = self.mesh.topology.dim
        return self._owned(dimension, self._find(kind, name, dimension, key))

    def facets(self, tag: str | int, key: str) -> Array:
        """This rank's facets with the tag, on the outer boundary or inside."""
        kind, name = self._meant(str(tag), key, ("facet",), "Use one of those, or `where`")
        dimension = self.mesh.topology.dim - 1
        return self._owned(dimension, self._find(kind, name, dimension, key))

    def region(self, tag: str | int, key: str) -> tuple[int, Array]:
        """The dimension of the cells or else the facets with the tag, and this rank's own."""
        kind, name = self._meant(str(tag), key, ("cell", "facet"), "Use one of those, or `where`")
        dimension = self.mesh.topology.dim - (kind == "facet")
        return dimension, self._owned(dimension, self._find(kind, name, dimension, key))

    def entities(self, tag: str | int, key: str) -> tuple[int, Array]:
        """The dimension of what a tag marks, and those of them that this rank owns or shares."""
        kind, name = self._meant(str(tag), key, tuple(_KINDS), "Use one of those, or `where`")
        if name == str(tag) and name in self._names[_NODE_SET]:
            kind = _NODE_SET
        found = {of: self._find(kind, name, of, key) for of in self._names[kind][name]}
        if len(found) == 1:
            return found.popitem()
        vertices = [self._search.incident(at, of, 0) if of else at for of, at in found.items()]
        return 0, np.unique(np.concatenate(vertices))

    def points(self, tag: str | int, key: str) -> Array:
        """The coordinates (n, 3) of the points with the tag, the same on every rank."""
        kind, name = self._meant(str(tag), key, ("point",), "Use one of those, or `at`")
        marks = self.tags.get(kind, {}).get(name, {}).get(0)
        own = np.empty((0, 3)) if marks is None else marks.points[marks.rows[:, 0]]
        return np.unique(np.concatenate(self.mesh.comm.allgather(own)), axis=0)

    @cached_property
    def _search(self) -> EntitySearch:
        return EntitySearch(self.mesh)

    @cached_property
    def _names(self) -> dict[str, dict[str, list[int]]]:
        """The dimensions of every rank's tags, by kind and name."""
        own = [
            (kind, name, list(parts))
            for kind, tags in self.tags.items()
            for name, parts in tags.items()
        ]
        names: dict[str, dict[str, list[int]]] = {kind: {} for kind in (*_KINDS, _NODE_SET)}
        for share in self.mesh.comm.allgather(own):
            for kind, name, dimensions in share:
                names[kind][name] = dimensions
        return names

    def _meant(self, tag: str, key: str, kinds: tuple[str, ...], remedy: str) -> tuple[str, str]:
        """The kind and name of a tag. "point:7" picks among tags of the same name."""
        if tag in self.unusable:
            raise InputError(f"{key}: {quoted(tag)} {self.unusable[tag]}")
        names = self._names
        having = [kind for kind in kinds if tag in names[kind]]
        if having[:2] == ["edge", "point"] and tag not in names[_NODE_SET]:
            raise InputError(
                f"{key}: {quoted(tag)} tags both edges and points; write "
                f"{quoted(f'edge:{tag}')} or {quoted(f'point:{tag}')}"
            )
        if having:
            return having[0], tag
        kind, _, name = tag.partition(":")
        if kind in kinds and name in names[kind]:
            return kind, name

        wanted = f"{_KINDS[kinds[0]]} tag" if len(kinds) == 1 else "tag"
        others = " and ".join(f"{kind}s" for kind in _KINDS if tag in names[kind])
        usable = [name for kind in kinds for name in names[kind]]
        remark = f" (that is a tag of {others})" if others else suggestion(tag, usable)
        known = [
            f"its {_KINDS[kind]} tags are {listed(names[kind])}"
            for kind in (kinds if usable else _KINDS)
            if names[kind]
        ]
        if not usable:
            known.insert(0, "it has none")
            remedy = remedy.replace("Use one of those, or", "Add the tag to the mesh, or use")
            if kinds[0] in ("facet", "cell"):
                remedy += f". If the tags are in a second file, name it as mesh.{kinds[0]}_tags"
        raise InputError(
            f"{key}: the mesh has no {wanted} {quoted(tag)}{remark}; {'; '.join(known)}. {remedy}"
        )

    def _find(self, kind: str, name: str, dimension: int, key: str) -> Array:
        if (coarser := self.coarser) is not None:
            parents = coarser._find(kind, name, dimension, key)
            return self._search.pieces(dimension, coarser._search, parents)
        marks = self.tags.get(kind, {}).get(name, {}).get(dimension)
        entities, missing = self._search.marked(dimension, marks)
        if place := self._first(missing):
            fault = (
                f"a point at {place} that is no node of the mesh; make it one (Gmsh: Point In "
                "Surface, or In Volume)"
                if kind == "point"
                else f"an element near {place} that is no {kind} of the mesh; write the mesh and "
                "its tags again from the same source"
            )
            raise InputError(f"{key}: {quoted(name)} has {fault}")
        return entities

    def _owned(self, dimension: int, entities: Array) -> Array:
        return entities[entities < self.mesh.topology.index_map(dimension).size_local]

    def _first(self, places: Array) -> str | None:
        """The least of all ranks' places, if there is any, for a message."""
        shares = self.mesh.comm.allgather(np.unique(places, axis=0)[:1])
        least = np.unique(np.concatenate(shares), axis=0)
        if not len(least):
            return None
        return format_point(least[0, : 3 if least[0, 2] else self.mesh.geometry.dim])


def build_mesh(comm: Comm, table: MeshTable) -> TaggedMesh:
    if table.box is not None and table.cells is not None:
        for key in ("facet_tags", "cell_tags"):
            if getattr(table, key) is not None:
                raise InputError(f"mesh.{key}: applies only to a mesh from a file; remove it")
        return TaggedMesh(box_mesh(comm, table.box, [n * 2**table.refine for n in table.cells]))
    assert table.file is not None
    if table.parallel:
        mesh, marks = read_in_parallel(comm, table.file, table.facet_tags, table.cell_tags)
        tags: Tags = {
            kind: {name: {dimension: own} for name, own in marks[dimension].items()}
            for kind, dimension in _dimensions(mesh).items()
        }
        return TaggedMesh(mesh, tags).refined(table.refine)
    mesh, data = distribute(comm, table.file, table.facet_tags, table.cell_tags)
    notes = tuple(f"{table.file}: {note}" for note in data.notes)
    return TaggedMesh(mesh, _tags_of(mesh, data), notes, data.unusable_tags).refined(table.refine)


def _dimensions(mesh: dolfinx.mesh.Mesh) -> dict[str, int]:
    top = mesh.topology.dim
    return {"facet": top - 1, "point": 0, "cell": top} | ({"edge": 1} if top == 3 else {})


def _tags_of(mesh: dolfinx.mesh.Mesh, data: MeshData) -> Tags:
    def numbered(corners: Array) -> Marks:
        return Marks(data.points, corners, corners)

    top = mesh.topology.dim
    return {
        "facet": {name: {top - 1: numbered(at)} for name, at in data.facet_tags.items()},
        "edge": {name: {1: numbered(at)} for name, at in data.edge_tags.items()},
        "point": {
            name: {0: Marks(x, np.arange(len(x))[:, None])} for name, x in data.point_tags.items()
        },
        "cell": {name: {top: numbered(data.cells[at])} for name, at in data.cell_tags.items()},
        _NODE_SET: {
            name: {dimension: numbered(at) for dimension, at in parts.items()}
            for name, parts in data.node_sets.items()
        },
    }


def distribute(
    comm: Comm, path: Path, facet_tags: Path | None = None, cell_tags: Path | None = None
) -> tuple[dolfinx.mesh.Mesh, MeshData]:
    """Rank 0 reads the file. The other ranks' `MeshData` holds only the messages."""
    data = on_root(comm, lambda: read_mesh(path, facet_tags, cell_tags))

    def outline(data: MeshData) -> tuple[MeshData, int]:
        least = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(data.cell_type, 3)
        used = max(least, int(np.flatnonzero(data.points.any(axis=0)).max()) + 1)
        bare = MeshData(data.points[:0], data.cell_type, data.cells[:0])
        return replace(bare, notes=data.notes, unusable_tags=data.unusable_tags), used

    empty, coordinates = comm.bcast(data and outline(data))
    data = data or empty
    return mesh_from_arrays(comm, data.cell_type, data.points[:, :coordinates], data.cells), data
