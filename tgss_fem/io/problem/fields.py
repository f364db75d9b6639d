"""Arrays of mesh files as DOLFINx Functions."""

from pathlib import Path

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.values import cell_function
from tgss_fem.io.mesh_files import MeshData, is_bookkeeping, is_scalar
from tgss_fem.io.problem.meshing import distribute
from tgss_fem.io.problem.reading import FieldFile
from tgss_fem.parallel import Array, Comm, ask, on_root
from tgss_fem.quoting import closest, listed, quoted, suggestion


class FieldReader:
    """Each field lives on its own file's mesh, from which the solver interpolates it."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._files: dict[Path, tuple[Nodes, MeshData]] = {}
        self.notes: list[str] = []

    def read(self, source: FieldFile) -> dolfinx.fem.Function:
        comm = self._comm
        if source.file not in self._files:
            mesh, data = distribute(comm, source.file)
            self._files[source.file] = Nodes.on(mesh), data
            self.notes += [f"{source.file}: {note}" for note in data.notes]
        nodes, data = self._files[source.file]
        on_cells, values = on_root(comm, lambda: _array(source, data)) or (False, np.empty(0))
        if on_cells := comm.bcast(on_cells):
            rows = nodes.mesh.topology.original_cell_index[: len(nodes.cells)]
        else:
            rows = nodes.mesh.geometry.input_global_indices[nodes.geometry_nodes[: nodes.owned]]
        own = ask(comm, np.zeros(len(rows), dtype=int), rows, lambda asked, _: values[asked])
        return cell_function(nodes, own) if on_cells else nodes.function(own)


def _array(source: FieldFile, data: MeshData) -> tuple[bool, Array]:
    """Whether the chosen array is on cells, and its values."""
    scalars = {
        name: (on_cells, array.astype(float).ravel())
        for on_cells, arrays in ((True, data.cell_data), (False, data.point_data))
        for name, array in arrays.items()
        if is_scalar(array)
    }
    name, known = source.field, f"its scalar arrays are {listed(scalars) or 'none'}"
    if name is None:
        own = [name for name in scalars if not is_bookkeeping(name)]
        if len(own) != 1:
            raise InputError(f'{source.file}: name the array to use, as field = "…"; {known}')
        return scalars[own[0]]
    if (
        name not in scalars
        and (match := closest(name, scalars) or "").casefold() == name.casefold()
    ):
        name = match
    if name not in scalars:
        raise InputError(
            f"{source.file}: has no scalar array {quoted(name)}{suggestion(name, scalars)}; {known}"
        )
    return scalars[name]
