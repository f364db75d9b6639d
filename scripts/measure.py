"""One measurement for speed.py, in a process of its own so that its peak memory is its own.

Usage: measure.py TASK MESH CELLS, where MESH is 2d, 3d or unstructured. Prints one JSON line.
"""

import json
import resource
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import baselines
import dolfinx
import numpy as np
from scipy.spatial import Delaunay

from tgss_fem import Experiment, Problem, forward, load_problem, save_result
from tgss_fem.benchmarks.problems import CASES, Benchmark
from tgss_fem.fem.meshes import mesh_from_arrays
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import observations
from tgss_fem.fem.values import at_points
from tgss_fem.inverse.report import reconstruction
from tgss_fem.inverse.run import Run

COMM = MPI.COMM_WORLD
DELTA = 0.005
Figures = dict[str, Any]


def unstructured_square(cells: int) -> dolfinx.mesh.Mesh:
    """The Delaunay mesh of a grid whose inner points are moved at random by up to 0.4 cells."""
    points, triangles = np.empty((0, 2)), np.empty((0, 3), dtype=np.int64)
    if COMM.rank == 0:
        grid = np.indices((cells + 1, cells + 1)).reshape(2, -1).T
        shift = np.random.default_rng(0).uniform(-0.4, 0.4, grid.shape) * (grid % cells > 0)
        points = (grid + shift) * 2 / cells - 1
        triangles = Delaunay(points).simplices
    return mesh_from_arrays(COMM, "triangle", points, triangles)


def adaptive(benchmark: Benchmark) -> Figures:
    problem = benchmark.problem(0, DELTA)
    run = Run(problem, benchmark.case.settings("adaptive"))
    set_up = run.loop.stopwatch.seconds
    result = run.loop.run()
    assert result.converged
    last = result.history[-1]
    return {
        "seconds": last.seconds,
        "solves": last.solves,
        "error": last.relative_error,
        "set_up": set_up,
    }


def one_forward_solve(benchmark: Benchmark) -> Figures:
    """From the mesh to u, with assembly and the preconditioner's set-up."""
    state = benchmark.problem(0).experiments[0].data
    c = dolfinx.fem.Function(state.function_space)
    c.interpolate(benchmark.case.truth)
    began = time.perf_counter()
    forward(Problem(state.function_space.mesh, [Experiment(source=1.0)]), c)
    return {"seconds": time.perf_counter() - began}


def baseline(benchmark: Benchmark, method: str, solver: str) -> Figures:
    problem = benchmark.problem(0, DELTA)
    data = problem.experiments[0].data
    truth, forms = (
        dolfinx.fem.Function(data.function_space),
        baselines.Forms.on(data.function_space),
    )
    truth.interpolate(benchmark.case.truth)
    began = time.perf_counter()
    pde = baselines.Pde(forms, solver)
    c = getattr(baselines, method)(pde, data.x.petsc_vec, problem.noise_norm)
    seconds, exact = time.perf_counter() - began, truth.x.petsc_vec
    error = np.sqrt(pde.square(c - exact) / pde.square(exact))
    return {"seconds": seconds, "solves": pde.solves, "error": error}


def step_cost(benchmark: Benchmark, method: str) -> Figures:
    """Time and communication of an average step, among the first eight."""
    run = Run(benchmark.problem(0, DELTA), benchmark.case.settings(method, 8))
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


def write_scattered_problem(benchmark: Benchmark, cells: int, folder: Path) -> None:
    """As many measurements, at random points, as the mesh has nodes."""
    state, random = benchmark.problem(0).experiments[0].data, np.random.default_rng(0)
    points = random.uniform(-1, 1, ((cells + 1) ** 2, 3))
    values = at_points(Nodes(state.function_space), state, "u", points)
    table = np.column_stack([points[:, :2], random.normal(values, 0.01)])
    np.savetxt(folder / "u.csv", table, "%.9g", ",", header="x,y,u", comments="")
    (folder / "problem.toml").write_text(
        f"[mesh]\nbox = [[-1, -1], [1, 1]]\ncells = [{cells}, {cells}]\n"
        '[[experiment]]\nsource = 1\ndata = "u.csv"\nsigma = 0.01\n'
    )


def input_and_output(folder: Path, cells: int) -> Figures:
    """The phases of `tgss invert` on the problem in the folder."""
    clock = [time.perf_counter()]

    def lap() -> float:
        clock.append(time.perf_counter())
        return clock[-1] - clock[-2]

    CASES["2d"].mesh(COMM, cells)
    figures = {"mesh": lap()}
    problem, settings = load_problem(folder / "problem.toml")
    figures["read"] = lap() - figures["mesh"]
    nodes = Nodes.on(problem.mesh)
    lap()
    observations(nodes, problem.experiments[0].data, problem.experiments[0].sigma, "")
    figures["locate"] = lap()
    run = Run(problem, settings)
    run.loop.run()
    figures["invert"] = lap() - figures["locate"]
    with tempfile.TemporaryDirectory() as out:
        save_result(reconstruction(run), out)
        return figures | {"write": lap()}


def measure(task: str, kind: str, cells: int, *more: str) -> Figures:
    if task == "files":
        return input_and_output(Path(more[0]), cells)
    case = CASES["3d" if kind == "3d" else "2d"]
    mesh = unstructured_square(cells) if kind == "unstructured" else case.mesh(COMM, cells)
    benchmark = Benchmark(case, mesh)
    if task == "scatter":
        write_scattered_problem(benchmark, cells, Path(more[0]))
        return {}
    tasks = {
        "adaptive": adaptive,
        "forward": one_forward_solve,
        "baseline": baseline,
        "step": step_cost,
    }
    return tasks[task](benchmark, *more)


if __name__ == "__main__":
    figures = measure(sys.argv[1], sys.argv[2], int(sys.argv[3]), *sys.argv[4:])
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    if COMM.rank == 0:
        print(json.dumps(figures | {"megabytes": peak / 1024}))
