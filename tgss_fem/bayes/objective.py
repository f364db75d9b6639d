"""The objective L of the linearised problem, and its minimum over the variances."""

import math
from contextlib import suppress

import numpy as np
from scipy import linalg

from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.laplace.linear import LinearPosterior, LinearProblem
from tgss_fem.bayes.laplace.solvers import Hyperparameters
from tgss_fem.bayes.tolerances import NEGLIGIBLE, TRIALS
from tgss_fem.errors import SolveError
from tgss_fem.linalg.quadratic import minimum_in_box

# L is −2 log of a probability. One that is lower by less than this is at most 1.3 times as
# probable.
WORTHWHILE = 0.5
# One update changes a variance by at most this factor, beyond which Newton's model is no guide.
_LARGEST_FACTOR = 100.0
# The sparse solver factorises for each trial. So it leaves a factor below the first of these, which
# moves an interval's width by under 5 %, and takes one below the second without a trial.
_SETTLED_FACTOR, _TRUSTED_FACTOR = 1.3, 3.0


class Objective:
    """L at one set of hyperparameters, and the update of the variances that lowers it.

    The update is Newton's with the average information, applied to log(squares/expected) = 0. For
    one variance alone that is exact however far off it is.

    Attributes:
        hessian: That of L by the log variances, about.
        change, gain: The update of the log variances, and by how much it should lower L.
    """

    def __init__(self, posterior: LinearPosterior, hyperprior: Hyperprior) -> None:
        self.posterior, self.hyperprior, chosen = posterior, hyperprior, posterior.hyperparameters
        self.logs, self.is_low_rank = hyperprior.logs(chosen), posterior.problem.solver.is_low_rank
        penalty, slope, curvature = hyperprior.penalty(self.logs)
        of_shapes = sum(prior.log_hyperprior for prior in chosen.priors)
        self.value = penalty - 2 * (posterior.log_marginal_likelihood + of_shapes)

        sums = linalg.block_diag(np.eye(len(chosen.priors)), hyperprior.instruments)
        squares = sums @ np.maximum(posterior.squares, 0) + 1e-9
        expected = sums @ posterior.expected + 1e-9
        ratio = np.log((squares + np.maximum(-slope, 0)) / (expected + np.maximum(slope, 0)))
        damping = np.divide(-np.expm1(-ratio), ratio, np.ones_like(ratio), where=ratio != 0) ** 0.5
        information = sums @ posterior.information @ sums.T * np.outer(damping, damping)
        values, axes = np.linalg.eigh(information)
        self.hessian = (axes * np.maximum(values, 0)) @ axes.T + curvature
        descent, reach = squares - expected - slope, math.log(_LARGEST_FACTOR)
        low, high = hyperprior.low - self.logs, hyperprior.high - self.logs
        box = np.clip(-reach, low, high), np.clip(reach, low, high)
        self.change = minimum_in_box(self.hessian, descent, *box)
        self.gain = float(self.change @ (descent - self.hessian @ self.change / 2))

    @classmethod
    def clipped(
        cls, problem: LinearProblem, chosen: Hyperparameters, hyperprior: Hyperprior
    ) -> "Objective":
        """At the allowed hyperparameters that are nearest to these."""
        allowed = _moved(problem, hyperprior, chosen, hyperprior.logs(chosen))
        return cls(LinearPosterior(problem, allowed), hyperprior)

    @property
    def least(self) -> float:
        """The L that the best variances should have."""
        return self.value - self.gain

    def changes_by_less_than(self, factor: float) -> bool:
        return bool(np.abs(self.change).max() <= math.log(factor))

    @property
    def settled(self) -> bool:
        if self.is_low_rank:
            return self.changes_by_less_than(1 + NEGLIGIBLE) and self.gain < WORTHWHILE
        return self.changes_by_less_than(_SETTLED_FACTOR) or self.gain < WORTHWHILE

    def updated(self, share: float = 1.0) -> Hyperparameters:
        posterior, logs = self.posterior, self.logs + share * self.change
        return _moved(posterior.problem, self.hyperprior, posterior.hyperparameters, logs)

    def next_hyperparameters(self) -> Hyperparameters:
        """With the update that is still due, unless it is so small that it only moves the mode."""
        return self.updated() if self.gain > 2 * WORTHWHILE else self.posterior.hyperparameters

    def minimised(
        self, rival: float = math.inf, finish: bool = False, updates: int = 2 * TRIALS
    ) -> "Objective":
        """After updates until the variances settle, or clearly cannot get L below a rival's.

        With the sparse solver, the last update is left to the next step unless this is to `finish`.
        """
        best, share = self, 1.0
        for _ in range(updates):
            done = best.settled or (
                not (finish or best.is_low_rank) and best.changes_by_less_than(_TRUSTED_FACTOR)
            )
            # The gain is a prediction, and may be a third of the truth.
            if done or best.least - 2 * (best.gain + 1) > rival or share < NEGLIGIBLE:
                break
            trial = None
            with suppress(SolveError):
                posterior = LinearPosterior(best.posterior.problem, best.updated(share))
                trial = Objective(posterior, best.hyperprior)
            if trial is not None and trial.value < best.value + WORTHWHILE:
                overshot = trial.change @ best.change < 0 and trial.gain > best.gain / 2
                best, share = trial, share / 2 if overshot else 1.0
            else:
                share /= 3
        return best


def _moved(
    problem: LinearProblem, hyperprior: Hyperprior, old: Hyperparameters, logs: np.ndarray
) -> Hyperparameters:
    """Those with these log variances. The sparse solver keeps its factors if all variances change
    alike, so the fields' follow the noise's where that is near enough.
    """
    logs, before = np.clip(logs, hyperprior.low, hyperprior.high), hyperprior.logs(old)
    alike = before + logs[-1] - before[-1]
    room = np.where(np.arange(len(logs)) < len(old.priors), math.log(_SETTLED_FACTOR), 1e-9)
    inside = (hyperprior.low - 1e-9 < alike) & (alike < hyperprior.high + 1e-9)
    follows = not problem.solver.is_low_rank and np.all(inside & (np.abs(alike - logs) <= room))
    return hyperprior.with_logs(old, alike if follows else logs)
