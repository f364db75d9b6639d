"""The weight of a sharp prior: the one whose fit is expected to predict new data best.

For a fit that is linear in the data, misfit + 2·parameters estimates that risk without bias, up to
a constant (Mallows). The evidence is no guide here: it takes the field for as rough as the prior's
draws, and so smooths too little where the truth is flat.
"""

import math
from dataclasses import replace
from functools import cache

from tgss_fem.posterior.engines import Hyperparameters
from tgss_fem.posterior.fit import Fit, Linearised

# A parameter costs half as much again as Mallows' 2, since the same data also placed the jumps.
PARAMETER_COST = 3.0
# The variances tried are this factor apart, and at most so many of these from the first.
_RUNG, _MOST_RUNGS = 2.0, 5


def risk(fit: Fit) -> float:
    misfit = fit.squares[len(fit.hyperparameters.priors) :].sum()
    return float(misfit + PARAMETER_COST * fit.parameters)


def least_risk(problem: Linearised, start: Hyperparameters, number: int) -> Hyperparameters:
    """Move one field's variance downhill in risk, and never up where the evidence falls."""

    def at(rung: float) -> Hyperparameters:
        variances = start.variances.copy()
        variances[number] *= _RUNG**rung
        return replace(start, variances=variances)

    @cache
    def tried(rung: int) -> tuple[float, bool]:
        fit = Fit(problem, at(rung))
        return risk(fit), bool(fit.squares[number] > fit.expected[number])

    rung = 0
    while abs(rung) < _MOST_RUNGS:
        (here, evidence_rises), (below, _) = tried(rung), tried(rung - 1)
        if below < here:
            rung -= 1
        elif not evidence_rises:
            break
        elif (above := tried(rung + 1)[0]) < here:
            rung += 1
        else:
            curvature = max(below - 2 * here + above, math.ulp(here))
            return at(rung + (below - above) / (2 * curvature))
    return at(rung)
