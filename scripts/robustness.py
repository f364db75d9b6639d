"""Run a method on seeded random problems, beside the best iterate of a long Nesterov run.

Under mpirun the ranks share the problems out. Exits with 1 if a run diverges or ends more than
10 % worse than its start.
"""

import argparse
import sys
from collections import Counter
from dataclasses import replace

from tgss_fem import METHODS, Settings
from tgss_fem.cli.environment import limit_threads, start_mpi


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", choices=METHODS, default="adaptive")
    parser.add_argument("--momentum", choices=("nesterov", "coupling", "dbts"))
    parser.add_argument("--nesterov-steps", type=int, default=1000)
    parser.add_argument(
        "--sigma-factor", type=float, default=1.0, help="multiplies the stated σ; 0 leaves it out"
    )
    arguments = parser.parse_args()
    limit_threads()
    world = start_mpi()

    from mpi4py import MPI

    import numpy as np

    from tgss_fem import InputError, StopReason
    from tgss_fem.benchmarks.robustness import attempt, best_nesterov_error, random_problem

    settings, rows = Settings(method=arguments.method, momentum=arguments.momentum), []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    for seed in seeds[world.rank :: world.size]:
        problem, traits = random_problem(MPI.COMM_SELF, seed)
        (experiment,) = problem.experiments
        stated = replace(experiment, sigma=arguments.sigma_factor * experiment.sigma or None)
        try:
            trial = attempt(replace(problem, experiments=[stated]), settings)
        except InputError as refusal:
            print(f"{seed:4} {refusal}", flush=True)
            continue
        best = best_nesterov_error(problem, arguments.nesterov_steps)
        rows.append((trial, best))
        print(
            f"{seed:4} {traits.dimension}-D {'sharp ' if traits.sharp else 'smooth'} "
            f"contrast {traits.contrast:4.1f}, cL² {traits.level:6.1f}, noise {traits.noise:6.2%}, "
            f"sensors {traits.sensors or 'all':>4}: error {trial.error:.3f} (start "
            f"{trial.start_error:.3f}, Nesterov {best:.3f}), {trial.pde_solves} solves, "
            f"{trial.stop_reason}",
            flush=True,
        )

    rows = world.allreduce(rows)
    to_best = np.array([trial.error / best for trial, best in rows])
    to_start = np.array([trial.error / trial.start_error for trial, _ in rows])
    reasons = Counter(str(trial.stop_reason) for trial, _ in rows)
    if world.rank == 0:
        print(
            f"\n{len(rows)} problems: {dict(reasons.most_common())}\n"
            f"error over Nesterov's best: median {np.median(to_best):.2f}, "
            f"90th percentile {np.quantile(to_best, 0.9):.2f}, worst {to_best.max():.2f}\n"
            f"error over the start's: median {np.median(to_start):.2f}, "
            f"worst {to_start.max():.2f}\n"
            f"PDE solves: median {np.median([trial.pde_solves for trial, _ in rows]):g}"
        )
    return int(to_start.max() > 1.1 or StopReason.DIVERGED in reasons)


if __name__ == "__main__":
    sys.exit(main())
