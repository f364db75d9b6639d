"""Telling a file's format by its first bytes, and what to do with those that are not read."""

import logging
import re
import shlex
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import BinaryIO, Literal

from tgss_fem.errors import InputError
from tgss_fem.quoting import printable

Format = Literal["text", "workbook", "tiff", "png", "npy", "npz", "mat"]

_SIGNATURES: dict[Format, bytes] = {
    "tiff": rb"(?s)(?!.{128}DICM)(II[*+]\0|MM\0[*+])",  # DICOM may begin as a TIFF does
    "png": rb"\x89PNG",
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB \d\.\d MAT-file",
}
# A damaged file has only its name to tell what it was. Level 4 MAT-files have no signature.
_SUFFIXES: dict[str, Format] = {".tif": "tiff", ".tiff": "tiff", ".npy": "npy", ".mat": "mat"}


def _python(packages: str, suffix: str, code: str) -> str:
    command = f'python -c "import sys; _, a, b = sys.argv; {code}" {{source}} {{stem}}{suffix}'
    return f"convert it with: {f'pip install {packages} && ' if packages else ''}{command}"


def _pandas(package: str, reader: str) -> str:
    code = f"import pandas; pandas.{reader}(a).to_csv(b, index=False)"
    return _python(f"pandas {package}", ".csv", code)


_FROM_NETCDF = _python(
    "xarray netCDF4", ".csv", "import xarray; xarray.open_dataset(a).to_dataframe().to_csv(b)"
)
_FROM_NIFTI = _python(
    "nibabel",
    ".npz",
    "import nibabel, numpy; i = nibabel.load(a); u = i.get_fdata().T; "
    "x, y, z = nibabel.affines.apply_affine(i.affine, numpy.indices((*i.shape, 1)[:3]).T).T; "
    "numpy.savez(b, x=x.T, y=y.T, z=z.T, u=u)",
)
_FROM_DICOM = _python(
    "pydicom",
    ".npy",
    "import numpy, pydicom; d = pydicom.dcmread(a); "
    "numpy.save(b, pydicom.pixels.apply_modality_lut(d.pixel_array, d))",
)
_FROM_HDF5 = _python(
    "",
    ".npz",
    "import h5py, numpy; f = h5py.File(a); names = []; f.visit(names.append); "
    "value = lambda u, k: numpy.where(u == k.get('_FillValue'), numpy.nan, "
    "u * k.get('scale_factor', 1.0) + k.get('add_offset', 0.0)) "
    "if {{'_FillValue', 'scale_factor', 'add_offset'}} & set(k) else u; "
    "numpy.savez(b, **{{n: value(f[n][()], f[n].attrs) "
    "for n in names if isinstance(f[n], h5py.Dataset)}})",
)
_FROM_FEATURES = _python(
    "geopandas",
    ".csv",
    "import geopandas; t = geopandas.read_file(a); "
    "t.assign(x=t.geometry.x, y=t.geometry.y).drop(columns='geometry').to_csv(b, index=False)",
)
# `rio convert` would drop the scale and the offset.
FROM_RASTER = _python(
    "rasterio", ".tif", "import rasterio.shutil; rasterio.shutil.copy(a, b, driver='GTiff')"
)
_FROM_SHEET = "save it as .xlsx, or save the sheet as CSV"
_FROM_CAMERA = "export the measured values from the camera's software as CSV or TIFF"
_FROM_PROGRAM = "export the measurements as CSV from the program that wrote it"

