"""One unknown as a block of the vector x, with the map from x to its physical values p."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from tgss_fem.parallel import Array, Comm


@dataclass(eq=False, kw_only=True)
class Block:
    """p = exp(x) or p = x, except at the entries where p is known.

    Arrays hold this rank's entries: a field's owned values, or on rank 0 all of a constant's or of
    zones'.

    Attributes:
        key: What messages call it, such as "unknown.T".
        logarithmic: x is log p, so p stays positive and its units do not matter.
        known: The known p, and NaN where it is sought; None if all of it is.
        initial, start, truth: Values of p, if given.
        sd, sds: The prior's standard deviation. If it differs by zone, `sds` has that of each
            entry, and `sd` the largest.
        values: The p that the forms now see.
        unit: A label for p.
        reach: No change of p is sensibly larger, as for a position in the mesh.
    """

    shape: ClassVar[str] = "field"
    name: str
    key: str
    comm: Comm
    size: int
    logarithmic: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    sd: float | None = None
    sds: Array | None = None
    known: Array | None = None
    initial: Array | None = None
    start: Array | None = None
    truth: Array | None = None
    unit: str | None = None
    reach: float = math.inf
    values: Array = field(init=False, repr=False)

    @property
    def coefficient(self) -> Any:
        """What stands for it in UFL forms, if anything does."""
        return None

    def assign(self, values: Array) -> None:
        """Make the forms see this p. Collective."""
        self.values = values

    def physical(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.with_known(np.exp(x) if self.logarithmic else x)

    def with_known(self, values: Array) -> Array:
        return values if self.known is None else np.where(self.sought, values, self.known)

    def filled(self, values: Array) -> Array:
        """The values, with the known ones in their gaps."""
        return np.where(np.isnan(values), self.with_known(values), values)

    @property
    def sought(self) -> Array:
        return np.ones(self.size, dtype=bool) if self.known is None else np.isnan(self.known)

    def slope(self, values: Array) -> Array | None:
        """dp/dx at this p; None where it is 1."""
        if self.known is None:
            return values if self.logarithmic else None
        return self.sought * (values if self.logarithmic else 1.0)

    def coordinates(self, values: Array | float) -> Array:
        """The x of this p."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0)) if self.logarithmic else np.asarray(values)
