"""What an image says of its position and of its stored numbers, in tags or in files beside it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.contents import Calibration
from tgss_fem.io.measurements.formats import decoding
from tgss_fem.io.text import read_text

# For x and for y, the (a, b, c) of `affine_centres`.
Transform = list[list[float]]

_PIXEL_SCALE, _TIE_POINTS, _MATRIX = 33550, 33922, 34264
_GDAL_METADATA, _GDAL_NO_DATA = 42112, 42113
_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2


def tiff_transform(page: Any, notes: list[str]) -> Transform | None:
    """GeoTIFF's raster coordinates start at the first pixel's corner, or its centre if a point."""
    scale, ties, matrix = map(page.tags.valueof, (_PIXEL_SCALE, _TIE_POINTS, _MATRIX))
    keys = page.geotiff_tags or {}
    if matrix is not None:
        rows = np.reshape(matrix, (4, 4))[:2, [0, 1, 3]].tolist()
    # Programs disagree on what a negative scale means, so it places nothing.
    elif scale is not None and ties is not None and min(scale[:2]) > 0:
        column, row, _, x, y = np.ravel(ties)[:5]
        rows = [[scale[0], 0, x - column * scale[0]], [0, -scale[1], y + row * scale[1]]]
    else:
        return None
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        notes.append("the file's positions are degrees of longitude and latitude, not lengths")
    return rows if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT else _from_corner(rows)


def _from_corner(rows: Transform) -> Transform:
    return [[a, b, c + (a + b) / 2] for a, b, c in rows]


def tiff_calibrations(tiff: Any, page: Any, bands: int) -> list[Calibration]:
    """Each band's calibration, as GDAL and ImageJ write it."""
    no_data = str(page.tags.valueof(_GDAL_NO_DATA, "")).strip().replace(",", ".")
    common = Calibration(missing=float(no_data) if no_data else None)
    imagej = tiff.imagej_metadata or {}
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
            stated[band] = replace(stated[band], **{key: float(item.text or "")})
    return stated


def side_files(
    path: Path, transform: Transform | None, stated: Sequence[Calibration]
) -> tuple[Transform | None, list[Calibration]]:
    """As in GDAL, an .aux.xml file outranks the image's tags, and they outrank a world file."""
    stated, suffix = list(stated), path.suffix.lower()
    for ending in (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld"):
        for world in (path.with_name(path.stem + end) for end in (ending, ending.upper())):
            if transform is None and world.is_file():
                with decoding(
                    f"placed by {world.name}", "give that file six numbers, or remove it"
                ):
                    a, d, b, e, c, f = map(float, read_text(world).replace(",", ".").split())
                transform = [[a, b, c], [d, e, f]]
    if (auxiliary := path.with_name(path.name + ".aux.xml")).is_file():
        with decoding(f"described by {auxiliary.name}", "write that file again, or remove it"):
            root = ElementTree.fromstring(read_text(auxiliary))
            if text := root.findtext("GeoTransform"):
                c, a, b, f, d, e = map(float, text.split(","))
                transform = _from_corner([[a, b, c], [d, e, f]])
            for entry in root.iterfind("PAMRasterBand"):
                tags = {"gain": "Scale", "offset": "Offset", "missing": "NoDataValue"}
                given = {key: float(t) for key, tag in tags.items() if (t := entry.findtext(tag))}
                if (band := int(entry.get("band", 1)) - 1) < len(stated):
                    stated[band] = replace(stated[band], **given)
    return transform, stated
