"""A run's progress: a bar on a terminal, and a plain line now and then in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tgss_fem.activity import watching
from tgss_fem.cli.terminal import show, terminal_width
from tgss_fem.iteration.loop import Record
from tgss_fem.parallel import Comm

# A log gets no line in the first seconds of work.
_QUIET = 2.0
# After that it gets one for each new activity, and otherwise one in so many seconds.
_LINE_INTERVAL = 5.0
_BAR_INTERVAL = 0.1


def say(comm: Comm, *lines: str) -> None:
    if comm.rank == 0:
        show("\n".join(lines), sys.stdout)


class Progress:
    """The present activity, and how far the work has come.

    Args:
        display: It is given the seconds so far, the share that is done, and a text.
    """

    def __init__(
        self, display: Callable[[float, float, str], None], quiet: float, interval: float
    ) -> None:
        self._display, self._quiet, self._interval = display, quiet, interval
        self._began, self._due, self._shown = time.monotonic(), quiet, set[str]()
        self._activity, self._share, self._status = "", 0.0, ""

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def begin(self, activity: str) -> None:
        self._activity = activity
        self._refresh()

    def update(self, share: float, status: str) -> None:
        self._share, self._status = share, status
        self._refresh()

    def _refresh(self) -> None:
        if (now := self.seconds) >= (self._due if self._activity in self._shown else self._quiet):
            self._display(now, self._share, "; ".join(filter(None, [self._activity, self._status])))
            self._due = now + self._interval
            self._shown.add(self._activity)


@contextmanager
def showing_activity(comm: Comm, label: str, measured: bool = False) -> Iterator[Progress]:
    """Nothing else may be printed in this block. If it is `measured`, the bar shows a share."""

    def line(seconds: float, _share: float, text: str) -> None:
        say(comm, f"{label}, after {seconds:.0f} s: {text}")

    with _bar(comm, label, measured) as bar:
        progress = (
            Progress(bar, 0, _BAR_INTERVAL) if bar else Progress(line, _QUIET, _LINE_INTERVAL)
        )
        with watching(progress.begin):
            yield progress


@contextmanager
def showing_progress(
    comm: Comm, label: str, first: float, target: float
) -> Iterator[Callable[[Record], None]]:
    """The bar shows how far the residual has come from `first` to `target`, on a log scale."""
    span = math.log(first / target) if first > target > 0 else None

    def report(record: Record) -> None:
        norm, aim = record.residual_norm, f" of {target:.3e}" if target else ""
        share = max(math.log(first / norm), 0) / span if span and norm else 0
        progress.update(
            share, f"k = {record.iteration}, {record.solves} solves, residual {norm:.3e}{aim}"
        )

    with showing_activity(comm, label, span is not None) as progress:
        yield report


@contextmanager
def showing_share(comm: Comm, label: str) -> Iterator[Callable[[float], None]]:
    """For work whose end is known: it is told the share that is done."""
    with showing_activity(comm, label, True) as progress:
        yield lambda share: progress.update(
            share, f"{share:.0%} done, about {progress.seconds * (1 / share - 1):.0f} s left"
        )


@contextmanager
def _bar(
    comm: Comm, label: str, measured: bool
) -> Iterator[Callable[[float, float, str], None] | None]:
    """None where there is no terminal."""
    if (width := terminal_width() if comm.rank == 0 else None) is None:
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=None),
        progress.TextColumn("{task.fields[status]}", markup=False),
        progress.TimeElapsedColumn(),
    )
    console = Console(force_terminal=True, width=width)
    with progress.Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label, total=1.0 if measured else None, status="")
        yield lambda _, share, text: bar.update(task, completed=share, status=text, refresh=True)
