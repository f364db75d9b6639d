"""A run that lacks memory says so, and a fault keeps no memory alive."""

import errno
import mmap
import resource
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
from support import (
    ROOT,
    bump_problem,
    command,
    in_empty_folder,  # noqa: F401
    python,
    tgss,
    write_problem,
)

from tgss_fem import InputError, memory
from tgss_fem.cli import simulate
from tgss_fem.errors import OutOfMemoryError
from tgss_fem.io.files import write_stream
from tgss_fem.parallel import on_root, together

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's")
CASES = ROOT / "tests/mpi_cases"
GB = 10**9


def mapped():
    return int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()


@contextmanager
def capped(spare):
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (mapped() + spare, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def blamed_on_the_file():
    try:
        np.empty(GB)
    except Exception:
        raise InputError("u.npy: is damaged") from None


ALLOCATIONS = {
    "Python": lambda: bytes(8 * GB),
    "NumPy": lambda: np.empty(GB),
    "the system": lambda: mmap.mmap(-1, 8 * GB),
    "PETSc": lambda: PETSc.Vec().createSeq(GB),
    "C++": lambda: dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, GB),
    "a reader": blamed_on_the_file,
}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("allocator", ALLOCATIONS)
def test_every_kind_of_failed_allocation_gets_one_message(allocator, shared, monkeypatch):
    allocate = ALLOCATIONS[allocator]
    monkeypatch.setattr(
        simulate, "run", lambda comm, _: on_root(comm, allocate) if shared else allocate()
    )
    with capped(GB):
        said = command("simulate", "p.toml", status=2)
    assert said.count("memory ran out") == 1 and "Give the run more" in said
    assert ("u.npy" in said) == (allocator == "a reader")


def test_other_faults_are_not_blamed_on_memory():
    named_so = InputError("std::bad_alloc.csv: does not exist")
    for fault in (named_so, RuntimeError("no"), OSError(errno.ENOSPC, "full"), PETSc.Error(56)):
        assert memory.shortage_behind(fault) is None


def test_a_failed_allocation_while_writing_is_still_a_memory_error():
    pieces = (np.empty(GB) for _ in range(1))
    with capped(GB), pytest.raises(MemoryError) as raised, together(MPI.COMM_SELF):
        write_stream(True, Path("fields"), pieces, lambda file, rest: file.writelines(rest))
    assert raised.type is OutOfMemoryError and not list(Path().iterdir())


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_rank_that_runs_out_ends_all(ranks):
    write_problem(**bump_problem(mesh={"box": [[0, 0], [1, 1]], "cells": [40, 40], "refine": 4}))
    cap = ["tgss_fem.cli.simulate", "run", 10]
    run = python(CASES / "short_of_memory.py", *cap, "simulate", "p.toml", ranks=ranks, timeout=90)
    assert run.returncode == 2 and "Traceback" not in run.stderr, run.stderr
    assert run.stderr.count("memory ran out") == 1 and "`ulimit -v`" in run.stderr
    assert ("on rank 1" in run.stderr) == (ranks == 2) and "Fatal" not in run.stderr


def test_a_cap_that_leaves_no_room_for_blas_gets_the_message():
    code = "from tgss_fem.cli import environment, main; environment.start_mpi()"
    loaded = python("-c", f"{code}; print(open('/proc/self/statm').read())")
    cap = int(loaded.stdout.split()[0]) * resource.getpagesize() + 180 * 10**6
    words = ["benchmark", "2d", "--cells", 8, "--method", "sesop", "--no-plots"]
    run = tgss(*words, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)))
    # One BLAS for all packages, as conda has it, may fit.
    assert run.returncode == 0 or (run.returncode == 2 and "memory ran out" in run.stderr), run


def test_a_mesh_past_the_limit_of_the_process_is_refused_at_once():
    side = int(((mapped() + 2 * GB) / 800) ** 0.5)
    with capped(GB):
        said = command("benchmark", "2d", "--cells", side, status=2)
    assert f"a mesh of {2 * side**2:,} cells needs at least" in said


@pytest.mark.parametrize(
    ("groups", "mount", "files"),
    [
        (
            "0::/job/step/task",
            "/ {} rw shared:9 - cgroup2 cgroup2 rw",
            {"job/memory.max": 6 * GB, "job/step/memory.max": "max", "other/memory.max": GB},
        ),
        (
            "5:cpu:/other\n4:memory:/docker/ab12\n0::/",
            "/docker/ab12 {} ro - cgroup cgroup rw,memory",
            {"memory.limit_in_bytes": 6 * GB, "other/memory.limit_in_bytes": GB},
        ),
    ],
    ids=["a job, version 2", "a container, version 1"],
)
def test_the_limit_of_a_control_group_is_found(groups, mount, files, tmp_path):
    assert not list(memory.cgroup_limits(tmp_path))
    Path("cgroup").write_text(groups)
    Path("mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {mount.format(tmp_path / 'groups')}\n"
    )
    for name, size in files.items():
        Path("groups", name).parent.mkdir(parents=True, exist_ok=True)
        Path("groups", name).write_text(f"{size}\n")
    (limit,) = memory.cgroup_limits(tmp_path)
    assert (limit.size, str(limit)) == (6 * GB, "the job or container may use 6 GB")


def test_a_mesh_past_the_jobs_limit_is_refused_at_once(monkeypatch):
    limit = memory.Limit(10**7, "job", "the job may use {}")
    monkeypatch.setattr(memory, "cgroup_limits", lambda _: [limit])
    said = command("benchmark", "2d", "--cells", 200, status=2)
    assert "the job may use 0.01 GB" in said


def test_a_fault_keeps_nothing_alive_on_any_rank():
    run = python(CASES / "faults_leave_nothing.py", ranks=2)
    assert (run.returncode, run.stdout) == (0, "[[], []]\n"), run.stderr
