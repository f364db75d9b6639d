"""What the tests share: paths, ways to run the command, and the files it reads and writes."""

import atexit
import io
import json
import os
import re
import select
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from tgss_fem.cli import main

ROOT = Path(__file__).resolve().parents[1]
MPIRUN = Path(sys.executable).with_name("mpirun")


def outside_file(name):
    """Another project's data file from a folder beside the checkout; skips where it is absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the third-party file {name} is not here")
    return path


def python_words(*arguments, ranks=1):
    launcher = [MPIRUN if MPIRUN.exists() else "mpirun", "-n", ranks] if ranks > 1 else []
    return [str(part) for part in (*launcher, sys.executable, *arguments)]


def python(*arguments, ranks=1, timeout=180, **options):
    """Run this Python, under mpirun for more than one rank. A hang fails the test."""
    command = python_words(*arguments, ranks=ranks)
    run = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    run.stdout = _without_progress(run.stdout)
    return run


def _without_progress(output):
    """Those lines depend on how busy the machine is."""
    return re.sub(r"(?m)^.*, after \d+ s: .*\n", "", output)


def tgss(*arguments, **options):
    return python("-m", "tgss_fem", *arguments, **options)


def in_this_process(words):
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        try:
            status = main(words)
        except SystemExit as leaving:
            status = leaving.code
    return status, output.getvalue(), errors.getvalue()


_waiting_ranks = {}


def _on_waiting_ranks(words, ranks):
    if ranks not in _waiting_ranks:
        _waiting_ranks[ranks] = subprocess.Popen(
            python_words(ROOT / "tests/mpi_cases/commands.py", ranks=ranks),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"},
        )
    launcher = _waiting_ranks[ranks]
    print(json.dumps([str(Path.cwd()), words]), file=launcher.stdin, flush=True)
    line = launcher.stdout.readline() if select.select([launcher.stdout], [], [], 130)[0] else ""
    if not line.startswith("[["):
        _waiting_ranks.pop(ranks).terminate()
        pytest.fail(f"{words} hung or crashed on {ranks} ranks: {line}")
    return json.loads(line)


@atexit.register
def _dismiss_ranks():
    for launcher in _waiting_ranks.values():
        launcher.communicate("\n", timeout=60)


def command(*arguments, ranks=1, status=0):
    """Run `tgss` without a new launch, and return what it printed. Every rank must end with
    `status`, and only the first may speak.
    """
    words = [str(word) for word in arguments]
    first, *others = [in_this_process(words)] if ranks == 1 else _on_waiting_ranks(words, ranks)
    found, output, errors = first
    assert found == status, output + errors
    assert others == [[status, "", ""]] * (ranks - 1)
    assert bool(errors) == (status == 2), errors
    return errors or _without_progress(output)


def invert(*flags, problem="p.toml", out="out", **options):
    return command("invert", problem, "--out", out, "--no-plots", *flags, **options)


def write_problem(path="p.toml", **tables):
    Path(path).write_text(tomli_w.dumps(tables))


def write_table(path, **columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.17g", ",", header=",".join(columns), comments="")


def summary(folder="out"):
    text = Path(folder, "summary.json").read_text()
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def fields(folder="out", name="fields.vtu"):
    """The point arrays and "points", sorted by place so that any two runs compare."""
    import meshio

    mesh = meshio.read(Path(folder, name))
    places = (mesh.points - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0).max()
    order = np.lexsort(np.round(places + 0.3819e-6, 6).T)
    return {
        key: values[order] for key, values in (mesh.point_data | {"points": mesh.points}).items()
    }


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def unit_block(cell_type, counts):
    """Points (n, 3) and cells of the unit interval, square or cube. Simplices have both signs."""
    dimension = len(counts)
    index = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    points = np.zeros((index.size, 3))
    points[:, :dimension] = np.argwhere(index >= 0) / counts
    strides = np.array(index.strides) // index.itemsize
    if cell_type in ("quad", "hexahedron"):
        ring = np.array([0, strides[0], strides[0] + strides[1], strides[1]])
        shapes = [ring if dimension == 2 else [*ring, *(ring + 1)]]
    else:
        shapes = [np.cumsum([0, *steps]) for steps in permutations(strides)]
    origins = index[(slice(-1),) * dimension].reshape(-1, 1)
    return points, np.concatenate([origins + shape for shape in shapes])


def write_mesh(path, points, cell_type, cells, **arrays):
    import meshio

    meshio.write(path, meshio.Mesh(points, [(cell_type, cells)], **arrays))


def bump_problem(dimension=2, cells=12, sigma=2e-4, sensors=200, **tables):
    """The tables of a problem whose synthetic data take several steps to fit."""
    squares = " + ".join(f"({axis} - 0.4)^2" for axis in "xyz"[:dimension])
    return {
        "mesh": {"box": [[0] * dimension, [1] * dimension], "cells": [cells] * dimension},
        "coefficient": {"truth": f"10 + 10 * exp(-({squares}) / 0.08)"},
        "experiment": [{"source": 10, "data": "u.csv", "sensors": sensors, "sigma": sigma}],
        "simulate": {"refine": 0},
    } | tables


def simulated(tables, *flags, **options):
    write_problem(**tables)
    return command("simulate", "p.toml", *flags, **options)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """Import this into a test module to have its tests run in a folder of their own."""
    monkeypatch.chdir(tmp_path)
