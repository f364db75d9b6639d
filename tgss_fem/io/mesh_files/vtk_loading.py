"""Any VTK file as an unstructured grid, in silence and complete or not at all.

VTK's readers are called directly because pyvista's send their errors to the root logger.
"""

import codecs
import math
import mmap
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import batched
from pathlib import Path
from typing import Any

from .contents import FileFault, damaged
from .hdf5 import open_hdf5
from .limits import BYTES_PER_NODE, check_room
from .scanning import companion, decode, narrowed, parse_xml, plain_text, wide_encoding

_READERS = {
    ".vtu": ("vtkIOXML", "vtkXMLUnstructuredGridReader"),
    ".vtk": ("vtkIOLegacy", "vtkDataSetReader"),
    ".vtp": ("vtkIOXML", "vtkXMLPolyDataReader"),
    ".vti": ("vtkIOXML", "vtkXMLImageDataReader"),
    ".vtr": ("vtkIOXML", "vtkXMLRectilinearGridReader"),
    ".vts": ("vtkIOXML", "vtkXMLStructuredGridReader"),
    ".pvtu": ("vtkIOXML", "vtkXMLPUnstructuredGridReader"),
    ".pvtp": ("vtkIOXML", "vtkXMLPPolyDataReader"),
    ".pvti": ("vtkIOXML", "vtkXMLPImageDataReader"),
    ".pvtr": ("vtkIOXML", "vtkXMLPRectilinearGridReader"),
    ".pvts": ("vtkIOXML", "vtkXMLPStructuredGridReader"),
    ".vtkhdf": ("vtkIOHDF", "vtkHDFReader"),
}
VTK_SUFFIXES = (*_READERS, ".pvd")
_PIECE = re.compile(rb"""<Piece\s[^<>]*?(?:NumberOfPoints|Extent)\s*=\s*["']([-\d\s]+)["']""")


def load_grid(path: Path, notes: list[str]) -> Any:
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise FileFault(f"it refers to {path.name}, which is not supported. Save that as .vtu.")
    # This also finds missing pieces, and HDF5 files over which VTK would print a trace.
    nodes = sum(piece_sizes(path))
    if suffix == ".vtkhdf":  # VTK's own HDF5 takes its setting from here alone
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    module, class_name = _READERS[suffix]
    reader = getattr(import_module(f"vtkmodules.{module}"), class_name)()
    with _strict_vtk(), _readable_copy(path) as readable:
        check_room(BYTES_PER_NODE * max(nodes, 0), f"the {nodes:,} nodes that it announces")
        reader.SetFileName(str(readable))
        if suffix == ".vtk":  # by default it reads only the first array of each kind
            for kind in ("Scalars", "ColorScalars", "Vectors", "Tensors", "Fields"):
                getattr(reader, f"ReadAll{kind}On")()
        if suffix == ".vtkhdf":
            reader.UpdateInformation()
            if (steps := reader.GetNumberOfSteps()) > 1:
                reader.SetStep(steps - 1)
                notes.append(f"there are {steps} time steps; the last is used")
        reader.Update()
    data_set = reader.GetOutputDataObject(0)
    if data_set is not None and data_set.IsA("vtkPartitionedDataSet"):
        return _appended(
            [data_set.GetPartition(k) for k in range(data_set.GetNumberOfPartitions())]
        )
    if data_set is None or not data_set.IsA("vtkDataSet"):
        raise FileFault("it holds no single data set. Apply ParaView's Merge Blocks and save that.")
    if data_set.IsA("vtkUnstructuredGrid"):
        return data_set
    return _appended([data_set])


def _appended(data_sets: list[Any]) -> Any:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    with _strict_vtk():
        converter = vtkAppendFilter()
        converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
        for data_set in data_sets:
            converter.AddInputData(data_set)
        converter.Update()
    return converter.GetOutput()


