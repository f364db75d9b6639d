"""What is written while a run goes on: its history, its iterates and its checkpoints."""

import re
import time
from pathlib import Path

from tgss_fem.inverse.view import RunView
from tgss_fem.io.checkpoints.archive import Checkpoints
from tgss_fem.io.files import make_writable
from tgss_fem.io.results.folder import ITERATES
from tgss_fem.io.results.history import append_history, write_history
from tgss_fem.io.results.vtu import write_series, write_vtu
from tgss_fem.iteration.loop import Record
from tgss_fem.parallel import on_root

_LEAST_INTERVAL = 5.0


class Recorder:
    """Call it with each record, and `finish` at the end. Collective.

    Args:
        save_every: Write every iterate whose index is a multiple of this, and the last.
        interval: Seconds between checkpoints; by default such that they take 2 % of the time.
    """

    def __init__(
        self,
        run: RunView,
        folder: Path,
        save_every: int | None = None,
        checkpoints: Checkpoints | None = None,
        interval: float | None = None,
    ) -> None:
        self._run, self._folder, self._comm = run, folder, run.comm
        self._save_every, self._checkpoints, self._interval = save_every, checkpoints, interval
        self._due = time.monotonic() + (_LEAST_INTERVAL if interval is None else interval)
        on_root(self._comm, lambda: write_history(folder, run.history))

    def __call__(self, record: Record) -> None:
        on_root(self._comm, lambda: append_history(self._folder, record))
        if self._save_every and record.iteration % self._save_every == 0:
            self._save_iterate(record.iteration)
        if self._checkpoints and self._comm.bcast(time.monotonic() >= self._due):
            began = time.monotonic()
            self._checkpoints.write()
            usual = max(_LEAST_INTERVAL, 50 * (time.monotonic() - began))
            self._due = time.monotonic() + (usual if self._interval is None else self._interval)

    def finish(self) -> None:
        if self._checkpoints:
            self._checkpoints.write()
        if self._save_every and (k := len(self._run.history) - 1) % self._save_every:
            self._save_iterate(k)

    def _save_iterate(self, k: int) -> None:
        run, folder = self._run, self._folder / ITERATES
        on_root(self._comm, lambda: make_writable(folder))
        write_vtu(folder / f"{k:06}.vtu", run.nodes, run.fields())

        def write_index() -> None:
            # The folder, unlike this process, also knows the iterates from before a restart.
            names = [path.name for path in folder.iterdir() if re.fullmatch(r"\d+\.vtu", path.name)]
            files = {int(n[:-4]): f"{ITERATES}/{n}" for n in names if int(n[:-4]) <= k}
            write_series(folder.with_suffix(".pvd"), files)

        on_root(self._comm, write_index)
