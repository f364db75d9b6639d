"""Pictures, drawn from a folder's files by a process of their own.

So a failure to draw, even a crash inside VTK, cannot cost a result or hang the other ranks.
"""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tgss_fem.parallel import Comm

OF_RESULTS, OF_CHECK = "tgss_fem.io.report", "tgss_fem.io.pictures.check"
OF_DESIGN = "tgss_fem.io.pictures.design"


def draw_pictures(comm: "Comm", folders: Sequence[Path], module: str = OF_RESULTS) -> str | None:
    """Run the module that draws; returns why it failed, if it did. Collective."""
    cause = _run(module, folders) if comm.rank == 0 else None
    # A plain barrier would spin on the cores that the drawing needs.
    done = comm.Ibarrier()
    while not done.Test():
        time.sleep(0.02)
    return comm.bcast(cause)


def _run(module: str, folders: Sequence[Path]) -> str | None:
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", module, *map(str, folders)],
            env={"PYTHONPATH": os.pathsep.join(sys.path)} | os.environ,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        return str(error)
    if done.returncode == 0:
        return None
    lines = done.stderr.strip().splitlines()
    return lines[-1] if done.returncode > 0 and lines else f"signal {-done.returncode}"
