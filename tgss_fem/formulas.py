"""Formulas in x, y, z and named unknowns: arithmetic only.

Python's parser reads the text, but nothing is executed by Python: the tree is checked and
flattened into a list of NumPy operations. Neither step recurses, so long sums are safe.
"""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tgss_fem.errors import InputError
from tgss_fem.quoting import quoted, suggestion

MAX_LENGTH = 100_000
MAX_NESTING = 100
MAX_CHAIN = 2_000
# UFL works by recursion.
MAX_CHAIN_WITH_UNKNOWNS = 150
NEAR_TOLERANCE = 1e-9


def _near(a: Any, b: Any, tolerance: Any = None) -> Any:
    if tolerance is None:
        tolerance = NEAR_TOLERANCE * np.maximum(1.0, np.minimum(np.abs(a), np.abs(b)))
    return np.abs(a - b) <= tolerance


def _fold(operation: np.ufunc, *operands: Any) -> Any:
    return reduce(operation, operands)


def _compare(comparisons: list[np.ufunc], *operands: Any) -> Any:
    pairs = zip(comparisons, operands, operands[1:], strict=False)
    return reduce(np.logical_and, (compare(a, b) for compare, a, b in pairs))


class _Function(NamedTuple):
    apply: Callable[..., Any]
    fewest: int = 1
    most: float = 1


_FUNCTIONS = {
    **{
        name: _Function(getattr(np, name))
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
            *("exp", "log", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
        )
    },
    "atan2": _Function(np.atan2, 2, 2),
    "min": _Function(partial(_fold, np.minimum), 2, math.inf),
    "max": _Function(partial(_fold, np.maximum), 2, math.inf),
    "hypot": _Function(partial(_fold, np.hypot), 2, math.inf),
    "where": _Function(np.where, 3, 3),
    "near": _Function(_near, 2, 3),
}
AXES = ("x", "y", "z")
# The solution's name, unless an unknown has it, and the keys whose formulas may use it.
STATE, WITH_STATE = "u", ("source", "diffusion", "flux", "transfer", "storage")
MISPLACED_STATE = (
    "uses the solution u, which may stand only in source, diffusion, flux and transfer, and in "
    "storage"
)
# The same for the time.
TIME, WITH_TIME = "t", ("source", "flux", "value", "transfer", "ambient", "rate", "at")
MISPLACED_TIME = (
    "depends on the time, which only a source, a flux, a fixed value, a transfer, an ambient value "
    "and a point source may"
)
_TRUTHS = {"true": 1.0, "false": 0.0}
_CONSTANTS = {"pi": math.pi, "e": math.e, **_TRUTHS}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Replaced before parsing, so that ^ binds like ** and "x < 1 & y < 1" means what it says.
_SPELLINGS = {
    **{"^": "**", "&&": " and ", "&": " and ", "||": " or ", "|": " or ", "~=": "!=", "~": " not "},
    **{"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!=", "π": " pi "},
    **{"²": "**2 ", "³": "**3 ", "True": "true", "False": "false"},
}
_SPELLING = re.compile("|".join(map(re.escape, _SPELLINGS)))
_HINTS = (
    (r"(?<![<>=!])=(?!=)", "to compare, write near(x, 0) or x == 0"),
    (r"\b(np|numpy|math|ufl)\.", "write functions and pi without a prefix, as in sin(pi*x)"),
    (r"\bx ?\[", "write x, y, z for x[0], x[1], x[2]"),
    (r"\bif\b|\?", "write where(condition, a, b) to choose"),
    (r"[\[\]{}]", "use round brackets"),
    (
        r"(?<![\w.])\d[\d.]*(?![\d.]|[eE][-+]?\d) ?(?!and\b|or\b)[a-zA-Z(]|\) ?(?!and\b|or\b)[\w(]",
        "write * for every product, as in 2*x",
    ),
    (r"(?<![\w.])0\d+(?![\d.])", "write numbers without leading zeros"),
    (r"\d,\d", "write decimals with a point, as in 0.5"),
)
_OTHER_NAMES = {
    "ln": "write log",
    "pow": "write a**b",
    "r": "write hypot(x, y) for the radius",
    "on_boundary": 'leave it out: only the boundary is searched, and "true" selects all of it',
}


class _Step(NamedTuple):
    """Replaces the top `arity` values of the stack; with an arity of 0 it is given the points."""

    apply: Callable[..., Any]
    arity: int


