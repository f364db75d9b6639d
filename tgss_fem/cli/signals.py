"""SIGTERM and Ctrl-C ask a run to stop after its current step."""

import signal
import threading

stop_requested = threading.Event()


def catch_stop_signals() -> None:
    stop_requested.clear()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _request_stop)


def _request_stop(number: int, _frame: object) -> None:
    stop_requested.set()
    # A second Ctrl-C ends the process. SIGTERM may come twice unasked, from scheduler and launcher.
    if number == signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)
