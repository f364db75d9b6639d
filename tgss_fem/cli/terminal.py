"""Plain text for people, and whether a person's terminal is where it goes."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import TextIO

_IN_ASCII = {
    "−": "-", "–": "-", "─": "-", "…": "...", "≥": ">=", "≤": "<=", "·": "*", "±": "+-", "²": "^2",
    "δ": "delta", "σ": "sigma", "η": "eta", "τ": "tau", "Δ": "Laplace ",
}  # fmt: skip


def show(text: str, stream: TextIO | None) -> None:
    """Print text so that users' names cannot steer a terminal, and no fault here ends a run."""
    if stream is None:
        return
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    for sign, spelling in _IN_ASCII.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelling)
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # The reader has left, as `head` does. Python's own flush at exit must not fail either.
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def terminal_width() -> int | None:
    """The columns of the terminal that shows our output, or None if it goes to a file or pipe."""
    if os.environ.get("TERM") == "dumb":
        return None
    with suppress(OSError, ValueError):
        # Ranks write to pipes, so it is the launcher's own output that tells.
        if (launcher := _launcher()) is None:
            return os.get_terminal_size(sys.stdout.fileno()).columns or 80
        if (output := (launcher / "fd/1").resolve()).match("/dev/pts/*"):
            descriptor = os.open(output, os.O_RDONLY | os.O_NOCTTY)
            try:
                return os.get_terminal_size(descriptor).columns or 80
            finally:
                os.close(descriptor)
    return None


def _launcher() -> Path | None:
    """The /proc entry of the mpirun that is this process's parent, or its parent's."""
    parent = os.getppid()
    with suppress(OSError):
        for _ in range(2):
            entry = Path("/proc", str(parent))
            if (entry / "comm").read_text().startswith(("mpirun", "mpiexec", "prterun")):
                return entry
            parent = int((entry / "stat").read_text().rpartition(")")[2].split()[1])
    return None
