"""The tables and keys of a problem file, and what each key accepts on its own.

Rules that tie keys together are in `rules`. Validators raise ValueError with the remedy;
the key and the value are added when the faults are reported.
"""

from pathlib import Path
from typing import Annotated

from pydantic import (
    BeforeValidator,
    Field,
)

from tgss_fem.io.keys import (
    Name,
    Table,
    corners,
    is_number,
    unquote_hint,
    whole_number,
)
from tgss_fem.io.measurements.options import DataFile
from tgss_fem.io.problem.schema.experiments import (
    Boundaries,
    Boundary,
    Experiment,
    ModelTable,
    Point,
    Total,
)
from tgss_fem.io.problem.schema.meshes import (
    MAX_CELLS,
    MAX_REFINE,
    MeshTable,
    SimulateTable,
    cell_counts,
)
from tgss_fem.io.problem.schema.quantities import QuantityTable, Scenario
from tgss_fem.io.problem.schema.solver import SolverTable
from tgss_fem.io.problem.schema.time import Logger
from tgss_fem.io.problem.schema.unknowns import CoefficientTable, ObservedTable, UnknownTable
from tgss_fem.io.problem.schema.values import (
    FieldFile,
    SeriesFile,
    Value,
    one_or_more,
)

__all__ = [
    "MAX_CELLS",
    "MAX_REFINE",
    "Boundary",
    "CoefficientTable",
    "DataFile",
    "Experiment",
    "FieldFile",
    "Logger",
    "MeshTable",
    "ModelTable",
    "ObservedTable",
    "Point",
    "ProblemFile",
    "ProblemTables",
    "QuantityTable",
    "Scenario",
    "SeriesFile",
    "SimulateTable",
    "SolverTable",
    "Table",
    "Total",
    "UnknownTable",
    "Value",
    "cell_counts",
    "corners",
    "is_number",
    "unquote_hint",
    "whole_number",
]  # fmt: skip


class ProblemTables(Table):
    title: Name | None = None
    mesh: MeshTable
    model: ModelTable = ModelTable()
    coefficient: CoefficientTable = CoefficientTable()
    unknown: dict[str, UnknownTable] = Field(default_factory=dict)
    boundary: Boundaries = Field(default_factory=list)
    experiment: Annotated[list[Experiment], BeforeValidator(one_or_more), Field(min_length=1)]
    scenario: Annotated[list[Scenario], BeforeValidator(one_or_more)] = Field(default_factory=list)
    quantity: dict[str, QuantityTable] = Field(default_factory=dict)
    solver: SolverTable = SolverTable()
    simulate: SimulateTable = SimulateTable()


class ProblemFile(ProblemTables):
    """A checked problem file, and where it was read from."""

    path: Path
