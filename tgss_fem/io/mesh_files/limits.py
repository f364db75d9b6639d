"""Refuses what cannot fit in memory, before time is spent on it or the system kills the run."""

from tgss_fem.memory import gigabytes, limits

from .contents import FileFault

# Reading holds at least a file's bytes and what is made of them.
COPIES = 2
# The least that a node of a grid takes once its coordinates and cells are spelt out.
BYTES_PER_NODE = 50


def check_room(size: int, what: str) -> None:
    """`size` is in bytes."""
    limit = min(limits(), key=lambda limit: limit.size)
    if COPIES * size > limit.size:
        raise FileFault(
            f"reading {what} takes at least {gigabytes(COPIES * size)}, but {limit}. Use a coarser "
            "mesh, more memory, or XDMF with parallel = true on several machines."
        )
