"""Start MPI, PETSc and DOLFINx, or say plainly why they cannot run here.

Nothing heavy is imported at module level, so `tgss --help` works without them.
"""

import os
import shutil
import signal
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from tgss_fem.builds import does_not_load, load_dolfinx, require_packages
from tgss_fem.errors import InputError
from tgss_fem.memory import process_limits, room

if TYPE_CHECKING:
    from mpi4py import MPI

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Slurm comes last: an mpirun inside a job inherits its variables.
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_OUR_SIGNALS = (signal.SIGPIPE, signal.SIGHUP, signal.SIGTERM)
# OpenBLAS's work space is up to 128 MiB; the call that maps it needs a little besides.
_BLAS_WORK_SPACE = 136 << 20


def limit_threads() -> None:
    """Use one BLAS and OpenMP thread unless the user set a number. Call before NumPy loads."""
    # Every BLAS falls back on OMP_NUM_THREADS, so a 1 in its own variable would override the user.
    if not os.environ.get("OMP_NUM_THREADS"):
        for name in THREAD_VARIABLES:
            os.environ[name] = os.environ.get(name) or "1"


def launcher_rank() -> int:
    """This process's rank according to its launcher, known even when MPI is unusable."""
    return _first_number(RANK_VARIABLES, default=0)


def start_mpi() -> "MPI.Intracomm":
    """Load MPI, PETSc and DOLFINx in the order they need, and return the world communicator."""
    require_packages()
    try:
        world = _initialise_mpi()
        _initialise_petsc()
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter without a libmpi
        raise does_not_load(error) from error
    words, sys.argv = sys.argv, ["tgss"]  # DOLFINx fails on a word that is not valid Unicode
    try:
        load_dolfinx()
    finally:
        sys.argv = words
    with import_module("tgss_fem.parallel").together(world):
        if process_limits():
            _start_blas()
    return world


def _start_blas() -> None:
    """Have each copy of OpenBLAS map its work space now, once it is known to fit.

    It does so at its first call, and crashes or exits if it cannot. Wheels bring a copy each.
    """
    import basix
    import numpy as np

    for first_call in (
        lambda: basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 1),
        lambda: import_module("scipy.linalg").cholesky(np.eye(2)),
        lambda: np.linalg.cholesky(np.eye(2)),
    ):
        room(_BLAS_WORK_SPACE).close()
        first_call()


def _first_number(variables: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in variables)
    return next((int(value) for value in values if value.isdecimal()), default)


def _initialise_mpi() -> "MPI.Intracomm":
    import mpi4py

    # Look at the library first: under a foreign launcher MPI_Init may abort the process.
    mpi4py.rc.initialize = False
    mpi4py.rc.finalize = True
    from mpi4py import MPI

    vendor = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if _launcher_needs_missing_pmix(vendor, MPI.Get_library_version()):
            raise _wrong_launcher(vendor)
        with warnings.catch_warnings():  # our own message follows
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            MPI.Init_thread()
    if MPI.COMM_WORLD.size == 1 and _launched_processes() > 1:
        raise _wrong_launcher(vendor)
    return MPI.COMM_WORLD


def _launcher_needs_missing_pmix(vendor: str, library_version: str) -> bool:
    """Open MPI's mpirun and `srun --mpi=pmix` speak only PMIx, which a stock MPICH lacks."""
    only_pmix = "PMIX_NAMESPACE" in os.environ and not {"PMI_FD", "PMI_PORT"} & os.environ.keys()
    # A vendor's MPICH that hides its configure line gets the benefit of the doubt.
    build = library_version.lower()
    return only_pmix and vendor == "MPICH" and "configure:" in build and "pmix" not in build


def _launched_processes() -> int:
    if "SLURM_PTY_PORT" in os.environ:  # the shell of `srun --pty` is one task of its step
        return 1
    return _first_number(SIZE_VARIABLES, default=1)


def _wrong_launcher(vendor: str) -> InputError:
    beside_python = shutil.which("mpirun", path=Path(sys.executable).parent)
    remedy = beside_python or f"the mpirun that came with that {vendor}"
    if "SLURM_STEP_ID" in os.environ:
        remedy += f", or with srun --mpi={'pmix' if vendor == 'Open MPI' else 'pmi2'}"
    return InputError(
        f"This launcher cannot start {vendor}, the MPI that DOLFINx uses here: its processes "
        f"would not find each other. Start the run with {remedy}"
    )


def _initialise_petsc() -> None:
    import petsc4py

    # Our options are not PETSc's, which still reads PETSC_OPTIONS. Its signal handler would abort
    # on a closed pipe, and on a hang-up even under nohup.
    handlers = {number: signal.getsignal(number) for number in _OUR_SIGNALS}
    petsc4py.init(["tgss"])
    for number, handler in handlers.items():
        signal.signal(number, handler or signal.SIG_DFL)
