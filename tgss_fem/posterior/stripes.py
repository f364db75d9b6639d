"""The linear problem seen through m stripes: orthonormal combinations W of the data.

J is replaced by WG with G = WᵀJ, and all that is left is algebra with the m × m matrix GCGᵀ. The
stripes are the data's response to random fields, so they know nothing of the noise. With few data
they are the data themselves, and nothing is lost.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from tgss_fem.errors import SolveError
from tgss_fem.linalg.blocks import orthonormal
from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.engines import Hyperparameters
from tgss_fem.posterior.jacobian import Jacobian
from tgss_fem.posterior.matern import Matern
from tgss_fem.posterior.priors import Prior

# Draws for the variance of what the stripes do not see; its root is then good to 6 %.
_DRAWS = 128
# GCGᵀ is known to this share of its diagonal.
_ROUNDING = 1e-13


class Stripes:
    """An `Engine` of rank `count`, whose stripes also span the rows of `columns`.

    Attributes:
        complete: The stripes are all of the data.
        stripes, gradients: The rows of Wᵀ and of G.
    """

    cheap, solves = True, 0

    def __init__(
        self, jacobian: Jacobian, columns: Array, count: int, guess: Hyperparameters
    ) -> None:
        self.jacobian, comm, level = jacobian, jacobian.comm, jacobian.level
        self._count, self._guess, self._least = count, guess, jacobian.size - len(columns)
        self.complete = count >= self._least
        if self.complete:
            start = comm.exscan(jacobian.width) or 0
            self.stripes = np.eye(jacobian.size, jacobian.width, -start)
        else:
            draws = np.zeros((count, level.width))
            for prior, variance, part in zip(
                guess.priors, guess.variances, level.slices, strict=True
            ):
                draws[:, part] = np.sqrt(variance / guess.variances[0]) * prior.rough_draws(count)
            self.stripes = orthonormal(comm, np.concatenate([columns, jacobian.apply(draws)]))
        self.gradients = jacobian.transposed(self.stripes)
        self._grams: dict[tuple[int, Prior], Array] = {}

    def is_as_for(self, count: int, guess: Hyperparameters) -> bool:
        """Whether these arguments would give the same stripes."""
        if self.complete:
            return count >= self._least
        (old, *others), new = self._guess.priors, guess.priors[0]
        kin = isinstance(old, Matern) and isinstance(new, Matern) and old.family is new.family
        return count == self._count and kin and not others

    @cached_property
    def overlaps(self) -> Array:
        """WᵀW over each experiment's data; only the diagonals where the rest is zero."""
        jacobian, stripes = self.jacobian, self.stripes
        if self.complete or len(jacobian.parts) == 1:
            return jacobian.by_experiment(stripes**2)
        return reduced(jacobian.comm, [stripes[:, e] @ stripes[:, e].T for e in jacobian.parts])

    def gram(self, number: int, prior: Prior) -> Array:
        if (number, prior) not in self._grams:
            rows = self.gradients[:, self.jacobian.level.slices[number]]
            self._grams[number, prior] = prior.gram(rows)
        return self._grams[number, prior]

    def predict(self, rows: Array) -> Array:
        return reduced(self.jacobian.comm, rows @ self.gradients.T) @ self.stripes

    def admits(self, prior: Prior) -> bool:
        return True

    def regression(self, hyperparameters: Hyperparameters) -> "_Regression":
        return _Regression(self, hyperparameters)


def _inverse(matrix: Array) -> tuple[Array, Array, float]:
    """The lower Cholesky factor, the inverse and log det of a positive definite matrix."""
    if not len(matrix):
        return matrix, matrix, 0.0
    root, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(np.diag(root)).all():
        raise SolveError("the data's covariance is singular to rounding")
    half = linalg.lapack.dpotri(root, lower=True)[0]
    inverse = half + half.T
    np.fill_diagonal(inverse, np.diag(half))
    return root, inverse, 2 * float(np.log(np.diag(root)).sum())


