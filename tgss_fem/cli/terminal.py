"""Plain text for people, and whether a person's terminal is where it goes."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path


def plain(text: str) -> str:
    """The text with control characters escaped, so that users' names cannot steer a terminal."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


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
