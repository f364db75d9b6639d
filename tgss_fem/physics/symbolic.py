"""Formulas with unknowns as UFL expressions, so that UFL can differentiate them."""

import ast
import copy
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from tgss_fem.fem.assembly import position
from tgss_fem.formulas import AXES, NEAR_TOLERANCE, jumps, names_in
from tgss_fem.parallel import Array

ONE = ast.Constant(1.0)
# A formula is multiplied out into at most this many products.
_MOST_PRODUCTS = 32
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: lambda a: a,
    ast.USub: operator.neg,
    ast.Not: lambda a: 1 - a,
}
_COMPARISONS = {
    ast.Lt: ufl.lt,
    ast.LtE: ufl.le,
    ast.Gt: ufl.gt,
    ast.GtE: ufl.ge,
    ast.Eq: ufl.eq,
    ast.NotEq: ufl.ne,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "abs": abs,
    "min": lambda *operands: reduce(ufl.min_value, operands),
    "max": lambda *operands: reduce(ufl.max_value, operands),
    "hypot": lambda *operands: ufl.sqrt(sum(a**2 for a in operands)),
    "near": lambda a, b, room=NEAR_TOLERANCE: ufl.conditional(ufl.le(abs(a - b), room), 1.0, 0.0),
    "where": lambda holds, a, b: ufl.conditional(ufl.gt(holds, 0.5), a, b),
}

type Product = tuple[ast.expr, ast.expr]
"""A factor with no unknown, and one with unknowns or `ONE`."""


def has_unknown(tree: ast.expr) -> bool:
    return bool(names_in(tree).difference(AXES))


def varies(tree: ast.expr) -> bool:
    """Whether it uses a coordinate."""
    return bool(names_in(tree).intersection(AXES))


def substituted(tree: ast.expr, numbers: Mapping[str, float | ast.expr]) -> ast.expr:
    """A copy with numbers, or other formulas, in place of these names."""
    return _Substitution(numbers).visit(copy.deepcopy(tree))


class _Substitution(ast.NodeTransformer):
    def __init__(self, numbers: Mapping[str, float | ast.expr]) -> None:
        self._numbers = numbers

    def visit_Name(self, node: ast.Name) -> ast.expr:
        value = self._numbers.get(node.id, node)
        return value if isinstance(value, ast.expr) else ast.Constant(float(value))


def summands(tree: ast.expr) -> list[ast.expr]:
    """The terms of a sum, with their signs."""
    found, pending = [], [(tree, False)]
    while pending:
        node, negative = pending.pop()
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub() as sign):
                pending += [
                    (node.right, negative != isinstance(sign, ast.Sub)),
                    (node.left, negative),
                ]
            case ast.UnaryOp(op=ast.USub()):
                pending.append((node.operand, not negative))
            case _:
                found.append(ast.UnaryOp(ast.USub(), node) if negative else node)
    return found


def separated(tree: ast.expr) -> list[Product]:
    """The formula as a sum of products, with the coordinates kept apart from the unknowns as far
    as sums, products and `where` allow. The known factors can then be integrated once, and well.
    """
    merged: dict[str, Product] = {}
    for known, unknown in (each for term in summands(tree) for each in _products(term)):
        if (key := ast.dump(unknown)) in merged:
            known = ast.BinOp(merged[key][0], ast.Add(), known)
        merged[key] = known, unknown
    return list(merged.values())


