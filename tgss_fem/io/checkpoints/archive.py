"""Checkpoints: a run's snapshot in a zip archive of .npy arrays, for any number of ranks.

Entries are stored with keys that do not depend on the partition, in pieces of bounded size, so no
rank ever holds a whole field. The archive's CRCs expose damage. docs/checkpoints.md gives the
layout.
"""

import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.inverse.view import RunView
from tgss_fem.io.checkpoints import header as headers
from tgss_fem.io.checkpoints.header import REMEDY
from tgss_fem.io.files import write_stream
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.parallel import Array, from_root, streamed, together

_HEADER = "header.json"
_PIECE = 100_000


class Checkpoints:
    """Writes a run's checkpoints to one path, and restores the run from there. Collective."""

    def __init__(self, run: RunView, path: Path, remedy: str = REMEDY) -> None:
        self._remedy = remedy
        self._run, self._path, self._comm, self._keys = run, path, run.comm, run.keys
        self._identity = headers.of_run(run)

    def write(self) -> None:
        snapshot = self._run.snapshot()
        header = {**self._identity, "numbers": snapshot.numbers}
        lengths = {
            space: max(self._comm.allgather(len(keys))) for space, keys in self._keys.items()
        }

        def pieces() -> Iterator[tuple[str, dict[str, Array]]]:
            for space, keys in self._keys.items():
                arrays = {"keys": keys, **getattr(snapshot, space)}
                for start in range(0, lengths[space] if len(arrays) > 1 else 0, _PIECE):
                    piece = {name: a[..., start : start + _PIECE] for name, a in arrays.items()}
                    yield from streamed(self._comm, (space, piece))

        def write(file: BinaryIO, stream: Iterator[tuple[str, dict[str, Array]]]) -> None:
            layout = []
            with zipfile.ZipFile(file, "w") as archive:
                for number, (space, piece) in enumerate(stream):
                    files = {name: f"{number}/{name}.npy" for name in piece}
                    layout.append({"layout": space, "arrays": files})
                    for name, array in piece.items():
                        with archive.open(files[name], "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, array, allow_pickle=False)
                text = json.dumps(header | {"pieces": layout}, default=lambda scalar: scalar.item())
                archive.writestr(_HEADER, text)

        with together(self._comm):
            write_stream(self._comm.rank == 0, self._path, pieces(), write)

    def restore(self) -> None:
        header = from_root(self._comm, lambda: self._read(_HEADER))
        try:
            header = self._checked(header)
            self._run.restore(self._snapshot(header))
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{self._path}: is damaged ({error!r}); {self._remedy}") from None

    def _checked(self, header: dict[str, Any]) -> dict[str, Any]:
        try:
            return headers.checked(header, self._run, self._remedy)
        except InputError as fault:
            raise InputError(f"{self._path}: {fault}") from None

    def _snapshot(self, header: dict[str, Any]) -> Snapshot:
        snapshot = Snapshot(header["numbers"])
        orders = {space: np.argsort(keys) for space, keys in self._keys.items()}
        ordered = {space: keys[orders[space]] for space, keys in self._keys.items()}
        filled: dict[str, Array] = {}
        for entry in header["pieces"]:
            space, piece = entry["layout"], self._piece(entry["arrays"])
            keys, own = piece.pop("keys"), ordered[space]
            mine = np.isin(keys, own)
            places = orders[space][np.searchsorted(own, keys[mine])]
            np.add.at(filled.setdefault(space, np.zeros(len(own), dtype=int)), places, 1)
            arrays = getattr(snapshot, space)
            for name, values in piece.items():
                if name not in arrays:
                    arrays[name] = np.empty((*values.shape[:-1], len(own)))
                arrays[name][..., places] = values[..., mine]
        with together(self._comm):
            if any((counts != 1).any() for counts in filled.values()):
                raise InputError(
                    f"{self._path}: its entries do not match the mesh's nodes and the "
                    f"measurements one to one; {self._remedy}"
                )
        return snapshot

    def _read(self, name: str) -> Any:
        try:
            with zipfile.ZipFile(self._path) as archive:
                content = archive.read(name)
            if name == _HEADER:
                return dict(json.loads(content))
            return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
        except Exception as error:  # a damaged archive fails in many ways
            raise InputError(f"{self._path}: is damaged ({error}); {self._remedy}") from None

    def _piece(self, files: dict[str, str]) -> dict[str, Array]:
        return from_root(self._comm, lambda: {name: self._read(f) for name, f in files.items()})


def has_no_prior(path: Path) -> bool:
    """Whether the checkpoint's run regularises by stopping, as all of format 1 do."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
        priors = [
            value for key, value in header.get("fingerprint", {}).items() if key.endswith(".prior")
        ]
        return bool(header["format"] == 1 or "none" in priors)
    except Exception:  # `restore` says what is wrong with it
        return False
