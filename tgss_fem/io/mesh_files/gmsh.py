"""Gmsh 2.2, 4.0 and 4.1.

meshio keeps one physical group an entity, fails where only some entities have one, and lays
$NodeData out in file order whatever its node numbers say; hence a reader of our own.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from . import shapes
from .contents import Block, Contents, FileFault, damaged
from .gmsh_sections import GmshFile, Numbers
from .limits import check_room
from .rows import Numbering, first_equal_cell, first_equal_row, group_by_value
from .scanning import decode, split_records

PHYSICAL = "gmsh:physical"

_NODE_COUNTS = {
    shapes.VERTEX: {15: 1},
    shapes.INTERVAL: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    shapes.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    shapes.QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    shapes.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 137: 16},
    shapes.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32},
    shapes.WEDGE: {6: 6, 13: 18, 18: 15},
    shapes.PYRAMID: {7: 5, 14: 14, 19: 13},
}
_ELEMENT_TYPES = {
    code: (shape, count) for shape, counts in _NODE_COUNTS.items() for code, count in counts.items()
}

type Entity = tuple[int, int]  # dimension and number


def read_gmsh(path: Path) -> Contents:
    file = GmshFile(path.read_bytes())
    is_old = file.version.startswith("2")
    node_numbers, points = _nodes_v2(file) if is_old else _nodes_v4(file)
    contents = Contents(points, node_numbers=node_numbers)
    groups = {} if is_old else _entity_groups(file)
    # A file of measurements needs nodes only.
    if file.sections["$Elements"] or not file.sections["$NodeData"]:
        contents.blocks = _elements_v2(file) if is_old else _elements_v4(file, groups)

    nodes = Numbering(node_numbers, "node")
    names = _physical_names(file)
    for block in contents.blocks:
        block.nodes = nodes.rows(block.nodes, "$Elements")
        block.tags = _with_names(block, names)
    contents.point_data = _fields(file, "$NodeData", nodes, len(points), contents.notes)
    _add_element_data(file, contents)

    meshed = max((block.shape.dimension for block in contents.blocks), default=3)
    drawn = max((dimension for dimension, _ in [*groups, *names]), default=0)
    if meshed < drawn:
        contents.notes.append(
            f"the geometry is {drawn}-D but the file holds only {meshed}-D cells; if that is not "
            f"meant, mesh with -{drawn} and put the domain in a physical group, as Gmsh saves "
            "nothing outside the groups"
        )
    return contents


def _element_type(code: int) -> tuple[shapes.Shape, int]:
    if code not in _ELEMENT_TYPES:
        raise FileFault(
            f"$Elements has elements of Gmsh type {code}, which is not supported. "
            "Mesh with first- or second-order elements."
        )
    return _ELEMENT_TYPES[code]


def _nodes_v2(file: GmshFile) -> tuple[np.ndarray, np.ndarray]:
    parts = []
    for section in file.sections["$ParametricNodes"]:
        (count,), rest = section.split_lines(1)
        parts.append(file.numbers(rest).parametric_nodes())
        if (held := len(parts[-1][0])) != int(count):
            raise damaged(f"{section.name} announces {int(count)} nodes but holds {held}")
    for section in () if parts else file.required("$Nodes"):
        (count,), rest = section.split_lines(1)
        stream = file.numbers(rest)
        parts.append(stream.numbered_reals(int(count), 3))
        stream.finish()
    numbers, points = zip(*parts, strict=True)
    return np.concatenate(numbers), np.concatenate(points)


def _nodes_v4(file: GmshFile) -> tuple[np.ndarray, np.ndarray]:
    numbers, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for section in file.required("$Nodes"):
        stream = file.numbers(section)
        for dimension, _, parametric, count in _block_headers(file, stream):
            width = 3 + dimension * parametric
            if file.version == "4.0":
                own, table = stream.numbered_reals(count, width)
            else:
                own, table = stream.take(count, "size"), stream.take(count * width, "real")
            numbers.append(own)
            points.append(table.reshape(count, width)[:, :3])
        stream.finish()
    return np.concatenate(numbers), np.concatenate(points)


def _block_headers(file: GmshFile, stream: Numbers) -> Iterator[tuple[int, int, int, int]]:
    """The entity's dimension and number, the kind of what follows, and its count."""
    is_early = file.version == "4.0"
    for _ in range(stream.take(2 if is_early else 4, "size")[0]):
        dimension, entity, kind = stream.take(3, "int").tolist()
        if is_early:
            dimension, entity = entity, dimension
        yield dimension, entity, kind, stream.one("size")


