"""The table `[solver]`."""

from typing import Annotated, Any

from pydantic import (
    Field,
    PlainValidator,
)

from tgss_fem.io.keys import (
    Table,
    is_number,
)
from tgss_fem.io.problem.schema.values import Choice, Constant, Count, checked_elsewhere


def _petsc_option(value: Any) -> str | int | float | bool:
    if isinstance(value, str | bool) or is_number(value):
        return value
    raise ValueError("give a text in quotes, a finite number, true or false")


class SolverTable(Table):
    method: Annotated[str, checked_elsewhere] = "adaptive"
    max_iterations: Count = None
    eta: Constant = None
    tau: Constant = None
    mu: Constant = None
    c_f: Constant = None
    alpha: Constant = None
    q: Constant = None
    i0: Count = None
    j_max: Count = None
    directions: Count = None
    step: Choice = None
    step_size: Constant = None
    momentum: Choice = None
    petsc_options: dict[str, Annotated[str | int | float | bool, PlainValidator(_petsc_option)]] = (
        Field(default_factory=dict)
    )

    def settings(self) -> dict[str, Any]:
        """The keyword arguments of `Settings`."""
        return {key: value for key, value in self if key != "petsc_options"}
