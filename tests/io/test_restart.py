"""Runs that are stopped, killed and resumed."""

import json
import os
import shutil
import signal
import subprocess
import time
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    ROOT,
    bump_problem,
    contents,
    fields,
    in_empty_folder,  # noqa: F401
    invert,
    python_words,
    simulated,
    summary,
    unit_block,
    write_mesh,
    write_problem,
)

CHECKPOINT = Path("out/checkpoint.npz")
SLOW = {"method": "landweber", "max_iterations": 10**6}


def history(folder="out"):
    return np.atleast_1d(np.genfromtxt(f"{folder}/history.csv", delimiter=",", names=True))


def assert_same_run(folder="whole"):
    for key in ("iterations", "stop_reason", "best_iteration"):
        assert summary()[key] == summary(folder)[key]
    assert_allclose(history()["residual_norm"], history(folder)["residual_norm"], rtol=1e-3)
    assert_allclose(fields()["c"], fields(folder)["c"], rtol=1e-4)


def two_experiments(**tables):
    heated = {"boundary": [{"where": "x < 1e-9", "value": 2}], "data": "v.csv"}
    first = {"source": 10, "data": "u.csv", "sensors": 150, "sigma": 1e-3}
    return bump_problem(experiment=[first, first | heated], **tables)


def constrained():
    tables = bump_problem(sigma=1e-3)
    tables["coefficient"] |= {"lower": 10, "upper": 19, "smoothing_length": 0.05}
    return tables


