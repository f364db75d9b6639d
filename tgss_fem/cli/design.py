"""`tgss design`."""

import shutil
from argparse import Namespace
from pathlib import Path

from tgss_fem.cli.progress import say, showing_activity
from tgss_fem.cli.running import clear_folder, exit_status
from tgss_fem.inverse.design.sensors import Design, Designer
from tgss_fem.io.files import make_writable
from tgss_fem.io.pictures import OF_DESIGN, draw_pictures
from tgss_fem.io.problem.loading import naming
from tgss_fem.io.problem.plans import load_plan, read_candidates
from tgss_fem.io.results.design import DESIGN_FILES, write_design, write_for_drawing
from tgss_fem.io.results.stored import DESIGN_PICTURE
from tgss_fem.io.results.wording import place_text
from tgss_fem.parallel import Comm, on_root
from tgss_fem.quoting import printable


def run(comm: Comm, arguments: Namespace) -> int:
    folder: Path = arguments.out
    problem, settings, notes = load_plan(arguments.problem, comm)
    candidates = arguments.candidates and read_candidates(arguments.candidates, problem)
    names = [each.name for each in (*problem.experiments, *problem.scenarios)]
    experiments = [
        int(e) if e.isdecimal() and e not in names else e for e in arguments.experiment or ["1"]
    ]
    on_root(comm, lambda: make_writable(folder))
    with naming(arguments.problem), showing_activity(comm, "Design"):
        designer = Designer(
            problem,
            arguments.quantity,
            arguments.count,
            candidates,
            experiments,
            arguments.sigma,
            settings,
        )
        design = designer.design()
    model, result = designer.model, designer.result
    clear_folder(comm, folder, DESIGN_FILES)
    files = write_design(design, model, folder)
    if not arguments.no_plots:
        scratch, has_sensors = (
            folder / ".design",
            any(e.data is not None for e in problem.experiments),
        )
        try:
            on_root(comm, lambda: make_writable(scratch))
            write_for_drawing(design, model, has_sensors, scratch)
            if cause := draw_pictures(comm, [scratch], OF_DESIGN):
                notes.append(f"The picture could not be drawn ({cause}).")
            files += [DESIGN_PICTURE] * (not cause)
        finally:
            if comm.rank == 0:
                shutil.rmtree(scratch, ignore_errors=True)
    notes += [*design.notes, *(result.notes if result else ())]
    say(comm, *_described(design, model.nodes.length), *(f"Note: {note}" for note in notes))
    say(comm, f"{folder} holds {', '.join(files)}.")
    return exit_status([result.stop_reason]) if result else 0


def _described(design: Design, length: float) -> list[str]:
    lines = [f"The standard deviation of {printable(design.goal)} is now {design.sd:.3g}."]
    for number, (point, sd) in enumerate(zip(design.points, design.sds, strict=True), start=1):
        place = ", ".join(place_text(x, length) for x in point)
        lines.append(f"New sensor {number} at ({place}): it is then expected to be {sd:.3g}.")
    return lines
