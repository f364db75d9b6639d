"""The pictures of each zoned or field unknown, and what they show in words."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from PIL import Image

from tgss_fem.io.pictures.body import Body, Quantity, named
from tgss_fem.io.pictures.canvas import BLUE, GREY, Canvas
from tgss_fem.io.pictures.departures import FIXED, NO_DEPARTURE, SAY_LITTLE, Departures
from tgss_fem.io.pictures.maps import draw_map, value_chart
from tgss_fem.io.pictures.overlays import Overlay
from tgss_fem.io.pictures.scales import Scale, classes, spanning
from tgss_fem.io.results.stored import Array
from tgss_fem.io.results.wording import interval_name, number_texts, rounded, with_ends, with_unit
from tgss_fem.quoting import printable

_MOST_NAMED_ZONES = 8


@dataclass(frozen=True)
class Picture:
    image: Image.Image
    caption: str


@dataclass
class Section:
    title: str
    sentences: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)


class Varying:
    """An unknown that is not one constant, by its entry in the summary."""

    def __init__(
        self, body: Body, name: str, entry: Mapping[str, Any], unreliable: bool = False
    ) -> None:
        self._body, self.name, self._entry = body, name, entry
        self._stem, self.zoned = entry.get("array", name), entry["shape"] == "zones"
        self._unreliable, self._interval = unreliable, interval_name(unreliable)
        self._key = _POSSIBLE_DEPARTURES if unreliable else _DEPARTURES
        self._title, self._unit = f"{name}: estimate", entry.get("unit")
        self.departures = None
        if entry["shape"] == "field" and self._array("_low"):
            self.departures = Departures(body, self._stem, entry.get("prior", {}), unreliable)

    def _array(self, suffix: str = "") -> str | None:
        """The exact one of the cells, if there is one."""
        names = (f"{self._stem}{suffix}_cells", self._stem + suffix)
        return next((name for name in names if name in self._body), None)

    @property
    def _background(self) -> str:
        assert self.departures is not None
        return with_unit(rounded(self.departures.background), self._unit)

    def _scale(self, *arrays: str) -> Scale:
        """A zone counts however small it is, so only a field's extremes may be cut off."""
        shown = None if self.zoned else self._body.shown(*arrays)
        return spanning(*map(self._body, arrays), shown=shown, unit=self._unit)

    def peak(self) -> int:
        """The node where it stands out most, by its intervals if they allow."""
        body, departures = self._body, self.departures
        values = body(self._stem)
        contrast = np.abs(values - np.median(values))
        if departures is not None:
            contrast = np.abs(values - departures.background)
            found = departures(body)
            firmness = np.where(found < SAY_LITTLE, np.abs(found - NO_DEPARTURE), 0)
            return int(np.argmax(contrast * (firmness == firmness.max())))
        return body.middle_of(np.flatnonzero(~(contrast < 0.95 * contrast.max())))

    def pictures(self, overlay: Overlay) -> list[Picture]:
        body = self._body
        if len(body.axes) > 1:
            return list(self._maps(overlay))
        canvas = Canvas(self._title, body.unit)
        overlay.on_line(canvas, self._chart(canvas, body.axes[0], body.curve), body)
        caption = self._key if self.departures else f"The estimate of {self.name}."
        return [Picture(canvas.image(), caption)]

    def sentences(self) -> Iterator[str]:
        body, name, stem, departures = self._body, self.name, self._stem, self.departures
        values = body(stem)
        ends = f"{rounded(values.min())} to {rounded(values.max())}"
        yield f"{name} ranges from {with_unit(ends, self._unit)}."
        if (error := self._entry.get("relative_error")) is not None:
            yield f"Its relative error against the truth is {error:.3g}."
        if departures is None:
            yield (
                "This run gives it no interval, so a real feature cannot be told from an "
                "artefact. The default method with its smooth prior gives one."
            )
            return
        yield f"Its background, the level that most places share, is {self._background}."
        shares = np.bincount(departures(body).astype(int), body.shares, FIXED + 1)
        below, probably_below, _, probably_above, above, vague, _ = shares
        clear = [
            f"{side} the background in {_share(share)}"
            for side, share in (("above", above), ("below", below))
            if share
        ]
        if self._unreliable:
            yield "Its intervals are unreliable, so any feature of it may be an artefact."
        elif clear:
            yield f"{name} is clearly {' and '.join(clear)} of the domain."
        elif probable := probably_below + probably_above:
            yield (
                f"{name} probably departs from the background in {_share(probable)} of the "
                "domain, but nowhere clearly. Chance alone can cause this in about 5 %."
            )
        else:
            yield "The data show no departure from the background."
        if clear or probably_below + probably_above:
            node = self.peak()
            value, low, high = with_ends(*(body(stem + end)[node] for end in ("", "_low", "_high")))
            yield (
                f"It stands out most at {body.place(body.points[node])}, where it is "
                f"{with_unit(value, self._unit)} ({self._interval}: {low} to {high})."
            )
        if vague:
            yield f"In {_share(vague)} of the domain the data say little about it."

    def _maps(self, overlay: Overlay) -> Iterator[Picture]:
        body, name = self._body, self.name
        value, truth, low, high = map(self._array, ("", "_true", "_low", "_high"))
        assert value is not None
        scale = listed = self._scale(*filter(None, [value, truth]))
        if 0 < len(zones := self._entry.get("zones", {})) <= _MOST_NAMED_ZONES:
            labels = {
                with_unit(f"{printable(zone, 30)}: {number_texts(each)[0]}", self._unit): (
                    each["value"] or 0.0
                )
                for zone, each in zones.items()
            }
            listed = replace(scale, named=labels)
        image = draw_map(body, self._title, named(value), listed, overlay)
        yield Picture(image, f"The most probable {name}." if low else f"The estimate of {name}.")
        if self.departures is not None:
            present = np.unique(self.departures(body))
            kinds = classes(self.departures.classes)
            kinds = replace(kinds, named={k: v for k, v in kinds.named.items() if v in present})
            title = f"{name}: departure from {self._background}"
            title += " (unreliable)" * self._unreliable
            yield Picture(draw_map(body, title, self.departures, kinds, overlay), self._key)
        if not self.zoned and body.dimension == len(body.axes):
            yield from self._profile()
        if truth and not zones:
            image = draw_map(body, f"{name}: truth", named(truth), scale)
            yield Picture(image, "The truth that the problem gives, on the estimate's scale.")
        if self.departures is not None and low and high:
            both = self._scale(low, high)
            for array, end, bound in ((low, "lower", "at least"), (high, "upper", "at most")):
                image = draw_map(body, f"{name}: {self._interval}, {end} end", named(array), both)
                claim = f"At each place, {name} is {bound} this with a probability of 97.5 %."
                if self._unreliable:
                    claim = f"{name} may lie far beyond this."
                yield Picture(image, f"{claim} Both ends share a scale.")

    def _profile(self) -> Iterator[Picture]:
        """Along the longer side of the first view, past the place that stands out most."""
        body, view = self._body, self._body.views[0]
        if not view.inside.any():
            return
        peak, along = body.points[self.peak()], int(view.window.height > view.window.width)
        planes = filter(None, [body.plane(peak, view.window.axes[1 - along]), view.title])
        canvas = Canvas(f"{self.name} along {', '.join(planes)}", body.unit)
        self._chart(canvas, view.window.axes[along], lambda each: view.curve(each, peak, along))
        yield Picture(
            canvas.image(), f"Along a line past the place where {self.name} stands out most."
        )

    def _chart(
        self, canvas: Canvas, axis: int, curve: Callable[[Quantity], tuple[Array, Array]]
    ) -> Axes:
        curves: dict[str, Array] = {}
        for end in ("", "_true", "_low", "_high"):
            if array := self._array(end):
                x, curves[end] = curve(named(array))
        scale, legend = spanning(*curves.values(), unit=self._unit), canvas.legend
        axes = value_chart(canvas, canvas.coordinates[axis], scale)
        axes.update_datalim([(x[0], scale.low), (x[-1], scale.high)])
        axes.margins(0.02, 0.12)
        (legend["estimate"],) = axes.plot(x, curves[""], color=BLUE)
        if "_low" in curves:
            ends = curves["_low"], curves["_high"]
            legend[self._interval] = axes.fill_between(x, *ends, color=BLUE, alpha=0.3, lw=0)
        if "_true" in curves:
            (legend["truth"],) = axes.plot(x, curves["_true"], "k--", linewidth=1)
        if (departures := self.departures) is not None:
            legend["background"] = axes.axhline(departures.background, color=GREY, linestyle=":")
            _, found = curve(departures)
            for number, (label, colour) in enumerate(departures.classes.items()):
                if number != NO_DEPARTURE and (here := found == number).any():
                    along = axes.get_xaxis_transform()
                    axes.fill_between(x, 0.965, 1, here, color=colour, lw=0, transform=along)
                    legend[label] = Patch(color=colour)
        return axes


_DEPARTURES = (
    "“Probably” means that the background is outside the 95 % credible interval, which happens by "
    "chance at one place in 20. “Clearly” means that it is outside an interval twice as wide. "
    "Where the data say little, the interval is nearly as wide as that of the prior."
)
_POSSIBLE_DEPARTURES = (
    "“Possibly” means that the background is outside the interval. The interval is unreliable, so "
    "the departure may be an artefact, and a real one may be missed."
)


def _share(share: float) -> str:
    return "under 1 %" if share < 0.01 else f"{100 * share:.0f} %"
