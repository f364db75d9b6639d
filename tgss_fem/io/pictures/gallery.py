"""All pictures of a result folder, each drawn once for both the PNG files and the report."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tgss_fem.io.pictures.body import Body, named
from tgss_fem.io.pictures.canvas import stamped, write_sheet
from tgss_fem.io.pictures.curves import draw_agreement, draw_history, draw_numbers
from tgss_fem.io.pictures.maps import draw_map, draw_places
from tgss_fem.io.pictures.overlays import Overlay, add_sources, by_kind
from tgss_fem.io.pictures.readings import Sensors
from tgss_fem.io.pictures.scales import Scale, around_zero, spanning
from tgss_fem.io.pictures.series import Series
from tgss_fem.io.pictures.unknowns import Picture, Section, Varying
from tgss_fem.io.pictures.workers import gathered
from tgss_fem.io.results.stored import FIELDS, PICTURES, Array, Readings, Stored, numbered
from tgss_fem.io.results.wording import experiment_title, is_unreliable, numbers_of, with_unit

MOST_EXPERIMENTS, _MOST_COMPONENTS = 4, 4
# Noise stays within so many σ.
_NOISE = 4.0
_LEAST_SENSITIVITY = 1e-4
_PATCHES = "A good fit leaves only noise. Patches of one sign show where the model misses the data."
_SWINGS = "Noise scatters about 0. A slow trend shows a sensor's drift or an error in the model."


class Gallery:
    """The pictures, in the report's sections.

    Args:
        warning: What to stamp on every picture, if anything.

    Attributes:
        numbers: One picture of all constants and zones, if there are any.
        zones, fields: A map of each zoned unknown, and a section for each field.
        fits: One for each experiment, or for those that are fitted worst.
        is_close_up: The maps show only the part of the mesh around the sensors.
    """

    def __init__(self, stored: Stored, warning: str | None) -> None:
        self._stored, summary = stored, stored.summary
        self._body = body = Body(stored.folder / FIELDS, summary.get("length_unit"))
        experiments = dict(enumerate(summary["experiments"], start=1))
        self._readings = {number: stored.readings(number) for number in experiments}
        points = [_places(each) for parts in self._readings.values() for each in parts]
        # Experiments often share their sensors.
        points = list({each.tobytes(): each for each in points}.values())
        overlay = Overlay(
            by_kind(stored.marks, stored.tags), np.concatenate([np.empty((0, 3)), *points])
        )
        add_sources(body, stored.marks)
        sources = [at for mark in stored.marks for at in mark.points]
        timed = any("last_time" in each for each in experiments.values())
        self.is_close_up = bool(timed and points) and body.close_in_on(
            np.vstack([*points, *sources])
        )

        entries = {n: e for n, e in summary["unknowns"].items() if e.get("array", n) in body}
        unreliable = is_unreliable(summary)
        varying = [
            Varying(body, n, e, unreliable)
            for n, e in entries.items()
            if e["shape"] in ("zones", "field")
        ]
        if varying and len(body.axes) == 3:
            body.look_among(np.array([varying[0].peak()]))
        numbers, caption = (
            list(numbers_of(summary["unknowns"])),
            "Each bar is an interval, as a percentage of its estimate.",
        )
        if unreliable:
            caption = "The uncertainty may be far larger than these bars show."
        self.numbers = [Picture(draw_numbers(numbers, unreliable), caption)] if numbers else []
        self.has_smooth_field = any(each.departures for each in varying)
        self.has_intervals = self.has_smooth_field or any(entry["sd"] for _, entry in numbers)
        worst = sorted(experiments, key=lambda n: -(experiments[n]["misfit_over_noise"] or 0))
        # Each series is worth a look, and its chart is quick to draw.
        most = MOST_EXPERIMENTS * (3 if all("last_time" in e for e in experiments.values()) else 1)
        fitted = sorted(worst[:most])
        jobs: list[Callable[[], Iterable[Picture]]] = [
            partial(v.pictures, overlay) for v in varying
        ]
        jobs += [partial(self._fit, number) for number in fitted]
        jobs += [partial(self._others, overlay), self._history]
        *drawn, self.others, self.history = gathered(jobs)
        unknowns = list(zip(varying, drawn, strict=False))
        self.zones = [p for each, pictures in unknowns if each.zoned for p in pictures]
        self.fields = [
            Section(f"The field {each.name}", list(each.sentences()), pictures)
            for each, pictures in unknowns
            if not each.zoned
        ]
        self.fits = [
            Section(experiment_title(number, experiments[number].get("name")), pictures=pictures)
            for number, pictures in zip(fitted, drawn[len(varying) :], strict=True)
        ]
        sections = (each.pictures for each in (*self.fields, *self.fits))
        for pictures in (self.numbers, self.zones, self.others, self.history, *sections):
            if warning:
                pictures[:] = [replace(p, image=stamped(p.image, warning)) for p in pictures]

    def write_sheets(self) -> None:
        unknowns = (
            [p for section in self.fields for p in section.pictures] + self.zones + self.numbers
        )
        fits = [picture for section in self.fits for picture in section.pictures]
        for name, pictures in zip(
            PICTURES, (unknowns, self.others, fits, self.history), strict=True
        ):
            if pictures:
                write_sheet(self._stored.folder / name, [each.image for each in pictures])

    def _marks_of(self, number: int) -> Overlay:
        own = [
            m for m in self._stored.marks if m.experiment in (0, number) and m.kind != "quantity"
        ]
        return Overlay(by_kind(own, self._stored.tags))

    def _others(self, overlay: Overlay) -> Iterator[Picture]:
        body, summary = self._body, self._stored.summary
        if len(body.axes) == 3:
            lines = "the body's edges and " + ("the cuts" if body.dimension == 3 else "sections")
            image = draw_places(body, "Sensors, sources and boundaries", overlay)
            yield Picture(image, f"The layout of the experiments. The lines are {lines}.")
        of = " of experiment 1" if len(summary["experiments"]) > 1 else ""
        if "last_time" in (first := summary["experiments"][0]):
            of += with_unit(f" at t = {first['last_time']:.4g}", first.get("time_unit"))
        unit = summary.get("state_unit")
        for u in filter(body.__contains__, ["u", *(f"u[{i}]" for i in range(_MOST_COMPONENTS))]):
            scale = spanning(body(u), colours="inferno", level=True, shown=body.shown(u), unit=unit)
            image = draw_map(body, f"State {u}{of}", named(u), scale, self._marks_of(1))
            yield Picture(image, "The solution of the model with the estimated values.")
        fields = {n: e for n, e in summary["unknowns"].items() if e["shape"] == "field"}
        if fields and "sensitivity" in body and body("sensitivity").any():
            values = body("sensitivity").clip(_LEAST_SENSITIVITY)
            scale = spanning(values, colours="cividis", shown=body.shown("sensitivity"))
            scale = scale if scale.logarithmic else replace(scale, low=0.0)
            title = f"Sensitivity of the data to {next(iter(fields))}"
            yield Picture(
                draw_map(body, title, named("sensitivity"), scale, overlay),
                "How much the data change for a small change at each place, with 1 as the most.",
            )
        for name, entry in fields.items():
            if (array := f"{entry.get('array', name)}_error") in body:
                title = f"{name}: estimate − truth"
                scale = around_zero(body(array), shown=body.shown(array), unit=entry.get("unit"))
                yield Picture(draw_map(body, title, named(array), scale), "The actual error.")

    def _unit(self, number: int) -> str | None:
        """That of an experiment's data."""
        unit: str | None = self._stored.summary["experiments"][number - 1].get("unit")
        return unit

    def _fit(self, number: int) -> Iterator[Picture]:
        of = f", experiment {number}" if len(self._readings) > 1 else ""
        if not (parts := self._readings[number]):
            yield from self._at_nodes(number, of)
        for quantity, readings in enumerate(parts[:_MOST_COMPONENTS]):
            which = f", component {quantity}" if len(parts) > 1 else ""
            if readings.time is None:
                yield from self._at_sensors(readings, number, of + which)
            else:
                yield from self._over_time(readings, number, of + which)

    def _over_time(self, readings: Readings, number: int, of: str) -> Iterator[Picture]:
        body, unit = self._body, self._stored.summary["experiments"][number - 1].get("time_unit")
        series = Series(readings, body.axes, unit, self._unit(number))
        values, misfit = _scaled_residual(readings)
        caption = "Dots are the readings of the sensor at each place, and lines are the fit."
        if series.is_stack:
            caption += (
                f" These are a few of {series.count:,}, from the greatest change to the least."
            )
        if series.is_logarithmic and readings.time is not None and readings.time.min() <= 0:
            caption += " The logarithmic axis leaves out those up to t = 0."
        for sensors in series.groups:
            yield Picture(series.draw(f"Measured and fitted{of}", sensors), caption)
            if not series.is_stack:
                yield Picture(series.draw_residuals(misfit + of, sensors, values), _SWINGS)
        if not series.is_stack:
            return
        image = series.draw_frame_residuals(f"{misfit} over time{of}", values)
        yield Picture(image, "Over all sensors. A good fit keeps the mean near 0 at all times.")
        for when, frame in series.frames(2):
            yield from list(self._at_sensors(frame, number, f", {when}{of}"))[:2]
        means = series.means(values)
        image = Sensors(body, means.points).draw(
            f"{misfit}, mean{of}", means.residual, around_zero(means.residual), means.outlier
        )
        yield Picture(image, f"The mean over all times. {_PATCHES}")

    def _at_nodes(self, number: int, of: str) -> Iterator[Picture]:
        body, u, name = self._body, numbered("u", number), numbered("residual", number)
        if name not in body:
            return
        residual, zeros = body(name), np.zeros(len(body.points))
        scale = around_zero(residual, shown=body.shown(name), unit=self._unit(number))
        image = draw_map(body, f"Fitted − measured{of}", named(name), scale)
        yield Picture(image, _PATCHES)
        if self._stored.summary["experiments"][number - 1]["measurements"] == len(zeros):
            readings = Readings(body.points, body(u) - residual, residual, zeros, zeros > 0)
            yield _agreement(readings, of, self._unit(number))

    def _at_sensors(self, readings: Readings, number: int, of: str) -> Iterator[Picture]:
        sensors, wild = Sensors(self._body, readings.points), readings.outlier
        kept, unit, marks = readings.measured[~wild], self._unit(number), self._marks_of(number)
        scale = spanning(kept, colours="inferno", level=True, shown=sensors.shown(kept), unit=unit)
        image = sensors.draw(f"Measured{of}", readings.measured, scale, wild, marks)
        yield Picture(image, "The measured data.")
        values, title = _scaled_residual(readings)
        scale = around_zero(values[~wild], shown=sensors.shown(values[~wild]), unit=unit)
        if readings.sigma.all():
            reach = max(_NOISE, float(np.quantile(np.abs(values[~wild]), 0.99)))
            scale = Scale(-reach, reach, scale.colours)
        yield Picture(sensors.draw(title + of, values, scale, wild), _PATCHES)
        yield _agreement(readings, of, unit)

    def _history(self) -> Iterator[Picture]:
        image = draw_history(self._stored, "residual_norm", "Norm of the residual")
        yield Picture(
            image, "The residual should fall to about the noise level, but not far below."
        )
        if self._stored.summary["relative_error"] is not None:
            image = draw_history(self._stored, "relative_error", "Relative error")
            yield Picture(image, "The error against the true values that the problem gives.")


def _places(readings: Readings) -> Array:
    points = readings.points
    return points if readings.time is None else points[readings.sensors[0]]


def _scaled_residual(readings: Readings) -> tuple[Array, str]:
    if readings.sigma.all():
        return readings.residual / readings.sigma, "(Fitted − measured) / σ"
    return readings.residual, "Fitted − measured"


def _agreement(readings: Readings, of: str, unit: str | None) -> Picture:
    image = draw_agreement(readings, f"Measured against fitted{of}", unit)
    edge = " An outlier beyond all other values is drawn at the edge." * bool(
        readings.outlier.any()
    )
    return Picture(image, f"Each dot is a measurement; a good fit keeps them near the line.{edge}")
