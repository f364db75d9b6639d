"""From values to colours, and to the labels of ticks."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullFormatter

from tgss_fem.io.results.stored import Array

# Past this ratio of the ends, a linear scale would give all small values one colour.
_WIDE = 30
_MOST_DECADES = 8
# A scale that spanned only a tiny difference would make it look large.
_LEAST_SPAN = 0.02
# So much of a picture, at each end of its values, may be left off the colour scale: a patch of
# about 35 by 35 pixels, which is too small to show a gradient.
_TAIL = 0.005
_LETTER = 12  # in pixels


@dataclass(frozen=True)
class Scale:
    """Attributes:
    named: Values to list with their colours, in place of a colour bar.
        unit: That of the values, if it is known.
    """

    low: float
    high: float
    colours: str | Colormap = "viridis"
    logarithmic: bool = False
    named: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None

    @property
    def norm(self) -> Normalize:
        return (LogNorm if self.logarithmic else Normalize)(self.low, self.high, clip=True)

    def cut_off(self, values: Array) -> tuple[float | None, float | None]:
        """The least and the greatest of the values, each only if it lies beyond the scale."""
        values = values[np.isfinite(values)]
        least, greatest = values.min(initial=self.low), values.max(initial=self.high)
        return least if least < self.low else None, greatest if greatest > self.high else None


def _finite(*arrays: Array) -> Array:
    values = np.concatenate([np.ravel(each) for each in arrays])
    values = values[np.isfinite(values)]
    return values if len(values) else np.zeros(1)


def _without_extremes(values: Array, shown: Array, logarithmic: bool = False) -> Array:
    """Clipped to Tukey's fences: one width beyond the bulk of what is shown, on either side."""
    low, high = np.quantile(_finite(shown), [_TAIL, 1 - _TAIL], method="nearest")
    if low == high:
        return values
    if logarithmic:
        return values.clip(low * (low / high), high * (high / low)) if low > 0 else values
    return values.clip(2 * low - high, 2 * high - low)


def spanning(
    *arrays: Array,
    colours: str = "viridis",
    level: bool = False,
    shown: Array | None = None,
    unit: str | None = None,
) -> Scale:
    """Logarithmic if the values are positive and most of them span decades.

    Args:
        level: The values may sit on any level, as temperatures do, so a small difference counts.
        shown: An even sample of what the picture shows. With it, a few extreme values are left
            off the scale, where they would give all others one colour.
    """
    values = _finite(*arrays)
    if shown is not None:
        values = _without_extremes(values, shown, spanning(values).logarithmic)
    low, high = float(values.min()), float(values.max())
    if low > 0 and high > _WIDE * np.quantile(values, 0.05):
        return Scale(max(low, high / 10**_MOST_DECADES), high, colours, logarithmic=True, unit=unit)
    size = max(-low, high) or 1.0
    margin = max((1e-9 if level else _LEAST_SPAN) * size - (high - low), 0) / 2
    return Scale(low - margin, high + margin, colours, unit=unit)


def around_zero(*arrays: Array, shown: Array | None = None, unit: str | None = None) -> Scale:
    values = _finite(*arrays)
    if shown is not None:
        values = _without_extremes(values, np.append(shown, -shown))
    size = float(np.abs(values).max()) or 1.0
    return Scale(-size, size, "RdBu_r", unit=unit)


def classes(colours: Mapping[str, str]) -> Scale:
    """For the values 0, 1, 2, …, from the name and the colour of each."""
    named = {name: float(number) for number, name in enumerate(colours)}
    return Scale(-0.5, len(colours) - 0.5, ListedColormap(list(colours.values())), named=named)


def tick_text(value: float, span: float = 0.0) -> str:
    """In full, so that a northing reads 5 801 000 and never needs an offset beside it."""
    if abs(value) < 1e-9 * span:
        return "0"
    text = f"{value:,.12g}".replace(",", "\u202f") if 1e4 <= abs(value) < 1e8 else f"{value:.12g}"
    if abs(value) >= 1e8 and span > 1e-3 * abs(value):
        text = f"{value:.6g}"
    return text.replace("-", "−")


def label_ticks(axis: Axis, pixels: float, upright: bool = False) -> None:
    """As many as there is room for along so many pixels.

    Args:
        upright: Turn the labels of a y axis along it, as on a map, so that any fits in the margin.
    """
    low, high = sorted(axis.get_view_interval())
    span, counts = high - low, range(max(min(int(pixels / 55), 6), 1), 0, -1)
    locators: list[Locator] = [MaxNLocator(n, steps=[1, 2, 5, 10], min_n_ticks=2) for n in counts]
    if axis.get_scale() == "log":
        axis.set_minor_formatter(NullFormatter())
        if high > 10 * low:
            span, locators = 0.0, [LogLocator(numticks=n + 1) for n in counts]
            locators[:0] = [LogLocator(subs=subs, numticks=99) for subs in ((1, 2, 5), (1, 3))]
    for locator in locators:
        ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
        start, *along, end = axis.get_transform().transform(np.array([low, *ticks, high]))
        places = pixels * (np.array(along) - start) / (end - start)
        labels = [tick_text(tick, span) for tick in ticks]
        halves = np.array([len(label) for label in labels]) * _LETTER / 2
        # An upright label that would reach the title or the other axis's labels moves inwards.
        below, above = (upright & (halves - room > _LETTER) for room in (places, pixels - places))
        places += halves * below - halves * above
        if np.all(np.diff(places) > halves[1:] + halves[:-1] + _LETTER):
            break
    axis.set_ticks(ticks, labels)
    if upright:
        for label, up, down in zip(axis.get_ticklabels(), below, above, strict=True):
            label.set(rotation=90, va="bottom" if up else "top" if down else "center")
