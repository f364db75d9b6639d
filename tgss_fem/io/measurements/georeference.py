"""What an image says of its position and of its stored numbers, in tags or in files beside it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.contents import Calibration, Transform
from tgss_fem.io.measurements.formats import decoding
from tgss_fem.io.text import read_text

_PIXEL_SCALE, _TIE_POINTS, _MATRIX = 33550, 33922, 34264
_GDAL_METADATA, _GDAL_NO_DATA = 42112, 42113
_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2


def has_own_tags(page: Any) -> bool:
    return any(tag in page.tags for tag in (_TIE_POINTS, _MATRIX, _GDAL_METADATA, _GDAL_NO_DATA))


def tiff_calibrations(
    path: Path, pages: Sequence[Any], bands: int, notes: list[str]
) -> list[list[Calibration]]:
    """For each page and band. A stack's writer may describe only the first page, for all."""
    found: list[list[Calibration]] = []
    for page in pages:
        if found and not has_own_tags(page):
            stated = found[0]
        else:
            place = _transform(page, notes) or (found[0][0].transform if found else None)
            stated = [replace(each, transform=place) for each in _scaling(page, bands)]
        found.append(with_side_files(path, stated, len(found) + 1))
    return found


def _transform(page: Any, notes: list[str]) -> Transform | None:
    """GeoTIFF's raster coordinates start at the first pixel's corner, or its centre if a point."""
    scale, ties, matrix = map(page.tags.valueof, (_PIXEL_SCALE, _TIE_POINTS, _MATRIX))
    keys = page.geotiff_tags or {}
    if matrix is not None:
        rows = tuple(map(tuple, np.reshape(matrix, (4, 4))[:2, [0, 1, 3]]))
    # Programs disagree on what a negative scale means, so it places nothing.
    elif scale is not None and ties is not None and min(scale[:2]) > 0:
        column, row, _, x, y = np.ravel(ties)[:5]
        rows = (scale[0], 0, x - column * scale[0]), (0, -scale[1], y + row * scale[1])
    else:
        return None
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        notes.append("the file's positions are degrees of longitude and latitude, not lengths")
    return rows if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT else _from_corner(rows)


def _from_corner(rows: Transform) -> Transform:
    return tuple((a, b, c + (a + b) / 2) for a, b, c in rows)


def _scaling(page: Any, bands: int) -> list[Calibration]:
    """Each band's calibration, as GDAL and ImageJ write it."""
    no_data = str(page.tags.valueof(_GDAL_NO_DATA, "")).strip().replace(",", ".")
    common = Calibration(missing=float(no_data) if no_data else None)
    imagej = page.parent.imagej_metadata or {}
    if "cf" in imagej:
        if imagej["cf"] != 0:
            raise InputError(
                "ImageJ's calibration of its values is not a straight line; "
                "convert the image to 32-bit in ImageJ, which applies it"
            )
        common = replace(common, gain=float(imagej["c1"]), offset=float(imagej["c0"]))
    stated = [common] * bands
    for item in ElementTree.fromstring(page.tags.valueof(_GDAL_METADATA) or "<none/>"):
        key = {"scale": "gain", "offset": "offset"}.get(item.get("role", ""))
        if key and (band := int(item.get("sample", 0))) < bands:
            given: dict[str, Any] = {key: float(item.text or "")}
            stated[band] = replace(stated[band], **given)
    return stated


def beside(path: Path, *endings: str) -> Path | None:
    """The first side file that adds one of these endings to the name."""
    names = path.name, _unpacked(path).name
    found = (path.with_name(n + e) for n in names for end in endings for e in (end, end.upper()))
    return next(filter(Path.is_file, found), None)


def with_side_files(path: Path, stated: Sequence[Calibration], page: int = 1) -> list[Calibration]:
    """As in GDAL, an .aux.xml file outranks the image's tags, and they outrank a world file."""
    stated, transform = list(stated), stated[0].transform
    if transform is None and page == 1:
        transform = _world_file(path)
    if auxiliary := beside(path, ".aux.xml"):
        with decoding(f"described by {auxiliary.name}", "write that file again, or remove it"):
            root = ElementTree.fromstring(read_text(auxiliary))
            parts = [root] * (page == 1)
            for part in root.iterfind("Subdataset"):
                if re.match(rf"(GTIFF_DIR:)?{page}(:|$)", part.get("name", "")):
                    parts += part.findall("PAMDataset")
            for part in parts:
                if text := part.findtext("GeoTransform"):
                    c, a, b, f, d, e = map(float, text.split(","))
                    transform = _from_corner(((a, b, c), (d, e, f)))
                for entry in part.iterfind("PAMRasterBand"):
                    tags = {"gain": "Scale", "offset": "Offset", "missing": "NoDataValue"}
                    texts = {key: entry.findtext(tag) for key, tag in tags.items()}
                    given: dict[str, Any] = {key: float(t) for key, t in texts.items() if t}
                    if (band := int(entry.get("band", 1)) - 1) < len(stated):
                        stated[band] = replace(stated[band], **given)
    return [replace(each, transform=transform) for each in stated]


def _world_file(path: Path) -> Transform | None:
    image = _unpacked(path)
    suffix = image.suffix.lower()
    world = beside(image.with_suffix(""), f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
    if world is None:
        return None
    with decoding(f"placed by {world.name}", "give that file six numbers, or remove it"):
        a, d, b, e, c, f = map(float, read_text(world).replace(",", ".").split())
    return (a, b, c), (d, e, f)


def _unpacked(path: Path) -> Path:
    """An image may have been packed without its side files."""
    return path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path
