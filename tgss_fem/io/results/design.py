"""The files of a design: the new sensors, and the worth of each candidate."""

import io
import json
from pathlib import Path

import numpy as np

from tgss_fem.inverse.design.sensors import Design
from tgss_fem.io.files import write_text
from tgss_fem.io.results.marks import marks_of, write_marks
from tgss_fem.io.results.stored import DESIGN, DESIGN_PICTURE, FIELDS, SUMMARY, WORTH, WORTH_MAP
from tgss_fem.io.results.vtu import write_vtu
from tgss_fem.parallel import Array, on_root
from tgss_fem.physics.model import Model

DESIGN_FILES = (DESIGN, WORTH, WORTH_MAP, DESIGN_PICTURE)
# Of each rank's sensors; a picture shows fewer.
_MOST_SHOWN = 1000


def write_design(design: Design, model: Model, folder: Path) -> list[str]:
    """Returns the names of the files. Collective."""
    nodes = model.nodes
    axes = ["xyz"[axis] for axis in nodes.axes]
    on_root(
        nodes.comm,
        lambda: _write_table(
            folder / DESIGN, [*axes, "sd"], np.column_stack([design.points, design.sds])
        ),
    )
    if design.map is not None:
        write_vtu(folder / WORTH_MAP, nodes, {"worth": design.worth})
        return [DESIGN, WORTH_MAP]
    rows = _candidates(design, model)
    on_root(nodes.comm, lambda: _write_table(folder / WORTH, [*axes, "worth"], rows))
    return [DESIGN, WORTH]


def _candidates(design: Design, model: Model) -> Array:
    """On rank 0, with their worth, and the best first."""
    rows = np.column_stack([design.candidates, design.worth])
    rows = np.concatenate(model.nodes.comm.gather(rows) or [rows[:0]])
    return rows[np.lexsort([*rows.T[:-1], -rows[:, -1]])]


def _write_table(path: Path, headings: list[str], rows: Array) -> None:
    text = io.StringIO()
    np.savetxt(text, rows, "%.12g", ",", header=",".join(headings), comments="")
    write_text(path, text.getvalue())


def write_for_drawing(design: Design, model: Model, has_sensors: bool, folder: Path) -> None:
    nodes = model.nodes

    def in_space(points: Array) -> list[list[float]]:
        whole = np.tile(nodes.low, (len(points), 1))
        whole[:, nodes.axes] = points
        return whole.tolist()

    write_vtu(folder / FIELDS, nodes, {} if design.map is None else {"worth": design.worth})
    count = len(model.problem.experiments)
    loads = [(model.source(index), model.point_sources(index)) for index in range(count)]
    write_marks(nodes, marks_of(model.problem, nodes, loads), folder)
    own = np.concatenate(
        [each.data.points[each.data.first] for each in model.measured if each.is_data]
    )
    own = own[:: len(own) // _MOST_SHOWN + 1] if has_sensors else own[:0]
    sensors = np.concatenate(nodes.comm.allgather(own))
    rows = (
        np.zeros((0, len(nodes.axes) + 1)) if design.map is not None else _candidates(design, model)
    )
    summary = {
        "goal": design.goal,
        "chosen": in_space(design.points),
        "sensors": in_space(sensors),
        "candidates": in_space(rows[:, :-1]),
        "worth": rows[:, -1].tolist(),
        "sds": [design.sd, *design.sds],
    }
    on_root(nodes.comm, lambda: write_text(folder / SUMMARY, json.dumps(summary)))
