"""The facets and nodes that boundary entries and point sources apply to."""

from functools import cached_property

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import Subdomains
from tgss_fem.fem.location import locate
from tgss_fem.fem.meshes import outer_facets
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import as_floats, format_point, parsed
from tgss_fem.parallel import Array, together
from tgss_fem.physics.builtin.problem import Boundary, PointSource


class Locator:
    """Each method takes an entry and the key that names it in messages. Collective."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    def facets(self, entry: Boundary, key: str) -> tuple[Subdomains, Array]:
        """The entry's outer facets as the subdomain ds(1), and the local nodes on them."""
        nodes, (outer, corners) = self._nodes, self._outer
        where = parsed(entry.where, f"{key}.where", condition=True)
        if entry.dimension not in (None, nodes.dimension - 1):
            raise InputError(f"{key}: a flux or a transfer needs facets; leave `dimension` out")
        if callable(where):
            chosen = self._passing(where, corners)
        else:
            chosen = np.isin(outer, where)
            owned = nodes.mesh.topology.index_map(nodes.dimension - 1).size_local
            if inner := nodes.comm.allreduce(np.sum(np.unique(where) < owned) - chosen.sum()):
                raise InputError(f"{key}: {inner} facets are inside the mesh; give outer ones")
        if not nodes.comm.allreduce(chosen.sum()):
            raise self._no_match(key)
        kind = dolfinx.fem.IntegralType.exterior_facet
        entities = dolfinx.fem.compute_integration_domains(kind, nodes.mesh.topology, outer[chosen])
        return {kind: [(1, entities)]}, np.unique(corners[chosen])

    def held(self, entry: Boundary, key: str) -> Array:
        """Which owned nodes a fixed value holds. A condition is tried on the outer facets, and
        only if none meets it on the inner ones.
        """
        nodes, where = self._nodes, parsed(entry.where, f"{key}.where", condition=True)
        dimension = nodes.dimension - 1 if entry.dimension is None else entry.dimension
        if not callable(where):
            corners = self._corners(dimension, np.asarray(where, dtype=np.int32))
        elif entry.dimension is not None or not nodes.comm.allreduce(
            len(corners := self._outer[1][self._passing(where, self._outer[1])])
        ):
            corners = self._corners(dimension, None)
            corners = corners[self._passing(where, corners)]
        # A node's owner need not own any of the facets around it.
        marks = dolfinx.fem.Function(nodes.space).x
        marks.array[corners.ravel()] = 1
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        if not nodes.comm.allreduce(len(corners)):
            raise self._no_match(key)
        return marks.array[: nodes.owned] > 0

    def points(self, source: PointSource, key: str) -> Places:
        nodes, needed = self._nodes, max(self._nodes.axes) + 1
        try:
            given = np.atleast_2d(as_floats(source.at))
        except (TypeError, ValueError):
            given = np.empty((0, 0))
        if given.ndim != 2 or not needed <= given.shape[1] <= 3 or not np.isfinite(given).all():
            raise InputError(f"{key}.at is {source.at!r}; give {needed} finite coordinates")
        points = np.pad(given, [(0, 0), (0, 3 - given.shape[1])])[
            : None if nodes.comm.rank == 0 else 0
        ]
        located = locate(nodes, points, np.zeros((len(points), 1)))
        if not (found := nodes.comm.bcast(located.found)).all():
            raise InputError(
                f"{key}.at: {format_point(given[~found][0])} is outside the mesh, which spans "
                f"{self._span}; correct the point or its units"
            )
        return Places.in_cells(nodes, located.cells, located.weights)

    @cached_property
    def _node_of(self) -> Array:
        node_of = np.zeros(len(self._nodes.mesh.geometry.x), dtype=np.int64)
        node_of[self._nodes.geometry_nodes] = np.arange(len(self._nodes.geometry_nodes))
        return node_of

    @cached_property
    def _outer(self) -> tuple[Array, Array]:
        facets, corners = outer_facets(self._nodes.mesh)
        return facets, self._node_of[corners]

    def _corners(self, dimension: int, entities: Array | None) -> Array:
        """The local nodes at the corners of these entities, or of all."""
        mesh = self._nodes.mesh
        topology = mesh.topology
        topology.create_connectivity(dimension, topology.dim)
        topology.create_connectivity(topology.dim, dimension)
        if entities is None:
            entities = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
        count = dimension + 1 if dolfinx.cpp.mesh.is_simplex(topology.cell_type) else 2**dimension
        corners = dolfinx.mesh.entities_to_geometry(mesh, dimension, entities)
        return self._node_of[corners[:, :count].reshape(len(entities), count)]

    def _passing(self, where: object, corners: Array) -> Array:
        assert callable(where)
        with together(self._nodes.comm):
            passed = where(self._nodes.coordinates[corners.ravel()].T)
            chosen = np.broadcast_to(passed, corners.size).reshape(corners.shape).all(axis=1)
        return chosen

    @property
    def _span(self) -> str:
        nodes, used = self._nodes, slice(max(self._nodes.axes) + 1)
        return f"{format_point(nodes.low[used])} to {format_point(nodes.high[used])}"

    def _no_match(self, key: str) -> InputError:
        return InputError(
            f"{key} matches no part of the boundary. All corners of a facet must meet the "
            f"condition, and the mesh spans {self._span}; leave room for rounding, as in x < 1e-9"
        )
