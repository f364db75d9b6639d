"""Readings over time: each sensor's series against its fit, or a few frames of a stack."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from matplotlib import color_sequences
from matplotlib.axes import Axes
from PIL import Image

from tgss_fem.io.pictures.canvas import GREY, Canvas
from tgss_fem.io.pictures.overlays import MOST_DOTS, thinned
from tgss_fem.io.pictures.readings import OUTLIER
from tgss_fem.io.results.stored import Array, Readings
from tgss_fem.io.results.wording import axis_label, place_text, with_unit
from tgss_fem.quoting import printable

_COLOURS = [color_sequences["tab10"][i] for i in (0, 1, 2, 4, 5, 6, 8, 9)]
# With more sensors than fill so many charts, the data are shown as frames.
_MOST_CHARTS = 6
_MOST_POINTS = 600


class Series:
    """One experiment's readings by sensor.

    Args:
        axes: The coordinates that tell sensors apart in a legend.
        unit: That of time, if it is known.
        value_unit: That of the readings, likewise.
    """

    def __init__(
        self,
        readings: Readings,
        axes: Sequence[int],
        unit: str | None,
        value_unit: str | None = None,
    ) -> None:
        assert readings.time is not None
        self._readings, self._time, self._axes = readings, readings.time, list(axes)
        self._unit, self._value_label = unit, printable(value_unit or "", 30)
        self._first, self._sensor = readings.sensors
        self._fitted = readings.measured + readings.residual
        places = readings.points[self._first]
        self._length = float(np.ptp(places, axis=0).max() or np.abs(places).max() or 1)
        self.count = len(self._first)
        self.is_stack = self.count > _MOST_CHARTS * len(_COLOURS)

    def _rows(self, sensor: int) -> Array:
        rows = np.flatnonzero(self._sensor == sensor)
        return rows[np.argsort(self._time[rows], kind="stable")]

    def means(self, values: Array) -> Readings:
        """Each sensor once, with the mean over time of the values as its residual."""
        kept = ~self._readings.outlier
        counts = np.bincount(self._sensor, kept)
        means = np.bincount(self._sensor, values * kept) / np.maximum(counts, 1)
        first = self._readings.select(self._first)
        return Readings(first.points, first.measured, means, first.sigma, counts == 0)

    @cached_property
    def groups(self) -> list[Array]:
        """The sensors of each chart. Of a stack, a few from the least change to the greatest."""
        if not self.is_stack:
            return np.array_split(np.arange(self.count), -(-self.count // len(_COLOURS)))
        mean = self.means(self._fitted).residual
        change = self.means((self._fitted - mean[self._sensor]) ** 2).residual ** 0.5
        levels = np.linspace(change.max(), change.min(), len(_COLOURS) - 2)
        return [np.array(list(dict.fromkeys(np.abs(change - each).argmin() for each in levels)))]

    @cached_property
    def is_logarithmic(self) -> bool:
        """Whether the times span a decade, and half of the readings or of the change is reached
        nearer to the middle of such an axis than to that of a linear one.
        """
        halves = []
        for sensor in np.concatenate(self.groups):
            if len(rows := (own := self._rows(sensor))[self._time[own] > 0]) > 2:
                # Medians of a few readings each keep noise from passing for change.
                parts = np.array_split(rows, min(len(rows), 50))
                change = np.cumsum(np.abs(np.diff([np.median(self._fitted[p]) for p in parts])))
                half = parts[np.searchsorted(change, change[-1] / 2) + 1][0]
                halves.append(min(self._time[half], np.median(self._time[rows])))
        first, last = self._time[self._time > 0].min(), self._time.max()
        middles = np.sqrt(first * last) * (first + last) / 2
        return bool(halves and last > 10 * first and np.median(halves) ** 2 < middles)

    def frames(self, count: int) -> Iterator[tuple[str, Readings]]:
        """So many, up to the last, each with its time in words. Sensors that keep times of their
        own give their nearest readings.
        """
        order = np.lexsort((self._time, self._sensor)) if self._is_staggered else None
        for time in np.unique(
            np.quantile(self._time, np.arange(1, count + 1) / count, method="lower")
        ):
            rows = np.flatnonzero(self._time == time)
            if order is not None:
                nearest = order[np.argsort(np.abs(self._time[order] - time), kind="stable")]
                rows = nearest[np.unique(self._sensor[nearest], return_index=True)[1]]
            when = f"t {'=' if order is None else '≈'} {time:.4g}"
            yield with_unit(when, self._unit), self._readings.select(rows)

    @property
    def _is_staggered(self) -> bool:
        return 2 * np.sum(self._time == self._time.max()) < self.count

    def _chart(self, canvas: Canvas, height: int = 340) -> Axes:
        scale = "log" if self.is_logarithmic else "linear"
        return canvas.chart(height, xlabel=axis_label("t", self._unit), xscale=scale)

    def _shown(self, sensor: int) -> tuple[Array, Array]:
        """Its readings that the axis can show, and few enough of those for dots."""
        rows = self._rows(sensor)
        rows = rows[self._time[rows] > 0] if self.is_logarithmic else rows
        kept = rows[~self._readings.outlier[rows]]
        if len(kept) <= _MOST_POINTS:
            return rows, kept
        space = np.geomspace if self.is_logarithmic else np.linspace
        return rows, kept[np.unique(space(1, len(kept), _MOST_POINTS).round().astype(int)) - 1]

    def _name(self, sensor: int) -> str:
        point = self._readings.points[self._first[sensor], self._axes]
        return f"({', '.join(place_text(x, self._length) for x in point)})"

    def draw(self, title: str, sensors: Array, with_fit: bool = True) -> Image.Image:
        """Dots for the readings, and a line for the fit. An outlier is drawn within the range."""
        canvas, readings, wild = Canvas(title), self._readings, []
        axes = self._chart(canvas)
        axes.set_ylabel(self._value_label)
        for sensor, colour in zip(sensors, _COLOURS, strict=False):
            rows, dots = self._shown(sensor)
            style = {"color": colour, "ms": 4.5 if len(dots) < 80 else 2.2, "mew": 0}
            axes.plot(self._time[dots], readings.measured[dots], "o", alpha=0.6, **style)  # type: ignore[arg-type]
            (canvas.legend[self._name(sensor)],) = axes.plot([], [], "o", color=colour)
            if with_fit:
                dark = 0.6 * np.array(colour)
                axes.plot(self._time[rows], self._fitted[rows], color=dark, lw=1.1, zorder=3)
            wild += list(rows[readings.outlier[rows]])
        if wild:
            some = np.array(wild)[thinned(len(wild), MOST_DOTS)]
            values = np.clip(readings.measured[some], *axes.get_ylim())
            (canvas.legend["outlier, left out"],) = axes.plot(self._time[some], values, **OUTLIER)
        return canvas.image()

    def draw_residuals(self, title: str, sensors: Array, values: Array) -> Image.Image:
        canvas = Canvas(title)
        axes = self._chart(canvas)
        axes.axhline(0, color=GREY, linewidth=0.8)
        for sensor, colour in zip(sensors, _COLOURS, strict=False):
            dots = self._shown(sensor)[1]
            (canvas.legend[self._name(sensor)],) = axes.plot(
                self._time[dots],
                values[dots],
                "o-" if len(dots) < 80 else "o",
                color=colour,
                ms=3 if len(dots) < 80 else 1.6,
                lw=0.7,
            )
        return canvas.image()

    def draw_frame_residuals(self, title: str, values: Array) -> Image.Image:
        """The mean and the root mean square over all sensors, at each time or in short spans."""
        canvas, kept = Canvas(title), ~self._readings.outlier
        kept &= (self._time > 0) | (not self.is_logarithmic)
        times, values = self._time[kept], values[kept]
        distinct = np.unique(times)
        spans = np.searchsorted(distinct[:: -(-len(distinct) // _MOST_POINTS)], times, "right") - 1
        time, mean, square = (
            np.bincount(spans, each) / np.bincount(spans) for each in (times, values, values**2)
        )
        axes = self._chart(canvas, 280)
        axes.axhline(0, color=GREY, linewidth=0.8)
        for label, curve, colour in ("rms", square**0.5, _COLOURS[0]), ("mean", mean, _COLOURS[1]):
            (canvas.legend[label],) = axes.plot(time, curve, ".-", color=colour, lw=1)
        return canvas.image()
