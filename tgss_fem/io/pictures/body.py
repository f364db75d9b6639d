"""A mesh with its arrays, and the flat views in which it is drawn."""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyvista

from tgss_fem.io.pictures.canvas import Window, windows
from tgss_fem.io.pictures.raster import Raster
from tgss_fem.io.results.stored import Array
from tgss_fem.io.results.wording import place_text, with_unit

type Arrays = Callable[[str], Array]
"""An array of the mesh by its name: at the nodes, the cells, or the pixels of a view."""
type Quantity = Callable[[Arrays], Array]

_LINE_WIDTH = 7  # in pixels, of the cells of a network
_MOST_SAMPLES = 3000
# A cut stays this share of the body's width inside it, and off the nodes of a regular grid.
_INSET, _OFF_GRID = 0.051, 1e-6
_STRIDE = 13  # in pixels, between those of a sample
_SPECK = 0.1  # of the body's length


def named(name: str) -> Quantity:
    return lambda arrays: arrays(name)


def spanned_axes(points: Array) -> list[int]:
    sides = np.array([np.ptp(x) for x in points.T])
    return np.flatnonzero(sides > 1e-9 * sides.max()).tolist()


class View:
    """Lines, triangles or quadrilaterals, projected into a window.

    Args:
        cells: The corners of the surface's cells.
        side: 1 or −1 to look from that end of the window's normal, if cells can hide each other.
    """

    def __init__(
        self, window: Window, surface: Any, cells: Array, title: str = "", side: int = 0
    ) -> None:
        self.window, self.surface, self.title = window, surface, title
        points, size = np.asarray(surface.points).reshape(-1, 3), [window.width, window.height]
        x, y = ((points[:, window.axes] - window.low) / (window.high - window.low) * size - 0.5).T
        corners = np.ascontiguousarray(cells.T)
        x, y = x[corners], y[corners]
        if len(corners) == 2:  # a line becomes a ribbon
            length = np.maximum(np.hypot(x[1] - x[0], y[1] - y[0]), 1e-300)
            half = np.array([[1], [1], [-1], [-1]]) * _LINE_WIDTH / 2 / length
            ring = [0, 1, 1, 0]
            x, y = x[ring] + half * (y[0] - y[1]), y[ring] + half * (x[1] - x[0])
            corners = corners[ring]
        if len(corners) == 4:
            corners, x, y = (np.hstack([a[:3], a[[0, 2, 3]]]) for a in (corners, x, y))
        nearness = side * points[:, window.normal][corners] if side else None
        self._raster = raster = Raster(x, y, (window.height, window.width), nearness)
        self._corners = corners[:, raster.triangles]
        self._cells = raster.triangles % max(len(cells), 1)

    def _arrays(self, name: str, stride: int = 1) -> Array:
        if name in self.surface.cell_data:
            return np.asarray(self.surface.cell_data[name])[self._cells[::stride]]
        first, *others = np.asarray(self.surface.point_data[name])[self._corners[:, ::stride]]
        # Written so that a constant stays exactly that.
        return first + np.sum(self._raster.weights[1:, ::stride] * (others - first), axis=0)

    def image(self, quantity: Quantity) -> Array:
        """NaN outside the mesh."""
        return self._raster.image(quantity(self._arrays) if len(self._cells) else np.empty(0))

    def sample(self, quantity: Quantity) -> Array:
        """Its values at pixels that are spread evenly over the mesh."""
        return quantity(partial(self._arrays, stride=_STRIDE)) if len(self._cells) else np.empty(0)

    def curve(self, quantity: Quantity, through: Array, along: int) -> tuple[Array, Array]:
        """Its values on the row (`along` = 0) or column of pixels that is nearest to a point."""
        window, across = self.window, 1 - along
        image, inside = (a.T if along else a for a in (self.image(quantity), self.inside))
        rows = np.flatnonzero(inside.any(axis=1))
        levels, places = (
            window.low[i] + (np.arange(count) + 0.5) / count * (window.high - window.low)[i]
            for i, count in zip((across, along), image.shape, strict=True)
        )
        return places, image[rows[np.argmin(np.abs(levels[rows] - through[window.axes[across]]))]]

    def cell_edges(self) -> Array:
        """The pixels at which another cell begins; none if that would be most of them."""
        cells = self._raster.image(self._cells)
        edges = sum(np.abs(np.diff(cells, axis=axis, prepend=np.nan)) > 0 for axis in (0, 1)) > 0
        return edges & (np.sum(edges) < 0.7 * self.inside.sum())

    @cached_property
    def inside(self) -> Array:
        return ~np.isnan(self._raster.image(np.zeros(len(self._cells))))


