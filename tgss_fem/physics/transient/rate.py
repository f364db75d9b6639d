"""du/dt, which the terms treat like one more unknown: their coupling to it is the mass matrix."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import dolfinx

from tgss_fem.fem.dofs import Dofs
from tgss_fem.unknowns.shapes import FieldBlock

RATE = "du/dt"


def of_time(names: Iterable[str]) -> frozenset[str]:
    """Those that stand for du/dt or for a schedule. No unknown of the user's has such a name."""
    return frozenset(name for name in names if not name.isidentifier())


@dataclass(eq=False, kw_only=True)
class Rate(FieldBlock):
    dofs: Dofs

    @classmethod
    def of(cls, dofs: Dofs) -> "Rate":
        return cls(
            name=RATE, key=RATE, comm=dofs.comm, size=dofs.owned, nodes=dofs.nodes, dofs=dofs
        )

    @cached_property
    def coefficient(self) -> dolfinx.fem.Function:
        return dolfinx.fem.Function(self.dofs.space)
