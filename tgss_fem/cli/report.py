"""`tgss report`."""

from argparse import Namespace
from pathlib import Path

from tgss_fem.cli.progress import say
from tgss_fem.errors import InputError
from tgss_fem.io.results.folder import draw_report
from tgss_fem.io.results.stored import FIELDS, HISTORY, REPORT, SUMMARY
from tgss_fem.parallel import Comm, from_root


def run(comm: Comm, arguments: Namespace) -> int:
    folder: Path = arguments.out
    needed = (SUMMARY, FIELDS, HISTORY)
    if absent := from_root(comm, lambda: [n for n in needed if not (folder / n).is_file()]):
        raise InputError(
            f"{folder}: has no {absent[0]}; name a folder that tgss invert or save_result wrote"
        )
    draw_report(comm, folder)
    say(comm, f"Open {folder / REPORT} in a browser.")
    return 0
