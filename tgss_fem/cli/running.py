"""What `invert` and `benchmark` share: drive a run to its end, write it, and draw it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tgss_fem.activity import activity
from tgss_fem.cli.progress import say, showing_progress
from tgss_fem.cli.signals import stop_requested
from tgss_fem.errors import OutputError
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.inverse.view import RunView
from tgss_fem.io.pictures import OF_RESULTS, Drawer
from tgss_fem.io.results.folder import RUN_FILES, open_folder, write_result
from tgss_fem.io.results.recording import Recorder
from tgss_fem.io.results.stored import REPORT
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Comm

RULE_MISSED = 3


def exit_status(reasons: Sequence[StopReason]) -> int:
    return 0 if {StopReason.DISCREPANCY, StopReason.STEPS_DONE}.issuperset(reasons) else RULE_MISSED


def clear_folder(comm: Comm, folder: Path, names: tuple[str, ...] = RUN_FILES) -> None:
    if earlier := open_folder(comm, folder, names):
        say(comm, f"The earlier result in {folder} is now in {earlier}.")


def asked_to_stop(comm: Comm) -> bool:
    """A signal may reach one rank alone."""
    return bool(comm.allreduce(stop_requested.is_set()))


def drive(
    run: RunView, recorder: Recorder, folder: Path, label: str, origin: Mapping[str, Any]
) -> Reconstruction:
    comm = run.comm
    with showing_progress(comm, label, *run.residual_range) as show:
        try:
            with activity("iterating"):
                for record in run:
                    recorder(record)
                    show(record)
                    if asked_to_stop(comm):
                        break
            # The checkpoint goes first, since a scheduler's SIGKILL follows its SIGTERM.
            recorder.finish()
        except OutputError:
            # A disk that refuses a large checkpoint may still take the result.
            write_result(run.result(), run.nodes, folder, origin)
            raise
        result = run.result()
        write_result(result, run.nodes, folder, origin)
    return result


def draw(comm: Comm, folders: Sequence[Path], module: str = OF_RESULTS) -> None:
    with Drawer(comm, folders, module) as drawer:
        draw_with(drawer)


def draw_with(drawer: Drawer) -> None:
    comm, folders, module = drawer.comm, drawer.folders, drawer.module
    if cause := drawer.draw():
        say(comm, f"Some pictures could not be drawn ({cause}). The results are complete.")
    elif len(folders) == 1 and module == OF_RESULTS:
        say(comm, f"Open {folders[0] / REPORT} in a browser. Its pictures (*.png) are beside it.")
    else:
        drawn = folders[0] if len(folders) == 1 else f"the folders in {folders[0].parent}"
        say(comm, f"Pictures (*.png) are in {drawn}.")
