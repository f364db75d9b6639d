"""From a state to the linear problem whose residual at its position is the true one."""

from collections.abc import Sequence
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.forward import Assembled, Blocks, Simplifiable
from tgss_fem.bayes.jacobians.assembled import AssembledJacobian
from tgss_fem.bayes.jacobians.base import Jacobian
from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.bayes.jacobians.matrix_free import MatrixFreeJacobian
from tgss_fem.bayes.jacobians.staged import StagedJacobian
from tgss_fem.bayes.laplace.linear import LinearProblem
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.state import State
from tgss_fem.iteration.equation import Point
from tgss_fem.parallel import Array


def linearised(
    model: Model, state: State, weights: Sequence[Array | None] | None = None
) -> LinearProblem:
    """It takes from `state.linear` what still serves. Collective.

    Args:
        weights: For each field, factors on its columns of J. By default they are 0 beyond a bound.
    """
    resolution, guess = state.resolution, state.hyperparameters
    if state.linear is None:
        free = state.free(model) if weights is None else weights
        point, equation = state.point, model.equation
        if state.anchor is not None:
            point = equation.evaluate(equation.domain.vector(state.anchor))
        whitenings = state.likelihood.covariance.whitenings
        jacobian, solver = jacobian_at(model, state.level, point, whitenings, free), None
        jacobian.expect(2 * (resolution.rank or 0))
        columns = columns_of(model, jacobian)
    else:
        known = state.linear.problem
        jacobian, columns, solver = known.jacobian, known.columns, known.solver
    if solver is None or not resolution.is_served_by(solver, guess):
        jacobian.expect(2 * (resolution.rank or 0))
        solver = resolution.solver(jacobian, columns, guess)

    covariance, whole = state.likelihood.covariance, state.likelihood.residual(state.point)
    residual = jacobian.whitened(whole[None])[0]
    binned = [a is not b for a, b in zip(jacobian.whitenings, covariance.whitenings, strict=True)]
    scatter = (
        np.maximum(covariance.squares(whole) - jacobian.by_experiment(residual**2), 0) * binned
    )
    limits = state.limits(model, held=state.profiled(model))
    problem = LinearProblem(jacobian, solver, columns, residual, covariance.counts, scatter, limits)
    return replace(problem, data=problem.predicted(state.position) - residual)


def jacobian_at(
    model: Model,
    level: Level,
    point: Point,
    whitenings: Sequence[Whitening],
    free: Sequence[Array | None],
) -> Jacobian:
    equation = model.equation
    # In parallel, PETSc frees the old factors only here.
    PETSc.garbage_cleanup(point.z.comm)
    at: object = point.linearization
    if isinstance(at, Simplifiable) and level.supports:
        at = at.roughly(coarse=not level.is_finest)
    if isinstance(at, Assembled):
        blocks = at.blocks()
        if len(steady := [each for each in blocks if isinstance(each, Blocks)]) < len(blocks):
            return StagedJacobian(level, blocks, whitenings, free, model.count)
        return AssembledJacobian(level, level.coarsened(steady, whitenings, free), model.count)
    coordinates = model.coordinates
    return MatrixFreeJacobian(level, whitenings, model.count, equation, point, coordinates, free)


def columns_of(model: Model, jacobian: Jacobian) -> Array:
    """Z: the derivative of the whitened data by each scalar."""
    level = jacobian.level
    ones = np.zeros((len(level.slices), level.width))
    for row, part in zip(ones, level.slices, strict=True):
        row[part] = 1
    rows = np.concatenate([jacobian.of_scalars(), jacobian.apply(ones)])
    return model.coordinates.sds[:, None] * rows
