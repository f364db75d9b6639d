"""Values that are taken at points and not integrated: fixed values, rates, gains and biases."""

import ast
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import position
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_points
from tgss_fem.formulas import Formula, function_of
from tgss_fem.linalg.sparse import LinearMap, Sparse, product, scaled, total
from tgss_fem.parallel import Array
from tgss_fem.physics.degrees import is_affine
from tgss_fem.physics.symbolic import evaluated, is_arithmetic, to_ufl
from tgss_fem.unknowns.shapes import Shaped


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

    def is_affine_in(self, names: Collection[str]) -> bool:
        return True


class _WithUnknowns(Pointwise):
    """A formula, or a scalar UFL expression in Constants and the blocks' coefficients."""

    def __init__(self, value: Any, places: Places, blocks: Sequence[Shaped]) -> None:
        self._blocks, self._count = blocks, len(places.points)
        self.unknowns = frozenset(block.name for block in blocks)
        self._samplers = {block.name: block.sampler(places) for block in blocks}
        domain = places.nodes.mesh.ufl_domain()
        self._symbols = {block.name: ufl.variable(ufl.Constant(domain)) for block in blocks}
        self._parts: dict[Any, Array] = {}

        def known(part: ast.expr) -> Any:
            symbol = ufl.Constant(domain)
            self._parts[symbol] = function_of(part)(places.points.T)
            return symbol

        if isinstance(value, Formula):
            self._expression = to_ufl(value.tree, self._symbols, known)
        else:
            symbols = {block.coefficient: self._symbols[block.name] for block in blocks}
            self._expression = ufl.replace(value, symbols)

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

    def is_affine_in(self, names: Collection[str]) -> bool:
        own = [symbol.ufl_operands[0] for name, symbol in self._symbols.items() if name in names]
        return is_affine(ufl.as_ufl(self._expression), own)


def is_unknown(value: object) -> bool:
    return isinstance(value, Formula) and bool(value.unknowns)


def blocks_in(value: object, unknowns: Iterable[Shaped]) -> list[Shaped]:
    """The unknowns that a formula or an expression uses."""
    if isinstance(value, ufl.core.expr.Expr):
        terminals = list(traverse_unique_terminals(value))
        return [block for block in unknowns if position(block.coefficient, terminals) >= 0]
    return [b for b in unknowns if isinstance(value, Formula) and b.name in value.unknowns]


def pointwise(
    value: Any,
    places: Places,
    unknowns: Iterable[Shaped],
    key: str,
    only_constants: InputError | None = None,
) -> Pointwise:
    """Any value at the places. `only_constants` is raised if it uses more than those."""
    blocks = blocks_in(value, unknowns)
    if only_constants and (
        isinstance(value, dolfinx.fem.Function) or any(b.shape != "constant" for b in blocks)
    ):
        raise only_constants
    if isinstance(value, ufl.core.expr.Expr) and (blocks or value.ufl_operands):
        if not is_arithmetic(value, [block.coefficient for block in blocks]):
            raise InputError(
                f"{key}: an expression here must be a scalar made of numbers, scalar Constants "
                "and unknowns, with no derivative; for coordinates, give a formula as a text"
            )
    elif not blocks:
        return Pointwise(at_points(places.nodes, value, key, places.points))
    return _WithUnknowns(value, places, blocks)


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

    def is_affine_in(self, names: Collection[str]) -> bool:
        return all(values.is_affine_in(names) for _, values in self.parts)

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
