"""Keep two runs from writing to the same place.

The lock is the system's own, on an open file. It ends with its process however that ends, so the
file that a killed run leaves behind holds nobody up.
"""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from tgss_fem.errors import OutputError
from tgss_fem.io.files import explaining
from tgss_fem.parallel import Comm, from_root
from tgss_fem.quoting import printable

FOLDER_LOCK = ".tgss.lock"


@contextmanager
def holding_folder(comm: Comm, folder: Path) -> Iterator[bool]:
    """Have the folder to this run alone, or raise `OutputError` on all ranks.

    Yields False where the file system has no locks, and the run goes on unguarded. A folder that
    was made for the lock is removed again if nothing else was written to it.
    """
    with ExitStack() as held:
        yield from_root(comm, lambda: _take(folder / FOLDER_LOCK, folder, held))


@contextmanager
def holding_file(comm: Comm, path: Path) -> Iterator[bool]:
    """As `holding_folder`, for one file in a folder that other runs may use."""
    with ExitStack() as held:
        yield from_root(comm, lambda: _take(path.with_name(f".{path.name}.lock"), path, held))


def _take(lock: Path, guarded: Path, held: ExitStack) -> bool:
    with explaining(guarded):
        absent = list(takewhile(lambda folder: not os.path.lexists(folder), lock.parents))
        held.callback(_remove_if_empty, absent)
        while True:
            is_new = not os.path.lexists(lock)
            descriptor = _open(lock)
            held.callback(os.close, descriptor)
            if not _lock(descriptor, lock, guarded):
                if is_new:  # Any other may be held from a machine where locks work.
                    _remove(descriptor, lock)
                return False
            # The run before may have removed this file, as it ended, since it was opened here.
            if _is_at(descriptor, lock):
                break
    held.callback(_remove, descriptor, lock)
    with suppress(OSError):  # it only helps the next run's message
        os.ftruncate(descriptor, 0)
        os.write(descriptor, os.fsencode(f"process {os.getpid()} on {socket.gethostname()}"))
    return True


def _open(lock: Path) -> int:
    lock.parent.mkdir(parents=True, exist_ok=True)
    try:
        return os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except PermissionError:
        if not lock.exists():
            raise
        return os.open(lock, os.O_RDONLY | os.O_NOFOLLOW)  # another user's run made it


def _lock(descriptor: int, lock: Path, guarded: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EWOULDBLOCK, errno.EACCES, errno.EBADF):
            return False  # file systems without locks say so in many ways
        holder = ""
        with suppress(OSError):
            holder = os.read(descriptor, 300).decode(errors="replace")
        holder = f" ({printable(holder, 300)})" if holder else ""
        state = f"another run is writing there{holder}; wait until it ends"
        if error.errno == errno.EBADF:  # NFS locks only a file that is open for writing.
            state = (
                f"another user's run may be writing there{holder}; "
                f"wait until it ends, or remove {lock} if it has"
            )
        raise OutputError(f"{guarded}: {state}, or choose another folder with --out") from None
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _remove(descriptor: int, lock: Path) -> None:
    """Only this run's own file, and not one that has taken its place."""
    with suppress(OSError):
        if _is_at(descriptor, lock):
            lock.unlink()


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
