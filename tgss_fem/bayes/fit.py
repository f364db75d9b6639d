"""The fit: empirical Bayes with a nested Laplace approximation.

The unknowns are fields h and scalars b (constants, zones, and the fields' means). The
hyperparameters θ are each prior's variance, length and smoothness, and a factor on each σ. With

    Φ(h, b; θ) = ‖F(h, b) − y‖²_Σ⁻¹ + ‖h‖²_C⁻¹ + ‖b‖²,

the fields are integrated out by Laplace's method about their mode ĥ(b, θ), and the fit minimises

    L(b, θ) = Φ(ĥ, b; θ) + log det K − 2 log p(θ),     K = J C Jᵀ + Σ.

That is −2 log of the marginal posterior of b and θ. Each step linearises F, lowers L in θ with b
held, and then moves b and h by one Gauss-Newton step. docs/posterior.md derives all this.

    phase      what it does                                        its exit
    APPROACH   steps, with every σ free and kept from falling fast  the mode is near
    SELECT     chooses the priors' shapes, and tests each stated σ  at once
    CONVERGE   steps, with those choices kept                       the mode is reached
    REVISE     estimates the rest of the likelihood from residuals  nothing changes
    PROFILE    follows L along the least certain scalar             no lower L is met
    SHARPEN    reweights the priors of fields that may jump         after a fixed number of steps

Any phase may raise the resolution, and the fit then approaches anew.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tgss_fem.bayes import log_determinant, refinement, revision, selection
from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.laplace.solvers import Hyperparameters
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.objective import WORTHWHILE, Objective
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.profile import Profile
from tgss_fem.bayes.reweighting import FINE_NODES, REWEIGHTINGS, reweighted
from tgss_fem.bayes.state import Phase, State
from tgss_fem.bayes.trust_region import GaussNewton

# Far from the mode, the linear model is no better than about a seventh of the residual. So the
# noise's variance is taken as at least this share of the mean squared residual.
_CONTINUATION = 0.02
# Each of the likelihood's three parts settles within three revisions or so. If so many do not
# settle them, the fit ends with the last, and its intervals are called unreliable.
MOST_REVISIONS = 12


def fit(model: Model, state: State) -> Iterator[State]:
    """Yields the state after each phase or step. From any of them, it goes on the same way."""
    phases = {
        Phase.APPROACH: approach,
        Phase.SELECT: select,
        Phase.CONVERGE: converge,
        Phase.REVISE: revise,
        Phase.PROFILE: profile,
        Phase.SHARPEN: sharpen,
    }
    while state.phase in phases:
        yield (state := phases[state.phase](model, state))


def approach(model: Model, state: State) -> State:
    """One step from afar. A stated σ does not count yet: if it were too small, the fields would
    start to fit the noise.
    """
    problem = linearised(model, state)
    best = Objective.near(problem, state.hyperparameters, _from_afar(state))
    # J is about to change, so a factorisation for each trial of the variances would be wasted.
    best = best.minimised() if best.cheap else best.minimised(updates=1)
    return _step(model, state, best, Phase.SELECT)


def select(model: Model, state: State) -> State:
    """The discrete choices, by the L of the problem as it is linearised here."""
    state = replace(state, likelihood=replace(state.likelihood, rejected=None))
    problem = linearised(model, state)
    best = Objective.near(problem, state.hyperparameters, Hyperprior.of(state)).minimised()
    state, parameters = state.with_linear(best.posterior), best.posterior.parameters
    needed = state.resolution.needed(best.posterior, refinement.is_too_coarse(model, state))
    # With the sparse solver each trial costs a factorisation, so the shapes are chosen again only
    # if the data now resolve twice as many parameters.
    if needed == state.resolution and (best.cheap or parameters > 2 * state.selected_at):
        before, best = best, selection.best_shapes(best)
        # A curved step leaves the field rough, which another prior may not forgive.
        state = replace(state, selected_at=parameters, curved=state.curved and best is before)
        needed = state.resolution.needed(best.posterior)
    if needed != state.resolution:
        return state.with_linear(best.posterior).resolved(model, needed).entering(Phase.APPROACH)
    if state.likelihood.error_share is None:
        state, corrected = revision.with_discretisation_error(
            model, state.with_linear(best.posterior)
        )
        if corrected:
            return state.entering(Phase.APPROACH)
    rejected, best = selection.tested_sigmas(state, best)
    state = replace(state, likelihood=replace(state.likelihood, rejected=rejected))
    return state.with_linear(best.posterior).entering(Phase.CONVERGE)


def converge(model: Model, state: State) -> State:
    """One step near the mode. The best variances and scalars move with J, and J moves with them,
    which the step does not foresee. So both are damped.
    """
    hyperprior = Hyperprior.of(state)
    logs, before = hyperprior.logs(state.hyperparameters), state.position.scalars
    hyperprior = hyperprior.within(*state.of_variances.around(logs))
    best = Objective.near(linearised(model, state), state.hyperparameters, hyperprior)
    best = best.minimised(finish=True)
    of_variances = state.of_variances.after(hyperprior.logs(_next_hyperparameters(best)) - logs)
    state = _step(model, replace(state, of_variances=of_variances), best, Phase.REVISE)
    change = (state.position.scalars - before)[model.outer] / model.outer_scales
    return replace(state, of_scalars=state.of_scalars.after(change)) if change.any() else state


def revise(model: Model, state: State) -> State:
    """At the mode. A large discretisation error would pass for outliers, and either for correlated
    noise, so each waits for the one before.
    """
    state = _with_posterior(model, state)
    if state.revisions < MOST_REVISIONS:
        state, corrected = revision.with_discretisation_error(model, state)
        residual = state.likelihood.residual(state.point)
        revised = state if corrected else revision.with_outliers(state)
        if revised := revised or revision.with_correlation(state, residual, at_mode=True):
            return (
                _begin_sharpening(revised)
                if state.sharpenings
                else revised.entering(Phase.APPROACH)
            )
    # The first choices were made on the way. The constants, or an excess over σ, may have gone
    # since.
    rejected = state.likelihood.rejected
    if not state.revisions and (len(state.outer(model)) or np.any(rejected)):
        return replace(state, revisions=1).entering(Phase.SELECT)
    return state.entering(Phase.AT_MODE if state.sharpenings else Phase.PROFILE)


def profile(model: Model, state: State) -> State:
    """At the mode of the smooth priors. Gauss-Newton steps crawl on a plateau of L, and may have
    stopped far from its minimum.
    """
    if len(model.outer):
        found = Profile(model, state := _with_posterior(model, state))
        if found.better and state.revisions < MOST_REVISIONS:
            better = replace(found.better, revisions=state.revisions + 1, selected_at=0.0)
            return better.entering(Phase.SELECT)
        state = replace(state, tails=found.tails)
    if model.edges:
        # A sharp prior has no marginal likelihood, so the constants stay as the smooth one has
        # them.
        covariance, tails = Posterior(model, state).as_gaussian()
        return _begin_sharpening(replace(state, constants_covariance=covariance, tails=tails))
    return state.entering(Phase.AT_MODE)


def sharpen(model: Model, state: State) -> State:
    """One step of iteratively reweighted least squares. It starts from the smooth estimate, since
    a jump that flawed data put in a wrong place would stay there.
    """
    problem = linearised(model, state)
    state = replace(state, hyperparameters=reweighted(model, state, problem))
    best = Objective.near(problem, state.hyperparameters, Hyperprior.of(state)).minimised()
    left, resolution = state.reweightings - 1, state.resolution.needed(best.posterior)
    if left == REWEIGHTINGS // 2:
        resolution = resolution.with_nodes(FINE_NODES, best.posterior.parameters)
    state = replace(state.with_linear(best.posterior), reweightings=left)
    state = GaussNewton(model, state, 0 * state.position.scalars).step() or state
    state = replace(state, hyperparameters=_next_hyperparameters(best))
    # What a smooth field could not fit may have passed for noise, so σ is then tested again.
    return state.resolved(model, resolution).entering(Phase.SHARPEN if left else Phase.SELECT)


def _begin_sharpening(state: State) -> State:
    """Each time after the first has half as many steps, lest the jumps follow the noise."""
    steps = REWEIGHTINGS >> state.sharpenings
    state = replace(state, sharpenings=state.sharpenings + 1, reweightings=steps)
    return state.entering(Phase.SHARPEN if steps else Phase.APPROACH)


def _step(model: Model, state: State, best: Objective, following: Phase) -> State:
    """The state after one Gauss-Newton step, or in the `following` phase if none is needed."""
    state, objective = refinement.spared(model, state.with_linear(best.posterior), best)
    if objective is None:
        return state
    posterior, resolution = objective.posterior, state.resolution
    needed, moved = resolution.needed(posterior), None
    # A grid that is far too coarse for the data would lead astray.
    if not resolution.is_outgrown(posterior):
        newton = GaussNewton(model, state, log_determinant.slope(model, state))
        arrived = newton.near if following is Phase.SELECT else newton.reached
        if not arrived and (moved := newton.step()) is None and not newton.near:
            # The linear model promised much and gave nothing, so J is too old or too coarse.
            if state.anchor is not None:
                return state.relinearised()
            if (needed := resolution.needed(posterior, misled=True)) == resolution:
                return state.entering(Phase.STUCK)
    if moved is None and needed == resolution:
        return state.entering(following)
    state = replace(moved or state, hyperparameters=_next_hyperparameters(objective))
    return state if needed == resolution else state.resolved(model, needed).entering(Phase.APPROACH)


def _from_afar(state: State) -> Hyperprior:
    """The linear model's noise may be wild far from the mode, so it is kept between a share of the
    residual and the whole. Without fields nothing can be overfitted, and it stays at that share:
    from a far start, the fit would else settle for calling the misfit noise.
    """
    likelihood = replace(state.likelihood, rejected=None)
    hyperprior = Hyperprior.of(replace(state, likelihood=likelihood))
    squares = likelihood.mean_squares(likelihood.residual(state.point)) + math.ulp(0)
    least = np.log(_CONTINUATION) + np.log(squares)
    most = np.log(np.maximum(squares, hyperprior.factors(state.hyperparameters)))
    return hyperprior.within(least, most if state.level.supports else least)


def _next_hyperparameters(best: Objective) -> Hyperparameters:
    """With the update that is still due, unless it is so small that it would only move the mode."""
    return best.updated() if best.gain > 2 * WORTHWHILE else best.posterior.hyperparameters


def _with_posterior(model: Model, state: State) -> State:
    if state.linear is not None:
        return state
    return state.with_linear(LinearPosterior(linearised(model, state), state.hyperparameters))
