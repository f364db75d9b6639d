"""What a run writes and shows, read back by the programs that users read it with."""

import base64
import csv
import errno
import json
import os
import pty
import re
import resource
import select
import shutil
import subprocess
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose
from PIL import Image
from support import (
    bump_problem,
    command,
    contents,
    fields,
    in_empty_folder,  # noqa: F401
    invert,
    python_words,
    simulated,
    summary,
    unit_block,
    write_mesh,
)

from tgss_fem import OutputError
from tgss_fem.io.files import explaining

BLOCKS = {"line": [12], "triangle": [5, 4], "quad": [5, 4], "tetra": [3] * 3, "hexahedron": [3] * 3}
ARRAYS = {"c", "c_low", "c_high", "u", "c_true", "c_error", "residual", "sensitivity"}
STEPS = ("--max-iterations", 3, "--save-every", 2)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A folder with CELL_TYPE/RANKS/ for each cell type, on 1 and 3 ranks."""
    root = tmp_path_factory.mktemp("written")
    for cell_type, counts in BLOCKS.items():
        (root / cell_type).mkdir()
        with chdir(root / cell_type):
            points, cells = unit_block(cell_type, counts)
            if cell_type == "hexahedron":
                cells[::2] = np.roll(cells[::2], 4, axis=1)  # inside out
            write_mesh("m.vtu", points, cell_type, cells)
            truth = {"truth": "10 + 5*x + 3*y^2 + z"}
            mesh = {"file": "m.vtu"}
            simulated(bump_problem(sigma=1e-6, sensors=60, mesh=mesh, coefficient=truth))
            for ranks in (1, 3):
                invert(*STEPS, out=ranks, ranks=ranks, status=3)
    return root


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("cell_type", BLOCKS)
def test_pyvista_and_meshio_read_the_fields(written, cell_type, ranks):
    folder = written / cell_type / str(ranks)
    path = folder / summary(folder)["fields"]
    points, cells = unit_block(cell_type, BLOCKS[cell_type])
    grid, mesh = pyvista.read(path), meshio.read(path)
    assert (grid.n_points, grid.n_cells) == (len(points), len(cells))
    assert set(grid.point_data) == set(mesh.point_data) == ARRAYS
    assert len(np.unique(np.sort(mesh.cells_dict[cell_type]), axis=0)) == len(cells)
    sizes = grid.compute_cell_sizes()[["Length", "Area", "Volume"][len(BLOCKS[cell_type]) - 1]]
    assert_allclose(sizes, 1 / len(cells))
    x, y, z = grid.points.T
    assert_allclose(grid["c_true"], 10 + 5 * x + 3 * y**2 + z)
    assert_allclose(grid["c_error"], grid["c"] - grid["c_true"])
    found, serial = fields(folder), fields(written / cell_type / "1")
    for name in ARRAYS:
        assert_allclose(mesh.point_data[name], grid[name])
        assert_allclose(found[name], serial[name], atol=1e-5 * np.abs(serial[name]).max())


@pytest.mark.parametrize("cell_type", BLOCKS)
def test_each_array_is_inline_and_strict_base64(written, cell_type):
    for array in ElementTree.parse(written / cell_type / "3/fields.vtu").iter("DataArray"):
        content = base64.b64decode(array.text.strip(), validate=True)
        assert int.from_bytes(content[:8], "little") == len(content) - 8 > 0


def test_saved_iterates_form_a_series(written):
    folder = written / "triangle/3"
    series = pyvista.get_reader(folder / "iterates.pvd")
    assert series.time_values == [0, 2, 3]
    assert_allclose(series.read()[0]["c"], summary(folder)["constant"])
    series.set_active_time_value(3)
    assert_allclose(series.read()[0]["c"], pyvista.read(folder / "fields.vtu")["c"])


@pytest.mark.parametrize("name", ["u", "residual", "sensitivity", "c_low", "c_error"])
def test_an_unknown_named_as_another_array_keeps_both(name):
    def arrays(name):
        tables = bump_problem(cells=5, sigma=2e-3, sensors=30)
        tables["experiment"][0]["source"] = name
        unknown = {"shape": "field", "initial": 10.0, "sd": 0.1, "truth": "10 + x / 10"}
        Path("u.csv").unlink(missing_ok=True)
        simulated(tables | {"unknown": {name: unknown}})
        said = invert("--save-every", 99, out=name)
        files = Path(name, "fields.vtu"), Path(name, "iterates/000000.vtu")
        return said, *(dict(pyvista.read(path).point_data) for path in files)

    (_, plain, _), (said, found, start) = arrays("f"), arrays(name)
    array = summary(name)["unknowns"][name]["array"]
    assert array == f"unknown.{name}" and array in said
    expected = {re.sub(r"^f(?=_|$)", array, key): values for key, values in plain.items()}
    assert found.keys() == expected.keys() >= {name, array, f"{array}_error"}
    for key, values in expected.items():
        assert_allclose(found[key], values, atol=1e-9)
    assert start.keys() == {"c", "u", "unknown.u" if name == "u" else name}


IN_PARAVIEW = """
import json, sys
from paraview import servermanager, simple

