"""Tags from integer cell arrays, for the formats that have no other way to mark facets."""

from .contents import Contents
from .rows import group_by_value

# What meshio, Medit and Gmsh call the array of physical groups. In these, 0 means no group.
_GROUP_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds")
# An array with more values than this numbers the cells rather than grouping them.
_MOST_TAGS = 10_000


def tag_by_integer_arrays(contents: Contents) -> None:
    """Tag facets with "7" where it is clear which array is meant, and else with "name=7"."""
    dimension = max((block.shape.dimension for block in contents.blocks), default=0)
    facet_blocks = [block for block in contents.blocks if block.shape.dimension == dimension - 1]
    arrays = [
        (block, name, values.ravel())
        for block in facet_blocks
        for name, values in block.data.items()
        if values.dtype.kind in "iu" and values.size == len(values) and not name.startswith("vtk")
    ]
    names = {name for _, name, _ in arrays}
    known = [name for name in _GROUP_ARRAYS if name in names]
    main = known[0] if known else next(iter(names)) if len(names) == 1 else None
    for block, name, values in arrays:
        groups = group_by_value(values)
        if name != main and len(groups) > _MOST_TAGS:
            continue
        for value, rows in groups.items():
            if value or name not in _GROUP_ARRAYS:
                block.tags[str(value) if name == main else f"{name}={value}"] = rows
