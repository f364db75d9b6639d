"""A `FormProblem`'s measurements, as the series of its model."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import product

from mpi4py import MPI

import numpy as np

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.observations import Measurements, check_weights
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import reduced
from tgss_fem.physics.form import declarations
from tgss_fem.physics.form.data import DataReader
from tgss_fem.physics.form.problem import FormProblem, Functionals
from tgss_fem.physics.form.statement import FormStatement
from tgss_fem.physics.model import Model
from tgss_fem.physics.noise_keys import check_noise_keys
from tgss_fem.physics.quantities.compiling import Compiler
from tgss_fem.physics.series import Series, check_labels, check_roles, of_experiment, of_unknowns
from tgss_fem.physics.states import AnyState

# Means over electrodes whose nominal size is off by less than this still count as differences.
_SEEN = 1e-3


def measured(problem: FormProblem) -> Model:
    """The model with its series. With a reference, data are the change from it, plus what the
    model gives at the start.
    """
    statement = FormStatement(problem)
    check_roles(problem)
    quantities, model = Compiler(statement).all(problem.quantities), Model(statement)
    if not len(model.unknowns):
        raise InputError('unknowns is empty; name at least one, as in {"m": m}')
    check_noise_keys(model.nodes.comm, problem.experiments, problem.noise_norm)
    declared, read, series = statement.declared.items(), DataReader(statement), []
    check_labels(problem, {f"{declarations.key_of(name)}.unit": e.unit for name, e in declared})
    model.notes += statement.notes_on_conditionals()
    model.unknowns.assign(statement.start)
    with collecting_faults() as checked:
        for index, (each, state) in enumerate(
            zip(problem.experiments, model.at_start, strict=False)
        ):
            with checked():
                data, reading = read(index, each, state.u)
                check_weights(model.nodes, data, each.relative_sigma, state.balance.key)
                if relative := each.reference is not None:
                    at_start = of_experiment(index, each, data, reading).values(state)
                    data = replace(data, values=data.values + at_start)
                series.append(replace(of_experiment(index, each, data, reading), relative=relative))
        with checked():
            observed = {name: e.observed for name, e in declared if e.observed is not None}
            series += of_unknowns(model.dofs, model.unknowns, observed)
    model.notes += _on_null_space(model, statement, series)
    model.measure(series, quantities)
    direct = any(each.reading.unknowns for each in series)
    declarations.check_effect(model.unknowns, statement.start, model.at_start, direct)
    return model


def without_values(problem: FormProblem) -> FormProblem:
    """For a prediction, in which every point counts."""
    declarations.declared(problem)  # for its checks
    experiments = [
        copied(each, data=replace(each.data, values=None))
        if isinstance(each.data, Measurements)
        else each
        for each in problem.experiments
    ]
    return replace(problem, experiments=experiments)


def copied[E](experiment: E, **changes: object) -> E:
    """Unlike `replace`, it keeps the checksums from when the user made the experiment."""
    result = copy(experiment)
    vars(result).update(changes)
    return result


def blank_series(model: Model) -> Iterator[tuple[Series, tuple[int, ...]]]:
    """Each experiment's, with zeros for its values, and the shape of those."""
    assert isinstance(model.statement, FormStatement)
    read = DataReader(model.statement)
    for index, (each, state) in enumerate(
        zip(model.problem.experiments, model.at_start, strict=False)
    ):
        data, key = each.data, state.balance.key
        if isinstance(data, Functionals):
            values = np.zeros(np.shape(data.weights)[:1] or len(data.of))  # type: ignore[arg-type]
            if data.times is not None:
                values = np.zeros((np.size(data.times), *values.shape * (len(values) > 1)))
        elif isinstance(data, Measurements) and not data.distributed:
            width = len(read.components(each, key))
            values = np.zeros(np.shape(data.points)[:1] + (width,) * (width > 1))
        else:
            raise InputError(
                f"{key}.data: predict needs Functionals, or Measurements that are not distributed; "
                "for the whole state, use forward"
            )
        data = replace(data, values=values)
        blank = replace(each, data=data, sigma=None, relative_sigma=None, reference=None)
        yield of_experiment(index, blank, *read(index, blank, state.u)), values.shape


def _on_null_space(model: Model, statement: FormStatement, series: list[Series]) -> Iterator[str]:
    pairs = [(each, model.at_start[each.experiment]) for each in series if each.is_data]
    for key in [each.key for each, state in pairs if _sees_null_space(model, each, state)][:1]:
        yield (
            f"{key}: its data change along null_space, so they were taken to be those of the "
            "state that is orthogonal to it, as one of mean zero is to a constant. If they are "
            "not, give differences of them as Functionals."
        )
    if upsetting := _upsetting(model, statement):
        model.physics.unbalanced = None  # or nearly every step would be refused
        yield (
            f"{upsetting} can unbalance the load along null_space. That part is taken out, as "
            "by an even sink, so the data say nothing of it, such as of a source's mean. Check "
            "that the result balances."
        )


def _upsetting(model: Model, statement: FormStatement) -> str | None:
    """An unknown that can unbalance a load."""
    model.unknowns.assign(statement.start)
    for state, block in product(model.at_start, model.unknowns):
        loads = [term for term in state.balance.terms if not term.has_slope]
        if state.matrix.null and state.balance.is_upset_by(
            declarations.response(block, loads, state.u)
        ):
            return block.key
    return None


def _sees_null_space(model: Model, series: Series, state: AnyState) -> bool:
    if state.matrix.null is None:
        return False
    basis, comm, matrix = (
        state.matrix.null.basis,
        model.nodes.comm,
        series.reading.by_state(state.u),
    )
    sizes = reduced(comm, np.abs(basis).max(axis=1, initial=0), MPI.MAX)
    # Against what entries of that size give where they do not cancel.
    rows = [np.sign(standard_normal(model.state_keys, 0)), *(basis / sizes[:, None])]
    usual, *seen = reduced(comm, [np.abs(matrix @ row if matrix else row).sum() for row in rows])
    return bool(max(seen) > _SEEN * usual)
