"""What the tests of measurement files share. All their numbers are synthetic."""

import io
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tgss_fem.errors import InputError
from tgss_fem.io.measurements import read_measurements
from tgss_fem.io.measurements.options import DataFile

EXTENT = [[0, 0], [4, 3]]
X, Y = np.arange(4) + 0.5, np.arange(3)[::-1] + 0.5
IMAGE = np.array([[21.5, 20.25, 23, 22.5], [24, 26.5, 22.75, 25], [20.5, 27, 23.25, 21]])
PIXELS = np.column_stack([*(c.ravel() for c in np.meshgrid(X, Y)), IMAGE.ravel()])


def read(content, name="u.dat", sigma=None, axes=(0, 1), **options):
    """Writes the file into the current folder, and reads it."""
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_measurements(DataFile(file=Path(name), **options), sigma, axes)


def fault_of(content, name="u.dat", **options):
    with pytest.raises(InputError) as fault:
        read(content, name, **options)
    assert str(fault.value).count(f"{name}:") + str(fault.value).count(f"{name},") == 1
    return str(fault.value)


def assert_holds(samples, expected):
    """The samples are these rows of x, y and value, in any order."""
    found = np.column_stack([samples.points[:, :2], samples.values])
    np.testing.assert_allclose(sorted(found.tolist()), sorted(np.array(expected).tolist()), 1e-12)


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def entries(tags):
    """Tags are (code, value): a text, a whole number or a list of floats or of whole numbers."""

    def entry(code, value):
        if isinstance(value, str):
            return code, "s", 0, value, False
        return code, "H" if np.array(value).dtype.kind == "i" else "d", np.size(value), value, False

    return [entry(*tag) for tag in tags]


def tiff(array, *tags, **options):
    options = {"photometric": "minisblack", "extratags": entries(tags)} | options
    return written(tifffile.imwrite, array, **options)


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)
