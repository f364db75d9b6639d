"""Draw curves.png from the curves.csv in the folder given as argument."""

import csv
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from tgss_fem.benchmarks import CURVES
from tgss_fem.io.files import atomically
from tgss_fem.io.pictures import folders_to_draw

_VALUES = {
    "residual_norm": "norm of the residual",
    "misfit_over_noise": "misfit over the noise",
    "relative_error": "relative error",
}
_COSTS = {"iteration": "iteration", "pde_solves": "PDE solves"}


def draw_curves(folder: Path) -> None:
    """A row for the misfit and one for the error, if it is known; a column for each cost."""
    runs: dict[str, list[dict[str, str]]] = {}
    with (folder / CURVES[0]).open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            runs.setdefault(row["method"], []).append(row)
    known = [key for key in _VALUES if all(rows[0][key] for rows in runs.values())]
    known = known[1:] if "misfit_over_noise" in known else known
    figure = Figure((11, 0.9 + 3.4 * len(known)), layout="constrained")
    grid = figure.subplots(len(known), len(_COSTS), squeeze=False, sharex="col", sharey="row")
    for panels, value in zip(grid, known, strict=True):
        for axes, cost in zip(panels, _COSTS, strict=True):
            lines = []
            for rows, style in zip(runs.values(), cycle(["-"] * 10 + ["--"] * 10), strict=False):
                x, y = np.array([[row[cost], row[value]] for row in rows], dtype=float).T
                lines += axes.semilogy(x, y, style, marker="o", markevery=[-1])
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            axes.set(xlabel=_COSTS[cost], ylabel=_VALUES[value])
            axes.xaxis.set_major_formatter("{x:,.0f}")
            low, high = axes.get_ylim()
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("{x:g}" if high < 4 * low else "")
            axes.grid(alpha=0.3)
            axes.label_outer()
    legend = figure.legend(
        lines, [" " + name for name in runs], loc="outside lower center", ncols=4
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    with atomically(folder / CURVES[1]) as picture:
        figure.savefig(picture, format="png", dpi=110)


if __name__ == "__main__":
    for folder in folders_to_draw():
        draw_curves(folder)