class Body:
    """A flat mesh is seen from above, a solid in three cuts, and any other from three sides.

    Attributes:
        axes: The coordinate axes along which it extends. With one, there are curves and no views.
        focus: Where the cuts meet, or what the sides face.
        unit: That of its coordinates, if it is known.
    """

    def __init__(self, path: Path, unit: str | None = None) -> None:
        self.unit = unit
        self.mesh = mesh = pyvista.read(path)
        self.points, self.dimension = np.asarray(mesh.points), mesh.get_cell(0).dimension
        self.cells: Array = np.asarray(mesh.cell_connectivity).reshape(mesh.n_cells, -1)
        self.low, self.high = np.reshape(mesh.bounds, (3, 2)).T
        self.axes, self.focus = spanned_axes(self.points), (self.low + self.high) / 2
        self._length = float((self.high - self.low).max())

    def __contains__(self, name: str) -> bool:
        return name in self.mesh.point_data or name in self.mesh.cell_data

    def __call__(self, name: str) -> Array:
        return np.asarray(self.mesh[name])

    def middle_of(self, nodes: Array) -> int:
        """The one of them that is nearest to their centre."""
        offsets = self.points[nodes] - self.points[nodes].mean(axis=0)
        return int(nodes[np.argmin(np.linalg.norm(offsets, axis=1))])

    def look_among(self, nodes: Array) -> None:
        self.focus = self.points[self.middle_of(nodes)]
        for name in ("views", "outline"):
            vars(self).pop(name, None)

    def close_in_on(self, points: Array) -> bool:
        """Show only the part of a flat mesh around these points, if they would else be a speck, as
        wells are in an aquifer that passes for endless. Returns whether it does.
        """
        low, high = points.min(axis=0), points.max(axis=0)
        size = float((high - low).max())
        if len(self.axes) != 2 or not 0 < size < _SPECK * self._length:
            return False
        middle = (low + high) / 2
        self.low, self.high = (
            np.clip(middle + side, self.low, self.high) for side in (-size, size)
        )
        self._length = 2 * size
        vars(self).pop("views", None)
        return True

    def place(self, point: Array) -> str:
        if len(self.axes) == 1:
            return self.plane(point, self.axes[0])
        coordinates = (place_text(point[axis], self._length) for axis in self.axes)
        return with_unit(f"({', '.join(coordinates)})", self.unit)

    def plane(self, point: Array, normal: int) -> str:
        return with_unit(f"{'xyz'[normal]} = {place_text(point[normal], self._length)}", self.unit)

    def shown(self, *names: str) -> Array | None:
        """An even sample of what the views show of these arrays. A curve needs no colour scale."""
        if len(self.axes) == 1:
            return None
        return np.concatenate([view.sample(named(name)) for name in names for view in self.views])

    @cached_property
    def shares(self) -> Array:
        """The part of the domain that each node stands for."""
        kind = ["Length", "Area", "Volume"][self.dimension - 1]
        bare = pyvista.UnstructuredGrid()
        bare.copy_structure(self.mesh)
        sizes = np.repeat(np.abs(bare.compute_cell_sizes()[kind]), self.cells.shape[1])
        return np.bincount(self.cells.ravel(), sizes, len(self.points)) / sizes.sum()

    @cached_property
    def views(self) -> list[View]:
        return [self.view(window) for window in windows(self.low, self.high, self.axes)]

    def view(self, window: Window) -> View:
        if len(self.axes) == 2:
            return View(window, self.mesh, self.cells)
        normal, name = window.normal, "xyz"[window.normal]
        if self.dimension < 3:
            side = 1 if 2 * self.focus[normal] >= self.low[normal] + self.high[normal] else -1
            return View(window, self.mesh, self.cells, f"from {' +−'[side]}{name}", side)
        sides = self.high - self.low
        origin = np.clip(self.focus, self.low + _INSET * sides, self.high - _INSET * sides)
        cut = self.mesh.slice(name, origin=origin + _OFF_GRID * sides, generate_triangles=True)
        return View(window, cut, np.reshape(cut.faces, (-1, 4))[:, 1:], self.plane(origin, normal))

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """On a straight line: cells from left to right, and the two nodes of each."""
        x = self.points[:, self.axes[0]]
        cells = np.argsort(x[self.cells].sum(axis=1))[:: -(-len(self.cells) // _MOST_SAMPLES)]
        ends = self.cells[cells]
        return np.repeat(cells, 2), np.take_along_axis(ends, np.argsort(x[ends]), 1).ravel()

    def curve(self, quantity: Quantity) -> tuple[Array, Array]:
        cells, nodes = self._ends
        values = quantity(lambda name: self(name)[cells if name in self.mesh.cell_data else nodes])
        return self.points[nodes, self.axes[0]], values

    def edges_among(self, nodes: list[int], outer: bool) -> Array:
        """In a flat mesh, the pairs of these nodes that an edge joins; or an outer edge."""
        chosen = np.zeros(len(self.points), dtype=bool)
        chosen[nodes] = True
        cells = self.cells[chosen[self.cells].sum(axis=1) > 1]
        edges = np.stack([cells, np.roll(cells, 1, axis=1)], axis=2).reshape(-1, 2)
        edges = np.sort(edges[chosen[edges].all(axis=1)])
        edges, cells_at = np.unique(edges, axis=0, return_counts=True)
        return edges[cells_at == 1] if outer else edges

    @cached_property
    def outline(self) -> Array:
        """Segments (n, 2, 3) that show the shape in space: sharp edges, and three sections."""
        if self.dimension == 1:
            return self.points[self.cells]
        bare = pyvista.UnstructuredGrid()
        bare.copy_structure(self.mesh)
        if self.dimension == 3:
            surfaces = [bare, *(view.surface for view in self.views if view.surface.n_cells)]
            parts = [each.extract_feature_edges(manifold_edges=False) for each in surfaces]
        else:
            sections = (
                bare.slice(name, origin=(self.low + self.high) * 0.5000001) for name in "xyz"
            )
            parts = [bare.extract_feature_edges(manifold_edges=False), *sections]
        return np.concatenate(
            [np.asarray(each.points)[np.reshape(each.lines, (-1, 3))[:, 1:]] for each in parts]
        )
