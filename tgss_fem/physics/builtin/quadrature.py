"""The quadrature of formulas in which an unknown and a coordinate cannot be taken apart.

The known factors of a formula are integrated adaptively, once. A part such as exp(−(x − a)²/w²)
changes with the unknown a, so it stays in the form, whose rule must then be fine enough for it.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.integration import CellIntegrator, Integrand, Moments
from tgss_fem.formulas import STATE, function_of, jumps
from tgss_fem.parallel import reduced
from tgss_fem.physics.pointwise import is_unknown
from tgss_fem.physics.ranges import ranges
from tgss_fem.physics.symbolic import ONE, separated, substituted, varies
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns

# UFL's own estimate of the degree grows without bound with the formula, so one of these is used.
_DEGREES = (4, 8, 15, 30, 60)
# A rule with more points in a cell would make each assembly cost as much as many solves.
_MOST_POINTS = 256
# A rule is chosen to miss less than the first share of an integral. The second is what an interval
# would feel, and the third makes the equation another one.
_CHOSEN, _DOUBTFUL, _WRONG = 1e-3, 1e-2, 5e-2
_REMEDY = "refine the mesh, or give a narrow source as a point source, whose `at` may be unknown"


@dataclass(frozen=True)
class _Part:
    key: str
    tree: ast.expr
    integrator: CellIntegrator

    def at(self, numbers: Mapping[str, float]) -> tuple[Integrand, Moments]:
        tree = substituted(self.tree, numbers)
        values = function_of(tree)
        # These numbers only stand in for the unknowns, so the formula may have no value at them.
        f = Integrand(lambda x: np.nan_to_num(values(x), posinf=0, neginf=0), partial(ranges, tree))
        return f, self.integrator.moments(f, everywhere=False)


class Quadrature:
    """Collective.

    Args:
        level: What stands in for u.
        extra: What the elements' degree adds to that of a rule.
    """

    def __init__(self, unknowns: Unknowns[Shaped], level: float, extra: int) -> None:
        self._unknowns, self._level, self._extra = unknowns, level, extra
        self._chosen: list[tuple[_Part, int]] = []

    def degree(
        self,
        values: Mapping[str, Any],
        integrator: Callable[[], CellIntegrator | None],
        judge: Callable[[Moments, str], None] | None = None,
    ) -> int | None:
        """For a term with these values, by their keys; None if it is a polynomial in each cell."""
        parts = [
            (key, part)
            for key, value in values.items()
            if is_unknown(value)
            for _, part in separated(value.tree)
            if part is not ONE and not isinstance(part, ast.Name)
        ]
        degrees = [_DEGREES[0]]
        for key, tree in parts:
            # No rule resolves a jump, which is taken at the cell's corners.
            smooth = not any(jumps(node) for node in ast.walk(tree) if isinstance(node, ast.expr))
            if varies(tree) and smooth and (cells := integrator()) is not None:
                degrees.append(self._least(_Part(key, tree, cells), judge))
        return max(degrees) + self._extra if parts else None

    def _numbers(self) -> dict[str, float]:
        """The mean of each unknown, as it now is."""
        numbers = {STATE: self._level}
        for block in (each for each in self._unknowns if each.shape != "sensors"):
            total, measure = reduced(
                block.comm, [block.weights @ block.values, block.weights.sum()]
            )
            numbers[block.name] = total / measure
        return numbers

    def _least(self, part: _Part, judge: Callable[[Moments, str], None] | None) -> int:
        f, exact = part.at(self._numbers())
        for degree in (d for d in _DEGREES if part.integrator.rule_size(d) <= _MOST_POINTS):
            if (error := part.integrator.rule_error(f, exact, degree)) <= _CHOSEN:
                break
        if error > _WRONG:
            raise InputError(
                f"{part.key} depends on an unknown and is too narrow for the cells, so its "
                f"integrals would be off by {error:.0%} at the start. Check each `initial`; or "
                f"else {_REMEDY}"
            )
        if judge is not None:
            judge(exact, part.key)
        self._chosen.append((part, degree))
        return degree

    def doubts(self) -> Iterator[str]:
        """The rules were chosen at the start, and a width may have shrunk since."""
        for part, degree in self._chosen:
            if (error := part.integrator.rule_error(*part.at(self._numbers()), degree)) > _DOUBTFUL:
                yield (
                    f"{part.key}: at the result it is so narrow that its integrals are off by "
                    f"{error:.0%}, which the intervals do not allow for. Give the result as "
                    f"`initial` and run again; or {_REMEDY}."
                )
