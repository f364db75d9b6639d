"""The shape behind each Abaqus element name."""

import re

from . import shapes
from .contents import FileFault

_LINES = {2: shapes.INTERVAL, 3: shapes.INTERVAL}
_SURFACES = dict.fromkeys((3, 6), shapes.TRIANGLE) | dict.fromkeys((4, 8, 9), shapes.QUADRILATERAL)
_SOLIDS = {
    **dict.fromkeys((4, 10), shapes.TETRAHEDRON),
    **dict.fromkeys((8, 20, 27), shapes.HEXAHEDRON),
    **dict.fromkeys((6, 15), shapes.WEDGE),
    5: shapes.PYRAMID,
}
_AXISYMMETRIC = "CAX|CGAX|DCAX|DCCAX|ACAX"
# In these families, the node count follows the prefix.
_FAMILIES = {
    "T2D|T3D|DC1D|DCC1D|AC1D|R2D": _LINES,
    f"CPE|CPEG|CPS|DC2D|DCC2D|AC2D|EMC2D|S|DS|STRI|M3D|SFM3D|R3D|{_AXISYMMETRIC}": _SURFACES,
    "C3D|DC3D|DCC3D|AC3D|EMC3D|Q3D|SC|CSS": _SOLIDS,
}


def is_axisymmetric(name: str) -> bool:
    return bool(re.match(_AXISYMMETRIC, name))


def is_shell(name: str) -> bool:
    """Also membranes and rigid sheets, whose faces are labelled as a shell's."""
    return bool(re.match(r"D?S\d|STRI|M3D|SFM3D|R3D", name))


def is_beam(name: str) -> bool:
    return bool(re.match(r"B\d", name))


def is_discrete(name: str) -> bool:
    """Point masses, springs and the like, which cover no part of the domain."""
    return bool(re.match("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP", name))


def element_type(name: str, place: str) -> tuple[shapes.Shape, int]:
    """The shape and the number of nodes."""
    if name == "STRI65":
        return shapes.TRIANGLE, 6
    if beam := re.fullmatch(r"B[23]([123])H?", name):
        return shapes.INTERVAL, 3 if beam[1] == "2" else 2
    for prefixes, shape_of in _FAMILIES.items():
        match = re.fullmatch(rf"(?:{prefixes})(\d+)(?:[A-Z]\w*)?", name)
        if match and int(match[1]) in shape_of:
            return shape_of[int(match[1])], int(match[1])
    raise FileFault(
        f"{place} has the element type {name!r}, which is not supported. "
        "Use continuum or heat-transfer elements, such as CPS3, DC2D4, DC3D4 or C3D8."
    )
