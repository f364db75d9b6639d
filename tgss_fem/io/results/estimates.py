"""The estimates in a result folder, read back as the start of another run."""

from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.inverse.starting import StoredEstimates
from tgss_fem.io.problem.fields import FieldReader
from tgss_fem.io.problem.schema import FieldFile
from tgss_fem.io.results.stored import FIELDS, SUMMARY, Stored
from tgss_fem.parallel import Comm, from_root


def load_estimates(folder: str | PathLike[str], comm: Comm = MPI.COMM_WORLD) -> dict[str, Any]:
    """The value of each unknown in a result folder, by name, for `start`. Collective.

    Fields and zones are Functions on the folder's own mesh, so they serve any mesh within it.
    """
    reader, found = FieldReader(comm), StoredEstimates()
    for name, value in from_root(comm, lambda: _listed(Path(folder))).items():
        found[name] = reader.read(value) if isinstance(value, FieldFile) else value
    return found


def _listed(folder: Path) -> dict[str, Any]:
    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder}: has no {SUMMARY}; give a folder that holds a result")
    try:
        unknowns = Stored(folder).summary["unknowns"]
        return {name: _value(folder, name, entry) for name, entry in unknowns.items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder / SUMMARY}: is damaged ({error!r}); give another result to start from"
        ) from None


def _value(folder: Path, name: str, entry: dict[str, Any]) -> Any:
    if entry["shape"] == "constant":
        return float(entry["value"])
    if entry["shape"] == "sensors":
        return np.array([float(each["value"]) for each in entry["sensors"]])
    array = entry.get("array", name) + "_cells" * (entry["shape"] == "zones")
    return FieldFile.model_construct(file=folder / FIELDS, field=array)
