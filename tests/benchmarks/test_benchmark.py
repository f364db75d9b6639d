"""`tgss benchmark`: its files and table, the paper's counts, and what `adaptive` promises."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    ROOT,
    command,
    contents,
    fields,
    in_empty_folder,  # noqa: F401
    python,
    summary,
)

from tgss_fem import METHODS
from tgss_fem.benchmarks.published import published

DELTAS = {"1d": (1e-3, 1e-4, 1e-5), "2d": (0.02, 0.01, 0.005)}
FIVE_SEEDS = [f"--seed={seed}" for seed in range(5)]
SMALL = ("2d", "--cells", 12, "--method", "adaptive")


def benchmark(*flags, out="out", **options):
    return command("benchmark", *flags, "--out", out, "--no-plots", **options)


def rows(folder="out"):
    with Path(folder, "comparison.csv").open() as file:
        return list(csv.DictReader(file))


def column(name):
    return np.array([float(row[name]) for row in rows()])


def at_levels(deltas):
    return [f"--noise={delta}" for delta in deltas]


def test_by_default_all_methods_run_at_the_largest_noise():
    said = command("benchmark", "1d", "--no-plots")
    table = rows("results/1d")
    assert [(row["method"], row["noise"]) for row in table] == [(m, "0.001") for m in METHODS]
    for row in table:
        found = summary(f"results/1d/{row['method']}_noise-0.001_seed-0")
        assert found["converged"] and found["iterations"] == float(row["iterations"])
        assert float(row["rate_k"]) == found["iterations"] / float(table[0]["iterations"])
    assert float(table[0]["iterations"]) == pytest.approx(2169, rel=0.03)
    assert Path("results/1d/comparison.txt").read_text() in said
    assert all(word in said for word in ("Rate(k)", "Rate(t)", "paper", "2169"))
    assert "\x1b" not in said


@pytest.mark.parametrize(
    ("case", "method", "deltas"),
    [*((case, "tpg-nesterov", DELTAS[case]) for case in DELTAS), ("2d", "landweber", [0.02])],
)
def test_the_papers_counts_are_reproduced(case, method, deltas):
    benchmark(case, "--method", method, *at_levels(deltas))
    expected = [published(case, delta, method)["iterations"] for delta in deltas]
    assert_allclose(column("iterations"), expected, rtol=0.03)


@pytest.mark.parametrize(("case", "most_solves"), [("1d", 40), ("2d", [20, 24, 30])])
def test_adaptive_beats_landwebers_error_in_few_solves(case, most_solves):
    said = benchmark(case, "--method", "adaptive", *at_levels(DELTAS[case]), *FIVE_SEEDS)
    landweber = [published(case, delta, "landweber")["relative_error"] for delta in DELTAS[case]]
    assert (column("pde_solves") <= most_solves).all()
    assert (column("relative_error") <= landweber).all()
    assert "median over 5 seeds" in said and "range" in said
    assert (column("relative_error_min") < column("relative_error_max")).all()


@pytest.mark.parametrize("flags", [[], ["--estimate-sigma"]], ids=["told", "estimated"])
def test_adaptive_recovers_c_under_noise_at_each_node(flags):
    benchmark("2d", "--method", "adaptive", "--sigma", 0.01, *flags, *FIVE_SEEDS)
    assert column("relative_error") <= 0.08
    (fit,) = summary("out/adaptive_sigma-0.01_seed-4")["experiments"]
    assert (fit["sigma"], fit["sigma_estimated"]) == (pytest.approx(0.01, rel=0.05), bool(flags))


@pytest.mark.parametrize(
    ("flags", "status", "reason"),
    [
        (["--noise", 0], 0, "steps_done"),
        (["--sigma", 0], 0, "steps_done"),
        (["--noise", 1e-4], 3, "max_iterations"),
        (["--sigma", 1e-6], 3, "max_iterations"),
    ],
)
def test_the_limit_is_a_failure_only_on_noisy_data(flags, status, reason):
    benchmark("2d", "--cells", 12, "--max-iterations", 3, *flags, status=status)
    assert [row["stop_reasons"] for row in rows()] == [reason] * len(METHODS)
    assert (column("iterations") == 3).all()


def test_cells_change_the_mesh_and_not_the_noise():
    for cells in (8, 16):
        benchmark("2d", "--method", "adaptive", "--cells", cells, out=cells)
        found = summary(f"{cells}/adaptive_noise-0.02_seed-0")
        assert found["dofs"] == (cells + 1) ** 2
        assert found["noise_norm"] == pytest.approx(0.02 * 2 / 64)


def test_the_ranks_do_not_change_the_result():
    for ranks in (1, 3):
        benchmark(*SMALL, "--seed", 7, out=ranks, ranks=ranks)
    serial, parallel = (fields(f"{ranks}/adaptive_noise-0.02_seed-7") for ranks in (1, 3))
    assert_allclose(parallel["c"], serial["c"], rtol=1e-5)


def test_a_second_run_keeps_the_first_and_a_refused_one_moves_nothing():
    benchmark(*SMALL)
    first = contents("out")
    assert "too few" in benchmark("2d", "--cells", 2, "--sigma", 1, "--estimate-sigma", status=2)
    assert contents("out") == first
    benchmark(*SMALL)
    assert contents("out/earlier-1") == first
    assert summary("out/adaptive_noise-0.02_seed-0")["converged"]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_scripts_are_the_command(dimension):
    flags = ["--cells", 6, "--method", "sesop", "--noise", 1e-5, "--max-iterations", 1]
    run = python(ROOT / f"scripts/run_{dimension}d.py", *flags, "--no-plots")
    assert (run.returncode, run.stderr) == (3, "")
    assert summary(f"results/{dimension}d/sesop_noise-1e-05_seed-0")["dofs"] == 7**dimension
