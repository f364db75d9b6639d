"""Nastran bulk data, in small, large or free fields.

meshio needs a BEGIN BULK that Gmsh does not write, passes over INCLUDE and coordinate systems in
silence, and takes a shell's thickness for a node.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from . import shapes
from .contents import Block, Contents, FileFault, damaged
from .rows import Numbering, group_by_value
from .scanning import companion, decode, plain_text

# The shape of each card, and the most nodes that follow its number and its property.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE"), (shapes.INTERVAL, 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), (shapes.TRIANGLE, 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6"), (shapes.TRIANGLE, 6)),
    **dict.fromkeys(
        ("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), (shapes.QUADRILATERAL, 4)
    ),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8"), (shapes.QUADRILATERAL, 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9"), (shapes.QUADRILATERAL, 9)),
    "CTETRA": (shapes.TETRAHEDRON, 10),
    "CHEXA": (shapes.HEXAHEDRON, 20),
    "CPENTA": (shapes.WEDGE, 15),
    **dict.fromkeys(("CPYRAM", "CPYRA"), (shapes.PYRAMID, 13)),
}
_PROPERTY = re.compile(r"P(SHELL|L?SOLID|L?PLANE|COMP\w*|SHEAR|ROD|TUBE|(BAR|BEAM)L?)")
# Parts have their own numbering, and are moved, copied and joined by the solver.
_PART = re.compile(
    r"^[ \t]*BEGIN[ \t,]+(?:FEMODEL|(?:BULK[ \t]+)?(?!BULK)[A-Z]+[ \t=]*[1-9]).*", re.M
)
_PLACES_PART = re.compile(
    r"^[ \t]*(SELOC|SEMPLN|CSUPER|MDLOC|MDMPLN|INSTANCE|RELOC"
    r"|(?:SE|MD)BULK(?=[^$\n]*(?:REPEAT|MIRROR|EXT)))(?![A-Z])",
    re.M,
)
_CONTINUATION = re.compile(r"\*.*|\+(?![\d.]+(?:[ED]?[-+]?\d+)?$).*")
_INCLUDE = re.compile(r"^[ \t]*INCLUDE[ \t]+(?:'([^']*)'|\"([^\"]*)\"|(\S+)).*", re.I | re.M)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?:D|(?=[+-]))")

type _Card = tuple[str, list[str]]  # its name and its fields


def read_nastran(path: Path) -> Contents:
    grids, systems, default_system, skipped = [], {}, 0, set()
    properties: set[int] = set()
    by_default: dict[str, int] = {}
    blanks: list[tuple[str, list[int]]] = []
    elements: dict[tuple[shapes.Shape, int], list[list[int]]] = defaultdict(list)
    for name, fields in _cards(_bulk_data(path)):
        try:
            if name == "GRID":
                grids.append([int(fields[0]), int(fields[1] or -1), *map(_real, fields[2:5])])
            elif name in _ELEMENTS:
                shape, most = _ELEMENTS[name]
                nodes = [int(field) for field in fields[2 : 2 + shape.corners]]
                nodes += [int(f) for f in fields[2 + shape.corners : 2 + most] if f.strip("0")]
                row = [int(fields[0]), int(fields[1] or 0), *nodes]
                elements[shape, len(nodes)].append(row)
                properties.add(row[1])
                blanks += [(name, row)] * (not fields[1])
                if len(nodes) < shape.corners:
                    raise ValueError("too few nodes")
            elif name in ("CORD2R", "CORD2C", "CORD2S"):
                frame = np.reshape([_real(field) for field in fields[2:11]], (3, 3))
                systems[int(fields[0])] = name[-1], int(fields[1] or 0), frame
            elif name == "GRDSET":
                default_system = int(fields[1] or 0)
            elif name in ("BAROR", "BEAMOR"):
                by_default[f"C{name.removesuffix('OR')}"] = int(fields[1] or 0)
            elif _PROPERTY.fullmatch(name) and fields[0].isdecimal():
                properties.add(int(fields[0]))
            elif name.startswith("="):
                raise FileFault("cards replicated with = are not supported. Write them out.")
            elif re.fullmatch(r"C(?!ORD)[A-Z]+\d*", name):
                skipped.add(name)
        except ValueError:
            shown = " ".join(field for field in fields if field)[:80]
            raise FileFault(
                f"a {name} card has the fields {shown!r}, "
                "where a number is missing or malformed. Correct it or export the mesh again."
            ) from None
    if not grids:
        raise FileFault("there is no GRID card, so this is not a Nastran mesh. Export it again.")
    if skipped and not elements:
        raise FileFault(
            f"its elements ({', '.join(sorted(skipped)[:8])}) are not supported. "
            "Use CROD, CTRIA3, CQUAD4, CTETRA or CHEXA."
        )

    # A blank property is the element's own number. A bare mesh would so get a tag for each cell.
    for name, row in blanks:
        row[1] = by_default.get(name) or (row[0] if row[0] in properties else 0)

    table = np.array(grids)
    numbers, points = table[:, 0].astype(np.int64), table[:, 2:]
    given_in = np.where(table[:, 1] < 0, default_system, table[:, 1]).astype(np.int64)
    for system, rows in group_by_value(given_in).items():
        points[rows] = _in_basic_system(points[rows], system, systems)
    contents, numbering = Contents(points, node_numbers=numbers), Numbering(numbers, "node")
    for (shape, _), listed in elements.items():
        table = np.array(listed)
        tags = {str(number): rows for number, rows in group_by_value(table[:, 1]).items() if number}
        corners = numbering.rows(table[:, 2:], f"one {shape.name}")
        contents.blocks.append(Block(shape, corners, table[:, 0], tags=tags))
    if skipped:
        contents.notes.append(f"the cards {', '.join(sorted(skipped)[:8])} are left out")
    return contents


def _bulk_data(path: Path) -> str:
    text = _with_includes((path.resolve(),)).upper()
    start = re.search(r"^[ \t]*BEGIN[ \t]+BULK.*", text, re.M)
    end = re.search(r"^[ \t]*ENDDATA", text, re.M)
    if not end and re.search("^GRID", text, re.M):
        raise FileFault(
            "there is no ENDDATA, so the file may be cut off. If it is whole, add that line."
        )
    text = text[: end.start() if end else 0]
    _check_one_part(text)
    return text[start.end() if start else 0 :]


def _check_one_part(text: str) -> None:
    remedy = "Export the assembled model as one part, with its coincident nodes merged."
    if card := _PLACES_PART.search(text):
        raise FileFault(f"its {card[1]} card places a part, and is not evaluated. {remedy}")
    if sum(bool(re.search(r"^ *GRID[ \t,*]", part, re.M)) for part in _PART.split(text)) > 1:
        heading = " ".join(_PART.findall(text)[0].partition("$")[0].split())[:40]
        raise FileFault(
            f"its nodes lie in several superelements or parts ({heading!r}), "
            f"which only the solver joins. {remedy}"
        )


def _with_includes(chain: tuple[Path, ...]) -> str:
    def included(match: re.Match[str]) -> str:
        name = "".join(line.strip() for line in (match[1] or match[2] or match[3]).splitlines())
        path = companion(name, chain[-1].parent, chain[0].parent).resolve()
        if path in chain:
            raise FileFault(f"{path.name} includes itself. Remove that INCLUDE.")
        return _with_includes((*chain, path))

    return _INCLUDE.sub(included, decode(plain_text(chain[-1].read_bytes())))


def _cards(text: str) -> Iterator[_Card]:
    card: _Card = "", []
    for whole_line in text.split("\n"):
        if not (line := whole_line.partition("$")[0].rstrip()):
            continue
        if "," in line:
            head, *fields = (field.strip() for field in line.split(","))
            count = 4 if "*" in head else 8
            while fields and not fields[-1]:
                fields.pop()
            last = fields[-1] if fields else ""
            # A line may run on with numbers where its continuation mark would stand.
            is_tenth = len(fields) == count + 1 and not re.match(r"-?[\d.]", last)
            if is_tenth or _CONTINUATION.fullmatch(last):
                fields.pop()
            fields += [""] * (count - len(fields))
        else:
            line = line.expandtabs(8)
            head = line[:8].strip()
            width = 16 if "*" in head else 8
            fields = [line[start : start + width].strip() for start in range(8, 72, width)]
        if head[:1] in ("", "+", "*"):
            card[1].extend(fields)
        else:
            yield _padded(card)
            card = head.rstrip("* "), fields
    yield _padded(card)


def _padded(card: _Card) -> _Card:
    """Blank fields at a card's end may be left out, even a whole line of them."""
    card[1].extend([""] * (11 - len(card[1])))
    return card


