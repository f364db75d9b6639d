"""TIFF and PNG images that hold measured values."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.contents import Calibration, Raster
from tgss_fem.io.measurements.formats import decoding
from tgss_fem.io.measurements.georeference import has_own_tags, tiff_calibrations, with_side_files
from tgss_fem.io.measurements.limits import check_count, check_unpacked
from tgss_fem.io.measurements.masks import by_band, hidden_by, mask_pages, segment_gaps, side_mask

_COLOURS = (
    "holds colours, not measured values; export the radiometric data as one channel of floats "
    "or 16-bit integers, or as a CSV matrix"
)
# For each Orientation tag: whether to transpose, then the steps along rows and columns.
_UPRIGHT = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
_GREYS, _ALPHAS = (0, 1), (1, 2)  # of the tags PhotometricInterpretation and ExtraSamples


def read_png(path: Path, file: BinaryIO) -> Raster:
    from PIL import PngImagePlugin

    depth, colour_type = file.read(26)[24:].ljust(2, b"\0")
    file.seek(0)
    with decoding("a PNG image", "export or copy it again"):
        image = PngImagePlugin.PngImageFile(file)
        if colour_type or depth < 8:
            raise InputError(_COLOURS)
        if image.n_frames > 1:
            raise InputError(f"is an animation of {image.n_frames} frames; save them as a TIFF")
        check_count(image.size[::-1])
        array = np.asarray(image)
    stated = with_side_files(path, [Calibration(missing=image.info.get("transparency"))])
    return Raster.of(np.ma.array(array, mask=side_mask(path, array.shape)[0]), calibrations=stated)


def _decoding_tiff() -> AbstractContextManager[None]:
    return decoding("a TIFF", "export or copy it again", logger="tifffile")


def read_tiff(path: Path, file: BinaryIO) -> Raster:
    """The stored numbers, upright, indexed [page, band, row, column]."""
    import tifffile

    notes: list[str] = []
    with _decoding_tiff():
        # An OME-TIFF would draw in the other files that it names.
        tiff = tifffile.TiffFile(file, name=path.name, is_ome=False)
        full_size = [page.aspage() for page in tiff.pages]
        full_size = [page for page in full_size if not page.is_reduced] or full_size[:1]
        pages = [page for page in full_size if not page.is_mask]
        bands = _value_bands(pages, tiff.filehandle.size)
        first, masks = pages[0], mask_pages(full_size)
        stack, stored_page = _stack(tiff, pages)
        stated = tiff_calibrations(path, pages, len(bands), notes)
        # A transform refers to the rows and columns as they are stored.
        placed = any(page[0].transform for page in stated)
        turned, down, across = _UPRIGHT[1 if placed else first.tags.valueof(274, 1)]
    size = (first.imagelength, first.imagewidth)
    shape = (*stack, len(bands), *(size[::-1] if turned else size))
    stated *= math.prod(stack) // len(pages)

    def layer(index: tuple[int, ...]) -> NDArray[Any]:
        number, band = int(np.ravel_multi_index(index[:-1], stack)), bands[index[-1]]
        page, mask = pages[number % len(pages)], masks[number % len(pages)]
        if has_own_tags(first) and not has_own_tags(page):
            notes.append("pages that state no place, scale or no-data value take those of page 1")
        with _decoding_tiff():
            samples = by_band(first, stored_page(number))
            omitted, hidden = segment_gaps(path, page)
            hidden |= (np.delete(samples, bands, axis=0) == 0).any(axis=0)
            if mask is not None:
                hidden |= hidden_by(mask, size)
            elif number == 0:
                hidden |= side_mask(path, size)
        if stated[number][index[-1]].missing is not None:
            hidden |= omitted
        elif (omitted & ~hidden)[band].any():  # GDAL then omits the tiles that are all 0.
            notes.append(
                "the file omits tiles and states no no-data value, so their pixels are 0; "
                "if they are gaps, set missing = 0 in data"
            )
        image = np.ma.array(samples[band], mask=hidden[band])
        return (image.T if turned else image)[::down, ::across]

    def read(index: tuple[int, ...]) -> NDArray[Any]:
        if len(index) >= len(shape) - 2:
            return layer(index[: len(shape) - 2])[index[len(shape) - 2 :]]
        return np.ma.stack([read((*index, i)) for i in range(shape[len(index)])])

    kinds = [f"band {i + 1}" for i in bands] if len(bands) > 1 else []
    return Raster(
        shape=shape,
        read=read,
        calibrations=[band for page in stated for band in page],
        names=kinds or [f"page {i + 1}" for i in range(math.prod(stack))],
        notes=notes,
    )


def _value_bands(pages: list[Any], file_size: int) -> list[int]:
    """The samples of a pixel that are no transparency, once the pages are known to be readable."""
    first = pages[0]
    for number, page in enumerate(pages, 1):
        if page.tags.valueof(262, 1) not in _GREYS:
            raise InputError(_COLOURS)
        check_count((page.imagelength, page.imagewidth))
        check_unpacked(max(page.nbytes, math.prod(page.chunks) * page.dtype.itemsize))
        if _layout(page) != _layout(first):
            raise InputError(
                f"page {number} differs from page 1 in size, type or orientation; "
                "save the one that is wanted as a file of its own"
            )
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file_size:
            raise ValueError("it is cut off")
    if first.imagedepth > 1:
        raise InputError("holds a volume in one page; save it with a page for each slice")
    extra = [0] * (first.samplesperpixel - len(first.extrasamples)) + list(first.extrasamples)
    return [band for band, kind in enumerate(extra) if kind not in _ALPHAS]


def _layout(page: Any) -> tuple[Any, ...]:
    return page.shaped, page.dtype, page.tags.valueof(274, 1)


def _stack(tiff: Any, pages: list[Any]) -> tuple[tuple[int, ...], Callable[[int], NDArray[Any]]]:
    """How the pages are arranged, such as times by slices, and a reader of the page of a number."""
    first, series = pages[0], tiff.series[0]
    stack = tuple(series.shape[: series.axes.find("Y")]) if "Y" in series.axes else ()
    if series.is_truncated:  # ImageJ describes only the first page of a large stack.
        kind = np.dtype(first.dtype).newbyteorder(tiff.byteorder)

        def stored_page(number: int) -> NDArray[Any]:
            tiff.filehandle.seek(series.dataoffset + number * first.nbytes)
            return tiff.filehandle.read_array(kind, first.size)

        if series.dataoffset + series.nbytes > tiff.filehandle.size:
            raise ValueError("it is cut off")
        return (series.size // first.size,), stored_page
    stack = stack if stack and math.prod(stack) == len(pages) else (len(pages),)
    return stack, lambda number: pages[number].asarray(maxworkers=1)
