"""How much memory a process may use, and how to tell that it has run out."""

import errno
import mmap
import os
import re
import resource
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from tgss_fem.errors import OutOfMemoryError, TgssError

_PETSC_ERR_MEM = 55
# How C++, DOLFINx, HDF5 and the loader of libraries say it, in exceptions of no special type.
_IN_WORDS = re.compile(
    rf"std::bad_alloc|PETSc error code is: {_PETSC_ERR_MEM}\b|memory allocation failed"
    r"|failed to map segment|cannot map zero-fill pages|Cannot allocate memory"
)
_PROCESS_LIMITS = {"ulimit -v": resource.RLIMIT_AS, "ulimit -d": resource.RLIMIT_DATA}
_CGROUP_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def room(size: int) -> mmap.mmap:
    """Address space that counts against a process's limits, but takes no memory."""
    return mmap.mmap(-1, size, mmap.MAP_PRIVATE)


# Given up when the memory runs out, since the message and an orderly end need a little too.
_reserve = room(8 << 20)


@dataclass(frozen=True)
class Limit:
    """A bound in bytes on the memory of all of a machine's processes that have the same `pool`."""

    size: int
    pool: Hashable
    wording: str

    def __str__(self) -> str:
        return self.wording.format(gigabytes(self.size))


def gigabytes(size: int) -> str:
    return f"{size // 10**9:,} GB" if size >= 10**10 else f"{size / 1e9:.2g} GB"


def limits() -> list[Limit]:
    """The bounds on this process: the machine's, its job's or container's, and its own."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    found = [Limit(machine, "machine", "the machine has {}"), *cgroup_limits(Path("/proc/self"))]
    return found + process_limits()


def process_limits() -> list[Limit]:
    """The bounds at which an allocation fails. At the others, the system kills the process."""
    return [
        Limit(size, os.getpid(), f"`{name}` allows each process {{}}")
        for name, kind in _PROCESS_LIMITS.items()
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


def cgroup_limits(process: Path) -> Iterator[Limit]:
    """The bounds of Linux's control groups, by which Slurm and containers share out memory."""
    for file in _cgroup_files(process):
        with suppress(OSError, ValueError):  # "max" stands for no bound
            size = int(file.read_text())
            yield Limit(size, file.stat().st_ino, "the job or container may use {}")


def _cgroup_files(process: Path) -> Iterator[Path]:
    """Where the process's own group, and each group above it, would state a bound."""
    with suppress(OSError, ValueError):
        groups = {}
        for line in (process / "cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
        for line in (process / "mountinfo").read_text(errors="replace").splitlines():
            mount, _, system = line.partition(" - ")
            (root, place), kind = mount.split()[3:5], system.partition(" ")[0]
            if kind in groups and groups[kind].is_relative_to(root):
                below = groups[kind].relative_to(root)
                yield from (Path(place, up, _CGROUP_FILES[kind]) for up in (below, *below.parents))


def shortage_behind(error: BaseException) -> OutOfMemoryError | None:
    """An error for the user, if this one came of a failed allocation and does not yet say so.

    A reader that blames its file for whatever a parser raises hides the cause in the chain.
    """
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, OutOfMemoryError):
        if _is_failed_allocation(cause):
            break
        cause = cause.__cause__ or cause.__context__
    else:
        return None
    _reserve.close()
    advice = (
        f"{min(limits(), key=lambda limit: limit.size)}. Give the run more, or use a "
        "coarser mesh or fewer measurements."
    )
    if isinstance(error, TgssError):
        return OutOfMemoryError(
            f"{error}\nThe memory ran out there, which may be the true cause: {advice}"
        )
    return OutOfMemoryError(f"the memory ran out: {advice}")


def _is_failed_allocation(error: BaseException) -> bool:
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or getattr(error, "ierr", None) == _PETSC_ERR_MEM
        or (
            isinstance(error, RuntimeError | ImportError | OSError)
            and not isinstance(error, TgssError)
            and _IN_WORDS.search(str(error)) is not None
        )
    )
