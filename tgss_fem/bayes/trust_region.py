"""One Gauss-Newton step within a trust region, for fixed hyperparameters."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.state import State
from tgss_fem.bayes.tolerances import NEGLIGIBLE, TRIALS
from tgss_fem.errors import SolveError
from tgss_fem.iteration.equation import Point
from tgss_fem.parallel import Array, reduced

# A step is good if it gains this share of what the linear model promised, and is taken if it gains
# a `NEGLIGIBLE` share. These are the usual values (Nocedal and Wright, chapter 4).
_GOOD = 0.7


class _Trial(NamedTuple):
    """A position with F evaluated there, its whitened residual and its merit."""

    position: Position
    point: Point
    residual: Array
    merit: float


class GaussNewton:
    """Lowers the merit Φ + slope·b, where Φ = misfit + the priors' energies. With the slope of
    log det K, that has the gradient of L. The scalars that are `held` stay as they are.

    Attributes:
        distance: By how much the linear model expects the merit to fall. That is the squared length
            of the whole step, in posterior standard deviations.
        within_one_sd: That is at most 1 for each effective parameter.
        reached: It is negligible.
    """

    def __init__(
        self, model: Model, state: State, slope: Array | None = None, held: Sequence[int] = ()
    ) -> None:
        assert state.linear is not None
        self._model, self._state, self._posterior = model, state, state.linear
        self._limits, self._slope = state.limits(model, held), 0.0 if slope is None else slope
        self._start = self._assessed(state.position, state.point)
        self._target, least = state.linear.mode(None, self._limits, self._slope)
        self.distance = max(self._start.merit - least, 0.0)
        parameters = max(state.linear.parameters, 1)
        # Without fields, steps are cheap and the least-squares optimum is wanted closely.
        self._tolerance = parameters * NEGLIGIBLE ** (2 if state.level.supports else 5)
        self.within_one_sd = self.distance <= parameters
        # A scalar is read by itself, so it may not use up the tolerance of all parameters.
        moves = np.abs(self._target.scalars - state.position.scalars)
        each = np.all(moves <= NEGLIGIBLE * np.sqrt(np.diag(state.linear.covariance)))
        self.reached = self.distance <= self._tolerance and bool(each)

    def _size(self, change: Position) -> float:
        return self._model.coordinates.size(self._state.level, change)

    def _assessed(self, position: Position, point: Point) -> _Trial:
        posterior, scalars = self._posterior, position.scalars
        whole = self._state.likelihood.residual(point)
        residual = posterior.problem.jacobian.whitened(whole[None])[0]
        misfit = reduced(self._state.level.comm, residual**2 @ posterior.weights)
        merit = misfit + posterior.energy(position.fields) + scalars @ (scalars + self._slope)
        return _Trial(position, point, residual, float(merit))

    def _tried(self, change: Position, curved: bool) -> _Trial | None:
        coordinates, level, equation = (
            self._model.coordinates,
            self._state.level,
            self._model.equation,
        )
        position = self._start.position.plus(
            coordinates.curved(level, change) if curved else change
        )
        position = Position(position.fields, np.clip(position.scalars, *self._limits))
        try:
            point = equation.evaluate(equation.domain.vector(coordinates.values(level, position)))
        except SolveError:
            return None
        return self._assessed(position, point)

    def step(self) -> State | None:
        """The state after a step towards the mode; None if no step gains anything worth it."""
        state, start = self._state, self._start
        size, radius = self._size(self._target.plus(start.position, -1)), state.radius
        share = first = min(1.0, radius / size) if size else 1.0
        for _ in range(TRIALS // 3 if self.within_one_sd else TRIALS):
            promised = self.distance * share * (2 - share)
            trial, curved = self._best_trial(share, start.merit - _GOOD * promised)
            gain = start.merit - _merit(trial)
            if trial and gain > NEGLIGIBLE * promised:
                if gain <= NEGLIGIBLE * min(self._tolerance, 1):
                    return None
                if share < first:
                    radius = max(share * size, radius / 4)
                elif share < 1 and gain > _GOOD * promised:
                    radius *= 2
                moved = state.moved(self._model, trial.position, trial.point)
                # An old J is not kept once it has predicted a long step badly.
                if (
                    state.anchor is not None
                    and not self.within_one_sd
                    and gain < _GOOD * self.distance
                ):
                    moved = moved.relinearised()
                return replace(moved, radius=radius, curved=curved)
            share /= 3
        return None

    def _best_trial(self, share: float, good: float) -> tuple[_Trial | None, bool]:
        """A share of the step, with second-order corrections: it is bent back towards the data that
        the linear model promised. Precise data make Φ a narrow, curved valley, which a straight
        step leaves at once. Also returns whether the path is the curved one of `Coordinates`.
        """
        start, posterior, curved = self._start.position, self._posterior, self._state.curved
        change = planned = self._target.plus(start, -1).scaled(share)
        best = self._tried(change, curved)
        if _merit(best) > good and self._state.level.supports:
            other = self._tried(change, not curved)
            if _merit(other) < _merit(best):
                best, curved = other, not curved
        for _ in range(TRIALS // 2):
            if best is None or best.merit <= good:
                break
            data = posterior.problem.predicted(start.plus(change)) - best.residual
            bend = posterior.mode(data, self._limits, self._slope)[0].plus(self._target, -1)
            change = planned.plus(bend)
            trial = self._tried(change, curved) if self._size(bend) <= self._size(planned) else None
            if _merit(trial) >= best.merit - self._tolerance:
                break
            best = trial
        return best, curved


def _merit(trial: _Trial | None) -> float:
    return math.inf if trial is None else trial.merit
