"""`tgss invert`."""

from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path

from tgss_fem.cli.progress import say
from tgss_fem.cli.running import clear_folder, draw, drive, exit_status
from tgss_fem.fem.inversion import Run
from tgss_fem.fem.report import Fit, Reconstruction
from tgss_fem.io.checkpoints.archive import Checkpoints
from tgss_fem.io.files import make_writable
from tgss_fem.io.problem.loading import load_problem, naming
from tgss_fem.io.results.folder import CHECKPOINT, FIELDS, RESULT_FILES, is_unfinished_part
from tgss_fem.io.results.recording import Recorder
from tgss_fem.io.text import read_text
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Comm, bounding_box, from_root, on_root


def run(comm: Comm, arguments: Namespace) -> int:
    path: Path = arguments.problem
    folder: Path = arguments.out
    problem, settings = load_problem(path, comm)
    flags = {"method": arguments.method, "max_iterations": arguments.max_iterations}
    settings = replace(settings, **{key: flag for key, flag in flags.items() if flag is not None})
    origin = {
        "command": ["tgss", *arguments.words],
        "problem": from_root(comm, lambda: read_text(path)),
    }
    on_root(comm, lambda: make_writable(folder))

    with naming(path):
        inversion = Run(problem, settings)
    checkpoints = Checkpoints(inversion, folder / CHECKPOINT)
    # An earlier result is moved only now that the problem is known to be sound.
    if arguments.resume and from_root(comm, (folder / CHECKPOINT).exists):
        checkpoints.restore()
        say(comm, f"Resuming from iteration {len(inversion.loop.history) - 1}.")
        if not from_root(comm, lambda: is_unfinished_part(folder, inversion.loop.history)):
            clear_folder(comm, folder, RESULT_FILES)
    else:
        if arguments.resume:
            say(comm, f"There is no checkpoint in {folder}, so the run starts from the beginning.")
        clear_folder(comm, folder)
    recorder = Recorder(
        inversion, folder, arguments.save_every, checkpoints, arguments.checkpoint_every
    )
    result = drive(inversion, recorder, folder, settings.method, origin)

    used = asdict(result.settings)
    if unused := [k for k, v in asdict(settings).items() if v is not None and used[k] is None]:
        say(comm, f"Note: {settings.method} does not use {', '.join(unused)} on this problem.")
    say(comm, *_report(comm, result), f"Results are in {folder}; open {FIELDS} in ParaView.")
    if result.stop_reason is not StopReason.INTERRUPTED and not arguments.no_plots:
        draw(comm, [folder])
    return exit_status([result.stop_reason])


def _report(comm: Comm, result: Reconstruction) -> list[str]:
    lines = [
        f"{result.settings.method}: {result.iterations} iterations, "
        f"{result.pde_solves} PDE solves, {result.seconds:.2f} s",
        result.stop_reason.message,
    ]
    if exit_status([result.stop_reason]):
        lines.append(f"The result is the best iterate, number {result.best_iteration}.")
    if result.stop_reason is StopReason.INTERRUPTED:
        lines.append("Add --resume to go on from here.")
    elif result.stop_reason is StopReason.MAX_ITERATIONS:
        lines.append("Add --resume and a larger --max-iterations to go on from here.")
    lines += [_describe(number, fit) for number, fit in enumerate(result.fits, start=1)]
    (least,), (most,) = bounding_box(comm, result.c.x.array[:, None])
    if result.constant_fits:
        lines.append(
            f"A constant c = {result.constant:.4g} already explains the data: "
            "they show no variation of c."
        )
    else:
        start = "" if result.constant is None else f" It started from {result.constant:.4g}."
        lines.append(f"c ranges from {least:.4g} to {most:.4g}.{start}")
    if result.relative_error is not None:
        lines.append(f"Relative error against the truth: {result.relative_error:.3g}")
    return lines + [f"Note: {note}" for note in result.notes]


def _describe(number: int, fit: Fit) -> str:
    left_out = {"missing": fit.missing, "outside the mesh": fit.dropped}
    counts = "".join(f", {count:,} {why} left out" for why, count in left_out.items() if count)
    line = f"Experiment {number}: {fit.measurements:,} measurements{counts}; "
    line += f"rms misfit {fit.rms_misfit:.3g}"
    if fit.misfit_over_noise is None:
        return line
    kind = "estimated" if fit.sigma_estimated else "given"
    return f"{line}, {fit.misfit_over_noise:.3g} times the {kind} sigma of {fit.sigma:.3g}"
