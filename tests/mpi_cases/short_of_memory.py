"""Run `tgss` with the last rank's address space capped from the moment that a function is called.

Arguments: the function's module, its name, the megabytes left to take, and the command's words.
"""

import resource
import sys
from importlib import import_module
from pathlib import Path

from tgss_fem.cli import main
from tgss_fem.cli.environment import start_mpi

module_name, name, megabytes, *words = sys.argv[1:]
resource.setrlimit(resource.RLIMIT_AS, (10**11, 10**11))  # the start prepares for a cap
world = start_mpi()
module = import_module(module_name)
function = getattr(module, name)


def capped(*arguments, **options):
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    cap = pages * resource.getpagesize() + int(megabytes) * 10**6
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    return function(*arguments, **options)


if world.rank == world.size - 1:
    setattr(module, name, capped)
sys.exit(main(words))
