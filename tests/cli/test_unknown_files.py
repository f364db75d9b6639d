"""Named unknowns from a problem file to a result folder."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    command,
    fields,
    in_empty_folder,  # noqa: F401
    invert,
    outside_file,
    simulated,
    summary,
    unit_block,
    write_mesh,
    write_problem,
    write_table,
)


def rings(path, inner=0.3, outer=6000.0, count=110, around=48):
    """A disc whose cells grow with the distance from its centre."""
    radii, angles = np.geomspace(inner, outer, count), np.arange(around) * 2 * np.pi / around
    points = np.outer(radii, np.exp(1j * angles)).ravel()
    here = np.arange((count - 1) * around)
    ahead = here - here % around + (here + 1) % around
    centre = np.full(around, len(points))
    cells = np.hstack(
        [
            [here, ahead, ahead + around],
            [here, ahead + around, here + around],
            [centre, here[:around], ahead[:around]],
        ]
    )
    write_mesh(path, np.pad(np.c_[points.real, points.imag], [(0, 1), (0, 1)]), "triangle", cells.T)


def pumping_test(r, drawdown):
    rings("m.vtu")
    write_table("s.csv", x=r, y=0 * r, s=drawdown)
    write_problem(
        mesh={"file": "m.vtu"},
        model={"diffusion": "T"},
        unknown={"T": {}},
        coefficient={"shape": "constant", "lower": 0},
        experiment=[{"data": "s.csv", "point": [{"at": [0, 0], "rate": 761}]}],
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_real_pumping_test_at_dalem(ranks):
    pumping_test(*np.loadtxt(outside_file("dalem/dalem_steady.csv"), delimiter=",", skiprows=1).T)
    assert "95 % credible interval" in invert(ranks=ranks)
    found, (experiment,) = summary()["unknowns"], summary()["experiments"]
    assert found["T"]["value"] == pytest.approx(1622, rel=0.01)
    assert 1 / found["c"]["value"] == pytest.approx(203, rel=0.03)
    assert_allclose(
        [found[name]["sd"] / found[name]["value"] for name in "Tc"], [0.045, 0.21], rtol=0.05
    )
    assert (experiment["sigma"], experiment["total_inflow"]) == pytest.approx(
        (6.3e-3, 761), rel=0.04
    )


def test_a_pumping_test_from_the_closed_form():
    from scipy.special import k0

    r = np.array([5.0, 20, 70, 200, 500])
    pumping_test(r, 761 / (2 * np.pi * 900) * k0(r * (2e-3 / 900) ** 0.5))
    invert()
    assert_allclose([summary()["unknowns"][name]["value"] for name in "Tc"], [900, 2e-3], rtol=0.01)


def test_the_real_rod_gives_c_and_the_flux():
    write_problem(
        mesh={"box": [[0], [70]], "cells": [280]},
        model={"ambient": 21.29},
        unknown={"q": {}},
        coefficient={"shape": "constant", "lower": 0},
        boundary=[{"where": "x < 1e-9", "flux": "q"}],
        experiment=[{"data": str(outside_file("rod/heat_conduction_data.csv")), "sigma": 0.2604}],
    )
    invert()
    c, q = (summary()["unknowns"][name] for name in "cq")
    assert c["low"] < 3.39e-3 < c["high"] < 1.05 * c["low"]
    assert q["low"] < 7.768 < q["high"] < 1.05 * q["low"]


def test_the_zoned_aquifer_agrees_with_another_solver():
    folder = outside_file("cases/aquifer-zones")
    write_problem(
        mesh={"file": str(folder / "aquifer.msh")},
        model={"diffusion": 500, "ambient": 10},
        coefficient={"shape": "zones", "zones": ["clay", "window"], "lower": 0},
        boundary=[{"tag": "river", "value": 12}],
        experiment=[
            {
                "data": {"file": str(folder / "piezo.csv"), "field": "head"},
                "sigma": 0.01,
                "point": [{"tag": "well", "rate": -2000}],
            }
        ],
    )
    invert()
    zones = summary()["unknowns"]["c"]["zones"]
    for zone, value, share in (("clay", 2.006e-4, 0.026), ("window", 3.86e-3, 0.043)):
        assert zones[zone]["value"] == pytest.approx(value, rel=share)
        assert zones[zone]["sd"] == pytest.approx(share * value, rel=0.1)


def tagged_aquifer():
    """Cells of tags 1 and 2, a river of tag 3 along x = 0.25, and a well of tag 4."""
    points, cells = unit_block("triangle", [8, 8])
    river = np.flatnonzero(points[:, 0] == 0.25)
    well = np.flatnonzero((points[:, :2] == [0.75, 0.5]).all(axis=1))
    blocks = [
        ("triangle", cells),
        ("line", np.column_stack([river[:-1], river[1:]])),
        ("vertex", well[None]),
    ]
    tags = [1 + (points[cells, 1].mean(axis=1) > 0.5), np.full(8, 3), np.array([4])]
    meshio.write("m.vtu", meshio.Mesh(points, blocks, cell_data={"id": tags}))
    return {
        "mesh": {"file": "m.vtu"},
        "model": {"diffusion": "T", "ambient": "1 + slope * x"},
        "unknown": {"T": {"truth": 0.5}, "slope": {"truth": 0.3}, "offset": {"truth": 0.1}},
        "coefficient": {"zones": [1, 2], "lower": 0, "truth": {"1": 3, "2": 9}},
        "boundary": [{"tag": 3, "value": 1.5}],
        "experiment": [
            {"data": "a.csv", "sigma": 2e-3, "sensors": 40, "point": [{"tag": 4, "rate": -1}]},
            {"data": "b.csv", "sigma": 2e-3, "sensors": 40, "bias": "offset"},
        ],
        "simulate": {"refine": 0},
    }


def values(folder="out"):
    found = summary(folder)["unknowns"]
    return [found["T"], found["slope"], found["offset"], *found["c"]["zones"].values()]


@pytest.mark.parametrize(("method", "before", "after"), [("adaptive", 3, 1), ("tgss-dbts", 1, 3)])
@pytest.mark.slow
@pytest.mark.alone
def test_simulate_invert_and_resume_with_every_kind_of_entry(method, before, after):
    simulated(tagged_aquifer() | {"solver": {"method": method}}, ranks=before)
    said = invert("--save-every", 1, out="whole")
    assert "c in 2 = " in said and "total inflow -1;" in said
    for each, truth in zip(values("whole"), [0.5, 0.3, 0.1, 3, 9], strict=True):
        assert abs(each["value"] - truth) < 4 * each["sd"] < 0.1 * truth
    invert("--max-iterations", 1, ranks=before, status=3)
    assert "Resuming from iteration 1" in invert("--resume", ranks=after)
    for each, whole in zip(values(), values("whole"), strict=True):
        assert abs(each["value"] - whole["value"]) < 0.05 * whole["sd"]

    arrays, north = fields(), values()[-1]
    inside = arrays["points"][:, 1] > 0.5
    for name, key in (("c", "value"), ("c_low", "low"), ("c_high", "high")):
        assert_allclose(arrays[name][inside], north[key])
    assert set(meshio.read("out/fields.vtu").cell_data["c_true_cells"][0]) == {3, 9}


def test_a_checkpoint_of_other_unknowns_is_refused():
    tables = tagged_aquifer()
    simulated(tables)
    invert("--max-iterations", 1, status=3)
    changes = {
        "model.ambient": {"model": tables["model"] | {"ambient": "1 + slope^2 * x"}},
        "unknown.T.upper": {"unknown": tables["unknown"] | {"T": {"upper": 9}}},
        "coefficient.zones": {"coefficient": tables["coefficient"] | {"zones": [2, 1]}},
        "coefficient.fixed": {"coefficient": tables["coefficient"] | {"fixed": {"1": 3}}},
        "shapes of the unknowns": {"coefficient": {"shape": "constant"}},
    }
    for cause, change in changes.items():
        write_problem(**tables | change)
        assert cause in invert("--resume", status=2)


def test_simulate_carries_the_unknowns_into_a_new_problem_file():
    tables = tagged_aquifer()
    write_mesh(
        "k.vtu",
        *unit_block("triangle", [1, 1])[:1],
        "triangle",
        unit_block("triangle", [1, 1])[1],
        point_data={"k": np.full(4, 0.5)},
    )
    tables["unknown"]["T"]["truth"] = {"file": "k.vtu"}
    simulated(tables, "--out", "trial")
    invert(problem="trial/problem.toml")
    assert summary()["unknowns"]["T"]["relative_error"] < 0.02


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"model": {"diffusion": "T", "ambient": "slop * x"}},
            'unknown name "slop" (did you mean "slope"?)',
        ),
        ({"model": {"diffusion": "T"}}, "unknown.slope: stands in no formula"),
        ({"coefficient": {"zones": [1]}}, "64 cells are in no zone"),
        ({"coefficient": {"zones": [1, 7]}}, 'no cell tag "7"'),
        ({"coefficient": {"zones": {"far": "x > 2", "rest": "true"}}}, '"far" has no cells'),
        ({"coefficient": {"shape": "zones"}}, "coefficient.zones: is missing"),
        ({"coefficient": {"zones": [1, 2], "fixed": {"1": 1, "2": 1}}}, "holds every zone"),
        ({"coefficient": {"zones": [1, 2], "initial": {"1": 1}}}, 'has no value for "2"'),
        ({"coefficient": {"value": 0, "lower": 0}}, "makes c known"),
        ({"coefficient": {"initial": "T"}}, "uses no unknown"),
        ({"coefficient": {"shape": "zone"}}, 'did you mean "zones"'),
        ({"boundary": [{"tag": 3, "flux": 1, "ambient": 2}]}, "applies only to a transfer"),
        (
            {
                "experiment": [
                    {"data": "a.csv", "bias": "offset", "point": [{"at": [0.5, 2], "rate": 1}]}
                ]
            },
            "(0.5, 2) is outside the mesh",
        ),
        (
            {"experiment": [{"data": "a.csv", "bias": "offset", "point": [{"at": [0.5, 0.5]}]}]},
            "rate: is missing",
        ),
    ],
)
def test_one_slip_gets_one_message(change, words):
    write_problem(**tagged_aquifer() | change)
    for name in "ab":
        write_table(f"{name}.csv", x=np.linspace(0, 1, 9), y=np.zeros(9), u=np.ones(9))
    said = invert(status=2)
    assert words in said and said.startswith("tgss: p.toml: ") and said.count("\n") == 1


@pytest.mark.parametrize(
    ("case", "old", "new", "inflow"),
    [
        ("heater-off-grid", "", "", 10),
        (
            "heater-power-plus10",
            '[[experiment]]\nsource = "',
            '[unknown.power]\ninitial = 1\n[[experiment]]\nsource = "power * ',
            10,
        ),
    ],
)
def test_the_heater_leaves_no_false_feature(case, old, new, inflow):
    folder = outside_file(f"cases/{case}")
    shutil.copyfile(folder / "ideal.csv", "ideal.csv")
    Path("p.toml").write_text((folder / "problem.toml").read_text().replace(old, new))
    invert()
    assert summary()["relative_error"] < 1.3 * 0.046
    assert summary()["experiments"][0]["total_inflow"] == pytest.approx(inflow, rel=0.01)


def test_a_well_given_as_a_narrow_source_has_its_total():
    problem = outside_file("cases/well-as-narrow-source/problem.toml")
    said = command("invert", problem, "--out", "out", "--no-plots", "--max-iterations", 0, status=3)
    assert "narrower than the cells" in said
    assert summary()["experiments"][0]["total_inflow"] == pytest.approx(-2000, rel=1e-3)
