"""Series in time through the commands, with synthetic data from closed forms."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose
from scipy.special import erfc, exp1
from support import (
    ROOT,
    command,
    in_empty_folder,  # noqa: F401
    invert,
    outside_file,
    python,
    simulated,
    summary,
    write_problem,
    write_table,
)

from tgss_fem.io.pictures.series import Series
from tgss_fem.io.results.stored import Readings, Stored

ROD = {"box": [[0], [1]], "cells": [40], "degree": 2}


def ramp(x, t, diffusivity=0.02):
    """In a half-line whose end rises as u = t from t = 0."""
    t = np.maximum(t, 1e-30)
    z = x / np.sqrt(4 * diffusivity * t)
    return t * ((1 + 2 * z**2) * erfc(z) - 2 * z * np.exp(-(z**2)) / np.sqrt(np.pi))


def rod_problem(**experiment):
    return {
        "mesh": ROD,
        "model": {"diffusion": 0.1, "storage": "S", "time_unit": "h"},
        "unknown": {"S": {"truth": 5.0}},
        "coefficient": {"value": 0},
        "experiment": [{"boundary": [{"where": "x < 1e-9", "value": "t"}]} | experiment],
    }


def holds(name, truth, share, folder="out"):
    found = summary(folder)["unknowns"][name]
    return abs(found["value"] - truth) < 4 * found["sd"] < share * truth


def test_a_pumping_test_from_two_makers_loggers_gives_theis_back():
    def drawdown(r, minutes):
        return (
            600
            / (4 * np.pi * 250)
            * exp1(r**2 * 3e-4 * 1440 / (4 * 250 * np.maximum(minutes, 1e-9)))
        )

    start, minutes = dt.datetime(2025, 5, 9, 22, 30), np.arange(-20, 240, 4)
    stamps = [start + dt.timedelta(minutes=int(each)) for each in minutes]
    near, far = drawdown(np.array([[20], [70]]), minutes) + np.random.default_rng(0).normal(
        0, 0.003, (2, 65)
    )
    rows = (
        f"{s:%m/%d/%Y,%I:%M:%S %p},0,{12 - u:.4f},9.5\n" for s, u in zip(stamps, near, strict=True)
    )
    Path("near.csv").write_text("Location:\n7\nDate,Time,ms,LEVEL,TEMPERATURE\n" + "".join(rows))
    rows = (
        f"{s:%d.%m.%Y %H:%M};" + f"{100 * u:.2f}\n".replace(".", ",")
        for s, u in zip(stamps, far, strict=True)
    )
    Path("far.csv").write_text("Zeit;Absenkung (cm)\n" + "".join(rows))
    loggers = [
        {"at": [20, 0], "data": {"file": "near.csv", "field": "LEVEL", "gain": -1, "offset": 12}},
        {"at": [0, 70], "data": {"file": "far.csv", "gain": 0.01}},
    ]
    write_problem(
        mesh={"file": str(ROOT / "meshes/well_field.msh"), "degree": 2},
        model={"diffusion": "T", "storage": "S", "time_unit": "day"},
        unknown={"T": {"initial": 100}, "S": {"initial": 1e-3}},
        coefficient={"value": 0},
        experiment=[{"start": start, "logger": loggers, "point": {"tag": "well", "rate": 600}}],
    )
    said = command("invert", "p.toml", "--out", "out")
    assert holds("T", 250, 0.02) and holds("S", 3e-4, 0.05)
    (fit,) = summary()["experiments"]
    assert fit["time_error_over_sigma"] < 0.1 and fit["start"] == "2025-05-09 22:30:00"
    page = Path("out/report.html").read_text()
    assert "the error in time is" in said and "the error in time is" in page
    assert "Measured and fitted" in page and "only its part around the sensors" in page
    table = np.genfromtxt("out/residuals.csv", delimiter=",", names=True)
    assert_allclose(table["time"] * 1440, np.tile(minutes, 2), atol=1e-6)
    assert_allclose(table["measured"], np.append(near, far), atol=1e-4)
    reader = pyvista.get_reader("out/u-over-time.pvd")
    for time in reader.time_values[::20]:
        reader.set_active_time_value(time)
        r = np.linalg.norm((mesh := reader.read()[0]).points, axis=1)
        assert_allclose(mesh["u"][r > 10], drawdown(r[r > 10], time * 1440), atol=0.01)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=[pytest.mark.slow, pytest.mark.alone])])
def test_a_measured_end_and_a_steady_experiment_share_one_problem(ranks):
    x, t = (each.ravel() for each in np.meshgrid([0.05, 0.12], np.arange(1, 31) / 30))
    noise = np.random.default_rng(1).normal(0, 0.002, 64)
    write_table("inside.csv", x=x, t_min=60 * t, u=ramp(x, t) - ramp(x, t - 0.5) + noise[:60])
    write_table("end.csv", t=[0, 0.5, 1], T=[0, 0.25, 0.25])
    write_table("steady.csv", x=(x := np.linspace(0, 0.6, 4)), u=(1 - x) * 10 + noise[60:])
    end = {"where": "x < 1e-9", "value": {"file": "end.csv", "factor": 2}}
    tables = rod_problem(data={"file": "inside.csv", "time": "t_min"}, boundary=end, sigma=0.002)
    ends = [{"where": "x < 1e-9", "flux": 1}, {"where": "x > 0.999", "value": 0}]
    tables["experiment"].append({"data": "steady.csv", "sigma": 0.002, "boundary": ends})
    tables["model"]["diffusion"], tables["unknown"]["D"] = "D", {}
    write_problem(**tables)
    if ranks == 1:
        said = command("check", "p.toml", "--out", "out")
        assert "value = a measured series × 2" in said and "2 sensors, read from t = 0.03" in said
    invert(ranks=ranks)
    assert holds("S", 5, 0.03) and holds("D", 0.1, 0.01)
    assert ["time_error" in each for each in summary()["experiments"]] == [True, False]
    (transient,), (steady,) = (Stored(Path("out")).readings(n) for n in (1, 2))
    assert_allclose(transient.time, t)
    assert steady.time is None
    invert(ranks=ranks)
    assert (
        Path("out/earlier-1/u-over-time.pvd").exists() and Path("out/u-over-time/u-30.vtu").exists()
    )


def test_a_series_without_what_it_needs_names_the_cause():
    write_table("u.csv", x=[0.1, 0.1, 0.1], t=[1, 3, 2], u=[1, 2, 3])
    write_table("end.csv", t=[0, 0.1, 0.2], u=[1, 2, 3])
    timed, logger = {"file": "u.csv", "time": "t"}, {"at": [0.1], "data": "end.csv"}
    ordered = timed | {"sort": True}
    for experiment, model, message in (
        ({"data": timed}, {"storage": None}, "[model] has no storage"),
        ({"logger": logger}, {"storage": None}, "logger: is a series in time"),
        ({"data": timed}, {}, "u.csv, row 4: the time runs backwards, to 2 from 3 in row 3"),
        ({"data": {"file": "u.csv", "field": "u"}}, {}, 'give the column, as time = "…"'),
        ({"data": "u.csv", "initial": 1}, {}, "initial: needs data with times"),
        ({"data": "u.csv", "logger": logger}, {}, "has no times, unlike the loggers"),
        ({"data": timed | {"interval": 1}}, {}, "interval: does not go with time"),
        ({"data": timed}, {"diffusion": "1 + t"}, 'diffusion: "1 + t" depends on the time'),
        ({"data": timed, "gain": timed}, {}, "gain: this series depends on the time"),
        ({"data": timed, "start": "noon"}, {}, "give a time stamp, as in"),
        ({"logger": logger | {"at": [7]}}, {}, "end.csv, row 2 at (7"),
        ({"logger": {"data": "end.csv"}}, {}, "at: is missing"),
        ({"data": ordered, "source": {"file": "end.csv"}, "sigma": 1}, {}, "is needed from 0 to 3"),
        ({"data": ordered, "source": {"file": "end.csv", "timezone": 1}}, {}, 'mean "time_zone"'),
    ):
        tables = rod_problem(**experiment)
        tables["model"] = {k: v for k, v in (tables["model"] | model).items() if v is not None}
        write_problem(**tables)
        assert message in invert(status=2)


def test_simulate_writes_loggers_with_stamps_and_measures_existing_series_again():
    loggers = [{"at": [x], "data": f"{x}.csv"} for x in (0.05, 0.1)]
    tables = rod_problem(logger=loggers, sigma=1e-4, start=dt.datetime(2024, 2, 29, 23, 30))
    assert "times is missing" in simulated(tables, status=2)
    tables["experiment"][0]["times"] = {"from": 0.1, "to": 1, "count": 10}
    simulated(tables)
    stamp, value = Path("0.1.csv").read_text().splitlines()[-1].split(",")
    assert stamp == "2024-03-01T00:30:00" and abs(float(value) - ramp(0.1, 1)) < 5e-4
    del tables["experiment"][0]["times"]
    simulated(tables, "--out", "again", "--seed", 1)
    invert(problem="again/problem.toml")
    assert holds("S", 5, 0.005) and summary()["experiments"][0]["measurements"] == 20


def test_a_simulated_stack_is_the_closed_form_and_is_drawn_as_frames():
    data = {"file": "film.tif", "extent": [[0, 0], [0.3, 0.1]], "interval": 0.2}
    tables = rod_problem(data=data, pixels=[12, 5], times=[0, 0.2, 0.4, 0.6], sigma=1e-3)
    tables["mesh"] = {"box": [[0, 0], [0.6, 0.1]], "cells": [15, 2], "degree": 2}
    simulated(tables)
    command("invert", "p.toml", "--out", "out")
    (readings,) = Stored(Path("out")).readings(1)
    assert_allclose(readings.measured, ramp(readings.points[:, 0], readings.time), atol=5e-3)
    assert holds("S", 5, 0.02) and "These are a few of 60" in Path("out/report.html").read_text()


def test_time_is_logarithmic_where_the_readings_or_the_change_crowd_at_the_start():
    def is_logarithmic(times, values):
        zeros = np.zeros(len(times))
        readings = Readings(np.zeros((len(times), 3)), values, zeros, zeros, zeros > 0, times)
        return Series(readings, [0], None).is_logarithmic

    even, spaced = np.linspace(0.001, 1, 1000), np.geomspace(0.015, 0.33, 14)
    assert is_logarithmic(spaced, spaced) and is_logarithmic(even, np.log(even))
    assert not is_logarithmic(even, np.sin(20 * even))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truths"), [("pumping", {"T": 450, "S": 4e-4}), ("heating", {"C": 7500})]
)
def test_the_examples_find_their_truth(name, truths):
    command("example", name)
    invert(problem=f"{name}/problem.toml")
    assert all(holds(key, truth, 0.02) for key, truth in truths.items())
    assert summary()["intervals"] == "reliable"


@pytest.mark.slow
def test_gridleys_observation_well_fits_and_its_pumped_well_does_not():
    code = (
        "import json, sys; sys.path.insert(0, sys.argv[1]); from pumping_tests import *\n"
        "for case in (['none'], ['estimate'], ['estimate', True]):\n"
        "    r = site(Path(sys.argv[2]), Path(), 'gridley', *case)\n"
        "    T, S = map(r.unknowns.get, 'TS')\n"
        "    print(json.dumps([T.value, S.value, T.high - T.low, ' '.join(r.notes)]))"
    )
    run = python("-c", code, ROOT / "scripts", outside_file("pumping"))
    plain, default, both = map(json.loads, run.stdout.splitlines())
    assert_allclose(plain[:2], [123.0, 2.10e-5], rtol=0.02)
    assert default[2] > 1.5 * plain[2] and "does not fit" not in default[3]
    assert "the model does not fit" in both[3]
