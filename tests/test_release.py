"""Today's code does what release 0.1.0 did. fixtures/release-1/record.py made the figures."""

import json
import runpy
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT, command, in_empty_folder  # noqa: F401

FIXTURES = ROOT / "tests/fixtures"
RECORDED = json.loads((FIXTURES / "release-1/recorded.json").read_text())
runs = SimpleNamespace(**runpy.run_path(str(FIXTURES / "release-1/release_runs.py")))

# Well above the rounding of another processor and the tolerance of the linear solves.
CLOSE = 1e-5
# Projections onto stripes amplify rounding from step to step, so only their first steps are close.
STRIPE_METHODS = ("sesop", "tgss-dbts", "tgss-nesterov")
FIRST_STEPS = 6


def assert_same_run(found, recorded, method):
    assert found["stop_reason"] == recorded["stop_reason"]
    stripes = method in STRIPE_METHODS
    steps = slice(FIRST_STEPS + 1 if stripes else None)
    np.testing.assert_allclose(found["residuals"][steps], recorded["residuals"][steps], rtol=CLOSE)
    assert abs(found["iterations"] - recorded["iterations"]) <= (1 if stripes else 0)
    error = pytest.approx(recorded["relative_error"], rel=0.01 if stripes else CLOSE)
    assert found["relative_error"] == error
    if "c" in recorded:
        np.testing.assert_allclose(found["c"], recorded["c"], rtol=1e-3 if stripes else CLOSE)


@pytest.mark.parametrize("method", runs.PAPER_METHODS)
@pytest.mark.parametrize("name", runs.PROBLEMS)
def test_the_papers_methods_take_the_same_steps(name, method):
    found = runs.inverted(runs.PROBLEMS[name](), method)
    assert_same_run(found, RECORDED[f"{name} {method}"], method)


@pytest.mark.parametrize(("name", "method"), runs.CHECKPOINTS)
def test_checkpoints_of_the_release_resume(name, method):
    shutil.copytree(FIXTURES / name, ".", dirs_exist_ok=True)
    stored = np.genfromtxt(f"{method}/history.csv", delimiter=",", names=True)["residual_norm"]
    said = command(*runs.resume_words(method))
    assert f"Resuming from iteration {len(stored) - 1}." in said
    found, recorded = runs.written(method), RECORDED[f"{name} {method}"]
    assert found["residuals"][: len(stored)] == stored.tolist()
    assert found["stop_reason"] == "discrepancy" and found["iterations"] >= len(stored)
    assert found["relative_error"] <= 1.2 * recorded["relative_error"]
    # The default method, and the integration of formulas, are free to improve.
    if name == "format-1" and method in runs.PAPER_METHODS:
        assert_same_run(found, recorded, method)


def test_a_program_that_uses_every_exported_name_runs():
    runpy.run_path(str(FIXTURES / "release-1/every_name.py"))
