"""A problem file for a design, whose data may be yet to be taken."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tgss_fem.fem.nodes import Nodes, extent_of
from tgss_fem.fem.observations import Measurements
from tgss_fem.io.measurements import read_points
from tgss_fem.io.problem.data import FileMeasurements
from tgss_fem.io.problem.loading import load_problem, naming, problem_on
from tgss_fem.io.problem.meshing import build_mesh
from tgss_fem.io.problem.reading import read_problem_file
from tgss_fem.io.synthetic.simulation import Layout
from tgss_fem.iteration.settings import Settings
from tgss_fem.parallel import Comm, from_root, on_root
from tgss_fem.physics.builtin.problem import Problem


def load_plan(path: Path, comm: Comm) -> tuple[Problem, Settings, list[str]]:
    """With its data if it has any, and else with its planned sensors and a note. Collective."""
    file = from_root(comm, lambda: read_problem_file(path, simulate=True, needs_truth=False))
    files = [each.file for entry in file.experiment for each in entry.files]
    if from_root(comm, lambda: any(name.exists() for name in files)):
        return *load_problem(path, comm), []
    with naming(path):
        problem = problem_on(build_mesh(comm, file.mesh), file, with_data=False)
        nodes, experiments = Nodes.on(problem.mesh), []
        for number, (entry, each) in enumerate(
            zip(file.experiment, problem.experiments, strict=True), 1
        ):
            sigma = None if isinstance(entry.sigma, str) else entry.sigma
            each = replace(each, sigma=sigma, times=entry.times)
            if entry.sensors or entry.pixels or entry.logger:
                blank = Layout(nodes, entry, f"experiment[{number}]", [0, number]).blank
                each = replace(each, data=replace(blank, values=None), times=None)
            experiments.append(each)
    absent = f" ({files[0]} does not exist)" if files else ""
    note = (
        f"There are no data yet{absent}, so the design rests on each unknown's `initial` and `sd`."
    )
    return replace(problem, experiments=experiments), Settings(), [note]


def read_candidates(path: Path, problem: Problem) -> Measurements:
    """Collective."""
    comm, axes = problem.mesh.comm, extent_of(problem.mesh).axes
    samples = on_root(comm, lambda: read_points(path, axes))
    points = np.empty((0, 3)) if samples is None else np.nan_to_num(samples.points)
    return FileMeasurements(points, distributed=True, places=[(path, samples)] if samples else [])
