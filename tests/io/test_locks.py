"""Two runs never write to the same place."""

import errno
import fcntl
import os
import subprocess
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from support import (
    bump_problem,
    command,
    contents,
    in_empty_folder,  # noqa: F401
    invert,
    python_words,
    simulated,
    summary,
    write_problem,
)

import tgss_fem
from tgss_fem.io.locks import FOLDER_LOCK, holding_file, holding_folder

QUICK = bump_problem(cells=6, sigma=2e-3, sensors=40)
REFUSAL = "another run is writing there"


def test_a_live_run_keeps_others_out_and_a_killed_one_does_not():
    simulated(QUICK)
    write_problem("slow.toml", **QUICK, solver={"method": "landweber", "step_size": 1e-9})
    flags = ["--out", "out", "--max-iterations", 10**9]
    with subprocess.Popen(python_words("-m", "tgss_fem", "invert", "slow.toml", *flags)) as first:
        try:
            give_up = time.monotonic() + 120
            while not Path("out/history.csv").exists():
                assert first.poll() is None and time.monotonic() < give_up
                time.sleep(0.01)
            assert f"out: {REFUSAL} (process {first.pid} on " in invert(status=2)
            assert first.poll() is None and not Path("out/earlier-1").exists()
        finally:
            first.kill()
    assert Path("out", FOLDER_LOCK).exists()
    invert()
    assert summary()["converged"] and not Path("out", FOLDER_LOCK).exists()


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_command_is_refused_and_changes_nothing(ranks):
    simulated(QUICK)
    invert()
    Path("alias").symlink_to("out")
    with holding_folder(MPI.COMM_SELF, Path("out")):
        before = contents("out")
        for words in (["invert", "p.toml"], ["simulate", "p.toml"], ["benchmark", "1d"]):
            assert REFUSAL in command(*words, "--out", "alias", ranks=ranks, status=2)
        assert contents("out") == before


def test_default_places_are_held_too():
    write_problem(**QUICK)
    with holding_file(MPI.COMM_SELF, Path("u.csv")):
        assert f"u.csv: {REFUSAL}" in command("simulate", "p.toml", status=2)
    for words, folder in [("invert p.toml", "results/p"), ("benchmark 1d", "results/1d")]:
        with holding_folder(MPI.COMM_SELF, Path(folder)):
            assert f"{folder}: {REFUSAL}" in command(*words.split(), status=2)
    assert list(Path().iterdir()) == [Path("p.toml")]


def test_save_result_is_refused():
    simulated(QUICK)
    result = tgss_fem.invert(*tgss_fem.load_problem("p.toml"))
    with (
        holding_folder(MPI.COMM_SELF, Path("out")),
        pytest.raises(tgss_fem.OutputError, match=REFUSAL),
    ):
        tgss_fem.save_result(result, "out")
    assert tgss_fem.save_result(result, "out") is None


def test_a_lock_that_is_removed_while_it_is_taken_is_taken_again(monkeypatch):
    def as_the_run_before_ends(*arguments):
        monkeypatch.setattr(fcntl, "flock", flock)
        Path(FOLDER_LOCK).unlink()
        flock(*arguments)

    flock = fcntl.flock
    monkeypatch.setattr(fcntl, "flock", as_the_run_before_ends)
    with holding_folder(MPI.COMM_SELF, Path()):
        assert REFUSAL in invert(out=".", status=2)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_without_locks_the_run_goes_on_and_says_so(number, monkeypatch):
    def unsupported(*_):
        raise OSError(number, os.strerror(number))

    simulated(QUICK)
    monkeypatch.setattr(fcntl, "flock", unsupported)
    assert "out is on a file system without locks" in invert()
    assert summary()["converged"] and not Path("out", FOLDER_LOCK).exists()
