"""Evaluate numbers, formulas and Functions at nodes or in cells, and check what comes out."""

from collections.abc import Callable, Collection
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import integrals
from tgss_fem.fem.location import locate
from tgss_fem.fem.nodes import Nodes, format_point
from tgss_fem.formulas import Formula
from tgss_fem.parallel import Array, ask, together

type Value = float | str | Callable[[Array], ArrayLike] | dolfinx.fem.Function
"""A number, a formula, a function of coordinates x with shape (3, n), or a Function on any mesh."""

# Squares of larger numbers, and of their inverses, leave the range of floating point.
LARGEST = 1e100
# A direction that no facet of a regular mesh follows.
ASKEW = np.sqrt([1 / 2, 1 / 7, 1 / 31])


def as_floats(given: Any) -> Array:
    """As `np.asarray`, with a TypeError for an expression of UFL, on which that would never end."""
    if _holds_expression(given):
        raise TypeError("an expression is not a number")
    return np.asarray(given, dtype=float)


def _holds_expression(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return not set(map(type, given)) <= {float, int} and any(map(_holds_expression, given))
    return isinstance(given, ufl.core.expr.Expr)


def as_numbers(given: Any, key: str) -> Array:
    try:
        return as_floats(given)
    except (TypeError, ValueError):
        raise InputError(f"{key} is {type(given).__name__}; give an array of numbers") from None


def parsed(value: Any, key: str, names: Collection[str] = (), condition: bool = False) -> Any:
    """The value, with a text read as a formula that may use the unknowns of these names."""
    try:
        return Formula(value, condition, names) if isinstance(value, str) else value
    except InputError as fault:
        raise InputError(f"{key}: {fault}") from None


def at_nodes(nodes: Nodes, value: Value, key: str, which: Array | None = None) -> Array:
    """The value at the owned nodes, or at the local nodes `which`. `key` names it in messages."""
    chosen = slice(nodes.owned) if which is None else which
    points = nodes.coordinates[chosen]
    if isinstance(value, dolfinx.fem.Function) and value.function_space.mesh is nodes.mesh:
        if not _is_cellwise(value, key):
            values = in_space(value, nodes.space).x.array[chosen].copy()
            return require(nodes, points, values, key, np.isfinite, "finite")
        return node_means(nodes, in_cells(nodes, value, key))[chosen]
    if isinstance(value, dolfinx.fem.Function) and which is None and _is_cellwise(value, key):
        return node_means(nodes, in_cells(nodes, value, key))[chosen]
    return at_points(nodes, value, key, points)


def in_cells(nodes: Nodes, value: Value, key: str) -> Array:
    """The value at the midpoint of each owned cell."""
    points = nodes.midpoints()
    if isinstance(value, dolfinx.fem.Function) and value.function_space.mesh is nodes.mesh:
        space = value.function_space if _is_cellwise(value, key) else nodes.cell_space
        values = in_space(value, space).x.array[space.dofmap.list[: len(points), 0]]
        return require(nodes, points, values, key, np.isfinite, "finite")
    return at_points(nodes, value, key, points)


def cell_function(nodes: Nodes, values: Array) -> dolfinx.fem.Function:
    function = dolfinx.fem.Function(nodes.cell_space)
    function.x.array[nodes.cell_dofs] = values
    function.x.scatter_forward()
    return function


def require(
    nodes: Nodes,
    points: Array,
    values: Array,
    key: str,
    holds: Callable[[Array], Array],
    wanted: str,
) -> Array:
    """The values, unless one of them fails the test on some rank."""
    with together(nodes.comm):
        if len(bad := np.flatnonzero(~holds(values))):
            place = format_point(points[bad[0], : max(nodes.axes) + 1])
            raise InputError(
                f"{key} is {values[bad[0]]:.6g} at {place}; make it {wanted} everywhere"
            )
    return values


def _is_cellwise(function: dolfinx.fem.Function, key: str) -> bool:
    if function.ufl_shape:
        raise InputError(f"{key} is a Function of shape {function.ufl_shape}; give a scalar one")
    return function.ufl_element().degree == 0


def in_space(
    function: dolfinx.fem.Function, space: dolfinx.fem.FunctionSpace
) -> dolfinx.fem.Function:
    """A copy in `space` with fresh ghosts, which the user's own Function may lack."""
    result = dolfinx.fem.Function(space)
    if function.function_space is space:
        result.x.array[:] = function.x.array
    else:
        result.interpolate(in_space(function, function.function_space))
    result.x.scatter_forward()
    return result


def node_means(nodes: Nodes, cell_values: Array) -> Array:
    totals = integrals(nodes.space, cell_function(nodes, cell_values))
    return nodes.function(totals / nodes.mass.array_r).x.array


def at_points(nodes: Nodes, value: Value, key: str, points: Array) -> Array:
    """The value at this rank's points (n, 3), wherever they lie. Collective."""
    if isinstance(value, dolfinx.fem.Function):
        values = _from_another_mesh(value, key, points)
    else:
        if isinstance(value, dolfinx.fem.Constant):
            value = value.value
        value = parsed(value, key)
        with together(nodes.comm):
            is_function = callable(value) and not _holds_expression(value)
            given = value(points.T.copy()) if is_function else value
            try:
                values = np.array(np.broadcast_to(as_floats(given), len(points)))
            except (TypeError, ValueError):
                raise InputError(
                    f"{key} is not a number, a Function or a function that gives a number for "
                    "each column of x"
                ) from None
    if nodes.comm.allreduce(not (abs(values) < LARGEST).all()):
        require(nodes, points, values, key, np.isfinite, "finite")
        require(nodes, points, values, key, lambda v: abs(v) < LARGEST, f"below {LARGEST:g}")
    return values


def _from_another_mesh(function: dolfinx.fem.Function, key: str, points: Array) -> Array:
    other = Nodes.on(function.function_space.mesh, function)
    comm = other.comm
    origins = np.column_stack([np.full(len(points), comm.rank), np.arange(len(points))])
    nudge = 0.0
    if _is_cellwise(function, key):
        # For a point on a facet, the partition would otherwise choose between the cells.
        nudge = 1e-4 * other.length / other.count ** (1 / other.dimension)
    located = locate(other, points + nudge * ASKEW, origins)
    with together(comm):
        if not located.found.all():
            raise InputError(
                f"{key} is on a mesh that does not reach {format_point(points[~located.found][0])}"
                "; give a field that covers the whole domain, in the same units"
            )
    if _is_cellwise(function, key):
        there = in_cells(other, function, key)[located.cells]
    else:
        there = located.matrix(other) @ at_nodes(other, function, key)
    values = np.empty(len(points))

    def store(rows: Array, _: Array) -> Array:
        values[rows[:, 0].astype(int)] = rows[:, 1]
        return np.zeros(len(rows), dtype=bool)

    ask(comm, located.rows[:, 0].astype(int), np.column_stack([located.rows[:, 1], there]), store)
    return values
