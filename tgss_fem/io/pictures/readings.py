"""Values at the sensors: as an image where they lie on a grid, and else as dots."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from PIL import Image

from tgss_fem.io.pictures.body import Body, spanned_axes
from tgss_fem.io.pictures.canvas import BLUE, GREY, RED, Canvas, Window, face_windows, windows
from tgss_fem.io.pictures.maps import line_chart, show_space, show_view, value_chart
from tgss_fem.io.pictures.overlays import MOST_DOTS, Overlay, thinned
from tgss_fem.io.pictures.scales import Scale
from tgss_fem.io.results.stored import Array

_MOST_POINTS = 8000
_AREA = 250**2  # in pixels, that dots take in space or along a curve
# Points are an image if they fill at least this share of the grid that their coordinates span.
_FILLED = 0.25
# A ball's surface is nowhere nearer to its middle than 1/√3 of its box's half-width.
_HOLLOW = 0.55
OUTLIER: dict[str, Any] = {"marker": "o", "ls": "", "mfc": "none", "mec": RED, "mew": 1.6, "ms": 10}


@dataclass(frozen=True)
class _Grid:
    """The distinct coordinates along each of the three axes, and each point's place among them."""

    lines: list[Array]
    indices: list[Array]

    def edges(self, axis: int) -> Array:
        x = self.lines[axis]
        return np.concatenate(
            [[1.5 * x[0] - x[1] / 2], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - x[-2] / 2]]
        )


