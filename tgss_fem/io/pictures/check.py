"""Draw what `tgss check` wrote into the folder given as argument, as files beside that folder."""

from collections.abc import Iterator, Mapping
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import color_sequences
from matplotlib.colors import to_hex
from PIL import Image

from tgss_fem.io.pictures import folders_to_draw
from tgss_fem.io.pictures.body import Body, named
from tgss_fem.io.pictures.canvas import write_sheet
from tgss_fem.io.pictures.maps import draw_map, draw_places
from tgss_fem.io.pictures.overlays import Groups, Overlay, add_sources, by_kind, is_speck
from tgss_fem.io.pictures.readings import Sensors
from tgss_fem.io.pictures.scales import Scale, around_zero, classes, spanning
from tgss_fem.io.pictures.series import Series
from tgss_fem.io.results.stored import FIELDS, Mark, Stored, check_picture, numbered
from tgss_fem.io.results.wording import experiment_title

_ENTRY_COLOURS = [to_hex(color_sequences["tab10"][i]) for i in (1, 0, 2, 3, 4, 9, 5, 8)]
_ZONE_COLOURS = [to_hex(colour) for colour in color_sequences["Set3"]]
# Dead pixels must not take up the scale. It ends where the values leave the bulk, which lacks this
# share at each end, by more than the bulk is wide.
_TAILS = 0.02


def draw_check(folder: Path) -> None:
    stored = Stored(folder)
    body = Body(folder / FIELDS, stored.summary["length_unit"])
    add_sources(body, stored.marks)
    images = list(_of_body(body, stored.summary))
    for number, data_file in enumerate(stored.summary["data"], start=1):
        images += _of_experiment(body, stored, number, data_file)
        write_sheet(folder.parent / check_picture(number), images)
        images = []


def _of_body(body: Body, summary: Mapping[str, Any]) -> Iterator[Image.Image]:
    for title, zones in summary["zones"].items():
        if len(body.axes) == 3:  # the cuts go through the smallest zone
            numbers = body(title).astype(int)
            cells = body.cells[numbers == np.argmin(np.bincount(numbers))]
            body.look_among(np.unique(cells))
        colours = {zone: _ZONE_COLOURS[i % len(_ZONE_COLOURS)] for i, zone in enumerate(zones)}
        yield draw_map(body, title, named(title), classes(colours))
    for key in summary["values"]:
        yield draw_map(body, key, named(key), spanning(body(key), level=True))


def _of_experiment(body: Body, stored: Stored, number: int, file: str) -> Iterator[Image.Image]:
    marks = [mark for mark in stored.marks if mark.experiment in (0, number)]
    source = numbered("source", number)
    if source in body and len(body.axes) == 3:
        size = np.abs(body(source))
        body.look_among(np.flatnonzero(size >= 0.95 * size.max()))
    heading = experiment_title(number, stored.summary["names"][number - 1])
    title = f"{heading}: what acts where"
    yield draw_places(body, title, Overlay(_by_entry(marks, stored.summary["places"])))
    if source in body:
        values = body(source)
        scale = around_zero(values) if values.min() < 0 else Scale(0.0, values.max())
        # An outline would hide the source's edge, but one that the pixels miss needs its star.
        specks = [mark for mark in marks if mark.kind == "source" and is_speck(body, mark)]
        overlay = Overlay(by_kind(specks))
        yield draw_map(body, f"{heading}: source", named(source), scale, overlay)
    for readings in stored.readings(number):
        if readings.time is not None:
            series = Series(readings, body.axes, stored.summary["time_unit"])
            for group in series.groups:
                yield series.draw(f"{heading}: {file}", group, with_fit=False)
            ((when, readings),) = series.frames(1)
            file, body = f"the readings at {when}", copy(body)
            body.close_in_on(np.vstack([readings.points, *(p for m in marks for p in m.points)]))
        values = readings.measured
        low, high = np.quantile(values, [_TAILS, 1 - _TAILS], method="nearest")
        tame = (2 * low - high <= values) & (values <= 2 * high - low) | (low == high)
        scale = spanning(values[tame], colours="inferno", level=True)
        sensors, overlay = Sensors(body, readings.points), Overlay(by_kind(marks))
        yield sensors.draw(f"{heading}: {file}", values, scale, overlay=overlay)


def _by_entry(marks: list[Mark], places: Mapping[str, str]) -> Groups:
    if len(marks) > len(_ENTRY_COLOURS):
        return by_kind(marks)
    groups = {}
    for mark, colour in zip(marks, _ENTRY_COLOURS, strict=False):
        key = "rate" if mark.kind == "point" else mark.kind
        place = f"{places[mark.key]}: " if mark.key in places else ""
        if mark.kind in ("total", "observed"):  # these have a style and a colour of their own
            ((what, (colour, _)),) = by_kind([mark]).items()
            groups[f"{place}{what} {'of' if mark.kind == 'observed' else '='} {mark.text}"] = (
                colour,
                [mark],
            )
        else:
            groups[f"{place}{key} = {mark.text}"] = colour, [mark]
    return groups if len(groups) == len(marks) else by_kind(marks)


if __name__ == "__main__":
    for folder in folders_to_draw():
        draw_check(folder)
