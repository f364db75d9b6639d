"""Whether an expression is affine in some of its terminals, as its tree shows."""

import math
from collections.abc import Sequence
from typing import Any

from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from tgss_fem.fem.assembly import position

_PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross)
_LINEAR = (
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
    *(classes.Grad, classes.Div, classes.Curl, classes.NablaGrad, classes.NablaDiv),
    *(classes.Restricted, classes.Variable, classes.Conj, classes.Real),
    *(classes.Transposed, classes.Trace, classes.Sym, classes.Skew, classes.Deviatoric),
)


def is_affine(expression: Any, terminals: Sequence[Any]) -> bool:
    """In all of them together. What the tree does not show counts as no."""
    degrees: dict[Any, float] = {}
    for node in unique_post_traversal(expression):
        own = [degrees[each] for each in node.ufl_operands]
        if not own:
            degrees[node] = float(position(node, terminals) >= 0)
        elif isinstance(node, _PRODUCTS):
            degrees[node] = sum(own)
        elif (
            isinstance(node, _LINEAR)
            or (isinstance(node, classes.Division) and not own[1])
            or (isinstance(node, classes.Conditional) and not own[0])
        ):
            degrees[node] = max(own)
        else:
            degrees[node] = math.inf if any(own) else 0.0
    return degrees[expression] <= 1