def _elements_v2(file: GmshFile) -> list[Block]:
    def row_width(code: int, tag_count: int) -> int:
        return 1 + tag_count + _element_type(code)[1]

    parts = defaultdict(list)
    for section in file.required("$Elements"):
        (announced,), rest = section.split_lines(1)
        values = file.numbers(rest, integers=True).remaining_ints()
        tables = []  # rows of number, tags and nodes
        if file.is_binary:
            for (code, _, tag_count), (records, _) in split_records(
                values, slice(0, 3), lambda c, n, t: 3 + n * row_width(c, t), "$Elements"
            ).items():
                tables.append((code, records[:, 3:].reshape(-1, row_width(code, tag_count))))
        else:
            for (code, _), (records, _) in split_records(
                values, slice(1, 3), lambda c, t: 2 + row_width(c, t), "$Elements"
            ).items():
                tables.append((code, np.delete(records, [1, 2], axis=1)))
        if (count := sum(len(table) for _, table in tables)) != int(announced):
            raise damaged(f"$Elements announces {int(announced)} elements but holds {count}")
        for code, table in tables:
            first_node = table.shape[1] - _element_type(code)[1]
            groups = np.abs(table[:, 1]) if first_node > 1 else np.zeros(len(table), np.int64)
            parts[code].append((table[:, 0], groups, table[:, first_node:]))
    return [
        _block_v2(_element_type(code)[0], *map(np.concatenate, zip(*columns, strict=True)))
        for code, columns in parts.items()
    ]


def _block_v2(
    shape: shapes.Shape, numbers: np.ndarray, groups: np.ndarray, nodes: np.ndarray
) -> Block:
    """Version 2.2 repeats an element for each of its groups. Other repeats stay, to be refused."""
    rows = np.arange(len(nodes))
    first = first_equal_cell(nodes[:, : shape.corners])
    keep = (first == rows) | (first_equal_row(np.column_stack([first, groups])) != rows)
    kept_row = (np.cumsum(keep) - 1)[first]
    tags = {str(group): kept_row[at] for group, at in group_by_value(groups).items() if group}
    return Block(shape, nodes[keep], numbers[keep], {PHYSICAL: groups[keep]}, tags)


def _elements_v4(file: GmshFile, groups: dict[Entity, list[int]]) -> list[Block]:
    blocks = []
    for section in file.required("$Elements"):
        stream = file.numbers(section, integers=True)
        kind = "int" if file.version == "4.0" else "size"
        for dimension, entity, code, count in _block_headers(file, stream):
            shape, node_count = _element_type(code)
            table = stream.take(count * (1 + node_count), kind).reshape(count, 1 + node_count)
            own = groups.get((dimension, entity), [])
            data = {PHYSICAL: np.full(count, own[0] if own else 0)}
            tags = {str(group): np.arange(count) for group in own}
            blocks.append(Block(shape, table[:, 1:], table[:, 0], data, tags))
        stream.finish()
    return blocks


def _entity_groups(file: GmshFile) -> dict[Entity, list[int]]:
    groups: dict[Entity, list[int]] = {}
    for section in file.sections["$Entities"]:
        groups |= _read_entities(file, file.numbers(section), partitioned=False)
    for section in file.sections["$PartitionedEntities"]:
        stream = file.numbers(section)
        stream.one("size")  # partitions
        stream.take(2 * stream.one("size"), "int")  # ghost entities
        groups |= _read_entities(file, stream, partitioned=True)
    return groups


