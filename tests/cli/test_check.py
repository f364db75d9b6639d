"""`tgss check` says and draws what it understood."""

from pathlib import Path

import numpy as np
from PIL import Image
from support import command, contents, in_empty_folder, write_problem, write_table  # noqa: F401


def write_input(unit=1.0):
    x, y = np.array([[0.5, 1.0, 1.5], [0.25, 0.5, 0.75]]) * unit
    write_table("u.csv", x=x, y=y, u=[3.0, 4.0, 5.0])
    experiment = {
        "source": "power * x",
        "data": "u.csv",
        "sigma": 0.1,
        "point": [{"at": [1, 0.5], "rate": -7}],
        "boundary": [{"where": "y > 1 - 1e-9", "flux": 4}, {"where": "x < 1e-9", "value": "2 + y"}],
    }
    write_problem(
        mesh={"box": [[0, 0], [2, 1]], "cells": [8, 4]},
        coefficient={"zones": {r"$\west$": "x < 0.5", "east": "true"}, "fixed": {"east": 3}},
        unknown={"power": {"initial": 3.0}},
        experiment=[experiment],
    )


def test_totals_places_and_zones_are_those_of_the_file_on_any_number_of_ranks():
    write_input()
    said = command("check", "p.toml", "--out", "out")
    for fact in (
        "45 nodes, 64 triangle cells, area 2",
        r'"$\west$": 25 % of the mesh; x from 0 to 0.5, y from 0 to 1',
        '"east": fixed at 3; 75 %',
        "source = power * x; total 6 for power = 3",
        "rate = -7; total -7; x = 1, y = 0.5",
        "flux = 4; total 8; x from 0 to 2, y = 1",
        "value = 2 + y, from 2 to 3; x = 0",
        "points and fluxes: 7 for",
        "3 values from 3 to 5; x from 0.5 to 1.5, y from 0.25 to 0.75",
    ):
        assert fact in said
    first = np.asarray(Image.open("out/check.png"), dtype=int)
    assert command("check", "p.toml", "--out", "out", ranks=3) == said
    assert np.mean(np.abs(np.asarray(Image.open("out/check.png")) - first) > 20) < 0.01
    assert set(contents("out")) == {"check.png"}


def test_data_in_the_wrong_unit_are_refused_and_drawn_beside_the_mesh():
    write_input(unit=1000)
    said = command("check", "p.toml", status=2)
    assert "outside the mesh" in said and "results/p/check.png" in said
    assert Path("results/p/check.png").exists()