def from_files():
    """Two plates that touch without being joined, and a start that jumps between cells."""
    points, cells = unit_block("triangle", [5, 8])
    points = np.concatenate([points, points + np.eye(3)[0]]) / [2, 1, 1]
    cells = np.concatenate([cells, cells + len(points) // 2])
    start = 12.0 + np.arange(len(cells)) % 2
    write_mesh("m.vtu", points, "triangle", cells, cell_data={"start": [start]})
    tables = bump_problem(sigma=1e-3, mesh={"file": "m.vtu"})
    tables["coefficient"]["initial"] = {"file": "m.vtu"}
    return tables


def refined_tetrahedra():
    points, cells = unit_block("tetra", [2, 2, 2])
    write_mesh("m.vtu", points, "tetra", cells)
    return bump_problem(3, sigma=5e-4, mesh={"file": "m.vtu", "refine": 2})


def without_prior(tables):
    return tables | {"coefficient": tables["coefficient"] | {"prior": "none"}}


PROBLEMS = {
    "plain": lambda: bump_problem(sigma=1e-3),
    "bounds and smoothing": constrained,
    "two experiments": two_experiments,
    "estimated sigma": lambda: bump_problem(sigma=1e-3),
    "two estimated sigmas": two_experiments,
    "coincident nodes": from_files,
    "refined tetrahedra": refined_tetrahedra,
    "coarse levels": lambda: without_prior(bump_problem(cells=112, sigma=2e-4, sensors=2000)),
    "no prior": lambda: without_prior(constrained()),
    "no prior and two estimated sigmas": lambda: without_prior(two_experiments()),
}


@pytest.mark.parametrize(
    ("name", "method", "before", "after"),
    [
        *[(name, "adaptive", 1 + 2 * (i % 2), 3 - 2 * (i % 2)) for i, name in enumerate(PROBLEMS)],
        ("plain", "tgss-dbts", 3, 1),
        ("plain", "tpg-nesterov", 1, 3),
        ("bounds and smoothing", "tpg-nesterov", 3, 1),
        ("estimated sigma", "tgss-dbts", 1, 3),
    ],
)
def test_a_resumed_run_reaches_the_uninterrupted_result(name, method, before, after):
    tables = PROBLEMS[name]() | {"solver": {"method": method}}
    simulated(tables)
    for experiment in tables["experiment"] if "estimated" in name else ():
        del experiment["sigma"]
    write_problem(**tables)
    invert(out="whole")
    middle = summary("whole")["iterations"] // 2
    assert middle > 0
    assert "--resume" in invert("--max-iterations", middle, ranks=before, status=3)
    assert f"Resuming from iteration {middle}." in invert("--resume", ranks=after)
    assert_same_run()
    assert summary("out/earlier-1")["iterations"] == middle


@contextmanager
def running(*flags, rows, ranks=1):
    """A run that has written this many rows of its history, and has not ended."""
    words = python_words("-m", "tgss_fem", "invert", "p.toml", "--out", "out", *flags, ranks=ranks)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(words, text=True, **pipes) as run:
        try:
            give_up, path = time.monotonic() + 120, Path("out/history.csv")
            while not path.exists() or path.read_text().count("\n") <= rows:
                assert run.poll() is None and time.monotonic() < give_up
                time.sleep(0.005)
            yield run
        finally:
            run.terminate()


@pytest.mark.parametrize("ranks", [1, 2])
def test_signals_stop_a_run_that_then_resumes_in_place(ranks):
    simulated(bump_problem(solver=SLOW))
    steps = 0
    for number in (signal.SIGTERM, signal.SIGINT):
        with running("--resume", "--save-every", 50, rows=steps + 5, ranks=ranks) as run:
            run.send_signal(number)
            said, _ = run.communicate(timeout=60)
        assert run.returncode == 3 and "Add --resume" in said, said
        assert summary()["stop_reason"] == "interrupted"
        assert summary()["iterations"] == len(history()) - 1 > steps
        assert summary()["residual_norm"] == pytest.approx(history()["residual_norm"].min())
        steps = summary()["iterations"]
    invert("--resume", "--max-iterations", steps + 5, status=3)
    invert("--max-iterations", steps + 5, out="whole", status=3)
    assert_same_run()
    assert not list(Path("out").glob("earlier-*"))


def test_a_kill_at_any_moment_leaves_a_usable_checkpoint_or_none():
    simulated(bump_problem(solver=SLOW))
    with running("--checkpoint-every", 0, rows=0) as run:
        # The folder of a frozen process is what a kill at that moment would leave.
        for moment in range(12):
            run.send_signal(signal.SIGSTOP)
            os.waitpid(run.pid, os.WUNTRACED)
            shutil.copytree("out", f"killed-{moment}")
            run.send_signal(signal.SIGCONT)
            time.sleep(0.007)
        while not CHECKPOINT.exists():
            assert run.poll() is None
        run.kill()
    limit = ("--max-iterations", len(history()) + 2)
    invert(*limit, out="whole", status=3)
    for folder in ["out", *Path().glob("killed-*")]:
        usable = Path(folder, CHECKPOINT.name).exists()
        assert ("Resuming" in invert("--resume", *limit, out=folder, status=3)) == usable
        assert_allclose(fields(folder)["c"], fields("whole")["c"], rtol=1e-8)
    assert not Path("out/earlier-1").exists()


@pytest.fixture
def halfway():
    simulated(bump_problem())
    invert("--max-iterations", 3, status=3)


def refused(*flags, ranks=1):
    before = contents("out")
    said = invert("--resume", *flags, ranks=ranks, status=2)
    assert "checkpoint.npz" in said and "without --resume" in said
    assert contents("out") == before
    return said


def test_a_damaged_checkpoint_is_refused(halfway):
    whole = CHECKPOINT.read_bytes()
    with zipfile.ZipFile(CHECKPOINT) as archive:
        middles = [whole.index(archive.read(m)) + m.file_size // 2 for m in archive.infolist()]
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in middles]
    for index, damaged in enumerate([b"", whole[: len(whole) // 2], whole[:-1], *flipped]):
        CHECKPOINT.write_bytes(damaged)
        assert "is damaged" in refused(ranks=3 if index in (1, 4) else 1)


def with_header(change):
    with zipfile.ZipFile(CHECKPOINT) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = json.dumps(change(json.loads(members["header.json"])))
    with zipfile.ZipFile(CHECKPOINT, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_another_format_is_refused(halfway):
    with_header(lambda header: header | {"format": 4})
    assert "has format 4" in refused(ranks=3)
    with_header(lambda header: {"format": 1})
    assert "is damaged" in refused()
    np.savez(CHECKPOINT, c=np.ones(3))
    assert "is damaged" in refused()


def test_another_problem_is_refused(halfway):
    plain = bump_problem()
    (experiment,) = plain["experiment"]
    changes = {
        "the number of nodes": {"mesh": plain["mesh"] | {"refine": 1}},
        "the mesh": {"mesh": plain["mesh"] | {"box": [[0, 0], [1, 1.01]]}},
        "the diffusion": {"model": {"diffusion": 1.001}},
        "model.ambient": {"model": {"ambient": 0.1}},
        "coefficient.lower": {"coefficient": {"lower": 0}},
        "coefficient.upper": {"coefficient": {"upper": 1e300}},
        "the number of experiments": {"experiment": [experiment] * 2},
        "the sources": {"experiment": [experiment | {"source": 10.001}]},
        "sigma": {"experiment": [experiment | {"sigma": 3e-4}]},
        "the data": {"experiment": [experiment | {"data": {"file": "u.csv", "offset": 1e-6}}]},
        "method = adaptive, not sesop": {"solver": {"method": "sesop"}},
    }
    for cause, change in changes.items():
        write_problem(**plain | change)
        assert cause in refused()


def test_a_result_beside_another_runs_checkpoint_is_kept(halfway):
    invert("--method", "sesop", "--max-iterations", 2, out="other", status=3)
    path = Path("other/summary.json")
    path.write_text(json.dumps(summary("other") | {"stop_reason": "interrupted"}))
    shutil.copy(CHECKPOINT, "other")
    invert("--resume", out="other")
    assert summary("other/earlier-1")["method"] == "sesop"


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("method", ["adaptive", "tgss-dbts"])
@pytest.mark.parametrize("number", [1, 2])
def test_files_of_each_format_open_and_resume(number, method, ranks):
    shutil.copytree(ROOT / f"tests/fixtures/format-{number}", ".", dirs_exist_ok=True)
    stored = summary(method)
    assert (stored["format"], stored["converged"]) == (1, False)  # only checkpoints have later ones
    assert len(fields(method, stored["fields"])["c"]) == stored["dofs"]
    steps = history(method)
    said = invert("--resume", "--method", method, problem="problem.toml", out=method, ranks=ranks)
    assert f"Resuming from iteration {stored['iterations']}." in said
    assert history(method)[: len(steps)].tolist() == steps.tolist()
    found = summary(method)
    assert found["converged"] and found["iterations"] > stored["iterations"]
    if (number, method) == (2, "adaptive"):  # only this run has a prior, and with it intervals
        assert found["unknowns"]["power"]["low"] < 10 < found["unknowns"]["power"]["high"]
    else:
        assert found["relative_error"] < stored["relative_error"]


def without(part, key):
    return lambda header: header | {part: {k: v for k, v in header[part].items() if k != key}}


def test_a_checkpoint_that_lacks_any_key_is_refused(halfway):
    whole = CHECKPOINT.read_bytes()
    with zipfile.ZipFile(CHECKPOINT) as archive:
        header = json.loads(archive.read("header.json"))
    page = (ROOT / "docs/checkpoints.md").read_text()
    assert [key for key in [*header, *header["numbers"]] if f"`{key}`" not in page] == []
    for part, key in [
        ("settings", "eta"),
        *(("fingerprint", key) for key in header["fingerprint"]),
    ]:
        CHECKPOINT.write_bytes(whole)
        with_header(without(part, key))
        assert "does not record" in refused()
    CHECKPOINT.write_bytes(whole)
    with_header(without("numbers", "history"))
    assert "is damaged" in refused()


def test_a_checkpoint_of_format_1_is_held_to_its_whole_fingerprint():
    shutil.copytree(ROOT / "tests/fixtures/format-1", ".", dirs_exist_ok=True)
    Path("adaptive").rename("out")
    text = Path("problem.toml").read_text()
    for changed in (
        text + "bias = 0.5",
        text.replace("lower", 'shape = "constant"\nlower'),
        text.replace("10.0", "11.0"),
    ):
        Path("p.toml").write_text(changed)
        refused()
    Path("p.toml").write_text(text)
    with_header(without("problem", "coefficient.lower"))
    assert "does not record coefficient.lower" in refused()


def test_every_field_of_a_fit_is_documented():
    shutil.copytree(ROOT / "tests/fixtures/format-2", ".", dirs_exist_ok=True)
    invert("--resume", problem="problem.toml", out="adaptive")
    with zipfile.ZipFile("adaptive/checkpoint.npz") as archive:
        header = json.loads(archive.read("header.json"))
    arrays = [name for piece in header["pieces"] for name in piece["arrays"]]
    keys, page = (
        [*header["numbers"], *header["numbers"]["fit"], *arrays],
        (ROOT / "docs/checkpoints.md").read_text(),
    )
    assert header["format"] == 3 and [key for key in keys if f"`{key}`" not in page] == []
