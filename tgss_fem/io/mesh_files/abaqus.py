"""Abaqus input. meshio knows few element names, no surfaces, and merges instances wrongly."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from . import shapes
from .abaqus_cards import Card, read_cards
from .abaqus_elements import element_type, is_axisymmetric, is_discrete
from .abaqus_sets import Names, Sets, UnusableTag
from .abaqus_surfaces import Surfaces
from .contents import Block, Contents, FileFault, damaged
from .rows import Numbering
from .scanning import whole_numbers
from .second_file import copy_tags

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_SETS = ("nset", "elset", "surface")


def read_abaqus(path: Path) -> Contents:
    every = list(read_cards(path))
    defined = {card.options.get(key, "").lower() for card in every for key in (*_SETS, "name")}
    cards, instance = _cards_of_the_mesh(every)
    model = _Model(Names(instance.options.get("name", "") if instance else "", defined))
    for card in cards:
        model.add(card)
    contents = model.contents()
    if instance:
        contents.points = _placed(contents.points, instance)
    return contents


def _cards_of_the_mesh(every: list[Card]) -> tuple[list[Card], Card | None]:
    """The cards that describe the one meshed instance, or all of a file with no parts."""
    outside: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    current, open_cards = outside, []
    for card in every:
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
    own = [replace(card, in_part=True) for card in cards]
    return own + [card for card in outside if _applies_to(card, instance)], instance


def _has_cells(card: Card) -> bool:
    return card.keyword == "element" and not is_discrete(card.options.get("type", "").upper())


def _applies_to(card: Card, instance: Card) -> bool:
    if card.keyword not in _SETS:
        return False
    if "instance" in card.options:
        return card.options["instance"].lower() == instance.options.get("name", "").lower()
    by_name = card.keyword == "surface" or re.search(rb"[^\d\s,]", card.data)
    return bool(by_name) or card.options.keys() >= {"nset", "elset"} or instance.keyword == "part"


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


class _Model:
    """Gathers cards. Until `contents`, blocks hold the file's node numbers."""

    def __init__(self, names: Names) -> None:
        self.points: list[np.ndarray] = []
        self.blocks: list[Block] = []
        self.kinds: list[str] = []
        self.sets = Sets(names, [], self.blocks)
        self.surfaces: list[Card] = []
        self.notes: list[str] = []

    def add(self, card: Card) -> None:
        is_curvilinear = card.keyword == "node" and card.options.get("system", "R").upper() != "R"
        if is_curvilinear or (card.keyword in _GENERATORS and card.data.strip()):
            raise FileFault(
                f"{card.place} generates or transforms nodes or elements, which is not supported. "
                "Import the file into Abaqus/CAE and write it out again, with parts."
            )
        if card.keyword == "node":
            table = card.table(4)
            self.points.append(table[:, 1:])
            self.sets.nodes.append(whole_numbers(table[:, 0], card.place))
            self.sets.extend("nset", card, self.sets.nodes[-1])
        elif card.keyword == "element":
            self._add_elements(card)
        elif card.keyword in ("nset", "elset"):
            self.sets.add(card)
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
        self.kinds.append(name)
        self.sets.extend("elset", card, table[:, 0])

    def contents(self) -> Contents:
        if not self.points:
            raise FileFault(
                "there is no *NODE, so this is not an Abaqus mesh, or the part is not meshed. "
                "Mesh it and write the input file again."
            )
        numbers, points = np.concatenate(self.sets.nodes), np.concatenate(self.points)
        nodes = Numbering(numbers, "node")
        contents = Contents(points, node_numbers=numbers, notes=self.notes)
        for block in self.blocks:
            rows = nodes.rows(block.nodes, "*ELEMENT")
            if block.shape == shapes.INTERVAL and rows.shape[1] == 3:
                rows = _ends_first(rows, points)
                block.nodes = numbers[rows]
            contents.blocks.append(Block(block.shape, rows, block.numbers))
        self._add_tags(contents, nodes)
        return contents

    def _add_tags(self, contents: Contents, nodes: Numbering) -> None:
        """A surface of nodes takes the place of a node set of the same name."""
        names, elements, top = self.sets.names, list(contents.blocks), contents.dimension
        surfaces = Surfaces(self.sets, self.kinds, self.surfaces, self.notes)
        numberings = [Numbering(block.numbers, "element") for block in elements]
        for key in names.spellings:
            kind, name = key[0], names.tag(key)
            try:
                found = surfaces.of(key) if kind == "surface" else {}
                members = None if kind == "surface" else self.sets.members(key)
            except UnusableTag as reason:
                contents.unusable_tags[name] = str(reason)
                continue
            if members is not None and kind == "nset":
                contents.node_sets[name] = nodes.present(members)
            elif members is not None:
                for block, numbering in zip(elements, numberings, strict=True):
                    if len(rows := numbering.present(members)):
                        block.tags[name] = np.unique(rows)
            for shape, corners in found.items():
                if shape is None:
                    contents.node_sets[name] = nodes.present(corners.ravel())
                    continue
                rows = np.arange(len(corners))
                faces = Block(shape, nodes.find(corners), rows, tags={name: rows})
                if shape.dimension == top:
                    copy_tags(faces, elements)
                else:
                    contents.blocks.append(faces)


def _ends_first(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Abaqus lists a line's middle node second, but meshio writes it last."""
    second, third = (
        np.linalg.norm(points[nodes[:, k]] - points[nodes[:, 0]], axis=1) for k in (1, 2)
    )
    return np.where((third > second)[:, None], nodes[:, [0, 2, 1]], nodes)
