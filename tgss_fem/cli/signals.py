"""SIGTERM and Ctrl-C ask a run to stop after its current step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

stop_requested = threading.Event()


@contextmanager
def stop_signals(caught: bool) -> Iterator[None]:
    """Signals that are not caught end the process at once, without a traceback."""
    stop_requested.clear()
    handler = _request_stop if caught else signal.SIG_DFL
    before = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier or signal.SIG_DFL)


def _request_stop(number: int, _frame: object) -> None:
    stop_requested.set()
    # A second Ctrl-C ends the process. SIGTERM may come twice unasked, from scheduler and launcher.
    if number == signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)