_HDF5 = rb"\x89HDF\r\n"
# The first bytes, the format's name and the remedy. The first that fits counts.
_UNREAD = (
    (rb"CDF[\x01\x02\x05]", "NetCDF", _FROM_NETCDF),
    (_HDF5 + rb".*(_NCProperties|_Netcdf4|DIMENSION_SCALE)", "NetCDF", _FROM_NETCDF),
    (_HDF5, "HDF5", "name the .xdmf file if one belongs to it, or " + _FROM_HDF5),
    (rb".{344}n[+i]1\0|.{4}n[+i]2\0", "NIfTI", _FROM_NIFTI),
    (rb".{128}DICM", "DICOM", _FROM_DICOM),
    (rb"PAR1\x15", "Parquet", _pandas("pyarrow", "read_parquet")),
    (rb"ARROW1\0", "Feather", _pandas("pyarrow", "read_feather")),
    (rb"DSAA\s|DS[BR]B", "a Surfer grid", FROM_RASTER),
    (rb"EHFA_HEADER_TAG", "an ERDAS Imagine raster", FROM_RASTER),
    (rb"\0\0\x27\x0a", "a shapefile", _FROM_FEATURES),
    (rb"SQLite format 3\0.{52}GP", "a GeoPackage", _FROM_FEATURES),
    (rb'\s*\{.*"FeatureCollection"', "GeoJSON", _FROM_FEATURES),
    (rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:.*[]}],?\s*\Z|\s*\[\s*\{\s*"', "JSON", _FROM_PROGRAM),
    (rb"SQLite format 3\0", "an SQLite database", _FROM_PROGRAM),
    (rb"#!TDV|#!SZPLT", "binary Tecplot", "write it from Tecplot as an ASCII data file"),
    (rb"TDSm", "LabVIEW's TDMS", _FROM_PROGRAM),
    (rb"GRIB...[\x01\x02]", "GRIB", FROM_RASTER),
    (rb"SIMPLE  = ", "FITS", _FROM_PROGRAM),
    (rb"NRRD000", "NRRD", _FROM_PROGRAM),
    (rb"\x80[\x02-\x05]", "a Python pickle", "save the values with numpy.save or as CSV"),
    (rb"# Created by Octave.*# type: ", "Octave's text format", "save it again with save -v7"),
    (rb"\xd0\xcf\x11\xe0", "an .xls or a password-protected workbook", _FROM_SHEET),
    (rb"PK\x03\x04.{26}mimetype.*opendocument", "an OpenDocument file", _FROM_SHEET),
    (rb"FFF\0", "a FLIR recording", _FROM_CAMERA),
    (rb"\xff\xd8\xff", "a JPEG picture", _FROM_CAMERA),
    (rb"GIF8[79]a|BM.{4}\0{4}|RIFF.{4}WEBP|P[2356]\n[#\d]", "a picture", _FROM_CAMERA),
    (rb"RIFF.{4}AVI |.{4}ftyp", "a video", _FROM_CAMERA),
    (rb"%PDF-", "a PDF document", _FROM_PROGRAM),
    (rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar", "an archive", "unpack it"),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the data with git lfs pull"),
)


def format_of(path: Path, file: BinaryIO) -> Format:
    """The format of an open file, which is left at its start. Refuses those that are not read."""
    head = file.read(16384)
    file.seek(0)
    if not head:
        raise InputError("the file is empty; export the measurements again")
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return name
    if path.suffix.lower() in (".nc", ".nc4") and re.match(_HDF5, head):
        raise not_read(path, "NetCDF", _FROM_NETCDF)
    for signature, kind, remedy in _UNREAD:
        if re.match(signature, head, re.DOTALL):
            raise not_read(path, kind, remedy)
    if head.startswith(b"PK\x03\x04"):
        return _zip_format(path, file)
    suffix = path.suffix.lower()
    return "text" if suffix == ".mat" and b"\0" not in head else _SUFFIXES.get(suffix, "text")


def _zip_format(path: Path, file: BinaryIO) -> Format:
    with decoding("a workbook or a zip archive", "copy it again, or save the sheet as CSV"):
        names = zipfile.ZipFile(file).namelist()
    file.seek(0)
    if "xl/workbook.xml" in names:
        return "workbook"
    if all(name.endswith(".npy") for name in names):
        return "npz"
    if "xl/workbook.bin" in names:
        raise not_read(path, "a binary Excel workbook", _FROM_SHEET)
    if path.suffix.lower() == ".is2":
        raise not_read(path, "a Fluke thermal image", _FROM_CAMERA)
    raise not_read(path, "a zip archive", "unpack it, and name the file of measurements")


def not_read(path: Path, kind: str, remedy: str) -> InputError:
    stem = path.with_name(Path(path.name.removesuffix(".gz")).stem + "-converted")
    remedy = remedy.format(source=shlex.quote(str(path)), stem=shlex.quote(str(stem)))
    return InputError(f"this file is {kind}, which is not read; {remedy}")


@contextmanager
def decoding(what: str, remedy: str, logger: str | None = None) -> Iterator[None]:
    """Turns whatever a library raises, or logs as an error, into one message."""
    log, records = logging.getLogger(logger or __name__), BufferingHandler(1000)
    records.setLevel(logging.ERROR)
    log.addHandler(records)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
        if records.buffer:
            raise ValueError(records.buffer[0].getMessage())
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Decoders share no exception type.
        cause = printable(str(error) or type(error).__name__, 100)
        raise InputError(f"cannot be read as {what} ({cause}); {remedy}") from None
    finally:
        log.removeHandler(records)
