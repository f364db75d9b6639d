"""What a long run says while it works."""

import re

from support import command, in_this_process, write_problem

from tgss_fem.activity import activity, watching
from tgss_fem.cli import progress


def test_each_new_activity_is_shown_once_the_quiet_time_is_over(monkeypatch):
    clock, lines = [0.0], []
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    shown = progress.Progress(lambda seconds, _, text: lines.append((seconds, text)), 2, 5)
    with watching(shown.begin), activity("fitting"):
        for clock[0], name in (1, "early"), (3, "late"), (4, "late"), (9, "late"):
            with activity(name):
                shown.update(0.5, "half")
    assert lines == [(3, "late; half"), (3, "fitting; half"), (9, "late; half")]


def test_a_run_names_its_phases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_problem(
        mesh={"box": [[0], [1]], "cells": [30]},
        coefficient={"lower": 0.0, "truth": "10 + 20 * x^2"},
        experiment=[{"source": 10.0, "data": "a.csv", "sensors": 20, "sigma": 0.01}],
    )
    command("simulate", "p.toml")
    monkeypatch.setattr(progress, "_QUIET", 0)
    output = in_this_process(["invert", "p.toml", "--out", "out", "--no-plots"])[1]
    phases = re.findall(r"after \d+ s: ([^;\n]+)", output)
    expected = [
        "reading",
        "fitting",
        "estimating the discretisation error",
        "finding intervals",
        "writing",
    ]
    assert [name for name in dict.fromkeys(phases) if name in expected] == expected
