"""The library under MPI. The scripts are in mpi_cases; a hang runs into the time-out."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, python

CASES = ROOT / "tests" / "mpi_cases"


def results(folder, ranks, *names):
    path = folder / "results.json"
    run = python(CASES / "results.py", path, *names, ranks=ranks)
    assert run.returncode == 0, run.stderr
    return json.loads(path.read_text())


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return results(tmp_path_factory.mktemp("serial"), 1)


@pytest.mark.parametrize(("ranks", "names"), [(2, []), (3, []), (4, ["nesterov"])])
@pytest.mark.slow
@pytest.mark.alone
def test_results_do_not_depend_on_the_ranks(serial, tmp_path, ranks, names):
    found = results(tmp_path, ranks, *names)
    for name in names or serial:
        assert found[name]["counts"] == serial[name]["counts"], name
        for key, expected in serial[name].items():
            tolerance = (1e-5 if name == "nesterov" else 1e-4) * np.abs(expected).max()
            assert_allclose(
                found[name][key], expected, atol=tolerance, equal_nan=False, err_msg=f"{name} {key}"
            )


def test_a_fault_on_one_rank_reaches_or_ends_all():
    run = python(CASES / "one_rank_fails.py", ranks=2, timeout=60)
    causes = [*["a fault on the last rank"] * 2, "values of shape (5,)"]
    lines = run.stdout.splitlines()
    assert len(lines) >= len(causes), run.stderr
    for line, cause in zip(lines, causes, strict=False):
        assert line.startswith("1 ") and cause in line
    assert run.returncode != 0
    assert "KeyError: 'a fault on the last rank'" in run.stderr


@pytest.mark.slow
@pytest.mark.alone
def test_many_inversions_leak_neither_memory_nor_communicators():
    run = python(CASES / "endurance.py", ranks=2)
    assert run.returncode == 0, run.stderr
    solves, growth = map(float, run.stdout.split())
    assert solves >= 3000
    assert growth < 20


@pytest.mark.slow
@pytest.mark.alone
def test_own_priors_and_parts_and_tgss_do_not_depend_on_the_ranks():
    runs = [python(CASES / "own_methods.py", ranks=ranks) for ranks in (1, 3)]
    assert [run.returncode for run in runs] == [0, 0], runs[0].stderr + runs[1].stderr
    serial, found = (json.loads(run.stdout) for run in runs)
    assert "different answers on different ranks" in found.pop("local rule")
    assert len(found) == 7
    for name, values in found.items():
        assert_allclose(values, serial[name], rtol=1e-4, err_msg=name)
