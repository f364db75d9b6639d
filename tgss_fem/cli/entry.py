"""Parse the arguments, start MPI, run the command and turn its end into an exit status."""

import sys
from collections.abc import Sequence
from importlib import import_module

from tgss_fem.cli.arguments import parse
from tgss_fem.cli.environment import launcher_rank, limit_threads, start_mpi
from tgss_fem.cli.signals import stop_signals
from tgss_fem.cli.terminal import show
from tgss_fem.errors import TgssError

BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 if the stopping rule was met, 2 for bad input, and 3 if the rule was missed."""
    speaks = launcher_rank() == 0
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parse(words, speaks)
    arguments.words = words
    limit_threads()
    try:
        with stop_signals(caught=arguments.command != "simulate"):
            comm = start_mpi()
            speaks = comm.rank == 0
            import_module("tgss_fem.parallel").guard_parallel_run()
            return import_module(f"tgss_fem.cli.{arguments.command}").run(comm, arguments)
    except TgssError as error:
        if speaks:
            show(f"tgss: {error}", sys.stderr)
        return BAD_INPUT
