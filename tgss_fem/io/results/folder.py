"""A result folder: summary.json, the fields, the history and the residual at each sensor."""

import json
import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np

from tgss_fem import __version__
from tgss_fem.activity import activity
from tgss_fem.errors import InputError, OutputError
from tgss_fem.fem.nodes import Nodes
from tgss_fem.inverse.estimates import Estimate, by_component
from tgss_fem.inverse.result import Fit, Reconstruction
from tgss_fem.io.files import explaining, make_writable, set_aside, write_text
from tgss_fem.io.locks import holding_folder
from tgss_fem.io.pictures import draw_pictures
from tgss_fem.io.results.arrays import field_arrays, renamed_unknowns
from tgss_fem.io.results.history import is_same_run, write_history
from tgss_fem.io.results.marks import forecast_marks, marks_of, write_marks
from tgss_fem.io.results.over_time import playlists, time_summary, write_over_time
from tgss_fem.io.results.residuals import single_value, write_residuals
from tgss_fem.io.results.samples import write_samples
from tgss_fem.io.results.stored import (
    FIELDS,
    HISTORY,
    MANY_RESIDUALS,
    MARKS,
    OVER_TIME,
    PICTURES,
    REPORT,
    RESIDUALS,
    SAMPLE_FIELDS,
    SAMPLE_NUMBERS,
    SUMMARY,
)
from tgss_fem.io.results.vtu import write_vtu
from tgss_fem.iteration.loop import Record
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Comm, from_root, on_root

FORMAT = 1
CHECKPOINT, ITERATES = "checkpoint.npz", "iterates"
# The summary comes first, so that no summary ever stands beside another run's files.
RESULT_FILES = (
    SUMMARY,
    REPORT,
    FIELDS,
    HISTORY,
    RESIDUALS,
    MANY_RESIDUALS,
    MARKS,
    SAMPLE_FIELDS,
    SAMPLE_NUMBERS,
    OVER_TIME,
    *PICTURES,
)
RUN_FILES = (*RESULT_FILES, CHECKPOINT, ITERATES, f"{ITERATES}.pvd")
_PROBLEM_KEYS = ("lower", "upper", "smoothing_length", "petsc_options")
_UNIT_KEYS = ("length_unit", "state_unit")
_FIT_KEYS = (
    "measurements", "missing", "dropped", "rms_misfit", "sigma", "sigma_estimated",
    "misfit_over_noise", "total_inflow", "outliers", "sigma_stated", "sigma_from_data",
    "correlation_factor", "rounding", "mesh_error",
)  # fmt: skip
_OTHER_FIT_KEYS = ("measurements", "missing", "dropped", "rms_misfit", "sigma", "misfit_over_noise")


def open_folder(comm: Comm, folder: Path, names: tuple[str, ...] = RUN_FILES) -> Path | None:
    """Make sure that the folder takes files; returns where an earlier result in it was moved."""
    on_root(comm, lambda: make_writable(folder))
    return from_root(comm, lambda: set_aside(folder, (*names, *playlists(folder))))


def is_unfinished_part(folder: Path, history: Sequence[Record]) -> bool:
    """Whether the folder holds only what this very run left when it was interrupted or killed."""
    try:
        if (folder / SUMMARY).exists():
            reason = json.loads((folder / SUMMARY).read_text())["stop_reason"]
            if reason != StopReason.INTERRUPTED:
                return False
        return is_same_run(folder, history)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def save_result(
    result: Reconstruction, folder: str | PathLike[str], *, report: bool = False, samples: int = 0
) -> Path | None:
    """Write what `tgss invert` writes; the pictures and report.html only with `report`. Collective.

    An earlier result in the folder moves to a subfolder, which is returned. So many `samples` of
    the posterior are written too.
    """
    if samples and result.posterior is None:
        raise InputError("the result has no intervals, and so no samples; leave `samples` out")
    comm = result.sensitivity.function_space.mesh.comm
    with holding_folder(comm, Path(folder)):
        earlier = open_folder(comm, Path(folder))
        write_result(result, nodes := Nodes(result.sensitivity.function_space), Path(folder), {})
        if samples and result.posterior is not None:
            write_samples(result.posterior, samples, nodes, Path(folder))
        if report:
            draw_report(comm, Path(folder))
    return earlier


def draw_report(comm: Comm, folder: Path) -> None:
    if cause := draw_pictures(comm, [folder]):
        raise OutputError(f"{folder / REPORT}: could not be made ({cause})")


@activity("writing")
def write_result(
    result: Reconstruction, nodes: Nodes, folder: Path, origin: Mapping[str, Any]
) -> None:
    """`origin` adds to the summary what else is needed to repeat the run."""
    arrays, cell_arrays = field_arrays(result, nodes)
    on_root(nodes.comm, lambda: _withdraw_summary(folder))
    write_vtu(folder / FIELDS, nodes, arrays, cell_arrays)
    write_residuals(nodes.comm, result.fits, folder)
    write_over_time(result, nodes, folder)
    loads = [(fit.source, fit.points) for fit in result.fits]
    marks = marks_of(result.problem, nodes, loads)
    write_marks(nodes, [*marks, *forecast_marks(result.problem, nodes, marks)], folder)
    summary = json.dumps(_plain(_summary(result, nodes) | dict(origin)), indent=2)
    on_root(nodes.comm, lambda: write_history(folder, result.history))
    on_root(nodes.comm, lambda: write_text(folder / SUMMARY, summary + "\n"))


