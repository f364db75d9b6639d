"""The fit: empirical Bayes, with the fields integrated out by Laplace's method.

The unknowns are fields h and scalars b (constants, zones, and the fields' means). The
hyperparameters θ are each prior's variance and shape (length and smoothness), and a factor λ on
each instrument's σ². With

    Φ(h, b; θ) = ‖F(h, b) − y‖²_Σ⁻¹ + ‖h‖²_C⁻¹ + ‖b‖²,

the fields are integrated out about their mode ĥ(b, θ), and the fit minimises

    L(b, θ) = Φ(ĥ, b; θ) + log det K − 2 log p(θ),     K = J C Jᵀ + Σ.

That is −2 log of the marginal posterior of b and θ. For θ, the scalars are integrated out as well,
as in REML. Each step linearises F, lowers L in θ, and then moves b and h by one Gauss-Newton step.
The `profiled` scalars are those that a field could make up for; only they need the slope of log det
K. docs/posterior.md derives all this.

    phase      what it does                             goes to
    APPROACH   steps, with every λ free                 SELECT near the mode
    SELECT     chooses the shapes, tests each stated σ  CONVERGE, or APPROACH if the model changed
    CONVERGE   steps, with those choices kept           REVISE at the mode
    REVISE     estimates the rest of the likelihood     APPROACH after a change, else PROFILE
    PROFILE    follows L along the least sure scalar    SELECT at a lower L, else AT_MODE or SHARPEN
    SHARPEN    reweights priors that let a field jump   SELECT after a fixed number of steps

The exits are AT_MODE, and STUCK if no step gains what the linear model promises. The `resolution`
says on which grids and by which solver the linearised problem is solved. It rises when the data
resolve more than it can follow, and the fit then approaches anew.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tgss_fem.activity import activity
from tgss_fem.bayes import log_determinant, refinement, revision, selection
from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.profile import Profile
from tgss_fem.bayes.reweighting import FINE_NODES, REWEIGHTINGS, reweighted
from tgss_fem.bayes.state import Phase, State
from tgss_fem.bayes.tolerances import TRIALS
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


@activity("fitting")
def approach(model: Model, state: State) -> State:
    """One step from afar. A stated σ does not count yet: if it were too small, the fields would
    start to fit the noise.
    """
    best = _objective(model, state, _hyperprior_from_afar(state))
    # J is about to change, so a sparse factorisation for each trial of the variances is wasted.
    best = best.minimised() if best.is_low_rank else best.minimised(updates=1)
    return _step(model, state, best, Phase.SELECT)


@activity("choosing the prior")
def select(model: Model, state: State) -> State:
    """The discrete choices, by the L of the problem as it is linearised here."""
    state = replace(state.with_rejected(None), slope=None)
    best = _objective(model, state, Hyperprior.of(state)).minimised()
    state = state.with_linear(best.posterior)

    first = not state.parameters_at_selection
    needed = state.resolution.needed(best.posterior, refinement.is_too_coarse(model, state))
    if needed == state.resolution and selection.are_shapes_due(state, best):
        state, best = selection.with_best_shapes(state, best)
        needed = state.resolution.needed(best.posterior)
    # A field would go far, and slowly, to fit the slow noise of a series as if it were white.
    timed = first and state.level.supports and any(e.series for e in state.likelihood.experiments)
    if timed and (correlated := refinement.with_early_correlation(model, state)):
        return correlated.entering(Phase.APPROACH)
    if needed != state.resolution:
        return state.refined_to(model, needed).entering(Phase.APPROACH)

    # The discretisation error comes before the test of σ, or it would pass for noise.
    if state.likelihood.error_share is None:
        state, corrected = revision.with_discretisation_error(model, state)
        if corrected:
            return state.entering(Phase.APPROACH)

    rejected, best = selection.tested_sigmas(model, state, best)
    return state.with_rejected(rejected).with_linear(best.posterior).entering(Phase.CONVERGE)


@activity("fitting")
def converge(model: Model, state: State) -> State:
    """One step near the mode. The best variances and scalars move with J, and J moves with them,
    which the step does not foresee. So both are damped.
    """
    hyperprior = Hyperprior.of(state)
    logs, scalars = hyperprior.logs(state.hyperparameters), state.position.scalars
    damped = hyperprior.within(*state.variance_damping.around(logs))
    best = _objective(model, state, damped).minimised(finish=True)
    change = hyperprior.logs(best.next_hyperparameters()) - logs
    state = replace(state, variance_damping=state.variance_damping.after(change))

    state = _step(model, state, best, Phase.REVISE)
    change = (state.position.scalars - scalars)[model.profiled] / model.profiled_scales
    return replace(state, scalar_damping=state.scalar_damping.after(change))


@activity("examining the noise")
def revise(model: Model, state: State) -> State:
    """At the mode: the discretisation error, the outliers and the correlation of the noise."""
    state = _with_posterior(model, state)
    if state.revisions < MOST_REVISIONS:
        state, changed = revision.revised(model, state)
        if changed:
            return _begin_sharpening(state) if state.sharpenings else state.entering(Phase.APPROACH)

    # SELECT came on the way here. Since then the profiled scalars may have moved far, or the excess
    # for which a σ was rejected may have gone.
    if not state.reselections and (len(model.profiled) or np.any(state.likelihood.rejected)):
        return replace(state, reselections=1).entering(Phase.SELECT)
    return state.entering(Phase.AT_MODE if state.sharpenings else Phase.PROFILE)


@activity("profiling the likelihood")
def profile(model: Model, state: State) -> State:
    """At the mode of the smooth priors. Gauss-Newton steps crawl on a plateau of L, and may have
    stopped far from its minimum.
    """
    if len(model.profiled):
        found = Profile(model, state := _with_posterior(model, state))
        if found.better and state.reselections < TRIALS:
            again = replace(found.better, reselections=state.reselections + 1)
            return replace(again, parameters_at_selection=0.0).entering(Phase.SELECT)
        state = replace(state, tails=found.tails, unbounded=found.unbounded)
    if not any(field.sharp for field in model.coordinates.fields):
        return state.entering(Phase.AT_MODE)

    # A sharp prior has no marginal likelihood, so the constants stay as the smooth one has them.
    covariance, tails = Posterior(model, state).without_prior_freedom()
    return _begin_sharpening(replace(state, constants_covariance=covariance, tails=tails))


@activity("sharpening edges")
def sharpen(model: Model, state: State) -> State:
    """One step of iteratively reweighted least squares. It starts from the smooth estimate, since
    a jump that flawed data put in a wrong place would stay there.
    """
    problem = linearised(model, state)
    chosen = reweighted(model, state, problem)
    state = replace(state, hyperparameters=chosen, reweightings=state.reweightings - 1)
    best = Objective.clipped(problem, chosen, Hyperprior.of(state)).minimised()
    state = state.with_linear(best.posterior)
    state = GaussNewton(model, state).step() or state
    state = replace(state, hyperparameters=best.next_hyperparameters())

    needed = state.resolution.needed(best.posterior)
    if state.reweightings == REWEIGHTINGS // 2:
        needed = needed.with_nodes(FINE_NODES, best.posterior.parameters)
    # What a smooth field could not fit may have passed for noise, so σ is tested again at the end.
    following = Phase.SHARPEN if state.reweightings else Phase.SELECT
    return state.refined_to(model, needed).entering(following)


def _begin_sharpening(state: State) -> State:
    """Each time after the first has half as many steps, lest the jumps follow the noise."""
    steps = REWEIGHTINGS // 2**state.sharpenings
    state = replace(state, sharpenings=state.sharpenings + 1, reweightings=steps)
    return state.entering(Phase.SHARPEN if steps else Phase.APPROACH)


def _step(model: Model, state: State, best: Objective, following: Phase) -> State:
    """One Gauss-Newton step with the hyperparameters of `best`, at a resolution that suits them."""
    state = state.with_linear(best.posterior)
    if state.resolution.needed(best.posterior) != state.resolution:
        # Two cheaper explanations are tried first: correlated noise, and another prior.
        if correlated := refinement.with_early_correlation(model, state):
            return correlated.entering(Phase.APPROACH)
        state, best = refinement.with_shapes_before_refining(state, best)
    needed = state.resolution.needed(best.posterior)

    # A grid that is far too coarse for the data would lead astray.
    if state.resolution.is_outgrown(best.posterior):
        after = state
    else:
        after = _gauss_newton(model, state, following)
    if after.point is not state.point or needed != state.resolution:
        after = replace(after, hyperparameters=best.next_hyperparameters())
    if needed == state.resolution or after.resolution != state.resolution:
        return after
    return after.refined_to(model, needed).entering(Phase.APPROACH)


def _gauss_newton(model: Model, state: State, following: Phase) -> State:
    """The state after the step, or in the `following` phase if none is needed."""
    state = log_determinant.with_slope(model, state)
    newton = GaussNewton(model, state, state.slope)
    if newton.within_one_sd if following is Phase.SELECT else newton.reached:
        return state.entering(following)
    if moved := newton.step():
        return moved
    if newton.within_one_sd:
        return state.entering(following)

    # The linear model promised much and gave nothing, so J is too old, or else too coarse.
    if state.anchor is not None:
        return state.relinearised()
    assert state.linear is not None
    finer = state.resolution.needed(state.linear, misled=True)
    if finer == state.resolution:
        return state.entering(Phase.STUCK)
    return state.refined_to(model, finer).entering(Phase.APPROACH)


def _hyperprior_from_afar(state: State) -> Hyperprior:
    """The linear model's noise may be wild far from the mode, so it is kept between a share of the
    residual and the whole. Without fields nothing can be overfitted, and it stays at that share:
    from a far start, the fit would else settle for calling the misfit noise.
    """
    hyperprior, likelihood = Hyperprior.of(state.with_rejected(None)), state.likelihood
    squares = likelihood.mean_squares(likelihood.residual(state.point)) + math.ulp(0)
    least = np.log(_CONTINUATION) + np.log(squares)
    most = np.log(np.maximum(squares, hyperprior.factors(state.hyperparameters)))
    return hyperprior.within(least, most if state.level.supports else least)


def _objective(model: Model, state: State, hyperprior: Hyperprior) -> Objective:
    """L for F as it is linearised at the state, and for the hyperparameters there."""
    return Objective.clipped(linearised(model, state), state.hyperparameters, hyperprior)


def _with_posterior(model: Model, state: State) -> State:
    if state.linear is not None:
        return state
    return state.with_linear(LinearPosterior(linearised(model, state), state.hyperparameters))
