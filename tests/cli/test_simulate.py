"""`tgss simulate`: where it measures, what it writes, and that its data invert to the truth."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    ROOT,
    bump_problem,
    command,
    contents,
    in_empty_folder,  # noqa: F401
    invert,
    simulated,
    summary,
    unit_block,
    write_mesh,
    write_problem,
    write_table,
)

SQUARE = [[0, 0], [1, 1]]
GRID = np.random.default_rng(0).random((150, 2))


def measured(**keys):
    return bump_problem(experiment=[{"source": 10, "sigma": 2e-4} | keys])


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def image(name, **keys):
    return {"pixels": [15, 10], "data": {"file": name, "extent": SQUARE} | keys}


# The keys of an experiment, and the file that the data then go to in place.
WAYS = {
    "random points": ({"sensors": 150, "data": "u.csv"}, "u.csv"),
    "named column": ({"sensors": 150, "data": {"file": "a/u.txt", "field": "T, °C"}}, "a/u.txt"),
    "table of sensors": ({"sensors": "sensors.csv", "data": "u.tsv"}, "u.tsv"),
    "nodes": ({"data": "u.dat"}, "u.dat"),
    "npy": (image("u.npy"), "u.npy"),
    "tiff": (image("u.tif", origin="lower"), "u.tif"),
    "matrix": (image("u.csv"), "u.csv"),
    "no data": ({"sensors": 150}, None),
    "bare pixels": ({"pixels": [15, 10]}, None),
    "mesh file": ({"data": "u.vtu"}, None),
    "scaled sensors": ({"sensors": "mm.csv", "data": {"file": "u.csv", "scale": 1e-3}}, None),
    "camera counts": (image("u.tif", gain=0.01, offset=-273.15), None),
    "existing data": ({"data": {"file": "real.csv", "field": "T"}, "sigma": "s"}, None),
}


@pytest.mark.parametrize("out", [None, "else/where"])
@pytest.mark.parametrize("way", WAYS)
def test_synthetic_data_invert_to_the_truth(way, out):
    keys, in_place = WAYS[way]
    x, y = GRID.T
    write_table("sensors.csv", x=x, y=y)
    write_table("mm.csv", x=1000 * x, y=1000 * y)
    write_table("real.csv", x=x, y=y, T=0 * x, s=1e-4 + 2e-4 * x)
    said = simulated(measured(**keys), *(["--out", out] if out else []))
    problem = f"{out or 'results/p-synthetic'}/problem.toml"
    if in_place and not out:
        problem = "p.toml"
        assert Path(in_place).exists()
    else:
        assert "synthetic" in Path(problem).read_text().splitlines()[0]
    assert said.endswith(f"Next: tgss invert {problem}\n")
    invert(problem=problem)
    (fit,) = summary()["experiments"]
    assert fit["measurements"] == (169 if way in ("nodes", "mesh file") else 150)
    assert summary()["relative_error"] < 0.05


def test_data_are_the_solution_on_a_finer_mesh_plus_noise():
    errors = {}
    for refine, sigma in ((0, 0), (2, 0), (3, 0.01)):
        experiment = {"sensors": 2000, "sigma": sigma, "boundary": {"where": "x < 0.01", "flux": 1}}
        tables = bump_problem(1, 8, coefficient={"truth": 4}, experiment=[experiment])
        simulated(tables | {"simulate": {"refine": refine}}, "--out", refine)
        data = table(f"{refine}/experiment-1.csv")
        exact = np.cosh(2 * (1 - data["x"])) / (2 * np.sinh(2))
        errors[refine] = np.sqrt(np.mean((data["u"] - exact) ** 2))
    assert errors[0] / errors[2] == pytest.approx(16, rel=0.2)
    assert errors[3] == pytest.approx(0.01, rel=0.1)


def test_data_without_sigma_are_exact_and_invert():
    tables = bump_problem(experiment=[{"source": 10, "sensors": 40}])
    assert "no noise" in simulated(tables, "--out", "made")
    invert(problem="made/problem.toml")
    assert summary()["relative_error"] < 0.05


@pytest.mark.parametrize("points", [{"sensors": 60}, {}], ids=["random", "nodes"])
@pytest.mark.parametrize("cell_type", ["tetra", "quad"])
def test_the_seed_alone_decides_the_data(cell_type, points):
    counts = [3, 3, 3] if cell_type == "tetra" else [5, 5]
    nodes, cells = unit_block(cell_type, counts)
    write_mesh("m.vtu", nodes, cell_type, cells)
    write_problem(**measured(**points) | {"mesh": {"file": "m.vtu"}, "simulate": {"refine": 2}})
    for out, seed, ranks in (("a", 5, 1), ("b", 5, 3), ("c", 6, 1)):
        command("simulate", "p.toml", "--seed", seed, "--out", out, ranks=ranks)
    a, b, c = (np.loadtxt(f"{out}/experiment-1.csv", delimiter=",", skiprows=1) for out in "abc")
    assert_allclose(a, b, atol=1e-9)
    assert np.abs(a - c).max() > 1e-4


def test_pixels_over_a_hole_are_missing_on_any_ranks():
    tables = measured(pixels=[40, 20]) | {
        "mesh": {"file": str(ROOT / "meshes/plate_with_hole.msh")}
    }
    for ranks in (1, 3):
        simulated(tables, "--out", ranks, ranks=ranks)
    serial = np.load("1/experiment-1.npy")
    assert serial.shape == (20, 40)
    assert 0 < np.isnan(serial).sum() < 80
    assert_allclose(np.load("3/experiment-1.npy"), serial, atol=1e-9)


def test_the_new_problem_finds_the_mesh_and_fields_of_the_old():
    points, cells = unit_block("triangle", [10, 10])
    Path("in put").mkdir()
    write_mesh("in put/m.vtu", points, "triangle", cells, point_data={"c": 10 + 5 * points[:, 0]})
    field = {"file": "m.vtu", "field": "c"}
    heated = {"source": 0, "boundary": [{"where": "x < 0.01", "flux": field}]}
    experiments = [{"sensors": 100, "sigma": 1e-3, "source": 10} | keys for keys in ({}, heated)]
    tables = bump_problem(mesh={"file": "m.vtu"}, coefficient={"truth": field})
    write_problem("in put/p.toml", **tables | {"experiment": experiments})
    assert "'a b/problem.toml'" in command("simulate", "in put/p.toml", "--out", "a b", ranks=3)
    assert tomllib.loads(Path("a b/problem.toml").read_text())["mesh"]["file"] == "../in put/m.vtu"
    invert(problem="a b/problem.toml")
    assert summary()["relative_error"] < 0.05


@pytest.mark.parametrize("ranks", [1, 3])
def test_nothing_is_ever_overwritten(ranks):
    simulated(bump_problem(), ranks=ranks)
    first = contents(".")
    assert "results/p-synthetic" in command("simulate", "p.toml", "--seed", 1, ranks=ranks)
    second = contents(".")
    assert first.items() < second.items()
    for flags in ([], ["--out", "."], ["--out", "results/p-synthetic"]):
        said = command("simulate", "p.toml", "--seed", 2, *flags, ranks=ranks, status=2)
        assert "exists already" in said
    assert contents(".") == second


FAULTS = {
    "coefficient.truth: is missing": {"coefficient": {}},
    "no solution at coefficient.truth": {"coefficient": {"truth": 0}},
    "is nan at": {"coefficient": {"truth": "sqrt(x - 0.5)"}},
    "1 of 2 sensors are outside": {"experiment": measured(sensors="far.csv")["experiment"]},
    "an image needs a flat": measured(pixels=[4, 4]) | {"mesh": bump_problem(3, 2)["mesh"]},
    "sigma names a column": measured(sensors=5, sigma="s"),
}


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_leaves_no_file(message, ranks):
    write_table("far.csv", x=[0.5, 2], y=[0.5, 0.5])
    assert message in simulated(bump_problem() | FAULTS[message], ranks=ranks, status=2)
    assert set(contents(".")) == {"p.toml", "far.csv"}
