"""`tgss example`, from the checkout and from a wheel."""

import shutil
import zipfile
from pathlib import Path

from support import (
    ROOT,
    command,
    contents,
    in_empty_folder,  # noqa: F401
    invert,
    python,
    summary,
)

from tgss_fem.io.problem.reading import read_problem_file
from tgss_fem.io.synthetic.examples import examples, write_example


def test_every_problem_file_in_examples_is_listed_and_stands_alone():
    listed = command("example")
    assert sorted(examples()) == sorted(path.stem for path in ROOT.glob("examples/*.toml"))
    for name, question in examples().items():
        assert name in listed and question in listed
        file = read_problem_file(write_example(name, Path(name)), simulate=True)
        assert file.mesh.file.parent == Path(name)


def test_the_aquifer_gives_its_three_unknowns():
    command("example", "aquifer", "a valley")
    assert "total inflow -3000" in invert(problem="a valley/problem.toml")
    found = summary()["unknowns"]
    zones = found["c"]["zones"]
    for each, truth in ((found["T"], 800), (zones["clay"], 2e-4), (zones["sand"], 3e-3)):
        assert abs(each["value"] - truth) < 3 * each["sd"] < 0.2 * truth


def test_nothing_is_replaced_and_a_wrong_name_leaves_nothing():
    Path("rod/data").mkdir(parents=True)
    Path("rod/data/rod.csv").write_text("mine")
    assert "rod.csv: exists already" in command("example", "rod", status=2)
    assert contents("rod") == {"data/rod.csv": b"mine"}
    assert 'did you mean "plate"' in command("example", "plates", status=2)
    assert not Path("plates").exists()


def test_a_wheel_holds_every_file_of_the_package():
    unwanted = shutil.ignore_patterns("__pycache__", "data")
    for name in ("tgss_fem", "examples", "meshes"):
        shutil.copytree(ROOT / name, name, symlinks=True, ignore=unwanted)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, name)
    built = python("-c", "import setuptools.build_meta as backend; backend.build_wheel('dist')")
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        held = {name: wheel.read(name) for name in wheel.namelist()}
    for name, content in contents("tgss_fem").items():
        assert "__pycache__" in name or held[f"tgss_fem/{name}"] == content
