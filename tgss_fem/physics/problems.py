"""The kinds of problem, and the model of each."""

from collections.abc import Mapping
from typing import Any

import dolfinx

from tgss_fem.errors import InputError
from tgss_fem.fem.observations import Observations
from tgss_fem.fem.values import Value
from tgss_fem.physics.builtin import forward as builtin_forward
from tgss_fem.physics.builtin import model as builtin
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.form import forward as form_forward
from tgss_fem.physics.form import model as form
from tgss_fem.physics.form.problem import FormProblem
from tgss_fem.physics.model import Model

type AnyProblem = Problem | FormProblem


def measured_model(problem: AnyProblem) -> tuple[Model, list[Observations]]:
    """The checked equations, and each experiment's data. Collective."""
    if isinstance(problem, FormProblem):
        return form.measured_model(problem)
    if not isinstance(problem, Problem):
        raise InputError(
            f"the problem is {type(problem).__name__}; give a Problem or a FormProblem"
        )
    return builtin.measured_model(problem)


def forward(
    problem: AnyProblem,
    c: Value | Mapping[str, float] | None = None,
    *,
    unknowns: Mapping[str, Value | Mapping[str, float]] | None = None,
) -> list[dolfinx.fem.Function]:
    """The state u of each experiment. The experiments need no data.

    Args:
        problem: A `Problem` or a `FormProblem`.
        c: The value of c. For a `FormProblem` with no c, `unknowns` may stand here.
        unknowns: The values of the others, by name. One that is left out is at its `truth`, or
            else at its start.
    """
    if isinstance(problem, FormProblem) and isinstance(c, Mapping) and "c" not in problem.unknowns:
        return forward(problem, unknowns={**c, **(unknowns or {})})
    given: dict[str, Any] = dict(unknowns or {}) | ({} if c is None else {"c": c})
    if not isinstance(problem, FormProblem):
        return builtin_forward.solved(problem, given)[1]
    model = form_forward.solved(problem, given)
    return [model.function(state) for state in model.at_start]
