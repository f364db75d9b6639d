"""A run's progress: a bar on a terminal, and a plain line now and then in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tgss_fem.cli.terminal import show, terminal_width
from tgss_fem.iteration.loop import Record
from tgss_fem.parallel import Comm

_LINE_INTERVAL = 5.0
_BAR_INTERVAL = 0.1


def say(comm: Comm, *lines: str) -> None:
    if comm.rank == 0:
        show("\n".join(lines), sys.stdout)


def _status(record: Record) -> str:
    return f"k = {record.iteration}, {record.solves} solves, residual {record.residual_norm:.3e}"


@contextmanager
def showing_progress(
    comm: Comm, label: str, first: float, target: float
) -> Iterator[Callable[[Record], None]]:
    """The bar shows how far the residual has come from `first` to `target`, on a log scale."""
    width = terminal_width() if comm.rank == 0 else None
    if width is None:
        aim = f", aiming at {target:.3e}" if target else ""
        yield _throttled(_LINE_INTERVAL, lambda now: say(comm, f"{label}: {_status(now)}{aim}"))
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=None),
        TextColumn("{task.fields[status]}", markup=False),
        TimeElapsedColumn(),
    )
    console = Console(force_terminal=True, width=width)
    span = math.log(first / target) if first > target > 0 else None
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label, total=span, status="")

        def update(record: Record) -> None:
            done = math.log(first / record.residual_norm) if span and record.residual_norm else 0
            bar.update(task, completed=max(done, 0), status=_status(record), refresh=True)

        yield _throttled(_BAR_INTERVAL, update)


def _throttled(interval: float, report: Callable[[Record], None]) -> Callable[[Record], None]:
    due = time.monotonic() + interval

    def now_and_then(record: Record) -> None:
        nonlocal due
        if time.monotonic() >= due:
            report(record)
            due = time.monotonic() + interval

    return now_and_then
