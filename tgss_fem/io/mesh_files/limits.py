"""Refuses what cannot fit in memory, before time is spent on it or the system kills the run."""

import numpy as np

from tgss_fem.memory import gigabytes, limits

from .contents import FileFault

# Reading holds at least a file's bytes and what is made of them.
COPIES = 2
# What a node of a VTK file takes with its share of the cells, about six tetrahedra.
BYTES_PER_NODE = 250


def check_room(size: int, what: str) -> None:
    """`size` is in bytes."""
    limit = min(limits(), key=lambda limit: limit.size)
    if COPIES * size > limit.size:
        raise FileFault(
            f"reading {what} takes about {gigabytes(COPIES * size)}, but {limit}. Use a coarser "
            "mesh, more memory, or XDMF with parallel = true on several machines."
        )
    # Short of memory, VTK aborts and HDF5 blames the file. This raises MemoryError in their place.
    np.empty(COPIES * size, np.uint8)
