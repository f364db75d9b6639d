"""The part of the mesh that a quantity is integrated over, as points and weights."""

import ast
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem import gauss_points
from tgss_fem.fem.facets import Facets
from tgss_fem.fem.integration import INSET, CellIntegrator, Integrand
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_points, parsed
from tgss_fem.formulas import Formula, function_of
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.builtin.boundaries import Locator
from tgss_fem.physics.builtin.problem import Boundary
from tgss_fem.physics.ranges import ranges
from tgss_fem.physics.symbolic import ONE, varies

type Rule = Callable[[ast.expr], tuple[Places, Array]]
"""For a known factor g, points and weights with which ∫ g f is a sum of values of f."""

# A cell that a region's edge cuts is split until each piece is good to this share of the cell.
_TOLERANCE = 1e-3


class Regions:
    """Collective."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self._known = nodes, dict[Hashable, tuple[Places, Array]]()

    def rule(self, where: Any, dimension: int | None, degree: int, key: str) -> Rule:
        """A condition that holds on no volume names facets, as it does in a boundary entry."""
        nodes, where = self._nodes, parsed(where, f"{key}.where", condition=True)
        if dimension not in (None, nodes.dimension, nodes.dimension - 1):
            raise InputError(
                f"{key} lies on entities of dimension {dimension!r}, which have neither a volume "
                "nor an area; give cells or facets, or for a point give `value` and `at`"
            )
        if dimension != nodes.dimension - 1:
            rule = partial(self._in_cells, where, degree, key)
            if where is None or self._has_volume(*rule(ONE)):
                return rule
        if dimension != nodes.dimension and (callable(where) or dimension is not None):
            try:
                entities = Locator(nodes).entities(Boundary(where), key)[1]
            except InputError:
                pass
            else:
                points = gauss_points.on_facets(Facets.of(nodes, entities), degree)
                return partial(self._times, points, key)
        raise InputError(
            f"{key}.where holds nowhere in the mesh, which spans {nodes.span}; check its numbers "
            "and their units"
        )

    def _has_volume(self, places: Places, weights: Array) -> bool:
        """More than the room for rounding that a condition on facets leaves."""
        touched = self._integrator.volumes[np.unique(np.asarray(places.cells))].sum()
        inside, whole = reduced(self._nodes.comm, [weights.sum(), touched])
        return bool(inside > INSET * whole)

    def _times(
        self, points: tuple[Places, Array], key: str, known: ast.expr
    ) -> tuple[Places, Array]:
        places, weights = points
        return places, weights * at_points(self._nodes, function_of(known), key, places.points)

    def _in_cells(self, where: Any, degree: int, key: str, known: ast.expr) -> tuple[Places, Array]:
        """Quantities often share their region, whose edge is costly to find."""
        if not isinstance(where, Formula | None):
            return self._found(where, degree, key, known)
        if (
            identity := (where, degree, ast.dump(known) if varies(known) else None)
        ) not in self._known:
            self._known[identity] = self._found(where, degree, key, known if varies(known) else ONE)
        return (
            self._known[identity]
            if varies(known)
            else self._times(self._known[identity], key, known)
        )

    def _found(self, where: Any, degree: int, key: str, known: ast.expr) -> tuple[Places, Array]:
        nodes, cells = self._nodes, np.arange(len(self._nodes.cells))
        if not (where is None or callable(where)):
            cells, where = cells[np.isin(cells, where)], None
        if where is None and not varies(known):
            return self._times(gauss_points.in_cells(nodes, cells, degree), key, known)
        # An edge may cut through cells. What is linear in each and has the same moments stands in.
        moments = self._integrator.moments(
            self._integrand(where, known, key), False, _TOLERANCE
        ).linear
        cells = cells[moments[cells].any(axis=1)]
        places, weights = gauss_points.in_cells(nodes, cells, degree)
        corners = self._integrator.projection(moments)[places.cells]
        return places, weights * np.sum(corners * places.weights, axis=1)

    def _integrand(self, where: Any, known: ast.expr, key: str) -> Integrand:
        def at(value: Any, x: Array) -> Array:
            return at_points(self._nodes, value, key, x.T)

        def inside(x: Array) -> Array:
            values = np.array(at(where, x), dtype=float)
            values[values != 0] *= at(function_of(known), x[:, values != 0])
            return values

        # The factor need not be defined outside the region.
        if where is not None and not isinstance(where, Formula):
            return Integrand(inside, is_region=True)
        tree = known
        if where is not None:
            tree = ast.Call(ast.Name("where", ast.Load()), [where.tree, known, ast.Constant(0)], [])
        return Integrand(partial(at, function_of(tree)), partial(ranges, tree), is_region=True)

    @cached_property
    def _integrator(self) -> CellIntegrator:
        return CellIntegrator(self._nodes)