class _Regression:
    """The stripes' values z = NWᵀD⁻¹d have the noise N = (WᵀD⁻¹W)⁻¹, and the mean is CGᵀα with the
    coefficients α = (GCGᵀ + N)⁻¹z.
    """

    def __init__(self, engine: Stripes, hyperparameters: Hyperparameters) -> None:
        self._engine, self._hyperparameters = engine, hyperparameters
        self._comm, parts = engine.jacobian.comm, engine.jacobian.parts
        noises, overlaps = hyperparameters.noises, engine.overlaps
        self._weights = np.repeat(1 / noises, [part.stop - part.start for part in parts])
        pairs = zip(hyperparameters.priors, hyperparameters.variances, strict=True)
        self._signals = [
            variance * engine.gram(i, prior) for i, (prior, variance) in enumerate(pairs)
        ]
        precision = np.tensordot(1 / noises, overlaps, 1)
        if precision.ndim == 1:
            self._noise, of_precision = np.diag(1 / precision), float(np.log(precision).sum())
        else:
            _, self._noise, of_precision = _inverse(precision)
        total = sum(self._signals, self._noise.copy())
        padding = np.diag(total) * _ROUNDING
        self._root, self._inverse, of_total = _inverse(total + np.diag(padding))
        self.rounding = float(padding @ np.diag(self._inverse))
        self.log_determinant = of_total + of_precision
        if precision.ndim == 1:
            spread = (1 - np.diag(self._inverse) / precision) / precision
        else:
            spread = self._spread
        self.data_counts = overlaps.reshape(len(noises), -1) @ spread.ravel() / noises
        counts = np.array([np.vdot(self._inverse, signal) for signal in self._signals])
        # The traces of large signals carry their rounding; their sum is known without it.
        counts = np.maximum(counts, 1e-12) if len(counts) > 1 else np.ones(len(counts))
        self.field_counts = counts / counts.sum() * self.data_counts.sum()

    @cached_property
    def _spread(self) -> Array:
        """The posterior covariance of Gh."""
        return self._noise - self._noise @ self._inverse @ self._noise

    def regress(self, data: Array) -> tuple[Array, Array]:
        stripes = self._engine.stripes
        if not len(stripes):
            return np.zeros((len(data), 0)), data
        values = reduced(self._comm, (data * self._weights) @ stripes.T) @ self._noise
        coefficients = linalg.cho_solve((self._root, True), values.T, check_finite=False).T
        return coefficients, data - (values - coefficients @ self._noise) @ stripes

    def energies(self, coefficients: Array) -> Array:
        grams = [coefficients @ signal @ coefficients.T for signal in self._signals]
        return np.reshape(grams, (len(grams), len(coefficients), len(coefficients)))

    def fields(self, coefficients: Array) -> Array:
        result, chosen = coefficients @ self._engine.gradients, self._hyperparameters
        for prior, variance, part in zip(
            chosen.priors, chosen.variances, self._engine.jacobian.level.slices, strict=True
        ):
            result[:, part] = variance * prior.covariance(result[:, part])
        return result

    def leverages(self) -> Array:
        stripes = self._engine.stripes
        return np.sum((self._spread @ stripes) * stripes, axis=0) * self._weights

    def variances(self) -> Array:
        """Exact in the modes where the data outweigh the prior at all, and sampled in the rest."""
        engine, chosen = self._engine, self._hyperparameters
        if not self._signals:
            return np.zeros(0)
        gains, axes = linalg.eigh(sum(self._signals), self._noise)
        seen = gains > max(0.01, _ROUNDING * gains[-1])
        gains, axes = gains[seen], (axes[:, seen] / np.sqrt(gains[seen])).T
        modes = self.fields(axes)
        pairs = zip(chosen.priors, chosen.variances, strict=True)
        draws = np.hstack(
            [np.sqrt(variance) * prior.draws(range(_DRAWS)) for prior, variance in pairs]
        )
        # Rounding leaves the modes not quite orthogonal, so their part is taken out twice.
        for _ in range(2):
            draws -= reduced(self._comm, draws @ engine.gradients.T) @ axes.T @ modes
        return (1 / (1 + gains)) @ modes**2 + np.mean(draws**2, axis=0)
