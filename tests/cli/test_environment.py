"""Start-up, form compilation and set-up on machines where something is wrong."""

import os
import shutil
import subprocess
import sys

import pytest
from support import MPIRUN, ROOT, python

from tgss_fem.cli import environment

START = """
import os, sys
from tgss_fem.cli.environment import limit_threads, start_mpi
from tgss_fem.errors import InputError

def say(*words):  # in one write, so that the ranks' lines do not mix
    os.write(1, (" ".join(map(str, words)) + "\\n").encode())

def attempt(action):
    try:
        return action()
    except InputError as error:
        say("refused:", error)

limit_threads()
"""

COMPILE = f"""{START}
world = start_mpi()
import basix.ufl, dolfinx, ufl
from tgss_fem.fem.jit import compile_form

domain = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))

def integrate(comm):
    form = compile_form(comm, 3 * ufl.dx(domain))
    mesh = dolfinx.mesh.create_unit_interval(comm, 4)
    local = dolfinx.fem.assemble_scalar(dolfinx.fem.create_form(form, [], mesh, {{}}, {{}}, {{}}))
    say(round(comm.allreduce(local), 9))
"""


def run(code, *arguments, ranks=1, **variables):
    """The lines that the code prints. It must end cleanly and without a warning."""
    variables = os.environ | {name: str(value) for name, value in variables.items()}
    result = python("-c", code, *arguments, ranks=ranks, env=variables, timeout=90)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr
    return result.stdout.splitlines()


@pytest.fixture
def variables(monkeypatch):
    """An empty environment in place of this process's."""
    monkeypatch.setattr(os, "environ", {})
    return os.environ


def test_blas_runs_one_thread(monkeypatch):
    for name in environment.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    multiply = "import numpy; numpy.ones((300, 300)) @ numpy.ones((300, 300))\n"
    assert run(START + multiply + "say(len(os.listdir('/proc/self/task')))") == ["1"]


def test_users_openmp_count_is_not_overridden_by_a_blas_variable(variables):
    variables["OMP_NUM_THREADS"] = "3"
    environment.limit_threads()
    assert "OPENBLAS_NUM_THREADS" not in variables
    assert variables["OMP_NUM_THREADS"] == "3"


def test_users_blas_count_is_kept(variables):
    variables["OPENBLAS_NUM_THREADS"] = "3"
    environment.limit_threads()
    assert (variables["OPENBLAS_NUM_THREADS"], variables["MKL_NUM_THREADS"]) == ("3", "1")


@pytest.mark.parametrize(
    ("launcher", "rank"),
    [
        ({}, 0),
        ({"OMPI_COMM_WORLD_RANK": "2"}, 2),
        ({"PMI_RANK": "3", "SLURM_PROCID": "0"}, 3),
        ({"PMI_RANK": "", "SLURM_PROCID": "5"}, 5),
    ],
)
def test_launcher_rank(variables, launcher, rank):
    variables.update(launcher)
    assert environment.launcher_rank() == rank


def test_petsc_reads_its_variable_but_not_our_arguments():
    code = "start_mpi(); from petsc4py import PETSc; say(PETSc.Options().getAll())"
    lines = run(START + code, "-ksp_type", "gmres", PETSC_OPTIONS="-pc_type jacobi")
    assert lines[0] == "{'pc_type': 'jacobi'}"


def test_missing_dolfinx_says_how_to_get_it():
    [line] = run(START + "sys.modules['dolfinx'] = None; attempt(start_mpi)")
    assert "has no dolfinx" in line
    assert "[standalone]" in line


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("__version__ = '0.9.0'", "DOLFINx 0.9.0 is installed, but 0.10 or 0.11 is needed"),
        ("__version__ = '0.11.0'; default_scalar_type = complex", "complex128"),
        ("raise ImportError('libdolfinx.so is missing')", "does not load: libdolfinx.so"),
    ],
)
def test_unsuitable_dolfinx_is_refused(tmp_path, source, message):
    (tmp_path / "dolfinx.py").write_text(source)
    assert message in run(START + "attempt(start_mpi)", PYTHONPATH=f"{tmp_path}:{ROOT}")[0]
    through_the_api = "import tgss_fem; attempt(lambda: tgss_fem.invert)"
    assert message in run(START + through_the_api, PYTHONPATH=f"{tmp_path}:{ROOT}")[0]


