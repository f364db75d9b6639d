"""Start-up, form compilation and set-up on machines where something is wrong."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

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


@pytest.mark.skipif(not MPIRUN.exists(), reason="needs the MPICH that make installs")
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


@pytest.mark.skipif(not Path(sys.prefix, "conda-meta").is_dir(), reason="needs a conda environment")
def test_conda_compiler_is_found_without_activation(tmp_path):
    hide = "os.environ['PATH'] = ''; os.environ.pop('CC', None)"
    code = START + hide + COMPILE + "integrate(world)"
    assert run(code, XDG_CACHE_HOME=tmp_path) == ["3.0"]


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


def test_conda_and_pip_agree_on_versions_and_name_no_host():
    conda, pip = ((ROOT / name).read_text() for name in ("environment.yml", "constraints.txt"))
    from_conda = dict(re.findall(r"^  - ([\w-]+)=([\d.]+)", conda, re.M))
    from_pip = dict(re.findall(r"^([\w-]+)==(\S+)", pip, re.M))
    shared = from_conda.keys() & from_pip.keys() - {"mpich"}  # conda's is not a Python package
    assert {"numpy", "scipy", "h5py", "mpi4py"} <= shared
    assert {name: from_conda[name] for name in shared} == {name: from_pip[name] for name in shared}
    assert "://" not in conda + pip


class Project:
    """A bare copy of the project, whose PATH has no usable Python and no conda."""

    def __init__(self, home):
        self.home, self.folder, self.tools = home, home / "project", home / "bin"
        shutil.copytree(ROOT / "scripts", self.folder / "scripts")
        for name in ("pyproject.toml", "constraints.txt", "environment.yml"):
            shutil.copy(ROOT / name, self.folder / name)
        self.tools.mkdir()
        needed = "bash cat cksum cp dirname grep mkdir rm sed touch uname"
        for name in needed.split():
            (self.tools / name).symlink_to(shutil.which(name))
        self.tool("python3.12", "exit 1")  # as a pyenv shim that refuses

    def tool(self, name, script):
        """A stand-in that notes its arguments and then runs the script."""
        note = 'echo "${0##*/} $*" >>"$HOME/calls"'
        (self.tools / name).write_text(f"#!/bin/sh\n{note}\n{script}\n")
        (self.tools / name).chmod(0o755)

    def working_manager(self, name):
        self.tool("installed", "exit 0")
        make = 'mkdir -p "$4/conda-meta" "$4/bin"; cp "$HOME/bin/installed" "$4/bin/python"'
        self.tool(name, make)

    def calls(self, start):
        lines = (self.home / "calls").read_text().splitlines()
        return [line for line in lines if line.startswith(start)]

    def set_up(self, status=0, **variables):
        result = subprocess.run(
            [self.tools / "bash", self.folder / "scripts/setup_venv.sh"],
            env={"PATH": str(self.tools), "HOME": str(self.home)} | variables,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert result.returncode == status, result.stderr
        assert (self.folder / ".venv").exists() == (status == 0)
        return result.stdout + result.stderr


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_set_up_takes_every_pin_from_conda_forge_and_leaves_out_the_extra(project, manager):
    project.working_manager(manager)
    assert "standalone" not in project.set_up()
    [call] = project.calls(manager)
    pins = re.findall(r"^  - (\S+=\S+)$", (ROOT / "environment.yml").read_text(), re.M)
    assert call.endswith(f"--override-channels --channel conda-forge {' '.join(pins)}")
    [pip] = project.calls("python -m pip")
    assert pip.endswith("--constraint constraints.txt --editable .[dev]")


def test_set_up_redoes_only_what_has_changed(project):
    def runs_after_changing(name):
        with (project.folder / name).open("a") as file:
            file.write("# changed\n")
        project.set_up()
        return len(project.calls("conda")), len(project.calls("python -m pip"))

    project.working_manager("conda")
    project.set_up()
    assert runs_after_changing("notes.txt") == (1, 1)
    assert runs_after_changing("pyproject.toml") == (1, 2)
    assert runs_after_changing("environment.yml") == (2, 3)
    project.folder = project.folder.rename(project.home / "moved")
    assert runs_after_changing("notes.txt") == (3, 4)


def test_set_up_without_conda_falls_back_and_says_which_python_to_install(project):
    first, *others = project.set_up(status=1).splitlines()
    assert "No micromamba, mamba or conda" in first and "standalone extra" in first
    assert any("apt install python3 python3-venv" in line for line in others)


def test_set_up_falls_back_in_a_path_that_conda_cannot_use(project):
    project.working_manager("conda")
    project.folder = project.folder.rename(project.home / "my project")
    first, second, *_ = project.set_up(status=1).splitlines()
    assert "a path with a space" in first and "standalone extra" in first
    assert "No usable Python" in second


def test_set_up_falls_back_when_conda_fails_unless_told_not_to(project):
    project.tool("mamba", 'mkdir -p "$4/conda-meta"; echo no route to host; exit 1')
    _, fallback, *others = project.set_up(status=1).splitlines()
    assert "build/conda.log" in fallback and "standalone extra" in fallback
    assert "No usable Python" in others[0]
    assert (project.folder / "build/conda.log").read_text() == "no route to host\n"
    insisting = project.set_up(status=1, DOLFINX="official")
    assert "DOLFINX=official cannot be met" in insisting and "standalone" not in insisting


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"PYTHON": "python3.12"}, "PYTHON=python3.12 is not a working Python"),
        ({"DOLFINX": "standalone"}, "No usable Python"),
        ({"DOLFINX": "conda"}, "Use DOLFINX=official or DOLFINX=standalone"),
    ],
)
def test_set_up_follows_the_users_choice_although_conda_works(project, choice, message):
    project.working_manager("conda")
    assert message in project.set_up(status=1, **choice)


def test_set_up_finds_pyenvs_python_and_then_asks_for_a_compiler(project):
    folder = project.home / ".pyenv/versions/3.12.0/bin"
    folder.mkdir(parents=True)
    (folder / "python3.12").symlink_to(sys.executable)
    assert "needs a C compiler" in project.set_up(status=1)
