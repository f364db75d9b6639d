"""Studies of quantities on seeded random problems, whose data are synthetic.

coverage: how often their intervals hold, from Laplace's approximation or with --mcmc from a chain.
design: how much designed sensors lower a forecast's error, beside random ones and the promise.
speed: what ten quantities, 100 samples and a design among 10,000 candidates add to a run.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tgss_fem.cli.environment import limit_threads, start_mpi

# The design study adds so many sensors to so many.
SENSORS, NEW = 15, 3


def coverage(comm: Any, seeds: range, arguments: argparse.Namespace) -> None:
    import numpy as np

    from tgss_fem import invert, mcmc
    from tgss_fem.benchmarks import forecasts

    rows, reliable = [], []
    for seed in seeds:
        problem, text = forecasts.with_questions(comm, seed)
        if problem.mesh.topology.dim > arguments.dimensions:
            continue
        truth, result = (
            forecasts.true_answers(problem, forecasts.data_fineness(problem)),
            invert(problem),
        )
        result = mcmc(result, arguments.mcmc) if arguments.mcmc else result
        found = result.quantities.items()
        rows.append(
            {
                name: each.low is not None and each.low <= truth[name] <= each.high
                for name, each in found
            }
        )
        reliable.append(result.intervals == "reliable")
        missed = "".join(f", {name} missed" for name, holds in rows[-1].items() if not holds)
        print(f"{seed:5} {text}: {result.intervals}{missed} {result.mcmc or ''}", flush=True)
    print(f"\n{len(rows)} problems, of which {sum(reliable)} are called reliable")
    for kind, names in forecasts.KINDS.items():
        held = np.array([[row[name] for name in names] for row in rows])
        print(
            f"{kind}: {held.mean():.1%} of {held.size} intervals hold; {held[reliable].mean():.1%} "
            f"where they are called reliable; the worst kind {held.mean(axis=0).min():.1%}"
        )


def design(comm: Any, seeds: range, arguments: argparse.Namespace) -> None:
    import numpy as np

    from tgss_fem.benchmarks.forecasts import designed_and_random

    rows = []
    for seed in seeds:
        found = designed_and_random(comm, seed, SENSORS, NEW)
        rows.append({name: value / found["sd"] for name, value in found.items()})
        print(
            f"{seed:5}", *(f"{name} {value:6.2f}" for name, value in rows[-1].items()), flush=True
        )
    print("\nin units of each forecast's standard deviation before the new sensors:")
    for name in "before", "random", "designed", "promised":
        sizes = np.abs([row[name] for row in rows])
        print(
            f"{name}: root mean square {np.sqrt(np.mean(sizes**2)):.2f}, median "
            f"{np.median(sizes):.2f}"
        )


def speed(comm: Any, seeds: range, arguments: argparse.Namespace) -> None:
    import numpy as np

    import tgss_fem
    from tgss_fem.benchmarks import forecasts

    def seconds(job: Callable[..., Any], *words: Any, **keys: Any) -> float:
        times = []
        for _ in range(2):  # the first may compile
            began = time.process_time()
            job(*words, **keys)
            times.append(time.process_time() - began)
        return min(times)

    for seed in seeds:
        problem, text = forecasts.with_questions(comm, seed)
        if problem.mesh.topology.dim != 2:
            continue
        problem, random = forecasts.refined(problem, arguments.refine), np.random.default_rng(seed)
        smooth = {name: each for name, each in problem.quantities.items() if name != "area"}
        smooth |= {str(n): replace(smooth["forecast"], at=random.random(2)) for n in range(4)}
        with_area = dict(list(smooth.items())[:9], area=problem.quantities["area"])
        plain = replace(problem, quantities={}, scenarios=())
        run, posterior = seconds(tgss_fem.invert, plain), tgss_fem.invert(plain).posterior
        assert posterior is not None
        jobs = {
            "ten quantities": seconds(tgss_fem.invert, replace(problem, quantities=smooth)),
            "with an area": seconds(tgss_fem.invert, replace(problem, quantities=with_area)),
            "100 samples": run + seconds(posterior.sample, 100),
            "design": seconds(
                tgss_fem.design,
                replace(problem, quantities={}),
                smooth["forecast"],
                2,
                candidates=random.random((10_000, 2)),
            ),
        }
        ratios = ", ".join(f"{name} {each / run:.2f}" for name, each in jobs.items())
        print(f"{seed:5} {text}: a run takes {run:.2f} s; over that: {ratios}", flush=True)


def main() -> None:
    studies = {each.__name__: each for each in (coverage, design, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--problems", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--mcmc", type=int, metavar="STATES")
    parser.add_argument("--dimensions", type=int, default=3, help="leave out problems with more")
    parser.add_argument(
        "--refine", type=int, default=4, help="for speed: the cells are 32 times this"
    )
    arguments = parser.parse_args()
    limit_threads()
    if (comm := start_mpi()).size > 1:
        raise SystemExit("run this study on one rank")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    studies[arguments.study](comm, seeds, arguments)


if __name__ == "__main__":
    main()
