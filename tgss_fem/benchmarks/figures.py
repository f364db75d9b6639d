"""Draw the content of the paper's four figures from the files in the folder given as argument."""

import json
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tgss_fem.io.files import atomically
from tgss_fem.io.pictures import folders_to_draw
from tgss_fem.io.pictures.body import Body, named
from tgss_fem.io.pictures.canvas import write_sheet
from tgss_fem.io.pictures.maps import draw_map
from tgss_fem.io.pictures.scales import Scale, around_zero, label_ticks


def _save(figure: Figure, path: Path) -> None:
    with atomically(path) as file:
        figure.savefig(file, format="png", dpi=110)


def _figure_with_errors(path: Path) -> tuple[Figure, Axes, list[str]]:
    """Three panels: a free one, then the error curves for exact and for noisy data."""
    figure = Figure((14, 4.2), layout="constrained")
    first, *others = figure.subplots(1, 3)
    for axes, (title, curves) in zip(others, json.loads(path.read_text()).items(), strict=True):
        for method, errors in curves.items():
            axes.semilogy(errors, label=method)
        axes.set(title=title, xlabel="iteration", ylabel="relative error")
        label_ticks(axes.yaxis, 400)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure, first, list(curves)


def draw_figures(folder: Path) -> None:
    line, square = (Body(folder / f"{name}.vtu") for name in ("1d", "2d"))
    figure, axes, methods = _figure_with_errors(folder / "1d.json")
    order = np.argsort(line.points[:, 0])
    for method in methods:
        axes.plot(line.points[order, 0], line(method)[order])
    axes.plot(line.points[order, 0], line("c_true")[order], "k--", linewidth=1, label="true c")
    axes.set(title="c after 150 steps on exact data", xlabel="x")
    axes.locator_params("x", nbins=5)
    axes.legend()
    _save(figure, folder / "figure-1.png")

    figure, axes, _ = _figure_with_errors(folder / "2d.json")
    axes.set_title("true c")
    (view,) = square.views
    image = axes.imshow(view.image(named("c_true")), origin="lower", extent=view.window.extent)
    figure.colorbar(image, ax=axes)
    _save(figure, folder / "figure-2.png")

    scale = Scale(0.9, 2.0)
    found = [draw_map(square, f"{m}, exact data, step 100", named(m), scale) for m in methods]
    write_sheet(folder / "figure-3.png", found)
    scale = around_zero(*(square(f"error {method}") for method in methods))
    errors = [
        draw_map(square, f"true c − {m}, δ = 2 %, step 50", named(f"error {m}"), scale)
        for m in methods
    ]
    write_sheet(folder / "figure-4.png", errors)


if __name__ == "__main__":
    for folder in folders_to_draw():
        draw_figures(folder)
