"""Where to measure next: sensors chosen one by one, each for the variance that it removes.

In the linearised posterior with the scale matrix S, readings with the gradients G and the noise's
variances N change S to S − SGᵀ(GSGᵀ + N)⁻¹GS, whatever they turn out to be. Random draws estimate
that for all candidates at once. The best few are then computed exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.laplace.solvers import DRAWS
from tgss_fem.bayes.posterior import Posterior, joined, stacked, unstacked
from tgss_fem.bayes.prediction import BLOCK, Prediction
from tgss_fem.bayes.tolerances import Stream
from tgss_fem.linalg.blocks import white_noise
from tgss_fem.parallel import Array, chunks, reduced


class Goal(Protocol):
    """A sum of variances, tr(ASAᵀ), that is to be made small.

    Attributes:
        images: The rows of AS, or of WAS for a random W with the mean WᵀW = I.
    """

    images: Position
    variance: float

    def gram(self, images: Position, seen: Array) -> Array:
        """(ASGᵀ)ᵀ(ASGᵀ), from the rows of GS and from the products of its own `images` with G."""


@dataclass
class OfQuantity:
    images: Position
    variance: float

    def gram(self, images: Position, seen: Array) -> Array:
        return seen.T @ seen


class OfEntries:
    """The weighted mean of the variances of x, as over one field."""

    def __init__(self, posterior: Posterior, weights: Array, keys: Array) -> None:
        coordinates, level = posterior.model.coordinates, posterior.state.level
        self._posterior, self._roots = posterior, np.sqrt(weights)
        self.variance = float(reduced(level.comm, weights @ posterior.scales**2))
        probes = [
            coordinates.gradient(
                level, self._roots * white_noise(keys, range(n, n + 1), Stream.DESIGN)[0]
            )
            for n in range(DRAWS)
        ]
        self.images = posterior.covariance(stacked(probes)).scaled(DRAWS**-0.5)

    def gram(self, images: Position, seen: Array) -> Array:
        coordinates, level = self._posterior.model.coordinates, self._posterior.state.level
        rows = np.array(
            [coordinates.change(level, each) * self._roots for each in unstacked(images)]
        )
        return reduced(level.comm, rows @ rows.T)


@dataclass(frozen=True)
class Choice:
    """One new sensor.

    Attributes:
        rank, index: Which candidate it is.
        worth: The share of the goal's first variance that each of this rank's would remove now.
        left: The share that is left with it and all before it.
    """

    rank: int
    index: int
    worth: Array
    left: float


class Greedy:
    """Iterating yields a sensor after another. Collective.

    Args:
        candidates: Their values: the first reading of each of this rank's, then the second, ….
        noises: The variance of each of those, as an array by reading and candidate.
        keys: A number for each candidate that does not depend on the partition.
    """

    def __init__(
        self, posterior: Posterior, goal: Goal, candidates: Prediction, noises: Array, keys: Array
    ) -> None:
        self._posterior, self._goal, self._candidates = posterior, goal, candidates
        self._noises, self._keys, self._comm = noises, keys, posterior.state.level.comm
        self._root, self._images = posterior.root(), goal.images
        # S is now the posterior's, less the sum of each of these rows times itself.
        self._removed = goal.images.mixed(np.zeros((0, len(goal.images.scalars))))
        self._taken, self._left = np.zeros(len(keys), dtype=bool), 1.0

    def __iter__(self) -> Iterator[Choice]:
        for _ in range(self._comm.allreduce(len(self._keys))):
            yield self._choose(self._worth())

    def _readings(self, block: Position) -> Iterator[Array]:
        """By candidate, reading and row, for a few rows at a time."""
        for rows in self._candidates.in_blocks(block):
            yield rows.reshape(len(rows), *self._noises.shape).T

    def _worth(self) -> Array:
        spread = self._noises.T[:, :, None] * np.eye(len(self._noises))
        for rows in self._readings(self._root):
            spread += rows @ rows.swapaxes(1, 2)
        inverse = np.linalg.pinv(spread, hermitian=True)
        gains = sum(
            np.sum(rows * (inverse @ rows), axis=(1, 2)) for rows in self._readings(self._images)
        )
        return np.asarray(gains / self._goal.variance)

    def _shortlist(self, worth: Array) -> list[tuple[int, int]]:
        """The rank and the index of as many as make one block of gradients."""
        count = max(BLOCK // len(self._noises), 1)
        order = np.lexsort((self._keys, -worth))
        own = [
            (-worth[i], self._keys[i], self._comm.rank, i)
            for i in order[~self._taken[order]][:count]
        ]
        best = sorted(each for part in self._comm.allgather(own) for each in part)[:count]
        return [(rank, int(index)) for _, _, rank, index in best]

    def _choose(self, worth: Array) -> Choice:
        posterior, listed, (readings, width) = (
            self._posterior,
            self._shortlist(worth),
            self._noises.shape,
        )
        rows = np.zeros((len(listed), readings, readings, width))
        for own, (rank, index) in zip(rows, listed, strict=True):
            if rank == self._comm.rank:
                own[:, :, index] = np.eye(readings)
        flat = rows.reshape(len(listed) * readings, readings * width)
        gradients, noises = (
            self._candidates.gradients(flat),
            reduced(self._comm, flat @ self._noises.ravel()),
        )
        images = posterior.covariance(gradients)
        images = images.plus(self._removed.mixed(posterior.products(gradients, self._removed)), -1)
        spread = posterior.products(images, gradients) + np.diag(noises)
        gram = self._goal.gram(images, posterior.products(self._images, gradients))
        parts = chunks(len(flat), readings)
        gains = [
            np.trace(np.linalg.solve(spread[p, p], gram[p, p])) / self._goal.variance for p in parts
        ]
        worth = np.minimum(worth, min(gains))
        for (rank, index), gain in zip(listed, gains, strict=True):
            worth[[index] * (rank == self._comm.rank)] = gain
        best = int(np.argmax(gains))
        (rank, index), part = listed[best], parts[best]
        whitening = np.linalg.inv(np.linalg.cholesky(spread[part, part])) @ np.eye(len(flat))[part]
        self._condition(
            gradients.mixed(whitening), images.mixed(whitening), whitening * np.sqrt(noises)
        )
        self._taken[[index] * (rank == self._comm.rank)] = True
        self._left = max(self._left - gains[best], 0.0)
        return Choice(rank, index, worth, self._left)

    def _condition(self, gradients: Position, images: Position, noise: Array) -> None:
        """On readings scaled to the variance 1, whose noise is `noise` times white noise."""
        products = self._posterior.products
        left = self._root.plus(images.mixed(products(self._root, gradients)), -1)
        self._root = joined([left, images.mixed(noise[:, noise.any(axis=0)].T)])
        self._images = self._images.plus(images.mixed(products(self._images, gradients)), -1)
        self._removed = joined([self._removed, images])
