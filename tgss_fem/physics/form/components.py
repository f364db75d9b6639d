"""An unknown vector or tensor, as one scalar unknown for each of its components."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError
from tgss_fem.fem.dofs import leaves
from tgss_fem.unknowns.declaration import Unknown


def split(name: str, key: str, unknown: Unknown) -> list[tuple[str, Unknown, Any]]:
    """The name and the declaration of each component, with its space if it is a Function."""
    of, space = unknown.of, getattr(unknown.of, "function_space", None)
    if not of.ufl_shape:
        return [(name, unknown, space)]
    count = math.prod(of.ufl_shape)
    spaces: list[Any] = [None] * count
    if space is not None:
        elements = [leaf.ufl_element() for leaf in leaves(space)]
        if len(elements) != count or any(each.reference_value_shape for each in elements):
            raise InputError(
                f"{key} is in the space of {space.ufl_element()}; give a Function in a Lagrange "
                "or DG space, with no symmetry"
            )
        spaces = [dolfinx.fem.functionspace(space.mesh, each) for each in elements]
    starts = _components(unknown.initial, of, f"{key}.initial")
    truths = _components(unknown.truth, of, f"{key}.truth")
    firsts = _components(unknown.start, of, f"{key}.start")
    return [
        (
            f"{name}_{i}",
            replace(unknown, initial=starts[i], truth=truths[i], start=firsts[i]),
            spaces[i],
        )
        for i in range(count)
    ]


def _components(value: Any, of: Any, key: str) -> Sequence[Any]:
    count = math.prod(of.ufl_shape)
    fault = InputError(
        f"{key} does not have the unknown's shape, {of.ufl_shape}; give a number, an array or a "
        f"Function of that shape, or a function of x that returns {count} rows"
    )
    if isinstance(value, dolfinx.fem.Function):
        if value.ufl_shape != of.ufl_shape:
            raise fault
        return [leaf.collapse() for leaf in leaves(value)]
    if isinstance(value, dolfinx.fem.Constant):
        value = value.value
    if isinstance(value, tuple) and len(value) == count and not isinstance(value[0], tuple | list):
        return value
    if callable(value):
        return [_row(value, index, count, fault) for index in range(count)]
    if not np.ndim(value):
        return [value] * count
    if np.shape(value) != of.ufl_shape:
        raise fault
    return list(np.ravel(value).tolist())


def _row(function: Callable[[Any], Any], index: int, count: int, fault: InputError) -> Any:
    def component(x: Any) -> Any:
        rows = function(x)
        if not hasattr(rows, "__len__") or len(rows) != count:
            raise fault
        return rows[index]

    return component


def in_forms(of: Any, parts: Sequence[Any]) -> Any:
    """What stands for the user's Function or Constant, from what stands for its components."""
    if not of.ufl_shape:
        return parts[0]
    table = np.arange(len(parts)).reshape(of.ufl_shape)

    def nested(indices: Any) -> Any:
        return [nested(each) for each in indices] if indices.ndim else parts[indices]

    return ufl.as_tensor(nested(table))


def joined(of: Any, parts: Sequence[Any]) -> Any:
    """Numbers as an array in the shape of `of`, or Functions as one in its space."""
    if not isinstance(parts[0], dolfinx.fem.Function):
        return np.reshape(parts, of.ufl_shape)
    space = parts[0].function_space
    own = getattr(of, "function_space", None)
    # Zones, or a field in the place of a Constant, are not in the user's space.
    if own is None or next(leaves(own)).ufl_element() != space.ufl_element():
        element = basix.ufl.blocked_element(space.ufl_element(), shape=of.ufl_shape)
        own = dolfinx.fem.functionspace(space.mesh, element)
    whole = dolfinx.fem.Function(own)
    for leaf, part in zip(leaves(whole), parts, strict=True):
        leaf.interpolate(part)
    whole.x.scatter_forward()
    return whole
