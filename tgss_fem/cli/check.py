"""`tgss check`."""

import json
import shlex
import shutil
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np

from tgss_fem.cli.progress import say
from tgss_fem.errors import InputError
from tgss_fem.fem.nodes import Nodes
from tgss_fem.inverse.run import Checked
from tgss_fem.io.files import explaining, make_writable, write_text
from tgss_fem.io.pictures import OF_CHECK, draw_pictures
from tgss_fem.io.problem.loading import naming, problem_on
from tgss_fem.io.problem.meshing import build_mesh
from tgss_fem.io.problem.reading import ProblemFile, read_problem_file
from tgss_fem.io.problem.understood import Understood, measured
from tgss_fem.io.results.marks import marks_of, write_marks
from tgss_fem.io.results.residuals import records, write_records
from tgss_fem.io.results.stored import FIELDS, MANY_RESIDUALS, SUMMARY, check_picture
from tgss_fem.io.results.vtu import write_vtu
from tgss_fem.iteration.settings import Settings
from tgss_fem.parallel import Comm, from_root, on_root
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.physics.model import Model


def run(comm: Comm, arguments: Namespace) -> int:
    file = from_root(comm, lambda: read_problem_file(arguments.problem))
    folder: Path = arguments.out
    with naming(file.path):
        problem = problem_on(build_mesh(comm, file.mesh), file, with_data=True)
        try:
            checked = Checked(problem, Settings(**file.solver.settings()))
        except InputError as fault:
            # Data that miss the mesh are best understood from a picture of both.
            with suppress(InputError):
                sound = Model(BuiltinStatement(problem, Nodes.on(problem.mesh)))
                fault.args = (f"{fault}\n{_show(file, problem, sound, folder)}",)
            raise
    model = checked.model
    pictures = _show(file, problem, model, folder)
    notes = [*problem.notes, *model.notes, *(n for each in checked.data for n in each.notes)]
    for each in model.series:
        if each.data.dropped:
            notes.append(f"{each.key}: {each.data.dropped:,} points are outside the mesh.")
    out = "" if folder == Path("results", file.path.stem) else f" --out {shlex.quote(str(folder))}"
    say(
        comm,
        *(f"Note: {note}" for note in notes),
        f"The input is well formed{', but read the notes above' * bool(notes)}. {pictures}",
        f"Next: tgss invert {shlex.quote(str(file.path))}{out}",
    )
    return 0


def _show(file: ProblemFile, problem: Problem, model: Model, folder: Path) -> str:
    """Say and draw what was understood; returns a sentence on the pictures."""
    comm, understood, scratch = (
        model.nodes.comm,
        Understood(file, problem, model),
        folder / ".check",
    )
    say(comm, *understood.lines)
    on_root(comm, lambda: _clear(folder, scratch))
    try:
        _write_for_drawing(file, problem, model, understood, scratch)
        if cause := draw_pictures(comm, [scratch], OF_CHECK):
            return f"Its pictures could not be drawn ({cause})."
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
    count = len(file.experiment)
    more = f" {'and' if count == 2 else 'to'} {check_picture(count)}" if count > 1 else ""
    return f"Compare {folder / check_picture(1)}{more} with the real experiment."


def _clear(folder: Path, scratch: Path) -> None:
    """The pictures of an earlier check may be of more experiments."""
    with explaining(folder):
        shutil.rmtree(scratch, ignore_errors=True)
        number = 1
        while (path := folder / check_picture(number)).exists():
            path.unlink()
            number += 1
    make_writable(scratch)


def _write_for_drawing(
    file: ProblemFile, problem: Problem, model: Model, understood: Understood, folder: Path
) -> None:
    nodes, drawable, tables = model.nodes, understood.drawable, []
    write_vtu(folder / FIELDS, nodes, drawable.at_nodes, drawable.in_cells)
    for number, each in enumerate(model.problem.experiments, start=1):
        points, values, times = measured(each.data)
        # A coordinate along which the mesh does not extend is ignored.
        points = np.where(np.isin([0, 1, 2], nodes.axes), points, nodes.low)
        columns = dict(zip("xyz", points.T, strict=True), measured=values)
        columns |= {} if times is None else {"time": times}
        tables.append(records(number, columns, any(e.is_transient for e in file.experiment)))
    write_records(nodes.comm, folder / MANY_RESIDUALS, np.concatenate(tables))
    loads = [(model.source(index), model.point_sources(index)) for index in range(len(tables))]
    write_marks(nodes, marks_of(problem, nodes, loads), folder)
    summary = {key: getattr(drawable, key) for key in ("zones", "values", "places")}
    summary["data"] = [", ".join(data.file.name for data in each.files) for each in file.experiment]
    summary |= {key: getattr(file.model, key) for key in ("time_unit", "length_unit")}
    summary["names"] = [each.name for each in file.experiment]
    on_root(nodes.comm, lambda: write_text(folder / SUMMARY, json.dumps(summary)))
