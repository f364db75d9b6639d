"""What a format's reader hands over, and the checked mesh that is made of it."""

from dataclasses import dataclass, field

import numpy as np

from .shapes import Shape


class FileFault(Exception):
    """A fault in the file being read. `reading` adds the file's name and raises `InputError`."""


def damaged(what: str) -> FileFault:
    return FileFault(f"{what}. The file is cut off or damaged; export or copy it again.")


@dataclass(frozen=True, eq=False)
class MeshData:
    """First-order cells of one type, on the vertices that they use."""

    points: np.ndarray  # (n, 3) float64
    cell_type: str  # interval, triangle, quadrilateral, tetrahedron or hexahedron
    cells: np.ndarray  # (m, corners) int64, in VTK order
    facet_tags: dict[str, np.ndarray] = field(default_factory=dict)  # (f, corners) int64 each
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # things to tell the user
    cell_tags: dict[str, np.ndarray] = field(default_factory=dict)  # rows of `cells`
    edge_tags: dict[str, np.ndarray] = field(default_factory=dict)  # (e, 2) each, in 3-D only
    point_tags: dict[str, np.ndarray] = field(default_factory=dict)  # coordinates (p, 3) each
    # The node sets that outer facets do not cover: the corners of what they span, by dimension.
    node_sets: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)
    unusable_tags: dict[str, str] = field(default_factory=dict)  # why, to follow the name


@dataclass
class Block:
    """Elements of one shape and order."""

    shape: Shape
    nodes: np.ndarray  # rows of `Contents.points`, corners first
    numbers: np.ndarray  # what the file calls each element, for messages
    data: dict[str, np.ndarray] = field(default_factory=dict)
    tags: dict[str, np.ndarray] = field(default_factory=dict)  # name -> rows of `nodes`

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : self.shape.corners]


@dataclass
class Contents:
    """All nodes and elements of a file, of every dimension, unchecked."""

    points: np.ndarray  # one to three columns
    blocks: list[Block] = field(default_factory=list)
    node_numbers: np.ndarray | None = None  # None where the file counts from 0
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unusable_tags: dict[str, str] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return max((block.shape.dimension for block in self.blocks if len(block.nodes)), default=0)


def is_scalar(array: np.ndarray) -> bool:
    """Whether a point or cell array holds one number for each."""
    return array.size == len(array) and array.dtype.kind in "fiu"


def is_bookkeeping(name: str) -> bool:
    """Whether an array was added by the program that wrote the file, and not by its user."""
    return name.startswith(("vtk", "gmsh:", "medit:"))
