"""What an experiment says of its noise: the σ that results, and the faults."""

import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from numpy.testing import assert_allclose
from support import (
    ROOT,
    bump_problem,
    command,
    in_empty_folder,  # noqa: F401
    invert,
    python,
    simulated,
    write_problem,
    write_table,
)

from tgss_fem import Experiment, InputError, Measurements, Problem, load_problem
from tgss_fem.io.problem.reading import read_problem_file
from tgss_fem.physics.problems import measured_model

CAMERA = {"noise": "camera", "sigma": 0.1}
# The keys of each experiment, where the fault is, and part of its message.
FAULTS = [
    *(
        ([{"relative_sigma": share}], "[1].relative_sigma", "such as 0.02")
        for share in (0, -0.1, np.inf, np.nan, True, "2 %", [0.1])
    ),
    ([{"noise": " "}], "[1].noise", "name the instrument"),
    ([{"noise": 0.05}], "[1].noise", "the noise's size is sigma"),
    ([{"sigma": 0.1, "sigma_fixed": 1}], "[1].sigma_fixed", "1 is not valid"),
    ([{"sigma_fixed": True}], "[1].sigma_fixed", "no sigma is given"),
    ([{"sigma_fixed": True, "sigma": 0}], "[1].sigma_fixed", "exact data"),
    ([{"correlation": "estimated"}], "[1].correlation", 'give "estimate" or "none"'),
    ([{"outliers": ["keep"]}], "[1].outliers", 'give "drop" or "keep"'),
    ([CAMERA, {}, {"noise": "camera"}], "[3].sigma", "is missing, but experiment[1]"),
    ([{"noise": "a"}, {"noise": "a", "relative_sigma": 0.1}], "[2].relative_sigma", "no σ"),
    ([CAMERA, CAMERA | {"sigma_fixed": True}], "[2].sigma_fixed", "give both the same"),
    ([CAMERA | {"correlation": "none"}, CAMERA], "[2].correlation", 'noise = "camera"'),
]


def checked(experiments, **keys):
    data = Measurements([0.2, 0.7], [1.0, 2.0])
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    experiments = [Experiment(data, source=1.0, **each) for each in experiments]
    return measured_model(Problem(line, experiments, **keys))[1]


def write_experiments(experiments, u=(1.0, 2.0)):
    write_table("u.csv", x=[0.2, 0.7], u=u)
    entries = [{"source": 1, "data": "u.csv"} | each for each in experiments]
    write_problem(mesh={"box": [[0], [1]], "cells": [4]}, experiment=entries)


@pytest.mark.parametrize(("experiments", "place", "text"), FAULTS)
def test_a_fault_gets_one_message_in_python_and_in_a_file(experiments, place, text):
    write_experiments(experiments)
    for read, file in (
        (lambda: checked(experiments), ""),
        (lambda: load_problem("p.toml"), "p.toml: "),
    ):
        with pytest.raises(InputError) as fault:
            read()
        (line,) = str(fault.value).splitlines()
        assert line.startswith(f"{file}experiment{place}: ") and text in line


def test_an_instrument_may_state_its_sigma_in_either_way():
    fixed = {"noise": "camera", "sigma_fixed": True}
    first, second = checked([fixed | {"sigma": 0.3}, fixed | {"sigma": 0, "relative_sigma": 0.1}])
    assert_allclose([first.sigma, np.sort(second.sigma)], [[0.3, 0.3], [0.1, 0.2]])


def test_a_misspelt_sigma_is_one_fault():
    write_experiments([{"sigam": 0.1, "sigma_fixed": True}])
    with pytest.raises(InputError, match=r'^p.toml: experiment\[1\].sigam: .* "sigma"\?$'):
        read_problem_file("p.toml")


def test_a_relative_sigma_goes_with_neither_noise_norm_nor_overflow():
    with pytest.raises(InputError, match=r"relative_sigma: 0\.1 does not go with noise_norm"):
        checked([{"relative_sigma": 0.1}], noise_norm=0.1)
    with pytest.raises(InputError, match="give a smaller share"):
        checked([{"relative_sigma": 1e308}])


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_kind_of_data_gets_its_relative_sigma(ranks):
    run = python(ROOT / "tests/mpi_cases/relative_sigma.py", ranks=ranks)
    assert run.returncode == 0, run.stderr


def test_a_reading_of_zero_is_named_by_its_row():
    write_experiments([{"relative_sigma": 0.02}], u=(1.0, 0.0))
    said = invert(status=2)
    assert "p.toml: experiment[1].relative_sigma: 0.02 gives a reading of 0 no noise" in said
    assert "u.csv, row 3 at" in said and "add a small sigma" in said


@pytest.mark.parametrize("absolute", [{}, {"sigma": 0.04}])
def test_simulate_draws_the_noise_and_keeps_the_keys(absolute):
    keys = {"relative_sigma": 0.02, "noise": "a", "sigma_fixed": True, "correlation": "none"}
    keys |= absolute
    experiment = {"source": 20, "sensors": 4000} | keys
    tables = bump_problem(dimension=1, coefficient={"truth": 10}, experiment=[experiment])
    assert "2 % of the reading" in simulated(tables, "--out", "made")
    u = np.genfromtxt("made/experiment-1.csv", delimiter=",", names=True)["u"]
    assert u.std() == pytest.approx(np.hypot(0.02 * 2, absolute.get("sigma", 0)), rel=0.05)
    (written,) = tomllib.loads(Path("made/problem.toml").read_text())["experiment"]
    assert {key: written[key] for key in written.keys() - {"data"}} == experiment
    (loaded,) = load_problem("made/problem.toml")[0].experiments
    assert all(np.all(getattr(loaded, key) == value) for key, value in keys.items())


def test_check_describes_the_keys():
    shared = {"relative_sigma": 0.025, "noise": "camera", "sigma_fixed": True}
    alone = {"relative_sigma": 0.1, "noise": "probe", "correlation": "none"}
    write_experiments([shared | {"sigma": 0.1}, shared | {"sigma": 0}, alone])
    _, first, second, third = command("check", "p.toml").split("\nExperiment ")
    assert "sigma = 0.1 and 2.5 % of the reading, added in quadrature" in first
    assert '"camera": its noise model is shared with experiment 2' in first
    assert "sigma = 2.5 % of the reading\n  sigma is used as stated" in second
    assert "uncorrelated" in third and "uncorrelated" not in second and "as stated" not in third
