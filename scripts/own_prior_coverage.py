"""How often the intervals hold under a stated prior, when the truth is drawn from that prior."""

import argparse
from dataclasses import replace

from tgss_fem.cli.environment import limit_threads, start_mpi


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=40, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    limit_threads()
    start_mpi()

    import numpy as np

    from tgss_fem import Settings
    from tgss_fem.benchmarks.own_priors import KINDS, drawn_problem
    from tgss_fem.benchmarks.robustness import attempt

    sizes = [(kind, {}) for kind in KINDS] + [(kind, {"sd": "estimate"}) for kind in KINDS[:2]]
    for kind, keys in sizes:
        trials = []
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.problems):
            problem = drawn_problem(kind, seed)
            unknowns = {"c": replace(problem.unknowns["c"], **keys)}
            trials.append(attempt(replace(problem, unknowns=unknowns), Settings()))
        held = [trial.coverage or 0.0 for trial in trials]
        print(
            f"{kind}{', size estimated' * bool(keys)}: intervals hold at {np.mean(held):.1%} of "
            f"the nodes, and at {min(held):.0%} at worst; "
            f"{sum(trial.stop_reason == 'discrepancy' for trial in trials)} converge, "
            f"{sum(trial.intervals == 'unreliable' for trial in trials)} are called unreliable",
            flush=True,
        )


if __name__ == "__main__":
    main()
