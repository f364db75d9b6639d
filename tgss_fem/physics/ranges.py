"""Bounds on a formula over boxes, by interval arithmetic. They show peaks that samples miss."""

import ast
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from tgss_fem.formulas import AXES, NEAR_TOLERANCE, function_of
from tgss_fem.parallel import Array

type Range = tuple[Any, Any]


def _at_corners(operation: Callable[..., Any], a: Range, b: Range) -> Range:
    values = [operation(x, y) for x in a for y in b]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _unless(unbounded: Any, bounds: Range, widest: Range = (-np.inf, np.inf)) -> Range:
    return np.where(unbounded, widest[0], bounds[0]), np.where(unbounded, widest[1], bounds[1])


def _holds_zero(a: Range) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _abs(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _difference(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def _power(a: Range, b: Range) -> Range:
    if np.ndim(b[0]) == 0 and b[0] % 2 == 0:
        a = _abs(a)
    return _unless(_holds_zero(a) & (b[0] < 0), _at_corners(np.power, a, b))


def _cos(a: Range) -> Range:
    def reaches(angle: float) -> Any:
        return np.floor((a[1] - angle) / (2 * np.pi)) > np.floor((a[0] - angle) / (2 * np.pi))

    ends = np.cos(a[0]), np.cos(a[1])
    return np.where(reaches(np.pi), -1, np.minimum(*ends)), np.where(
        reaches(0), 1, np.maximum(*ends)
    )


def _remainder(a: Range, b: Range) -> Range:
    wraps = np.not_equal(*_at_corners(np.floor_divide, a, b))
    return _unless(wraps, _at_corners(np.mod, a, b), (np.minimum(b[0], 0), np.maximum(b[1], 0)))


def _near(a: Range, b: Range, tolerance: Range = (NEAR_TOLERANCE, NEAR_TOLERANCE)) -> Range:
    return _compared(ast.LtE(), _abs(_difference(a, b)), tolerance)


def _compared(comparison: ast.cmpop, a: Range, b: Range) -> Range:
    """Whether it holds everywhere in the box, and whether it may hold somewhere."""
    low, high = _difference(*((b, a) if isinstance(comparison, ast.Gt | ast.GtE) else (a, b)))
    match comparison:
        case ast.Lt() | ast.Gt():
            return 1.0 * (high < 0), 1.0 * (low < 0)
        case ast.LtE() | ast.GtE():
            return 1.0 * (high <= 0), 1.0 * (low <= 0)
    # Equality on less than the whole box adds nothing to an integral.
    holds = 1.0 * (((low == 0) & (high == 0)) == isinstance(comparison, ast.Eq))
    return holds, holds


def _where(holds: Range, a: Range, b: Range) -> Range:
    either = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
    return _unless(holds[0] > 0, _unless(holds[1] == 0, either, b), a)


def _rising(operation: Callable[..., Any]) -> Callable[..., Range]:
    """For a function that grows with each of its arguments, and is folded over more than two."""

    def bounds(*operands: Range) -> Range:
        low, high = (
            reduce(operation, e) if len(e) > 1 else operation(*e)
            for e in zip(*operands, strict=True)
        )
        return low, high

    return bounds


_RULES: dict[Any, Callable[..., Range]] = {
    ast.Add: _rising(np.add),
    ast.Sub: _difference,
    ast.Mult: lambda a, b: _at_corners(np.multiply, a, b),
    ast.Div: lambda a, b: _unless(_holds_zero(b), _at_corners(np.divide, a, b)),
    ast.Pow: _power,
    ast.Mod: _remainder,
    ast.UAdd: lambda a: a,
    ast.USub: lambda a: (-a[1], -a[0]),
    ast.Not: lambda a: (1 - a[1], 1 - a[0]),
    ast.And: _rising(np.minimum),
    ast.Or: _rising(np.maximum),
    "min": _rising(np.minimum),
    "max": _rising(np.maximum),
    "abs": _abs,
    "cos": _cos,
    "sin": lambda a: _cos((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    "tan": lambda a: _unless(_holds_zero(_cos(a)), _rising(np.tan)(a)),
    "acos": lambda a: (np.acos(a[1]), np.acos(a[0])),
    "cosh": lambda a: _rising(np.cosh)(_abs(a)),
    "hypot": lambda *operands: _rising(np.hypot)(*map(_abs, operands)),
    "atan2": lambda y, x: _unless(
        _holds_zero(y) & (x[0] <= 0), _at_corners(np.atan2, y, x), (-np.pi, np.pi)
    ),
    "near": _near,
    "where": _where,
}


def _rule(node: ast.expr) -> tuple[Callable[..., Range], list[ast.expr]]:
    match node:
        case ast.BinOp():
            return _RULES[type(node.op)], [node.left, node.right]
        case ast.UnaryOp():
            return _RULES[type(node.op)], [node.operand]
        case ast.BoolOp():
            return _RULES[type(node.op)], node.values
        case ast.Call(func=ast.Name(id=name)):
            return _RULES.get(name) or _rising(getattr(np, name)), node.args
    assert isinstance(node, ast.Compare)

    def chained(*operands: Range) -> Range:
        links = [
            _compared(op, *pair) for op, pair in zip(node.ops, pairwise(operands), strict=True)
        ]
        return _rising(np.minimum)(*links, links[0])

    return chained, [node.left, *node.comparators]


def ranges(tree: ast.expr, low: Array, high: Array) -> Range:
    """Bounds on a formula with no unknown in the boxes with these corners (3, n); NaN for none."""
    steps, pending = [], [tree]
    while pending:
        steps.append(node := pending.pop())
        pending += [] if isinstance(node, ast.Name | ast.Constant) else _rule(node)[1]
    stack: list[Range] = []
    with np.errstate(all="ignore"):
        for node in reversed(steps):
            if isinstance(node, ast.Name) and node.id in AXES:
                stack.append((low[AXES.index(node.id)], high[AXES.index(node.id)]))
            elif isinstance(node, ast.Name | ast.Constant):
                stack.append((value := function_of(node)(np.zeros(3)), value))
            else:
                rule, operands = _rule(node)
                stack.append(rule(*[stack.pop() for _ in operands][::-1]))
    return stack.pop()
