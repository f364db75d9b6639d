"""Writing files so that nothing is lost: whole or not at all, and never over an earlier result."""

import errno
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from tgss_fem.errors import LoneFailure, OutputError, TgssError, fault_handler

# What mends each refusal where it happened. Another folder may help with any.
_REMEDIES = {
    errno.ENOSPC: "free some space there",
    errno.EDQUOT: "free some space within your quota",
    errno.EFBIG: "raise the limit on a file's size (ulimit -f)",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
    errno.EACCES: "get permission to write there",
    errno.ENAMETOOLONG: "shorten the name",
    errno.EISDIR: "move the folder that is in the file's way",
    errno.EEXIST: "move the file that is in the folder's way",
    errno.ENOTDIR: "move the file that is in the folder's way",
}


@fault_handler
def explaining(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into a message."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        remedy = f"{_REMEDIES[error.errno]}, or " if error.errno in _REMEDIES else ""
        raise OutputError(
            f"{path}: cannot be written ({error.strerror or error}); "
            f"{remedy}choose another folder with --out"
        ) from None


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that gets its name only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.part")
    try:
        with explaining(path):
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_stream[T](
    is_root: bool, path: Path, pieces: Iterable[T], write: Callable[[BinaryIO, Iterator[T]], None]
) -> None:
    """Rank 0 writes pieces that the ranks make together, and sees them out even if it fails."""

    def made() -> Iterator[T]:
        try:
            yield from pieces
        except TgssError:
            raise
        except Exception as error:  # as when an allocation fails
            raise LoneFailure(error) from error

    stream = made()
    try:
        if is_root:
            with atomically(path) as file:
                write(file, stream)
    finally:
        for _ in stream:
            pass


def make_writable(folder: Path) -> None:
    with explaining(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"tgss")


def set_aside(folder: Path, names: Iterable[str]) -> Path | None:
    """Move the named files and folders, if any exist, into a new subfolder, and return that."""
    with explaining(folder):
        existing = [name for name in names if os.path.lexists(folder / name)]
        if not existing:
            return None
        earlier = next(p for n in count(1) if not os.path.lexists(p := folder / f"earlier-{n}"))
        earlier.mkdir()
        for name in existing:
            (folder / name).rename(earlier / name)
    return earlier
