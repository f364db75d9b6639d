"""Any VTK file as an unstructured grid, in silence and complete or not at all.

VTK's readers are called directly because pyvista's send their errors to the root logger.
"""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from .contents import FileFault, damaged
from .scanning import companion, decode, narrowed, parse_xml, plain_text, wide_encoding

_READERS = {
    ".vtu": ("vtkIOXML", "vtkXMLUnstructuredGridReader"),
    ".vtk": ("vtkIOLegacy", "vtkDataSetReader"),
    ".vtp": ("vtkIOXML", "vtkXMLPolyDataReader"),
    ".vti": ("vtkIOXML", "vtkXMLImageDataReader"),
    ".vtr": ("vtkIOXML", "vtkXMLRectilinearGridReader"),
    ".vts": ("vtkIOXML", "vtkXMLStructuredGridReader"),
    ".pvtu": ("vtkIOXML", "vtkXMLPUnstructuredGridReader"),
    ".vtkhdf": ("vtkIOHDF", "vtkHDFReader"),
}
VTK_SUFFIXES = (*_READERS, ".pvd")


def load_grid(path: Path, notes: list[str]) -> Any:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise FileFault(f"it refers to {path.name}, which is not supported. Save that as .vtu.")
    if suffix == ".pvtu":
        for piece in parse_xml(path).iter("Piece"):
            companion(piece.get("Source", ""), path.parent)
    if suffix == ".vtkhdf":
        import h5py

        try:  # VTK's own HDF5 would print a trace
            h5py.File(path, "r", locking=False).close()
        except OSError as error:
            raise damaged(f"HDF5 reports: {error}") from None
    module, class_name = _READERS[suffix]
    reader = getattr(import_module(f"vtkmodules.{module}"), class_name)()
    with _strict_vtk(), _readable_copy(path) as readable:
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
    if data_set is None or not data_set.IsA("vtkDataSet"):
        raise FileFault("it holds no single data set. Apply ParaView's Merge Blocks and save that.")
    if data_set.IsA("vtkUnstructuredGrid"):
        return data_set
    with _strict_vtk():
        converter = vtkAppendFilter()
        converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
        converter.AddInputData(data_set)
        converter.Update()
    return converter.GetOutput()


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
            raise damaged(f"VTK reports: {cause.strip().rstrip('.!')}")


@contextmanager
def _readable_copy(path: Path) -> Iterator[Path]:
    """The file itself, or a mended copy of it."""
    mended = None if path.suffix.lower() in (".pvtu", ".vtkhdf") else _mended(path.read_bytes())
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