def _read_entities(file: GmshFile, stream: Numbers, partitioned: bool) -> dict[Entity, list[int]]:
    groups = {}
    for dimension, count in enumerate(stream.take(4, "size")):
        for _ in range(count):
            entity, parent_dimension = stream.one("int"), dimension
            if partitioned:
                parent_dimension = stream.take(2, "int")[0]
                stream.take(stream.one("size"), "int")  # partitions
            stream.take(6 if dimension or file.version == "4.0" else 3, "real")  # bounding box
            # A sign only gives the orientation.
            own = np.abs(stream.take(stream.one("size"), "int")).tolist()
            # A border between partitions carries the groups of what it cuts through.
            groups[dimension, entity] = own if parent_dimension == dimension else []
            if dimension:
                stream.take(stream.one("size"), "int")  # bounding entities
    return groups


def _physical_names(file: GmshFile) -> dict[Entity, str]:
    line = re.compile(rb"^[ \t]*(\d)[ \t]+(\d+)[ \t]+(.*\S)", re.MULTILINE)
    return {
        (int(dimension), int(number)): decode(name).strip('"')
        for section in file.sections["$PhysicalNames"]
        for dimension, number, name in line.findall(section.body)
    }


def _with_names(block: Block, names: dict[Entity, str]) -> dict[str, np.ndarray]:
    dimension = block.shape.dimension
    # Where one group is named "2" and another is numbered 2, the name is what the user chose.
    taken = {name for (of, _), name in names.items() if of == dimension}
    tags = {number: rows for number, rows in block.tags.items() if number not in taken}
    for number, rows in block.tags.items():
        if name := names.get((dimension, int(number))):
            tags[name] = np.union1d(tags[name], rows) if name in tags else rows
    return tags


def _fields(
    file: GmshFile, kind: str, numbering: Numbering, size: int, notes: list[str]
) -> dict[str, np.ndarray]:
    """The last time step of each view, with NaN where it gives no value."""
    views: dict[str, dict[int, list]] = defaultdict(lambda: defaultdict(list))
    for rest in file.sections[kind]:
        header = []  # string, real and integer tags
        for _ in range(3):
            (count,), rest = rest.split_lines(1)
            lines, rest = rest.split_lines(int(count))
            header.append(lines)
        name = decode(header[0][0]).strip('"') if header[0] else ""
        step, components, count_of_values = map(int, header[2][:3])
        views[name or "data"][step].append((rest, components, count_of_values))

    fields = {}
    for name, steps in views.items():
        if len(steps) > 1:
            notes.append(f"{name!r} has {len(steps)} time steps; the last is used")
        parts = steps[max(steps)]
        check_room(8 * size * parts[0][1], f"the view {name!r}")
        values = np.full((size, parts[0][1]), np.nan)
        for section, components, count_of_values in parts:
            stream = file.numbers(section)
            numbers, given = stream.numbered_reals(count_of_values, components)
            stream.finish()
            if kind == "$NodeData":
                values[numbering.rows(numbers, f"{kind} {name!r}")] = given
            else:  # may cover the repeats of version 2.2, or elements that were not saved
                rows = numbering.find(numbers)
                values[rows[rows >= 0]] = given[rows >= 0]
        fields[name] = values
    return fields


def _add_element_data(file: GmshFile, contents: Contents) -> None:
    if not (file.sections["$ElementData"] and contents.blocks):
        return
    numbers = np.concatenate([block.numbers for block in contents.blocks])
    elements = Numbering(numbers, "element")
    fields = _fields(file, "$ElementData", elements, len(numbers), contents.notes)
    for block in contents.blocks:
        rows = elements.find(block.numbers)
        block.data |= {name: values[rows] for name, values in fields.items()}
