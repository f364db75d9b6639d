"""Checkpoints: a run's snapshot in a zip archive of .npy arrays, for any number of ranks.

Entries are stored with keys that do not depend on the partition, in pieces of bounded size, so no
rank ever holds a whole field. The archive's CRCs expose damage. docs/results.md gives the layout.
"""

import io
import json
import zipfile
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.identity import data_keys, fingerprint, node_keys
from tgss_fem.fem.inversion import Run
from tgss_fem.io.files import write_stream
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.parallel import Array, Comm, from_root, streamed, together

FORMAT = 1
_HEADER = "header.json"
_PIECE = 100_000
_REMEDY = "run without --resume to start again"


class Checkpoints:
    """Writes a run's checkpoints to one path, and restores the run from there. Collective."""

    def __init__(self, run: Run, path: Path) -> None:
        self._run, self._path, self._comm = run, path, run.nodes.comm
        self._keys = {"domain": node_keys(run.nodes), "codomain": data_keys(run)}
        self._identity = {
            "settings": asdict(replace(run.given_settings, max_iterations=None)),
            "problem": fingerprint(run),
        }

    def write(self) -> None:
        snapshot = self._run.loop.snapshot()
        header = {"format": FORMAT, **self._identity, "numbers": snapshot.numbers}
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
                    layout.append([space, list(piece)])
                    for name, array in piece.items():
                        with archive.open(f"{number}/{name}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, array, allow_pickle=False)
                text = json.dumps(header | {"pieces": layout}, default=lambda scalar: scalar.item())
                archive.writestr(_HEADER, text)

        with together(self._comm):
            write_stream(self._comm.rank == 0, self._path, pieces(), write)

    def restore(self) -> None:
        header = from_root(self._comm, self._header)
        snapshot = Snapshot(header["numbers"])
        orders = {space: np.argsort(keys) for space, keys in self._keys.items()}
        ordered = {space: keys[orders[space]] for space, keys in self._keys.items()}
        filled: dict[str, Array] = {}
        for number, (space, names) in enumerate(header["pieces"]):
            piece = self._piece(self._comm, number, names)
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
                    f"measurements one to one; {_REMEDY}"
                )
        self._run.loop.restore(snapshot)

    def _read(self, name: str) -> Any:
        try:
            with zipfile.ZipFile(self._path) as archive:
                content = archive.read(name)
            if name == _HEADER:
                return dict(json.loads(content))
            return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
        except Exception as error:  # a damaged archive fails in many ways
            raise InputError(f"{self._path}: is damaged ({error}); {_REMEDY}") from None

    def _piece(self, comm: Comm, number: int, names: list[str]) -> dict[str, Array]:
        return from_root(comm, lambda: {n: self._read(f"{number}/{n}.npy") for n in names})

    def _header(self) -> dict[str, Any]:
        header = self._read(_HEADER)
        if header.get("format") != FORMAT:
            raise InputError(
                f"{self._path}: has format {header.get('format')!r}, and this version reads format "
                f"{FORMAT}; upgrade tgss-fem, or {_REMEDY}"
            )
        if absent := {"problem", "settings", "numbers", "pieces"} - header.keys():
            raise InputError(f"{self._path}: is damaged (it has no {min(absent)}); {_REMEDY}")
        ours = self._identity["problem"]
        for part, numbers in header["problem"].items():
            # The first number is a norm, and the others are sums that rounding may move.
            if len(numbers) != len(now := ours.get(part, ())) or any(
                abs(a - b) > 1e-10 * abs(numbers[0]) for a, b in zip(numbers, now, strict=True)
            ):
                raise InputError(
                    f"{self._path}: belongs to another problem (there is a change in {part}); "
                    f"undo the change, or {_REMEDY}"
                )
        for key, value in header["settings"].items():
            if value != (now := self._identity["settings"].get(key)):
                raise InputError(
                    f"{self._path}: belongs to a run with {key} = {value}, not {now}; "
                    f"give the same, or {_REMEDY}"
                )
        return header
