"""Run a method on seeded random problems: how it ends, its error, and how often its intervals hold.

The studies are one unknown field, of which one in four is a diffusion; a field with one to three
constants; two fields; an image with blurred noise; and pumping tests. Under mpirun the ranks share
the problems out.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tgss_fem import METHODS, Settings
from tgss_fem.cli.environment import limit_threads, start_mpi

STUDIES = "field", "constants", "two-fields", "blurred", "transient"
# A problem is well determined if each constant's interval is narrower than this share of its truth.
# The bias b is left out of that, as it is near 0.
NARROW = 0.5


def drawn(arguments: argparse.Namespace, seed: int) -> tuple[Any, Any, str]:
    """A problem, the one that it is compared with or None, and its description."""
    from mpi4py import MPI

    from tgss_fem.benchmarks import robustness, several_unknowns, transient

    if arguments.study == "blurred":
        white, blurred, text = robustness.with_blurred_noise(MPI.COMM_SELF, seed)
        return blurred, white, text
    if arguments.study == "transient":
        problem, text = transient.pumping_tests(MPI.COMM_SELF, seed)
        return problem, None, text
    if arguments.study == "constants":
        problem, text = several_unknowns.field_and_constants(MPI.COMM_SELF, seed)
        return problem, several_unknowns.with_constants_known(problem), text
    if arguments.study == "two-fields":
        problem, text = several_unknowns.two_fields(MPI.COMM_SELF, seed)
        return problem, None, text
    problem, traits = robustness.random_problem(MPI.COMM_SELF, seed, diffusion := seed % 4 == 3)
    if diffusion:
        keys = {"unknowns": {"k": replace(problem.unknowns["k"], prior=arguments.prior)}}
    else:
        keys = {"prior": arguments.prior, "lower": None if arguments.unbounded else 0.0}
    text = (
        f"{'D' if diffusion else 'c'} {traits.dimension}-D "
        f"{'sharp ' if traits.sharp else 'smooth'} contrast {traits.contrast:4.1f}, "
        f"level {traits.level:6.1f}, noise {traits.noise:6.2%}, sensors "
        f"{traits.sensors or 'all':>4}"
    )
    return replace(problem, **keys), None, text


def summary(trials: list[Any], others: list[Any]) -> Iterator[str]:
    import numpy as np

    to_start = np.array([trial.error / trial.start_error for trial in trials])
    reasons = Counter(str(trial.stop_reason) for trial in trials)
    named = sum(any(": sigma is too" in note for note in trial.notes) for trial in trials)
    flagged = np.array([trial.intervals == "unreliable" for trial in trials])
    yield f"{len(trials)} problems: {dict(reasons.most_common())}; {named} say that sigma is wrong"
    yield (
        f"error: median {np.median([trial.error for trial in trials]):.3f}; over the start's: "
        f"median {np.median(to_start):.2f}, worst {to_start.max():.2f}"
    )
    if fields := [
        (t.coverage, flag)
        for t, flag in zip(trials, flagged, strict=True)
        if t.coverage is not None
    ]:
        held, warned = map(np.array, zip(*fields, strict=True))
        yield (
            f"intervals hold at {np.median(held):.0%} of the nodes in the median, at 70 % or more "
            f"in {np.mean(held >= 0.7):.0%} of the problems, and at {held.min():.0%} at worst"
        )
        yield (
            f"{flagged.sum()} are called unreliable; {np.sum((held < 0.7) & ~warned)} hold at "
            "under 70 % and are not"
        )
    if any(trial.constants for trial in trials):
        yield from of_constants(trials)
    if others:
        for key in ("error", "seconds"):
            ours, theirs = (np.array([getattr(t, key) for t in each]) for each in (trials, others))
            yield (
                f"{key} over the comparison's: median {np.median(ours / theirs):.2f}, worst "
                f"{np.max(ours / theirs):.2f}, of the sums {ours.sum() / theirs.sum():.2f}, of the "
                f"medians {np.median(ours) / np.median(theirs):.2f}"
            )


def of_constants(trials: list[Any]) -> Iterator[str]:
    groups = {
        "all": trials,
        "reliable": [trial for trial in trials if trial.intervals == "reliable"],
        "with no smooth field": [trial for trial in trials if trial.coverage is None],
    }
    for name, group in groups.items():
        if held := [holds for trial in group for holds, _ in trial.constants.values()]:
            yield f"constants, {name}: {sum(held) / len(held):.1%} of {len(held)} intervals hold"
    narrow = [t for t in trials if all(w < NARROW for n, (_, w) in t.constants.items() if n != "b")]
    flagged = sum(trial.intervals == "unreliable" for trial in narrow)
    yield f"{flagged} of {len(narrow)} well-determined problems are called unreliable"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", choices=STUDIES, default="field")
    parser.add_argument("--problems", type=int, default=120)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", choices=METHODS, default="adaptive")
    parser.add_argument("--against", choices=METHODS, help="compare with this method")
    parser.add_argument("--prior", choices=("smooth", "sharp", "none"), help="for one field")
    parser.add_argument("--unbounded", action="store_true", help="leave out lower = 0 for c")
    parser.add_argument("--notes", action="store_true", help="print each run's notes")
    parser.add_argument(
        "--sigma-factor", type=float, default=1.0, help="multiplies the stated σ; 0 leaves it out"
    )
    arguments = parser.parse_args()
    limit_threads()
    world = start_mpi()

    from tgss_fem import InputError
    from tgss_fem.benchmarks.robustness import attempt

    trials, others, settings = [], [], Settings(method=arguments.method)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    for seed in seeds[world.rank :: world.size]:
        problem, other, text = drawn(arguments, seed)
        stated = [
            replace(e, sigma=arguments.sigma_factor * e.sigma or None) for e in problem.experiments
        ]
        try:
            trials.append(trial := attempt(replace(problem, experiments=stated), settings))
        except InputError as refusal:
            print(f"{seed:5} {refusal}", flush=True)
            continue
        if arguments.against:
            other = replace(problem, experiments=stated)
        method = arguments.against or arguments.method
        others += [attempt(other, Settings(method=method))] if other else []
        held = "" if trial.coverage is None else f", held at {trial.coverage:4.0%}"
        missed = "".join(f", {n} missed" for n, (holds, _) in trial.constants.items() if not holds)
        compared = f" ({others[-1].error:.3f} in {others[-1].seconds:.1f} s)" if other else ""
        print(
            f"{seed:5} {text}: error {trial.error:.3f} (start {trial.start_error:.3f}){held}"
            f"{missed}, {trial.seconds:.1f} s{compared}, {trial.stop_reason}, {trial.intervals}",
            *(f"\n        {note}" for note in trial.notes if arguments.notes),
            flush=True,
        )
    trials, others = world.allreduce(trials), world.allreduce(others)
    if world.rank == 0 and trials:
        print("", *summary(trials, others), sep="\n")


if __name__ == "__main__":
    main()
