"""Abaqus's node and element sets, which may refer to each other in any order."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from .abaqus_cards import Card
from .contents import Block
from .rows import joined
from .scanning import whole_numbers

type _Key = tuple[str, bool, str]  # the kind, whether it is the part's own, and the name
type _Part = Callable[[], np.ndarray]


class UnusableTag(Exception):
    """Why a set or surface cannot be a tag, to follow its name. The mesh itself is sound."""


@dataclass
class Names:
    """Abaqus ignores case, and keeps a part's names apart from the assembly's."""

    instance: str
    elsewhere: set[str]  # all names in the file, also those of parts that are not the mesh
    spellings: dict[_Key, str] = field(default_factory=dict)

    def define(self, kind: str, card: Card, name: str) -> _Key:
        key = kind, card.in_part, name.lower()
        if "internal" not in card.options or kind == "surface":
            self.spellings.setdefault(key, name)
        return key

    def candidates(self, kind: str, card: Card, reference: str) -> list[_Key]:
        name = reference.lower()
        own = kind, True, name.removeprefix(self.instance.lower() + ".")
        if card.in_part:
            return [own]
        outer = kind, False, name
        return [own, outer] if "instance" in card.options else [outer, own]

    def check_is_defined(self, reference: str) -> None:
        name = reference.lower().removeprefix(self.instance.lower() + ".")
        if not {name, name.partition(".")[0]} & self.elsewhere:
            raise UnusableTag(
                f"refers to {reference[:60]!r}, which the file does not define; define that too"
            )

    def tag(self, key: _Key) -> str:
        """A part's name gets its instance's in front where the assembly has the same."""
        kind, in_part, name = key
        alike = ("elset", "nset") if kind != "surface" else (kind,)
        hidden = in_part and any((other, False, name) in self.spellings for other in alike)
        return f"{self.instance}." * hidden + self.spellings[key]


@dataclass
class Sets:
    """Members are worked out once all cards are in, as `nodes` and `blocks` grow until then."""

    names: Names
    nodes: list[np.ndarray]
    blocks: list[Block]
    _parts: dict[_Key, list[_Part]] = field(default_factory=dict)
    _open: set[_Key] = field(default_factory=set)

    def extend(self, kind: str, card: Card, numbers: np.ndarray) -> None:
        self._add(kind, card, [lambda: numbers])

    def add(self, card: Card) -> None:
        kind = card.keyword
        if kind == "nset" and "elset" in card.options:
            listed = [field for row in card.fields() for field in row if field]
            sets = [self.reference("elset", card, n) for n in (card.options["elset"], *listed)]
            self._add(kind, card, [lambda: self._nodes_of(joined([part() for part in sets]))])
        elif "generate" in card.options:
            rows = whole_numbers(card.table(3), card.place)
            self._add(kind, card, [lambda: joined([self._range(kind, *row) for row in rows])])
        elif re.search(rb"[^\d\s,]", card.data):
            fields = [field for row in card.fields() for field in row if field]
            self._add(kind, card, [self.reference(kind, card, field) for field in fields])
        else:
            self.extend(kind, card, card.numbers(np.int64))

    def members(self, key: _Key) -> np.ndarray:
        if key in self._open:
            raise UnusableTag("is defined by way of itself; list its members")
        self._open.add(key)
        try:
            return joined([part() for part in self._parts[key]])
        finally:
            self._open.remove(key)

    def reference(self, kind: str, card: Card, text: str) -> _Part:
        """The numbers behind a name or a number; none if it is another instance's."""
        keys = self.names.candidates(kind, card, text)
        if number := next((name for _, _, name in keys if name.isdecimal()), None):
            return lambda: np.array([int(number)])
        if earlier := next((list(self._parts[key]) for key in keys if key in self._parts), None):
            return cache(lambda: np.unique(joined([part() for part in earlier])))

        def later() -> np.ndarray:
            for key in keys:
                if key in self._parts:
                    return np.unique(self.members(key))
            self.names.check_is_defined(text)
            return joined([])

        return cache(later)

    def _add(self, kind: str, card: Card, parts: list[_Part]) -> None:
        if name := card.options.get(kind):
            self._parts.setdefault(self.names.define(kind, card, name), []).extend(parts)

    def _nodes_of(self, elements: np.ndarray) -> np.ndarray:
        return joined([b.nodes[np.isin(b.numbers, elements)].ravel() for b in self.blocks])

    def _range(self, kind: str, first: int, last: int, step: int) -> np.ndarray:
        known = self.nodes if kind == "nset" else [block.numbers for block in self.blocks]
        if last - first <= sum(map(len, known)):
            return np.arange(first, max(first, last) + 1, step or 1)
        # Pick from the numbers in use, so that a huge range costs nothing.
        numbers = joined(known)
        return numbers[
            (first <= numbers) & (numbers <= last) & ((numbers - first) % (step or 1) == 0)
        ]
