"""One safeguarded Gauss-Newton step towards the mode, for fixed hyperparameters."""

import math
from typing import NamedTuple

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.iteration.equation import Point
from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.coordinates import Position
from tgss_fem.posterior.fit import Fit
from tgss_fem.posterior.model import Model
from tgss_fem.posterior.weighted import Weighted

# The first step changes no unknown by more than this many times its scale.
FIRST_RADIUS = 1.5
# The mode is near, or reached, when the step to it is this many posterior variances long for each
# parameter. Without fields, steps are cheap and the optimum is wanted closely.
_NEAR, _REACHED, _REACHED_BY_SCALARS = 1.0, 0.01, 1e-5
# A step is good if it gains the first share of what the linear model promised, and is taken if it
# gains the second.
_GOOD, _ENOUGH = 0.7, 0.1
# A coarse J may be off by this share.
_WRONG = 0.25
_SHORTENINGS, _SHORTENINGS_NEAR, _CORRECTIONS = 6, 2, 3


class _Trial(NamedTuple):
    """A position with F evaluated there. `residual` is pooled, and `objective` is Φ."""

    position: Position
    point: Point
    residual: Array
    objective: float


class Move(NamedTuple):
    """A step that was taken, the radius for the next, and whether it gained next to nothing, or
    most of what the whole way to the mode promised.
    """

    position: Position
    point: Point
    radius: float
    curved: bool
    idle: bool
    good: bool


class Descent:
    """Lowers Φ = misfit + the priors' energies, which is −2 log of the posterior density.

    Attributes:
        distance: By how much the linear model expects Φ to fall. That is the squared length of
            the step in posterior standard deviations.
    """

    def __init__(self, model: Model, data: Weighted, fit: Fit) -> None:
        self._model, self._data, self.fit = model, data, fit
        self._limits = model.coordinates.limits(data.equation.lower, data.equation.upper)
        self._start = self._assessed(model.position, data.point)
        self._target, least = self._mode(None)
        self.distance = max(self._start.objective - least, 0.0)
        parameters = max(fit.parameters, 1)
        self._tolerance = parameters * (_REACHED if model.makers else _REACHED_BY_SCALARS)
        self.near = self.distance <= _NEAR * parameters
        # A scalar is read by itself, so it may not use up the tolerance of all parameters.
        own = (self._target.scalars - model.position.scalars) ** 2 / np.diag(fit.covariance)
        self.reached = self.distance <= self._tolerance and bool(np.all(own <= _REACHED))

    def _mode(self, data: Array | None) -> tuple[Position, float]:
        fields, scalars, objective = self.fit.mode(data, *self._limits)
        return Position(fields, scalars), objective

    def _size(self, change: Position) -> float:
        return self._model.coordinates.size(self._model.level, change)

    def _assessed(self, position: Position, point: Point) -> _Trial:
        residual = self._data.pooled(self.fit.problem.jacobian, point)
        misfit = reduced(self._model.level.comm, residual**2 @ self.fit.weights)
        energy = self._energy(position.fields) + position.scalars @ position.scalars
        return _Trial(position, point, residual, float(misfit + energy))

    def _energy(self, fields: Array) -> float:
        chosen = self.fit.hyperparameters
        each = zip(chosen.priors, chosen.variances, self._model.level.slices, strict=True)
        return sum(prior.energy(fields[None, part])[0, 0] / v for prior, v, part in each)

    def _tried(self, change: Position, curved: bool) -> _Trial | None:
        model, equation = self._model, self._data.equation
        position = model.position.plus(
            model.coordinates.curved(model.level, change) if curved else change
        )
        position = Position(position.fields, np.clip(position.scalars, *self._limits))
        x = equation.domain.vector(model.coordinates.values(model.level, position))
        try:
            return self._assessed(position, equation.evaluate(x))
        except SolveError:
            return None

    def move(self, radius: float, curved: bool) -> Move | None:
        """Go towards the mode, changing no unknown by more than `radius` times its scale.

        Args:
            curved: Try the curved path before the straight one.
        """
        start = self._start
        size = self._size(self._target.plus(start.position, -1))
        share = first = min(1.0, radius / size) if size else 1.0
        for _ in range(_SHORTENINGS_NEAR if self.near else _SHORTENINGS):
            promised = self.distance * share * (2 - share)
            trial, bent = self._best_trial(share, curved, start.objective - _GOOD * promised)
            gain = start.objective - _objective(trial)
            if trial and gain > _ENOUGH * promised:
                if share < first:
                    radius = max(share * size, radius / 4)
                elif share < 1 and gain > _GOOD * promised:
                    radius *= 2
                idle, good = gain <= self._tolerance / 10, gain > _GOOD * self.distance
                return Move(trial.position, trial.point, radius, bent, idle, good)
            share /= 3
        return None

    def derivative_is_wrong(self) -> bool:
        """Whether a coarse J is far off in the directions that the data resolve.

        A field is fitted to white noise. Its response by J and by F′ itself are fitted again.
        """
        fit, level = self.fit, self._model.level
        if level.is_finest:
            return False
        jacobian, endless = fit.problem.jacobian, np.full(len(fit.scalars), np.inf)
        noise = jacobian.white_noise(range(1))[0] / np.sqrt(fit.weights)
        probe = fit.mode(noise, -endless, endless)[0]
        pairs = zip(level.prolonged(probe), self._model.free(self._data), strict=True)
        changes = [change if free is None else change * free for change, free in pairs]
        own = jacobian.apply(probe[None])[0]
        error, whole = (
            self._energy(fit.mode(data, -endless, endless)[0])
            for data in (jacobian.exactly(changes) - own, own)
        )
        return bool(error > _WRONG**2 * whole)

    def misled(self, move: Move | None) -> bool:
        """Whether the linear model promised much and gave nothing, so that it must be wrong."""
        return not self.near and (move is None or move.idle)

    def _best_trial(self, share: float, curved: bool, good: float) -> tuple[_Trial | None, bool]:
        """A share of the step, bent back towards the data that the linear model promised there.

        Precise data make Φ a narrow, curved valley, which a straight step leaves at once.
        """
        start, problem = self._start.position, self.fit.problem
        change = planned = self._target.plus(start, -1).scaled(share)
        best = self._tried(change, curved)
        if _objective(best) > good and self._model.makers:
            other = self._tried(change, not curved)
            if _objective(other) < _objective(best):
                best, curved = other, not curved
        for _ in range(_CORRECTIONS):
            if best is None or best.objective <= good:
                break
            aim = start.plus(change)
            data = problem.predicted(aim.fields, aim.scalars) - best.residual
            bend = self._mode(data)[0].plus(self._target, -1)
            change = planned.plus(bend)
            trial = self._tried(change, curved) if self._size(bend) <= self._size(planned) else None
            if _objective(trial) >= best.objective - self._tolerance:
                break
            best = trial
        return best, curved


def _objective(trial: _Trial | None) -> float:
    return math.inf if trial is None else trial.objective
