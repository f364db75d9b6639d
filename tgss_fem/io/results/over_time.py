"""The state of each transient experiment over time, as files that ParaView plays."""

import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from tgss_fem.fem.dofs import components_at_nodes
from tgss_fem.fem.nodes import Nodes
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.io.files import make_writable
from tgss_fem.io.results.stored import OVER_TIME, numbered
from tgss_fem.io.results.vtu import write_series, write_vtu
from tgss_fem.parallel import Array, on_root

# Each takes a file as large as the mesh.
MOST_TIMES = 40


def playlists(folder: Path) -> list[str]:
    """The names of those that a folder holds."""
    names = (path.name for path in folder.glob(f"{OVER_TIME}*.pvd"))
    return sorted(name for name in names if re.fullmatch(rf"{OVER_TIME}(_\d+)?\.pvd", name))


def shown_times(times: Array) -> Array:
    """0 and the later times of the readings; if there are too many, every so many of them."""
    times = np.append(0.0, times[times > 0])
    return times[np.unique(np.linspace(0, len(times) - 1, MOST_TIMES + 1).round().astype(int))]


def write_over_time(result: Reconstruction, nodes: Nodes, folder: Path) -> None:
    """Collective."""
    timed = {index: times for index, times in enumerate(result.times) if times is not None}
    if timed:
        on_root(nodes.comm, lambda: shutil.rmtree(folder / OVER_TIME, ignore_errors=True))
        on_root(nodes.comm, lambda: make_writable(folder / OVER_TIME))
    for index, readings in timed.items():
        _write_states(result, index, shown_times(readings), nodes, folder)


def _write_states(
    result: Reconstruction, index: int, times: Array, nodes: Nodes, folder: Path
) -> None:
    files = {}
    for number, (time, u) in enumerate(zip(times, result.u_at(times, index), strict=True)):
        files[float(time)] = name = f"{OVER_TIME}/{numbered('u', index + 1)}-{number:02}.vtu"
        parts = components_at_nodes(nodes, u)
        arrays = {"u" + f"[{i}]" * (len(parts) > 1): each for i, each in enumerate(parts)}
        write_vtu(folder / name, nodes, arrays)
    playlist = folder / f"{numbered(OVER_TIME, index + 1)}.pvd"
    on_root(nodes.comm, lambda: write_series(playlist, files))


def time_summary(result: Reconstruction, index: int) -> dict[str, Any]:
    """What summary.json says of an experiment's times; nothing if it is steady."""
    if (times := result.times[index] if result.times else None) is None:
        return {}
    data = result.problem.experiments[index].data
    entry = {
        "first_time": times[0],
        "last_time": times[-1],
        "start": getattr(data, "origin", None),
        "time_unit": getattr(data, "time_unit", None),
        "over_time": f"{numbered(OVER_TIME, index + 1)}.pvd",
    }
    if error := result.time_errors[index]:
        entry |= {"time_error": error.rms, "time_error_over_sigma": error.over_sigma}
        entry |= {"time_method": error.method, "time_count": error.count}
    return entry
