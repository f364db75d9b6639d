"""All unknowns of a problem as one vector x."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from tgss_fem.parallel import Array
from tgss_fem.unknowns.blocks import Block

type Values = Mapping[str, Array]
"""The physical values p of each unknown, by its name."""


class Unknowns[B: Block]:
    """On each rank, x holds its entries of one block after the other."""

    def __init__(self, blocks: Sequence[B]) -> None:
        self._blocks = {block.name: block for block in blocks}
        ends = np.cumsum([block.size for block in blocks], dtype=int)
        self.entries = {
            b.name: slice(end - b.size, end) for b, end in zip(blocks, ends, strict=True)
        }
        self._assigned: Values | None = None

    def __iter__(self) -> Iterator[B]:
        return iter(self._blocks.values())

    def __len__(self) -> int:
        return len(self._blocks)

    def __contains__(self, name: str) -> bool:
        return name in self._blocks

    def __getitem__(self, name: str) -> B:
        return self._blocks[name]

    def get(self, name: str) -> B | None:
        return self._blocks.get(name)

    def physical(self, x: Array) -> Values:
        return {block.name: block.physical(np.array(x[self.entries[block.name]])) for block in self}

    def start(self, guesses: Mapping[str, float]) -> Array:
        """x with each unknown at its `initial`, or else at the guess, moved within its bounds."""
        return self._x_of(
            lambda b: (
                min(max(guesses[b.name], b.lower), b.upper) if b.initial is None else b.initial
            )
        )

    def with_starts(self, x: Array) -> Array:
        """This x, with each unknown that has a `start` moved there."""
        x = x.copy()
        for block in self:
            if block.start is not None:
                own = self.entries[block.name]
                x[own] = np.where(block.sought, block.coordinates(block.start), x[own])
        return x

    def bounds(self) -> tuple[Array, Array]:
        """Those of x."""
        return self._x_of(lambda block: block.lower), self._x_of(lambda block: block.upper)

    def _x_of(self, values: Callable[[B], Array | float]) -> Array:
        return np.concatenate([np.broadcast_to(b.coordinates(values(b)), b.size) for b in self])

    def assign(self, values: Values) -> None:
        """Make the forms see these values. Collective."""
        if values is not self._assigned:
            for block in self:
                block.assign(values[block.name])
            self._assigned = values
