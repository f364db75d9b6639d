"""Which builds of DOLFINx can be used, with a plain message for those that cannot."""

import os
import shlex
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from tgss_fem.errors import InputError

SUPPORTED_DOLFINX = ("0.10", "0.11")
_NEEDED = " or ".join(SUPPORTED_DOLFINX)
_HOW_TO_GET_DOLFINX = (
    "In the checkout, run `make setup` or `conda env create -f environment.yml`. Without conda, "
    "on Linux x86-64: pip install '.[standalone]'. On a cluster, load its DOLFINx module. "
    "See docs/installing.md."
)


class UnusableBuild(InputError, ImportError):
    """DOLFINx is missing, does not load, or is of the wrong kind."""


def require_packages() -> None:
    for package in ("dolfinx", "petsc4py", "mpi4py"):
        if sys.modules.get(package) is None and find_spec(package) is None:
            raise UnusableBuild(
                f"DOLFINx {_NEEDED} with petsc4py and mpi4py is needed, and "
                f"{sys.executable} has no {package}. {_HOW_TO_GET_DOLFINX}"
            )


def does_not_load(error: Exception) -> UnusableBuild:
    return UnusableBuild(f"DOLFINx is installed but does not load: {error}\n{_HOW_TO_GET_DOLFINX}")


def load_dolfinx() -> None:
    """Import DOLFINx after MPI, and check its version and its scalars."""
    require_packages()
    _choose_compiler()
    try:
        import_module("mpi4py.MPI")
        dolfinx = import_module("dolfinx")
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter without a libmpi
        raise does_not_load(error) from error
    if ".".join(dolfinx.__version__.split(".")[:2]) not in SUPPORTED_DOLFINX:
        raise UnusableBuild(
            f"DOLFINx {dolfinx.__version__} is installed, but {_NEEDED} is needed. "
            f"{_HOW_TO_GET_DOLFINX}"
        )
    if (scalar := import_module("numpy").dtype(dolfinx.default_scalar_type)) != "float64":
        raise UnusableBuild(
            f"This DOLFINx computes with {scalar} numbers, but a real double-precision build is "
            f"needed. {_HOW_TO_GET_DOLFINX}"
        )


def _choose_compiler() -> None:
    """Use a conda environment's own compiler, which is on the PATH only after activation."""
    compiler = Path(sys.prefix, "bin", "gcc")
    if not os.environ.get("CC") and Path(sys.prefix, "conda-meta").is_dir() and compiler.exists():
        os.environ["CC"] = shlex.quote(str(compiler))
