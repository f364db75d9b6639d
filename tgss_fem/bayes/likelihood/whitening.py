"""Linear maps W that turn one experiment's noise into independent noise of variance 1."""

from dataclasses import dataclass
from typing import ClassVar

from petsc4py import PETSc

import numpy as np

from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.sparse import Sparse, number_globally, product, vector
from tgss_fem.parallel import Array, Comm


@dataclass(frozen=True, eq=False)
class Whitening:
    """W = diag(roots)·mix, for this rank's rows. A row whose root is 0 is no datum.

    Attributes:
        mix: It combines readings; None stands for the identity.
        keys: A number for each row that does not depend on the partition.
        log_determinant: This rank's part of log det of the noise's covariance.
        compressible: Rows may be combined to save work.
    """

    mix: PETSc.Mat | None
    roots: Array
    keys: Array
    log_determinant: float = 0.0
    compressible: ClassVar[bool] = True

    @classmethod
    def of(cls, mix: PETSc.Mat | None, roots: Array, keys: Array) -> "Whitening":
        """For mixed values that are independent, with the standard deviations 1/roots."""
        return cls(mix, roots, keys, -2 * float(np.log(roots[roots > 0]).sum()))

    @property
    def readings(self) -> int:
        """The number of this rank's readings."""
        return len(self.roots) if self.mix is None else self.mix.local_size[1]

    def __call__(self, rows: Array) -> Array:
        return times(self.mix, rows) * self.roots

    def transposed(self, rows: Array) -> Array:
        return transposed_times(self.mix, rows * self.roots)

    def spread(self, values: Array) -> Array:
        """An amount for each whitened datum, shared out among the readings that it mixes."""
        return transposed_times(self.mix, values[None])[0]

    def then(self, other: "Whitening", comm: Comm) -> "Whitening":
        """This map followed by another."""
        assert other.mix is not None
        mix = other.mix.copy()
        mix.diagonalScale(R=vector(comm, self.roots))
        total = self.log_determinant + other.log_determinant
        return Whitening(
            product(mix, self.mix) if self.mix else mix, other.roots, other.keys, total
        )

    def binned(self, grid: Grid, positions: Array) -> "Whitening":
        """With one row for each point of the grid's lattice, if that halves the rows.

        It is the best estimate of a signal that is constant among the rows nearest to that point.
        Bins do not overlap, so their noise is independent again.
        """
        comm = grid.comm
        bins, own = number_globally(comm, grid.nearest_keys(positions))
        if 2 * comm.allreduce(len(own)) > comm.allreduce(len(self.roots)):
            return self
        gains = self(np.ones((1, self.readings)))[0]
        members = Sparse.from_rows(comm, bins[:, None], gains[:, None], len(own))
        totals, means = members.transposed(gains), members.mat.transpose(PETSc.Mat())
        means.diagonalScale(L=vector(comm, 1 / np.where(totals > 0, totals, 1)))
        return self.then(Whitening(means, np.sqrt(totals), own), comm)