class Sensors:
    """Points (n, 3), which may lie outside the body."""

    def __init__(self, body: Body, points: Array) -> None:
        self._body, self._points = body, points
        self._low = np.minimum(body.low, [x.min() for x in points.T])
        self._high = np.maximum(body.high, [x.max() for x in points.T])
        self._beyond = any((self._high - self._low > 1.02 * (body.high - body.low))[body.axes])
        self._axes = [axis for axis in spanned_axes(points) if axis in body.axes]
        self._grid = self._as_grid() if len(points) > MOST_DOTS and len(self._axes) > 1 else None

    @cached_property
    def hide_each_other(self) -> bool:
        """As repeated readings do, and those of one set of electrodes."""
        if len(self._body.axes) == 1:
            return False
        steps = np.round((self._points - self._low) / (self._high - self._low).max() * 2**20)
        return len(np.unique(steps.astype(int) @ [2**42, 2**21, 1])) < 0.75 * len(steps)

    def shown(self, values: Array) -> Array | None:
        """The values, if they are drawn as colours."""
        return None if self.hide_each_other or len(self._body.axes) == 1 else values

    def _as_grid(self) -> _Grid | None:
        lines, indices = [], []
        for axis, x in enumerate(self._points.T):
            steps = (
                np.round((x - x.min()) / np.ptp(x) * 1e6 + 0.3819) if axis in self._axes else 0 * x
            )
            _, first, index = np.unique(steps, return_index=True, return_inverse=True)
            lines.append(x[first])
            indices.append(index)
        size = np.prod([float(len(each)) for each in lines])
        return _Grid(lines, indices) if len(self._points) >= _FILLED * size else None

    def draw(
        self,
        title: str,
        values: Array,
        scale: Scale,
        outliers: Array | None = None,
        overlay: Overlay | None = None,
    ) -> Image.Image:
        body, overlay, given = self._body, overlay or Overlay(), values
        canvas = Canvas(title, body.unit)
        wild = np.flatnonzero([] if outliers is None else outliers)
        wild = wild[thinned(len(wild), MOST_DOTS)]
        values, some = np.clip(values, scale.low, scale.high), thinned(len(values), _MOST_POINTS)
        if self.hide_each_other:
            axes = value_chart(canvas, "measurement, in the order given", scale)
            axes.plot(some + 1, values[some], "o", color=BLUE, ms=_size(len(some), _AREA) * 0.6)
            _ring(canvas, axes, np.column_stack([wild + 1, values[wild]]))
            return canvas.image()
        if len(body.axes) == 1:
            axes, x = line_chart(canvas, body, scale, overlay), self._points[:, body.axes[0]]
            if self._beyond:
                ends = body.low[body.axes[0]], body.high[body.axes[0]]
                canvas.legend["the mesh"] = axes.axvspan(*ends, color="#dde1e6", zorder=0)
            axes.plot(x[some], values[some], "o", color=BLUE, ms=_size(len(some), _AREA) * 0.6)
            _ring(canvas, axes, np.column_stack([x, values])[wild])
            return canvas.image()
        if len(body.axes) == 2 or len(self._axes) == 2:
            axes, window = self._plane(canvas, overlay)
            self._fill(axes, window, values, scale, np.arange(len(values)))
            _ring(canvas, axes, self._points[wild][:, window.axes])
        elif parts := [*self._faces(canvas)] or [*self._layers(canvas, overlay)]:
            for axes, window, chosen in parts:
                self._fill(axes, window, values, scale, chosen)
                _ring(canvas, axes, self._points[np.intersect1d(wild, chosen)][:, window.axes])
        else:
            axes = show_space(canvas, body, np.array([self._low, self._high]))
            axes.scatter(*self._points[some].T, depthshade=False, **_dots(values[some], scale))
            _ring(canvas, axes, self._points[wild])
        canvas.key(scale, given)
        return canvas.image()

    def _plane(self, canvas: Canvas, overlay: Overlay) -> tuple[Axes, Window]:
        body = self._body
        if flat := len(body.axes) == 2:
            (view,) = body.views
            if self._beyond:
                view = body.view(*windows(self._low, self._high, body.axes))
            axes, window = show_view(canvas, view, shaded=True), view.window
            overlay.on_view(canvas, axes, body, view)
        else:
            (window,) = windows(self._low, self._high, self._axes)
            axes = canvas.map(window, body.plane(self._points[0], window.normal))
            overlay.on_face(canvas, axes, body, list(window.axes))
        if self._beyond or not flat:
            low, sides = (each[list(window.axes)] for each in (body.low, body.high - body.low))
            frame = Rectangle(low, *sides, fill=False, color="#00a6dd", linestyle="--", zorder=4)
            canvas.legend["extent of the mesh"] = axes.add_patch(frame)
        return axes, window

    def _faces(self, canvas: Canvas) -> Iterator[tuple[Axes, Window, Array]]:
        """If the points surround the body: each side, with the points that are nearest to it."""
        offsets = (2 * self._points - self._low - self._high) / (self._high - self._low)
        if len(self._axes) < 3 or np.abs(offsets).max(axis=1).min() < _HOLLOW:
            return
        facing = np.abs(offsets).argmax(axis=1)
        for normal, row in enumerate(face_windows(self._low, self._high)):
            for sign, side, window in zip((-1, 1), ("low", "high"), row, strict=True):
                chosen = np.flatnonzero((facing == normal) & (sign * offsets[:, normal] > 0))
                planes = {self._body.plane(p, normal) for p in self._points[chosen[:MOST_DOTS]]}
                title = planes.pop() if len(planes) == 1 else f"{side} {'xyz'[normal]}"
                yield canvas.map(window, title), window, chosen

    def _layers(self, canvas: Canvas, overlay: Overlay) -> Iterator[tuple[Axes, Window, Array]]:
        """The three of a voxel image that are nearest to the body's cuts, with their points."""
        body, grid = self._body, self._grid
        if grid is None:
            return
        for window, view in zip(windows(self._low, self._high, body.axes), body.views, strict=True):
            normal = window.normal
            layer = np.argmin(np.abs(grid.lines[normal] - body.focus[normal]))
            chosen = np.flatnonzero(grid.indices[normal] == layer)
            axes = canvas.map(window, body.plane(self._points[chosen[0]], normal))
            overlay.on_view(canvas, axes, body, view)
            yield axes, window, chosen

    def _fill(self, axes: Axes, window: Window, values: Array, scale: Scale, chosen: Array) -> None:
        if (grid := self._grid) is None:
            some = chosen[thinned(len(chosen), _MOST_POINTS)]
            style = _dots(values[some], scale, window.width * window.height)
            axes.scatter(*self._points[some][:, window.axes].T, **style)
            return
        across, up = window.axes
        image = np.full((len(grid.lines[up]), len(grid.lines[across])), np.nan)
        image[grid.indices[up][chosen], grid.indices[across][chosen]] = values[chosen]
        limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
        edges = grid.edges(across), grid.edges(up)
        axes.pcolorfast(*edges, np.ma.masked_invalid(image), cmap=scale.colours, norm=scale.norm)
        axes.set(**limits)


def _size(count: int, area: float) -> float:
    """The diameter in points of a dot among so many, on so many pixels."""
    return float(np.clip(0.33 * np.sqrt(area / max(count, 1)), 2, 9))


def _dots(values: Array, scale: Scale, area: float = _AREA) -> dict[str, Any]:
    style = {"s": _size(len(values), area) ** 2, "edgecolors": GREY, "zorder": 3}
    style["linewidths"] = 0.5 if len(values) <= MOST_DOTS else 0
    return style | {"c": values, "cmap": scale.colours, "norm": scale.norm}


def _ring(canvas: Canvas, axes: Axes, outliers: Array) -> None:
    if len(outliers):
        rim: dict[str, Any] = {**OUTLIER, "mec": "white", "mew": 3.2}
        axes.plot(*outliers.T, zorder=6, **rim)
        (canvas.legend["outlier, left out"],) = axes.plot(*outliers.T, zorder=6, **OUTLIER)
