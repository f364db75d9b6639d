"""Points of the mesh at which formulas are evaluated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tgss_fem.fem.nodes import Nodes
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array


@dataclass(frozen=True, eq=False)
class Places:
    """This rank's points (n, 3).

    Attributes:
        corners, weights: The local nodes around each point, and their share in its value.
        cells: The cell that each point is inside of; None if some may lie between cells.
        holders: The cell whose corners they are, for points that were located.
        asked: The points as the user gave them, which may lie a hair outside their cells' corners.
    """

    nodes: Nodes
    points: Array
    corners: Array
    weights: Array
    cells: Array | None = None
    holders: Array | None = None
    asked: Array | None = None

    @classmethod
    def at_nodes(cls, nodes: Nodes, which: Array) -> "Places":
        return cls(nodes, nodes.coordinates[which], which[:, None], np.ones((len(which), 1)))

    @classmethod
    def at_midpoints(cls, nodes: Nodes) -> "Places":
        weights = np.full(nodes.cells.shape, 1 / nodes.cells.shape[1])
        return cls(nodes, nodes.midpoints(), nodes.cells, weights, np.arange(len(nodes.cells)))

    @classmethod
    def in_cells(
        cls, nodes: Nodes, cells: Array, weights: Array, asked: Array | None = None
    ) -> "Places":
        corners = nodes.space.dofmap.list[cells]
        points = np.einsum("pk,pkd->pd", weights, nodes.coordinates[corners])
        return cls(nodes, points, corners, weights, holders=cells, asked=asked)

    @property
    def given(self) -> Array:
        return self.points if self.asked is None else self.asked

    @cached_property
    def interpolation(self) -> Sparse:
        """From nodal values to the values at the points."""
        return self.nodes.interpolation(self.corners, self.weights)
