"""A set of facets, outer or inner, to integrate over."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem.fem.assembly import Subdomains
from tgss_fem.fem.integration import CellIntegrator
from tgss_fem.fem.meshes import counted_at_facets, facets_of_cells
from tgss_fem.fem.nodes import Nodes
from tgss_fem.parallel import Array


@dataclass(frozen=True, eq=False)
class Facets:
    """Each of the k cells at a facet integrates over it, with the weight 1/k. So an inner facet
    needs no ghost cells, and what jumps across it counts by its mean. All is collective.

    Attributes:
        marked: For each local facet, ghosts included, whether it belongs to the set.
    """

    nodes: Nodes
    marked: Array

    @classmethod
    def of(cls, nodes: Nodes, indices: Array) -> "Facets":
        """The facets that any rank names."""
        nodes.mesh.topology.create_entities(nodes.dimension - 1)
        return cls(nodes, counted_at_facets(nodes.mesh, indices) > 0)

    def __and__(self, other: "Facets") -> "Facets":
        return Facets(self.nodes, self.marked & other.marked)

    def is_empty(self) -> bool:
        return not self.nodes.comm.allreduce(bool(self.marked.any()), MPI.LOR)

    def equals(self, other: "Facets") -> bool:
        return bool(self.nodes.comm.allreduce(np.array_equal(self.marked, other.marked), MPI.LAND))

    @cached_property
    def sides(self) -> dict[int, Array]:
        """Pairs (cell, its facet's number), by the number of cells at the facet."""
        of_cells = facets_of_cells(self.nodes.mesh)
        pairs = np.argwhere(self.marked[of_cells]).astype(np.int32)
        facets = of_cells[pairs[:, 0], pairs[:, 1]]
        counts = counted_at_facets(self.nodes.mesh, facets)[facets]
        present = set().union(*self.nodes.comm.allgather(set(np.unique(counts).tolist())))
        return {k: pairs[counts == k].ravel() for k in sorted(present)}

    @property
    def has_inner(self) -> bool:
        return max(self.sides) > 1

    @property
    def subdomains(self) -> Subdomains:
        return {dolfinx.fem.IntegralType.exterior_facet: list(self.sides.items())}

    def integral(self, over: Callable[[ufl.Measure], ufl.Form], degree: int | None) -> ufl.Form:
        """The form that `over` makes of a measure, to be assembled with `subdomains`."""
        forms = {k: over(ufl.ds(k, degree=degree)) for k in self.sides}
        first, *others = (form if k == 1 else (1 / k) * form for k, form in forms.items())
        return sum(others, first)

    def entries(self, space: dolfinx.fem.FunctionSpace) -> Array:
        """The local entries of a scalar space that lie on them."""
        return self.nodes.on_entities(space, self.nodes.dimension - 1, np.flatnonzero(self.marked))

    @cached_property
    def corners(self) -> Array:
        """The local nodes of each facet that this rank owns."""
        dimension = self.nodes.dimension - 1
        owned = self.nodes.mesh.topology.index_map(dimension).size_local
        return self.nodes.corners(dimension, np.flatnonzero(self.marked[:owned]))

    @cached_property
    def integrator(self) -> CellIntegrator | None:
        """None in one dimension, where a facet is a point."""
        return CellIntegrator(self.nodes, self.corners) if self.nodes.dimension > 1 else None

    def around_nodes(self) -> Array:
        """The measure of those that touch each owned node."""
        measures = self.integrator.volumes[:, None] if self.integrator else 1.0
        total = dolfinx.fem.Function(self.nodes.space).x
        np.add.at(total.array, self.corners, np.broadcast_to(measures, self.corners.shape))
        total.scatter_reverse(dolfinx.la.InsertMode.add)
        return total.array[: self.nodes.owned].copy()
