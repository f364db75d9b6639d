"""Which triangle each pixel shows.

Found once, it makes a picture of any array a matter of indexing, with no OpenGL. Matplotlib would
go through all triangles again for each picture, and cannot hide one behind another.
"""

import numpy as np

from tgss_fem.io.results.stored import Array

_SLACK = 1e-9  # so that a pixel's centre on an edge belongs to both sides, and not to neither


def _ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """Every whole number from first[i] to last[i], and the i of each."""
    counts = np.maximum(last - first + 1, 0).astype(np.int64)
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owners)) + (first - np.cumsum(counts) + counts)[owners], owners


class Raster:
    """Args:
    x, y: The corners of the triangles, with shape (3, n). Pixel (i, j) has its centre at (j, i).
    nearness: At the corners. Where triangles overlap, the nearest is seen.

    Attributes:
        pixels: Those that show a triangle, as indices into the flat image.
        triangles, weights: For each of them, the triangle and the barycentric coordinates (3, m).
    """

    def __init__(
        self, x: Array, y: Array, shape: tuple[int, int], nearness: Array | None = None
    ) -> None:
        self.shape = height, width = shape
        area = (x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])
        first = np.ceil(y.min(axis=0) - _SLACK).clip(0)
        last = np.floor(y.max(axis=0) + _SLACK).clip(max=height - 1)
        rows, triangles = _ranges(first, np.where(np.abs(area) > _SLACK, last, -1))
        # Along a row, each barycentric coordinate is offset + slope · column, and must be ≥ 0.
        x, y = x.take(triangles, axis=1), y.take(triangles, axis=1) - rows
        x1, x2, y1, y2 = x[[1, 2, 0]], x[[2, 0, 1]], y[[1, 2, 0]], y[[2, 0, 1]]
        offset, slope = (x1 * y2 - x2 * y1) / area[triangles], (y1 - y2) / area[triangles]
        zeros = -(offset + _SLACK) / np.where(slope == 0, 1, slope)
        first = np.ceil(np.where(slope > 0, zeros, 0).max(axis=0).clip(0, width))
        last = np.floor(np.where(slope < 0, zeros, width).min(axis=0).clip(-1, width - 1))
        columns, spans = _ranges(first, last)
        pixels = (rows[spans] * width + columns).astype(np.int64)
        triangles, weights = triangles[spans], offset[:, spans] + slope[:, spans] * columns
        if nearness is not None:
            order = np.argsort(-np.sum(weights * nearness[:, triangles], axis=0))
            seen = order[np.unique(pixels[order], return_index=True)[1]]
            pixels, triangles, weights = pixels[seen], triangles[seen], weights[:, seen]
        self.pixels, self.triangles, self.weights = pixels, triangles, weights

    def image(self, values: Array) -> Array:
        """From a value for each of `pixels`; NaN where there is no triangle."""
        image = np.full(self.shape, np.nan)
        image.ravel()[self.pixels] = values
        return image
