"""The diffusion: a scalar, a value along each axis, or a symmetric matrix."""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_nodes, in_cells, require
from tgss_fem.formulas import Formula
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.builtin import forms
from tgss_fem.physics.builtin.coefficients import Coefficients
from tgss_fem.physics.builtin.signs import Sign, least_eigenvalues
from tgss_fem.physics.pointwise import Pointwise, is_unknown
from tgss_fem.physics.terms import Term

KEY = "model.diffusion"


def is_listed(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def with_entries(value: Any, change: Callable[[Any, str], Any], key: str = KEY) -> Any:
    """The diffusion with change(entry, key) in the place of each entry."""
    if not is_listed(value):
        return change(value, key)
    return [with_entries(each, change, f"{key}[{n}]") for n, each in enumerate(value, start=1)]


def entries(value: Any) -> dict[str, Any]:
    """By their keys."""
    found: dict[str, Any] = {}
    with_entries(value, lambda entry, key: found.setdefault(key, entry))
    return found


def diagonal(value: Any) -> dict[str, Any]:
    """The entries that must be positive, by their keys."""
    indices = {key: key.removeprefix(KEY).strip("[]").split("][") for key in entries(value)}
    return {key: entry for key, entry in entries(value).items() if len(set(indices[key])) == 1}


class Diffusion:
    """Collective.

    Attributes:
        signs: What must be checked for each value of the unknowns or of u.
    """

    def __init__(self, value: Any, coefficients: Coefficients) -> None:
        self._value, self._coefficients, self._nodes = value, coefficients, coefficients.nodes
        self._is_matrix = is_listed(value) and any(map(is_listed, value))
        self._check_shape()
        self.signs: list[Sign] = []
        for key, entry in diagonal(value).items():
            self._check_positive(entry, key)
        if self._is_matrix:
            self._check_definite()

    @property
    def names(self) -> list[str]:
        """The unknowns that are themselves the diffusion along an axis."""
        texts = (getattr(entry, "text", "").strip() for entry in diagonal(self._value).values())
        return [text for text in texts if text in self._coefficients.unknowns]

    @property
    def uses_state(self) -> bool:
        return any(map(self._coefficients.uses_state, entries(self._value).values()))

    def term(self) -> Term:
        own = self._coefficients
        dx = ufl.dx(degree=own.degree_in_cells(entries(self._value)))
        return own.term(forms.diffusion(own.u, own.v, self._coefficient(), dx))

    def typical(self) -> float:
        """The mean of its diagonal, as the unknowns now are."""
        values = np.concatenate([self._in_cells(*each) for each in self._diagonal()])
        total, count = reduced(self._nodes.comm, [values.sum(), len(values)])
        return float(total / count)

    def _diagonal(self) -> Iterator[tuple[Any, str]]:
        return ((entry, key) for key, entry in diagonal(self._value).items())

    def _coefficient(self) -> Any:
        represent, value, axes = self._coefficients.in_cells, self._value, self._nodes.axes
        if not is_listed(value):
            return ufl.as_ufl(represent(value, KEY))
        size = self._nodes.mesh.geometry.dim
        rows: list[list[Any]] = [[0] * size for _ in range(size)]
        for i, axis in enumerate(axes):
            if not self._is_matrix:
                rows[axis][axis] = represent(value[i], f"{KEY}[{i + 1}]")
            for j in range(i, len(axes)) if self._is_matrix else ():
                entry = represent(value[i][j], f"{KEY}[{i + 1}][{j + 1}]")
                rows[axis][axes[j]] = rows[axes[j]][axis] = entry
        return ufl.as_matrix(rows)

    def _check_shape(self) -> None:
        value, count = self._value, len(self._nodes.axes)
        if not is_listed(value):
            return
        square = not self._is_matrix or all(
            is_listed(row) and len(row) == count and not any(map(is_listed, row)) for row in value
        )
        if len(value) != count or not square:
            axes = ", ".join("xyz"[axis] for axis in self._nodes.axes)
            raise InputError(
                f"{KEY}: the mesh extends along {axes}; give one value, a list of {count}, or "
                f"{count} rows of {count}"
            )
        for i, j in zip(*np.triu_indices(count, 1), strict=True) if self._is_matrix else ():
            if _spelling(value[i][j]) != _spelling(value[j][i]):
                raise InputError(
                    f"{KEY}[{i + 1}][{j + 1}] differs from {KEY}[{j + 1}][{i + 1}]; the matrix "
                    "must be symmetric, so write both alike"
                )

    def _pointwise(self, entry: Any, key: str, places: Places) -> Pointwise:
        if is_unknown(entry):
            return self._coefficients.pointwise(entry, places, key)
        return Pointwise(in_cells(self._nodes, entry, key))

    def _in_cells(self, entry: Any, key: str) -> Array:
        if isinstance(entry, Real):
            return np.array([float(entry)])
        return self._pointwise(entry, key, Places.at_midpoints(self._nodes)).values()

    def _check_positive(self, entry: Any, key: str) -> None:
        nodes, unknowns = self._nodes, self._coefficients.unknowns
        if isinstance(entry, Real):
            if not 0 < float(entry) < np.inf:
                raise InputError(f"{key} is {entry}; give a finite number > 0")
        elif not is_unknown(entry):
            require(nodes, nodes.midpoints(), in_cells(nodes, entry, key), key, _positive, "> 0")
            if not isinstance(entry, dolfinx.fem.Function):
                require(
                    nodes, nodes.coordinates, at_nodes(nodes, entry, key), key, _positive, "> 0"
                )
        elif not ((name := entry.text.strip()) in unknowns and unknowns[name].logarithmic):
            places = Places.at_midpoints(nodes)
            self.signs.append(Sign(key, places, [[self._pointwise(entry, key, places)]], True))

    def _check_definite(self) -> None:
        places, key = Places.at_midpoints(self._nodes), f"the least eigenvalue of {KEY}"
        rows = with_entries(self._value, lambda entry, name: self._pointwise(entry, name, places))
        if any(map(is_unknown, entries(self._value).values())):
            self.signs.append(Sign(key, places, rows, True))
        else:
            least = least_eigenvalues([[each.values() for each in row] for row in rows])
            require(self._nodes, places.points, least, key, _positive, "> 0")


def _positive(values: Array) -> Array:
    return values > 0


def _spelling(entry: Any) -> object:
    """What is equal for two entries that are surely the same."""
    if isinstance(entry, Formula):
        return "".join(entry.text.split())
    return float(entry) if isinstance(entry, Real) else id(entry)
