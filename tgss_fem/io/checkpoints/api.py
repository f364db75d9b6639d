"""Checkpoints for a program that runs an `Inversion` step by step."""

from os import PathLike
from pathlib import Path

from tgss_fem.errors import InputError
from tgss_fem.inverse.inversion import Inversion
from tgss_fem.io.checkpoints.archive import Checkpoints
from tgss_fem.io.files import make_writable
from tgss_fem.parallel import from_root, on_root


def save_checkpoint(inversion: Inversion, path: str | PathLike[str]) -> None:
    """Write all that the inversion needs to go on from its latest iterate. Collective."""
    on_root(inversion._view.comm, lambda: make_writable(Path(path).parent))
    Checkpoints(inversion._view, Path(path)).write()


def load_checkpoint(inversion: Inversion, path: str | PathLike[str]) -> None:
    """Make a new inversion of the same problem go on from there, on any number of ranks."""
    if not from_root(inversion._view.comm, Path(path).is_file):
        raise InputError(f"{path}: there is no such file; give one that save_checkpoint wrote")
    Checkpoints(inversion._view, Path(path), "start again without it").restore()
