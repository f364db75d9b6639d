"""One picture, laid out in pixels from the top down, and sheets of several."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from matplotlib.patches import Patch
from PIL import Image, ImageDraw, ImageFont, ImageOps

from tgss_fem.io.files import atomically
from tgss_fem.io.pictures.scales import Scale, label_ticks, tick_text
from tgss_fem.io.results.stored import Array
from tgss_fem.io.results.wording import axis_label
from tgss_fem.quoting import printable

WIDTH, LEFT, TOP, INNER = 720, 84, 52, 600
BLUE, RED, GREY = "#1f5fa8", "#b3261e", "#6b7280"
_ROOM, _DPI = 1250, 130
_TALLEST, _NARROWEST, _GAP, _BELOW_AXES = 480, 110, 40, 72
_FACE = (255, 200)
_MOST_LEGEND_ROWS = 10

# The layout must not depend on a user's matplotlibrc, and a $ in a user's text is no formula.
matplotlib.rcdefaults()
matplotlib.rcParams.update(
    {"text.parse_math": False, "font.size": 10.5, "axes.edgecolor": GREY, "legend.frameon": False}
)


@dataclass(frozen=True)
class Window:
    """A rectangle of the canvas that shows two coordinate axes, from `low` to `high`.

    Attributes:
        labelled: For each axis, false if a neighbour that shares it has the labels.
    """

    axes: tuple[int, int]
    low: Array
    high: Array
    left: int
    top: int
    width: int
    height: int
    labelled: tuple[bool, bool] = (True, True)

    @property
    def normal(self) -> int:
        return 3 - sum(self.axes)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        return self.low[0], self.high[0], self.low[1], self.high[1]


def windows(low: Array, high: Array, axes: Sequence[int]) -> list[Window]:
    """One for a box that spans two axes; for three, the plan with two elevations below it.

    They keep the box's proportions, unless a side would be too thin to see.
    """
    margin = 0.025 * (high - low)
    low, high = low - margin, high + margin
    sides = (high - low)[list(axes)]

    def window(pair: tuple[int, int], left: int, top: int, width: int, height: int) -> Window:
        labelled = (len(axes) == 2 or pair != (0, 1), len(axes) == 2 or pair != (1, 2))
        return Window(pair, low[list(pair)], high[list(pair)], left, top, width, height, labelled)

    if len(axes) == 2:
        sizes = np.maximum(sides * min(INNER / sides[0], _TALLEST / sides[1]), _NARROWEST)
        width, height = map(int, sizes)
        return [window((axes[0], axes[1]), LEFT + (INNER - width) // 2, TOP, width, height)]
    sides = np.maximum(sides, sides.max() * _NARROWEST / _TALLEST)
    x, y, z = map(int, sides * (INNER - _GAP) / (sides[1] + max(sides[0], sides[2])))
    left, top = LEFT + (INNER - x - y - _GAP) // 2, TOP
    return [
        window((0, 1), left, top, x, y),
        window((0, 2), left, top + y + _GAP, x, z),
        window((1, 2), left + x + _GAP, top + y + _GAP, y, z),
    ]


def face_windows(low: Array, high: Array) -> Iterator[tuple[Window, Window]]:
    """For x, y and z, a row with the box's lower and its upper face."""
    margin = 0.06 * (high - low)
    low, high, top = low - margin, high + margin, TOP
    for pair in ((1, 2), (0, 2), (0, 1)):
        start, end = low[list(pair)], high[list(pair)]
        sizes = (end - start) * np.min(_FACE / (end - start))
        width, height = map(int, np.maximum(sizes, _NARROWEST))
        left = LEFT + (_FACE[0] - width) // 2
        first = Window(pair, start, end, left, top, width, height)
        yield first, replace(first, left=left + INNER - _FACE[0])
        top += height + _BELOW_AXES + 22


