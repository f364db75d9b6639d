"""Charts that need no mesh: the history, the fit, and constants and zones with their intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image

from tgss_fem.io.pictures.canvas import BLUE, GREY, RED, Canvas
from tgss_fem.io.pictures.overlays import MOST_DOTS, thinned
from tgss_fem.io.pictures.readings import OUTLIER
from tgss_fem.io.pictures.scales import spanning
from tgss_fem.io.results.stored import Readings, Stored
from tgss_fem.io.results.wording import axis_label, interval_name, number_texts, with_unit
from tgss_fem.quoting import printable

_MOST_POINTS, _MOST_ROWS = 4000, 12


def draw_history(stored: Stored, column: str, title: str) -> Image.Image:
    canvas, summary = Canvas(title), stored.summary
    k, values = stored.history["iteration"], stored.history[column]
    axes = canvas.chart(300, xlabel="iteration", xlim=np.array([-0.04, 1.04]) * max(k[-1], 5))
    axes.plot(k, values, color=BLUE, marker="." if len(k) < 80 else None)
    best = k == summary["best_iteration"]
    (canvas.legend["result"],) = axes.plot(k[best], values[best], "o", color=RED)
    if column == "residual_norm" and summary["noise_norm"]:
        canvas.legend["noise"] = axes.axhline(summary["noise_norm"], color=GREY, linestyle="--")
    if values.max() > 10 * values.min() > 0:
        axes.set_yscale("log")
    else:  # from 0, so that a small gap to the noise looks small
        axes.update_datalim([(0, 0)])
        axes.autoscale_view(scalex=False)
    return canvas.image()


def draw_agreement(readings: Readings, title: str, unit: str | None = None) -> Image.Image:
    """Measured against fitted values. An outlier beyond all others is drawn at the edge."""
    canvas, kept = Canvas(title), np.flatnonzero(~readings.outlier)
    measured, fitted = readings.measured, readings.measured + readings.residual
    scale = spanning(measured[kept], fitted, level=True)
    kind = "log" if scale.logarithmic else "linear"
    across, up = axis_label("fitted", unit), axis_label("measured", unit)
    axes = canvas.chart(xlabel=across, ylabel=up, xscale=kind, yscale=kind)
    ends = scale.low, scale.high
    (canvas.legend["perfect fit"],) = axes.plot(ends, ends, color=GREY, linewidth=0.8)
    some = kept[thinned(len(kept), _MOST_POINTS)]
    axes.plot(fitted[some], measured[some], "o", color=BLUE, ms=5 if len(some) < 200 else 2, mew=0)
    if len(wild := np.flatnonzero(readings.outlier)):
        wild = wild[thinned(len(wild), MOST_DOTS)]
        shown = np.clip(measured[wild], *ends)
        sides = np.sign(measured[wild] - shown)
        for side, marker, where in (0, "o", ""), (1, "^", "far above, "), (-1, "v", "far below, "):
            if (own := sides == side).any():
                (line,) = axes.plot(fitted[wild][own], shown[own], **OUTLIER)
                line.set(marker=marker)
                canvas.legend[f"outlier, {where}left out"] = line
    return canvas.image()


def draw_numbers(
    numbers: Sequence[tuple[str, Mapping[str, Any]]], unreliable: bool = False
) -> Image.Image:
    """Their units differ, so each interval is drawn as a share of its own estimate."""
    more = f", {_MOST_ROWS} of {len(numbers)}" if len(numbers) > _MOST_ROWS else ""
    canvas = Canvas(f"{interval_name(unreliable).capitalize()}s{more}")
    numbers = numbers[:_MOST_ROWS]
    axes = canvas.chart(62 * len(numbers) + 12, xlabel="difference from the estimate, in %")
    reach = 0.0
    for row, (label, entry) in enumerate(numbers):
        value, interval = number_texts(entry)
        text = f"{printable(label, 32)} = {with_unit(value, entry.get('unit'))}  ({interval})"
        box = {"color": "white", "pad": 1}
        axes.text(0.015, row - 0.2, text, size=10, transform=axes.get_yaxis_transform(), bbox=box)
        given = np.array([entry.get(key) for key in ("value", "low", "high", "truth")], float)
        with np.errstate(all="ignore"):
            _, low, high, truth = shares = np.clip(
                100 * (given - given[0]) / abs(given[0]), -100, 100
            )
        reach = max(reach, np.abs(np.nan_to_num(shares)).max())
        axes.plot([low, high], [row + 0.1] * 2, color=BLUE, alpha=0.4, lw=7, solid_capstyle="butt")
        axes.plot(0, row + 0.1, "o", color=BLUE)
        for end in (low, high):
            if abs(end) == 100:
                axes.plot(end, row + 0.1, ">" if end > 0 else "<", color=BLUE)
        if np.isfinite(truth):
            (canvas.legend["truth"],) = axes.plot(truth, row + 0.1, "kx", ms=8, mew=1.5)
    reach = 1.1 * reach or 1.0
    axes.set(xlim=(-reach, reach), ylim=(len(numbers) - 0.55, -0.65))
    axes.yaxis.set_visible(False)
    return canvas.image()
