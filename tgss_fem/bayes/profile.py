"""The profile of L along the scalar that moves the unknowns most.

Laplace's method takes L for a parabola. But where a field makes up for a scalar, L often has a
cliff on one side of its minimum and a plateau on the other, and the curvature there says little. So
that scalar is walked to each side, as in INLA, with all else minimised anew, until L has risen as
it does at the end of a 95 % interval.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from tgss_fem.bayes import log_determinant
from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.objective import WORTHWHILE, Objective
from tgss_fem.bayes.state import FIRST_RADIUS, State
from tgss_fem.bayes.tolerances import NEGLIGIBLE, PRIOR_MISFIT, TRIALS
from tgss_fem.bayes.trust_region import GaussNewton
from tgss_fem.errors import SolveError
from tgss_fem.parallel import Array

_DEVIATIONS = float(special.ndtri(0.975))


class _Point(NamedTuple):
    """A state at the mode for one value of the scalar.

    Attributes:
        value: L.
        volume: How much log det K has risen since the walk's start, at fixed hyperparameters.
    """

    state: State
    value: float
    volume: float

    @property
    def values(self) -> Array:
        """L, and L without the share of that rise which may be false. A field that is rough in one
        place only has less volume to lose than the prior counts, and L then overshoots.
        """
        return self.value - np.array([0, PRIOR_MISFIT * self.volume])


class Profile:
    """Attributes:
    tails: For each side, the one-sided spread that the parabola lacks, laid out like x. It is one
        standard deviation, and is zero where the parabola reaches as far as the profile.
    better: A state with a clearly lower L, if the walks met one.
    unbounded: The scalar's place among all, if a walk found no end of its interval.
    """

    def __init__(self, model: Model, state: State) -> None:
        self._model = model
        self.better: State | None = None
        self.unbounded: int | None = None
        self.tails = np.zeros((2, len(model.coordinates.start)))
        moves = [
            _ridge_direction(state, index).scaled(_sd(state, index)) for index in model.profiled
        ]
        sizes = [model.coordinates.size(state.level, move) for move in moves]
        if _DEVIATIONS * max(sizes) < NEGLIGIBLE:
            return
        self._index = int(model.profiled[np.argmax(sizes)])
        self._reach = _DEVIATIONS * _sd(state, self._index)
        # The other profiled scalars keep the slope that log det K has at the mode.
        self._slope = log_determinant.with_slope(model, state).slope
        self._points = [self._minimised(state, None)]
        self.tails = np.array([self._tail(side) for side in (-1, 1)])
        lowest = min(self._points, key=lambda point: point.value)
        if lowest.value < self._points[0].value - 2 * WORTHWHILE:
            self.better = lowest.state

    def _distance(self, point: _Point) -> float:
        scalars = point.state.position.scalars - self._points[0].state.position.scalars
        return abs(float(scalars[self._index]))

    def _deviations(self, point: _Point) -> float:
        """How many standard deviations out a parabola is as high, by the more lenient value."""
        least = np.min([each.values for each in self._points], axis=0)
        return math.sqrt(min(point.values - least))

    def _minimised(self, state: State, previous: _Point | None) -> _Point:
        """Over the variances, the fields and all other scalars."""
        model, before, volume = self._model, math.inf, 0.0
        for _ in range(TRIALS):
            state = state.relinearised() if state.anchor is not None else state
            problem = linearised(model, state)
            best = Objective.clipped(
                problem, state.hyperparameters, Hyperprior.of(state)
            ).minimised()
            posterior, state = best.posterior, state.with_linear(best.posterior)
            # The profiled scalars are not integrated out here.
            value = best.least - posterior.log_determinant() + self._log_determinant(posterior)
            newton = GaussNewton(model, state, self._slope, held=[self._index])
            settled = abs(value - before) < WORTHWHILE or newton.distance < WORTHWHILE
            if settled or (moved := newton.step()) is None:
                break
            state, before = moved, value
        if previous is not None:
            assert previous.state.linear is not None
            first = previous.state.linear
            moved_to = LinearPosterior(problem, first.hyperparameters)
            volume = (
                previous.volume + self._log_determinant(moved_to) - self._log_determinant(first)
            )
        return _Point(state if state.linear else state.with_linear(posterior), value, volume)

    def _log_determinant(self, posterior: LinearPosterior) -> float:
        return posterior.log_determinant(self._model.integrated)

    def _next(self, point: _Point, side: int) -> _Point | None:
        """The first is where the parabola ends, and each other twice as far out."""
        model, state = self._model, point.state
        direction = _ridge_direction(state, self._index)
        longest = FIRST_RADIUS / model.coordinates.size(state.level, direction)
        position = state.position.plus(
            direction, side * min(self._distance(point) or self._reach, longest)
        )
        position = Position(position.fields, np.clip(position.scalars, *model.limits))
        if position.scalars[self._index] == state.position.scalars[self._index]:
            return None
        with suppress(SolveError):
            x = model.equation.domain.vector(model.coordinates.values(state.level, position))
            moved = replace(state, position=position, point=model.equation.evaluate(x))
            return self._minimised(moved.relinearised(), point)
        return None

    def _tail(self, side: int) -> Array:
        mode = inside = outside = self._points[0]
        for _ in range(1 + TRIALS):
            if (following := self._next(outside, side)) is None:
                break
            inside, outside = outside, following
            self._points.append(outside)
            if self._deviations(outside) > (1 - NEGLIGIBLE) * _DEVIATIONS:
                break
        else:
            self.unbounded = self._index
        low, high = self._deviations(inside), self._deviations(outside)
        share = (_DEVIATIONS - low) / (high - low) if high > _DEVIATIONS else 1.0
        ends = [each.state.point.z.array_r for each in (mode, inside, outside)]
        distance = (1 - share) * self._distance(inside) + share * self._distance(outside)
        excess = math.sqrt(1 - (self._reach / max(distance, self._reach)) ** 2)
        return ((1 - share) * ends[1] + share * ends[2] - ends[0]) * excess / _DEVIATIONS


def _ridge_direction(state: State, index: int) -> Position:
    """How the linear posterior's mode moves as this scalar rises."""
    assert state.linear is not None
    scalars = state.linear.covariance[index] / state.linear.covariance[index, index]
    return Position(scalars @ state.linear.compensations, scalars)


def _sd(state: State, index: int) -> float:
    assert state.linear is not None
    return math.sqrt(state.linear.covariance[index, index])