def _withdraw_summary(folder: Path) -> None:
    """A resumed run replaces its own files, which the old summary would then misdescribe."""
    with explaining(folder / SUMMARY):
        (folder / SUMMARY).unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    """The value in JSON's own types, which have neither NaN nor infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _numbers(estimate: Estimate) -> dict[str, Any]:
    numbers = {key: getattr(estimate, key) for key in ("value", "sd", "low", "high")}
    others = {key: getattr(estimate, key) for key in ("median", "truth")}
    return numbers | {key: value for key, value in others.items() if value is not None}


def _of_quantity(estimate: Estimate) -> dict[str, Any]:
    keys = ("limit", "probability") if estimate.limit is not None else ()
    entry = _numbers(estimate) | {key: getattr(estimate, key) for key in keys}
    return entry | {key: value for key in ("unit", "samples") if (value := getattr(estimate, key))}


def _of_holdout(fit: Fit) -> dict[str, Any]:
    keys = ("holdout", "relative_error", "coverage") if fit.holdout else ()
    return {key: getattr(fit, key) for key in keys}


def _of_unknown(estimate: Estimate, array: str | None) -> dict[str, Any]:
    entry: dict[str, Any] = {"shape": estimate.shape}
    if array:
        entry["array"] = array
    if estimate.shape == "constant":
        entry |= _numbers(estimate)
    if estimate.unit:
        entry["unit"] = estimate.unit
    if estimate.positions is not None:
        columns = _numbers(estimate).items()
        entry["sensors"] = [
            {"at": at} | {key: None if values is None else values[i] for key, values in columns}
            for i, at in enumerate(estimate.positions.tolist())
        ]
    if estimate.zones:
        entry["zones"] = {name: _numbers(zone) for name, zone in estimate.zones.items()}
    if estimate.prior:
        entry["prior"] = dict(estimate.prior)
    if estimate.relative_error is not None:
        entry["relative_error"] = estimate.relative_error
    return entry


def _of_fit(fit: Fit) -> dict[str, Any]:
    entry = {key: getattr(fit, key) for key in _FIT_KEYS} | _of_holdout(fit)
    return ({"name": fit.name} if fit.name else {}) | entry


def _unit_of_data(result: Reconstruction, index: int) -> dict[str, str]:
    """That of u, unless a gain may turn it into another."""
    unit = getattr(result.problem, "state_unit", None)
    gain = getattr(result.problem.experiments[index], "gain", None)
    return {"unit": unit} if unit and isinstance(gain, Real) and gain == 1 else {}


def _of_other_fit(comm: Comm, fit: Fit) -> dict[str, Any]:
    entry = {key: getattr(fit, key) for key in _OTHER_FIT_KEYS} | _of_holdout(fit)
    if single := single_value(comm, fit):
        entry["measured"], entry["model"] = single
    return entry


def _summary(result: Reconstruction, nodes: Nodes) -> dict[str, Any]:
    settings = result.settings.named() | {
        key: getattr(result.problem, key, None) for key in _PROBLEM_KEYS
    }
    renamed = renamed_unknowns(result)
    others = {key: _of_other_fit(nodes.comm, fit) for key, fit in result.other_fits.items()}
    return {
        "format": FORMAT,
        **({"title": result.problem.title} if result.problem.title else {}),
        **{key: unit for key in _UNIT_KEYS if (unit := getattr(result.problem, key, None))},
        "method": result.settings.method,
        "converged": result.converged,
        "stop_reason": result.stop_reason.value,
        "message": result.message,
        **({"excess": result.excess} if result.excess else {}),
        "iterations": result.iterations,
        "best_iteration": result.best_iteration,
        "pde_solves": result.pde_solves,
        "report_solves": result.report_solves,
        "residual_norm": result.residual_norm,
        "noise_norm": result.noise_norm,
        "relative_error": result.relative_error,
        "constant": result.constant,
        "constant_fits": result.constant_fits,
        "seconds": result.seconds,
        "ranks": nodes.comm.size,
        "dofs": nodes.count,
        "mesh": {
            "cells": nodes.mesh.topology.index_map(nodes.dimension).size_global,
            "measure": nodes.measure,
            "cell_type": nodes.mesh.topology.cell_type.name,
        },
        "fields": FIELDS,
        "quantities": {name: _of_quantity(each) for name, each in result.quantities.items()},
        "unknowns": {
            name: _of_unknown(each, renamed.get(name))
            for name, each in by_component(result.unknowns).items()
        },
        "experiments": [
            _of_fit(fit) | _unit_of_data(result, i) | time_summary(result, i)
            for i, fit in enumerate(result.fits)
        ],
        **({"other_fits": others} if others else {}),
        "intervals": result.intervals,
        "log_evidence": result.log_evidence,
        **({"mcmc": asdict(result.mcmc)} if result.mcmc else {}),
        "notes": result.notes,
        "reading_notes": list(result.problem.notes),
        "settings": {key: value for key, value in settings.items() if value is not None},
        "versions": {
            "tgss_fem": __version__,
            "python": platform.python_version(),
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1]),
            "numpy": np.__version__,
        },
    }
