"""A leaky river, anisotropy, totals, gains and labels in a problem file, from start to report."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import (
    command,
    fields,
    in_empty_folder,  # noqa: F401
    invert,
    outside_file,
    summary,
    write_problem,
    write_table,
)

RIVER = "near(x, 2000)"


def valley(**changes):
    """The tables, with the files of points that `simulate` needs."""
    x, y = np.random.default_rng(0).uniform([100, 100], [3900, 1900], (30, 2)).T
    write_table("wells.csv", x=x, y=y)
    write_table("tests.csv", x=x[:3], y=y[:3])
    experiment = {
        "name": "<spring>",
        "source": "R",
        "gain": "g",
        "sensors": "wells.csv",
        "sigma": 0.01,
        "point": [{"at": ["x0", 1430], "rate": -900}],
        "total": [{"where": RIVER, "relative_sigma": 0.02}],
    }
    observed = {"file": "tests.csv", "relative_sigma": 0.1}
    return {
        "title": "Valley <b>&</b> $river$",
        "mesh": {"box": [[0, 0], [4000, 2000]], "cells": [12, 6], "degree": 2},
        "model": {"diffusion": ["T", "0.3 * T"]},
        "coefficient": {"value": 0},
        "unknown": {
            "T": {"initial": 300, "truth": 500, "unit": "m²/day", "observed": observed},
            "C": {"initial": 1, "truth": 1.5},
            "R": {"initial": 3e-4, "truth": 4e-4},
            "x0": {"initial": 3000, "truth": 3120},
            "g": {"shape": "sensors", "initial": 1, "sd": 2e-4},
        },
        "boundary": [{"where": RIVER, "transfer": "C", "ambient": "20 - y / 2000"}],
        "experiment": [experiment],
    } | changes


def simulated(out="made", **options):
    write_problem(**valley())
    return command("simulate", "p.toml", "--out", out, **options)


def test_a_valley_is_simulated_checked_inverted_and_reported():
    assert "3 synthetic values of T" in simulated()
    said = command("check", "made/problem.toml", "--out", "out")
    for fact in (
        "u is of second order, with 325 values",
        "diffusion[2] = 0.3 * T",
        "T: one number, in m²/day, positive",
        "observed in observed-T.csv: 3 values",
        "g: a number at each of 30 positions",
        "Experiment 1 (<spring>)",
        "at = [x0, 1430], from x = 3000, y = 1430",
        "inside the mesh: transfer = C; ambient = 20 - y / 2000; x = 2000",
        "measured flow out of the body = 2",
        "gain = g",
    ):
        assert fact in said
    said = command("invert", "made/problem.toml", "--out", "out")
    assert "m²/day (95 % credible interval" in said and "experiment[1].total[1]: measured 2" in said
    found = summary()
    for name in ("T", "C", "R", "x0"):
        each = found["unknowns"][name]
        assert abs(each["value"] - each["truth"]) < 3.5 * each["sd"] < 0.2 * each["truth"], name
    assert len(found["unknowns"]["g"]["sensors"]) == 30 and "g" not in fields()
    # What the recharge brings and the well does not take reaches the river.
    flow = found["other_fits"]["experiment[1].total[1]"]["model"]
    assert flow == pytest.approx(8e6 * found["unknowns"]["R"]["value"] - 900, rel=1e-4)
    marks = {each["kind"]: each for each in json.loads(Path("out/marks.json").read_text())}
    assert marks["point"]["points"] == [[found["unknowns"]["x0"]["value"], 1430, 0]]
    assert marks["transfer"]["inner"] and len(marks["observed"]["points"]) == 3
    page = Path("out/report.html").read_text()
    assert "Valley &lt;b&gt;&amp;&lt;/b&gt; $river$" in page and "&lt;spring&gt;" in page
    assert "<spring>" not in page and "unknown.T.observed" in page


@pytest.mark.slow
def test_three_ranks_give_the_same_valley():
    said = simulated()
    assert simulated("again", ranks=3).replace("again", "made") == said
    check = ("check", "made/problem.toml", "--out", "out")
    assert command(*check) == command(*check, ranks=3)
    invert(problem="made/problem.toml", out="serial")
    invert(problem="again/problem.toml", ranks=3)
    for name in ("T", "C", "R", "x0"):
        one, three = (summary(out)["unknowns"][name] for out in ("serial", "out"))
        assert three["value"] == pytest.approx(one["value"], abs=0.02 * one["sd"])
        assert three["sd"] == pytest.approx(one["sd"], rel=0.02)


def test_check_gives_the_total_of_a_river_that_misses_every_midpoint():
    write_table("u.csv", x=[500.0], y=[500.0], u=[21.0])
    write_problem(
        mesh={"box": [[0, 0], [4000, 2000]], "cells": [20, 10]},
        coefficient={"value": "1.5 / 20 * (abs(x - 2000) < 10)"},
        unknown={"R": {"initial": 3e-4}},
        experiment=[{"source": "R", "data": "u.csv", "sigma": 0.1}],
    )
    said = command("check", "p.toml", "--out", "out")
    total = next(line for line in said.splitlines() if line.startswith("  c =")).split()[-1]
    assert float(total) == pytest.approx(1.5 * 2000, rel=0.01)


def test_the_shared_river_strip_gives_its_transmissivity():
    shutil.copytree(outside_file("cases/river-strip-c"), "case")
    invert(problem="case/problem.toml")
    found = fields()
    assert np.mean((found["T_low"] < 500) & (found["T_high"] > 500)) > 0.8
    assert found["T"].min() > 300 and found["T"].max() < 600


def test_the_shared_moving_source_gives_its_place_and_power():
    shutil.copytree(outside_file("cases/moving-narrow-source"), "case")
    invert(problem="case/problem.toml")
    for name, truth in (("a", 0.7037), ("q", 5)):
        assert summary()["unknowns"][name]["low"] < truth < summary()["unknowns"][name]["high"]


def changed(table, **keys):
    def change(tables):
        own = tables["unknown"]["T"] if table == "T" else tables[table]
        (own[0] if isinstance(own, list) else own).update(keys)

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (changed("mesh", degree=3), "mesh.degree: 3 is not valid"),
        (changed("model", diffusion=["T", "T", "T"]), "the mesh extends along x, y"),
        (changed("model", diffusion=["T", -1]), "give a finite number > 0"),
        (changed("model", diffusion=[["T", 0], [1]]), "the rows of a symmetric matrix"),
        (changed("model", diffusion=[["T", 0], [1, "T"]]), "must be symmetric"),
        (changed("model", ambient="u"), "may stand only in source, diffusion, flux and transfer"),
        (changed("T", data="tests.csv"), "for direct measurements, write observed"),
        (changed("T", observed="tests.csv"), "unknown.T.observed.sigma: is missing"),
        (changed("T", observed={"file": "none.csv", "sigma": 1}), "there is no file"),
        (changed("T", observed={"file": "tests.csv", "sigmaa": 1}), 'did you mean "sigma"'),
        (changed("T", unit=5), "unknown.T.unit: 5 is not valid"),
        (changed("experiment", source="R * g"), "use it in gain, bias or rate"),
        (changed("experiment", total=[{"where": RIVER}]), "total[1].sigma: is missing"),
        (changed("experiment", total=[{"where": "y < 1", "sigma": 1}]), "nothing flows there"),
        (changed("experiment", point=[{"at": ["2 * x0", 1], "rate": 1}]), "is outside the mesh"),
        (changed("boundary", where="1500 < x < 2500 and 1 < y < 1999"), "holds on whole cells"),
    ],
)
def test_one_slip_gets_one_message(change, words):
    change(tables := valley())
    write_problem(**tables)
    said = command("simulate", "p.toml", status=2)
    assert words in said and said.startswith("tgss: p.toml: ") and said.count("\n") == 1
