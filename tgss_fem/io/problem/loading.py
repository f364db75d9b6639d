"""From a problem file to a distributed problem."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from tgss_fem.errors import InputError, collecting_faults, fault_handler
from tgss_fem.fem.nodes import extent_of
from tgss_fem.fem.observations import Measurements
from tgss_fem.io.measurements import Samples, read_measurements
from tgss_fem.io.problem import schema
from tgss_fem.io.problem.entries import EntryReader
from tgss_fem.io.problem.forecasts import with_forecasts
from tgss_fem.io.problem.meshing import TaggedMesh, build_mesh
from tgss_fem.io.problem.reading import ProblemFile, read_problem_file
from tgss_fem.iteration.settings import Settings
from tgss_fem.parallel import Array, Comm, from_root, on_root
from tgss_fem.physics.builtin.declarations import KEYS_OF_C
from tgss_fem.physics.builtin.problem import Experiment, Problem
from tgss_fem.physics.noise_keys import NOISE_KEYS
from tgss_fem.unknowns.declaration import Observed, Unknown


@dataclass(frozen=True, eq=False, kw_only=True)
class _FileMeasurements(Measurements):
    """A rank's share of a file's measurements; rank 0 knows where each stands in the file."""

    file: Path
    places: Samples | None
    _HOW_TO_DROP = 'outside = "drop"'

    def _describe(self, index: int) -> str:
        return f"{self.file.name}, {self.places.place(index)}" if self.places else ""


@fault_handler
def naming(path: Path) -> Iterator[None]:
    """Put the problem file's name before faults that were found after reading it."""
    try:
        yield
    except InputError as fault:
        lines = str(fault).splitlines()
        separator = "\n  " if len(lines) > 1 else " "
        raise InputError(separator.join([f"{path}:", *lines])) from None


def load_problem(
    path: str | PathLike[str], comm: Comm = MPI.COMM_WORLD
) -> tuple[Problem, Settings]:
    """The problem that a problem file describes, and its `[solver]` settings. Collective."""
    file = from_root(comm, lambda: read_problem_file(Path(path)))
    with naming(file.path):
        problem = problem_on(build_mesh(comm, file.mesh), file, with_data=True)
    return problem, Settings(**file.solver.settings())


def problem_on(tagged: TaggedMesh, file: ProblemFile, with_data: bool) -> Problem:
    comm, notes, axes = tagged.mesh.comm, list(tagged.notes), extent_of(tagged.mesh).axes
    with collecting_faults() as checked:
        entries, experiments = EntryReader(tagged, checked), []
        for number, entry in enumerate(file.experiment, start=1):
            experiment = Experiment(
                boundary=entries.boundaries(entry.boundary, f"experiment[{number}].boundary"),
                points=entries.points(entry.point, f"experiment[{number}].point"),
                source=entries.value(entry.source),
                gain=entries.value(entry.gain),
                bias=entries.value(entry.bias),
                totals=entries.totals(entry.total, f"experiment[{number}].total"),
                name=entry.name,
                holdout=entry.holdout,
                **{key: getattr(entry, key) for key in NOISE_KEYS},
            )
            if with_data:
                with checked():
                    assert entry.data is not None
                    data, sigma = _shared_out(comm, entry.data, entry.sigma, axes, notes)
                    experiment = replace(experiment, data=data, sigma=sigma)
            experiments.append(experiment)
        unknowns = {}
        for name, table in {**file.unknown, "c": file.coefficient}.items():
            observed = None
            if with_data and (direct := table.observed) is not None:
                with checked():
                    data, sigma = _shared_out(comm, direct, direct.sigma, axes, notes)
                    observed = Observed(data, sigma, relative_sigma=direct.relative_sigma)
            unknowns[name] = entries.unknown(table, name, observed)
        c = unknowns.pop("c")
        own = {key: getattr(c, key) for key in KEYS_OF_C}
        if file.coefficient.model_fields_set - {*KEYS_OF_C, "value"}:
            unknowns["c"] = replace(c, **{key: getattr(Unknown(), key) for key in KEYS_OF_C})
        problem = Problem(
            tagged.mesh,
            experiments,
            diffusion=entries.value(file.model.diffusion),
            ambient=entries.value(file.model.ambient),
            unknowns=unknowns,
            c=entries.value(file.coefficient.value),
            boundary=entries.boundaries(file.boundary, "boundary"),
            petsc_options=file.solver.petsc_options,
            degree=file.mesh.degree,
            title=file.title,
            **own,
        )
        problem = with_forecasts(problem, file, tagged, entries, checked)
    return replace(problem, notes=(*notes, *entries.notes))


def _shared_out(
    comm: Comm,
    data: schema.DataFile,
    given: float | str | None,
    axes: tuple[int, ...],
    notes: list[str],
) -> tuple[Measurements, Array | None]:
    """Rank 0 reads the measurements and gives every rank an equal share."""
    samples = on_root(comm, lambda: read_measurements(data, given, axes))
    shares = None
    if samples is not None:
        sigma = np.zeros(len(samples.values)) if samples.sigma is None else samples.sigma
        ignored = _ignored_coordinates(samples.points, axes)
        table = np.column_stack([np.nan_to_num(samples.points), samples.values, sigma])
        # Rows of NaN carry the count of the missing values.
        table = np.concatenate([table, np.full((samples.missing, 5), np.nan)])
        shares = np.array_split(table, comm.size)
        samples = replace(samples, points=np.empty((0, 3)), values=np.empty(0), sigma=None)
        samples = replace(samples, notes=samples.notes + ignored)
    table = comm.scatter(shares)
    notes += comm.bcast(samples and [f"{data.file}: {note}" for note in samples.notes])
    measurements = _FileMeasurements(
        table[:, :3],
        table[:, 3],
        drop_outside=data.outside == "drop",
        distributed=True,
        file=data.file,
        places=samples,
    )
    return measurements, None if given is None else table[:, 4]


def _ignored_coordinates(points: Array, axes: tuple[int, ...]) -> list[str]:
    spread = np.nan_to_num(np.fmax.reduce(points) - np.fmin.reduce(points))
    return [
        f"{name} varies by {spread[axis]:.3g} but is ignored, as the mesh does not extend along it"
        for axis, name in enumerate("xyz")
        if axis not in axes and spread[axis] > 1e-3 * spread.max()
    ]
