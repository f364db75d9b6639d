"""The tables `[mesh]` and `[simulate]`."""

from typing import Annotated, Any

from pydantic import (
    PlainValidator,
    StrictBool,
)

from tgss_fem.io.keys import (
    Corners,
    InputPath,
    Table,
    corners,
    whole_number,
)

MAX_CELLS = 2_000_000_000
MAX_REFINE = 30


def cell_counts(value: Any) -> tuple[int, ...]:
    counts = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(counts) <= 3:
        raise ValueError("give a count for each of 1 to 3 directions, as in [64, 64]")
    return tuple(whole_number(count, 1, MAX_CELLS) for count in counts)


Refinements = Annotated[int, PlainValidator(lambda value: whole_number(value, 0, MAX_REFINE))]


class MeshTable(Table):
    file: InputPath | None = None
    box: Annotated[Corners, PlainValidator(lambda value: corners(value))] | None = None
    cells: Annotated[tuple[int, ...], PlainValidator(cell_counts)] | None = None
    refine: Refinements = 0
    degree: Annotated[int, PlainValidator(lambda value: whole_number(value, 1, 2))] = 1
    parallel: StrictBool = False
    facet_tags: InputPath | None = None
    cell_tags: InputPath | None = None


class SimulateTable(Table):
    refine: Refinements = 1
