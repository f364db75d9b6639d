"""Make the paper's two tables and the content of its four figures."""

import argparse
import sys
from pathlib import Path

from tgss_fem.cli import main as tgss
from tgss_fem.cli.environment import limit_threads

NOISE = {"1d": (1e-3, 1e-4, 1e-5), "2d": (0.02, 0.01, 0.005)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="how many, counted from 0")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--figures-only", action="store_true")
    arguments = parser.parse_args()
    limit_threads()
    for case, deltas in {} if arguments.figures_only else NOISE.items():
        flags = [f"--noise={delta}" for delta in deltas]
        flags += [f"--seed={seed}" for seed in range(arguments.seeds)]
        if status := tgss(
            ["benchmark", case, *flags, "--no-plots", f"--out={arguments.out / case}"]
        ):
            return status

    from mpi4py.MPI import COMM_WORLD

    from tgss_fem.benchmarks.figure_data import write_figure_data
    from tgss_fem.cli.progress import say
    from tgss_fem.cli.running import clear_folder, draw

    folder = arguments.out / "figures"
    clear_folder(COMM_WORLD, arguments.out, (folder.name,))
    clear_folder(COMM_WORLD, folder)
    write_figure_data(COMM_WORLD, folder, seed=0)
    draw(COMM_WORLD, [folder], "tgss_fem.benchmarks.figures")
    say(COMM_WORLD, f"The figures are in {folder}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
