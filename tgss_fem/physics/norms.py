"""The derivative of a norm at zero, where the chain rule gives 0/0."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Conj, Dot, IndexSum, Inner, Power, Product, RealValue, Sqrt, Sum

# It changes no sum of squares but 0, and its root's reciprocal is still finite.
_TINY = float(np.finfo(float).tiny)


def rounded_at_zero(form: ufl.Form) -> ufl.Form:
    """The form with a tiny number under each root of a sum of squares.

    The derivative of |g| is then 0 where g is, so that of |g| g is right. A gradient is zero in
    each cell whose nodes are all fixed, and wherever a start is uniform.
    """
    rounded = {}
    for root in extract_type(form, Sqrt) | extract_type(form, Power):
        base, power = (*root.ufl_operands, ufl.as_ufl(0.5))[:2]
        if isinstance(power, RealValue) and 0 < float(power) < 1 and _is_square(base):
            rounded[root] = (base + _TINY) ** power
    return ufl.replace(form, rounded) if rounded else form


def _is_square(node: Any) -> bool:
    """Whether it is a sum of squares, so that its derivative is zero where it is."""
    operands = node.ufl_operands
    if isinstance(node, Sum):
        return all(map(_is_square, operands))
    if isinstance(node, IndexSum | Conj):
        return _is_square(operands[0])
    if isinstance(node, Power):
        return isinstance(operands[1], RealValue) and float(operands[1]) % 2 == 0
    if isinstance(node, Inner | Dot | Product) and operands[0] == operands[1]:
        return True
    return isinstance(node, Product) and any(map(_is_square, operands))
