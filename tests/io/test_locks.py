"""Two runs never write to the same place."""

import errno
import fcntl
import os
import subprocess
import time
from contextlib import ExitStack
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
    simulated(QUICK)
    monkeypatch.setattr(fcntl, "flock", failing_with(number))
    assert "out is on a file system without locks" in invert()
    assert summary()["converged"] and not Path("out", FOLDER_LOCK).exists()


def failing_with(number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    return flock


def test_another_users_lock_on_nfs_keeps_a_run_out(monkeypatch):
    def read_only(path, flags, *mode):
        if flags & os.O_RDWR:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return system_open(path, flags, *mode)

    system_open, lock = os.open, Path("out", FOLDER_LOCK)
    with holding_folder(MPI.COMM_SELF, Path("out")):
        monkeypatch.setattr(os, "open", read_only)
        monkeypatch.setattr(fcntl, "flock", failing_with(errno.EBADF))
        words = rf"may be writing there \(process {os.getpid()} .* remove {lock}"
        with (
            pytest.raises(tgss_fem.OutputError, match=words),
            holding_folder(MPI.COMM_SELF, Path("out")),
        ):
            pass
        assert lock.exists()


def test_a_run_without_locks_leaves_another_runs_lock_alone(monkeypatch):
    with holding_folder(MPI.COMM_SELF, Path()):
        Path(FOLDER_LOCK).write_text("the first")
        monkeypatch.setattr(fcntl, "flock", failing_with(errno.ENOLCK))
        with holding_folder(MPI.COMM_SELF, Path()) as locked:
            assert not locked
        assert Path(FOLDER_LOCK).read_text() == "the first"


def test_a_run_does_not_remove_the_lock_that_replaced_its_own():
    with ExitStack() as second:
        with holding_folder(MPI.COMM_SELF, Path()):
            Path(FOLDER_LOCK).unlink()
            second.enter_context(holding_folder(MPI.COMM_SELF, Path()))
        assert Path(FOLDER_LOCK).exists()
