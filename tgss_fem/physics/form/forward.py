"""The states of a `FormProblem` for given values of its unknowns, and what they would measure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.observations import Measurements
from tgss_fem.parallel import Array
from tgss_fem.physics.form.declarations import declared
from tgss_fem.physics.form.model import FormModel
from tgss_fem.physics.form.problem import FormProblem, Functionals
from tgss_fem.quoting import listed, quoted
from tgss_fem.unknowns.declaration import Unknown


def solved(problem: FormProblem, given: Mapping[str, Any]) -> FormModel:
    """The model that starts at these values. An unknown that is left out is at its `truth`, or else
    at its start.
    """
    unknowns = declared(problem)
    if strangers := sorted(given.keys() - unknowns.keys()):
        raise InputError(f"{quoted(strangers[0])} is not one of the unknowns, {listed(unknowns)}")
    for name, each in unknowns.items():
        value = given.get(name, each.initial if each.truth is None else each.truth)
        unknowns[name] = Unknown(
            each.of, shape=each.shape, zones=each.zones, fixed=each.fixed, initial=value
        )
    return FormModel(replace(problem, unknowns=unknowns))


def predict(problem: FormProblem, unknowns: Mapping[str, Any] | None = None) -> list[Array]:
    """What each experiment would measure without noise, in the shape of its values, on every rank.

    The experiments' `Measurements` or `Functionals` need no values, and a reference is ignored.

    Args:
        unknowns: Their values. One that is left out is at its `truth`, or else at its start.
    """
    if not isinstance(problem, FormProblem):
        raise InputError(
            f"predict takes a FormProblem, not {type(problem).__name__}; for a Problem, use forward"
        )
    if not isinstance(unknowns, Mapping | None):
        raise InputError(
            f'predict takes the values by name, as in {{"m": 1.0}}, not {type(unknowns).__name__}'
        )
    model, predicted = solved(problem, unknowns or {}), []
    for experiment, state in zip(problem.experiments, model.at_start, strict=True):
        data, key = experiment.data, state.balance.key
        if isinstance(data, Functionals):
            values = np.zeros(np.shape(data.weights)[:1] or len(data.of))  # type: ignore[arg-type]
        elif isinstance(data, Measurements) and not data.distributed:
            width = len(model.measuring.components(experiment, key))
            values = np.zeros(np.shape(data.points)[:1] + (width,) * (width > 1))
        else:
            raise InputError(
                f"{key}.data: predict needs Functionals, or Measurements that are not distributed; "
                "for the whole state, use forward"
            )
        blank = replace(
            experiment,
            data=replace(data, values=values),
            sigma=None,
            relative_sigma=None,
            reference=None,
        )
        found, _ = model.measuring(blank, key)
        predicted.append(np.full(values.shape, np.nan))
        for keys, seen in model.nodes.comm.allgather((found.keys, found.observe(state.u))):
            predicted[-1].flat[keys.astype(int)] = seen
    return predicted
