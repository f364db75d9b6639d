"""HDF5 files, opened without the locks that many clusters' file systems lack."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tgss_fem.memory import shortage_behind

from .contents import FileFault, damaged
from .limits import check_room


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except OSError as error:
        if shortage_behind(error):
            raise MemoryError(str(error)) from error
        if "unable to lock" in str(error).lower():
            raise FileFault(
                f"{path.name} cannot be locked, as the environment demands. "
                "Set HDF5_USE_FILE_LOCKING=FALSE."
            ) from None
        if error.errno:  # the system's refusal, which says nothing of the contents
            raise FileFault(
                f"{path.name} cannot be read ({os.strerror(error.errno)}). "
                "Check the path and permissions."
            ) from None
        raise damaged(f"{path.name} cannot be read ({error})") from None


def whole(dataset: Any) -> np.ndarray:
    """An array that, being compressed, may be far larger than its file."""
    check_room(dataset.nbytes, f"an array of {dataset.size:,} numbers")
    return np.asarray(dataset[()])
