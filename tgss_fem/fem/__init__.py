"""The finite element model and the operator that maps c to the data."""

# The DOLFINx wheel finds the MPI library only once mpi4py has loaded it.
from mpi4py import MPI  # noqa: F401
