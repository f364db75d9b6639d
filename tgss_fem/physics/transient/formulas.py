"""Formulas in t and measured series, as formulas in the clock's constants."""

import ast
import hashlib
from collections.abc import Collection, Iterator
from functools import partial, reduce
from numbers import Real
from typing import Any

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.values import as_floats
from tgss_fem.formulas import AXES, TIME, Formula, function_of, jumps, names_in
from tgss_fem.parallel import Array
from tgss_fem.physics.symbolic import ONE, substituted
from tgss_fem.physics.transient.clock import Clock
from tgss_fem.physics.transient.rate import of_time
from tgss_fem.physics.transient.schedules import OfTime, Schedule
from tgss_fem.physics.transient.series import TimeSeries
from tgss_fem.quoting import quoted


class Scheduled(Formula):
    """A formula whose tree has the names of the clock's constants in the place of t."""

    def __init__(self, text: str, tree: ast.expr) -> None:
        self.text, self.tree, self.uses_time = text, tree, True
        self.condition = self.compares = False
        self.unknowns = frozenset(names_in(tree).difference(AXES))


def read(value: Any, key: str, names: Collection[str], clock: Clock) -> Any:
    """The value, with a text or a series as a formula that may use t and these names."""
    if isinstance(value, TimeSeries):
        return _of_series(value, key, names, clock)
    try:
        formula = Formula(value, False, names, timed=True) if isinstance(value, str) else value
        if isinstance(formula, Formula) and formula.uses_time:
            return Scheduled(formula.text, _Rewriter(formula, key, clock).visit(formula.tree))
    except InputError as fault:
        raise InputError(f"{key}: {fault}") from None
    return formula


def uses_time(value: object) -> bool:
    return isinstance(value, Formula) and bool(of_time(value.unknowns))


def _of_series(series: TimeSeries, key: str, names: Collection[str], clock: Clock) -> Scheduled:
    schedule, factor = Schedule.measured(series, key), series.factor
    digest = hashlib.sha256(as_floats([series.times, series.values]).tobytes()).hexdigest()
    name = ast.Name(clock.block(digest, lambda: schedule).name)
    if not isinstance(factor, str | Real):
        raise InputError(f"{key}.factor is {type(factor).__name__}; give a number or a formula")
    text = factor if isinstance(factor, str) else repr(float(factor))
    tree = read(text, f"{key}.factor", names, clock).tree
    return Scheduled(f"({text}) * series {digest[:16]}", _product([tree, name]))


def _product(factors: list[ast.expr]) -> ast.expr:
    return reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), factors) if factors else ONE


def _opposite(condition: ast.expr) -> ast.expr:
    return ast.BinOp(ONE, ast.Sub(), condition)


def _of_time(tree: ast.expr) -> OfTime:
    values = function_of(substituted(tree, {TIME: ast.Name(AXES[0])}))

    def function(times: Array) -> Array:
        return values(np.broadcast_to(times, (len(AXES), *times.shape)))

    return function


def schedule_of(tree: ast.expr, key: str) -> Schedule:
    switches: list[ast.expr] = []
    for node in reversed([n for n in ast.walk(tree) if isinstance(n, ast.expr) and jumps(n)]):
        match node:
            case ast.BinOp():  # a remainder jumps where the quotient does
                quotient = ast.BinOp(node.left, ast.Div(), node.right)
                switches.append(ast.Call(ast.Name("floor"), [quotient], []))
            case ast.Compare():  # a chain may hold for a moment only
                operands = [node.left, *node.comparators]
                links = zip(operands, node.ops, operands[1:], strict=False)
                switches += [ast.Compare(a, [sign], [b]) for a, sign, b in links]
            case _:
                switches.append(node)
    return Schedule(key, _of_time(tree), [_of_time(each) for each in switches])


class _Rewriter(ast.NodeTransformer):
    """Gives each part in t alone a constant. Products and conditions are first arranged so that a
    function of t times one of x and the unknowns needs only one, in which it is linear.
    """

    def __init__(self, formula: Formula, key: str, clock: Clock) -> None:
        self._formula, self._key, self._clock = formula, key, clock

    def visit(self, node: Any) -> Any:
        if not isinstance(node, ast.expr) or TIME not in (names := names_in(node)):
            return node
        if names == {TIME}:
            block = self._clock.block(ast.dump(node), partial(schedule_of, node, self._key))
            return ast.Name(block.name)
        match node:
            case ast.BinOp(op=ast.Div()) if node.left is ONE:
                pass
            case ast.BinOp(op=ast.Mult() | ast.Div()) | ast.BoolOp(op=ast.And()):
                factors = list(_factors(node))
                alone = [each for each in factors if names_in(each) == {TIME}]
                others = [self.visit(each) for each in factors if each not in alone]
                return _product([*others, self.visit(_product(alone))] if alone else others)
            case ast.Call(func=ast.Name(id="where"), args=[holds, a, b]) if TIME in names_in(holds):
                first, second = _product([holds, a]), _product([_opposite(holds), b])
                return ast.BinOp(self.visit(first), ast.Add(), self.visit(second))
            case ast.BoolOp():
                return self.visit(_opposite(_product([_opposite(each) for each in node.values])))
            case ast.UnaryOp(op=ast.Not()):
                return self.visit(_opposite(node.operand))
            case ast.Compare(ops=[_, _, *_]):
                operands = [node.left, *node.comparators]
                links = zip(operands, node.ops, operands[1:], strict=False)
                return self.visit(_product([ast.Compare(a, [sign], [b]) for a, sign, b in links]))
            case ast.Call() | ast.BinOp() if jumps(node):
                raise InputError(
                    f"the formula {quoted(self._formula.text)} has both t and a coordinate in one "
                    "sign, floor, ceil, near or %; write it with comparisons, as in x < 2*t"
                )
        return self.generic_visit(substituted(node, {}))


def _factors(node: ast.expr) -> Iterator[ast.expr]:
    match node:
        case ast.BinOp(op=ast.Mult()):
            yield from (*_factors(node.left), *_factors(node.right))
        case ast.BinOp(op=ast.Div()) if node.left is not ONE:
            yield from _factors(node.left)
            yield from (ast.BinOp(ONE, ast.Div(), each) for each in _factors(node.right))
        case ast.UnaryOp(op=ast.USub()):
            yield from (ast.Constant(-1.0), *_factors(node.operand))
        case ast.BoolOp(op=ast.And()):
            yield from (factor for each in node.values for factor in _factors(each))
        case _:
            yield node
