"""The tables `[[scenario]]` and `[quantity.NAME]`."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator

from tgss_fem.errors import InputError
from tgss_fem.formulas import Formula
from tgss_fem.io.keys import Name, Number, Table, is_number
from tgss_fem.io.problem.schema.experiments import Boundaries, Point
from tgss_fem.io.problem.schema.time import Coordinates, Initial, Times
from tgss_fem.io.problem.schema.values import Condition, Tag, WithState, one_or_more, read_tag


def _experiment(value: Any) -> str | int:
    if type(value) is int or (isinstance(value, str) and value.strip()):
        return value
    raise ValueError("give the name of an experiment or a scenario, or an experiment's number")


def _text(value: Any) -> str:
    """It is read once the unknowns are known."""
    if is_number(value) or (isinstance(value, str) and value.strip()):
        return str(value)
    raise ValueError('give a formula in quotes, such as "u"')


def _flow(value: Any) -> Formula | str | int:
    """A condition if it reads as one, and else a tag."""
    try:
        return Formula(value, condition=True) if isinstance(value, str) else read_tag(value)
    except InputError:
        if set(value) & set("<>=("):
            raise
    return read_tag(value)


Which = Annotated[str | int, PlainValidator(_experiment)]
Text = Annotated[str, PlainValidator(_text)]


class Scenario(Table):
    name: Name
    like: Which | None = None
    source: WithState = 0.0
    point: Annotated[list[Point], BeforeValidator(one_or_more)] = Field(default_factory=list)
    boundary: Boundaries = Field(default_factory=list)
    initial: Initial = "ambient"
    times: Times | None = None


class QuantityTable(Table):
    value: Text | None = None
    at: Coordinates | None = None
    integral: Text | None = None
    mean: Text | None = None
    flow: Annotated[Formula | str | int, PlainValidator(_flow)] | None = None
    where: Condition | None = None
    tag: Tag | None = None
    experiment: Which = 1
    minus: Which | None = None
    time: Number | None = None
    limit: Number | None = None
    unit: Name | None = None
