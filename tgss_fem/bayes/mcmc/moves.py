"""The two moves of the chain, and how each is tuned while it warms up."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.mcmc.target import ChainState, Target
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.posterior import field_covariance, prior_draws, root_of, unexplained
from tgss_fem.errors import SolveError
from tgss_fem.parallel import Array, reduced

# The shares of proposals that should be taken: the optima for Hamiltonian moves, with a margin for
# narrow places, and for a random walk in few dimensions.
_HAMILTONIAN, _WALK = 0.8, 0.35
# A trajectory has at most so many steps, which bounds the cost of a state.
MOST_STEPS = 64
# A trajectory whose potential has risen by this much has diverged.
_DIVERGED = 1e3


def _chance(rise: float) -> float:
    """Metropolis's rule."""
    return math.exp(-max(rise, 0)) if math.isfinite(rise) else 0.0


class StepLength:
    """Tuned towards a share of proposals that are taken, by Robbins and Monro's iteration."""

    def __init__(self, value: float, aim: float, longest: float) -> None:
        self.value, self._aim, self._longest, self._count = value, aim, longest, 0

    def tune(self, chance: float) -> None:
        self._count += 1
        change = 2 * (chance - self._aim) * self._count ** (-2 / 3)
        self.value = min(self.value * math.exp(change), self._longest)

    def restart(self) -> None:
        self._count = 0


class Hamiltonian:
    """Split Hamiltonian Monte Carlo on a function space (Beskos, Pinski, Sanz-Serna and Stuart).

    The motion under a normal distribution is a rotation, and is followed exactly. Only the rest of
    the potential gives kicks. That distribution is the linearised one for e, and N(m, LLᵀ) for b.
    """

    def __init__(self, target: Target, random: np.random.Generator) -> None:
        self._random, self._comm = random, target.state.level.comm
        self._mean, self._root = target.state.position.scalars, root_of(target.first.covariance)
        self._inverse, self._laplace = np.linalg.inv(self._root), target.first.covariance
        self.step, self._duration = StepLength(0.5, _HAMILTONIAN, math.pi / 2), math.pi / 2

    def _whitened(self, state: ChainState) -> Position:
        return Position(state.deviation, self._inverse @ (state.scalars - self._mean))

    def _rest(self, state: ChainState) -> float:
        return state.potential - float(np.sum(self._whitened(state).scalars ** 2)) / 2

    def _force(self, state: ChainState) -> tuple[Position, Position]:
        """The gradient of that rest, and the covariance times it."""
        fields = state.gradient.fields
        scalars = state.gradient.scalars @ self._root - self._whitened(state).scalars
        image = field_covariance(state.linear, fields[None])[0]
        return Position(fields, scalars), Position(image, scalars)

    def _dot(self, a: Position, b: Position) -> float:
        return float(reduced(self._comm, a.fields @ b.fields) + a.scalars @ b.scalars)

    def __call__(self, state: ChainState, number: int) -> tuple[ChainState, float]:
        """A proposal and the chance of taking it. `number` picks the draw of the fields' velocity.

        A quarter turn makes a normal variable independent, and a wider one takes longer. Lengths
        vary about that, and steps below the tuned one get through narrow places.
        """
        random, linear = self._random, state.linear
        step = self.step.value * random.uniform(0.5, 1)
        count = min(math.ceil(random.uniform(0.5, 1.5) * self._duration / step), MOST_STEPS)
        fields = unexplained(linear, *prior_draws(linear, range(number, number + 1)))[0]
        velocity = Position(fields, random.standard_normal(len(self._mean)))
        with suppress(SolveError), np.errstate(all="ignore"):
            place, start, kinetic = self._whitened(state), self._rest(state), 0.0
            for index in range(count + 1):
                if index:
                    cosine, sine = math.cos(step), math.sin(step)
                    place, velocity = (
                        place.scaled(cosine).plus(velocity, sine),
                        velocity.scaled(cosine).plus(place, -sine),
                    )
                    scalars = self._mean + self._root @ place.scalars
                    state = replace(state, scalars=scalars, deviation=place.fields)
                    if not self._rest(state) - start < _DIVERGED:
                        return state, 0.0
                gradient, image = self._force(state)
                kick = step if 0 < index < count else step / 2
                kinetic += kick * (
                    kick / 2 * self._dot(gradient, image) - self._dot(gradient, velocity)
                )
                velocity = velocity.plus(image, -kick)
            return state, _chance(self._rest(state) + kinetic - start) * state.is_within_bounds
        return state, 0.0

    def adapt(self, scalars: Sequence[Array], gradients: Sequence[Array]) -> None:
        """m and LLᵀ become those whose score is nearest to the potential's at some states
        (Seyboldt, Carlson and Carpenter). That is exact for a normal distribution from as few
        states as it has dimensions. The present ones count as that many states more.
        """
        places = (np.array(scalars) - self._mean) @ self._inverse.T
        slopes, (count, size) = np.array(gradients) @ self._root, places.shape
        of_places, of_slopes = (
            (count * np.atleast_2d(np.cov(each.T, bias=True)) + size * np.eye(size))
            / (count + size)
            for each in (places, slopes)
        )
        half = _power(of_slopes, 0.5)
        covariance = np.linalg.solve(
            half, np.linalg.solve(half, _power(half @ of_places @ half, 0.5)).T
        )
        # Chains that have not got far along a ridge understate its length, and Laplace's method
        # does not.
        spreads = of_places, self._inverse @ self._laplace @ self._inverse.T
        widest = max(linalg.eigvalsh(each, covariance)[-1] for each in spreads)
        self._duration = math.pi / 2 * math.sqrt(max(widest, 1))
        self._mean = self._mean + self._root @ places.mean(axis=0)
        self._root = self._root @ _power(covariance, 0.5)
        self._inverse = np.linalg.inv(self._root)
        self.step.restart()


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, np.finfo(float).eps * values.max()) ** exponent) @ axes.T


class VarianceWalk:
    """A random walk in the log variances that the fit estimated, shaped by their information."""

    def __init__(self, target: Target, random: np.random.Generator) -> None:
        self._random, self._hyperprior = random, (hyperprior := target.hyperprior)
        self.free = hyperprior.low < hyperprior.high
        hessian = Objective(target.first, hyperprior).hessian[np.ix_(self.free, self.free)]
        self._root = root_of(2 * np.linalg.inv(hessian))
        self.step = StepLength(1.0, _WALK, math.inf)

    def __call__(self, state: ChainState, number: int) -> tuple[ChainState, float]:
        hyperprior = self._hyperprior
        logs = np.clip(
            hyperprior.logs(state.linear.hyperparameters), hyperprior.low, hyperprior.high
        )
        logs[self.free] += (
            self.step.value * self._root @ self._random.standard_normal(len(self._root))
        )
        if np.all((hyperprior.low <= logs) & (logs <= hyperprior.high)):
            with suppress(SolveError), np.errstate(all="ignore"):
                proposal = state.with_variances(logs, number)
                return proposal, _chance(proposal.potential - state.potential)
        return state, 0.0
