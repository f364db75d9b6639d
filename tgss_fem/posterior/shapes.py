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


def rougher(best: Candidate, rival: float) -> Candidate | None:
    """The best fit with a rougher prior for each field that has one, if it outscores `rival`."""
    chosen = best.fit.hyperparameters
    for number, prior in enumerate(chosen.priors):
        if others := [each for each in prior.neighbours() if each.width < prior.width]:
            chosen = _exchanged(chosen, number, others[0], best.fit.expected[number])
    if chosen is not best.fit.hyperparameters:
        with suppress(SolveError):
            trial = best_variances(candidate(best.fit.problem, chosen, best.hyperprior), rival)
            return trial if trial.peak > rival else None
    return None


def _exchanged(chosen: Hyperparameters, number: int, prior: Prior, count: float) -> Hyperparameters:
    """With another prior for one field, of which the data determine `count` parameters."""
    priors, variances = list(chosen.priors), chosen.variances.copy()
    old, priors[number] = priors[number], prior
    # The evidence mostly fixes the variance of the last modes that the data resolve.
    variances[number] *= old.mode_variance(1 + count / 2) / prior.mode_variance(1 + count / 2)
    return Hyperparameters(priors, variances, chosen.noises)


def _better(best: Candidate, number: int, prior: Prior) -> Candidate:
    """The best fit with this prior for one field, if that is clearly better; or else `best`."""
    problem, chosen, count = best.fit.problem, best.updated(), best.fit.expected[number]
    rival = best.peak + WORTHWHILE
    if not problem.engine.cheap and prior.width > chosen.priors[number].width:
        rival += _PRICE_OF_WIDTH * count
    start = candidate(problem, _exchanged(chosen, number, prior, count), best.hyperprior)
    trial = best_variances(start, rival)
    return trial if trial.peak > rival and trial.fit.regression.rounding < 1 else best
