"""From values to colours, and to the labels of ticks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from tgss_fem.io.results.stored import Array

# Past this ratio of the ends, a linear scale would give all small values one colour.
_WIDE = 30
_MOST_DECADES = 8
# A scale that spanned only a tiny difference would make it look large.
_LEAST_SPAN = 0.02


@dataclass(frozen=True)
class Scale:
    """Attributes:
    named: Values to list with their colours, in place of a colour bar.
    """

    low: float
    high: float
    colours: str | Colormap = "viridis"
    logarithmic: bool = False
    named: Mapping[str, float] = field(default_factory=dict)

    @property
    def norm(self) -> Normalize:
        return (LogNorm if self.logarithmic else Normalize)(self.low, self.high, clip=True)


def _finite(*arrays: Array) -> Array:
    values = np.concatenate([np.ravel(each) for each in arrays])
    values = values[np.isfinite(values)]
    return values if len(values) else np.zeros(1)


def spanning(*arrays: Array, colours: str = "viridis", level: bool = False) -> Scale:
    """Logarithmic if the values are positive and most of them span decades.

    Args:
        level: The values may sit on any level, as temperatures do, so a small difference counts.
    """
    values = _finite(*arrays)
    low, high = float(values.min()), float(values.max())
    if low > 0 and high > _WIDE * np.quantile(values, 0.05):
        return Scale(max(low, high / 10**_MOST_DECADES), high, colours, logarithmic=True)
    size = max(-low, high) or 1.0
    margin = max((1e-9 if level else _LEAST_SPAN) * size - (high - low), 0) / 2
    return Scale(low - margin, high + margin, colours)


def around_zero(*arrays: Array) -> Scale:
    size = float(np.abs(_finite(*arrays)).max()) or 1.0
    return Scale(-size, size, "RdBu_r")


def classes(colours: Mapping[str, str]) -> Scale:
    """For the values 0, 1, 2, …, from the name and the colour of each."""
    named = {name: float(number) for number, name in enumerate(colours)}
    return Scale(-0.5, len(colours) - 0.5, ListedColormap(list(colours.values())), named=named)


def tick_text(value: float, span: float = 0.0) -> str:
    """In full, so that a northing reads 5 801 000 and never needs an offset beside it."""
    if abs(value) < 1e-9 * span:
        return "0"
    text = f"{value:,.12g}".replace(",", "\u202f") if 1e4 <= abs(value) < 1e8 else f"{value:.12g}"
    return (f"{value:.6g}" if len(text) > 8 and span > 1e-3 * abs(value) >= 1e5 else text).replace(
        "-", "−"
    )


def label_ticks(axis: Axis, pixels: float) -> None:
    """As many as there is room for along so many pixels."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log":
        decades = math.log10(high / low)
        steps = (1, 2, 5) if decades < 2 else (1,)
        linear = MaxNLocator(4) if decades < 0.7 else None
        axis.set_major_locator(linear or LogLocator(subs=steps, numticks=max(int(pixels / 90), 3)))
        axis.set_minor_formatter(NullFormatter())
        axis.set_major_formatter(FuncFormatter(lambda value, _: tick_text(value)))
        return
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick_text(value, high - low)))
    for count in range(max(min(int(pixels / 55), 6), 1), 0, -1):
        axis.set_major_locator(locator := MaxNLocator(count, steps=[1, 2, 5, 10], min_n_ticks=2))
        ticks = locator.tick_values(low, high)
        longest = max(len(tick_text(tick, high - low)) for tick in ticks)
        if 12 * (longest + 1) < pixels * (ticks[1] - ticks[0]) / (high - low):
            break
