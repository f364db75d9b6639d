"""The facets and entries that boundary entries and totals apply to."""

from functools import cached_property

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import owned_size
from tgss_fem.fem.facets import Facets
from tgss_fem.fem.meshes import outer_facets
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import parsed
from tgss_fem.parallel import Array, together
from tgss_fem.physics.builtin.problem import Boundary, Total


class Locator:
    """Each method takes an entry and the key that names it in messages. A condition is tried on
    the outer facets, and only if none meets it on the inner ones. Collective.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    def entities(self, entry: Boundary | Total, key: str) -> tuple[int, Array]:
        """Their dimension, and those that this rank names."""
        nodes, where = self._nodes, parsed(entry.where, f"{key}.where", condition=True)
        dimension = nodes.dimension - 1 if entry.dimension is None else entry.dimension
        nodes.mesh.topology.create_entities(dimension)
        every = nodes.mesh.topology.index_map(dimension)
        if not callable(where):
            chosen = np.flatnonzero(np.isin(np.arange(every.size_local + every.num_ghosts), where))
        elif entry.dimension is not None or not nodes.comm.allreduce(
            len(chosen := self._outer[0][self._passing(where, self._outer[1])])
        ):
            corners = nodes.corners(dimension, np.arange(every.size_local))
            chosen = np.flatnonzero(self._passing(where, corners))
        if not nodes.comm.allreduce(len(chosen)):
            raise InputError(
                f"{key} matches no part of the boundary. All corners of a facet must meet the "
                f"condition, and the mesh spans {nodes.span}; leave room for rounding, as in "
                "x < 1e-9"
            )
        return dimension, chosen

    def facets(self, entry: Boundary, key: str) -> Facets:
        """Those of a flux or a transfer."""
        nodes, where = self._nodes, parsed(entry.where, f"{key}.where", condition=True)
        if entry.dimension not in (None, nodes.dimension - 1):
            raise InputError(f"{key}: a flux or a transfer needs facets; leave `dimension` out")
        facets = Facets.of(nodes, self.entities(entry, key)[1])
        if (
            callable(where)
            and facets.has_inner
            and nodes.comm.allreduce(self._passing(where, nodes.cells).sum())
        ):
            raise InputError(
                f"{key}.where holds on whole cells inside the mesh, and on no part of the "
                "boundary. For an inner line or surface, give one that the facets follow, as in "
                "near(x, 0.5); for a region, use a source or c"
            )
        return facets

    def held(
        self, entry: Boundary | Total, key: str, space: dolfinx.fem.FunctionSpace | None = None
    ) -> Array:
        """Which owned entries of a scalar space, by default the nodes, lie on the entry."""
        space = space or self._nodes.space
        # An entry's owner need not own any of the facets around it.
        marks = dolfinx.fem.Function(space).x
        marks.array[self._nodes.on_entities(space, *self.entities(entry, key))] = 1
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        return marks.array[: owned_size(space)] > 0

    @cached_property
    def _outer(self) -> tuple[Array, Array]:
        facets = outer_facets(self._nodes.mesh)[0]
        return facets, self._nodes.corners(self._nodes.dimension - 1, facets)

    def _passing(self, where: object, corners: Array) -> Array:
        assert callable(where)
        with together(self._nodes.comm):
            passed = where(self._nodes.coordinates[corners.ravel()].T)
            chosen = np.broadcast_to(passed, corners.size).reshape(corners.shape).all(axis=1)
        return chosen
