"""The element shapes. Gmsh, VTK, XDMF, Abaqus and Medit all order the corners alike."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    name: str
    dimension: int
    corners: int
    facets: tuple[tuple[int, ...], ...] = ()  # in the order of Abaqus's faces S1, S2, ...


VERTEX = Shape("vertex", 0, 1)
INTERVAL = Shape("interval", 1, 2, ((0,), (1,)))
TRIANGLE = Shape("triangle", 2, 3, ((0, 1), (1, 2), (2, 0)))
QUADRILATERAL = Shape("quadrilateral", 2, 4, ((0, 1), (1, 2), (2, 3), (3, 0)))
TETRAHEDRON = Shape("tetrahedron", 3, 4, ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)))
HEXAHEDRON = Shape(
    "hexahedron",
    3,
    8,
    ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
)
# Known so that a file with them can still give point data, and be refused by name as a mesh.
WEDGE = Shape("wedge", 3, 6)
PYRAMID = Shape("pyramid", 3, 5)
POLYGON = Shape("polygon", 2, 1)
POLYHEDRON = Shape("polyhedron", 3, 1)

EDGES = {
    TETRAHEDRON: ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)),
    HEXAHEDRON: (
        *((0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4)),
        *((0, 4), (1, 5), (2, 6), (3, 7)),
    ),
}
FACET_SHAPE = {
    INTERVAL: VERTEX,
    TRIANGLE: INTERVAL,
    QUADRILATERAL: INTERVAL,
    TETRAHEDRON: TRIANGLE,
    HEXAHEDRON: QUADRILATERAL,
}
