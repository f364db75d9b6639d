"""Measure the rows of docs/performance.md, each side by side in one run. Start it without mpirun.

`seconds` are CPU seconds and `wall` is the time that passed. The row `ranks` needs an idle machine.
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

from tgss_fem.cli.environment import limit_threads

# A run of fewer seconds is the median of three.
BRIEF = 2.0
# The cases that are run on several ranks.
SCALED = {
    "square": ("tgss", "paper", 1024, "smooth"),
    "cube": ("tgss", "paper", 64, "smooth", 3),
    "tomography": ("tgss", "tomography", 40),
    "transient": ("tgss", "tomography", 16, 12),
}


@cache
def measured(*task: object, ranks: int = 1, preload: str = "") -> dict[str, float]:
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    launcher = [mpirun, "-n", ranks] if ranks > 1 else []
    launcher += ["env", f"LD_PRELOAD={preload}"] if preload else []
    command = [*launcher, sys.executable, Path(__file__).with_name("measure.py"), *task]
    runs: list[dict[str, float]] = []
    while not runs or (runs[0]["seconds"] < BRIEF and len(runs) < 3):
        runs.append(json.loads(subprocess.check_output(list(map(str, command)))))
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def show(case: str, run: dict[str, float], other: dict[str, float] | None = None) -> None:
    """A run's figures, and its time over the other's."""
    figures = run | ({"ratio": run["seconds"] / other["seconds"]} if other else {})
    texts = (f"{key} {value:.3g}" for key, value in figures.items())
    print(f"{case}: {', '.join(texts)}", flush=True)


def tomography(large: bool) -> None:
    cells = 40 if large else 16
    show(f"{cells}³, 8 sources", run := measured("tgss", "tomography", cells))
    show("  a forward solve", measured("forward", "tomography", cells), run)


def conductivity(large: bool) -> None:
    for cells in (64, 256)[: 1 + large]:
        for sensors in (0, 50):
            both = measured("low_rank", cells, sensors)
            ours = {key[4:]: value for key, value in both.items() if key.startswith("our_")}
            show(f"{cells}², {sensors or 'all'} points, default", ours)
            show("  Gauss-Newton-CG", {k: v for k, v in both.items() if "our_" not in k}, ours)


def precise(large: bool) -> None:
    for cells, noise in ((160, 0.01), (160, 0.001), (512, 0.01))[: 2 + large]:
        show(f"{cells}², {noise:.1%}, sparse steps", peer := measured("sparse_steps", cells, noise))
        for prior in ("none", "smooth"):
            show(f"  {prior}", measured("tgss", "precise", cells, noise, prior), peer)


def experiments(large: bool) -> None:
    for cells in (128, 256)[: 1 + large]:
        show(f"{cells}², 1 source", one := measured("tgss", "sources", cells, 1))
        for count in (10, 32):
            show(f"  {count} sources", measured("tgss", "sources", cells, count), one)


def priors(large: bool) -> None:
    for cells in (256, 1024)[: 1 + large]:
        show(f"{cells}², none", quick := measured("tgss", "paper", cells, "none"))
        show("  smooth", measured("tgss", "paper", cells, "smooth"), quick)


def camera(large: bool) -> None:
    run = measured("camera", width := 640 if large else 160)
    show(f"image of width {width}", run, {"seconds": run["forward"]})
    show("  without pictures", measured("camera", width, "--no-plots"))


def plate(_large: bool) -> None:
    """The whole command with its report, in turn with a bare import. The first round compiles."""

    def wall(*words: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        wall("-m", "tgss_fem", "example", "plate")
        whole = "-m", "tgss_fem", "invert", "plate/problem.toml", "--out", "out"
        rounds = [(wall("-c", "import dolfinx"), wall(*whole)) for _ in range(6)][1:]
    bare, ours = map(statistics.median, zip(*rounds, strict=True))
    show("tgss invert", {"wall": ours, "import": bare, "ratio": ours / bare})


def forecasts(large: bool) -> None:
    cells = 256 if large else 64
    show(f"{cells}², 10 sources", run := measured("tgss", "sources", cells, 10))
    for extra in "quantities", "area", "samples", "design":
        show(f"  with {extra}", measured("forecast", cells, 10, extra), run)


def growth(large: bool) -> None:
    cells = 324 if large else 102
    show(f"{cells}²", small := measured("tgss", "paper", cells, "smooth"))
    finer = measured("tgss", "paper", 1024 if large else 324, "smooth")
    show("  ten times the nodes", finer, small)
    for count in (100, 1_000, 10_000, 100_000)[: 3 + large]:
        fewer = measured("tgss", "paper", 256, "smooth", 2, count // 10) if count > 100 else None
        show(f"256², {count} points", measured("tgss", "paper", 256, "smooth", 2, count), fewer)


def benchmark(large: bool) -> None:
    for cells, dimension in ((64, 2), (256, 2), (1024, 2), (64, 3))[: 4 if large else 2]:
        show(f"{cells}^{dimension}", ours := measured("tgss", "benchmark", cells, dimension))
        show("  a forward solve", measured("forward", "benchmark", cells, dimension), ours)
        coarse = min(cells // 4, 64)
        # MUMPS takes minutes on the large meshes.
        for solver in ("mumps", "gamg")[cells**dimension > 100_000 :]:
            for name, more in (("Newton-CG", ()), ("  with a coarse start", (coarse,))):
                run = measured("baseline", cells, dimension, "newton_cg", solver, *more)
                show(f"  {name}, {solver}", run, ours)
            if cells**dimension < 100_000:
                run = measured("baseline", cells, dimension, "lbfgs", solver)
                show(f"  L-BFGS, {solver}", run, ours)


def transient(large: bool) -> None:
    cells = 64 if large else 32
    for field in (0, 1):
        name = f"{cells}², {'a field' if field else 'constants'}, 1,600 readings"
        show(name, fast := measured("tgss", "logged", cells, 100, field))
        show("  by steps", measured("stepped", "logged", cells, 100, field), fast)
        for count in (1_000, 10_000):
            fewer = measured("tgss", "logged", cells, count // 10, field)
            show(
                f"  {16 * count:,} readings", measured("tgss", "logged", cells, count, field), fewer
            )


def frames(large: bool) -> None:
    show(
        f"one frame of width {(width := 160 if large else 48)}",
        one := measured("tgss", "frames", width, 0),
    )
    show("  100 frames", measured("tgss", "frames", width, 100), one)


def ranks(large: bool) -> None:
    for case, task in (SCALED if large else {"256²": ("tgss", "paper", 256, "smooth")}).items():
        one, two = (measured(*task, ranks=n) for n in (1, 2))
        figures = {"one": one["wall"], "two": two["wall"], "gain": one["wall"] / two["wall"]}
        show(case, figures | {"megabytes": one["megabytes"], "on_two": two["megabytes"]})


def communication(_large: bool) -> None:
    for cells, method in ((64, "tgss-nesterov"), (256, "tgss-nesterov"), (64, "adaptive")):
        run = measured("step_cost", cells, method, ranks=2)
        show(f"{cells}², {method}", {k: v for k, v in run.items() if k != "seconds"})


if __name__ == "__main__":
    every = tomography, conductivity, precise, experiments, priors, camera, growth, benchmark
    rows = {
        row.__name__: row
        for row in (*every, plate, forecasts, transient, frames, ranks, communication)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(rows)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small meshes only")
    arguments = parser.parse_args()
    if strangers := [name for name in arguments.rows if name not in rows]:
        parser.error(f"there is no row {strangers[0]!r}; choose from {', '.join(rows)}")
    limit_threads()
    for name in arguments.rows or rows:
        print(f"\n{name}")
        rows[name](not arguments.quick)
