"""Quantities, samples, the chain and the design, as a user of the command line gets them."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import command, fields, invert, summary, write_problem, write_table

BOX = {"box": [[0, 0], [1, 1]], "cells": [10, 10]}
WELL = {"at": [0.7, 0.6], "rate": -0.5}
ODD = "=<b>area</b>"


def written(**changes):
    tables = {
        "mesh": BOX,
        "coefficient": {
            "lower": 0.0,
            "initial": 10.0,
            "truth": "10 + 20 * exp(-((x - 0.4)^2 + y^2) / 0.1)",
        },
        "unknown": {"h": {"initial": 1.0, "sd": 0.3, "truth": 1.2}},
        "boundary": [{"where": "x < 1e-9", "transfer": "h"}],
        "experiment": [
            {"name": "today", "source": 10.0, "data": "a.csv", "sensors": 40, "sigma": 0.01},
            {"source": "20 * x", "data": "b.csv", "sensors": 120, "sigma": 0.01, "holdout": True},
        ],
        "scenario": [
            {"name": "well", "like": "today", "point": [WELL]},
            {"name": "alone", "point": [WELL]},
        ],
        "quantity": {
            "drawdown": {
                "value": "u",
                "at": [0.3, 0.3],
                "minus": "well",
                "limit": 0.02,
                "unit": "m",
            },
            "alone": {"value": "-u", "at": [0.3, 0.3], "experiment": "alone"},
            "h": {"flow": "x < 1e-9"},
            ODD: {"integral": "c > 15", "where": "y < 0.8"},
        },
    }
    write_problem(**tables | changes)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(path):
    with Path(path).open() as file:
        return {
            name: np.array(values, float) for name, *values in zip(*csv.reader(file), strict=True)
        }


def test_quantities_are_printed_stored_sampled_and_shown_first():
    written()
    command("simulate", "p.toml")
    output = command("invert", "p.toml", "--out", "out", "--samples", 20)
    found, numbers = summary(), table("out/samples.csv")
    drawdown, alone = found["quantities"]["drawdown"], found["quantities"]["alone"]
    # The equation is linear, so what the well adds is what it would do alone.
    assert_allclose(
        [drawdown[k] for k in ("value", "low", "high")],
        [alone[k] for k in ("value", "low", "high")],
        rtol=1e-3,
    )
    assert 0 <= drawdown["probability"] <= 1 and "probability" not in alone
    assert "drawdown = " in output and "that it exceeds 0.02" in output and "held out" in output
    assert (
        found["experiments"][1]["coverage"] > 0.85
        and found["experiments"][1]["relative_error"] < 0.05
    )
    assert np.isfinite(found["log_evidence"])
    assert list(numbers) == ["h", "drawdown", "alone", "quantity.h", f"quantity.{ODD}"]
    assert {len(each) for each in numbers.values()} == {20}
    assert set(fields(name="samples.vtu")) == {"points", *(f"c_{n}" for n in range(20))}
    page = Path("out/report.html").read_text()
    assert page.index("<th>drawdown</th>") < page.index('id="verdict"') and ODD not in page
    assert "no samples" in invert(
        "--samples", 2, "--method", "sesop", "--max-iterations", 0, status=3
    )
    assert not Path("out/samples.csv").exists()


@pytest.mark.slow
@pytest.mark.alone
def test_nothing_depends_on_the_ranks():
    written()
    command("simulate", "p.toml")
    write_table("places.csv", x=np.linspace(0.05, 0.95, 30), y=np.linspace(0, 7.3, 30) % 1)
    for ranks in 1, 3:
        invert("--samples", 3, out=f"r{ranks}", ranks=ranks)
        for flags in ("--candidates", "places.csv", "--quantity", "drawdown"), ():
            command(
                "design",
                "p.toml",
                "--count",
                2,
                "--no-plots",
                "--out",
                f"d{len(flags)}-{ranks}",
                *flags,
                ranks=ranks,
            )
    one, three = summary("r1"), summary("r3")
    for name, entry in one["quantities"].items():
        for key in "value", "sd", "low", "high":
            assert three["quantities"][name][key] == pytest.approx(entry[key], rel=1e-3)
    assert three["experiments"][1]["coverage"] == pytest.approx(
        one["experiments"][1]["coverage"], abs=0.01
    )
    assert_allclose(
        fields("r3", "samples.vtu")["c_2"], fields("r1", "samples.vtu")["c_2"], rtol=1e-3
    )
    for path in "r{}/samples.csv", "d0-{}/design.csv", "d4-{}/design.csv", "d4-{}/worth.csv":
        assert_allclose(*(list(table(path.format(n)).values()) for n in (1, 3)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.alone)])
def test_the_chain_gives_the_intervals_and_the_samples(ranks):
    written(mesh=BOX | {"cells": [5, 5]}, simulate={"refine": 0})
    command("simulate", "p.toml")
    output = invert("--mcmc", 100, ranks=ranks)
    found, numbers, samples = summary(), table("out/samples.csv"), fields(name="samples.vtu")
    assert (
        found["mcmc"]["ess"] < 400
        and found["intervals"] == "unreliable"
        and "has not mixed" in output
    )
    ends = [found["unknowns"]["h"][key] for key in ("low", "high")]
    assert_allclose(np.quantile(numbers["h"], [0.025, 0.975]), ends, rtol=1e-3)
    states = np.log([samples[f"c_{n}"] for n in range(100)])
    assert_allclose(np.exp(np.quantile(states, 0.975, axis=0)), fields()["c_high"])


def test_a_design_needs_no_data():
    written(experiment=[{"name": "today", "source": 10.0, "sigma": 0.01}])
    output = command("design", "p.toml", "--quantity", "drawdown", "--count", 2, "--out", "out")
    found, worth = table("out/design.csv"), fields(name="worth.vtu")
    assert "no data yet" in output and "coefficient has no `sd`" in output
    assert list(found) == ["x", "y", "sd"] and found["sd"][1] < found["sd"][0]
    assert_allclose(worth["points"][worth["worth"].argmax(), :2], [found["x"][0], found["y"][0]])
    assert sorted(path.name for path in Path("out").iterdir() if path.suffix != ".lock") == [
        "design.csv",
        "design.png",
        "worth.vtu",
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"quantity": {"q": {"integrl": "u"}}},
            'quantity.q.integrl: is not a known key; did you mean "integral"',
        ),
        ({"quantity": {"q": {"mean": "u", "tag": "a"}}}, "a box has no tags"),
        ({"quantity": {"q": {"flow": "x = 0"}}}, "to compare, write near"),
        (
            {"quantity": {"q": {"value": "u", "at": [5, 5]}}},
            "p.toml: quantity.q.at: (5, 5) is outside",
        ),
        ({"scenario": [{"source": 1.0}]}, "scenario[1].name: is missing"),
        (
            {"scenario": [{"name": "today"}], "quantity": {}},
            "scenario[1].name is the same as experiment[1].name",
        ),
        (
            {"scenario": [{"name": "a", "like": "b"}], "quantity": {}},
            'scenario[1].like: there is no experiment or scenario "b"',
        ),
    ],
)
def test_bad_input_gets_its_message(changes, message):
    write_table("a.csv", x=[0.2, 0.4], y=[0.2, 0.4], u=[1, 1])
    experiment = {"name": "today", "source": 10.0, "data": "a.csv", "sigma": 0.01}
    written(experiment=[experiment], **changes)
    assert message in invert(status=2)


def test_a_scenario_like_a_transient_experiment_is_transient():
    write_table("t.csv", x=[0.3] * 3, y=[0.5] * 3, t=[0.2, 0.5, 1.0], u=[1.1, 1.2, 1.4])
    read = {"value": "u", "at": [0.5, 0.5]}
    write_problem(
        mesh=BOX | {"cells": [4, 4]},
        model={"storage": 2.0},
        coefficient={"value": 1.0},
        unknown={"q": {"initial": 1.0, "sd": 1.0}},
        experiment=[
            {"source": "q", "initial": 1.0, "data": {"file": "t.csv", "time": "t"}, "sigma": 0.1}
        ],
        scenario=[
            {"name": "same", "like": 1},
            {"name": "off", "like": 1, "source": 0, "times": [4]},
        ],
        quantity={"gap": read | {"minus": "same"}, "left": read | {"experiment": "off"}},
    )
    invert()
    found = summary()["quantities"]
    assert found["gap"]["value"] == pytest.approx(0, abs=1e-3)
    assert found["left"]["value"] == pytest.approx(np.exp(-2), abs=2e-3)
