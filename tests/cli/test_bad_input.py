"""Bad input: exit 2 on every rank, one message that helps, and earlier results left alone."""

import os
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path

import pytest
from support import (
    ROOT,
    bump_problem,
    command,
    contents,
    in_empty_folder,  # noqa: F401
    invert,
    python_words,
    simulated,
    summary,
    tgss,
    write_problem,
)

ROD = {"file": str(ROOT / "meshes/rod.msh")}


@pytest.fixture(scope="module")
def finished_run(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("finished")):
        simulated(bump_problem())
        invert()
        Path("cut.msh").write_bytes(Path(ROD["file"]).read_bytes()[:3000])
        Path("slip.csv").write_text("x,y,u\n0.1,0.1,1\n0.2,0.2,1.o\n0.3,0.3,1\n")
        Path("few.csv").write_text("x,y,u\n0.1,0.1,1\n0.2,0.2,1\n")
        Path("far.csv").write_text("x,y,u\n0.1,0.1,1\n1.5,0.2,1\n")
        Path("empty.csv").touch()
        return Path.cwd()


@pytest.fixture
def earlier(finished_run):
    shutil.copytree(finished_run, ".", dirs_exist_ok=True)
    return contents("out")


def experiment(**keys):
    return {"experiment": [{"source": 10, "data": "u.csv", "sigma": 2e-4} | keys]}


def boundary(*entries):
    return experiment(boundary=list(entries))


def options(**given):
    return {"solver": {"petsc_options": given}}


def start(value):
    return {"coefficient": {"initial": value}}


