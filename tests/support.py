"""Paths and process helpers that the tests share."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
MPIRUN = Path(sys.executable).with_name("mpirun")


def outside_file(name):
    """Another project's data file from a folder beside the checkout; skips where it is absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the third-party file {name} is not here")
    return path


def python(*arguments, ranks=1, timeout=180, **options):
    """Run this Python, under mpirun for more than one rank. A hang fails the test."""
    launcher = [MPIRUN if MPIRUN.exists() else "mpirun", "-n", ranks] if ranks > 1 else []
    command = [str(part) for part in (*launcher, sys.executable, *arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def tgss(*arguments, **options):
    return python("-m", "tgss_fem", *arguments, **options)
