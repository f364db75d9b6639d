"""Prints, for each rank, the ways of failing after which a frame's objects are still alive.

What only the collector can free goes at another time on each rank, and PETSc's objects must not.
"""

import gc
import weakref
from pathlib import Path

from mpi4py import MPI

from tgss_fem.errors import InputError, TgssError, collecting_faults
from tgss_fem.fem.jit import compile_form
from tgss_fem.io.files import make_writable
from tgss_fem.parallel import from_root, on_root, together

WORLD = MPI.COMM_WORLD


def refuse():
    raise InputError("refused")


def on_the_last_rank():
    with together(WORLD):
        if WORLD.rank == WORLD.size - 1:
            refuse()


def on_every_rank():
    with together(WORLD):
        refuse()


def on_the_root():
    from_root(WORLD, refuse)


def out_of_memory():
    from_root(WORLD, lambda: bytes(2**62))


def collected():
    with collecting_faults() as checked, checked():
        on_the_root()


def in_compiling():
    compile_form(WORLD, None)


def in_writing():
    on_root(WORLD, lambda: make_writable(Path(__file__, "below")))


class Run:
    def fail(self, way):
        way()


def outlives(way):
    run = Run()
    try:
        run.fail(way)
    except (TgssError, RuntimeError):
        reference = weakref.ref(run)
    del run
    return reference() is not None


gc.disable()
ways = (
    on_the_last_rank,
    on_every_rank,
    on_the_root,
    out_of_memory,
    collected,
    in_compiling,
    in_writing,
)
if found := WORLD.gather([way.__name__ for way in ways if outlives(way)]):
    print(found)
