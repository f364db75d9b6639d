"""An unknown with one value for each position of a sensor or a point source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.nodes import Nodes, format_point
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_points
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array
from tgss_fem.unknowns.shapes import Shaped

# Each is a dense column of the Jacobian. A camera's pixels call for a field instead.
MOST_POSITIONS = 1000


def distinct_positions(nodes: Nodes, points: Sequence[Array], key: str) -> Array:
    """Those among all ranks' points (n, 3), sorted by x, then y, then z. Collective."""

    def distinct(parts: Sequence[Array]) -> Array:
        every = np.concatenate([np.empty((0, 3)), *parts])
        every = every[np.lexsort(every.T[::-1])]
        return every[np.sort(np.unique(nodes.keys_of(every), return_index=True)[1])]

    found = distinct(nodes.comm.allgather(distinct(points)[: MOST_POSITIONS + 1]))
    if len(found) > MOST_POSITIONS:
        raise InputError(
            f'{key}.shape is "sensors", but there are more than {MOST_POSITIONS:,} positions; '
            'give shape = "field" or "zones"'
        )
    return found


@dataclass(eq=False, kw_only=True)
class SensorsBlock(Shaped):
    """It has values at its `positions` (n, 3) alone, so it cannot stand in a form."""

    shape = "sensors"
    positions: Array = field(repr=False)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The positions in words, with all the digits that it takes to tell them apart."""
        points = self.positions[:, list(self.nodes.axes)]
        short = tuple(map(format_point, points))
        return (
            short if len(set(short)) == len(short) else tuple(map(str, map(tuple, points.tolist())))
        )

    @cached_property
    def coefficient(self) -> dolfinx.fem.Constant:
        """A mere symbol, for expressions that are taken at points."""
        return dolfinx.fem.Constant(self.nodes.mesh, np.nan)

    @property
    def weights(self) -> Array:
        return np.full(self.size, self.nodes.measure / max(len(self.positions), 1))

    def entries_of(self, value: Any, key: str) -> Array:
        if isinstance(value, Mapping) or (
            isinstance(value, list | tuple | np.ndarray) and len(value) != len(self.positions)
        ):
            raise InputError(
                f"{key}: give a number, a formula of the coordinates, or a list of "
                f"{len(self.positions)} numbers for the positions sorted by x, then y, then z"
            )
        if isinstance(value, list | tuple | np.ndarray):
            value = value[: self.size]
        return at_points(self.nodes, value, key, self.positions[: self.size])

    def sampler(self, places: Places) -> Sparse:
        own, asked = self.nodes.keys_of(self.positions), self.nodes.keys_of(places.given)
        order = np.argsort(own)
        columns = order[np.searchsorted(own, asked, sorter=order)]
        return Sparse.from_rows(self.comm, columns[:, None], np.ones((len(asked), 1)), self.size)

    def at_nodes(self, values: Array) -> Array:
        raise TypeError(f"{self.key} has no values between its positions")

    def presented(self, values: Array, name: str) -> Array:
        return np.array(self.comm.bcast(values))
