"""The tomography example on a synthetic tank, and the challenge's score."""

import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from support import ROOT

from tgss_fem import predict


@pytest.fixture(scope="module")
def tank():
    return runpy.run_path(str(ROOT / "examples/eit_tank.py"))


@pytest.fixture(scope="module")
def score():
    return runpy.run_path(str(ROOT / "scripts/tank_score.py"))["score"]


def objects(x, y):
    """The classes of a plastic and of a metal disc."""
    return (np.hypot(x + 0.04, y + 0.04) < 0.03) + 2 * (np.hypot(x - 0.05, y - 0.02) < 0.025)


def pixel_classes():
    axis = np.linspace(-0.115, 0.115, 513)[1::2]
    return objects(*np.meshgrid(axis, -axis))


def write(path, header, rows):
    lines = [",".join("" if np.isnan(cell) else repr(float(cell)) for cell in row) for row in rows]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *lines]))


def write_tank(folder, tank, count, radius):
    """Noisy voltages from a finer mesh, with an error that repeats. Level 2 withholds a pair that
    reads nonsense, and another pair is missing.
    """
    numbers = np.arange(1, count + 1)
    angles = 90 + 360 / count * (numbers - 1)
    places = radius * np.exp(1j * np.radians(angles))
    columns = np.c_[angles, np.full(count, 180 / count), places.real, places.imag]
    # The challenge's tank is given by its angles alone, and the other has a closed ring of pairs.
    names, pairs = (
        ["centre_deg", "width_deg", "x_m", "y_m"][: 2 if count == 32 else 4],
        min(count, 31),
    )
    write(folder / "electrodes.csv", ",".join(names), columns[:, : len(names)])
    patterns = [(p, count // 8 * p + 1, 1, 1.5) for p in range(1, 8)]
    write(folder / "patterns.csv", "pattern,source,sink,current_mA", patterns)
    channels = np.array([(p, k, k % count + 1) for p, *_ in patterns for k in numbers[:pairs]])
    levels = np.where(channels[:, 1] == 10, 1, 7)
    write(folder / "channels.csv", "pattern,plus,minus,last_level", np.c_[channels, levels])

    fine = tank["Tank"](
        tank["table"](folder / "electrodes.csv"), tank["disc"](512, radius / 29, radius)
    )
    currents = [i * (1.0 * (a == numbers) - (b == numbers)) for _, a, b, i in patterns]
    problem = fine.problem(np.array(currents), *np.ones((3, len(patterns), pairs)))
    random, logs = np.random.default_rng(0), np.array([0.0, -6, 4])
    repeating = random.normal(0, 0.02, len(channels))
    for name, m in {"empty": 0.0, "two": lambda x: logs[objects(*x[:2] * 0.115 / radius)]}.items():
        values = random.normal(np.ravel(predict(problem, {"m": m})) / 0.75 + repeating, 2e-3)
        values[levels == 1] = random.normal(0, 5, len(patterns))
        values[channels[:, 1] == count - 3] = np.nan
        write(
            folder / f"voltages/{name}.csv", "pattern,plus,minus,voltage_V", np.c_[channels, values]
        )


@pytest.mark.slow
@pytest.mark.parametrize(("count", "radius"), [(32, 0.115), (16, 0.4)])
def test_both_kinds_of_object_are_found(tank, score, tmp_path, monkeypatch, capsys, count, radius):
    write_tank(tmp_path, tank, count, radius)
    assert tank["radius_of"](tank["table"](tmp_path / "electrodes.csv")) == pytest.approx(radius)
    options = ["--level", "2", "--out", str(tmp_path / "out")]
    monkeypatch.setattr(sys, "argv", ["eit_tank.py", str(tmp_path), "two", *options])
    tank["main"]()
    assert score(np.load(tmp_path / "out/two.npy"), pixel_classes()) > 0.85

    sys.argv[2] = "absent"
    with pytest.raises(SystemExit, match="2"):
        tank["main"]()
    assert "absent.csv" in capsys.readouterr().err


def test_condensed_voltages_are_those_of_the_condensed_currents(tank):
    random, driven = np.random.default_rng(0), np.eye(32)[:8:2]
    currents = np.array([a - b for a in driven for b in driven if (a != b).any()])
    resistances = random.normal(size=(32, 31))
    voltages = currents @ resistances
    voltages[0, 3] = np.nan  # the other patterns make up for it
    voltages[currents[:, 0] != 0, 5] = np.nan  # nothing makes up for these
    empty = 2 * voltages
    empty[1, 7] += 1
    loads, found, _, sigmas = tank["condensed"](currents, voltages, empty)
    assert sigmas.min(axis=0).argmax() == 7
    expected = loads @ resistances
    expected[:, 5] = np.nan
    assert_allclose(loads, driven - driven.mean(axis=0))
    assert_allclose(found, expected, atol=1e-12)


def test_the_score_is_the_mean_structural_similarity(score):
    truth = pixel_classes()
    found = np.roll(truth, 20, axis=1)

    def mean(values):
        options = {"sigma": 80, "mode": "constant", "radius": 160}
        inside = ndimage.gaussian_filter(np.ones(values.shape), **options)
        return ndimage.gaussian_filter(1.0 * values, **options) / inside

    def similarity(a, b):
        p, q, both = mean(a), mean(b), mean(a & b)
        of_means = (2 * p * q + 1e-4) / (p**2 + q**2 + 1e-4)
        return np.mean(of_means * (2 * (both - p * q) + 9e-4) / (p - p**2 + q - q**2 + 9e-4))

    assert score(truth, truth) == pytest.approx(1)
    expected = np.mean([similarity(found == k, truth == k) for k in (1, 2)])
    assert score(found, truth) == pytest.approx(expected)
