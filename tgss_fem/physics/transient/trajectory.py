"""One transient experiment's stages, with their linearised and adjoint equations.

For a change h of the unknowns, stage k changes by G_k h + V_k, where G_k h is the change of its
fixed values. With B_k = ∂R/∂p and A_k for the stage's whole matrix, the free values follow from

    A_k V_k = s_k M_k Σ_l c_kl V_l − (B_k + A_k G_k − s_k M_k Σ_l c_kl G_l) h.

The adjoint runs through the transposes of the very same matrices, from the last stage back.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tgss_fem.linalg.recurrence import Link, ancestors, swept, swept_back, swept_together
from tgss_fem.linalg.sparse import LinearMap, Sparse, product, total
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array
from tgss_fem.physics.terms import Term
from tgss_fem.physics.transient.operators import StageOperator
from tgss_fem.physics.transient.scheme import Scheme
from tgss_fem.unknowns.vector import Values

if TYPE_CHECKING:
    from tgss_fem.physics.states import Balance, Physics


class Trajectory:
    """Collective.

    Args:
        operator: Makes that of a stage, given its shift and u.

    Attributes:
        stages: U, with a row for each.
    """

    def __init__(
        self,
        physics: "Physics",
        balance: "Balance",
        values: Values,
        scheme: Scheme,
        operator: Callable[[float, Array], StageOperator],
    ) -> None:
        assert balance.evolution is not None
        self._unknowns, self.values, self._make_operator = physics.unknowns, values, operator
        self.balance, self.evolution, self.scheme = balance, balance.evolution, scheme
        self.stages = np.zeros((len(scheme.stages), balance.matrix.size))
        self._operators: dict[int, StageOperator] = {}
        self._derivatives: dict[tuple[int, str], tuple[LinearMap | None, LinearMap | None]] = {}

    @cached_property
    def u(self) -> Array:
        """At the experiment's last time."""
        return self.at(self.evolution.times[-1:])[0]

    @property
    def matrix(self) -> Matrix:
        """That of the longest step or of the least shift."""
        shifts = [stage.shift or np.inf for stage in self.scheme.stages]
        return self.operator(int(np.argmin(shifts))).matrix

    def at(self, times: Array) -> Array:
        """A row u for each time."""
        return np.asarray(self.scheme.weights(times) @ self.stages)

    def past(self, k: int) -> Array:
        earlier = self.scheme.stages[k].past.items()
        return sum((c * self.stages[number] for number, c in earlier), 0 * self.stages[k])

    def rate(self, k: int) -> Array:
        return self.scheme.stages[k].shift * (self.stages[k] - self.past(k))

    def show(self, schedules: Mapping[str, float], rate: Array) -> None:
        """Make the terms see these, and the values of the unknowns."""
        self._unknowns.assign(self.values)
        self.evolution.clock.show(schedules)
        self.evolution.rate.assign(rate)

    def show_stage(self, k: int) -> Array:
        self.show(self.scheme.stages[k].schedules, self.rate(k))
        return self.stages[k]

    def is_given(self, k: int) -> bool:
        """Whether it is an initial state that no equation determines."""
        return k == 0 and self.evolution.start is not None

    def operator(self, k: int) -> StageOperator:
        if k not in self._operators:
            u = self.show_stage(k)
            self._operators[k] = self._make_operator(self.scheme.stages[k].shift, u)
        return self._operators[k]

    def needed(self, read: Iterable[int]) -> list[int]:
        """These stages and all that they follow from, in order."""
        return ancestors([stage.past for stage in self.scheme.stages], read)

    def links(self, read: Iterable[int]) -> dict[int, Link]:
        """The recurrence of the V_k that these stages need."""
        return {k: self.link(k) for k in self.needed(read) if not self.is_given(k)}

    def link(self, k: int) -> Link:
        return Link(self.operator(k).solve, self.operator(k).mass, self.scheme.stages[k].past)

    def derivatives(self, k: int, name: str) -> tuple[LinearMap | None, LinearMap | None]:
        """The bracket of the linearised equation and G_k for one unknown, with None for zero."""
        if (k, name) not in self._derivatives:
            self._derivatives[k, name] = self._coupling(k, name), self._lift(k, name)
        return self._derivatives[k, name]

    def _lift(self, k: int, name: str) -> LinearMap | None:
        fixed = self.evolution.start if self.is_given(k) else self.balance.fixed
        if (k, name) in self._derivatives:
            return self._derivatives[k, name][1]
        if fixed is None or name not in fixed.unknowns:
            return None
        self.show_stage(k)
        return fixed.derivative(name)

    def _coupling(self, k: int, name: str) -> LinearMap | None:
        if self.is_given(k):
            return None
        operator, parts = self.operator(k), list[LinearMap | None]()
        if (lift := self._lift(k, name)) is not None and operator.whole is not None:
            parts.append(Sparse(product(operator.whole.mat, lift.mat)))
        for number, share in self.scheme.stages[k].past.items():
            if (lift := self._lift(number, name)) is not None:
                parts.append(stored := Sparse(product(operator.mass.mat, lift.mat)))
                stored.mat.scale(-share)
        if terms := [term for term in self.balance.terms if name in term.unknowns]:
            u = self.show_stage(k)
            parts += [term.coupling(name, u) for term in terms]
        return total(parts)

    def driven(
        self, changes: Mapping[str, Array], read: Iterable[int]
    ) -> tuple[Array, dict[int, Array]]:
        """For these changes of some p, each G_k h and the load on each V_k that is needed."""
        lifts, loads = np.zeros(self.stages.shape), dict[int, Array]()
        for k in self.needed(read):
            for name, h in changes.items():
                coupling, lift = self.derivatives(k, name)
                lifts[k] += lift @ h if lift else 0.0
                if coupling:
                    loads[k] = loads.get(k, 0.0) - (coupling @ h)[None]
        return lifts, loads

    def covectors(self, loads: Mapping[int, Array]) -> dict[str, Array]:
        """The transpose of `responses`, for a load on each of some stages."""
        found = {name: np.zeros(len(values)) for name, values in self.values.items()}
        rows = {k: load[None] for k, load in loads.items()}
        for k, adjoint in swept_back(self.links(loads), rows.get):
            for name, covector in found.items():
                if coupling := self.derivatives(k, name)[0]:
                    covector -= coupling.transposed(adjoint[0])
        for k, load in loads.items():
            for name, covector in found.items():
                if lift := self.derivatives(k, name)[1]:
                    covector += lift.transposed(load)
        return found

    def with_more_of(self, part: Term | Array) -> Array:
        """The change of the stages if a term doubles, or if some fixed values rise by 1."""
        result, links = np.zeros(self.stages.shape), self.links(range(len(self.stages)))
        loads = {}
        for k, link in links.items():
            if isinstance(part, Term):
                residual = part.residual(self.show_stage(k))
                loads[k] = None if residual is None else -residual[None]
            elif (whole := self.operator(k).whole) is not None:
                result[k] = part
                stored = sum((c * result[number] for number, c in link.past.items()), 0 * result[k])
                loads[k] = (link.mass @ stored - whole @ result[k])[None]
        for k, change in swept(links, loads.get):
            result[k] += change[0]
        return result


def responses(
    wanted: Sequence[tuple[Trajectory, Sequence[int]]], changes: Mapping[str, Array]
) -> list[Array]:
    """The change of each one's stages, as far as those that are read need it, for these changes of
    some p.
    """
    driven = [state.driven(changes, read) for state, read in wanted]
    pairs = zip(wanted, driven, strict=True)
    sweeps = [(state.links(read), loads.get) for (state, read), (_, loads) in pairs]
    for index, k, change in swept_together(sweeps):
        driven[index][0][k] += change[0]
    return [stages for stages, _ in driven]
