"""Run a method on seeded random problems: how it ends, its error, and how often its intervals hold.

Under mpirun the ranks share the problems out. One in four has an unknown diffusion.
"""

import argparse
from collections import Counter
from dataclasses import replace

from tgss_fem import METHODS, Settings
from tgss_fem.cli.environment import limit_threads, start_mpi


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", choices=METHODS, default="adaptive")
    parser.add_argument("--prior", choices=("smooth", "sharp", "none"))
    parser.add_argument("--unbounded", action="store_true", help="leave out lower = 0 for c")
    parser.add_argument("--notes", action="store_true", help="print each run's notes")
    parser.add_argument(
        "--sigma-factor", type=float, default=1.0, help="multiplies the stated σ; 0 leaves it out"
    )
    arguments = parser.parse_args()
    limit_threads()
    world = start_mpi()

    from mpi4py import MPI

    import numpy as np

    from tgss_fem import InputError
    from tgss_fem.benchmarks.robustness import attempt, random_problem

    trials = []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    for seed in seeds[world.rank :: world.size]:
        problem, traits = random_problem(MPI.COMM_SELF, seed, diffusion := seed % 4 == 3)
        (experiment,) = problem.experiments
        stated = replace(experiment, sigma=arguments.sigma_factor * experiment.sigma or None)
        if diffusion:
            keys = {"unknowns": {"k": replace(problem.unknowns["k"], prior=arguments.prior)}}
        else:
            keys = {"prior": arguments.prior, "lower": None if arguments.unbounded else 0.0}
        try:
            trial = attempt(
                replace(problem, experiments=[stated], **keys), Settings(method=arguments.method)
            )
        except InputError as refusal:
            print(f"{seed:5} {refusal}", flush=True)
            continue
        trials.append(trial)
        held = "" if trial.coverage is None else f", held at {trial.coverage:4.0%}"
        print(
            f"{seed:5} {'D' if diffusion else 'c'} {traits.dimension}-D "
            f"{'sharp ' if traits.sharp else 'smooth'} contrast {traits.contrast:4.1f}, "
            f"level {traits.level:6.1f}, noise {traits.noise:6.2%}, sensors "
            f"{traits.sensors or 'all':>4}: error {trial.error:.3f} (start {trial.start_error:.3f})"
            f"{held}, {trial.seconds:.1f} s, {trial.stop_reason}",
            *(f"\n        {note}" for note in trial.notes if arguments.notes),
            flush=True,
        )

    trials = world.allreduce(trials)
    to_start = np.array([trial.error / trial.start_error for trial in trials])
    reasons = Counter(str(trial.stop_reason) for trial in trials)
    named = sum(any("]: sigma is too" in note for note in trial.notes) for trial in trials)
    lines = [
        f"{len(trials)} problems: {dict(reasons.most_common())}; {named} say that sigma is wrong",
        f"error: median {np.median([trial.error for trial in trials]):.3f}; over the start's: "
        f"median {np.median(to_start):.2f}, worst {to_start.max():.2f}",
    ]
    if held := [trial.coverage for trial in trials if trial.coverage is not None]:
        lines.append(
            f"intervals hold at {np.median(held):.0%} of the nodes in the median, at 70 % or more "
            f"in {np.mean(np.array(held) >= 0.7):.0%} of the problems, "
            f"and at {min(held):.0%} at worst"
        )
    if world.rank == 0:
        print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