class Formula:
    """A checked formula, or with `condition` one that is true or false at each point.

    Attributes:
        tree: Its syntax.
        unknowns: Those of the declared `names` that it uses. Only a formula with none has values.
        compares: They may stand in conditions, as in a quantity, which is not fitted.
        uses_time: It uses t, as it may if it is `timed` and t is none of the `names`.
    """

    def __init__(
        self,
        text: str,
        condition: bool = False,
        names: Collection[str] = (),
        timed: bool = False,
        compares: bool = False,
    ) -> None:
        self.text, self.condition, self.compares = text, condition, compares
        timed = timed and TIME not in names
        try:
            source = _spelt_out(text)
            self.tree = _parse(source)
            self._steps = _compile(self.tree, source, [*names, *[TIME] * timed], timed, compares)
            if condition and not _is_condition(self.tree):
                raise InputError(
                    "is a number, not a condition; compare, as in x < 1e-9 or near(x, 0)"
                )
        except InputError as fault:
            raise InputError(f"the formula {quoted(text)} {fault}") from None
        self.unknowns = frozenset(names_in(self.tree).intersection(names))
        self.uses_time = timed and TIME in names_in(self.tree)

    def __call__(self, x: ArrayLike) -> NDArray[Any]:
        """The values at points of shape (3, n). They may be infinite or NaN."""
        return _evaluate(self._steps, x).astype(bool if self.condition else np.float64)

    def __reduce__(self) -> tuple[type, tuple[str, bool, frozenset[str], bool, bool]]:
        return Formula, (self.text, self.condition, self.unknowns, self.uses_time, self.compares)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash((self.text, self.condition))

    def __repr__(self) -> str:
        return f"Formula({self.text!r}{', condition=True' if self.condition else ''})"


def function_of(tree: ast.expr) -> Callable[[ArrayLike], NDArray[np.float64]]:
    """The values, at points of shape (3, n), of a part of a formula that has no unknown."""
    return partial(_evaluate, _compile(tree, "", ()))


def names_in(tree: ast.expr) -> set[str]:
    """The coordinates and unknowns that a part of a formula uses."""
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return names - _FUNCTIONS.keys() - _CONSTANTS.keys()


def name_fault(name: str) -> str | None:
    """Why this cannot be the name of an unknown, if it cannot."""
    if name in (*AXES, *_CONSTANTS, *_FUNCTIONS) or keyword.iskeyword(name):
        return "has a meaning in formulas already; choose another name"
    # Python's parser would read some letters as others.
    if not name.isidentifier() or name != unicodedata.normalize("NFKC", _spelt_out(name[:99])):
        return "is not a valid name; use letters, digits and _, and begin with a letter"
    return None


def _evaluate(steps: list[_Step], x: ArrayLike) -> NDArray[np.float64]:
    points = np.asarray(x, dtype=np.float64)
    stack: list[NDArray[np.float64]] = []
    with np.errstate(all="ignore"):
        for apply, arity in steps:
            operands = [stack.pop() for _ in range(arity)][::-1] if arity else [points]
            stack.append(np.asarray(apply(*operands), dtype=np.float64))
    return np.broadcast_to(stack.pop(), points.shape[1:])


def _spelt_out(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"has {len(text):,} characters, over the limit of {MAX_LENGTH:,}; "
            "give the field as a file instead"
        )
    return " ".join(_SPELLING.sub(lambda match: _SPELLINGS[match[0]], text).split())


def _compile(
    root: ast.expr, source: str, names: Collection[str], timed: bool = False, compares: bool = False
) -> list[_Step]:
    steps, limit = [], MAX_CHAIN_WITH_UNKNOWNS if names_in(root) & {*names} else MAX_CHAIN
    pending = [(root, 0, False)]
    while pending:
        node, depth, under_jump = pending.pop()
        if depth > limit:
            raise _chain_too_long(limit)
        if isinstance(node, ast.Name) and node.id in names:
            if under_jump and not (timed and node.id == TIME):
                raise InputError(
                    f"has the unknown {quoted(node.id)} in a comparison, sign, floor, ceil or %, "
                    "where small changes of it have no effect; write a smooth step with tanh"
                )
            steps.append(_Step(partial(_no_value, node.id), 0))
            continue
        apply, operands = _translate(node, source, names)
        steps.append(_Step(apply, len(operands)))
        under_jump |= jumps(node) and not (compares and _is_condition(node))
        pending.extend((each, depth + 1, under_jump) for each in operands)
    return steps[::-1]


def _no_value(name: str, _points: Any) -> Any:
    raise InputError(f"the unknown {quoted(name)} cannot stand here; write a number in its place")


def jumps(node: ast.expr) -> bool:
    match node:
        case ast.Call(func=ast.Name(id="sign" | "floor" | "ceil")) | ast.BinOp(op=ast.Mod()):
            return True
    return _is_condition(node)


def has_condition_on(tree: ast.expr, names: Collection[str]) -> bool:
    """Whether one of the names stands in a condition."""
    nodes = (node for node in ast.walk(tree) if isinstance(node, ast.expr))
    return any(_is_condition(node) and names_in(node).intersection(names) for node in nodes)


