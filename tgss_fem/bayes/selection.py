"""The discrete choices in L: each prior's shape, and which stated σ to keep."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.laplace.solvers import Hyperparameters
from tgss_fem.bayes.likelihood.readings import Sigma
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.objective import WORTHWHILE, Objective
from tgss_fem.bayes.priors.base import Prior
from tgss_fem.bayes.state import FIRST_RADIUS, State
from tgss_fem.bayes.tolerances import NEGLIGIBLE, SIGNIFICANCE
from tgss_fem.errors import SolveError
from tgss_fem.parallel import Array


def are_shapes_due(state: State, best: Objective) -> bool:
    """With the sparse solver each trial costs a factorisation. So the shapes are then chosen again
    only if the data resolve twice as many parameters as last time.
    """
    return best.is_low_rank or best.posterior.parameters > 2 * state.parameters_at_selection


def with_best_shapes(state: State, best: Objective) -> tuple[State, Objective]:
    found = best_shapes(best)
    # The curved path leaves a field rough, which costs far more under a smoother prior.
    state = replace(state.with_linear(found.posterior), curved=state.curved and found is best)
    return replace(state, parameters_at_selection=found.posterior.parameters), found


def best_shapes(best: Objective) -> Objective:
    """Go from prior to neighbouring prior, field by field, while L falls."""
    solver = best.posterior.problem.solver
    for number, prior in enumerate(best.posterior.hyperparameters.priors):
        tried = {prior.shape}
        while untried := [
            each
            for each in best.posterior.hyperparameters.priors[number].neighbours(solver.is_low_rank)
            if each.shape not in tried and solver.admits(each)
        ]:
            tried.add(untried[0].shape)
            with suppress(SolveError):
                best = _better(best, number, untried[0])
    return best


def rougher(best: Objective, rival: float) -> Objective | None:
    """The minimum with a rougher prior for each field that has one, if it is below `rival`."""
    chosen = first = best.posterior.hyperparameters
    for number, prior in enumerate(chosen.priors):
        if others := [each for each in prior.neighbours() if each.width < prior.width]:
            chosen = _exchanged(best.posterior, chosen, number, others[0])
    if chosen is not first:
        with suppress(SolveError):
            trial = Objective.clipped(best.posterior.problem, chosen, best.hyperprior).minimised(
                rival
            )
            return trial if trial.least < rival else None
    return None


def _exchanged(
    posterior: LinearPosterior, chosen: Hyperparameters, number: int, prior: Prior
) -> Hyperparameters:
    """With another prior for one field."""
    priors, variances = list(chosen.priors), chosen.variances.copy()
    old, priors[number] = priors[number], prior
    # The data mostly fix the variance of the last modes that they resolve.
    rank = 1 + posterior.field_parameters[number] / 2
    variances[number] *= old.mode_variance(rank) / prior.mode_variance(rank)
    return Hyperparameters(priors, variances, chosen.noises)


def _better(best: Objective, number: int, prior: Prior) -> Objective:
    """The minimum with this prior for one field, if that is clearly lower; or else `best`."""
    posterior, rival = best.posterior, best.least - WORTHWHILE
    if not best.is_low_rank and prior.width > posterior.hyperparameters.priors[number].width:
        # A wider stencil costs the sparse solver several times as much.
        rival -= NEGLIGIBLE * posterior.field_parameters[number]
    chosen = _exchanged(posterior, best.updated(), number, prior)
    trial = Objective.clipped(posterior.problem, chosen, best.hyperprior).minimised(rival)
    return trial if trial.least < rival and _is_accurate(trial.posterior, number) else best


def _is_accurate(posterior: LinearPosterior, number: int) -> bool:
    """Whether rounding leaves the prior's precision the inverse of its covariance. For a very
    smooth prior on tiny cells it does not, and no step could then be judged.
    """
    chosen, part = posterior.hyperparameters, posterior.problem.jacobian.level.slices[number]
    energy = chosen.priors[number].energy(posterior.mean.fields[None, part])[0, 0]
    error = energy / chosen.variances[number] - posterior.squares[number]
    return bool(abs(error) <= NEGLIGIBLE**2 * (1 + posterior.squares[number]))


def tested_sigmas(model: Model, state: State, free: Objective) -> tuple[Array, Objective]:
    """Which instruments' stated σ the data reject, and the minimum of L that keeps all others.

    `free` is the minimum with all of them estimated. It names the suspects. These are rejected if
    the likelihood ratio is significant too, with the priors chosen afresh for the stated σ.
    """
    likelihood = state.likelihood
    stated = likelihood.sigmas == Sigma.STATED
    correlated = np.array([each is not None for each in likelihood.covariance.correlations])
    suspects = _suspects(free, stated & ~correlated)
    # The variance of correlated noise comes from its variogram, and is tested by its size alone.
    # The fit takes some of it, which gives that size twice the room.
    sizes = free.logs[-len(stated) :]
    others = stated & correlated & (np.abs(sizes) > 2 * math.log1p(2 * NEGLIGIBLE))

    def keeping(rejected: Array) -> Objective:
        tested = state.with_rejected(rejected)
        return Objective.clipped(free.posterior.problem, free.updated(), Hyperprior.of(tested))

    if not suspects.any():
        return others, keeping(others).minimised() if stated.any() else free
    without = keeping(others | suspects).minimised()
    rival = without.least + special.chdtri(suspects.sum(), SIGNIFICANCE)
    best = keeping(others).minimised(rival)
    if best.least > rival and best.is_low_rank:
        best = best_shapes(best)
    move = model.coordinates.size(state.level, best.posterior.mean.plus(state.position, -1))
    # The linear model may promise to fit anything, which counts only as far as it can be trusted.
    kept = best.least <= rival and move < FIRST_RADIUS
    kept = kept or (move < NEGLIGIBLE and _is_the_priors_fault(state, best.posterior, suspects))
    return (others, best) if kept else (others | suspects, without)


def _is_the_priors_fault(state: State, stated: LinearPosterior, suspects: Array) -> bool:
    """Very precise data can resolve modes in which no prior of the family is right. What passes for
    noise then has a pattern, and the fit with the `stated` σ removes it.
    """
    likelihood = state.likelihood
    own = np.flatnonzero(suspects @ likelihood.instruments).tolist()
    misfits = stated.squares[len(stated.hyperparameters.priors) :]
    parts = likelihood.covariance.standardised(likelihood.residual(state.point))
    return bool(np.all(misfits[own] <= stated.problem.counts[own])) and all(
        likelihood.experiments[index].correlogram.nearest(parts[index]) for index in own
    )


def _suspects(free: Objective, stated: Array) -> Array:
    """The stated σ that are off by more than matters, and significantly so if the estimate is taken
    for a χ² variable. If the others are so on average, all are suspects.
    """
    if not stated.any():
        return stated
    own, posterior = slice(-len(stated), None), free.posterior
    logs, covariance = (free.logs + free.change)[own], 2 * np.linalg.inv(free.hessian)[own, own]
    sums = free.hyperprior.instruments
    left = sums @ posterior.residual_freedom / (sums @ posterior.problem.counts)

    def is_off(log: Array, variance: Array, left: Array, rate: float) -> Array:
        # Where the fields can pass for noise, the estimate rests on the prior's tail, which is a
        # guess. So it gets up to four times the room as the fit leaves less of the data.
        matters = np.abs(log) > 2 * math.log1p(NEGLIGIBLE) / np.maximum(left, 1 / 4)
        return matters & (2 * (np.expm1(log) - log) / variance > special.chdtri(1, rate))

    alone = stated & is_off(logs, np.diag(covariance), left, SIGNIFICANCE / stated.sum())
    rest = stated & ~alone
    if rest.sum() > 1:
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], np.ones(rest.sum()))
        mean, variance = weights @ logs[rest] / weights.sum(), 1 / weights.sum()
        if is_off(mean, variance, left[rest].mean(), SIGNIFICANCE):
            return stated
    return alone
