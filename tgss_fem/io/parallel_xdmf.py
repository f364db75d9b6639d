"""XDMF meshes read by all ranks at once, through DOLFINx. They get fewer checks than the others."""

from pathlib import Path
from xml.etree import ElementTree

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.boundaries import outer_facets
from tgss_fem.fem.meshes import VTK_ORDER
from tgss_fem.parallel import Array, Comm, from_root

_DIMENSIONS = {
    "polyvertex": 0,
    "polyline": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
_REMEDY = "Write it with dolfinx.io.XDMFFile, or remove parallel = true"


def read_in_parallel(comm: Comm, path: Path) -> tuple[dolfinx.mesh.Mesh, dict[str, Array]]:
    """The file's first grid and, on rank 0, the corners of its outer facets by their tags."""
    name, tag_grids = from_root(comm, lambda: _grids(path))
    tags: dict[str, Array] = {}
    try:
        with dolfinx.io.XDMFFile(comm, path, "r") as file:
            mesh = file.read_mesh(dolfinx.mesh.GhostMode.none, name=name)
            for grid in tag_grids:
                facets, corners = outer_facets(mesh)
                marked = file.read_meshtags(mesh, grid)
                outer = np.isin(marked.indices, facets)
                x = mesh.geometry.x[corners[np.searchsorted(facets, marked.indices[outer])]]
                x = x[:, VTK_ORDER["quadrilateral"]] if x.shape[1] == 4 else x
                if pieces := comm.gather((x, marked.values[outer])):
                    x, values = map(np.concatenate, zip(*pieces, strict=True))
                    prefix = f"{grid}=" if len(tag_grids) > 1 else ""
                    tags |= {f"{prefix}{value}": x[values == value] for value in np.unique(values)}
    except RuntimeError as error:
        raise InputError(f"{path}: cannot be read in parallel ({error}). {_REMEDY}") from None
    return mesh, tags


def _grids(path: Path) -> tuple[str, list[str]]:
    """The names of the mesh's grid and of the grids that tag its facets."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, OSError) as error:
        raise InputError(f"{path}: is not an XDMF file ({error}). {_REMEDY}") from None
    kinds = {
        grid.get("Name", ""): _DIMENSIONS.get(topology.get("TopologyType", "").lower())
        for grid in root.iterfind("Domain/Grid")
        if (topology := grid.find("Topology")) is not None
    }
    name, dimension = next(iter(kinds.items()), ("", None))
    if not dimension:
        raise InputError(f"{path}: does not begin with first-order cells of one type. {_REMEDY}")
    _check_heavy_data(path, root)
    return name, [grid for grid, kind in kinds.items() if kind == dimension - 1]


def _check_heavy_data(path: Path, root: ElementTree.Element) -> None:
    """HDF5 would print pages on every rank about a file that is missing or cut off."""
    import h5py

    for item in root.iterfind(".//DataItem[@Format='HDF']"):
        file, _, dataset = (item.text or "").strip().rpartition(":")
        try:
            with h5py.File(path.parent / file, "r") as heavy:
                heavy[dataset]
        except (OSError, KeyError):
            raise InputError(
                f"{path}: {dataset} cannot be read from {file}; copy that file again, whole"
            ) from None
