"""A problem that starts from an earlier result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tgss_fem.errors import InputError
from tgss_fem.inverse.estimates import Estimate
from tgss_fem.inverse.result import Reconstruction
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.form.problem import FormProblem
from tgss_fem.physics.problems import AnyProblem
from tgss_fem.quoting import listed, quoted
from tgss_fem.unknowns.declaration import Unknown

type Start = Reconstruction | Mapping[str, Any]


class StoredEstimates(dict[str, Any]):
    """Values by name from a result folder. Like a result, it may hold some that a problem lacks."""


def with_start(problem: AnyProblem, start: Start | None) -> AnyProblem:
    """The problem with these values as the `start` of the unknowns of the same names."""
    if start is None or not isinstance(problem, Problem | FormProblem):
        return problem
    if not isinstance(start, Reconstruction | Mapping):
        raise InputError(
            f"start is {type(start).__name__}; give an earlier result, values by name, or for a "
            "result folder load_estimates(folder)"
        )
    unknowns: dict[str, Any] = dict(problem.unknowns)
    if isinstance(problem, Problem) and problem.c is None:
        unknowns.setdefault("c", Unknown())
    values = start.unknowns if isinstance(start, Reconstruction) else start
    strangers = [name for name in values if name not in unknowns]
    if strangers and not isinstance(start, Reconstruction | StoredEstimates):
        raise InputError(
            f"start: {quoted(strangers[0])} is not one of the unknowns, {listed(unknowns)}"
        )
    found = {name: _value_for(name, values) for name in unknowns}
    if all(value is None for value in found.values()):
        raise InputError(
            f"start has values of {listed(values) or 'nothing'}, and the unknowns are "
            f"{listed(unknowns)}; give a result that shares a name with them"
        )
    for name, value in found.items():
        if value is not None:
            given = (
                unknowns[name] if isinstance(unknowns[name], Unknown) else Unknown(unknowns[name])
            )
            unknowns[name] = replace(given, start=value)
    return replace(problem, unknowns=unknowns)


def _value_for(name: str, values: Mapping[str, Any]) -> Any:
    """A folder holds a vector b as b_0, b_1 and so on."""
    if name in values:
        return values[name].value if isinstance(values[name], Estimate) else values[name]
    parts: list[Any] = []
    while (key := f"{name}_{len(parts)}") in values:
        parts.append(values[key])
    return tuple(parts) or None
