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
    span = math.log(first / target) if first > target > 0 else None

    def done(record: Record) -> float:
        return (
            max(math.log(first / record.residual_norm), 0) if span and record.residual_norm else 0
        )

    with _bar(comm, label, span) as update:
        if update is None:
            aim = f", aiming at {target:.3e}" if target else ""
            yield _throttled(_LINE_INTERVAL, lambda now: say(comm, f"{label}: {_status(now)}{aim}"))
        else:
            yield _throttled(_BAR_INTERVAL, lambda now: update(done(now), _status(now)))


@contextmanager
def showing_share(comm: Comm, label: str) -> Iterator[Callable[[float], None]]:
    """For work whose end is known: it is told the share that is done."""
    began = time.monotonic()

    def status(share: float) -> str:
        return f"{share:.0%} done, about {(time.monotonic() - began) * (1 / share - 1):.0f} s left"

    with _bar(comm, label, 1.0) as update:
        if update is None:
            yield _throttled(_LINE_INTERVAL, lambda share: say(comm, f"{label}: {status(share)}"))
        else:
            yield _throttled(_BAR_INTERVAL, lambda share: update(share, status(share)))


@contextmanager
def _bar(
    comm: Comm, label: str, total: float | None
) -> Iterator[Callable[[float, str], None] | None]:
    """It is told how much is done, and a text. None where there is no terminal."""
    if (width := terminal_width() if comm.rank == 0 else None) is None:
        yield None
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
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label, total=total, status="")
        yield lambda done, text: bar.update(task, completed=done, status=text, refresh=True)


def _throttled[T](interval: float, report: Callable[[T], None]) -> Callable[[T], None]:
    due = time.monotonic() + interval

    def now_and_then(record: T) -> None:
        nonlocal due
        if time.monotonic() >= due:
            report(record)
            due = time.monotonic() + interval

    return now_and_then
