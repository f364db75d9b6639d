"""Numbers J(u, p) that depend on the state and the unknowns, with their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tgss_fem.fem.dofs import Dofs
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.raised import Raised
from tgss_fem.physics.terms import Term


class Functional(ABC):
    """At the values that the unknowns now have. All is collective.

    Attributes:
        unknowns: The names of those that it depends on, other than through u.
    """

    unknowns: frozenset[str] = frozenset()

    @abstractmethod
    def value(self, u: Array) -> float: ...

    @abstractmethod
    def by_state(self, u: Array) -> Array:
        """This rank's entries of ∂J/∂u."""

    def by_unknown(self, name: str, u: Array) -> Array | None:
        """This rank's entries of ∂J/∂p; None for zero."""
        return None

    @abstractmethod
    def on(self, raised: Raised) -> "Functional":
        """The same for a state in the raised space."""


@dataclass(eq=False)
class Linear(Functional):
    """J = bᵀu, where b is the load of a known term."""

    dofs: Dofs
    term: Term

    def value(self, u: Array) -> float:
        return float(reduced(self.dofs.comm, self.by_state(u) @ u))

    def by_state(self, u: Array) -> Array:
        load = self.term.load()
        return np.zeros(self.dofs.owned) if load is None else load

    def on(self, raised: Raised) -> "Linear":
        return Linear(raised.dofs, raised(self.term))


@dataclass(eq=False)
class Tested(Functional):
    """J = Σ R_k(u, p; w_k): some terms, each tested with a known function.

    With w = 1 that is a term's integral. With w = 1 at fixed values, and all terms of an equation,
    it is the inflow that holds those values. Unlike an integral of D ∂u/∂n, that balances the
    sources exactly, and converges as fast as u does.

    Attributes:
        parts: Each term, and w as a number or by its entries in the state's space.
    """

    dofs: Dofs
    parts: Sequence[tuple[Term, Array | float]]

    def __post_init__(self) -> None:
        self.unknowns = frozenset(name for term, _ in self.parts for name in term.unknowns)
        self._lasting: dict[int, Array] = {}

    def value(self, u: Array) -> float:
        residuals = ((term.residual(u), w) for term, w in self.parts)
        return float(
            reduced(self.dofs.comm, sum(np.sum(r * w) for r, w in residuals if r is not None))
        )

    def by_state(self, u: Array) -> Array:
        total = np.zeros(self.dofs.owned)
        for index, (term, w) in enumerate(self.parts):
            if (shift := term.shift()) is not None:
                total += shift * w
            if (row := self._lasting.get(index)) is None and (mat := term.matrix(u)) is not None:
                row = Sparse(mat).transposed(np.broadcast_to(w, mat.local_size[0]))
                if term.linear and not term.in_matrix:
                    self._lasting[index] = row
            total += 0.0 if row is None else row
        return total

    def by_unknown(self, name: str, u: Array) -> Array | None:
        rows = [
            slope.transposed(np.broadcast_to(w, slope.mat.local_size[0]))
            for term, w in self.parts
            if name in term.unknowns and (slope := term.coupling(name, u))
        ]
        return np.sum(rows, axis=0) if rows else None

    def on(self, raised: Raised) -> "Tested":
        lifted = {id(w): raised.lifted(w) for _, w in self.parts if isinstance(w, np.ndarray)}
        return Tested(raised.dofs, [(raised(t), lifted.get(id(w), w)) for t, w in self.parts])
