"""Measurements from tables of points, grids of values and point arrays of mesh files."""

from tgss_fem.io.measurements.reading import read_measurements, read_points
from tgss_fem.io.measurements.samples import Samples

__all__ = ["Samples", "read_measurements", "read_points"]
