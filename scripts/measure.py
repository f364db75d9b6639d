"""One measurement for speed.py, in a process of its own so that its peak memory is its own.

Usage: measure.py TASK ARGUMENT..., with a function below as the task. Prints one JSON line. Times
are CPU seconds, but for `wall`. Each task first runs on a tiny mesh, which leaves out start-up.
"""

import ctypes
import gc
import io
import json
import os
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import baselines
import dolfinx
import low_rank_baseline
import numpy as np
import workloads
from scipy import sparse

from tgss_fem import Experiment, Problem, Quantity, Settings, design, invert, load_problem
from tgss_fem.benchmarks.problems import CASES
from tgss_fem.cli import main
from tgss_fem.fem.nodes import Nodes
from tgss_fem.inverse.run import Run
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.physics.model import Model
from tgss_fem.physics.transient.evolution import always_stepped

COMM, TINY = MPI.COMM_WORLD, 8
Figures = dict[str, Any]


def counters() -> dict[str, float]:
    """What mpi_counters.c has counted on this rank so far; nothing unless it is loaded."""
    try:
        seconds, messages, collectives = (
            ctypes.c_double.in_dll(ctypes.CDLL(None), f"counted_{name}").value
            for name in ("seconds", "messages", "collectives")
        )
    except ValueError:
        return {}
    return {"work": time.process_time() - seconds, "messages": messages, "collectives": collectives}


@contextmanager
def timed() -> Iterator[Figures]:
    figures: Figures = {}
    gc.collect()  # or the garbage of the start-up would be collected at some random moment
    COMM.barrier()
    cpu, wall = time.process_time() + sum(os.times()[2:4]), time.perf_counter()
    before = counters()
    yield figures
    figures |= {k: COMM.allreduce(now - before[k], MPI.MAX) for k, now in counters().items()}
    figures["seconds"] = time.process_time() + sum(os.times()[2:4]) - cpu
    figures["wall"] = time.perf_counter() - wall


def _inverted(problem: Problem) -> tuple[Figures, Any]:
    with timed() as figures:
        result = invert(problem)
    found = result.unknowns.get("T") or next(iter(result.unknowns.values()))
    figures |= {"error": result.relative_error, "converged": result.converged}
    figures["solves"] = result.pde_solves + result.report_solves
    for error in filter(None, result.time_errors[:1]):
        figures |= {error.method: error.count, "time_error": error.over_sigma}
        with timed() as once:
            next(result.u_at(result.times[0][-1:]))
        figures["one_solve"] = once["seconds"]
    if found.low is not None and found.shape == "field":
        low, truth, high = (each.x.array for each in (found.low, found.truth, found.high))
        figures["coverage"] = np.mean((low <= truth) & (truth <= high))
        figures["width"] = np.mean(np.log(high / low))
    return figures, found


def tgss(workload: str, cells: int, *more: Any) -> Figures:
    """The whole of `invert`, from the mesh and the data to the result with its report."""
    make = getattr(workloads, workload)
    invert(make(TINY, *more))
    return _inverted(make(cells, *more))[0]


def forecast(cells: int, count: int, extra: str) -> Figures:
    """A run of `sources` with ten quantities, with those and an area, with 100 samples, or with a
    design of two sensors among 10,000 candidates.
    """
    places = np.random.default_rng(0).uniform(-1, 1, (10_000, 2))
    quantities = {str(n): Quantity(value="u", at=places[n], experiment="new") for n in range(6)}
    quantities |= {f: Quantity(integral=f) for f in ("c", "u", "c * u", "log(c)")}
    quantities |= {"area": Quantity(integral="c > 1.5")} if extra == "area" else {}
    for size in TINY, cells:
        problem = workloads.sources(size, count)
        asking = replace(problem, scenarios=[Experiment(source="1 + x", name="new")])
        with timed() as figures:
            if extra == "samples":
                invert(problem).posterior.sample(100)
            elif extra == "design":
                design(asking, quantities["0"], 2, candidates=places)
            else:
                invert(replace(asking, quantities=quantities))
    return figures


def stepped(workload: str, cells: int, *more: Any) -> Figures:
    """The same with time steps in the place of shifts, for the same data."""
    problems = [getattr(workloads, workload)(size, *more) for size in (TINY, cells)]
    with always_stepped():
        return [_inverted(each)[0] for each in problems][-1]


def _forward_seconds(problem: Problem) -> float:
    """From the mesh to u, with assembly and set-up, at the tolerance that the inversion uses."""
    solves = Run(problem, Settings()).model.physics.solves
    with timed() as figures:
        model = Model(BuiltinStatement(problem, Nodes.on(problem.mesh)))
        model.physics.solves.state_tolerance = solves.state_tolerance
        model.physics.at({block.name: block.truth for block in model.unknowns})
    return figures["seconds"]


def forward(workload: str, cells: int, *more: Any) -> Figures:
    return {"seconds": _forward_seconds(getattr(workloads, workload)(cells, *more))}


