"""J is kept for as long as the unknowns stay close to the anchor, the point at which it was taken.

The residual is always the true one. So an old J acts like that of a coarse grid: it slows the
iteration a little, and changes the intervals by about as much as the unknowns have moved.
"""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.coordinates import Coordinates
from tgss_fem.posterior.engines import Engine
from tgss_fem.posterior.fit import Fit, Linearised
from tgss_fem.posterior.jacobian import Jacobian
from tgss_fem.posterior.model import Model
from tgss_fem.posterior.weighted import Weighted

# In units of their scales, the unknowns may move so far as a root mean square, which is less than
# the sampling error of the intervals; and a field so far at any node.
_TYPICAL, _LARGEST = 0.04, 0.25


class Linearisations:
    """Makes the linear problems of a run, and counts their solves. Every call is collective.

    Attributes:
        stale: The latest problem has the J of another point than its own.
        fit: One to hold on to while J is kept, since its factors may serve again.
    """

    def __init__(self) -> None:
        self.stale, self._solves = False, 0
        self.fit: Fit | None = None
        self._anchor: Array | None = None
        self._nodes = 0
        self._jacobian: Jacobian | None = None
        self._columns = np.zeros(0)
        self._engine: Engine | None = None

    @property
    def solves(self) -> int:
        return self._solves + sum(each.solves for each in (self._jacobian, self._engine) if each)

    def forget(self) -> None:
        self._solves, self._anchor = self.solves, None
        self._jacobian = self._engine = self.fit = None

    def at(
        self, model: Model, data: Weighted, free: Sequence[Array | None], aside: bool = False
    ) -> Linearised:
        """The problem at the data's point. One made `aside` never becomes an anchor."""
        x, resolution = data.point.z.array_r, model.resolution
        # Without fields, J is cheap and the optimum is wanted closely.
        keeps = bool(model.makers) and all(mask is None for mask in free)
        anchor = self._anchor if keeps and self._nodes == resolution.nodes else None
        self.stale = False
        if anchor is not None and _is_close(model.coordinates, x - anchor):
            self.stale = bool(model.level.comm.allreduce((x != anchor).any(), MPI.LOR))
        else:
            self.forget()
            self._anchor, self._nodes = x.copy() if keeps and not aside else None, resolution.nodes
        if self._jacobian is None or self._jacobian.level is not model.level:
            there = data.at(anchor) if anchor is not None and self.stale else data
            self._differentiate(model, there, free)
        assert self._jacobian is not None
        if self._engine is None or not resolution.is_served_by(self._engine, model.chosen):
            self._solves += self._engine.solves if self._engine else 0
            self._engine = self.fit = None
            self._jacobian.expect(resolution.products)
            self._engine = resolution.engine(self._jacobian, self._columns, model.chosen)
        return model.linearised(data, self._jacobian, self._engine, self._columns)

    def _differentiate(self, model: Model, data: Weighted, free: Sequence[Array | None]) -> None:
        anchor, level = self._anchor, model.level
        self.forget()
        # In parallel, PETSc frees the old factors only here.
        PETSc.garbage_cleanup(data.point.z.comm)
        self._jacobian = Jacobian(level, level.coarsened(data.responses, data.weights, free))
        self._jacobian.expect(model.resolution.products)
        self._anchor, self._columns = anchor, model.coordinates.columns(self._jacobian)

    def save(self, snapshot: Snapshot) -> None:
        if self._anchor is not None:
            snapshot.domain["anchor"], snapshot.numbers["anchor_nodes"] = self._anchor, self._nodes

    def load(self, snapshot: Snapshot) -> None:
        if "anchor_nodes" in snapshot.numbers:
            self._anchor, self._nodes = snapshot.domain["anchor"], snapshot.numbers["anchor_nodes"]


def _is_close(coordinates: Coordinates, change: Array) -> bool:
    scalars, comm = coordinates.scalars, coordinates.comm
    own = np.abs(change[scalars.entries]) / scalars.scale[: len(scalars.entries)]
    close = bool(np.all(own <= _TYPICAL))
    for field in coordinates.fields:
        part, mass = change[field.entries] / field.scale, field.laplacian.grid.mass
        square, measure = reduced(comm, [mass @ part**2, mass.sum()])
        close &= bool(square <= _TYPICAL**2 * measure and np.abs(part).max(initial=0) <= _LARGEST)
    return bool(comm.allreduce(close, MPI.LAND))
