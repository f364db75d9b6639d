"""Make the paper's two tables and the content of its four figures."""

import argparse
import sys
from pathlib import Path

from tgss_fem.cli import main as tgss
from tgss_fem.cli.environment import limit_threads, start_mpi


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="how many, counted from 0")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--figures-only", action="store_true")
    arguments = parser.parse_args()
    limit_threads()
    world = start_mpi()

    from tgss_fem.benchmarks.figure_data import write_figure_data
    from tgss_fem.benchmarks.problems import CASES
    from tgss_fem.cli.running import clear_folder, draw

    for case in () if arguments.figures_only else ("1d", "2d"):
        flags = [f"--noise={delta}" for delta in CASES[case].deltas]
        flags += [f"--seed={seed}" for seed in range(arguments.seeds)]
        flags += ["--no-plots", f"--out={arguments.out / case}"]
        if status := tgss(["benchmark", case, *flags]):
            return status

    folder = arguments.out / "figures"
    clear_folder(world, arguments.out, (folder.name,))
    clear_folder(world, folder)
    write_figure_data(world, folder, seed=0)
    draw(world, [folder], "tgss_fem.benchmarks.figures")
    return 0


if __name__ == "__main__":
    sys.exit(main())