def _products(tree: ast.expr) -> list[Product]:
    if not has_unknown(tree):
        return [(tree, ONE)]
    match tree:
        case ast.BinOp(op=ast.Add() | ast.Sub()) if varies(tree):
            return separated(tree)
        case ast.UnaryOp(op=ast.USub()):
            return [(ast.UnaryOp(tree.op, a), b) for a, b in _products(tree.operand)]
        case ast.BinOp(op=ast.Mult() | ast.Div() as sign):
            left, right = _products(tree.left), _products(tree.right)
            if len(right) > (1 if isinstance(sign, ast.Div) else _MOST_PRODUCTS // len(left)):
                right = [(ONE, tree.right)]
            join = partial(_joined, sign)
            return [(join(a, c), join(b, d)) for a, b in left for c, d in right]
        case ast.Call(func=ast.Name(id="where"), args=[holds, first, second]) if not has_unknown(
            holds
        ):
            zero = ast.Constant(0.0)
            choices = [([holds, a, zero], b) for a, b in _products(first)]
            choices += [([holds, zero, a], b) for a, b in _products(second)]
            return [(ast.Call(tree.func, arguments, []), b) for arguments, b in choices]
    return [(ONE, tree)]


def _joined(sign: ast.operator, left: ast.expr, right: ast.expr) -> ast.expr:
    if right is ONE:
        return left
    return right if left is ONE and isinstance(sign, ast.Mult) else ast.BinOp(left, sign, right)


def to_ufl(tree: ast.expr, unknowns: Mapping[str, Any], known: Callable[[ast.expr], Any]) -> Any:
    """The formula with `unknowns` for its names, and known(part) for each number, coordinate and
    part that jumps.
    """
    inner = partial(to_ufl, unknowns=unknowns, known=known)
    match tree:
        case _ if not has_unknown(tree) and (
            isinstance(tree, ast.Name) or jumps(tree) or not varies(tree)
        ):
            return known(tree)
        case ast.Name(id=name):
            return unknowns[name]
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() | float() as power)):
            # A power that UFL can see needs no logarithm of the base, which may be negative.
            return inner(tree.left) ** power
        case ast.BinOp():
            return _OPERATORS[type(tree.op)](inner(tree.left), inner(tree.right))
        case ast.UnaryOp():
            return _OPERATORS[type(tree.op)](inner(tree.operand))
        # A condition is 1 where it holds, and else 0.
        case ast.BoolOp(op=join):
            least = isinstance(join, ast.And)
            return _FUNCTIONS["min" if least else "max"](*map(inner, tree.values))
        case ast.Compare():
            sides = pairwise(map(inner, [tree.left, *tree.comparators]))
            tests = (
                _COMPARISONS[type(op)](*pair) for op, pair in zip(tree.ops, sides, strict=True)
            )
            return math.prod(ufl.conditional(test, 1.0, 0.0) for test in tests)
    assert isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)
    return (_FUNCTIONS.get(tree.func.id) or getattr(ufl, tree.func.id))(*map(inner, tree.args))


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Ln": np.log,
    "Real": np.real,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "Conditional": np.where,
    "LT": np.less,
    "GT": np.greater,
    "LE": np.less_equal,
    "GE": np.greater_equal,
    "EQ": np.equal,
    "NE": np.not_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Variable": lambda value, _label: value,
}


def _in_numpy(node: Any) -> Callable[..., Any] | None:
    name = type(node).__name__
    found = _IN_NUMPY.get(name) or getattr(np, name.lower(), None)
    return found if name in _IN_NUMPY or isinstance(found, np.ufunc) else None


def is_arithmetic(expression: Any, symbols: Sequence[Any]) -> bool:
    """Whether `evaluated` takes a UFL expression, given arrays for these symbols."""
    return not expression.ufl_shape and all(
        _in_numpy(node)
        if node.ufl_operands
        else position(node, symbols) >= 0
        or (isinstance(node, ufl.classes.ConstantValue | ufl.Constant) and not node.ufl_shape)
        for node in unique_post_traversal(expression)
    )


def evaluated(expression: Any, values: Mapping[Any, Array | float]) -> Array:
    """A scalar expression from `to_ufl`, or its derivative, for arrays in place of its symbols."""
    found: dict[Any, Any] = dict(values)
    with np.errstate(all="ignore"):
        for node in unique_post_traversal(expression):
            if node in found or isinstance(node, ufl.classes.Label):
                continue
            if not node.ufl_operands:
                found[node] = float(node)
                continue
            apply = _in_numpy(node)
            assert apply is not None
            found[node] = apply(*map(found.get, node.ufl_operands))
    return np.asarray(found[expression], dtype=float)
