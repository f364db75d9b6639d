"""Fields, rendered by PyVista and laid out by matplotlib; those on a straight line are curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from tgss_fem.io.pictures.curves import save

_PIXELS = 560


@dataclass(frozen=True)
class Panel:
    """A point array, and the limits of its colours."""

    array: str
    title: str
    colours: str = "viridis"
    limits: tuple[float, float] | None = None


def draw_fields(folder: Path) -> None:
    mesh = pyvista.read(folder / "fields.vtu")
    known = "c_true" in mesh.point_data
    both = np.concatenate([mesh["c"], mesh["c_true"]]) if known else mesh["c"]
    # A scale that spanned only a tiny difference would make it look large.
    margin = max(0.02 * np.abs(both).max() - np.ptp(both), 0) / 2
    limits = both.min() - margin, both.max() + margin
    found = [Panel("c", "recovered c", limits=limits)]
    if known:
        found.append(Panel("c_true", "true c", limits=limits))
    others = [
        Panel("u", "state u", "inferno"),
        Panel("residual", "model − measurement", "RdBu_r"),
        Panel("sensitivity", "sensitivity of the data to c", "cividis", (0, 1)),
    ]
    if known:
        others.append(Panel("c_error", "recovered − true c", "RdBu_r"))
    draw_panels(mesh, found, folder / "c.png")
    draw_panels(mesh, others, folder / "fields.png")


def draw_panels(mesh: Any, panels: Sequence[Panel], path: Path, columns: int | None = None) -> None:
    sides, spanned = np.ptp(mesh.points, axis=0), _spanned_axes(mesh)
    if len(spanned) == 1 and panels[0].array == "c":
        panels = panels[:1]
    columns = columns or (2 if len(panels) == 4 else len(panels))
    rows = -(-len(panels) // columns)
    ratio = np.clip(sides[spanned[1]] / sides[spanned[0]], 0.4, 1) if len(spanned) == 2 else 0.8
    figure = Figure((5 * columns, (3.6 * ratio + 0.7) * rows), layout="constrained")
    scene = Scene(mesh) if len(spanned) > 1 else None
    for index, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, index, title=panel.title)
        if scene is None:
            _draw_line(axes, mesh, spanned[0], panel)
        else:
            figure.colorbar(scene.draw(axes, panel), ax=axes, shrink=0.85)
    save(figure, path)


def _spanned_axes(mesh: Any) -> Any:
    sides = np.ptp(mesh.points, axis=0)
    return np.flatnonzero(sides > 1e-9 * sides.max())


def _draw_line(axes: Axes, mesh: Any, axis: int, panel: Panel) -> None:
    order = np.argsort(mesh.points[:, axis])
    x, values = mesh.points[order, axis], mesh[panel.array][order]
    axes.plot(x, values, label="recovered")
    if panel.array == "c" and "c_true" in mesh.point_data:
        axes.plot(x, mesh["c_true"][order], "k--", linewidth=1, label="true")
        axes.legend()
    if panel.limits is not None:
        axes.update_datalim([(x[0], limit) for limit in panel.limits])
    axes.set_xlabel("xyz"[axis])
    axes.grid(alpha=0.3)


@cache
def _plotter() -> Any:
    """One for all pictures, since a new OpenGL context costs more than a picture."""
    plotter = pyvista.Plotter(off_screen=True)
    plotter.set_background("white")
    plotter.show(auto_close=False)
    return plotter


class Scene:
    """A flat mesh from above, a surface from a corner, or three cuts through a solid."""

    def __init__(self, mesh: Any) -> None:
        self._spanned, self._mesh = _spanned_axes(mesh), mesh
        self._low, self._high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        flat = len(self._spanned) == 2
        if flat and mesh.get_cell(0).dimension == 1:  # the frame would hide lines along it
            margin = 0.03 * (self._high - self._low)
            self._low, self._high = self._low - margin, self._high + margin
        # OpenGL computes in single precision, so it gets coordinates of order 1.
        lengths = self._high - self._low
        units, self._sides = np.full(3, lengths.max()), lengths / lengths.max()
        if flat:  # stretched to fill a square image, which the axes bring back into shape
            units[self._spanned] = lengths[self._spanned]
        self._body = self._shown = body = mesh.copy()
        body.points = (mesh.points - self._low) / units
        if mesh.get_cell(0).dimension == 3:
            # The cuts meet where c stands out most.
            contrast = np.abs(mesh["c"] - np.median(mesh["c"]))
            centre = body.points[contrast >= 0.95 * contrast.max()]
            centre = centre[np.argmin(np.linalg.norm(centre - centre.mean(axis=0), axis=1))]
            centre = np.clip(centre, 0.051 * self._sides, 0.949 * self._sides) + 1e-5
            self._shown = body.slice_orthogonal(*centre).combine()

    def draw(self, axes: Axes, panel: Panel) -> ScalarMappable:
        limits, plotter = self._limits(panel), _plotter()
        plotter.clear_actors()
        shown = self._shown.copy(deep=False)
        shown["scaled"] = (shown[panel.array] - limits[0]) / (limits[1] - limits[0])
        plotter.add_mesh(
            shown,
            scalars="scaled",
            cmap=panel.colours,
            clim=(0, 1),
            lighting=False,
            show_scalar_bar=False,
            line_width=4,
        )
        (self._from_above if len(self._spanned) == 2 else self._from_a_corner)(plotter, axes)
        return ScalarMappable(Normalize(*limits), panel.colours)

    def _limits(self, panel: Panel) -> tuple[float, float]:
        values = self._mesh[panel.array]
        low, high = panel.limits or (values.min(), values.max())
        if panel.colours == "RdBu_r" and panel.limits is None:
            low, high = -max(-low, high), max(-low, high)
        margin = 0.1 * abs(high) or 1.0
        return (low - margin, high + margin) if high - low <= 1e-9 * abs(high) else (low, high)

    def _from_above(self, plotter: Any, axes: Axes) -> None:
        across, up = np.eye(3)[self._spanned]
        sides = self._sides[self._spanned]
        plotter.window_size = [_PIXELS, _PIXELS]
        plotter.enable_parallel_projection()
        centre = (across + up) / 2
        plotter.camera_position = [centre + 3 * np.cross(across, up), centre, up]
        plotter.camera.parallel_scale = 0.5
        (x0, y0), (x1, y1) = self._low[self._spanned], self._high[self._spanned]
        axes.imshow(
            _image(plotter), extent=(x0, x1, y0, y1), aspect=1 if sides.min() > 0.1 else "auto"
        )
        axes.locator_params(nbins=5)
        axes.set(xlabel="xyz"[self._spanned[0]], ylabel="xyz"[self._spanned[1]])

    def _from_a_corner(self, plotter: Any, axes: Axes) -> None:
        plotter.add_mesh(self._body.outline(), color="gray")
        plotter.window_size = [_PIXELS, int(0.9 * _PIXELS)]
        plotter.disable_parallel_projection()
        plotter.view_vector((0.8, -1.2, 0.8), viewup=(0, 0, 1))
        axes.imshow(_image(plotter))
        axes.set_axis_off()


def _image(plotter: Any) -> Any:
    plotter.reset_camera_clipping_range()
    plotter.render()
    return plotter.screenshot(return_img=True)
