"""The manual's commands and code run, and its links lead somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, bump_problem, python, simulated, summary, tgss, write_problem

import tgss_fem
from tgss_fem.cli.arguments import parse

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', page.read_text(), re.M | re.S)
    return [(title, body) for language, title, body in found if language in languages]


SLOW_PAGES = {"tutorial", "thermal-image", "aquifer", "tomography"}
RUNNABLE_PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.stem in SLOW_PAGES else [])
    for page in PAGES
    if blocks(page, "sh", "python")
]


@pytest.mark.parametrize("page", RUNNABLE_PAGES)
def test_the_page_runs(page, tmp_path):
    for name in ("meshes", "scripts"):
        (tmp_path / name).symlink_to(ROOT / name)
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("data"))
    for title, body in blocks(page, "toml"):
        if title:
            (tmp_path / title).write_text(body)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = subprocess.run(
        ["bash", "-ec", "".join(body for _, body in blocks(page, "sh"))],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert shell.returncode == 0, shell.stdout + shell.stderr
    # Each block is a whole program, as each of examples/*.py is for test_api.py.
    for _, code in blocks(page, "python"):
        run = python("-c", code, cwd=tmp_path)
        assert run.returncode == 0, code + run.stderr


# Stand-ins for Slurm. Its signal comes once the run is under way.
SLURM = """
module() { :; }
source() { :; }
scontrol() { echo "scontrol $*"; }
tgss() { exec "$PYTHON" -m tgss_fem "$@" --max-iterations "$STEPS"; }
srun() {
    "$@" &
    until [ -e result/history.csv ] || ! kill -0 $!; do sleep 0.02; done
    if [ -n "$TIME_IS_UP" ]; then kill -TERM $!; fi
    wait $!
}
"""


def test_the_slurm_job_requeues_itself_only_when_its_time_is_up(tmp_path, monkeypatch):
    def job(**variables):
        variables |= {"PYTHON": sys.executable, "SLURM_JOB_ID": "17"}
        words = ["bash", "-c", SLURM + script]
        run = subprocess.run(words, env=os.environ | variables, capture_output=True, timeout=120)
        assert run.returncode == 3, run
        return run.stdout.decode()

    (script,) = (body for _, body in blocks(ROOT / "docs/clusters.md", "bash") if "SBATCH" in body)
    monkeypatch.chdir(tmp_path)
    simulated(bump_problem(solver={"method": "landweber", "step_size": 1e-9}))
    Path("p.toml").rename("problem.toml")
    assert "scontrol requeue 17" in job(STEPS="1000000000", TIME_IS_UP="yes")
    said = job(STEPS=str(summary("result")["iterations"] + 2))
    assert "Resuming" in said and "scontrol" not in said


def test_the_documented_petsc_options_reach_the_solver(tmp_path, monkeypatch):
    (options,) = re.findall(r'PETSC_OPTIONS="(.*?)"', (ROOT / "docs/clusters.md").read_text())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PETSC_OPTIONS", options)
    write_problem(**bump_problem())
    said = tgss("simulate", "p.toml").stdout
    assert "solve converged due to" in said and "Performance Summary" in said


def test_commands_that_cannot_run_here_are_well_formed():
    text = "".join(body for page in PAGES for _, body in blocks(page, "bash"))
    commands = re.findall(
        r"\btgss ((?:invert|simulate|benchmark|check|report|example) [^#\n]*)", text
    )
    assert commands
    for command in commands:
        assert parse(shlex.split(command), speaks=True).command == command.split()[0]
    for script in re.findall(r"scripts/\w+\.\w+", "".join(page.read_text() for page in PAGES)):
        assert (ROOT / script).is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: tgss_fem\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(tgss_fem.__all__)
