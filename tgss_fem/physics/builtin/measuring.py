"""A `Problem`'s measurements, as the series of its model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import (
    Measurements,
    Observations,
    check_weights,
    listed_values,
    observations,
    stated_sigma,
)
from tgss_fem.fem.values import as_numbers
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import bounding_box
from tgss_fem.physics.builtin.boundaries import Locator
from tgss_fem.physics.builtin.declarations import declared, key_of
from tgss_fem.physics.builtin.problem import Problem, Total
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.physics.model import Model
from tgss_fem.physics.noise_keys import check_noise_keys, check_stated_noise
from tgss_fem.physics.pointwise import is_unknown
from tgss_fem.physics.quantities.compiling import Compiler
from tgss_fem.physics.readings import Combined, Sampled
from tgss_fem.physics.series import (
    Series,
    calibrated,
    check_labels,
    check_roles,
    of_experiment,
    of_unknowns,
)
from tgss_fem.physics.transient.declarations import finite_times
from tgss_fem.unknowns.building import check_number


def measured(problem: Problem) -> Model:
    """The model with its series. Faults of the equations and of the data come together."""
    nodes = Nodes.on(problem.mesh, *(each.data for each in problem.experiments))
    with collecting_faults() as checked:
        with checked():
            statement = BuiltinStatement(problem, nodes)
        with checked():
            check_noise_keys(nodes.comm, problem.experiments, problem.noise_norm)
            data = _data(problem, nodes)
    unknowns = declared(problem)
    check_roles(problem)
    units = {f"{key_of(name)}.unit": each.unit for name, each in unknowns.items()}
    units |= {"length_unit": problem.length_unit, "state_unit": problem.state_unit}
    check_labels(problem, units)
    if not unknowns:
        raise InputError(
            "coefficient.value makes c known, and nothing else is unknown; remove it, or "
            "declare an [unknown.NAME] and use it in a formula"
        )
    for name in statement.only_in_storage()[:1]:
        raise InputError(
            f"{key_of(name)} stands only in model.storage, and no experiment has times, so the "
            "data say nothing about it; give the data their times, or remove it"
        )
    for equation in statement.equations[: len(problem.experiments)]:
        if (own := equation.evolution) and own.start is None and not own.changes_at_all():
            raise InputError(
                f'{equation.key}.initial is "steady", and no load changes, so u stays as it is. '
                'The loads hold before 0 too: write one that starts as in "Q * (t > 0)"'
            )
    observed = {name: e.observed for name, e in unknowns.items() if e.observed is not None}
    with collecting_faults() as checked:
        for equation, experiment in zip(
            statement.equations, statement.problem.experiments, strict=False
        ):
            with checked():
                if equation.kind and equation.kind.floating and not is_unknown(experiment.bias):
                    raise InputError(
                        f"{equation.key}: with c = 0 and no fixed value or transfer, nothing sets "
                        "the level of u. Fix a value somewhere, or have the level estimated: "
                        'declare [unknown.level] and set bias = "level"'
                    )
        with checked():
            series = series_of(statement, data)
        with checked():
            direct = of_unknowns(statement.dofs, statement.unknowns, observed)
        with checked():
            quantities = Compiler(statement).all(problem.quantities)
    model = Model(statement)
    model.measure([*series, *direct], quantities)
    return model


def blank(problem: Problem) -> Problem:
    """The problem with zeros for all that was measured, and with no noise to speak of."""
    experiments = []
    for number, each in enumerate(problem.experiments, start=1):
        if not isinstance(each.data, Measurements):
            raise InputError(
                f"experiment[{number}].data: predict needs Measurements; for the whole state, use "
                "forward"
            )
        data = replace(each.data, values=np.zeros(np.shape(each.data.points)[:1]))
        totals = [
            replace(
                total,
                value=np.zeros(np.shape(np.array(total.time)))[()],
                sigma=1.0,
                relative_sigma=None,
            )
            for total in each.totals
        ]
        experiments.append(replace(each, data=data, sigma=None, relative_sigma=None, totals=totals))
    return replace(problem, experiments=experiments)


def _data(problem: Problem, nodes: Nodes) -> list[Observations]:
    data = []
    with collecting_faults() as checked:
        for number, each in enumerate(problem.experiments, start=1):
            key, sigma = f"experiment[{number}]", stated_sigma(each.sigma, each.relative_sigma)
            with checked():
                data.append(observations(nodes, each.data, sigma, key))
                check_weights(nodes, data[-1], each.relative_sigma, key)
    return data


def series_of(
    statement: BuiltinStatement, data: Sequence[Observations] | None = None
) -> list[Series]:
    """Each experiment's data, and then the totals of each."""
    problem, own, totals = statement.problem, [], []
    with collecting_faults() as checked:
        for index, each in enumerate(data or _data(problem, statement.dofs.nodes)):
            with checked():
                own.append(_of_state(statement, index, each))
            for number, total in enumerate(problem.experiments[index].totals, start=1):
                with checked():
                    key = f"experiment[{index + 1}].total[{number}]"
                    totals.append(_of_total(statement, index, total, key))
    return own + totals


def _of_state(statement: BuiltinStatement, index: int, data: Observations) -> Series:
    dofs, experiment, level = statement.dofs, statement.problem.experiments[index], statement.level
    nodes = dofs.nodes
    located = data.of_sensors(nodes)

    def sampler(space: Dofs) -> Sparse:
        if located.located is not None:
            return space.sampler(located.places(nodes))
        return space.sampler(Dofs(nodes, nodes.space, "u").located(np.arange(nodes.owned)))

    matrix = located.matrix if dofs.are_nodes else sampler(dofs)
    if not dofs.are_nodes:
        places = data.places(nodes)
        whole = matrix if located is data else dofs.sampler(places)
        data = replace(data, matrix=whole, nodal=places.interpolation)
    values, key = (experiment.gain, experiment.bias), f"experiment[{index + 1}]"
    reading = calibrated(
        Sampled(matrix, sampler), located, dofs, statement.unknowns, values, level, key
    )
    return of_experiment(index, experiment, data, reading, level)


def _of_total(statement: BuiltinStatement, index: int, total: Total, key: str) -> Series:
    dofs, nodes = statement.dofs, statement.dofs.nodes
    if not isinstance(total, Total):
        raise InputError(f"{key} is {type(total).__name__}; give a Total")
    times = None if total.time is None else finite_times(total.time, f"{key}.time")
    if not np.ndim(total.time):  # type: ignore[arg-type]
        check_number(f"{key}.value", total.value)
    values = np.atleast_1d(as_numbers(total.value, f"{key}.value"))
    if times is not None and values.shape != times.shape:
        raise InputError(f"{key} has {len(times)} times; give a value for each")
    check_stated_noise(total.sigma, total.relative_sigma, key)
    sigma = stated_sigma(total.sigma, total.relative_sigma)
    data = listed_values(nodes, values, sigma, key, times)
    reading = Combined(dofs, [statement.flow(index, total, key)], np.ones((1, 1)))
    low, high = bounding_box(nodes.comm, nodes.positions[Locator(nodes).held(total, key)])
    nothing = np.zeros((len(data.values), 1))
    matrix = Sparse.from_rows(nodes.comm, nothing, nothing, dofs.owned)
    data = replace(data, matrix=matrix, points=data.points + (low + high) / 2)
    check_weights(nodes, data, total.relative_sigma, key)
    holdout = statement.problem.experiments[index].holdout
    return Series(key, index, data, reading, relative_sigma=total.relative_sigma, holdout=holdout)
