"""Compile UFL forms without hanging, whatever state the compiler and its cache are in.

FFCx guards its cache with lock files, which a killed run leaves behind. Here each form is built
in a private folder that is renamed into the cache when complete, so no run waits for another.
"""

import hashlib
import os
import shlex
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ufl
from cffi import VerificationError  # type: ignore[import-untyped]
from dolfinx.fem.forms import CompiledForm
from ufl.algorithms.check_arities import ArityMismatch

from tgss_fem.activity import activity
from tgss_fem.errors import InputError, TgssError, fault_handler
from tgss_fem.parallel import Comm, together


class FormError(RuntimeError):
    """UFL or FFCx refuses a form."""


@fault_handler
def compiling(key: str) -> Iterator[None]:
    """A form that does not compile in this block is the user's, under this name."""
    try:
        yield
    except FormError as error:
        raise InputError(
            f"{key} is not a valid form. {error}. Correct it until dolfinx.fem.form accepts it"
        ) from None


def compile_form(comm: Comm, form: ufl.Form) -> CompiledForm:
    """Compile a form for `dolfinx.fem.create_form`. Collective: all ranks return, or all raise."""
    compiled = None
    # Rank 0 goes first, so that the others find the form in the cache.
    for my_turn in (comm.rank == 0, comm.rank != 0):
        with together(comm):
            try:
                if my_turn:
                    compiled = _load_or_build(form)
            except TgssError:
                raise
            except (Exception, ArityMismatch) as error:  # the latter is a BaseException
                raise FormError(f"A form did not compile: {error!r}") from error
    return compiled


def _load_or_build(form: ufl.Form) -> CompiledForm:
    cache = dolfinx.jit.get_options()["cache_dir"].absolute() / "tgss"
    entry = cache / _cache_key(form)
    if os.path.isdir(entry):  # noqa: PTH112 - Path.is_dir raises in a forbidden folder
        with suppress(OSError, ImportError):
            if _is_complete(entry):
                return _compile_in(entry, form)
        shutil.rmtree(entry, ignore_errors=True)  # damaged, as by a purge of old scratch files
    try:
        with activity("compiling forms"), _private_folder(cache) as folder:
            build = Path(folder, "build")
            compiled = _compile_in(build, form)
            with suppress(OSError):  # another job was first, or the cache is unwritable
                build.rename(entry)
            return compiled
    except OSError as error:
        raise InputError(
            f"The compiled forms cannot be stored: {error}. "
            "Set XDG_CACHE_HOME to a writable folder with free space."
        ) from error


def _cache_key(form: ufl.Form) -> str:
    """Covers all that FFCx's own key does, so that it never builds inside a finished entry."""
    inputs = (
        form.signature(),
        (dolfinx.__version__, ffcx.__version__, basix.__version__, ufl.__version__, sys.version),
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
        ffcx.get_options(),
        dolfinx.jit.get_options() | {"cache_dir": None},
    )
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]


def _is_complete(entry: Path) -> bool:
    return {".c", ".cached", ".so"} <= {file.suffix for file in entry.iterdir()}


def _private_folder(cache: Path) -> tempfile.TemporaryDirectory[str]:
    try:
        cache.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True)
    except OSError:
        return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def _compile_in(folder: Path, form: ufl.Form) -> CompiledForm:
    try:
        return dolfinx.fem.compile_form(
            MPI.COMM_SELF, form, jit_options={"cache_dir": folder, "timeout": 1}
        )
    except VerificationError as error:
        raise InputError(_compiler_advice(error)) from error
    except ImportError as error:
        raise OSError(f"a library compiled in {folder.parent} does not load ({error})") from error


def _compiler_advice(error: Exception) -> str:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if shutil.which(compiler) is None:
        return (
            f"DOLFINx needs a C compiler, and '{compiler}' was not found. Install one "
            "(Debian, Ubuntu: apt install gcc libc6-dev) or name yours in the variable CC."
        )
    header = Path(sysconfig.get_path("include"), "Python.h")
    if not header.exists():
        return (
            f"DOLFINx needs Python's C headers, and {header} is missing. Install them "
            f"(Debian, Ubuntu: apt install python{sysconfig.get_python_version()}-dev)."
        )
    return (
        f"The C compiler '{compiler}' failed on the code that DOLFINx generated ({error}). "
        "Check the variables CC and CFLAGS, and the free disk space."
    )
