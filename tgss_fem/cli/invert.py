"""`tgss invert`."""

import shlex
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from tgss_fem.cli.description import described
from tgss_fem.cli.progress import say, showing_activity
from tgss_fem.cli.running import clear_folder, draw_with, drive, exit_status
from tgss_fem.cli.sampling import sampled
from tgss_fem.inverse.starting import with_start
from tgss_fem.inverse.view import RunView
from tgss_fem.io.checkpoints.archive import Checkpoints, has_no_prior
from tgss_fem.io.files import make_writable
from tgss_fem.io.pictures import Drawer
from tgss_fem.io.problem.loading import load_problem, naming
from tgss_fem.io.results.estimates import load_estimates
from tgss_fem.io.results.folder import CHECKPOINT, RESULT_FILES, is_unfinished_part
from tgss_fem.io.results.recording import Recorder
from tgss_fem.io.results.stored import FIELDS
from tgss_fem.io.text import read_text
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Comm, from_root, on_root
from tgss_fem.physics.problems import AnyProblem


def run(comm: Comm, arguments: Namespace) -> int:
    with nullcontext() if arguments.no_plots else Drawer(comm, [arguments.out]) as drawer:
        return _invert(comm, arguments, drawer)


def _invert(comm: Comm, arguments: Namespace, drawer: Drawer | None) -> int:
    path: Path = arguments.problem
    folder: Path = arguments.out
    problem: AnyProblem
    with showing_activity(comm, "Preparing"):
        problem, settings = load_problem(path, comm)
        flags = {"method": arguments.method, "max_iterations": arguments.max_iterations}
        settings = replace(
            settings, **{key: flag for key, flag in flags.items() if flag is not None}
        )
        origin = {
            "command": ["tgss", *arguments.words],
            "problem": from_root(comm, lambda: read_text(path)),
        }
        on_root(comm, lambda: make_writable(folder))

        without_prior = arguments.resume and from_root(
            comm, lambda: has_no_prior(folder / CHECKPOINT)
        )
        if arguments.start is not None:
            estimates = load_estimates(arguments.start, comm)
            with naming(arguments.start):
                problem = with_start(problem, estimates)
        with naming(path):
            inversion = RunView(problem, settings, without_prior)
            checkpoints = Checkpoints(inversion, folder / CHECKPOINT)
    # An earlier result is moved only now that the problem is known to be sound.
    if arguments.resume and from_root(comm, (folder / CHECKPOINT).exists):
        checkpoints.restore()
        say(comm, f"Resuming from iteration {len(inversion.history) - 1}.")
        if not from_root(comm, lambda: is_unfinished_part(folder, inversion.history)):
            clear_folder(comm, folder, RESULT_FILES)
    else:
        if arguments.resume:
            say(comm, f"There is no checkpoint in {folder}, so the run starts from the beginning.")
        clear_folder(comm, folder)
    recorder = Recorder(
        inversion, folder, arguments.save_every, checkpoints, arguments.checkpoint_every
    )
    result = drive(inversion, recorder, folder, settings.method, origin)

    if (arguments.samples or arguments.mcmc) and result.stop_reason is not StopReason.INTERRUPTED:
        result = sampled(result, inversion.nodes, arguments, origin)

    say(comm, *described(result), f"Results are in {folder}; open {FIELDS} in ParaView.")
    # Whoever interrupts a run wants it to end now.
    if result.stop_reason is StopReason.INTERRUPTED or drawer is None:
        say(comm, f"For pictures and a report: tgss report {shlex.quote(str(folder))}")
    else:
        draw_with(drawer)
    return exit_status([result.stop_reason])
