"""Settings that hold for every test."""

import os
from importlib import import_module

from hypothesis import settings

from tgss_fem.cli.environment import limit_threads

limit_threads()
# The tests start more ranks than there are cores. MPICH's idle ranks must then sleep, not spin.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
# The DOLFINx wheel finds the MPI library only once mpi4py has loaded it.
import_module("mpi4py.MPI")

# The same examples on every run, and no verdict from the clock.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