def piece_sizes(path: Path) -> list[int]:
    """The number of nodes that each piece announces."""
    if _is_index(path):
        sources = [piece.get("Source", "") for piece in parse_xml(path).iter("Piece")]
        files = [companion(source, path.parent) for source in sources if source]
        return [size for file in files if not _is_index(file) for size in piece_sizes(file)]
    if path.suffix.lower() == ".vtkhdf":
        with open_hdf5(path) as file:
            if "VTKHDF/NumberOfPoints" not in file or "VTKHDF/Steps" in file:
                return []
            return [int(size) for size in file["VTKHDF/NumberOfPoints"]]
    if not path.stat().st_size:
        raise damaged(f"{path.name} is empty")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        if path.suffix.lower() == ".vtk":
            legacy = re.search(rb"(?i)\n(?:DIMENSIONS((?:\s+\d+){3})|POINTS\s+(\d+))", raw[:4096])
            return [math.prod(map(int, (legacy[1] or legacy[2]).split()))] if legacy else []
        end = raw.find(b"<AppendedData")
        found = _PIECE.findall(raw, 0, end if end >= 0 else len(raw))
    extents = [[int(word) for word in numbers.split()] for numbers in found]
    return [
        ends[0] if len(ends) == 1 else math.prod(b - a + 1 for a, b in batched(ends, 2))
        for ends in extents
    ]


def _is_index(path: Path) -> bool:
    return path.suffix.lower().startswith(".pvt")


def last_step(path: Path, notes: list[str]) -> Path:
    """The file of the last time in a .pvd collection."""
    steps: dict[float, list[str]] = {}
    for entry in parse_xml(path).iter("DataSet"):
        steps.setdefault(float(entry.get("timestep") or 0), []).append(entry.attrib["file"])
    if not steps:
        raise damaged("the collection lists no data set")
    names = list(dict.fromkeys(steps[max(steps)]))
    if len(names) > 1:
        raise FileFault(
            f"its last time step has {len(names)} parts ({names[0]}, {names[1]}). "
            "Name one of those files instead."
        )
    if len(steps) > 1:
        notes.append(f"there are {len(steps)} time steps; the last, at {max(steps):g}, is used")
    return companion(names[0], path.parent)


def as_text(text: str | bytes | None) -> str:
    """VTK hands over bytes where a string is not UTF-8."""
    return decode(text) if isinstance(text, bytes) else text or ""


@contextmanager
def _strict_vtk() -> Iterator[None]:
    """VTK prints its complaints and returns what it has. Keep it quiet, and raise instead."""
    from vtkmodules.vtkCommonCore import (
        vtkLogger,
        vtkObject,
        vtkOutputWindow,
        vtkStringOutputWindow,
    )

    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    was_reporting = vtkObject.GetGlobalWarningDisplay()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    vtkObject.GlobalWarningDisplayOn()
    try:
        yield
    finally:
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetInstance(previous)
        vtkObject.SetGlobalWarningDisplay(was_reporting)
        if complaints := as_text(window.GetOutput()).strip():
            # The first line gives the place in VTK's source, the second the cause.
            cause = re.sub(r"^\w+ \(\w+\): ", "", complaints.splitlines()[:2][-1])
            if re.search("unable to allocate|bad_alloc", complaints, re.IGNORECASE):
                raise MemoryError(cause)
            raise damaged(f"VTK reports: {cause.strip().rstrip('.!')}")


@contextmanager
def _readable_copy(path: Path) -> Iterator[Path]:
    """The file itself, or a mended copy of it."""
    mended = (
        None if _is_index(path) or path.suffix.lower() == ".vtkhdf" else _mended(path.read_bytes())
    )
    if mended is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(mended)
        yield copy


def _mended(raw: bytes) -> bytes | None:
    """The content in a form that VTK reads rightly, or None if it has that already."""
    start = raw[:2048]
    if re.match(rb"#[^\r\n]*\r?[\r\n][^\r\n]*\s+ascii", narrowed(start), re.IGNORECASE):
        # If the text ends inside an array, VTK leaves the rest uninitialised and says nothing.
        # An empty field does no harm after a whole array, and is an error within one.
        return plain_text(raw) + b"\n\nFIELD end 0\n"
    if wide_encoding(start) or start.startswith(codecs.BOM_UTF8):
        return re.sub(rb"^\s*<\?xml.*?\?>", b"", plain_text(raw))
    if start.startswith(b"<") and not re.match(rb"<\?xml[^>]*encoding=.(?!utf-8)", start.lower()):
        markup, marker, binary = raw.partition(b"<AppendedData")
        if not markup.isascii() and (recoded := decode(markup).encode()) != markup:
            return recoded + marker + binary
    return None
