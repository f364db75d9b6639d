"""The kinds of problem, each compiled to the one model, and the forward solve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tgss_fem.activity import activity
from tgss_fem.errors import InputError
from tgss_fem.fem.observations import Observations
from tgss_fem.fem.values import Value
from tgss_fem.parallel import Array, guard_parallel_run
from tgss_fem.physics.builtin import measuring as builtin_measuring
from tgss_fem.physics.builtin.given import at_values as builtin_at_values
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.physics.form import measuring as form_measuring
from tgss_fem.physics.form.problem import FormProblem
from tgss_fem.physics.form.statement import at_values as form_at_values
from tgss_fem.physics.model import Model
from tgss_fem.physics.series import Series, of_unknowns
from tgss_fem.physics.states import AnyState
from tgss_fem.physics.time_error import accurately
from tgss_fem.physics.transient.declarations import finite_times
from tgss_fem.unknowns.declaration import Observed

type AnyProblem = Problem | FormProblem


def _check_kind(problem: object) -> None:
    guard_parallel_run()
    if not isinstance(problem, Problem | FormProblem):
        raise InputError(
            f"the problem is {type(problem).__name__}; give a Problem or a FormProblem"
        )


@activity("assembling")
def measured_model(problem: AnyProblem) -> tuple[Model, list[Observations]]:
    """The checked equations, and the data of each of the model's series. Collective."""
    _check_kind(problem)
    if isinstance(problem, FormProblem):
        model = form_measuring.measured(problem)
    else:
        model = builtin_measuring.measured(problem)
    return model, [each.data for each in model.series]


def solved(problem: AnyProblem, given: Mapping[str, Any]) -> tuple[Model, list[AnyState]]:
    """The model, whose forms see these values of the unknowns, and its states. An unknown that is
    left out is at its `truth`, or else at its start.
    """
    _check_kind(problem)
    if isinstance(problem, FormProblem):
        model = Model(form_at_values(problem, given))
        model.unknowns.assign(model.statement.start or {})
        if not any(balance.evolution for balance in model.physics.balances):
            return model, model.at_start
        return model, accurately(model.physics, model.statement.start or {})
    model = Model(statement := builtin_at_values(problem, given))
    return model, accurately(model.physics, statement.stand_in)


def _gathered(series: Series, state: AnyState) -> Array:
    """What the model gives for each measurement, in their order, on every rank."""
    data, own = series.data, series.values(state) + series.level
    result = np.full(data.count + data.missing + data.dropped, np.nan)
    for keys, values in state.balance.matrix.comm.allgather((data.keys, own)):
        result[keys.astype(int)] = values
    return result


def forward(
    problem: AnyProblem,
    c: Value | Mapping[str, float] | None = None,
    *,
    unknowns: Mapping[str, Value | Mapping[str, float]] | None = None,
    times: ArrayLike | None = None,
) -> list[Any]:
    """The state u of each experiment, at its last time if it is transient. They need no data.

    Args:
        problem: A `Problem` or a `FormProblem`.
        c: The value of c. For a `FormProblem` with no c, `unknowns` may stand here.
        unknowns: The values of the others, by name. One that is left out is at its `truth`, or
            else at its start.
        times: With them, each experiment gets a list of its states at these times, and one that
            has no data is transient.
    """
    if isinstance(problem, FormProblem) and isinstance(c, Mapping) and "c" not in problem.unknowns:
        return forward(problem, unknowns={**c, **(unknowns or {})}, times=times)
    if times is not None:
        _check_kind(problem)
        problem = _until(problem, times := finite_times(times, "times"))
    model, states = solved(problem, dict(unknowns or {}) | ({} if c is None else {"c": c}))
    states = states[: len(problem.experiments)]
    if times is None:
        return [model.function(state) for state in states]
    return [list(model.functions(state, times)) for state in states]


def _until(problem: AnyProblem, times: Array) -> AnyProblem:
    """With these times in each experiment whose data do not make it steady."""
    experiments: list[Any] = [
        form_measuring.copied(each, times=times)
        if each.data is None or getattr(each.data, "times", None) is not None
        else each
        for each in problem.experiments
    ]
    return form_measuring.copied(problem, experiments=experiments)


def predict(problem: AnyProblem, unknowns: Mapping[str, Any] | None = None) -> list[Array]:
    """What each experiment would measure without noise, in the shape of its values, on every rank.

    The experiments' `Measurements` or `Functionals` need no values, and a reference is ignored.
    In a `Problem`, an experiment's totals follow its values.

    Args:
        unknowns: Their values. One that is left out is at its `truth`, or else at its start.
    """
    _check_kind(problem)
    if not isinstance(unknowns, Mapping | None):
        raise InputError(
            f'predict takes the values by name, as in {{"m": 1.0}}, not {type(unknowns).__name__}'
        )
    if isinstance(problem, FormProblem):
        model, states = solved(form_measuring.without_values(problem), unknowns or {})
        blanks = form_measuring.blank_series(model)
        return [
            _gathered(series, state).reshape(shape)
            for (series, shape), state in zip(blanks, states, strict=False)
        ]
    _, found = predicted(problem, unknowns or {})
    return [
        np.concatenate([values for series, values in found.items() if series.experiment == index])
        for index in range(len(problem.experiments))
    ]


def predicted(
    problem: Problem, given: Mapping[str, Any], observed: Mapping[str, Observed] | None = None
) -> tuple[Model, dict[Series, Array]]:
    """The model at these values, and what it gives for the experiments' data, for their totals and
    for these direct observations.
    """
    model, states = solved(builtin_measuring.blank(problem), given)
    assert isinstance(model.statement, BuiltinStatement)
    series = builtin_measuring.series_of(model.statement)
    series += of_unknowns(model.dofs, model.unknowns, observed or {})
    return model, {each: _gathered(each, states[each.experiment]) for each in series}
