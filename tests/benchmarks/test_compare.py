"""The comparison of methods on a user's problem."""

import csv
from pathlib import Path

import pytest
from support import (  # noqa: F401
    bump_problem,
    command,
    contents,
    in_empty_folder,
    simulated,
    summary,
    write_problem,
)

from tgss_fem import METHODS, InputError, Settings, compare, invert, load_problem


def rows(name):
    with Path("out", name).open() as file:
        return list(csv.DictReader(file))


def test_the_table_and_the_curves_are_those_of_each_methods_own_run():
    simulated(bump_problem(sigma=2e-3))
    said = command("benchmark", "p.toml", "--out", "out", "--no-plots")
    table, curves = rows("comparison.csv"), rows("curves.csv")
    assert [row["method"] for row in table] == list(METHODS)
    assert Path("out/comparison.txt").read_text() in said
    problem, _ = load_problem("p.toml")
    for row in table:
        result = invert(problem, Settings(method=row["method"]))
        assert (
            int(row["iterations"])
            == result.iterations
            == summary(f"out/{row['method']}")["iterations"]
        )
        assert float(row["rate_k"]) == pytest.approx(
            result.iterations / int(table[0]["iterations"])
        )
        errors = [
            float(each["relative_error"]) for each in curves if each["method"] == row["method"]
        ]
        assert errors == pytest.approx([record.relative_error for record in result.history])


def test_a_problem_with_no_truth_and_a_method_of_ones_own():
    class Half:
        def weight(self, move):
            return 0.5

    simulated(tables := bump_problem(sigma=2e-3))
    write_problem(**tables | {"coefficient": {}})
    methods = {"[red]$x_{$:smile:": Settings(method="landweber", momentum=Half), "ours": "tgss"}
    comparison = compare(load_problem("p.toml")[0], methods)
    heading, _, first, *_ = str(comparison).splitlines()
    assert "error" not in heading and first.startswith("[red]$x_{$:smile: ")
    comparison.save("out")
    assert set(contents("out")) >= {"comparison.csv", "comparison.txt", "curves.csv", "curves.png"}
    assert float(rows("comparison.csv")[1]["misfit_over_noise"]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("tgss", "give a list"),
        ([], "is empty"),
        (["tgss"] * 2, "twice"),
        ([object], "holds type"),
        (["tgs"], "one of"),
    ],
)
def test_faulty_methods_are_refused_before_any_run(methods, message):
    with pytest.raises(InputError, match=message):
        compare(None, methods)


def test_the_command_refuses_before_it_runs_or_moves_anything():
    simulated(tables := bump_problem(sigma=2e-3))
    flags = "--out", "out", "--no-plots", "--method", "tgss"
    command("benchmark", "p.toml", *flags)
    before = contents("out")
    assert "--seed is for the paper's" in command(
        "benchmark", "p.toml", *flags, "--seed", 0, status=2
    )
    assert "absent.toml" in command("benchmark", "absent.toml", *flags, status=2)
    write_problem(**tables | {"solver": {"method": "tgss", "eta": 0.5, "tau": 1.1}})
    assert "must exceed" in command("benchmark", "p.toml", *flags, "--method", "sesop", status=2)
    assert contents("out") == before
