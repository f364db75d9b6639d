"""Values that are taken at points and not integrated: fixed values, rates and sensors' biases."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_points
from tgss_fem.formulas import Formula, function_of
from tgss_fem.linalg.sparse import LinearMap, Sparse, product, scaled, total
from tgss_fem.parallel import Array
from tgss_fem.physics.symbolic import evaluated, to_ufl
from tgss_fem.physics.terms import Term
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns


class Pointwise:
    """A value at some places, for the values that the unknowns now have. Collective."""

    unknowns: frozenset[str] = frozenset()

    def __init__(self, known: Array) -> None:
        self._known = known

    def values(self) -> Array:
        return self._known

    def derivative(self, name: str) -> Sparse | None:
        """From a change of an unknown to that of the values."""
        return None


class _FormulaAtPoints(Pointwise):
    def __init__(self, formula: Formula, places: Places, unknowns: Unknowns[Shaped]) -> None:
        self.unknowns, self._count = formula.unknowns, len(places.points)
        self._blocks = [block for block in unknowns if block.name in formula.unknowns]
        self._samplers = {block.name: block.sampler(places) for block in self._blocks}
        domain = places.nodes.mesh.ufl_domain()
        self._symbols = {block.name: ufl.variable(ufl.Constant(domain)) for block in self._blocks}
        self._parts: dict[Any, Array] = {}

        def known(part: ast.expr) -> Any:
            symbol = ufl.Constant(domain)
            self._parts[symbol] = function_of(part)(places.points.T)
            return symbol

        self._expression = to_ufl(formula.tree, self._symbols, known)

    def _at_places(self, expression: Any) -> Array:
        values = {
            self._symbols[block.name].ufl_operands[0]: self._samplers[block.name] @ block.values
            for block in self._blocks
        }
        return np.broadcast_to(evaluated(expression, self._parts | values), self._count)

    def values(self) -> Array:
        return self._at_places(self._expression)

    def derivative(self, name: str) -> Sparse | None:
        if name not in self.unknowns:
            return None
        slopes = self._at_places(
            expand_derivatives(ufl.diff(self._expression, self._symbols[name]))
        )
        return Sparse(scaled(self._samplers[name].mat, slopes))


def is_unknown(value: object) -> bool:
    return isinstance(value, Formula) and bool(value.unknowns)


def pointwise(value: Any, places: Places, unknowns: Unknowns[Shaped], key: str) -> Pointwise:
    if is_unknown(value):
        return _FormulaAtPoints(value, places, unknowns)
    return Pointwise(at_points(places.nodes, value, key, places.points))


@dataclass(eq=False)
class PointSources(Term):
    """R = −Σ rate(x_k) v(x_k)."""

    places: Places
    rate: Pointwise

    def __post_init__(self) -> None:
        self.unknowns = self.rate.unknowns

    def load(self) -> Array:
        return self.places.interpolation.transposed(self.rate.values())

    def coupling(self, name: str, u: Array) -> Sparse | None:
        derivative = self.rate.derivative(name)
        assert derivative is not None
        spread = self.places.interpolation.mat.copy().transpose()
        spread.scale(-1.0)
        return Sparse(product(spread, derivative.mat))


@dataclass(eq=False)
class FixedValues:
    """u = g at some of its entries.

    Attributes:
        held: Which of this rank's entries are fixed.
        parts: Sorted entries, each in one part only, with the values there.
        offset: What u is counted from.
    """

    held: Array
    parts: list[tuple[Array, Pointwise]]
    offset: float = 0.0

    @property
    def unknowns(self) -> frozenset[str]:
        return frozenset(name for _, values in self.parts for name in values.unknowns)

    def values(self) -> Array:
        """g, and zero at the free entries."""
        result = np.zeros(len(self.held))
        for entries, values in self.parts:
            result[entries] = values.values() - self.offset
        return result

    def derivative(self, name: str) -> LinearMap | None:
        maps = []
        for entries, values in self.parts:
            if (slopes := values.derivative(name)) is not None:
                columns = np.zeros((len(self.held), 1), dtype=int)
                columns[entries, 0] = slopes.mat.owner_range[0] + np.arange(len(entries))
                chosen = np.isin(np.arange(len(self.held)), entries)[:, None].astype(float)
                placing = Sparse.from_rows(
                    slopes.mat.comm.tompi4py(), columns, chosen, len(entries)
                )
                maps.append(Sparse(product(placing.mat, slopes.mat)))
        return total(maps)
