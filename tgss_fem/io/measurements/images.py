"""TIFF and PNG images that hold measured values."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.contents import Calibration, Raster, affine_centres
from tgss_fem.io.measurements.formats import FROM_RASTER, decoding, not_read
from tgss_fem.io.measurements.georeference import side_files, tiff_calibrations, tiff_transform
from tgss_fem.io.measurements.limits import check_count, check_unpacked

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
_LERC = 34887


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
    stated = [Calibration(missing=image.info.get("transparency"))]
    transform, stated = side_files(path, None, stated)
    centres = affine_centres(array.shape, transform) if transform else ()
    return Raster.of(array, centres=centres, calibrations=stated)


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
        masks = [page for page in full_size if page.is_mask]
        bands = _value_bands(pages, tiff.filehandle.size)
        if any(page.compression == _LERC and _has_lerc_mask(page) for page in pages):
            raise not_read(path, "a TIFF with gaps inside its LERC compression", FROM_RASTER)
        first = pages[0]
        stack, stored_page = _stack(tiff, pages)
        transform, stated = side_files(
            path, tiff_transform(first, notes), tiff_calibrations(tiff, first, len(bands))
        )
        # A transform refers to the rows and columns as they are stored.
        turned, down, across = _UPRIGHT[1 if transform else first.tags.valueof(274, 1)]
    size = (first.imagelength, first.imagewidth)
    shape = (*stack, len(bands), *(size[::-1] if turned else size))

    def layer(index: tuple[int, ...]) -> NDArray[Any]:
        number = int(np.ravel_multi_index(index[:-1], stack))
        with _decoding_tiff():
            samples = np.moveaxis(stored_page(number).reshape(first.shaped), -1, 0)
            samples = samples.reshape(-1, *size)
            hidden = (np.delete(samples, bands, axis=0) == 0).any(axis=0)
            if len(masks) == len(pages) and masks[number].shape == size:
                hidden |= masks[number].asarray() == 0
        image = np.ma.array(samples[bands[index[-1]]], mask=hidden)
        return (image.T if turned else image)[::down, ::across]

    def read(index: tuple[int, ...]) -> NDArray[Any]:
        if len(index) >= len(shape) - 2:
            return layer(index[: len(shape) - 2])[index[len(shape) - 2 :]]
        return np.ma.stack([read((*index, i)) for i in range(shape[len(index)])])

    kinds = [f"band {i + 1}" for i in bands] if len(bands) > 1 else []
    return Raster(
        shape=shape,
        read=read,
        centres=affine_centres(size, transform) if transform else (),
        calibrations=stated,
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


def _has_lerc_mask(page: Any) -> bool:
    """tifffile would give 0 for such pixels."""
    from imagecodecs import lerc_decode

    segments = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts)
    return any(data and lerc_decode(data, masks=True)[1] is not None for data, _ in segments)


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
