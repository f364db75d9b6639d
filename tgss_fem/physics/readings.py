"""What instruments read: y(u, p), for a state u and the unknowns p."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from tgss_fem.fem.dofs import Dofs
from tgss_fem.linalg.sparse import LinearMap, Sparse, scaled, total
from tgss_fem.linalg.stacking import from_own_rows
from tgss_fem.parallel import Array
from tgss_fem.physics.functionals import Functional, Linear
from tgss_fem.physics.pointwise import Pointwise
from tgss_fem.physics.raised import Raised


class Reading(ABC):
    """This rank's rows of y, at the values that the unknowns now have. All is collective.

    Attributes:
        unknowns: The names of those that it depends on, other than through u.
    """

    unknowns: frozenset[str] = frozenset()

    @property
    def is_plain(self) -> bool:
        """Whether y = O u, with an O that never changes."""
        return False

    @property
    def is_affine(self) -> bool:
        """Whether y is that but for a known offset."""
        return self.is_plain

    @property
    def superposes(self) -> bool:
        """Whether y is affine in u, and the same function of it at all times."""
        return self.is_affine or not self.reads_state

    @property
    def reads_state(self) -> bool:
        return True

    @abstractmethod
    def values(self, u: Array) -> Array: ...

    @abstractmethod
    def by_state(self, u: Array) -> Sparse | None:
        """O = ∂y/∂u, or None if that is the identity."""

    def by_unknown(self, name: str, u: Array) -> LinearMap | None:
        """∂y/∂p, or None if that is zero."""
        return None

    @abstractmethod
    def error(self, raised: Raised, u: Array, change: Array) -> Array:
        """What y gains from this change of u, which is in the raised space."""


@dataclass(eq=False)
class Sampled(Reading):
    """y = O u.

    Attributes:
        sampler: Gives O for a state in another space.
    """

    matrix: Sparse | None
    sampler: Callable[[Dofs], Sparse]

    @property
    def is_plain(self) -> bool:
        return True

    def values(self, u: Array) -> Array:
        return u if self.matrix is None else self.matrix @ u

    def by_state(self, u: Array) -> Sparse | None:
        return self.matrix

    def error(self, raised: Raised, u: Array, change: Array) -> Array:
        finer: Sparse = raised(self)
        return finer @ change

    def on(self, raised: Raised) -> Sparse:
        return self.sampler(raised.dofs)


@dataclass(eq=False)
class Calibrated(Reading):
    """y = gain · O u + bias, where both u and y are counted from `level`."""

    sampled: Sampled
    gain: Pointwise | None
    bias: Pointwise | None
    level: float

    def __post_init__(self) -> None:
        self.unknowns = frozenset(n for p in (self.gain, self.bias) if p for n in p.unknowns)

    @property
    def is_affine(self) -> bool:
        return self.gain is None and not self.unknowns

    @property
    def superposes(self) -> bool:
        return True

    def values(self, u: Array) -> Array:
        seen = self.sampled.values(u)
        if self.gain is not None:
            seen = (gain := self.gain.values()) * seen + (gain - 1) * self.level
        return seen if self.bias is None else seen + self.bias.values()

    def by_state(self, u: Array) -> Sparse | None:
        matrix = self.sampled.matrix
        if self.gain is None:
            return matrix
        assert matrix is not None
        return Sparse(scaled(matrix.mat, self.gain.values()))

    def by_unknown(self, name: str, u: Array) -> LinearMap | None:
        gain, bias = (each.derivative(name) if each else None for each in (self.gain, self.bias))
        return total([gain and Sparse(scaled(gain.mat, self.sampled.values(u) + self.level)), bias])

    def error(self, raised: Raised, u: Array, change: Array) -> Array:
        return self.sampled.error(raised, u, change) * (self.gain.values() if self.gain else 1)


@dataclass(eq=False)
class OfUnknown(Reading):
    """y is an unknown itself, at some points."""

    dofs: Dofs
    unknown: Pointwise
    count: int

    def __post_init__(self) -> None:
        self.unknowns = self.unknown.unknowns
        nothing = np.zeros((self.count, 1))
        self._zero = Sparse.from_rows(self.dofs.comm, nothing, nothing, self.dofs.owned)

    @property
    def reads_state(self) -> bool:
        return False

    def values(self, u: Array) -> Array:
        return self.unknown.values()

    def by_state(self, u: Array) -> Sparse:
        return self._zero

    def by_unknown(self, name: str, u: Array) -> LinearMap | None:
        return self.unknown.derivative(name)

    def error(self, raised: Raised, u: Array, change: Array) -> Array:
        return np.zeros(self.count)


@dataclass(eq=False)
class Combined(Reading):
    """y = W J, for a list of functionals J. Rank 0 holds all rows."""

    dofs: Dofs
    items: Sequence[Functional]
    weights: Array

    def __post_init__(self) -> None:
        self.unknowns = frozenset(name for item in self.items for name in item.unknowns)
        self._own = len(self.weights) * (self.dofs.comm.rank == 0)

    @property
    def is_plain(self) -> bool:
        return all(isinstance(item, Linear) for item in self.items)

    def values(self, u: Array) -> Array:
        if self.is_plain:
            return self._plain @ u
        # A sparse product keeps an item that has no value out of the other rows.
        values = np.array([item.value(u) for item in self.items])
        return (sparse.csr_array(self.weights) @ values)[: self._own]

    def by_state(self, u: Array) -> Sparse:
        return self._plain if self.is_plain else self._matrix([i.by_state(u) for i in self.items])

    def by_unknown(self, name: str, u: Array) -> Sparse | None:
        if name not in self.unknowns:
            return None
        rows = [item.by_unknown(name, u) for item in self.items]
        if (some := next((row for row in rows if row is not None), None)) is None:
            return None
        return self._matrix([0 * some if row is None else row for row in rows])

    def error(self, raised: Raised, u: Array, change: Array) -> Array:
        finer: Combined = raised(self)
        if self.is_plain:
            return finer.values(change)
        return finer.values(raised.lifted(u) + change) - self.values(u)

    def on(self, raised: Raised) -> "Combined":
        return Combined(raised.dofs, [raised(item) for item in self.items], self.weights)

    @cached_property
    def _plain(self) -> Sparse:
        u = np.zeros(self.dofs.owned)
        return self._matrix(item.by_state(u) for item in self.items)

    def _matrix(self, rows: Iterable[Array]) -> Sparse:
        """From the items' rows, of which each rank has its own columns."""
        stacked = sparse.vstack([sparse.csr_array(row[None]) for row in rows])
        columns = (sparse.csr_array(self.weights) @ stacked).T.tocsr()
        return Sparse(from_own_rows(self.dofs.comm, columns, self._own).transpose(PETSc.Mat()))
