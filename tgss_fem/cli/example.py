"""`tgss example`."""

import shlex
from argparse import Namespace

from tgss_fem.cli.progress import say
from tgss_fem.cli.simulate import write_synthetic
from tgss_fem.io.synthetic.examples import examples, write_example
from tgss_fem.parallel import Comm, from_root


def run(comm: Comm, arguments: Namespace) -> int:
    if arguments.name is None:
        lines = (f"{name:8} {summary}" for name, summary in examples().items())
        say(comm, *lines, "Write one, with its synthetic data: tgss example NAME [DIR]")
        return 0
    problem = from_root(comm, lambda: write_example(arguments.name, arguments.out))
    say(comm, f"{problem}: the problem file, with its mesh beside it")
    write_synthetic(comm, problem, folder=None, seed=0)
    words = shlex.join([str(problem), "--out", str(problem.parent / "result")])
    say(comm, f"Next: tgss check {words}", f"Then: tgss invert {words}")
    return 0
