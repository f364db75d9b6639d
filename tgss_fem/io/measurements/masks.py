"""The pixels that an image leaves out or hides, as booleans indexed [band, row, column]."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tgss_fem.io.measurements.formats import FROM_RASTER, decoding, not_read
from tgss_fem.io.measurements.georeference import beside
from tgss_fem.io.measurements.limits import dimensions

Mask = NDArray[np.bool_]

_LERC = 34887  # of the tag Compression


def by_band(page: Any, stored: NDArray[Any]) -> NDArray[Any]:
    """The numbers of a TIFF page, whether it interleaves its bands or not."""
    bands = np.moveaxis(stored.reshape(page.shaped), -1, 0)
    return bands.reshape(-1, page.imagelength, page.imagewidth)


def segment_gaps(path: Path, page: Any) -> tuple[Mask, Mask]:
    """The pixels of omitted tiles or strips, and those that LERC hides. tifffile gives both 0."""
    omitted, hidden = np.zeros((2, *page.shaped), bool)
    rows, columns = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, 0)
    for index, (start, size) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        if size and page.compression != _LERC:
            continue
        _, (plane, _, top, left, _), _ = page.decode(None, index)
        region = np.s_[plane, 0, top : top + rows, left : left + (columns or page.imagewidth)]
        if not size:
            omitted[region] = True
            continue
        from imagecodecs import lerc_decode

        page.parent.filehandle.seek(start)
        valid = lerc_decode(page.parent.filehandle.read(size), masks=True)[1]
        if valid is not None:
            if valid.ndim > 2:  # tifffile would mix up the bands.
                raise not_read(path, "a LERC TIFF whose bands differ in their gaps", FROM_RASTER)
            height, width, _ = hidden[region].shape
            hidden[region] = ~valid[:height, :width, None]
    return by_band(page, omitted), by_band(page, hidden)


def mask_pages(full_size: Sequence[Any]) -> list[Any]:
    """For each page of values, its mask or None. A mask follows its page, or is a SubIFD of it."""
    masks = [page for page in full_size if page.is_mask]
    if 2 * len(masks) == len(full_size):
        return masks
    return [
        next((m for m in (after, *(page.pages or ())) if m.is_mask and not m.is_reduced), None)
        for page, after in zip(full_size, [*full_size[1:], full_size[-1]], strict=True)
        if not page.is_mask
    ]


def hidden_by(mask: Any, size: Sequence[int]) -> Mask:
    """A mask is a TIFF page with zeros at the gaps, of one band or of one for each band."""
    if (own := (mask.imagelength, mask.imagewidth)) != tuple(size):
        raise ValueError(f"its mask has {dimensions(own)} pixels, not {dimensions(size)}")
    return by_band(mask, mask.asarray(maxworkers=1)) == 0


def side_mask(path: Path, size: Sequence[int]) -> Mask:
    """What GDAL's .msk file beside the image hides, if there is one."""
    if (side := beside(path, ".msk")) is None:
        return np.zeros((1, *size), bool)
    import tifffile

    remedy = "write that file again, or remove it"
    with decoding(f"masked by {side.name}", remedy, "tifffile"), tifffile.TiffFile(side) as tiff:
        return hidden_by(tiff.pages[0], size)
