"""Finite elements: meshes, nodes, assembly, integration, point location and sensors."""

# The DOLFINx wheel finds the MPI library only once mpi4py has loaded it.
from mpi4py import MPI  # noqa: F401
