"""Abaqus input. meshio knows few element names, no surfaces, and merges instances wrongly."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from . import shapes
from .abaqus_cards import Card, read_cards
from .abaqus_elements import element_type, is_axisymmetric, is_discrete
from .contents import Block, Contents, FileFault, damaged
from .rows import Numbering, find_cells, unshared
from .scanning import whole_numbers

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_SETS = ("nset", "elset", "surface")


def read_abaqus(path: Path) -> Contents:
    cards, instance = _cards_of_the_mesh(path)
    model = _Model(instance.options.get("name", "") if instance else "")
    for card in cards:
        model.add(card)
    contents = model.contents()
    if instance:
        contents.points = _placed(contents.points, instance)
    return contents


def _cards_of_the_mesh(path: Path) -> tuple[list[Card], Card | None]:
    """The cards that describe the one meshed instance, or all of a file with no parts."""
    outside: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    current, open_cards = outside, []
    for card in read_cards(path):
        if card.keyword in ("part", "instance", "assembly"):
            open_cards.append(card)
        if card.keyword == "part":
            current = parts[card.options.get("name", "").lower()] = []
        elif card.keyword == "instance":
            current = list(parts.get(card.options.get("part", "").lower(), []))
            instances.append((card, current))
        elif card.keyword in ("endpart", "endinstance", "endassembly"):
            current, open_cards = outside, open_cards[:-1]
        else:
            current.append(card)
    if open_cards:
        raise damaged(f"{open_cards[-1].place} has no *END {open_cards[-1].keyword.upper()}")

    candidates = instances or [(Card("part", {"name": n}, b"", None), c) for n, c in parts.items()]
    meshed = [(card, cards) for card, cards in candidates if any(map(_has_cells, cards))]
    if not meshed:
        return outside, None
    names = [repr(card.options.get("name")) for card, _ in meshed]
    names += ["the elements outside it"] * any(map(_has_cells, outside))
    if len(names) > 1:
        raise FileFault(
            f"it has {len(names)} meshed {meshed[0][0].keyword}s ({', '.join(names[:4])}), which "
            "share no nodes, so nothing would flow between them. Merge them into one part in "
            "Abaqus/CAE (Instance > Merge/Cut), or export only one."
        )
    instance, cards = meshed[0]
    # Nodes outside the instance are reference points, with a numbering of their own.
    return cards + [card for card in outside if _applies_to(card, instance)], instance


def _has_cells(card: Card) -> bool:
    return card.keyword == "element" and not is_discrete(card.options.get("type", "").upper())


def _applies_to(card: Card, instance: Card) -> bool:
    if card.keyword not in _SETS:
        return False
    if "instance" in card.options:
        return card.options["instance"].lower() == instance.options.get("name", "").lower()
    by_name = card.keyword == "surface" or re.search(rb"[A-Za-z]", card.data)
    return bool(by_name) or instance.keyword == "part"


def _placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """An instance is translated first, then turned about the axis from one point to another."""
    from scipy.spatial.transform import Rotation

    lines = instance.table(7)
    if len(lines):
        points = points + lines[0, :3]
    if len(lines) > 1 and lines[1, 6]:
        origin, axis, degrees = lines[1, :3], lines[1, 3:6] - lines[1, :3], lines[1, 6]
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * degrees, degrees=True)
        points = origin + turn.apply(points - origin)
    return points


@dataclass
class _Model:
    """Gathers cards. Abaqus ignores the case of names; tags keep their first spelling."""

    instance_name: str
    node_tables: list[np.ndarray] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    sets: dict[tuple[str, str], list[np.ndarray]] = field(default_factory=dict)
    spellings: dict[tuple[str, str], str] = field(default_factory=dict)
    surfaces: list[Card] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, card: Card) -> None:
        is_curvilinear = card.keyword == "node" and card.options.get("system", "R").upper() != "R"
        if is_curvilinear or (card.keyword in _GENERATORS and card.data.strip()):
            raise FileFault(
                f"{card.place} generates or transforms nodes or elements, which is not supported. "
                "Import the file into Abaqus/CAE and write it out again, with parts."
            )
        if card.keyword == "node":
            self.node_tables.append(card.table(4))
            self._extend("nset", card, whole_numbers(self.node_tables[-1][:, 0], card.place))
        elif card.keyword == "element":
            self._add_elements(card)
        elif card.keyword in ("nset", "elset"):
            self._extend(card.keyword, card, self._listed(card))
        elif card.keyword == "surface":
            self.surfaces.append(card)

    def _add_elements(self, card: Card) -> None:
        name = card.options.get("type", "").upper()
        if is_discrete(name):
            self.notes.append(f"elements of type {name} are left out")
            return
        if is_axisymmetric(name):
            self.notes.append(f"{name} elements are used as a flat mesh, not a body of revolution")
        shape, node_count = element_type(name, card.place)
        values = card.numbers(np.int64)
        first_line = card.data.lstrip()[:1000].partition(b"\n")[0].rstrip()
        listed = len(first_line.replace(b",", b" ").split()) - 1
        may_go_on = node_count > 8 or first_line.endswith(b",") or not first_line
        if (
            len(values) % (1 + node_count)
            or listed > node_count
            or (listed < node_count and not may_go_on)
        ):
            raise damaged(f"{card.place} does not list {node_count} nodes for each {name} element")
        table = values.reshape(-1, 1 + node_count)
        self.blocks.append(Block(shape, table[:, 1:], table[:, 0]))
        self._extend("elset", card, table[:, 0])

    def _extend(self, kind: str, card: Card, numbers: np.ndarray) -> None:
        if name := card.options.get(kind):
            self.sets.setdefault((kind, name.lower()), []).append(numbers)
            if "internal" not in card.options:
                self.spellings.setdefault((kind, name.lower()), name)

    def _listed(self, card: Card) -> np.ndarray:
        parts = [np.empty(0, np.int64)]
        if card.keyword == "nset" and "elset" in card.options:
            elements = self._members("elset", card.options["elset"])
            parts += [b.nodes[np.isin(b.numbers, elements)].ravel() for b in self.blocks]
        elif "generate" in card.options:
            parts += [
                self._range(card.keyword, *row) for row in whole_numbers(card.table(3), card.place)
            ]
        elif re.search(rb"[A-Za-z]", card.data):
            parts += [self._members(card.keyword, f) for row in card.fields() for f in row if f]
        else:
            parts.append(card.numbers(np.int64))
        return np.concatenate(parts)

    def _range(self, kind: str, first: int, last: int, step: int) -> np.ndarray:
        known = (
            [t[:, 0] for t in self.node_tables]
            if kind == "nset"
            else [b.numbers for b in self.blocks]
        )
        if last - first <= sum(map(len, known)):
            return np.arange(first, last + 1, step or 1)
        # Pick from the numbers in use, so that a huge range costs nothing.
        numbers = np.concatenate([[], *known]).astype(np.int64)
        return numbers[
            (first <= numbers) & (numbers <= last) & ((numbers - first) % (step or 1) == 0)
        ]

    def _members(self, kind: str, reference: str) -> np.ndarray:
        """The numbers behind a set's name or a number; none if it is another instance's."""
        name = reference.lower()
        if (kind, name) not in self.sets:
            name = name.removeprefix(self.instance_name.lower() + ".")
        if name.isdigit():
            return np.array([int(name)])
        return np.concatenate([np.empty(0, np.int64), *self.sets.get((kind, name), [])])

    def contents(self) -> Contents:
        if not self.node_tables:
            raise FileFault(
                "there is no *NODE, so this is not an Abaqus mesh, or the part is not meshed. "
                "Mesh it and write the input file again."
            )
        table = np.concatenate(self.node_tables)
        numbers, points = whole_numbers(table[:, 0], "*NODE"), table[:, 1:]
        nodes = Numbering(numbers, "node")
        contents = Contents(points, list(self.blocks), numbers, notes=self.notes)
        for block in self.blocks:
            block.nodes = nodes.rows(block.nodes, "*ELEMENT")
            if block.shape == shapes.INTERVAL and block.nodes.shape[1] == 3:
                block.nodes = _ends_first(block.nodes, points)

        dimension = max((block.shape.dimension for block in self.blocks), default=0)
        for (kind, key), name in self.spellings.items():
            members = self._members(kind, key)
            if kind == "nset":
                contents.node_sets[name] = nodes.present(members)
                continue
            for block in self.blocks:
                if len(rows := np.flatnonzero(np.isin(block.numbers, members))):
                    block.tags[name] = rows
        cell_blocks = [block for block in self.blocks if block.shape.dimension == dimension]
        for card in self.surfaces:
            name, kind = card.options.get("name", ""), card.options.get("type", "element").lower()
            if kind == "node" and card.fields():
                members = np.concatenate([self._members("nset", row[0]) for row in card.fields()])
                contents.node_sets[name] = nodes.present(members)
            elif kind == "element":
                contents.blocks += self._faces(card, name, cell_blocks)
        return contents

    def _faces(self, card: Card, name: str, cell_blocks: list[Block]) -> list[Block]:
        elements = defaultdict(list)
        for reference, face, *_ in ([*row, ""] for row in card.fields()):
            elements[face.upper()].append(self._members("elset", reference))
        faces = []
        for label, parts in elements.items():
            members = np.concatenate(parts)
            for block in cell_blocks:
                corners = block.corners[np.isin(block.numbers, members)]
                for facets in _labelled_facets(label, block.shape, corners, cell_blocks):
                    shape, rows = shapes.FACET_SHAPE[block.shape], np.arange(len(facets))
                    faces.append(Block(shape, facets, rows, tags={name: rows}))
        return faces


def _labelled_facets(
    label: str, shape: shapes.Shape, corners: np.ndarray, cell_blocks: list[Block]
) -> list[np.ndarray]:
    if side := re.fullmatch(r"(?:S|E|END)(\d)", label):
        return [corners[:, facet] for facet in shape.facets[int(side[1]) - 1 : int(side[1])]]
    if label or not (len(corners) and shape.facets):  # SPOS and SNEG are a shell's sides, not edges
        return []
    # With no label, all free faces of the elements are meant.
    own = np.concatenate([corners[:, facet] for facet in shape.facets])
    every = np.concatenate(
        [
            block.corners[:, facet]
            for block in cell_blocks
            for facet in block.shape.facets
            if len(facet) == own.shape[1]
        ]
    )
    return [own[find_cells(own, every[unshared(every)]) >= 0]]


def _ends_first(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Abaqus lists a line's middle node second, but meshio writes it last."""
    second, third = (
        np.linalg.norm(points[nodes[:, k]] - points[nodes[:, 0]], axis=1) for k in (1, 2)
    )
    return np.where((third > second)[:, None], nodes[:, [0, 2, 1]], nodes)
