"""Parse the arguments, start MPI, run the command and turn its end into an exit status."""

import math
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from tgss_fem.cli.arguments import parse
from tgss_fem.cli.environment import launcher_rank, limit_threads, start_mpi
from tgss_fem.cli.signals import stop_signals
from tgss_fem.cli.terminal import show
from tgss_fem.errors import LoneFailure, OutOfMemoryError, TgssError
from tgss_fem.memory import shortage_behind

if TYPE_CHECKING:
    from tgss_fem.parallel import Comm

BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 if the stopping rule was met, 2 for bad input, and 3 if the rule was missed."""
    speaks = launcher_rank() == 0
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parse(words, speaks)
    arguments.words = words
    limit_threads()
    spare = None
    try:
        with stop_signals(caught=arguments.command in ("invert", "benchmark")):
            comm = start_mpi()
            speaks, spare = comm.rank == 0, _spare_world()
            return _run(comm, arguments)
    except (Exception, LoneFailure) as error:
        shortage = shortage_behind(error)
        if shortage is None and not isinstance(error, TgssError):
            raise
        if shortage is not None and spare is not None and spare.size > 1:
            _end_all_ranks(spare, shortage)
        elif speaks:
            show(f"tgss: {shortage or error}", sys.stderr)
        return BAD_INPUT


def _run(comm: "Comm", arguments: Namespace) -> int:
    import_module("tgss_fem.parallel").guard_parallel_run()
    command = import_module(f"tgss_fem.cli.{arguments.command}")
    locks, folder = import_module("tgss_fem.io.locks"), arguments.out
    with nullcontext(True) if folder is None else locks.holding_folder(comm, folder) as locked:
        if not locked and comm.rank == 0:
            note = "is on a file system without locks; see that no other run writes there."
            show(f"Note: {folder} {note}", sys.stdout)
        return command.run(comm, arguments)


@cache
def _spare_world() -> "Comm":
    """MPICH's abort sends messages, which must not meet a call that other ranks are waiting in."""
    return import_module("mpi4py.MPI").COMM_WORLD.Dup()


def _end_all_ranks(comm: "Comm", shortage: OutOfMemoryError) -> None:
    """The other ranks know nothing of it, and may be waiting for this one in any call."""
    # If many run out at once, the lowest ends the run before most have repeated its message.
    time.sleep(math.log2(1 + comm.rank))
    show(f"tgss: on rank {comm.rank}, {shortage}", sys.stderr)
    import_module("tgss_fem.parallel").abort(comm, BAD_INPUT)
