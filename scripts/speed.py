"""Time `adaptive` at δ = 0.5 % beside Newton-CG and L-BFGS, and print the tables of
docs/performance.md. Start it without mpirun, on an idle machine.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from statistics import median

from tgss_fem.cli.environment import limit_threads

FULL = (("2d", 64), ("2d", 256), ("2d", 324), ("2d", 1024), ("unstructured", 499), ("3d", 64))
QUICK = (("2d", 64), ("unstructured", 128))


@cache
def measured(*task: object, ranks: int = 1, repeats: int = 1) -> dict[str, float]:
    """The median of each figure over runs of measure.py."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    launcher = [mpirun, "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, Path(__file__).with_name("measure.py"), *task]
    runs = [json.loads(subprocess.check_output(list(map(str, command)))) for _ in range(repeats)]
    return {key: median(run[key] for run in runs) for key in runs[0]}


def heading(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    texts = [(f"{c:.3g}" if c < 1000 else f"{c:.0f}") if isinstance(c, float) else c for c in cells]
    print("| " + " | ".join(map(str, texts)) + " |", flush=True)


def against_baselines(meshes: tuple[tuple[str, int], ...], repeats: int) -> None:
    heading("mesh", "method", "seconds", "PDE solves", "error", "peak MB", "time over adaptive's")
    for kind, cells in meshes:
        ours = measured("adaptive", kind, cells, repeats=repeats)
        results = {"adaptive": ours}
        for method, name in (("newton_cg", "Newton-CG"), ("lbfgs", "L-BFGS")):
            # MUMPS is left out where it would take minutes: in 3-D, and for L-BFGS's many c.
            slow = kind == "3d" or (cells > 1000 and method == "lbfgs")
            solvers = ("gamg",) if slow else ("mumps", "gamg")
            runs = {solver: measured("baseline", kind, cells, method, solver) for solver in solvers}
            best = min(runs, key=lambda solver, runs=runs: runs[solver]["seconds"])
            results[f"{name}, {best.upper()}"] = runs[best]
        for name, run in results.items():
            figures = (run[key] for key in ("seconds", "solves", "error", "megabytes"))
            row(f"{kind} {cells}", name, *figures, run["seconds"] / ours["seconds"])


def in_forward_solves(meshes: tuple[tuple[str, int], ...], repeats: int) -> None:
    heading(
        "mesh",
        "forward solve, s",
        "inversion in forward solves",
        "share of set-up",
        "2 ranks, s",
        "speed-up",
        "MB a rank",
    )
    for kind, cells in meshes:
        one = measured("adaptive", kind, cells, repeats=repeats)
        two = measured("adaptive", kind, cells, ranks=2, repeats=repeats)
        forward = measured("forward", kind, cells, repeats=repeats)["seconds"]
        row(
            f"{kind} {cells}",
            forward,
            one["seconds"] / forward,
            f"{one['set_up'] / one['seconds']:.0%}",
            two["seconds"],
            one["seconds"] / two["seconds"],
            two["megabytes"],
        )


def steps() -> None:
    heading(
        "mesh",
        "method",
        "ms a step, 1 rank",
        "own reductions",
        "CG's reductions",
        "messages a rank",
    )
    for cells, method in ((64, "tgss-nesterov"), (256, "tgss-nesterov"), (64, "adaptive")):
        one, two = (measured("step", "2d", cells, method, ranks=ranks) for ranks in (1, 2))
        counts = (two[key] for key in ("own_reductions", "petsc_reductions", "messages"))
        row(f"2d {cells}", method, 1000 * one["seconds"], *counts)


def files(sizes: tuple[int, ...]) -> None:
    phases = ("mesh", "read", "locate", "invert", "write")
    heading("nodes and points", *(f"{phase}, s" for phase in phases), "peak MB")
    for cells in sizes:
        with tempfile.TemporaryDirectory() as folder:
            measured("scatter", "2d", cells, folder)
            run = measured("files", "2d", cells, folder)
        row(f"{(cells + 1) ** 2:,}", *(run[phase] for phase in phases), run["megabytes"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small meshes only")
    parser.add_argument("--repeats", type=int, default=3, help="runs of adaptive for each median")
    arguments = parser.parse_args()
    limit_threads()
    meshes = QUICK if arguments.quick else FULL
    against_baselines(meshes, arguments.repeats)
    in_forward_solves(meshes, arguments.repeats)
    steps()
    files((100,) if arguments.quick else (324, 1024))