def _parse(source: str) -> ast.expr:
    if not source:
        raise InputError("is empty; write a number or a formula such as 1 + x")
    if stray := re.search(r"[#\\'\"\x00-\x1f\ud800-\udfff]", source):
        raise InputError(f"holds the character {quoted(stray[0])}; remove it")
    levels = [0, *accumulate(1 if c == "(" else -1 for c in source if c in "()")]
    if max(levels) > MAX_NESTING:
        raise InputError(f"nests brackets over the limit of {MAX_NESTING} deep; simplify it")
    if levels[-1] or min(levels) < 0:
        raise InputError("has unbalanced brackets; give every ( its )")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise _chain_too_long() from None
    except SyntaxError as error:
        rest = source[error.offset - 1 :] if error.offset else ""
        place = f"from {quoted(rest, 20)} on" if rest else "at its end"
        raise InputError(f"cannot be read {place}; {_remedy(source)}") from None


def _chain_too_long(limit: int = MAX_CHAIN) -> InputError:
    return InputError(
        f"chains operations over the limit of {limit:,} in a row; group its terms in brackets"
    )


def _remedy(source: str) -> str:
    general = "use numbers, x, y, z, + - * / ** %, comparisons and functions such as sin(x)"
    return next((hint for pattern, hint in _HINTS if re.search(pattern, source)), general)


def _translate(
    node: ast.expr, source: str, names: Collection[str]
) -> tuple[Callable[..., Any], list[ast.expr]]:
    """The operation of a node and its operands. Whatever is not listed here is refused."""
    match node:
        case ast.Constant(value=int() | float() as number):
            if number > float(np.finfo(np.float64).max):
                raise InputError("holds a number that is too large; stay below 1e308")
            return lambda _: float(number), []
        case ast.Name(id=name) if name in AXES:
            axis = AXES.index(name)
            return lambda points: points[axis], []
        case ast.Name(id=name) if name in _CONSTANTS:
            return lambda _: _CONSTANTS[name], []
        case ast.Name(id=name) if name in _FUNCTIONS:
            raise InputError(f"uses the function {name} without brackets; write {name}(…)")
        case ast.Name(id=name):
            fault = _unknown("name", name, [*AXES, *_CONSTANTS, *names])
            if name in _OTHER_NAMES or name_fault(name):
                raise fault
            raise InputError(f"{fault}. To have it estimated, declare it as [unknown.{name}]")
        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], [node.left, node.right]
        case ast.UnaryOp(op=operator):
            if isinstance(operator, ast.Not):
                _require_conditions([node.operand], source)
            return _OPERATORS[type(operator)], [node.operand]
        case ast.BoolOp(op=operator):
            _require_conditions(node.values, source)
            return partial(_fold, _OPERATORS[type(operator)]), node.values
        case ast.Compare(ops=operators) if all(type(op) in _OPERATORS for op in operators):
            comparisons = [_OPERATORS[type(op)] for op in operators]
            return partial(_compare, comparisons), [node.left, *node.comparators]
        case ast.Call(func=ast.Name(id=name), keywords=[]) if name not in (
            *AXES,
            *_CONSTANTS,
            *names,
        ):
            return _function(name, node.args, source), node.args
        case ast.Call(func=ast.Name(), keywords=[]):
            remedy = "write * for every product, as in x*(1 - x)"
        case ast.Call(func=ast.Name()):
            remedy = "give arguments without names, as in near(x, 0, 1e-6)"
        case _:
            remedy = _remedy(_segment(node, source))
    raise InputError(f"holds {quoted(_segment(node, source))}, which is not arithmetic; {remedy}")


def _function(name: str, arguments: list[ast.expr], source: str) -> Callable[..., Any]:
    if name not in _FUNCTIONS:
        raise _unknown("function", name, list(_FUNCTIONS))
    apply, fewest, most = _FUNCTIONS[name]
    if not fewest <= len(arguments) <= most:
        wanted = f"{fewest}" if most == fewest else f"{fewest} or {'more' if most > 3 else most}"
        raise InputError(f"gives {name} {len(arguments)} argument(s); it takes {wanted}")
    if name == "where":
        _require_conditions(arguments[:1], source)
    return apply


def _unknown(kind: str, name: str, known: list[str]) -> InputError:
    if name in _OTHER_NAMES:
        return InputError(f"has the unknown {kind} {quoted(name)}; {_OTHER_NAMES[name]}")
    return InputError(
        f"has the unknown {kind} {quoted(name)}{suggestion(name, known)}; "
        f"the {kind}s are {', '.join(known)}"
    )


def _is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return True
        case ast.Call(func=ast.Name(id="near")):
            return True
    return isinstance(node, ast.Name) and node.id in _TRUTHS


def _require_conditions(nodes: list[ast.expr], source: str) -> None:
    for node in nodes:
        if not _is_condition(node):
            raise InputError(
                f"uses {quoted(_segment(node, source))} as a condition, which it is not; "
                "compare, as in x < 1"
            )


def _segment(node: ast.expr, source: str) -> str:
    return source.encode()[node.col_offset : node.end_col_offset].decode()