def _real(field: str) -> float:
    """1.5-3 is 1.5E-3, and a blank is 0."""
    try:
        return float(field or 0)
    except ValueError:
        return float(_BARE_EXPONENT.sub("E", field, count=1))


def _in_basic_system(points: np.ndarray, number: int, systems: dict) -> np.ndarray:
    """A system is given by its origin, a point on its z axis and one in its x-z plane."""
    if not number:
        return points
    if number not in systems:
        raise FileFault(
            f"it uses the coordinate system {number}, which no CORD2R, CORD2C or CORD2S card "
            "defines. Export the nodes in the basic system."
        )
    kind, parent, frame = systems[number]
    others = {key: system for key, system in systems.items() if key != number}
    origin, on_axis, in_plane = _in_basic_system(frame, parent, others)
    z = on_axis - origin
    y = np.cross(z, in_plane - origin)
    axes = np.array([np.cross(y, z), y, z])
    if not y.any():
        raise damaged(f"the three points of the coordinate system {number} lie on one line")
    r, theta, phi = points[:, 0], *np.radians(points[:, 1:].T)
    if kind == "C":
        points = np.column_stack([r * np.cos(theta), r * np.sin(theta), points[:, 2]])
    elif kind == "S":
        across = r * np.sin(theta)
        points = np.column_stack([across * np.cos(phi), across * np.sin(phi), r * np.cos(theta)])
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