# The changed tables, and what the message must hold.
FAULTS = {
    "no mesh file": ({"mesh": {"file": "cut.mhs"}}, "mesh.file", 'did you mean "cut.msh"'),
    "cut-off mesh": ({"mesh": {"file": "cut.msh"}}, "cut.msh", "cut off"),
    "bad cell": (experiment(data="slip.csv"), "slip.csv", "row 3", '"1.o"'),
    "empty table": (experiment(data="empty.csv"), "empty.csv"),
    "no such column": (experiment(data={"file": "u.csv", "field": "T"}), "u.csv", '"T"'),
    "far point": (experiment(data="far.csv"), "far.csv, row 3 at (1.5, 0.2)", '"drop"'),
    "no sigma": ({"experiment": [{"source": 1, "data": "few.csv"}]}, "sigma", "too few"),
    "no such array": (start(ROD | {"field": "c0"}), "rod.msh", '"c0"'),
    "nothing drives": (experiment(source="0 * x"), "experiment[1]", "give a source"),
    "pole": (experiment(source="1 / x"), "experiment[1].source is inf at (0, "),
    "root": (start("sqrt(x - 0.5)"), "coefficient.initial is nan at"),
    "overflow": ({"coefficient": {"truth": "exp(1000 * x)"}}, "coefficient.truth is inf"),
    "python": (experiment(source="open('u.csv')"), "experiment[1].source"),
    "diffusion": ({"model": {"diffusion": "x - 0.5"}}, "model.diffusion is -", "> 0"),
    "no facet": (boundary({"where": "x > 2", "flux": 1}), "boundary[1] matches no", "(1, 1)"),
    "transfer": (boundary({"where": "true", "transfer": "x - 0.9"}), "transfer is -", "≥ 0"),
    "start 0": (start(0), "coefficient.initial", "positive c"),
    "start 1e-14": (start(1e-14), "coefficient.initial", "positive c"),
    "start -5": (start(-5), "coefficient.initial", "positive c"),
    "huge start": (start(1e300), "coefficient.initial"),
    "huge source": (experiment(source="1e300 * x"), "source is", "below 1e+100"),
    "tiny sigma": (experiment(sigma=1e-200), "sigma"),
    "huge sigma": (experiment(sigma=1e200), "sigma"),
    "huge data": (experiment(data={"file": "u.csv", "gain": 1e200}), "experiment[1].data"),
    "solver type": (options(ksp_type="fast"), "petsc_options", "fast"),
    "preconditioner": (options(pc_type="best"), "petsc_options", "best"),
    "solver number": (options(ksp_max_it="many"), "petsc_options", "many"),
    "one step": (options(pc_type="none", ksp_max_it=1), "did not converge", "petsc_options"),
    "cells past the limit": ({"mesh": {"box": [0, 1], "cells": 10**12}}, "mesh.cells", "2,000"),
    "refine past memory": ({"mesh": ROD | {"refine": 30}}, "GB", "lower `cells` or `refine`"),
    "faults of keys": (
        {"modle": {}, "solver": {"tau": 1, "method": "adaptiv"}},
        *("3 faults", 'did you mean "model"', "solver.tau", 'did you mean "adaptive"'),
    ),
    "faults of files": (
        {"mesh": ROD} | experiment(data="slip.csv", boundary=[{"tag": "hot", "flux": 1}]),
        *("slip.csv", 'no boundary tag "hot"'),
    ),
    "faults of values": (
        start("log(x)")
        | experiment(
            data="far.csv",
            boundary=[{"where": "x > 2", "flux": 1}, {"where": "true", "value": "1/y"}],
        ),
        *("initial is -inf", "far.csv, row 3", "boundary[1] matches no", "boundary[2].value is"),
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_problem_gets_one_message(earlier, fault, ranks, capfd):
    tables, *parts = FAULTS[fault]
    write_problem(**bump_problem(**tables))
    said = invert(ranks=ranks, status=2)
    assert said.startswith("tgss: p.toml:") and said.count("tgss: ") == said.count("p.toml") == 1
    assert [part for part in parts if part not in said] == [], said
    assert contents("out") == earlier
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required"),
        ("invert", "PROBLEM.toml"),
        ("invert q.toml --out out", "q.toml: cannot be read"),
        ("invert . --out out", "cannot be read"),
        ("invert u.csv --out out", "not valid TOML"),
        ("invert p.toml --method newton", "tgss-nesterov"),
        ("invert p.toml --max-iterations -1", "whole number ≥ 0"),
        ("invert p.toml --save-every 0", "whole number ≥ 1"),
        ("invert p.toml --resum", "--resum"),
        ("simulate p.toml --seed 1.5", "'1.5' is not valid"),
        ("benchmark 4d", "'4d'"),
        ("benchmark 1d --noise 2%", "such as 0.02"),
        ("benchmark 1d --noise nan", "such as 0.02"),
        ("benchmark 1d --noise 0.1 --sigma 0.1", "not allowed with"),
        ("benchmark 1d --estimate-sigma", "needs --sigma"),
        ("benchmark 3d --cells 100000 --out out", "GB"),
        (f"benchmark 2d --cells {10**200} --out out", "cells"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_command_line_gets_one_message(earlier, words, message, ranks):
    assert message in command(*words.split(), ranks=ranks, status=2)
    assert contents("out") == earlier


def test_mpirun_passes_on_the_status_and_nothing_but_the_message(earlier):
    write_problem(**bump_problem(**options(pc_type="best")))
    run = tgss("invert", "p.toml", ranks=3, timeout=60)
    assert (run.returncode, run.stdout) == (2, "")
    assert run.stderr.startswith("tgss: p.toml") and run.stderr.count("\n") == 1


def test_names_cannot_steer_the_terminal(earlier):
    name = "[bold]\x1b[31m\x07[/x]"
    Path("u.csv").write_text(Path("u.csv").read_text().replace("u", name, 1))
    folder = name.replace("/", "")
    for said in (
        invert(out=folder),
        invert(problem=name, status=2),
        invert(name, status=2),
        simulated(bump_problem(**{name: {}}), status=2),
    ):
        assert "[bold]\\x1b[31m\\x07[" in said
        assert said.replace("\n", "").isprintable()


def test_an_ascii_terminal_and_foreign_names(earlier):
    Path("u.csv").write_text(Path("u.csv").read_text().replace("u", "T [°C]", 1))
    Path("p.toml").write_text("# σ = 0.2 mK\n" + Path("p.toml").read_text())
    plain_c = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    run = tgss("invert", "--help", env=plain_c)
    assert (run.returncode, run.stderr) == (0, "") and ">=" in run.stdout
    run = tgss("invert", "p.toml", "--out", "é", "--no-plots", env=plain_c)
    assert (run.returncode, run.stderr) == (0, "") and "\\xb0C" in run.stdout
    assert "σ" in summary("é")["problem"]


def test_a_closed_pipe_does_not_end_the_run(earlier):
    reader, writer = os.pipe()
    os.close(reader)
    words = python_words("-m", "tgss_fem", "invert", "p.toml", "--out", "out", "--no-plots")
    run = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, timeout=60)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")
    assert summary()["converged"] and contents("out/earlier-1") == earlier
