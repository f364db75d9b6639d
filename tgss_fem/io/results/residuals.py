"""The measured and the fitted value at each sensor."""

import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from tgss_fem.inverse.result import Fit
from tgss_fem.io.files import write_stream, write_text
from tgss_fem.io.results.stored import MANY_RESIDUALS, RESIDUALS
from tgss_fem.parallel import Array, Comm, on_root, streamed, together

# Past this many measurements of an experiment, text is slow to write and to open.
_MOST_TEXT_ROWS = 100_000
_COLUMNS = ("x", "y", "z", "measured", "model", "residual", "sigma", "outlier")
_RECORD = np.dtype(
    [("experiment", "<i4"), ("index", "<i8"), ("quantity", "<i4")]
    + [(name, "?" if name == "outlier" else "<f8") for name in _COLUMNS]
)


def write_residuals(comm: Comm, fits: Sequence[Fit], folder: Path) -> None:
    few: list[Array] = []
    many: list[Array] = []
    timed = any(
        fit.sensors is not None and "time" in (fit.sensors.dtype.names or ()) for fit in fits
    )
    for number, fit in enumerate(fits, start=1):
        if fit.sensors is not None:
            columns = {name: fit.sensors[name] for name in fit.sensors.dtype.names or ()}
            table = records(number, columns, timed)
            (few if fit.measurements <= _MOST_TEXT_ROWS else many).append(table)
    if few:
        pieces = comm.gather(np.concatenate(few))
        on_root(comm, lambda: _write_text(folder / RESIDUALS, np.concatenate(pieces or [])))
    if many:
        write_records(
            comm, folder / MANY_RESIDUALS, many[0] if len(many) == 1 else np.concatenate(many)
        )


def single_value(comm: Comm, fit: Fit) -> tuple[float, float] | None:
    """The measured and the fitted value, if there is but one, as of a total. Collective."""
    if fit.measurements != 1 or fit.sensors is None:
        return None
    (row,) = np.concatenate(comm.allgather(fit.sensors))
    return float(row["measured"]), float(row["model"])


def records(experiment: int, columns: Mapping[str, Array], timed: bool) -> Array:
    """Rows of the table. Columns that are not given are zero, but for the time.

    Args:
        timed: Some experiment is transient, so that the table has a column of times.
    """
    table = np.zeros(len(columns["measured"]), _RECORD.descr + [("time", "<f8")] * timed)
    table["experiment"] = experiment
    for name, values in (({"time": np.nan} if timed else {}) | dict(columns)).items():
        table[name] = values
    return table


def _write_text(path: Path, table: Array) -> None:
    table, text = table[np.lexsort((table["index"], table["experiment"]))], io.StringIO()
    names = ["experiment", *_COLUMNS, *["quantity"] * bool(table["quantity"].any())]
    names += ["time"] * ("time" in (table.dtype.names or ()))
    rows = structured_to_unstructured(table[names], float)
    np.savetxt(text, rows, "%.12g", ",", header=",".join(names), comments="")
    write_text(path, text.getvalue())


def write_records(comm: Comm, path: Path, table: Array) -> None:
    """One NumPy file with the rows of each rank in turn. Collective."""
    count = comm.allreduce(len(table))

    def write(file: BinaryIO, pieces: Iterator[Any]) -> None:
        header = {"descr": table.dtype.descr, "fortran_order": False, "shape": (count,)}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(pieces)

    with together(comm):
        write_stream(comm.rank == 0, path, streamed(comm, table.view(np.uint8)), write)
