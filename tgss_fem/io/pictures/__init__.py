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
_GO = "draw"


class Drawer:
    """Rank 0's process that runs a module on some folders. It starts at once, so that its imports
    can overlap the work that fills them, and draws only when told to.
    """

    def __init__(self, comm: "Comm", folders: Sequence[Path], module: str = OF_RESULTS) -> None:
        self.comm, self.folders, self.module = comm, folders, module
        self._process: subprocess.Popen[str] | None = None
        self._cause: str | None = None
        if comm.rank:
            return
        # The drawing forks, which a pool of VTK's threads would not survive.
        settings = {"PYTHONPATH": os.pathsep.join(sys.path)} | os.environ
        settings["VTK_SMP_BACKEND_IN_USE"] = "Sequential"
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, *map(str, folders)],
                env=settings,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                errors="replace",
            )
        except OSError as error:
            self._cause = str(error)

    def __enter__(self) -> "Drawer":
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None and self._process.returncode is None:
            with self._process:
                self._process.kill()

    def draw(self) -> str | None:
        """Returns why it failed, if it did. Collective."""
        if (process := self._process) is not None:
            lines = process.communicate(_GO)[1].strip().splitlines()
            if status := process.returncode:
                self._cause = lines[-1] if status > 0 and lines else f"signal {-status}"
        # A plain barrier would spin on the cores that the drawing needs.
        done = self.comm.Ibarrier()
        while not done.Test():
            time.sleep(0.02)
        return self.comm.bcast(self._cause)


def draw_pictures(comm: "Comm", folders: Sequence[Path], module: str = OF_RESULTS) -> str | None:
    """Draw now; returns why it failed, if it did. Collective."""
    with Drawer(comm, folders, module) as drawer:
        return drawer.draw()


def folders_to_draw() -> list[Path]:
    """In the drawing process, wait to be told. There are none if the run has ended without."""
    return [Path(each) for each in sys.argv[1:]] if sys.stdin.read() == _GO else []
