"""Curves, by matplotlib."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tgss_fem.io.files import atomically


def save(figure: Figure, path: Path) -> None:
    with atomically(path) as file:
        figure.savefig(file, format="png", dpi=110)


def draw_history(folder: Path) -> None:
    summary = json.loads((folder / "summary.json").read_text())
    history = np.atleast_1d(np.genfromtxt(folder / "history.csv", delimiter=",", names=True))
    columns = {"residual_norm": "residual norm"}
    if summary["relative_error"] is not None:
        columns["relative_error"] = "relative error of c"
    figure = Figure((5 * len(columns), 3.6), layout="constrained")
    figure.suptitle(f"{summary['method']}: {summary['stop_reason'].replace('_', ' ')}")
    k, best = history["iteration"], summary["best_iteration"]
    for index, (column, label) in enumerate(columns.items(), start=1):
        axes = figure.add_subplot(1, len(columns), index, xlabel="iteration", ylabel=label)
        axes.plot(k, history[column], marker="." if len(k) < 80 else None)
        axes.plot(best, history[column][best], "o", color="C3", label="result")
        if column == "residual_norm" and summary["noise_norm"]:
            axes.axhline(summary["noise_norm"], color="gray", linestyle="--", label="noise")
        if history[column].max() > 10 * history[column].min() > 0:
            axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
        axes.legend()
    save(figure, folder / "history.png")
