"""A problem's unknowns and measurements as the objects of `bayes`."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from tgss_fem.bayes import model as bayes
from tgss_fem.bayes.coordinates import Coordinates
from tgss_fem.bayes.forward import Field, Scalars
from tgss_fem.bayes.likelihood.gaussian import Likelihood
from tgss_fem.bayes.likelihood.outliers import stuck_values, without_wild_values
from tgss_fem.bayes.likelihood.readings import Readings, Sigma, repeated_sensors
from tgss_fem.bayes.likelihood.series import SeriesNeighbours
from tgss_fem.early_stopping.coarse import LEAST_MESH
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations
from tgss_fem.inverse.priors import field_of, with_given_prior
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.linalg.hashing import uniform
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.finer import coarse_error
from tgss_fem.physics.model import Model
from tgss_fem.physics.operator import DataLinearization, DataOperator
from tgss_fem.physics.series import Series
from tgss_fem.physics.time_error import refined_for_data
from tgss_fem.physics.transient.scheme import Accuracy
from tgss_fem.unknowns.shapes import FieldBlock


def fields_of(model: Model, scales: Mapping[str, float]) -> list[Field]:
    fields: list[Field] = []
    for block in model.unknowns:
        if isinstance(block, FieldBlock):
            laplacian = model.laplacian(block) if block.lengths is None else block.laplacian
            field = field_of(
                block, model.unknowns.entries[block.name], laplacian, scales[block.name]
            )
            fields.append(with_given_prior(block, field, len(fields), model.notes))
    return fields


def bayesian_model(
    model: Model,
    series: Sequence[Series],
    equation: Equation,
    fields: Sequence[Field],
    scalars: Scalars,
    mean: Array,
) -> bayes.Model:
    coordinates = Coordinates(model.nodes.comm, fields, scalars, mean.copy())
    error = partial(discretisation_error, model, series)
    return bayes.Model(equation, coordinates, error, model.physics.solves.add, _refined_in_time)


def _refined_in_time(point: Point, sds: Array, at_mode: bool) -> bool:
    """On the way to the mode, once is enough."""
    at = point.linearization
    assert isinstance(at, DataLinearization)
    return (at_mode or at.accuracy == Accuracy()) and refined_for_data(at, sds)


def neighbours_of(nodes: Nodes, data: Observations) -> Neighbours:
    """In space, or along each sensor's series."""
    if data.times is None or data.sensor is None:
        return Neighbours(nodes.comm, data.positions(nodes), data.keys)
    return SeriesNeighbours(nodes.comm, data.positions(nodes), data.keys, data.sensor, data.times)


def instruments(model: Model, experiments: Sequence[int]) -> Array:
    """A number for each of these experiments, which is the same for those that share a `noise`."""
    # The noise of a series has another model than that of a single reading.
    names = [
        (model.series[index].noise or index, model.series[index].data.times is None)
        for index in experiments
    ]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return np.array([numbers[name] for name in names])


def likelihood_of(
    model: Model,
    operator: DataOperator,
    data: Mapping[int, Observations],
    neighbours: Mapping[int, Neighbours],
    stated: bool,
) -> Likelihood:
    """`stated` is false if the σ of the operator's weights are no statement of the user's."""
    has_fields = any(block.shape == "field" for block in model.unknowns)
    experiments, suspects = [], []
    for (index, each), part, number in zip(
        data.items(), operator.parts, instruments(model, list(data)), strict=True
    ):
        keys, near, values = (
            model.series[index],
            neighbours[index],
            each.values - model.series[index].level,
        )
        sigma = Sigma.FIXED if keys.sigma_fixed else Sigma.STATED
        independent, keep = keys.correlation == "none", keys.outliers == "keep"
        sensors = None
        if each.matrix is not None and each.times is None and not independent:
            # Only readings of one sensor agree in what they read of a random state.
            signatures = np.column_stack(
                [near.positions, each.matrix @ uniform(model.state_keys, 0)]
            )
            sensors = repeated_sensors(near.comm, signatures, each.keys)
        readings = Readings.examined(
            part,
            values,
            operator.codomain.weights[part] ** -0.5,
            near,
            sigma if stated and each.sigma is not None else Sigma.UNKNOWN,
            has_fields,
            instrument=int(number),
            experiment=keys.experiment,
            sensors=sensors,
            independent=independent,
            keep_outliers=keep,
        )
        experiments.append(readings)
        suspects.append(
            np.zeros(len(values), dtype=bool)
            if keep
            else (without_wild_values(near, values) != values) | stuck_values(near, values)
        )
    return Likelihood.of(experiments, np.concatenate(suspects))


def discretisation_error(model: Model, series: Sequence[Series], point: Point, sds: Array) -> Array:
    """By p-enrichment. On a large mesh that is costly, so it is skipped if a cheap estimate is
    under one σ in all the data together: it then moves nothing by more than a standard deviation.
    """
    at = point.linearization
    assert isinstance(at, DataLinearization)
    if model.nodes.count >= LEAST_MESH:
        solvers: dict[Matrix, LinearSolver] = {}
        square = np.zeros(())
        for state, sensors, own in zip(at.states, at.sensors, at.operator.split(sds), strict=True):
            if (rough := coarse_error(state, solvers)) is None:
                break
            square += reduced(model.nodes.comm, np.sum((sensors.observe(rough) / own) ** 2))
            if square > 1:
                break
        else:
            return np.zeros(len(sds))
    return np.concatenate(model.mesh_errors(at.values, at.states, series))
