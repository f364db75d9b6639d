"""The search among the priors' shapes, such as Matérn's lengths and smoothnesses."""

from contextlib import suppress

from tgss_fem.errors import SolveError
from tgss_fem.posterior.engines import Hyperparameters
from tgss_fem.posterior.evidence import WORTHWHILE, Candidate, best_variances, candidate
from tgss_fem.posterior.priors import Prior

# A dear engine tries only so many neighbours. One with a wider stencil costs it several times as
# much, and must add this to the score for each parameter.
_DEAR_NEIGHBOURS, _PRICE_OF_WIDTH = 3, 0.05


def best_shapes(best: Candidate) -> Candidate:
    """Climb from prior to neighbouring prior, field by field, while the score rises."""
    engine = best.fit.problem.engine
    for number in range(len(best.hyperprior.fields)):
        tried = {best.fit.hyperparameters.priors[number].shape}
        while True:
            neighbours = best.fit.hyperparameters.priors[number].neighbours()
            untried = [
                prior
                for prior in neighbours[: None if engine.cheap else _DEAR_NEIGHBOURS]
                if prior.shape not in tried and engine.admits(prior)
            ]
            if not untried:
                break
            tried.add(untried[0].shape)
            with suppress(SolveError):
                best = _better(best, number, untried[0])
    return best


def _better(best: Candidate, number: int, prior: Prior) -> Candidate:
    """The best fit with this prior for one field, if that is clearly better; or else `best`."""
    problem, chosen, count = best.fit.problem, best.updated(), best.fit.expected[number]
    priors, variances = list(chosen.priors), chosen.variances.copy()
    old, priors[number] = priors[number], prior
    # The evidence mostly fixes the variance of the last modes that the data resolve.
    variances[number] *= old.mode_variance(1 + count / 2) / prior.mode_variance(1 + count / 2)
    rival = best.peak + WORTHWHILE
    if not problem.engine.cheap and prior.width > old.width:
        rival += _PRICE_OF_WIDTH * count
    start = candidate(problem, Hyperparameters(priors, variances, chosen.noises), best.hyperprior)
    trial = best_variances(start, rival)
    return trial if trial.peak > rival and trial.fit.regression.rounding < 1 else best
