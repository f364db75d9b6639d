"""Long series of readings, reduced to their few combinations that the unknowns can change."""

from dataclasses import dataclass, field

import numpy as np

from tgss_fem.bayes.forward import StageWeights
from tgss_fem.bayes.laplace.solvers import ROUNDING
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.linalg.hashing import mix
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, Comm


@dataclass(frozen=True, eq=False)
class Projection(Whitening):
    """A whitening that keeps each sensor to itself, followed by an orthogonal projection.

    A site is a sensor, or some neighbouring ones. Its signal is Φa, for the modes in time Φ. With
    the whitened modes WΦ = Q Lᵀ, the data Qᵀ W y are Lᵀa plus white noise, and the rest of W y is
    noise alone. The rows are those of one site after the other.

    Attributes:
        gains: WΦ, with a row for each mode.
        members: From sites to their readings.
        lower, inverse: L and its inverse for each site, with zeros for a mode that it cannot see.
    """

    inner: Whitening = field(kw_only=True)
    gains: Array = field(kw_only=True)
    members: Sparse = field(kw_only=True)
    lower: Array = field(kw_only=True)
    inverse: Array = field(kw_only=True)

    @classmethod
    def onto(
        cls, comm: Comm, inner: Whitening, weights: StageWeights, sites: Array, keys: Array
    ) -> "Projection":
        """`sites` has the global number of each sensor's, and `keys` those of this rank's own."""
        assert weights.modes is not None
        count, columns = weights.modes.shape[1], sites[weights.sensor][:, None]
        members = Sparse.from_rows(comm, columns, np.ones(columns.shape), len(keys))
        gains = np.empty((count, len(columns)))
        for gain, mode in zip(gains, weights.modes.T, strict=True):
            gain[:] = inner(mode[weights.instant][None])[0]
        gram = np.zeros((len(keys), count, count))
        for i, j in zip(*np.tril_indices(count), strict=True):
            gram[:, i, j] = members.transposed(gains[i] * gains[j])
        lower, seen = _cholesky(gram)
        inverse = np.linalg.inv(lower + np.eye(count) * ~seen[:, None]) * seen[:, :, None]
        return cls(
            None,
            1.0 * seen.ravel(),
            (mix(keys)[:, None] + np.arange(count, dtype=np.uint64)).ravel(),
            inner.log_determinant,
            inner=inner,
            gains=gains,
            members=members,
            lower=lower,
            inverse=inverse,
        )

    @property
    def readings(self) -> int:
        return self.inner.readings

    def __call__(self, rows: Array) -> Array:
        result = np.empty((len(rows), *self.lower.shape[:2]))
        for row, own in zip(rows, result, strict=True):
            whitened = self.inner(row[None])[0]
            sums = np.array([self.members.transposed(gain * whitened) for gain in self.gains])
            own[:] = np.einsum("sij,js->si", self.inverse, sums)
        return result.reshape(len(rows), len(self.roots))

    def spread(self, values: Array) -> Array:
        """By the squares of Q's entries."""
        result, amounts = np.zeros(self.readings), values.reshape(self.lower.shape[:2])
        for k in range(len(self.gains)):
            pairs = zip(self.gains[: k + 1], self.inverse[:, k].T, strict=False)
            column = sum(gain * (self.members @ entries) for gain, entries in pairs)
            result += column**2 * (self.members @ amounts[:, k])
        return result


def _cholesky(gram: Array) -> tuple[Array, Array]:
    """L from the lower triangle of each matrix, and which columns are more than rounding."""
    lower, seen = np.zeros(gram.shape), np.zeros(gram.shape[:2], dtype=bool)
    for k in range(gram.shape[1]):
        column = gram[:, k:, k] - np.einsum("sij,sj->si", lower[:, k:], lower[:, k])
        # The modes are known to about the root of the rounding error of their squares.
        seen[:, k] = column[:, 0] > np.sqrt(ROUNDING) * gram[:, k, k]
        lower[:, k:, k] = column / np.sqrt(np.where(seen[:, k], column[:, 0], np.inf))[:, None]
    return lower, seen