found = {}
for folder in sys.argv[1:]:
    reader = simple.OpenDataFile(folder + "/fields.vtu")
    whole = servermanager.Fetch(simple.IntegrateVariables(Input=reader))
    found[folder] = {
        "ranges": {name: reader.PointData[name].GetRange() for name in reader.PointData.keys()},
        "measure": whole.GetCellData().GetArray(0).GetValue(0),
        "times": list(simple.OpenDataFile(folder + "/iterates.pvd").TimestepValues),
    }
json.dump(found, open("found.json", "w"))
"""


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
def test_paraview_reads_the_fields_and_the_series(written):
    Path("read.py").write_text(IN_PARAVIEW)
    folders = [str(path) for path in written.glob("*/[13]")]
    display = ["xvfb-run", "-a"] if shutil.which("xvfb-run") else []
    words = [*display, "pvpython", "read.py", *folders]
    run = subprocess.run(words, capture_output=True, text=True, timeout=180)
    assert run.returncode == 0 and "ERR" not in run.stderr, run.stderr
    found = json.loads(Path("found.json").read_text())
    assert len(found) == 2 * len(BLOCKS)
    for folder, seen in found.items():
        assert (seen["measure"], seen["times"]) == (pytest.approx(1), [0, 2, 3])
        ours = fields(folder)
        assert seen["ranges"] == {name: [ours[name].min(), ours[name].max()] for name in ARRAYS}


def test_the_summary_history_and_residuals_agree(written):
    folder = written / "quad/3"
    found = summary(folder)
    expected = {
        "format": 1,
        "method": "adaptive",
        "converged": False,
        "stop_reason": "max_iterations",
        "iterations": 3,
        "ranks": 3,
        "dofs": 30,
        "mesh": {"cells": 20, "measure": pytest.approx(1), "cell_type": "quadrilateral"},
        "noise_norm": pytest.approx(60**0.5 * found["experiments"][0]["sigma"] / 1e-6),
        "problem": (folder.parent / "p.toml").read_text(),
    }
    assert {key: found[key] for key in expected} == expected
    assert found["seconds"] > 0 and found["settings"]["max_iterations"] == 3
    assert found["versions"]["dolfinx"].startswith(("0.10", "0.11"))
    with (folder / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["iteration"] for row in rows] == list("0123")
    for key in ("residual_norm", "relative_error", "pde_solves"):
        assert float(rows[-1][key]) == pytest.approx(found[key])
    residuals, data = (
        np.genfromtxt(folder / name, delimiter=",", names=True)
        for name in ("residuals.csv", "../u.csv")
    )
    assert_allclose(residuals[["x", "y", "measured"]].tolist(), data.tolist(), atol=1e-10)
    assert np.linalg.norm(residuals["residual"]) / 1e-6 == pytest.approx(found["residual_norm"])


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("out", ["u.csv", "u.csv/out", "x" * 300], ids=["file", "below", "long"])
def test_an_unwritable_folder_is_found_before_any_solve(out, ranks):
    simulated(bump_problem(coefficient={"truth": 1, "initial": 0}))  # the first solve would fail
    for words in (["invert", "p.toml"], ["simulate", "p.toml"], ["benchmark", "1d"]):
        said = command(*words, "--out", out, ranks=ranks, status=2)
        assert f"{out}: cannot be written" in said and "--out" in said


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("share", "failing", "whole"),
    [
        (0.1, "fields.vtu", {"history.csv"}),
        (0.5, "fields.vtu", {"history.csv"}),
        (0.99, "checkpoint.npz", {"history.csv", "fields.vtu", "residuals.csv", "summary.json"}),
    ],
)
def test_a_write_that_fails_midway_leaves_only_whole_files(share, failing, whole):
    simulated(bump_problem(cells=6, sensors=60))  # so small that the checkpoint is the largest file
    invert(out="reference")
    sizes = {name: len(content) for name, content in contents("reference").items()}
    with files_limited_to(int(share * sizes[failing])):
        said = invert(status=2)
    assert f"{failing}: cannot be written" in said and "ulimit -f" in said
    left, reference = contents("out"), contents("reference")
    assert set(left) == whole
    assert left["history.csv"].endswith(b"\n")
    assert all(left[name] == reference[name] for name in whole & {"fields.vtu", "residuals.csv"})


@pytest.mark.parametrize(
    "name", ["ENOSPC", "EDQUOT", "EFBIG", "EACCES", "EROFS", "ENOENT", "EIO", "ENOTDIR"]
)
def test_only_a_full_disk_or_quota_is_met_with_freeing_space(name):
    number = getattr(errno, name)
    with pytest.raises(OutputError) as refusal, explaining(Path("out")):
        raise OSError(number, os.strerror(number))
    said = str(refusal.value)
    assert os.strerror(number) in said and "another folder" in said
    assert ("free some space" in said) == (name in ("ENOSPC", "EDQUOT"))


def test_a_write_that_fails_on_rank_0_ends_all_ranks():
    simulated(bump_problem(sigma=2e-3))
    Path("out/.fields.vtu.part").mkdir(parents=True)
    assert "fields.vtu: cannot be written" in invert(ranks=3, status=2)
    assert not Path("out/summary.json").exists()


def test_earlier_results_are_kept():
    simulated(bump_problem(sigma=2e-3))
    invert("--save-every", 1)
    first = contents("out")
    Path("out/notes.txt").touch()
    assert "is now in out/earlier-1" in invert("--method", "sesop")
    invert("--method", "tgss-dbts", ranks=3)
    assert contents("out/earlier-1") == first
    assert [summary(each)["method"] for each in ("out/earlier-2", "out")] == ["sesop", "tgss-dbts"]
    assert Path("out/notes.txt").exists() and not Path("out/iterates").exists()


def colours(path):
    """The share of the picture's pixels that are not grey."""
    return np.mean(np.ptp(np.asarray(Image.open(path).convert("RGB")), axis=2) > 30)


