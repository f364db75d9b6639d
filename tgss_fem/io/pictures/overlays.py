"""Sensors, sources and boundary conditions, drawn over other things."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from tgss_fem.io.pictures.body import Body, View
from tgss_fem.io.pictures.canvas import Canvas
from tgss_fem.io.results.stored import Array, Mark
from tgss_fem.quoting import printable

type Groups = Mapping[str, tuple[str, Sequence[Mark]]]
"""By a label for the legend: a colour, and the marks of one kind that have it."""

# More than this would hide what is under them.
MOST_DOTS = 600
_SPECK, _MOST_NAMES = 0.015, 3
_KINDS = {
    "source": ("source", "#e0218a"),
    "point": ("point source", "#e0218a"),
    "flux": ("flux", "#ff7f0e"),
    "transfer": ("transfer", "#2ca02c"),
    "value": ("fixed value", "#00a6dd"),
    "total": ("measured flow", "#000000"),
    "observed": ("direct observation", "#ffd92f"),
    "planned": ("scenario", "#7b3fe4"),
    "quantity": ("quantity", "#000000"),
}
_DOT: dict[str, Any] = {"marker": "o", "ls": "", "mfc": "white", "mec": "black", "mew": 0.6}
# A frame, so that it leaves room for the star of a well at which it was made.
_DIAMOND: dict[str, Any] = {"marker": "D", "ls": "", "ms": 12, "mfc": "none", "mew": 1.5}
_DIAMOND |= {"zorder": 4, "path_effects": [withStroke(linewidth=2.8, foreground="black")]}
# A measured flow lies on a boundary entry, which must show through it.
_DASHED: dict[str, Any] = {"linewidth": 1.2, "linestyle": (0, (2.5, 2.5)), "zorder": 2.5}
_NEW: dict[str, Any] = _DOT | {"ms": 15, "mec": "#d62728", "mew": 2, "zorder": 6, "clip_on": False}
_NUMBER: dict[str, Any] = {"ha": "center", "va": "center_baseline", "size": 9, "zorder": 7}
_STAR: dict[str, Any] = {"marker": "*", "ls": "", "ms": 13, "mec": "white", "mew": 0.7, "zorder": 5}
_SYMBOLS = {
    "point": _STAR,
    "planned": _STAR,
    "observed": _DIAMOND,
    "quantity": _STAR | {"marker": "X", "ms": 9},
}


def thinned(count: int, most: int) -> Array:
    """Indices in no regular pattern, which a grid of points would turn into stripes."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def by_kind(marks: Sequence[Mark], tags: Mapping[str, str] | None = None) -> Groups:
    """A label such as "river (fixed value)" names the marks, if they are few and all have names."""
    groups = {}
    for kind, (label, colour) in _KINDS.items():
        if own := [mark for mark in marks if mark.kind == kind]:
            forecast = kind in ("planned", "quantity")
            names = dict.fromkeys(m.text if forecast else (tags or {}).get(m.key, "") for m in own)
            if all(names) and len(names) <= _MOST_NAMES:
                label = f"{printable(', '.join(names), 32)} ({label})"
            groups[label] = colour, own
    return groups


def add_sources(body: Body, marks: Sequence[Mark]) -> None:
    """As arrays of the mesh, before the first picture, so that its cuts carry them."""
    for mark in marks:
        if mark.kind == "source":
            body.mesh.point_data[mark.key] = np.isin(np.arange(len(body.points)), mark.nodes) * 1.0


def _places(body: Body, marks: Sequence[Mark]) -> Array:
    nodes = np.unique(np.concatenate([np.array(mark.nodes, dtype=int) for mark in marks]))
    points = np.reshape([point for mark in marks for point in mark.points], (-1, 3))
    some = body.points[nodes[thinned(len(nodes), MOST_DOTS)]]
    return np.concatenate([some, points[thinned(len(points), MOST_DOTS)]])


def is_speck(body: Body, *marks: Mark) -> bool:
    """Whether together they span too little of the body to be seen, as a borehole does."""
    return bool(np.all(np.ptp(_places(body, marks), axis=0) <= _SPECK * (body.high - body.low)))


def _line(colour: str, width: float) -> dict[str, Any]:
    """With a white rim, so that it shows on any colour."""
    rim = withStroke(linewidth=width + 1.2, foreground="white")
    return {"colors": colour, "linewidths": width, "path_effects": [rim]}


