"""Draw the content of the paper's four figures from the files in the folder given as argument."""

import json
import sys
from pathlib import Path

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tgss_fem.io.pictures.curves import save
from tgss_fem.io.pictures.fields import Panel, Scene, draw_panels


def _figure_with_errors(path: Path) -> tuple[Figure, Axes, list[str]]:
    """Three panels: a free one, then the error curves for exact and for noisy data."""
    figure = Figure((14, 4.2), layout="constrained")
    first, *others = figure.subplots(1, 3)
    for axes, (title, curves) in zip(others, json.loads(path.read_text()).items(), strict=True):
        for method, errors in curves.items():
            axes.semilogy(errors, label=method)
        axes.set(title=title, xlabel="iteration", ylabel="relative error")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure, first, list(curves)


def draw_figures(folder: Path) -> None:
    line, square = (pyvista.read(folder / f"{name}.vtu") for name in ("1d", "2d"))
    figure, axes, methods = _figure_with_errors(folder / "1d.json")
    order = np.argsort(line.points[:, 0])
    for method in methods:
        axes.plot(line.points[order, 0], line[method][order])
    axes.plot(line.points[order, 0], line["c_true"][order], "k--", linewidth=1, label="true c")
    axes.set(title="c after 150 steps on exact data", xlabel="x")
    axes.locator_params("x", nbins=5)
    axes.legend()
    save(figure, folder / "figure-1.png")

    figure, axes, _ = _figure_with_errors(folder / "2d.json")
    axes.set_title("true c")
    figure.colorbar(Scene(square).draw(axes, Panel("c_true", "")), ax=axes)
    save(figure, folder / "figure-2.png")

    found = [Panel(m, f"{m}, exact data, step 100", limits=(0.9, 2.0)) for m in methods]
    draw_panels(square, found, folder / "figure-3.png", columns=3)
    most = max(np.abs(square[f"error {method}"]).max() for method in methods)
    errors = [
        Panel(f"error {m}", f"true c − {m}, δ = 2 %, step 50", "RdBu_r", (-most, most))
        for m in methods
    ]
    draw_panels(square, errors, folder / "figure-4.png", columns=3)


if __name__ == "__main__":
    draw_figures(Path(sys.argv[1]))
