"""A sample of the robustness study, the examples, and the scripts behind the manual's figures."""

import json
import shutil
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from support import ROOT, python

from tgss_fem import Settings, StopReason
from tgss_fem.benchmarks.robustness import attempt, random_problem
from tgss_fem.cli import main


@pytest.fixture(scope="module")
def problems():
    """Those in one and two dimensions, which are quick; every fourth has an unknown diffusion."""
    seeds = [seed for seed in range(12) if seed % 3 != 2]
    return [random_problem(MPI.COMM_SELF, seed, diffusion=seed % 4 == 3)[0] for seed in seeds]


def test_the_default_converges_improves_on_its_start_and_has_intervals_that_hold(problems):
    trials = [attempt(problem, Settings()) for problem in problems]
    assert all(trial.stop_reason is StopReason.DISCREPANCY for trial in trials)
    assert all(trial.error <= 1.1 * trial.start_error for trial in trials)
    assert np.median([trial.coverage for trial in trials]) > 0.85


@pytest.mark.parametrize("prior", ["smooth", "none"])
def test_a_tenth_of_the_true_sigma_does_not_converge_on_many_data(problems, prior):
    dense = [p for p in problems if len(p.experiments[0].data.values) >= 500 and not p.unknowns]
    assert dense
    for problem in dense[:2]:
        (experiment,) = problem.experiments
        stated = [replace(experiment, sigma=experiment.sigma / 10)]
        wrong = replace(problem, experiments=stated, prior=prior)
        trial = attempt(wrong, Settings(max_iterations=40))
        assert trial.stop_reason is not StopReason.DISCREPANCY
        assert trial.error <= 1.1 * trial.start_error


@pytest.mark.parametrize(("name", "error"), [("rod", 0.08), ("plate", 0.08), ("tissue", 0.25)])
@pytest.mark.slow
def test_an_example_recovers_its_truth(name, error, tmp_path):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("data"))
    problem = str(tmp_path / "examples" / f"{name}.toml")
    assert main(["simulate", problem]) == 0
    assert main(["invert", problem, "--out", str(tmp_path), "--no-plots"]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["relative_error"] < error


@pytest.mark.parametrize(
    "task", ["tgss benchmark 64", "baseline 64 2 newton_cg mumps 16", "baseline 64 2 lbfgs gamg"]
)
def test_the_timed_methods_reach_the_papers_error(task):
    run = python(ROOT / "scripts/measure.py", *task.split())
    assert json.loads(run.stdout)["error"] == pytest.approx(0.0208, rel=0.15), run.stderr


def test_the_sparse_steps_reach_our_error():
    tasks = "sparse_steps 48 0.01", "tgss precise 48 0.01 none"
    theirs, ours = (python(ROOT / "scripts/measure.py", *task.split()) for task in tasks)
    assert not theirs.returncode, theirs.stderr
    error = json.loads(theirs.stdout)["error"]
    assert json.loads(ours.stdout)["error"] == pytest.approx(error, rel=0.3)


def test_the_low_rank_baseline_finds_the_same_posterior():
    run = python(ROOT / "scripts/measure.py", "low_rank", 16, 30)
    assert not run.returncode, run.stderr
    found = json.loads(run.stdout)
    assert found["error"] == pytest.approx(found["our_error"], rel=0.15)
    assert found["width"] == pytest.approx(found["our_width"], rel=0.25)


@pytest.mark.slow
def test_the_papers_figures_are_drawn(tmp_path):
    run = python(ROOT / "scripts/reproduce_paper.py", "--figures-only", "--out", tmp_path)
    assert run.returncode == 0, run.stderr
    curves = json.loads((tmp_path / "figures/2d.json").read_text())["exact data"]
    assert curves["tgss-nesterov"][-1] < curves["tpg-nesterov"][-1] < curves["landweber"][-1]
    assert (tmp_path / "figures/figure-1.png").exists()