@dataclass(frozen=True)
class Overlay:
    """Each method adds what it draws to the canvas's legend.

    Attributes:
        sensors, new: The points (n, 3) of the sensors, and of those that a design adds.
    """

    groups: Groups = field(default_factory=dict)
    sensors: Array = field(default_factory=lambda: np.empty((0, 3)))
    new: Array = field(default_factory=lambda: np.empty((0, 3)))

    def _number_new(self, canvas: Canvas, axes: Any, points: Array, **options: Any) -> None:
        if len(points):
            (canvas.legend["new sensor"],) = axes.plot(*points.T, **_NEW, **options)
        for number, point in enumerate(points, start=1):
            axes.text(*point, str(number), **_NUMBER, **options)

    def on_line(self, canvas: Canvas, axes: Axes, body: Body) -> None:
        (axis,), along = body.axes, axes.get_xaxis_transform()
        self._number_new(
            canvas, axes, self.new[:, [axis, axis]] * [1, 0] + [0, 0.1], transform=along
        )
        if 0 < len(x := self.sensors[:, axis]) <= MOST_DOTS:
            (canvas.legend["sensor"],) = axes.plot(x, 0 * x + 0.025, ms=3, transform=along, **_DOT)
        for label, (colour, marks) in self.groups.items():
            x = _places(body, marks)[:, axis]
            y = 0 * x + (0.97 if marks[0].kind == "total" else 0.93)  # above its entry's own mark
            (canvas.legend[label],) = axes.plot(x, y, "v", c=colour, transform=along)

    def on_view(self, canvas: Canvas, axes: Axes, body: Body, view: View) -> None:
        """Of what is in space, a view shows only the outline of the sources that it meets."""
        pair, flat = list(view.window.axes), len(body.axes) == 2
        self._number_new(canvas, axes, self.new[:, pair])
        for label, (colour, marks) in self.groups.items():
            kind = marks[0].kind
            points, tiny = _places(body, marks)[:, pair], is_speck(body, *marks)
            if kind == "source" and not (flat and tiny) and _outline(axes, view, marks, colour):
                canvas.legend[label] = Line2D([], [], color=colour)
            elif flat and kind in _SYMBOLS:
                (canvas.legend[label],) = axes.plot(*points.T, color=colour, **_SYMBOLS[kind])
            elif flat and kind == "total" and not tiny:
                canvas.legend[label] = Line2D([], [], color=colour, **_DASHED)
                for mark in marks:
                    edges = body.edges_among(mark.nodes, outer=not mark.inner)
                    lines = list(body.points[edges][:, :, pair])
                    axes.add_collection(LineCollection(lines, colors=colour, **_DASHED))
            elif flat and (tiny or kind == "source"):
                (canvas.legend[label],) = axes.plot(*points.T, color=colour, **_STAR)
            elif flat:
                canvas.legend[label] = Line2D([], [], color=colour, linewidth=3)
                for nodes, inner in {(tuple(mark.nodes), mark.inner) for mark in marks}:
                    edges = body.edges_among(list(nodes), outer=kind != "value" and not inner)
                    lines = list(body.points[edges][:, :, pair])
                    axes.add_collection(LineCollection(lines, colors="w", lw=4.2, capstyle="round"))
                    axes.add_collection(
                        LineCollection(lines, colors=colour, lw=3, capstyle="round")
                    )
                    alone = body.points[np.setdiff1d(nodes, edges)]
                    axes.plot(*alone[:, pair].T, "s", color=colour, mec="white", ms=7)
        if flat and len(points := self.sensors[:, pair]) > MOST_DOTS:
            low, sides = tuple(points.min(axis=0)), np.ptp(points, axis=0)
            frame = Rectangle(low, *sides, fill=False, color="#9ca3af", linestyle="--", zorder=1.5)
            canvas.legend["extent of the sensors"] = axes.add_patch(frame)
        elif flat and len(points):
            size = 4.5 if len(points) < 100 else 2.5
            (canvas.legend["sensor"],) = axes.plot(*points.T, ms=size, **_DOT)

    def on_face(self, canvas: Canvas, axes: Axes, body: Body, pair: list[int]) -> None:
        """The centre of each source, projected onto a plane of sensors."""
        self._number_new(canvas, axes, self.new[:, pair])
        for label, (colour, marks) in self.groups.items():
            if marks[0].kind in ("source", "point"):
                centres = np.array([_places(body, [mark]).mean(axis=0) for mark in marks])
                (star,) = axes.plot(*centres[:, pair].T, color=colour, **_STAR)
                canvas.legend[f"{label}, projected"] = star

    def in_space(self, canvas: Canvas, axes: Axes, body: Body) -> None:
        self._number_new(canvas, axes, self.new)
        for label, (colour, marks) in self.groups.items():
            points = _places(body, marks)
            style: dict[str, Any] = {"marker": "o", "ls": "", "mew": 0}
            style |= {"ms": 2.5, "alpha": 0.6} if len(points) > 100 else {"ms": 5, "zorder": 4}
            style = _SYMBOLS.get(marks[0].kind, style)
            if marks[0].kind == "total":  # a dot within that of its entry
                style |= {"ms": 0.45 * style["ms"], "zorder": 4.5}
            axes.plot(*points.T, color=colour, **style)
            canvas.legend[label] = Line2D([], [], color=colour, marker=style["marker"], ls="")
        if len(points := self.sensors[thinned(len(self.sensors), MOST_DOTS)]):
            label = "sensor" if len(points) == len(self.sensors) else "some of the sensors"
            (canvas.legend[label],) = axes.plot(*points.T, ms=3.5, **_DOT)


def _outline(axes: Axes, view: View, sources: Sequence[Mark], colour: str) -> bool:
    """Whether any pixel of the view is inside the sources."""
    inside = view.image(lambda arrays: np.max([arrays(each.key) for each in sources], axis=0))
    if seen := bool((inside > 0.5).any()):
        style, extent = _line(colour, 1.3), view.window.extent
        axes.contour(np.nan_to_num(inside), [0.5], origin="lower", extent=extent, **style)
    return seen
