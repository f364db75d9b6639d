"""history.csv: a row for each iterate, which grows as the run goes."""

import os
from collections.abc import Iterable
from pathlib import Path

from tgss_fem.io.files import explaining, write_text
from tgss_fem.io.results.stored import HISTORY
from tgss_fem.iteration.loop import Record

_HEADER = "iteration,residual_norm,relative_error,momentum,pde_solves,seconds\n"


def _row(record: Record) -> str:
    error = "" if record.relative_error is None else repr(float(record.relative_error))
    return (
        f"{record.iteration},{float(record.residual_norm)!r},{error},{float(record.momentum)!r},"
        f"{record.solves},{record.seconds:.6f}\n"
    )


def _text(records: Iterable[Record]) -> str:
    return _HEADER + "".join(map(_row, records))


def write_history(folder: Path, records: Iterable[Record]) -> None:
    write_text(folder / HISTORY, _text(records))


def is_same_run(folder: Path, records: Iterable[Record]) -> bool:
    """Whether the folder's history and these records agree as far as both go."""
    stored, ours = (folder / HISTORY).read_text(), _text(records)
    return stored.startswith(ours) or ours.startswith(stored)


def append_history(folder: Path, record: Record) -> None:
    """Add a whole row, or none."""
    path = folder / HISTORY
    with explaining(path):
        size = path.stat().st_size
        try:
            with path.open("a") as file:
                file.write(_row(record))
        except OSError:
            os.truncate(path, size)
            raise
