"""Picks a file's reader, and turns whatever goes wrong into one message that names the file."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from tgss_fem.errors import InputError, fault_handler
from tgss_fem.memory import shortage_behind
from tgss_fem.quoting import printable

from .abaqus import read_abaqus
from .assembly import assemble, point_arrays
from .checks import check_finite, check_node_indices
from .contents import Contents, FileFault, MeshData, damaged
from .exodus import read_exodus
from .geometry import in_three_dimensions
from .gmsh import read_gmsh
from .limits import check_room
from .med import read_med
from .medit import read_binary_medit, read_medit
from .nastran import read_nastran
from .other_formats import advice_for
from .second_file import take_tags
from .stl import read_stl
from .tetgen import read_tetgen
from .vtk import read_vtk
from .vtk_loading import VTK_SUFFIXES
from .xdmf import read_xdmf

_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": read_gmsh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    **dict.fromkeys(VTK_SUFFIXES, read_vtk),
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".meshb": read_binary_medit,
    **dict.fromkeys((".med", ".rmed", ".mmed"), read_med),
    **dict.fromkeys((".bdf", ".nas", ".nastran", ".fem"), read_nastran),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), read_exodus),
    **dict.fromkeys((".node", ".ele"), read_tetgen),
    ".stl": read_stl,
}
MESH_SUFFIXES = tuple(_READERS)


def read_mesh(
    path: Path, facet_tags: Path | None = None, cell_tags: Path | None = None
) -> MeshData:
    """The cells of the highest dimension in a file. Raises `InputError` if they are unusable.

    The tags of facets or of cells may come from other files, in place of the file's own.
    """
    with faults_of(path):
        contents = _read(Path(path))
        check_node_indices(contents)
    for source, on_cells in ((facet_tags, False), (cell_tags, True)):
        if source is not None and contents.dimension:
            with faults_of(source):
                other = _read(Path(source), contents.points)
                check_node_indices(other)
                take_tags(contents, other, on_cells)
    with faults_of(path):
        return assemble(contents)


def read_point_data(
    path: Path, notes: list[str] | None = None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """All nodes of a file, shaped (n, 3), and its point arrays, with NaN for a missing value.

    The file needs no cells. Things to tell the user, such as which time step was taken, are
    appended to `notes`.
    """
    with faults_of(path):
        contents = _read(Path(path))
        rows = np.arange(len(contents.points))
        check_finite(contents, rows)
        arrays = point_arrays(contents, rows)
        if not arrays:
            on_cells = {name for block in contents.blocks for name in block.data if ":" not in name}
            remedy = (
                f"Convert its cell arrays ({', '.join(sorted(on_cells))}) with ParaView's "
                "Cell Data to Point Data."
                if on_cells
                else "Save the values at the nodes, or give them as a table."
            )
            raise FileFault(" ".join(["it has no point arrays.", remedy, *contents.notes]))
        if notes is not None:
            notes += contents.notes
        return in_three_dimensions(contents.points), arrays


def _read(path: Path, mesh_points: np.ndarray | None = None) -> Contents:
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise FileFault(
            advice_for(path)
            or f"{path.suffix!r} is not the suffix of a known mesh format. "
            f"Use one of {', '.join(MESH_SUFFIXES)}."
        )
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise FileFault("the file is empty. Export or copy it again.")
    if start.startswith(b"version https://git-lfs"):
        raise FileFault("this is a Git LFS pointer, not the mesh. Run `git lfs pull`.")
    if start.startswith((b"\x1f\x8b\x08", b"PK\3\4")):
        raise FileFault("this file is compressed. Unpack it, and name the mesh that it holds.")
    check_room(size := path.stat().st_size, f"a file of {size:,} bytes")
    if _READERS[suffix] is read_xdmf:
        return read_xdmf(path, mesh_points)
    return _READERS[suffix](path)


@fault_handler
def faults_of(path: Path) -> Iterator[None]:
    """Turn what goes wrong with a file into a message. A lack of memory is not the file's fault."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except FileFault as fault:
        raise InputError(f"{path}: {fault}") from None
    except (MemoryError, InputError):
        raise
    except Exception as error:
        if shortage_behind(error):
            raise MemoryError(str(error)) from error
        raise InputError(f"{path}: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    if isinstance(error, ImportError):
        return f"a library that reads it cannot be loaded ({error}). Check the installation."
    if isinstance(error, OSError):
        return f"cannot be read ({error.strerror or error}). Check the path and permissions."
    # A damaged file can trip a parser, ours or a library's, in any way.
    detail = printable(str(error), 200)
    return str(damaged(f"it does not follow its format ({type(error).__name__}: {detail})"))
