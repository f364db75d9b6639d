"""The peak memory of method = "tgss" as its steps go on, for data that resolve little or much.

Each noise level has a process of its own. The data are synthetic, at every node of a square.
"""

import argparse
import resource
import subprocess
import sys

from tgss_fem.cli.environment import limit_threads, start_mpi


def measure(cells: int, sigma: float, steps: int) -> None:
    limit_threads()
    comm = start_mpi()

    from dataclasses import replace

    from tgss_fem import Inversion, Settings
    from tgss_fem.benchmarks.problems import CASES, Benchmark

    def peak() -> str:
        unit = 1e6 if sys.platform == "darwin" else 1e3
        return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit:,.0f} MB"

    benchmark = Benchmark(CASES["2d"], CASES["2d"].mesh(comm, cells))
    problem = replace(benchmark.problem(0, sigma=sigma), lower=0.0)
    inversion = Inversion(problem, Settings(method="tgss", max_iterations=steps))
    for record in inversion:
        if record.iteration.bit_count() == 1:
            print(f"sigma {sigma:g}, step {record.iteration}: {peak()}", flush=True)
    result = inversion.result()
    print(
        f"sigma {sigma:g}: {peak()} with the result; {result.stop_reason} after "
        f"{result.iterations} steps and {result.seconds:.0f} s, error {result.relative_error:.4f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1024)
    parser.add_argument("--sigma", type=float, nargs="+", default=[0.1, 1e-4])
    parser.add_argument("--steps", type=int, default=64)
    given = parser.parse_args()
    if len(given.sigma) == 1:
        measure(given.cells, given.sigma[0], given.steps)
        return
    for sigma in given.sigma:
        subprocess.run([sys.executable, *sys.argv, "--sigma", str(sigma)], check=True)


if __name__ == "__main__":
    main()