def test_a_run_draws_its_pictures():
    simulated(bump_problem(sigma=2e-3))
    assert "report.html" in command("invert", "p.toml", ranks=3)
    assert colours("results/p/history.png") > 0.001
    assert min(colours(f"results/p/{name}.png") for name in ("c", "fields")) > 0.2


@pytest.mark.parametrize("failure", ["raise ImportError('no VTK')", "import os; os.abort()"])
def test_failing_pictures_do_not_cost_the_result(failure, monkeypatch):
    simulated(bump_problem(sigma=2e-3))
    Path("broken").mkdir()
    Path("broken/matplotlib.py").write_text(failure)
    monkeypatch.setenv("PYTHONPATH", "broken")
    assert "could not be drawn" in command("invert", "p.toml", "--out", "out")
    assert summary()["converged"] and set(fields()) > ARRAYS


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_progress_bar(ranks):
    screen, terminal = pty.openpty()
    flags = ["--method", "tpg-nesterov", "--no-plots"]
    words = python_words("-m", "tgss_fem", "benchmark", "1d", *flags, ranks=ranks)
    environment, shown = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}, b""
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=terminal, env=environment) as run:
        os.close(terminal)
        with suppress(OSError):  # how Linux ends a terminal
            while select.select([screen], [], [], 60)[0] and (piece := os.read(screen, 4096)):
                shown += piece
        os.close(screen)
        assert run.wait(60) == 0
    bar, _, report = shown.decode().rpartition("\x1b[?25h")  # the cursor comes back
    assert "━" in bar and "tpg-nesterov" in bar
    assert "Rate(k)" in report
