"""MED, as Salome, Code_Aster and Gmsh write it.

meshio fails on a family that is in no group and on complete second-order cells, so the arrays are
taken with h5py.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from . import shapes
from .contents import Block, Contents, FileFault
from .hdf5 import open_hdf5, whole
from .rows import Numbering, group_by_value
from .scanning import stored_name

_TYPES = {
    shapes.VERTEX: "PO1",
    shapes.INTERVAL: "SE2 SE3 SE4",
    shapes.TRIANGLE: "TR3 TR6 TR7",
    shapes.QUADRILATERAL: "QU4 QU8 QU9",
    shapes.TETRAHEDRON: "TE4 T10",
    shapes.HEXAHEDRON: "HE8 H20 H27",
    shapes.WEDGE: "PE6 P15 P18",
    shapes.PYRAMID: "PY5 P13",
}
_SHAPES = {name: shape for shape, names in _TYPES.items() for name in names.split()}
_GROUP_NAME_LENGTH = 80


def read_med(path: Path) -> Contents:
    with open_hdf5(path) as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise FileFault(
                f"it holds {len(names)} MED meshes{': ' * bool(names)}{', '.join(names[:4])}. "
                "Export one mesh to a file."
            )
        mesh = file["ENS_MAA"][names[0]]
        families = mesh.get("FAS") or file.get(f"FAS/{names[0]}", {})
        if mesh.attrs.get("TYP") or mesh.attrs.get("REP"):
            raise FileFault(
                "the mesh is a structured grid, or its coordinates are not Cartesian. "
                "Export it as an unstructured mesh in Cartesian coordinates."
            )
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        points = _table(step["NOE/COO"])
        nodes = Numbering(numbers := np.arange(1, len(points) + 1), "node")
        contents = Contents(points, node_numbers=numbers)
        contents.node_sets = _groups(step["NOE"], families.get("NOEUD", {}))
        blocks = {}
        for kind, group in step.get("MAI", {}).items():
            if kind not in _SHAPES:
                raise FileFault(
                    f"it has cells of the MED type {kind}, which is not supported. "
                    "Mesh with triangles, quadrilaterals, tetrahedra or hexahedra."
                )
            rows = nodes.rows(_table(group["NOD"]).astype(np.int64), f"a {kind} cell")
            own = whole(group["NUM"]) if "NUM" in group else np.arange(1, len(rows) + 1)
            tags = _groups(group, families.get("ELEME", {}))
            blocks[f"MAI.{kind}"] = Block(_SHAPES[kind], rows, own, tags=tags)
        contents.blocks = list(blocks.values())
        _add_fields(file, contents, blocks)
    return contents


def _table(dataset: Any) -> np.ndarray:
    """MED stores one column after another."""
    return whole(dataset).reshape(dataset.attrs["NBR"], -1, order="F")


def _groups(entities: Any, families: Any) -> dict[str, np.ndarray]:
    """Each entity has one family, which is in any number of groups. If none, its number serves."""
    if "FAM" not in entities:
        return {}
    names = {}
    for family in families.values():
        if "GRO" in family:
            text = whole(family["GRO/NOM"]).tobytes()
            names[int(family.attrs["NUM"])] = [
                stored_name(text[start : start + _GROUP_NAME_LENGTH])
                for start in range(0, len(text), _GROUP_NAME_LENGTH)
            ]
    members = defaultdict(list)
    for number, rows in group_by_value(whole(entities["FAM"])).items():
        for name in names.get(number) or [str(number)] * bool(number):
            members[name].append(rows)
    return {name: np.unique(np.concatenate(parts)) for name, parts in members.items()}


def _add_fields(file: Any, contents: Contents, blocks: dict[str, Block]) -> None:
    """The last step of each field with one value for a node or cell; NaN where it has none."""
    for name, field in file.get("CHA", {}).items():
        steps = [step for step in field.values() if "NDT" in step.attrs]
        if len(steps) > 1:
            contents.notes.append(f"{name!r} has {len(steps)} time steps; the last is used")
        last: Any = max(steps, key=lambda step: (step.attrs["NDT"], step.attrs["NOR"]), default={})
        for support, profiles in last.items():
            if support == "NOE":
                arrays, size = contents.point_data, len(contents.points)
            elif support in blocks:
                arrays, size = blocks[support].data, len(blocks[support].nodes)
            else:
                continue
            for profile, part in profiles.items():
                if part.attrs.get("NGA", 1) == 1:
                    values = arrays.setdefault(name, np.full((size, field.attrs["NCO"]), np.nan))
                    listed = file.get(f"PROFILS/{profile}/PFL")
                    rows = slice(None) if listed is None else whole(listed) - 1
                    values[rows] = whole(part["CO"]).reshape(-1, values.shape[1], order="F")