def camera(width: int, *flags: str) -> Figures:
    """The whole of `tgss invert` on an image."""
    for size in (TINY, width):
        with tempfile.TemporaryDirectory() as folder:
            path, out = workloads.write_camera(Path(folder), size), Path(folder, "out")
            with timed() as figures, redirect_stdout(io.StringIO()):
                status = main(["invert", str(path), "--out", str(out), *flags])
            error = json.loads((out / "summary.json").read_text())["relative_error"]
            figures |= {"error": error, "converged": status == 0}
            figures["forward"] = _forward_seconds(load_problem(path)[0])
    return figures


def _error(space: Any, values: np.ndarray, truth: Any) -> float:
    nodes = Nodes(space)
    mass, exact = nodes.mass.array_r, truth(space.tabulate_dof_coordinates().T)
    return float(np.sqrt(mass @ (values - exact) ** 2 / (mass @ exact**2)))


def baseline(cells: int, dimension: int, method: str, solver: str, coarse: int = 0) -> Figures:
    """On the paper's problem, perhaps with a start from a mesh of `coarse` cells a side."""
    problem = workloads.benchmark(cells, dimension)
    data, delta = problem.experiments[0].data, problem.noise_norm
    small = dolfinx.fem.functionspace(CASES[f"{dimension}d"].mesh(COMM, coarse or 1), ("P", 1))
    forms, small_forms = baselines.Forms.on(data.function_space), baselines.Forms.on(small)
    with timed() as figures:
        values, pde = data.x.petsc_vec, baselines.Pde(forms, solver)
        start = [baselines.coarse_start(small_forms, forms, values, delta)] if coarse else []
        c = getattr(baselines, method)(pde, values, delta, *start)
    return figures | {"error": _error(data.function_space, c.array_r, problem.truth)}


def sparse_steps(cells: int, noise: float) -> Figures:
    problem = workloads.precise(cells, noise, "none")
    (experiment,) = problem.experiments
    forms = baselines.Forms.on(space := experiment.data.function_space)
    with timed() as figures:
        c = baselines.sparse_gauss_newton(forms, experiment.data.x.array, experiment.sigma)
    return figures | {"error": _error(space, c, problem.truth)}


def low_rank(cells: int, sensors: int) -> Figures:
    """Our run, and then the baseline with the prior and the rank that ours found."""
    invert(workloads.conductivity(TINY, sensors))
    ours, found = _inverted(problem := workloads.conductivity(cells, sensors))
    (experiment,), prior, space = problem.experiments, found.prior, found.value.function_space
    (channel,) = Run(problem, Settings()).fitting.operator.channels
    forms, mat = low_rank_baseline.Forms(space), channel.sensors.matrix
    if mat is None:
        observer, data = sparse.eye_array(len(forms.m.x.array)), experiment.data.x.array
    else:
        observer = sparse.csr_array(mat.mat.getValuesCSR()[::-1], mat.mat.size)
        data = experiment.data.values[channel.sensors.keys]
    with timed() as figures:
        shape = prior["sd"], prior["length"], round(prior["smoothness"] + 1)
        posterior = low_rank_baseline.Posterior(
            forms,
            low_rank_baseline.Prior(forms, *shape),
            observer / experiment.sigma,
            data[:, None] / experiment.sigma,
        )
        m = low_rank_baseline.mode(posterior)
        sd = low_rank_baseline.spread(posterior, round(1.7 * prior["parameters"]))
    figures["error"] = _error(space, np.exp(m), problem.unknowns["k"].truth)
    figures |= {"solves": posterior.solve.solves, "width": 2 * 1.96 * sd.mean()}
    return figures | {f"our_{key}": value for key, value in ours.items()}


def step_cost(cells: int, method: str) -> Figures:
    """Time and communication of an average step, among the first eight."""
    run = Run(workloads.benchmark(cells), CASES["2d"].settings(method, 8))
    steps, calls = iter(run.loop), Counter()
    before = next(steps).seconds

    def count(_code: Any, _offset: int, function: Any, first: Any) -> None:
        if isinstance(first, MPI.Comm) or isinstance(getattr(function, "__self__", 0), MPI.Comm):
            calls[getattr(function, "__name__", "").lower()] += 1

    PETSc.Log.begin()
    event, monitor = PETSc.Log.Event("steps"), sys.monitoring
    monitor.use_tool_id(monitor.PROFILER_ID, "measure")
    monitor.register_callback(monitor.PROFILER_ID, monitor.events.CALL, count)
    monitor.set_events(monitor.PROFILER_ID, monitor.events.CALL if COMM.size > 1 else 0)
    with event:
        *_, last = steps
    monitor.set_events(monitor.PROFILER_ID, 0)
    dots = [PETSc.Log.Event(name).getPerfInfo()["count"] for name in ("VecTDot", "VecNorm")]
    petsc, k = event.getPerfInfo(), last.iteration
    return {
        "seconds": (last.seconds - before) / k,
        "own_reductions": calls["allreduce"] / k,
        "petsc_reductions": sum(dots) / k,
        "messages": petsc["numMessages"] / k,
    }


def _parsed(word: str) -> Any:
    with suppress(ValueError):
        return json.loads(word)
    return word


if __name__ == "__main__":
    tasks = tgss, forecast, stepped, forward, camera, baseline, sparse_steps, low_rank, step_cost
    found = {task.__name__: task for task in tasks}[sys.argv[1]](*map(_parsed, sys.argv[2:]))
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    if COMM.rank == 0:
        print(json.dumps(found | {"megabytes": peak / 1024}))
