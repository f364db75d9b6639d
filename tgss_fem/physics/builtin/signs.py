"""Values with unknowns or u in them that must keep their sign."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tgss_fem.errors import InputError, SolveError
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import require
from tgss_fem.parallel import Array
from tgss_fem.physics.pointwise import Pointwise


def least_eigenvalues(rows: Sequence[Sequence[Array]]) -> Array:
    """Of a symmetric matrix at each of some places; NaN where an entry is not finite."""
    if len(rows) == 1:
        return rows[0][0]
    matrices: Array = np.moveaxis(np.array(rows), -1, 0)
    finite = np.isfinite(matrices).all(axis=(1, 2))
    least = np.linalg.eigvalsh(np.where(finite[:, None, None], matrices, 0))[:, 0]
    return np.where(finite, least, np.nan)


@dataclass(frozen=True, eq=False)
class Sign:
    """A matrix that must stay positive definite, or with `strict` off not negative."""

    key: str
    places: Places
    rows: Sequence[Sequence[Pointwise]]
    strict: bool

    def uses(self, name: str | None) -> bool:
        return any(name in each.unknowns for row in self.rows for each in row)

    def check(self) -> None:
        least = least_eigenvalues([[each.values() for each in row] for row in self.rows])
        holds, wanted = (lambda v: v > 0, "> 0") if self.strict else (lambda v: v >= 0, "≥ 0")
        try:
            require(self.places.nodes, self.places.points, least, self.key, holds, wanted)
        except InputError as fault:
            raise SolveError(str(fault)) from None
