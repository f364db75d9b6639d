"""The statistical model of a problem: its priors, its noise, and the step that seeks the mode."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tgss_fem.fem.observations import Observations
from tgss_fem.inverse.coarse import LEAST_MESH
from tgss_fem.inverse.metric import root_mean_square
from tgss_fem.inverse.operator import DataLinearization, DataOperator
from tgss_fem.iteration.equation import Point
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.finer import coarse_error
from tgss_fem.physics.model import Model
from tgss_fem.posterior import instruments
from tgss_fem.posterior.noise import Sigma
from tgss_fem.posterior.review import Group, ReviewedStep
from tgss_fem.posterior.sharp import SharpStep
from tgss_fem.posterior.step import PosteriorStep
from tgss_fem.posterior.tangent import Field, Scalars
from tgss_fem.unknowns.shapes import FieldBlock

# On a large mesh, an error of less than this many σ in all the data together is not worth a solve
# of second order: it moves no estimate by more than so many standard deviations.
_NEGLIGIBLE_MESH_ERROR = 1.0
# Data that scatter by less than this share of the stated σ are synthetic and have no noise at all.
_LEAST_OF_STATED = 0.05


@dataclass(frozen=True, eq=False)
class Readings:
    """One experiment's data, made safe for finding a start.

    Attributes:
        values: With each wild one replaced by its neighbours' median.
        stuck: Which of them may be those of a saturated or dead sensor.
        rounding: The step to which they are rounded, or 0.
    """

    neighbours: Neighbours
    values: Array
    stuck: Array
    rounding: float
    keep_outliers: bool

    @classmethod
    def of(cls, model: Model, index: int, data: Observations, as_given: bool) -> "Readings":
        neighbours, values = (
            Neighbours(model.nodes.comm, data.positions(model.nodes), data.keys),
            data.values.copy(),
        )
        keep = model.problem.experiments[index].outliers == "keep"
        stuck = np.zeros(len(values), dtype=bool)
        if as_given:
            return cls(neighbours, values, stuck, 0.0, keep)
        if not keep:
            wild, medians = instruments.wild_values(neighbours, values)
            values[wild] = medians
            stuck = instruments.stuck_values(neighbours, values)
        rounding = instruments.rounding_step(neighbours, data.values)
        return cls(neighbours, values, stuck, rounding, keep)


def posterior_step(
    model: Model,
    start: Array,
    scalars: Scalars,
    scales: Mapping[str, float],
    sigmas: Sequence[Sigma],
) -> PosteriorStep:
    arguments = model.nodes.comm, fields_of(model, scales), scalars, start, sigmas
    sharp = [b.name for b in model.unknowns if isinstance(b, FieldBlock) and b.prior == "sharp"]
    return SharpStep(*arguments, sharp) if sharp else PosteriorStep(*arguments)


def fields_of(model: Model, scales: Mapping[str, float]) -> list[Field]:
    fields = []
    for block in model.unknowns:
        if isinstance(block, FieldBlock):
            sd, entries = block.sd, model.unknowns.entries[block.name]
            if sd and block.logarithmic and block.initial is not None:
                sd /= root_mean_square(block, block.initial)
            length, scale = block.smoothing_length or None, scales[block.name]
            fields.append(
                Field(
                    block.name,
                    entries,
                    model.laplacian(block),
                    block.support.distinct_keys,
                    scale,
                    length,
                    sd,
                    block.logarithmic,
                )
            )
    return fields


def reviewed(
    search: PosteriorStep,
    model: Model,
    operator: DataOperator,
    data: Sequence[Observations],
    readings: Sequence[Readings],
    sigmas: Sequence[Sigma],
) -> ReviewedStep:
    groups, weights = [], operator.codomain.weights
    # A smaller σ would not change the values of constants and zones, only narrow their intervals.
    has_fields = any(block.shape == "field" for block in model.unknowns)
    of_stated = _LEAST_OF_STATED if has_fields else 1.0
    for entries, each, sigma in zip(operator.parts, readings, sigmas, strict=True):
        mean_weight = reduced(model.nodes.comm, weights[entries].sum()) / each.neighbours.count
        rounding = each.rounding * math.sqrt(mean_weight / 12)
        # Errors of rounding can be fitted where they form terraces, but they are noise.
        least = max(rounding, of_stated if sigma == Sigma.STATED else 0.0)
        groups.append(Group(entries, each.neighbours, sigma, each.keep_outliers, rounding, least))
    patched = np.concatenate([d.values - r.values for d, r in zip(data, readings, strict=True)])
    stuck = np.concatenate([each.stuck for each in readings])
    mesh_error = partial(_mesh_error, search, model, data)
    return ReviewedStep(search, groups, weights, patched, stuck, mesh_error, has_fields)


def _mesh_error(
    search: PosteriorStep, model: Model, data: Sequence[Observations], point: Point
) -> Array:
    at = point.linearization
    assert isinstance(at, DataLinearization)
    if model.nodes.count >= LEAST_MESH:
        solvers: dict[Matrix, LinearSolver] = {}
        size = 0.0
        for state, channel, noise in zip(
            at.states, at.operator.channels, search.noise_factors, strict=True
        ):
            rough = coarse_error(state, solvers)
            seen = (
                np.inf
                if rough is None
                else channel.sensors.weights @ channel.sensors.observe(rough) ** 2
            )
            if (
                size := size + reduced(model.nodes.comm, seen) / noise**2
            ) > _NEGLIGIBLE_MESH_ERROR**2:
                break
        else:
            return np.zeros(len(at.value.array_r))
    return np.concatenate(model.mesh_errors(at.values, at.states, data))
