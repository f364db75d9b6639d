"""A formula's weighted sum over some points, which serves for its value and for its integral."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.places import Places
from tgss_fem.formulas import STATE, Formula
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.functionals import Functional
from tgss_fem.physics.pointwise import pointwise
from tgss_fem.physics.raised import Raised
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns


@dataclass(eq=False)
class _Solution:
    """One component of the state, as a formula sees an unknown."""

    dofs: Dofs
    component: int
    values: Array = field(init=False)
    name = STATE

    def sampler(self, places: Places) -> Sparse:
        dofs = self.dofs
        return places.interpolation if dofs.are_nodes else dofs.sampler(places, self.component)


@dataclass(eq=False)
class WeightedSum(Functional):
    """J = Σ w_k f(u, p, x_k) over the places x_k of all ranks.

    Attributes:
        level: What the state is counted from.
    """

    dofs: Dofs
    formula: Formula
    places: Places
    weights: Array
    blocks: Unknowns[Shaped]
    level: float = 0.0
    component: int = 0

    def __post_init__(self) -> None:
        self.unknowns = frozenset(name for name in self.formula.unknowns if name in self.blocks)
        self._solution = _Solution(self.dofs, self.component)
        self.reads_state = STATE in self.formula.unknowns - self.unknowns
        own: list[Any] = [*self.blocks, *[self._solution] * self.reads_state]
        self._values = pointwise(self.formula, self.places, own, self.formula.text)

    def value(self, u: Array) -> float:
        self._solution.values = u + self.level
        return float(reduced(self.dofs.comm, self.weights @ self._values.values()))

    def by_state(self, u: Array) -> Array:
        return self._gradient(STATE, u) if self.reads_state else np.zeros(self.dofs.owned)

    def by_unknown(self, name: str, u: Array) -> Array | None:
        return self._gradient(name, u) if name in self.unknowns else None

    def _gradient(self, name: str, u: Array) -> Array:
        self._solution.values = u + self.level
        slopes = self._values.derivative(name)
        assert slopes is not None
        return slopes.transposed(self.weights)

    def on(self, raised: Raised) -> "WeightedSum":
        return replace(self, dofs=raised.dofs)
