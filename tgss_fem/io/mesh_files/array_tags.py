"""Tags from integer cell arrays, for the formats that have no other way to mark elements."""

from collections.abc import Collection

import numpy as np

from .contents import Block
from .rows import group_by_value

# What meshio, Medit and Gmsh call the array of physical groups. In these, 0 marks no facet.
_GROUP_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds")
# An array with more values than this numbers the cells rather than grouping them.
MOST_TAGS = 10_000


def tag_by_integer_arrays(blocks: list[Block]) -> None:
    """Tag elements with "7" where it is clear which array is meant, and else with "name=7"."""
    top = max((block.shape.dimension for block in blocks), default=0)
    for dimension in range(top + 1):
        arrays = [
            (block, name, values.ravel())
            for block in blocks
            if block.shape.dimension == dimension
            for name, values in block.data.items()
            if values.dtype.kind in "iu" and values.size == len(values) and name[:3] != "vtk"
        ]
        names = {name for _, name, _ in arrays}
        for block, name, values in arrays:
            if len(np.unique(values)) > MOST_TAGS:
                continue
            for value, rows in group_by_value(values).items():
                if is_tag(name, value, on_cells=dimension == top):
                    block.tags[tag_name(name, value, names)] = rows


def is_tag(array: str, value: float, on_cells: bool) -> bool:
    return bool(value) or on_cells or array not in _GROUP_ARRAYS


def tag_name(array: str, value: float, arrays: Collection[str]) -> str:
    """`arrays` names all integer arrays on elements of this dimension."""
    known = [name for name in (*_GROUP_ARRAYS, "MaterialIDs") if name in arrays]
    is_main = array == known[0] if known else len(arrays) == 1
    return f"{value:.15g}" if is_main else f"{array}={value:.15g}"
