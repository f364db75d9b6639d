"""The mesh, and quantities over it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from PIL import Image

from tgss_fem.io.pictures.body import Body, Quantity, View
from tgss_fem.io.pictures.canvas import BLUE, GREY, Canvas
from tgss_fem.io.pictures.overlays import Overlay
from tgss_fem.io.pictures.scales import Scale
from tgss_fem.io.results.stored import Array
from tgss_fem.quoting import printable

PIXELS: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
_NOTHING = Overlay()


def draw_map(
    body: Body, title: str, quantity: Quantity, scale: Scale, overlay: Overlay = _NOTHING
) -> Image.Image:
    canvas = Canvas(title, body.unit)
    if len(body.axes) == 1:
        axes, (x, values) = line_chart(canvas, body, scale, overlay), body.curve(quantity)
        for name, value in scale.named.items():
            (canvas.legend[name],) = axes.plot(x, np.where(values == value, value, np.nan), lw=6)
        if scale.named:
            axes.yaxis.set_visible(False)
        else:
            axes.plot(x, values, color=BLUE)
        return canvas.image()
    for view in body.views:
        axes, image = show_view(canvas, view), view.image(quantity)
        axes.imshow(image, scale.colours, scale.norm, extent=view.window.extent, **PIXELS)
        if not view.inside.any():  # a surface seen from its edge, or a cut through a gap
            lines = list(body.outline[:, :, view.window.axes])
            axes.add_collection(LineCollection(lines, colors=GREY, linewidths=0.7))
        overlay.on_view(canvas, axes, body, view)
    canvas.key(scale, np.empty(0) if scale.named else quantity(body))
    return canvas.image()


def draw_places(body: Body, title: str, overlay: Overlay) -> Image.Image:
    """The overlay on the bare mesh."""
    canvas = Canvas(title, body.unit)
    if len(body.axes) == 1:
        axes = canvas.chart(110, xlabel=canvas.coordinates[body.axes[0]])
        x, _ = body.curve(lambda _: np.empty(0))
        axes.plot(x, 0 * x, color=GREY, marker="|" if len(x) < 400 else None, mew=0.5)
        axes.yaxis.set_visible(False)
        overlay.on_line(canvas, axes, body)
    elif len(body.axes) == 2:
        (view,) = body.views
        axes = show_view(canvas, view, shaded=True, with_cells=True)
        overlay.on_view(canvas, axes, body, view)
    else:
        overlay.in_space(canvas, show_space(canvas, body, overlay.sensors), body)
    return canvas.image()


def show_view(canvas: Canvas, view: View, shaded: bool = False, with_cells: bool = False) -> Axes:
    """Axes with the mesh's outline on them."""
    axes, extent = canvas.map(view.window, view.title), view.window.extent
    if view.inside.any():
        inside = view.inside.astype(float)
        axes.contour(inside, [0.5], colors=GREY, linewidths=0.7, origin="lower", extent=extent)
        if shaded:
            darkness = inside + 1.5 * view.cell_edges() if with_cells else inside
            axes.imshow(darkness, "Greys", vmin=0, vmax=7, extent=extent, **PIXELS)
    return axes


def value_chart(canvas: Canvas, across: str, scale: Scale) -> Axes:
    """With the scale's values upwards, in place of colours."""
    kind = "log" if scale.logarithmic else "linear"
    return canvas.chart(xlabel=across, ylabel=printable(scale.unit or "", 30), yscale=kind)


def line_chart(canvas: Canvas, body: Body, scale: Scale, overlay: Overlay = _NOTHING) -> Axes:
    """For a mesh on a straight line."""
    (axis,) = body.axes
    axes = value_chart(canvas, canvas.coordinates[axis], scale)
    axes.update_datalim([(body.low[axis], scale.low), (body.high[axis], scale.high)])
    axes.margins(0.03, 0.1)
    overlay.on_line(canvas, axes, body)
    return axes


def show_space(canvas: Canvas, body: Body, points: Array) -> Any:
    """Axes in space that hold the mesh's outline and have room for the points."""
    corners = np.vstack([body.low, body.high, points])
    axes = canvas.space(corners.min(axis=0), corners.max(axis=0))
    axes.add_collection(Line3DCollection(body.outline, colors=GREY, linewidths=0.7))
    return axes
