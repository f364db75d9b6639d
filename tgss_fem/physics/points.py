"""Point sources, at known or unknown positions, as terms of the residual."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl

from tgss_fem.errors import InputError, SolveError
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.location import locate
from tgss_fem.fem.nodes import Nodes, format_point
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import ASKEW, as_floats
from tgss_fem.formulas import Formula
from tgss_fem.linalg.sparse import Sparse, product
from tgss_fem.parallel import Array
from tgss_fem.physics.pointwise import Pointwise, pointwise
from tgss_fem.physics.raised import Raised
from tgss_fem.physics.symbolic import varies
from tgss_fem.physics.terms import Term
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns

# In cells. A point on a facet takes the gradient from the side that lies this far askew of it,
# whatever the partition.
_NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class PointSource:
    """A well, a fibre or an electrode. Every rank passes the same.

    Attributes:
        at: Its coordinates, or a row of them for each of several. The coordinates of a single one
            may be formulas of unknown constants.
        rate: What flows into the body at each.
        component: In a `FormProblem`, the one of the state whose equation it loads.
    """

    at: Any
    rate: Any
    _: KW_ONLY
    component: int | None = None


def moves(source: PointSource) -> bool:
    """Whether a coordinate is a formula or an expression."""
    coordinates = source.at if isinstance(source.at, list | tuple) else [source.at]
    return any(isinstance(each, str | Formula | ufl.core.expr.Expr) for each in coordinates)


def known_positions(nodes: Nodes, source: PointSource, key: str) -> Array:
    """Shape (n, 3), on every rank."""
    try:
        given = np.atleast_2d(as_floats(source.at))
    except (TypeError, ValueError):
        given = np.empty((0, 0))
    _check_count(
        nodes, given.shape[1] * (given.ndim == 2 and np.isfinite(given).all()), source, key
    )
    return np.pad(given, [(0, 0), (0, 3 - given.shape[1])])


def _check_count(nodes: Nodes, count: int, source: PointSource, key: str) -> None:
    if not (needed := max(nodes.axes) + 1) <= count <= 3:
        raise InputError(f"{key}.at is {source.at!r}; give {needed} finite coordinates")


def _outside(nodes: Nodes, point: Array, key: str) -> str:
    place = format_point(point[: max(nodes.axes) + 1])
    return f"{key}.at: {place} is outside the mesh, which spans {nodes.span}"


def places_of(nodes: Nodes, points: Array, key: str) -> Places:
    """Points (n, 3) that every rank passes, each on the rank that holds it."""
    own = points[: None if nodes.comm.rank == 0 else 0]
    located = locate(nodes, own, own)
    if not (found := nodes.comm.bcast(located.found)).all():
        outside = _outside(nodes, points[~found][0], key)
        raise InputError(f"{outside}; correct the point or its units")
    return Places.in_cells(nodes, located.cells, located.weights, located.rows)


def point_term(
    dofs: Dofs, source: PointSource, unknowns: Unknowns[Shaped], key: str
) -> "PointSources | MovingSource":
    """For a source whose texts were read, at the values that the unknowns now have."""
    nodes, component = dofs.nodes, _component(dofs, source.component, key)
    if not moves(source):
        positions = known_positions(nodes, source, key)
        places = places_of(nodes, positions, key)
        rate = pointwise(source.rate, places, unknowns, f"{key}.rate")
        return PointSources(dofs, places, rate, component, positions)
    at = source.at if isinstance(source.at, list | tuple) else [source.at]
    _check_count(nodes, len(at), source, key)
    *coordinates, rate = (
        _uniform(nodes, value, unknowns, f"{key}.{name}")
        for name, value in [*(("at", each) for each in at), ("rate", source.rate)]
    )
    term = MovingSource(dofs, coordinates, rate, component, key)
    for axis, coordinate in zip(range(3), coordinates, strict=False):
        for block in (unknowns[name] for name in coordinate.unknowns):
            if slope := abs(term.slope(coordinate, block.name)):
                block.reach = min(block.reach, (nodes.high - nodes.low)[axis] / slope or np.inf)
    try:
        term.load()
    except SolveError as error:
        raise InputError(f"{error}; give its unknowns an `initial` that puts it inside") from None
    return term


def _component(dofs: Dofs, given: object, key: str) -> int:
    scalar = [part.component for part in dofs.parts if part.is_scalar]
    if (chosen := 0 if given is None and dofs.components == 1 else given) not in scalar:
        raise InputError(
            f"{key}.component is {given!r}; name the one of the state that it loads, which must "
            f"be in a Lagrange or DG space: {', '.join(map(str, scalar)) or 'there is none'}"
        )
    return scalar[scalar.index(chosen)]


def _uniform(nodes: Nodes, value: Any, unknowns: Unknowns[Shaped], key: str) -> Pointwise:
    """A value that is the same everywhere, once on each rank."""
    fault = InputError(
        f"{key}: a source at an unknown position takes only numbers and unknown constants; "
        "leave coordinates, zones and fields out of it"
    )
    plain = isinstance(value, Real | ufl.core.expr.Expr)
    if not (plain or (isinstance(value, Formula) and not varies(value.tree))):
        raise fault
    nowhere = Places(nodes, nodes.low[None], np.zeros((1, 0), dtype=int), np.zeros((1, 0)))
    return pointwise(value, nowhere, unknowns, key, only_constants=fault)


@dataclass(eq=False)
class PointSources(Term):
    """R = −Σ rate(x_k) v(x_k), for one component of v.

    Attributes:
        positions: All x_k, on every rank.
    """

    dofs: Dofs
    places: Places
    rate: Pointwise
    component: int
    positions: Array

    def __post_init__(self) -> None:
        self.unknowns = self.rate.unknowns
        self._sampler = self.dofs.sampler(self.places, self.component)

    def load(self) -> Array:
        return self._sampler.transposed(self.rate.values())

    def coupling(self, name: str, u: Array) -> Sparse | None:
        derivative = self.rate.derivative(name)
        assert derivative is not None
        spread = self._sampler.mat.copy().transpose()
        spread.scale(-1.0)
        return Sparse(product(spread, derivative.mat))

    def is_affine_in(self, names: Collection[str]) -> bool:
        return self.rate.is_affine_in(names)

    def on(self, raised: Raised) -> "PointSources":
        return replace(self, dofs=raised.dofs)


@dataclass(eq=False)
class MovingSource(Term):
    """R = −q v(a), where the rate q and the position a depend on unknown constants p. So

    ∂R/∂p = −q′ v(a) − q a′ · grad v(a).
    """

    dofs: Dofs
    coordinates: Sequence[Pointwise]
    rate: Pointwise
    component: int
    key: str

    def __post_init__(self) -> None:
        self.unknowns = self.rate.unknowns.union(*(each.unknowns for each in self.coordinates))

    @property
    def positions(self) -> Array:
        nodes, given = self.dofs.nodes, [each.values()[0] for each in self.coordinates]
        padded = np.pad(given, (0, 3 - len(given)))
        return np.where(np.isin(range(3), nodes.axes), padded, nodes.low)[None]

    def slope(self, value: Pointwise, name: str) -> float:
        derivative, own = value.derivative(name), np.ones(int(self.dofs.comm.rank == 0))
        return 0.0 if derivative is None else float((derivative @ own)[0])

    def _combined(self, weights: Array) -> Array:
        """The sum of v(a) and of the three parts of its gradient, with these weights."""
        nodes, (point,) = self.dofs.nodes, self.positions
        nudge = _NUDGE * nodes.length / nodes.count ** (1 / nodes.dimension) * ASKEW
        own = (point + nudge)[None][: int(nodes.comm.rank == 0 and np.isfinite(point).all())]
        located = locate(nodes, own, own)
        if not nodes.comm.allreduce(len(located.cells)):
            raise SolveError(_outside(nodes, point, self.key))
        rows = self.dofs.with_gradient(located.cells, point, self.component)
        return rows.transposed(np.tile(weights, len(located.cells)))

    def load(self) -> Array:
        return self._combined(self.rate.values() * np.eye(4)[0])

    def coupling(self, name: str, u: Array) -> Sparse:
        weights, rate = np.zeros(4), self.rate.values()[0]
        weights[0] = self.slope(self.rate, name)
        for axis in self.dofs.nodes.axes:
            weights[1 + axis] = rate * self.slope(self.coordinates[axis], name)
        return Sparse.from_column(self.dofs.comm, -self._combined(weights))

    def is_affine_in(self, names: Collection[str]) -> bool:
        stays = all(each.unknowns.isdisjoint(names) for each in self.coordinates)
        return stays and self.rate.is_affine_in(names)

    def on(self, raised: Raised) -> "MovingSource":
        return replace(self, dofs=raised.dofs)
