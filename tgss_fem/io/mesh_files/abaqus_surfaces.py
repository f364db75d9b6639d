"""Abaqus's surfaces as the nodes, facets or shell elements that they consist of."""

import re
from collections import defaultdict
from functools import reduce

import numpy as np

from . import shapes
from .abaqus_cards import Card
from .abaqus_elements import is_beam, is_shell
from .abaqus_sets import Sets, UnusableTag
from .contents import Block
from .rows import find_cells, joined, unshared

# The node numbers of a surface's corners, by shape. None stands for a surface of nodes.
type Surface = dict[shapes.Shape | None, np.ndarray]


class Surfaces:
    """`kinds` holds the element name of each of the sets' blocks."""

    def __init__(self, sets: Sets, kinds: list[str], cards: list[Card], notes: list[str]) -> None:
        self._sets, self._kinds, self._notes = sets, kinds, notes
        self._cards = defaultdict(list)
        for card in cards:
            self._cards[sets.names.define("surface", card, card.options.get("name", ""))].append(
                card
            )

    def of(self, key: tuple[str, bool, str], within: tuple = ()) -> Surface:
        if key in within:
            raise UnusableTag("is defined by way of itself; list its faces")
        return _union([self._of_card(card, (*within, key)) for card in self._cards[key]])

    def _of_card(self, card: Card, within: tuple) -> Surface:
        kind = card.options.get("type", "element").lower()
        if "crop" in card.options or kind not in ("node", "element"):
            raise UnusableTag("is a cropped, cut or analytical surface; list its faces instead")
        if "combine" in card.options:
            return self._combined(card, within)
        if kind == "node":
            listed = [self._sets.reference("nset", card, row[0])() for row in card.fields()]
            return {None: joined(listed)[:, None]}
        blocks = self._sets.blocks
        elements: dict[str, list[np.ndarray]] = defaultdict(list)
        top = max((block.shape.dimension for block in blocks), default=0)
        every = [block.numbers for block in blocks if block.shape.dimension == top]
        # With no elements named, the whole model's are meant.
        for reference, label, *_ in ([*row, ""] for row in card.fields() or [[""]]):
            own = [self._sets.reference("elset", card, reference)()] if reference else every
            elements[label.upper()] += own
        return _union(
            [
                self._faces(label, name, block, block.corners[chosen], top)
                for label, parts in elements.items()
                for name, block in zip(self._kinds, blocks, strict=True)
                if (chosen := np.isin(block.numbers, joined(parts))).any()
            ]
        )

    def _combined(self, card: Card, within: tuple) -> Surface:
        surfaces = []
        for name in (field for row in card.fields() for field in row if field):
            keys = self._sets.names.candidates("surface", card, name)
            if not (keys := [key for key in keys if key in self._cards]):
                self._sets.names.check_is_defined(name)
            surfaces.append(self.of(keys[0], within) if keys else {})
        operation = card.options["combine"].upper() or "UNION"
        if operation == "UNION" or not surfaces:
            return _union(surfaces)
        if operation not in ("INTERSECTION", "DIFFERENCE"):
            raise UnusableTag("is combined by neither UNION, INTERSECTION nor DIFFERENCE")

        def narrowed(first: Surface, second: Surface) -> Surface:
            return {
                shape: own[(find_cells(own, second.get(shape, own[:0])) >= 0) == keeps_shared]
                for shape, own in first.items()
            }

        keeps_shared = operation == "INTERSECTION"
        return reduce(narrowed, surfaces)

    def _faces(self, label: str, name: str, block: Block, corners: np.ndarray, top: int) -> Surface:
        shape = block.shape
        if shape not in shapes.FACET_SHAPE:
            return {}
        if label in ("SPOS", "SNEG") or (not label and (is_shell(name) or shape.dimension < top)):
            return {shape: corners}
        facet_shape = shapes.FACET_SHAPE[shape]
        if label in ("", "EDGE"):
            own = np.concatenate([corners[:, facet] for facet in shape.facets])
            every = np.concatenate(
                [
                    other.corners[:, facet]
                    for other in self._sets.blocks
                    if other.shape.dimension == shape.dimension
                    for facet in other.shape.facets
                    if len(facet) == own.shape[1]
                ]
            )
            return {facet_shape: own[find_cells(own, every[unshared(every)]) >= 0]}
        side = re.fullmatch(r"(S|E|END)(\d)", label)
        place = int(side[2]) - 1 if side else -1
        if side and side[1] == "S" and is_shell(name):
            # Abaqus has no such labels on a shell. In CalculiX, S1 and S2 are its two faces.
            if (place := place - 2) < 0:
                raise UnusableTag(
                    f"has {label} on {name} shells, which in CalculiX is a face and no edge; "
                    "write E1 to E4 for an edge, or SPOS for the face"
                )
            self._notes.append(
                f"{label} on {name} shells is read as in CalculiX: the edge that Abaqus calls "
                f"E{place + 1}"
            )
        if not 0 <= place < len(shape.facets) or (is_beam(name) and label.startswith("S")):
            raise UnusableTag(
                f"has the label {label[:20]!r}, which names no facet of a {name} element; "
                "correct it, or use a node set"
            )
        return {facet_shape: corners[:, shape.facets[place]]}


def _union(surfaces: list[Surface]) -> Surface:
    parts = defaultdict(list)
    for surface in surfaces:
        for shape, corners in surface.items():
            parts[shape].append(corners)
    return {shape: np.concatenate(corners) for shape, corners in parts.items()}
