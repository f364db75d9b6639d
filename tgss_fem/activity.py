"""What this rank is busy with, for whoever shows the progress. Nothing here is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_names: list[str] = []
_watchers: list[Callable[[str], None]] = []


@contextmanager
def activity(name: str) -> Iterator[None]:
    """A stretch of work that may be long. It also serves as a decorator."""
    _names.append(name)
    try:
        _tell()
        yield
    finally:
        _names.pop()
    _tell()


@contextmanager
def watching(watcher: Callable[[str], None]) -> Iterator[None]:
    """It is told the innermost activity whenever one begins or ends."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.pop()


def _tell() -> None:
    if _names and _watchers:
        _watchers[-1](_names[-1])