class Canvas:
    """A title, and axes below it.

    Attributes:
        legend: The artists to list below all else, by their labels.
        coordinates: The labels of x, y and z.
    """

    def __init__(self, title: str, length_unit: str | None = None) -> None:
        self._title = title
        self.coordinates = [axis_label(name, length_unit) for name in "xyz"]
        self._figure = Figure((WIDTH / _DPI, _ROOM / _DPI), _DPI)
        self._figure.text(*self._at(20, 14), printable(title, 52), va="top", size=12, weight="bold")
        self._bottom, self._plain = TOP, list[tuple[Axes, int, int]]()
        self.legend: dict[str, Any] = {}

    def _at(self, x: float, y: float) -> tuple[float, float]:
        return x / WIDTH, 1 - y / _ROOM

    def _add(self, left: int, top: int, width: int, height: int, **options: Any) -> Any:
        place = (*self._at(left, top + height), width / WIDTH, height / _ROOM)
        self._bottom = max(self._bottom, top + height + _BELOW_AXES)
        return self._figure.add_axes(place, **options)

    def chart(self, height: int = 340, **options: Any) -> Axes:
        axes = self._add(LEFT, TOP, INNER, height, **options)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        self._plain.append((axes, INNER, height))
        return axes

    def map(self, window: Window, title: str = "") -> Axes:
        axes = self._add(window.left, window.top + 22 * bool(title), window.width, window.height)
        axes.set_title(title, size=10, pad=4, y=1)
        axes.set(xlim=window.extent[:2], ylim=window.extent[2:], autoscale_on=False)
        across, up = window.labelled
        axes.tick_params(labelbottom=across, labelleft=up)
        x, y = (self.coordinates[axis] for axis in window.axes)
        axes.set(xlabel=x * across, ylabel=y * up)
        self._plain.append((axes, window.width, window.height))
        return axes

    def space(self, low: Array, high: Array) -> Any:
        """Three axes, seen from a corner."""
        axes = self._add(40, TOP - 10, INNER + 20, 540, projection="3d", computed_zorder=False)
        self._bottom -= _BELOW_AXES - 24
        sides = np.maximum(high - low, 0.25 * (high - low).max())
        axes.set_box_aspect(sides.copy(), zoom=0.92)
        for name, centre, side in zip("xyz", (low + high) / 2, sides, strict=True):
            axes.set(**{f"{name}lim": (centre - side / 2, centre + side / 2)})
            axis = getattr(axes, f"{name}axis")
            axis.set_label_text(self.coordinates["xyz".index(name)])
            axis.labelpad = 9
            axis.pane.fill = False
            label_ticks(axis, 260 * side / sides.max())
        axes.grid(False)
        axes.set_autoscale_on(False)
        axes.tick_params(labelsize=9)
        return axes

    def key(self, scale: Scale, values: Array) -> None:
        """Tell what the colours mean, and which of the values lie beyond them."""
        colours = ScalarMappable(scale.norm, scale.colours)
        if scale.named:
            named = {
                name: Patch(facecolor=colours.to_rgba(np.array([value]))[0], edgecolor=GREY)
                for name, value in scale.named.items()
            }
            self.legend = named | self.legend
            return
        axes = self._add(LEFT, self._bottom, INNER, 14)
        least, greatest = scale.cut_off(values)
        extend = ["neither", "min", "max", "both"][(least is not None) + 2 * (greatest is not None)]
        label = _bar_label(scale.unit, least, greatest)
        self._bottom -= _BELOW_AXES - (68 if label else 40)
        self._figure.colorbar(
            colours, axes, orientation="horizontal", extend=extend, extendfrac=0.03, label=label
        )
        label_ticks(axes.xaxis, INNER)

    def image(self) -> Image.Image:
        for axes, width, height in self._plain:
            label_ticks(axes.xaxis, width)
            if axes.yaxis.get_visible() and axes.yaxis.get_tick_params().get("labelleft"):
                label_ticks(axes.yaxis, height, upright=True)
            else:
                axes.yaxis.set_ticks([])
        if self.legend:
            self._add_legend()
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())
        used = np.flatnonzero(pixels.reshape(len(pixels), -1).min(axis=1) < 255)
        image = Image.fromarray(pixels[: used[-1] + 16]).convert("RGB")
        image.info["title"] = self._title
        return image

    def _add_legend(self) -> None:
        labels = [printable(label, 56) for label in self.legend]
        columns = max(min(60 // (max(map(len, labels)) + 5), 4), 1)
        shown = columns * _MOST_LEGEND_ROWS
        handles = list(self.legend.values())
        if len(labels) > shown:
            labels[shown - 1 :] = [f"and {len(labels) - shown + 1} more"]
            handles[shown - 1 :] = [Patch(visible=False)]
        self._figure.legend(
            handles,
            labels,
            loc="upper center",
            bbox_to_anchor=self._at(WIDTH / 2, self._bottom - 14),
            ncols=columns,
            fontsize=10,
            handlelength=1.4,
            handletextpad=0.5,
            columnspacing=1.3,
        )


def _bar_label(unit: str | None, least: float | None, greatest: float | None) -> str:
    ends = [
        f"{name} {tick_text(float(f'{value:.4g}'))}"
        for name, value in (("min.", least), ("max.", greatest))
        if value is not None
    ]
    unit = printable(unit or "", 30)
    if not ends:
        return unit
    return (
        f"{unit} (scale cut off; {', '.join(ends)})"
        if unit
        else f"scale cut off; {', '.join(ends)}"
    )


def stamped(image: Image.Image, warning: str) -> Image.Image:
    """With a red frame and the warning, which so stay with the picture wherever it is pasted."""
    framed = ImageOps.expand(ImageOps.crop(image, (5, 0)), (5, 42, 5, 5), RED)
    framed.info["title"] = f"{image.info['title']}. {warning}"
    font = ImageFont.truetype(str(findfont("DejaVu Sans:bold")), 22)
    ImageDraw.Draw(framed).text((20, 8), warning, "white", font)
    return framed


def png(image: Image.Image) -> bytes:
    image.save(content := io.BytesIO(), "png", compress_level=3)
    return content.getvalue()


def write_sheet(path: Path, images: Sequence[Image.Image]) -> None:
    columns = len(images) if len(images) <= 3 else 2 if len(images) == 4 else 3
    rows = [images[first : first + columns] for first in range(0, len(images), columns)]
    tops = np.cumsum([0, *(max(image.height for image in row) for row in rows)])
    sheet = Image.new("RGB", (WIDTH * columns, tops[-1]), "white")
    for top, row in zip(tops, rows, strict=False):
        for column, image in enumerate(row):
            sheet.paste(image, (WIDTH * column, top))
    with atomically(path) as file:
        file.write(png(sheet))
