"""The next prior of a sharp field, and its weight: the one whose fit should predict new data best.

For a fit that is linear in the data, misfit + 2·parameters estimates that risk without bias, up to
a constant (Mallows). The marginal likelihood is no guide here: it takes the field for as rough as
the prior's draws, and so smooths too little where the truth is flat.
"""

import math
from dataclasses import replace
from functools import cache

from mpi4py import MPI

from tgss_fem.bayes.laplace.linear import LinearPosterior, LinearProblem
from tgss_fem.bayes.laplace.solvers import Hyperparameters
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.priors.sharp import Sharp
from tgss_fem.bayes.state import State
from tgss_fem.parallel import reduced

# Each reweighting narrows the jumps. After this many they are as narrow as the data can place them.
REWEIGHTINGS = 9
# For the later half of them, a grid that stands in for a large mesh has at least so many nodes, so
# that in a plane a jump is a hundredth of the body wide.
FINE_NODES = 10_000
# A parameter costs half as much again as Mallows' 2, since the same data also placed the jumps.
PARAMETER_COST = 3.0


def reweighted(model: Model, state: State, problem: LinearProblem) -> Hyperparameters:
    """With the prior of each sharp field made anew from that field's present estimate."""
    chosen, iterates = state.hyperparameters, state.level.prolonged(state.position.fields)
    for number, edges in model.edges.items():
        if reduced(edges.comm, edges.differences(iterates[number]).any(), MPI.MAX):
            priors, variances = list(chosen.priors), chosen.variances.copy()
            priors[number] = prior = Sharp(state.level.supports[number], edges, iterates[number])
            if not isinstance(chosen.priors[number], Sharp):
                parameters = max(LinearPosterior(problem, chosen).field_parameters[number], 1)
                variances[number] = prior.spread / (PARAMETER_COST * parameters)
            chosen = least_risk(problem, Hyperparameters(priors, variances, chosen.noises), number)
    return chosen


def risk(posterior: LinearPosterior) -> float:
    misfit = posterior.squares[len(posterior.hyperparameters.priors) :].sum()
    return float(misfit + PARAMETER_COST * posterior.parameters)


def least_risk(problem: LinearProblem, start: Hyperparameters, number: int) -> Hyperparameters:
    """Move one field's variance downhill in risk by up to five doublings or halvings, and never up
    where the marginal likelihood falls.
    """

    def at(doublings: float) -> Hyperparameters:
        variances = start.variances.copy()
        variances[number] *= 2**doublings
        return replace(start, variances=variances)

    @cache
    def tried(doublings: int) -> tuple[float, bool]:
        posterior = LinearPosterior(problem, at(doublings))
        return risk(posterior), bool(posterior.squares[number] > posterior.expected[number])

    count = 0
    while abs(count) < 5:
        (here, likelier_above), (below, _) = tried(count), tried(count - 1)
        if below < here:
            count -= 1
        elif not likelier_above:
            break
        elif (above := tried(count + 1)[0]) < here:
            count += 1
        else:
            curvature = max(below - 2 * here + above, math.ulp(here))
            return at(count + (below - above) / (2 * curvature))
    return at(count)
