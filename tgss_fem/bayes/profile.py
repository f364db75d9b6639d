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

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.objective import WORTHWHILE, Objective
from tgss_fem.bayes.state import FIRST_RADIUS, State
from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.bayes.trust_region import GaussNewton
from tgss_fem.errors import SolveError
from tgss_fem.parallel import Array

_DEVIATIONS = float(special.ndtri(0.975))
# A walk has at most so many points, and each takes at most so many steps. As each point is twice
# as far out, the last is where no one would quote the interval.
_POINTS = 7


class _Point(NamedTuple):
    """A state at the mode for one value of the scalar, with the L there."""

    state: State
    value: float


class Profile:
    """Attributes:
    tails: For each side, the one-sided spread that the parabola lacks, laid out like x. It is one
        standard deviation, and is zero where the parabola reaches as far as the profile.
    better: A state with a clearly lower L, if the walks met one.
    """

    def __init__(self, model: Model, state: State) -> None:
        self._model, self.better = model, None
        self.tails = np.zeros((2, len(model.coordinates.start)))
        sizes = [
            self._size(state, self._slope(state, i).scaled(_sd(state, i))) for i in model.outer
        ]
        if _DEVIATIONS * max(sizes) < NEGLIGIBLE:
            return
        self._index = int(model.outer[np.argmax(sizes)])
        self._reach = _DEVIATIONS * _sd(state, self._index)
        self._mode = self._lowest = self._minimised(state)
        self.tails = np.array([self._tail(side) for side in (-1, 1)])
        if self._lowest.value < self._mode.value - 2 * WORTHWHILE:
            self.better = self._lowest.state

    def _size(self, state: State, change: Position) -> float:
        return self._model.coordinates.size(state.level, change)

    @staticmethod
    def _slope(state: State, index: int) -> Position:
        """How the linear posterior's mode moves as this scalar rises."""
        assert state.linear is not None
        scalars = state.linear.covariance[index] / state.linear.covariance[index, index]
        return Position(scalars @ state.linear.compensations, scalars)

    def _distance(self, point: _Point) -> float:
        scalars = point.state.position.scalars - self._mode.state.position.scalars
        return abs(float(scalars[self._index]))

    def _deviations(self, point: _Point) -> float:
        """How many standard deviations out a parabola is as high."""
        return math.sqrt(max(point.value - self._lowest.value, 0))

    def _minimised(self, state: State) -> _Point:
        """Over the variances, the fields and all other scalars."""
        model, before = self._model, math.inf
        inner = np.setdiff1d(np.arange(len(state.position.scalars)), model.outer)
        for _ in range(_POINTS):
            state = state.relinearised() if state.anchor is not None else state
            problem = linearised(model, state)
            best = Objective.near(problem, state.hyperparameters, Hyperprior.of(state)).minimised()
            posterior, state = best.posterior, state.with_linear(best.posterior)
            # The outer scalars are not integrated out here.
            value = best.least - posterior.log_determinant() + posterior.log_determinant(inner)
            newton = GaussNewton(model, state, 0 * state.position.scalars, held=[self._index])
            settled = abs(value - before) < WORTHWHILE or newton.distance < WORTHWHILE
            if settled or (moved := newton.step()) is None:
                break
            state, before = moved, value
        return _Point(state if state.linear else state.with_linear(posterior), value)

    def _next(self, point: _Point, side: int) -> _Point | None:
        """The first is where the parabola ends, and each other twice as far out."""
        model, state = self._model, point.state
        slope = self._slope(state, self._index)
        length = min(self._distance(point) or self._reach, FIRST_RADIUS / self._size(state, slope))
        position = state.position.plus(slope, side * length)
        position = Position(position.fields, np.clip(position.scalars, *model.limits))
        if position.scalars[self._index] == state.position.scalars[self._index]:
            return None
        with suppress(SolveError):
            x = model.equation.domain.vector(model.coordinates.values(state.level, position))
            moved = replace(state, position=position, point=model.equation.evaluate(x))
            return self._minimised(moved.relinearised())
        return None

    def _tail(self, side: int) -> Array:
        inside = outside = self._mode
        for _ in range(_POINTS):
            if (following := self._next(outside, side)) is None:
                break
            inside, outside = outside, following
            self._lowest = min(self._lowest, outside, key=lambda each: each.value)
            if self._deviations(outside) > (1 - NEGLIGIBLE) * _DEVIATIONS:
                break
        low, high = self._deviations(inside), self._deviations(outside)
        share = (_DEVIATIONS - low) / (high - low) if high > _DEVIATIONS else 1.0
        ends = [each.state.point.z.array_r for each in (self._mode, inside, outside)]
        distance = (1 - share) * self._distance(inside) + share * self._distance(outside)
        excess = math.sqrt(1 - (self._reach / max(distance, self._reach)) ** 2)
        return ((1 - share) * ends[1] + share * ends[2] - ends[0]) * excess / _DEVIATIONS


def _sd(state: State, index: int) -> float:
    assert state.linear is not None
    return math.sqrt(state.linear.covariance[index, index])