@pytest.mark.skipif(not MPIRUN.exists(), reason="needs the MPICH of the standalone extra")
@pytest.mark.parametrize(
    "launcher",
    [
        {"OMPI_COMM_WORLD_SIZE": 2},
        {"PMIX_NAMESPACE": "job", "PMIX_RANK": 0},
        {"SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 2},
    ],
    ids=["copies of rank 0", "abort in MPI_Init", "srun without PMI"],
)
def test_foreign_launcher_is_refused_naming_the_right_one(launcher):
    [line] = run(START + "attempt(start_mpi)", **launcher)
    assert f"Start the run with {MPIRUN}" in line


@pytest.mark.parametrize(
    ("ranks", "slurm"),
    [
        (1, {"SLURM_NTASKS": 8, "SLURM_PROCID": 0}),
        (1, {"SLURM_STEP_NUM_TASKS": 8, "SLURM_PTY_PORT": 1}),
        (2, {"SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 2}),
    ],
    ids=["batch script", "interactive shell", "step with PMI"],
)
def test_slurm_variables_alone_refuse_nothing(ranks, slurm):
    assert run(START + "say(start_mpi().size)", ranks=ranks, **slurm) == [str(ranks)] * ranks


def test_missing_compiler_or_headers_are_reported_on_every_rank(tmp_path):
    code = """
import sysconfig
os.environ["CC"] = "no-such-compiler"
attempt(lambda: integrate(world))
os.environ["CC"] = "false"
sysconfig.get_path = lambda *_, **__: os.environ["XDG_CACHE_HOME"]
attempt(lambda: integrate(world))
"""
    lines = run(COMPILE + code, ranks=2, XDG_CACHE_HOME=tmp_path)
    assert sum("'no-such-compiler' was not found" in line for line in lines) == 2
    assert sum("Python.h is missing" in line for line in lines) == 2


def test_failure_on_one_other_rank_reaches_all(tmp_path):
    code = """
if world.rank == 1:
    dolfinx.fem.compile_form = None
try:
    integrate(world)
except RuntimeError as error:
    say(error)
"""
    lines = run(COMPILE + code, ranks=2, XDG_CACHE_HOME=tmp_path)
    assert sum("A form did not compile" in line for line in lines) == 2


def test_killed_compilation_does_not_block_the_next_run(tmp_path):
    killed = "import cffi; cffi.FFI.compile = lambda *_, **__: os._exit(9); integrate(world)"
    result = python("-c", COMPILE + killed, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)})
    assert result.returncode == 9
    assert list(tmp_path.rglob("*.c")), "FFCx's lock file was not left behind"
    assert run(COMPILE + "integrate(world)", XDG_CACHE_HOME=tmp_path) == ["3.0"]


def test_damaged_cache_is_rebuilt_and_then_needs_no_compiler(tmp_path):
    code = """
from pathlib import Path
integrate(world)
for library in Path(os.environ["XDG_CACHE_HOME"]).rglob("*.so"):
    library.unlink()
    say("removed")
integrate(world)
os.environ["CC"] = "no-such-compiler"
integrate(world)
"""
    assert run(COMPILE + code, XDG_CACHE_HOME=tmp_path) == ["3.0", "removed", "3.0", "3.0"]


def test_unwritable_cache_falls_back_to_a_temporary_folder(tmp_path):
    blocked = tmp_path / "a file"  # permissions would not stop root
    blocked.touch()
    assert run(COMPILE + "integrate(world)", ranks=2, XDG_CACHE_HOME=blocked) == ["3.0"] * 2


def test_sub_communicators_compile_one_form_at_the_same_time(tmp_path):
    code = "integrate(world.Split(world.rank // 2))"
    assert run(COMPILE + code, ranks=3, XDG_CACHE_HOME=tmp_path) == ["3.0"] * 3
    assert len(list(tmp_path.rglob("*.so"))) == 1


@pytest.fixture
def set_up(tmp_path):
    """Runs the set-up script in a bare copy of the project whose PATH has no usable Python."""
    project, tools = tmp_path / "my project", tmp_path / "bin"
    (project / "scripts").mkdir(parents=True)
    for name in ("scripts/setup_venv.sh", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, project / name)
    tools.mkdir()
    for name in ("bash", "cat", "cksum", "dirname", "grep", "uname"):
        (tools / name).symlink_to(shutil.which(name))
    (tools / "python3.12").symlink_to(shutil.which("false"))  # as a pyenv shim that refuses

    def failure_message(**variables):
        result = subprocess.run(
            [tools / "bash", project / "scripts/setup_venv.sh"],
            env={"PATH": str(tools), "HOME": str(tmp_path)} | variables,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert result.returncode == 1
        assert not (project / ".venv").exists()
        return result.stderr

    return failure_message


def test_set_up_says_which_python_to_install(set_up):
    assert "apt install python3 python3-venv" in set_up()


def test_set_up_refuses_an_unusable_chosen_python(set_up):
    assert "PYTHON=python3.12 is not a working Python" in set_up(PYTHON="python3.12")


def test_set_up_finds_pyenvs_python_and_then_asks_for_a_compiler(set_up, tmp_path):
    folder = tmp_path / ".pyenv/versions/3.12.0/bin"
    folder.mkdir(parents=True)
    (folder / "python3.12").symlink_to(sys.executable)
    assert "needs a C compiler" in set_up()
