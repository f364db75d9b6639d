"""Meshes are distributed whole, however few their cells."""

import json

import pytest
from support import ROOT, python


@pytest.mark.slow
@pytest.mark.alone
def test_fewer_cells_than_ranks_and_cells_without_neighbours():
    run = python(ROOT / "tests/mpi_cases/few_cells.py", ranks=7)
    assert (run.returncode, run.stderr) == (0, "")
    assert json.loads(run.stdout) == {
        "interval": [[1, 2, 1], [2, 3, 1]],
        "square": [[2, 4, 1], [8, 9, 1]],
        "cube": [[6, 8, 1], [48, 27, 1]],
        "triangle": [[1, 3, 0.5], [4, 6, 0.5]],
        "loose triangles": [[8, 24, 4], [32, 48, 4]],
        "a slice without neighbours": [[7, 11, 3.5], [28, 27, 3.5]],
    }
