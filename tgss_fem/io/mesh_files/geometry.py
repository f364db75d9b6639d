"""Which cells are flat or tangled, judged in a way that no unit or shift changes."""

import numpy as np

from . import shapes

# Cells are judged in batches that fit the processor's cache.
_BATCH = 8192
# A cell is flat if thinner than this share of its size, or than the rounding of its coordinates.
_THINNEST = 1e-12
_ROUNDING = 8 * np.finfo(np.float64).eps
# Each corner and the corners next to it, in right-handed order.
_FRAMES = {
    shapes.INTERVAL: [(0, 1)],
    shapes.TRIANGLE: [(0, 1, 2)],
    shapes.QUADRILATERAL: [(0, 1, 3), (1, 2, 0), (2, 3, 1), (3, 0, 2)],
    shapes.TETRAHEDRON: [(0, 1, 2, 3)],
    shapes.HEXAHEDRON: [
        *[(0, 1, 3, 4), (1, 2, 0, 5), (2, 3, 1, 6), (3, 0, 2, 7)],
        *[(4, 7, 5, 0), (5, 4, 6, 1), (6, 5, 7, 2), (7, 6, 4, 3)],
    ],
}


def in_three_dimensions(points: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(points), 3))
    padded[:, : points.shape[1]] = points
    return padded


def corner_signs(points: np.ndarray, shape: shapes.Shape, cells: np.ndarray) -> np.ndarray:
    """The sign of the Jacobian at each corner (one for a simplex); 0 where it is only noise."""
    frames = np.array(_FRAMES[shape]).T
    # Coordinates first and cells last, so that all arithmetic runs along contiguous rows.
    coordinates = np.ascontiguousarray(points.T) / (np.abs(points).max() or 1)
    signs = np.empty((len(cells), frames.shape[1]), np.int8)
    for start in range(0, len(cells), _BATCH):
        corners = coordinates.take(cells[start : start + _BATCH].T, axis=1)
        edges = [corners[:, ends] - corners[:, frames[0]] for ends in frames[1:]]
        lengths = [_norm(edge) for edge in edges]
        slack = _THINNEST * np.max(lengths, axis=0) + _ROUNDING * np.abs(corners[:, 0]).max(axis=0)
        if shape.dimension == 1:
            jacobian = lengths[0]
        elif shape.dimension == 2:
            jacobian = _surface_jacobian(_cross(*edges))
            slack = slack * (lengths[0] + lengths[1])
        else:
            jacobian = (_cross(edges[0], edges[1]) * edges[2]).sum(axis=0)
            slack = slack * (lengths[0] * (lengths[1] + lengths[2]) + lengths[1] * lengths[2])
        signs[start : start + _BATCH] = (np.sign(jacobian) * (np.abs(jacobian) > slack)).T
    return signs


def _surface_jacobian(normals: np.ndarray) -> np.ndarray:
    """A surface has no sign of its own, so measure against the cell's largest corner normal."""
    sizes = _norm(normals)
    if len(sizes) == 1:
        return sizes
    largest = np.take_along_axis(normals, sizes.argmax(axis=0)[None, None], axis=1)
    return np.copysign(sizes, (normals * largest).sum(axis=0))


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt((vectors * vectors).sum(axis=0))


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def split_quadrilaterals(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles that cover the quadrilaterals, and the quadrilateral that each comes from."""
    signs = corner_signs(points, shapes.QUADRILATERAL, cells)
    first, second = (
        np.linalg.norm(points[cells[:, k]] - points[cells[:, k + 2]], axis=1) for k in (0, 1)
    )
    # The shorter diagonal, unless a corner of 180 degrees or more has to be cut.
    first_fits, second_fits = signs[:, 1] * signs[:, 3] > 0, signs[:, 0] * signs[:, 2] > 0
    use_first = np.where(first_fits == second_fits, first <= second, first_fits)
    turned = np.where(use_first[:, None], cells, np.roll(cells, -1, axis=1))
    triangles = turned[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    parents = np.repeat(np.arange(len(cells)), 2)
    # Half of a collapsed quadrilateral is only an edge.
    is_edge = (triangles == np.roll(triangles, 1, axis=1)).any(axis=1)
    keep = ~(is_edge & is_collapsed(cells)[parents])
    return triangles[keep], parents[keep]


def is_collapsed(quadrilaterals: np.ndarray) -> np.ndarray:
    """Which are triangles, written with one node twice in a row."""
    return (quadrilaterals == np.roll(quadrilaterals, 1, axis=1)).sum(axis=1) == 1
