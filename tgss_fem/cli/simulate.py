"""`tgss simulate`."""

import shlex
from argparse import Namespace

import numpy as np

from tgss_fem.cli.progress import say
from tgss_fem.io.locks import holding_file
from tgss_fem.io.problem.loading import naming
from tgss_fem.io.problem.reading import read_problem_file
from tgss_fem.io.synthetic.files import plan, write_data, write_problem
from tgss_fem.io.synthetic.simulation import simulate
from tgss_fem.parallel import Comm, from_root, on_root


def run(comm: Comm, arguments: Namespace) -> int:
    file = from_root(comm, lambda: read_problem_file(arguments.problem, simulate=True))
    paths, problem = from_root(comm, lambda: plan(file, arguments.out))

    def write() -> None:
        entries = []
        for path, entry, data in zip(paths, file.experiment, simulated, strict=True):
            entries.append(write_data(path, entry, data))
            noise = f"noise of sigma = {entry.sigma}" if entry.sigma else "no noise"
            say(
                comm,
                f"{path}: {np.isfinite(data.values).sum():,} synthetic measurements with {noise}",
            )
        if problem is not None:
            write_problem(problem, file, entries, arguments.seed)

    notes: list[str] = []
    with holding_file(comm, paths[0]):
        with naming(file.path):
            simulated = list(simulate(comm, file, arguments.seed, notes))
        on_root(comm, write)
    say(
        comm,
        *(f"Note: {note}" for note in notes),
        f"Next: tgss invert {shlex.quote(str(problem or file.path))}",
    )
    return 0
