"""From a problem file to a distributed problem."""

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

from tgss_fem.activity import activity
from tgss_fem.errors import InputError, collecting_faults, fault_handler
from tgss_fem.fem.nodes import extent_of
from tgss_fem.io.problem.data import DataReader
from tgss_fem.io.problem.entries import EntryReader
from tgss_fem.io.problem.forecasts import with_forecasts
from tgss_fem.io.problem.meshing import TaggedMesh, build_mesh
from tgss_fem.io.problem.reading import ProblemFile, read_problem_file
from tgss_fem.iteration.settings import Settings
from tgss_fem.parallel import Comm, from_root
from tgss_fem.physics.builtin.declarations import KEYS_OF_C
from tgss_fem.physics.builtin.problem import Experiment, Problem
from tgss_fem.physics.noise_keys import NOISE_KEYS
from tgss_fem.unknowns.declaration import Observed, Unknown


@fault_handler
def naming(path: Path) -> Iterator[None]:
    """Put the problem file's name before faults that were found after reading it."""
    try:
        yield
    except InputError as fault:
        lines = str(fault).splitlines()
        separator = "\n  " if len(lines) > 1 else " "
        raise InputError(separator.join([f"{path}:", *lines])) from None


@activity("reading")
def load_problem(
    path: str | PathLike[str], comm: Comm = MPI.COMM_WORLD
) -> tuple[Problem, Settings]:
    """The problem that a problem file describes, and its `[solver]` settings. Collective."""
    file = from_root(comm, lambda: read_problem_file(Path(path)))
    with naming(file.path):
        problem = problem_on(build_mesh(comm, file.mesh), file, with_data=True)
    return problem, Settings(**file.solver.settings())


def problem_on(tagged: TaggedMesh, file: ProblemFile, with_data: bool) -> Problem:
    reader = DataReader(tagged.mesh.comm, file, extent_of(tagged.mesh).axes)
    with collecting_faults() as checked:
        entries, experiments = EntryReader(tagged, reader, checked), []
        for number, entry in enumerate(file.experiment, start=1):
            data = sigma = None
            with checked():
                data, sigma = reader.experiment(entry, f"experiment[{number}]", with_data)
            experiment = Experiment(
                data,
                sigma,
                initial=entries.value(entry.initial),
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
            experiments.append(experiment)
        unknowns = {}
        for name, table in {**file.unknown, "c": file.coefficient}.items():
            observed = None
            if with_data and (direct := table.observed) is not None:
                with checked():
                    data, sigma = reader.observed(direct)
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
            storage=entries.value(file.model.storage),
            unknowns=unknowns,
            c=entries.value(file.coefficient.value),
            boundary=entries.boundaries(file.boundary, "boundary"),
            petsc_options=file.solver.petsc_options,
            degree=file.mesh.degree,
            title=file.title,
            length_unit=file.model.length_unit,
            state_unit=file.model.state_unit,
            **own,
        )
        problem = with_forecasts(problem, file, tagged, entries, checked)
    return replace(problem, notes=(*tagged.notes, *reader.notes, *entries.notes))
