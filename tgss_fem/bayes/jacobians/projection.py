"""Long series of readings, reduced to their few combinations that the unknowns can change."""

from dataclasses import dataclass, field

import numpy as np

from tgss_fem.bayes.laplace.solvers import ROUNDING
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.stage_weights import StageWeights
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
        modes: Φ, as weights that take what the sensors see of each mode to the readings.
        members: From sites to their sensors.
        lower, inverse: L and its inverse for each site, with zeros for a mode that it cannot see.
    """

    inner: Whitening = field(kw_only=True)
    modes: StageWeights = field(kw_only=True)
    members: Sparse = field(kw_only=True)
    lower: Array = field(kw_only=True)
    inverse: Array = field(kw_only=True)

    @classmethod
    def onto(
        cls, comm: Comm, inner: Whitening, modes: StageWeights, sites: Array, keys: Array
    ) -> "Projection":
        """`sites` has the global number of each sensor's, and `keys` those of this rank's own."""
        count = len(modes.read)
        members = Sparse.from_rows(comm, sites[:, None], np.ones((len(sites), 1)), len(keys))
        columns = [_sums(inner, modes, members, mode[modes.instant]) for mode in modes.weights.T]
        lower, seen = _cholesky(np.stack(columns, axis=-1))
        inverse = np.linalg.inv(lower + np.eye(count) * ~seen[:, None]) * seen[:, :, None]
        return cls(
            None,
            1.0 * seen.ravel(),
            (mix(keys)[:, None] + np.arange(count, dtype=np.uint64)).ravel(),
            inner.log_determinant,
            inner=inner,
            modes=modes,
            members=members,
            lower=lower,
            inverse=inverse,
        )

    @property
    def readings(self) -> int:
        return self.inner.readings

    def __call__(self, rows: Array) -> Array:
        sums = (_sums(self.inner, self.modes, self.members, row) for row in rows)
        parts = [np.einsum("sij,sj->si", self.inverse, each) for each in sums]
        return np.reshape(parts, (len(rows), len(self.roots)))

    def spread(self, values: Array) -> Array:
        """By the squares of Q's entries."""
        result, amounts = np.zeros(self.readings), values.reshape(self.lower.shape[:2])
        for entries in (self.inverse * np.sqrt(amounts)[:, :, None]).transpose(1, 2, 0):
            column = self.modes.combined([self.members @ each for each in entries])
            result += self.inner(column[None])[0] ** 2
        return result


def _sums(inner: Whitening, modes: StageWeights, members: Sparse, readings: Array) -> Array:
    """ΦᵀWᵀW y, with a row for each site."""
    weighted = inner.transposed(inner(readings[None]))[0]
    return members.transposed(modes.transposed(weighted, members.mat.local_size[0])).T


def _cholesky(gram: Array) -> tuple[Array, Array]:
    """L from the lower triangle of each matrix, and which columns are more than rounding."""
    lower, seen = np.zeros(gram.shape), np.zeros(gram.shape[:2], dtype=bool)
    for k in range(gram.shape[1]):
        column = gram[:, k:, k] - np.einsum("sij,sj->si", lower[:, k:], lower[:, k])
        # The modes are known to about the root of the rounding error of their squares.
        seen[:, k] = column[:, 0] > np.sqrt(ROUNDING) * gram[:, k, k]
        lower[:, k:, k] = column / np.sqrt(np.where(seen[:, k], column[:, 0], np.inf))[:, None]
    return lower, seen
