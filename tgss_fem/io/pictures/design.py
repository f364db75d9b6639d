"""Draw what `tgss design` wrote into the folder given as argument, as a file beside that folder."""

from pathlib import Path

import numpy as np
from PIL import Image

from tgss_fem.io.pictures import folders_to_draw
from tgss_fem.io.pictures.body import Body, named
from tgss_fem.io.pictures.canvas import BLUE, Canvas, write_sheet
from tgss_fem.io.pictures.maps import draw_map
from tgss_fem.io.pictures.overlays import Overlay, add_sources, by_kind
from tgss_fem.io.pictures.readings import Sensors
from tgss_fem.io.pictures.scales import Scale
from tgss_fem.io.results.stored import DESIGN_PICTURE, FIELDS, Stored
from tgss_fem.quoting import printable


def draw_design(folder: Path) -> None:
    stored, body = Stored(folder), Body(folder / FIELDS)
    summary, goal = stored.summary, printable(stored.summary["goal"], 24)
    marks = [mark for mark in stored.marks if mark.experiment < 2]
    add_sources(body, marks)
    chosen, sensors, candidates = (
        np.reshape(summary[key], (-1, 3)) for key in ("chosen", "sensors", "candidates")
    )
    overlay, title = (
        Overlay(by_kind(marks), sensors, chosen),
        f"Worth of a sensor for {goal}",
    )
    if len(candidates):
        worth = np.array(summary["worth"])
        first = Sensors(body, candidates).draw(
            title, worth, Scale(0, worth.max() or 1), overlay=overlay
        )
    else:
        body.look_among(np.array([body("worth").argmax()]))
        first = draw_map(body, title, named("worth"), Scale(0, body("worth").max() or 1), overlay)
    write_sheet(folder.parent / DESIGN_PICTURE, [first, _expected(goal, summary["sds"])])


def _expected(goal: str, sds: list[float]) -> Image.Image:
    canvas = Canvas(f"Expected standard deviation of {goal}")
    axes = canvas.chart(xlabel="new sensors")
    axes.plot(sds, "o-", color=BLUE)
    axes.set_ylim(0, 1.1 * sds[0])
    axes.set_xlim(-0.2, max(len(sds) - 1, 4) + 0.2)  # a shorter axis would get ticks at halves
    return canvas.image()


if __name__ == "__main__":
    for folder in folders_to_draw():
        draw_design(folder)
