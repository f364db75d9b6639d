"""`tgss simulate`."""

import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np

from tgss_fem.cli.progress import say
from tgss_fem.io.locks import holding_file
from tgss_fem.io.problem.loading import naming
from tgss_fem.io.problem.reading import read_problem_file
from tgss_fem.io.results.wording import percent
from tgss_fem.io.synthetic.files import plan, write_data, write_observed, write_problem
from tgss_fem.io.synthetic.simulation import observed_tables, simulate
from tgss_fem.parallel import Comm, from_root, on_root


def run(comm: Comm, arguments: Namespace) -> int:
    problem = write_synthetic(comm, arguments.problem, arguments.out, arguments.seed)
    say(comm, f"Next: tgss invert {shlex.quote(str(problem))}")
    return 0


def write_synthetic(comm: Comm, source: Path, folder: Path | None, seed: int) -> Path:
    """Make and write the data; returns the problem file that inverts them."""
    file = from_root(comm, lambda: read_problem_file(source, simulate=True))
    paths, problem = from_root(comm, lambda: plan(file, folder))

    def write() -> None:
        entries = []
        for own, entry, data in zip(paths, file.experiment, simulated.experiments, strict=False):
            entries.append(write_data(own, entry, data, file.model.time_unit))
            names = ", ".join(map(str, own))
            parts = [f"sigma = {entry.sigma}"] if entry.sigma else []
            if entry.relative_sigma is not None:
                parts.append(f"{percent(entry.relative_sigma)} of the reading")
            noise = f"noise of {' and '.join(parts)}" if parts else "no noise"
            say(
                comm,
                f"{names}: {np.isfinite(data.values).sum():,} synthetic measurements with {noise}",
            )
        observed, tables = {}, observed_tables(file)
        for (path,), (name, data) in zip(
            paths[len(entries) :], simulated.observed.items(), strict=True
        ):
            observed[name] = write_observed(path, tables[name], data)
            say(comm, f"{path}: {np.isfinite(data.values).sum():,} synthetic values of {name}")
        for number, values in enumerate(simulated.totals, start=1):
            for count, value in enumerate(values, start=1):
                say(comm, f"experiment[{number}].total[{count}]: a synthetic flow of {value:.6g}")
        if problem is not None:
            write_problem(problem, file, entries, simulated.totals, observed, seed)

    with holding_file(comm, paths[0][0]):
        with naming(file.path):
            simulated = simulate(comm, file, seed)
        on_root(comm, write)
    for note in simulated.notes:
        say(comm, f"Note: {note}")
    return problem or file.path
