"""The randomised low-rank solver: the linear problem seen through m combinations of the data.

J is replaced by WG with G = WᵀJ, and all that is left is algebra with the m × m matrix GCGᵀ. The
orthonormal W spans the data's response to random fields (Halko, Martinsson and Tropp's range
finder), so it knows nothing of the noise. With few data it is the identity, and nothing is lost.
Only products with J and Jᵀ are needed.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from tgss_fem.bayes.jacobians.base import Jacobian
from tgss_fem.bayes.laplace.solvers import DRAWS, ROUNDING, Hyperparameters
from tgss_fem.bayes.priors.base import Prior
from tgss_fem.bayes.priors.matern import Matern
from tgss_fem.bayes.priors.scaled import unscaled
from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.errors import SolveError
from tgss_fem.linalg.blocks import orthonormal
from tgss_fem.parallel import Array, reduced


class LowRank:
    """A `GaussianSolver` of rank `count`, whose W also spans the rows of `columns`.

    Attributes:
        complete: W spans all of the data.
        basis, gradients: The rows of Wᵀ and of G.
    """

    is_low_rank = True

    def __init__(
        self, jacobian: Jacobian, columns: Array, count: int, guess: Hyperparameters
    ) -> None:
        self.jacobian, comm, level = jacobian, jacobian.comm, jacobian.level
        self._count, self._guess, self._least = count, guess, jacobian.size - len(columns)
        self.complete = count >= self._least
        if self.complete:
            start = comm.exscan(jacobian.width) or 0
            self.basis = np.eye(jacobian.size, jacobian.width, -start)
        else:
            draws = np.zeros((count, level.width))
            for prior, variance, part in zip(
                guess.priors, guess.variances, level.slices, strict=True
            ):
                draws[:, part] = np.sqrt(variance / guess.variances[0]) * prior.rough_draws(count)
            self.basis = orthonormal(comm, np.concatenate([columns, jacobian.apply(draws)]))
        self.gradients = jacobian.transposed(self.basis)
        self._grams: dict[tuple[int, Prior], Array] = {}

    def is_as_for(self, count: int, guess: Hyperparameters) -> bool:
        """Whether these arguments would give the same W."""
        if self.complete:
            return count >= self._least
        kin = all(
            _source(old) is _source(new)
            for old, new in zip(self._guess.priors, guess.priors, strict=True)
        )
        # The draws of several fields are weighted by their variances, which have changed.
        return count == self._count and kin and len(guess.priors) < 2

    @cached_property
    def overlaps(self) -> Array:
        """WᵀW over each experiment's data; only the diagonals where the rest is zero."""
        jacobian, basis = self.jacobian, self.basis
        if self.complete or len(jacobian.parts) == 1:
            return jacobian.by_experiment(basis**2)
        return reduced(jacobian.comm, [basis[:, e] @ basis[:, e].T for e in jacobian.parts])

    def gram(self, number: int, prior: Prior) -> Array:
        if (number, prior) not in self._grams:
            rows = self.gradients[:, self.jacobian.level.slices[number]]
            self._grams[number, prior] = prior.gram(rows)
        return self._grams[number, prior]

    def predict(self, rows: Array) -> Array:
        return reduced(self.jacobian.comm, rows @ self.gradients.T) @ self.basis

    def transposed(self, rows: Array) -> Array:
        return reduced(self.jacobian.comm, rows @ self.basis.T) @ self.gradients

    def admits(self, prior: Prior) -> bool:
        return True

    def regression(self, hyperparameters: Hyperparameters) -> "_Regression":
        return _Regression(self, hyperparameters)


def _source(prior: Prior) -> object:
    """What its rough draws come from."""
    return inner.family if isinstance(inner := unscaled(prior), Matern) else inner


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
    """The values z = NWᵀD⁻¹d have the noise N = (WᵀD⁻¹W)⁻¹, and the mean is CGᵀα with the
    coefficients α = (GCGᵀ + N)⁻¹z.
    """

    def __init__(self, solver: LowRank, hyperparameters: Hyperparameters) -> None:
        self._solver, self._hyperparameters = solver, hyperparameters
        self._comm, parts = solver.jacobian.comm, solver.jacobian.parts
        noises, overlaps = hyperparameters.noises, solver.overlaps
        self._weights = np.repeat(1 / noises, [part.stop - part.start for part in parts])
        pairs = zip(hyperparameters.priors, hyperparameters.variances, strict=True)
        self._signals = [
            variance * solver.gram(i, prior) for i, (prior, variance) in enumerate(pairs)
        ]
        precision = np.tensordot(1 / noises, overlaps, 1)
        if precision.ndim == 1:
            self._noise, of_precision = np.diag(1 / precision), float(np.log(precision).sum())
        else:
            _, self._noise, of_precision = _inverse(precision)
        total = sum(self._signals, self._noise.copy())
        padding = np.diag(total) * ROUNDING
        self._root, self._inverse, of_total = _inverse(total + np.diag(padding))
        self.log_determinant = of_total + of_precision
        if precision.ndim == 1:
            spread = (1 - np.diag(self._inverse) / precision) / precision
        else:
            spread = self._spread
        of_data = overlaps.reshape(len(noises), -1) @ spread.ravel() / noises
        counts = np.array([np.vdot(self._inverse, signal) for signal in self._signals])
        # The traces of large signals carry their rounding; their sum is known without it.
        counts = np.maximum(counts, 1e-12) if len(counts) > 1 else np.ones(len(counts))
        self.counts = counts / counts.sum() * of_data.sum(), of_data

    @cached_property
    def _spread(self) -> Array:
        """The posterior covariance of Gh."""
        return self._noise - self._noise @ self._inverse @ self._noise

    def regress(self, data: Array) -> tuple[Array, Array]:
        basis = self._solver.basis
        if not len(basis):
            return np.zeros((len(data), 0)), data
        values = reduced(self._comm, (data * self._weights) @ basis.T) @ self._noise
        coefficients = linalg.cho_solve((self._root, True), values.T, check_finite=False).T
        return coefficients, data - (values - coefficients @ self._noise) @ basis

    def energies(self, coefficients: Array) -> Array:
        grams = [coefficients @ signal @ coefficients.T for signal in self._signals]
        return np.reshape(grams, (len(grams), len(coefficients), len(coefficients)))

    def fields(self, coefficients: Array) -> Array:
        result, chosen = coefficients @ self._solver.gradients, self._hyperparameters
        for prior, variance, part in zip(
            chosen.priors, chosen.variances, self._solver.jacobian.level.slices, strict=True
        ):
            result[:, part] = variance * prior.covariance(result[:, part])
        return result

    def leverages(self) -> Array:
        basis = self._solver.basis
        return np.sum((self._spread @ basis) * basis, axis=0) * self._weights

    def variances(self) -> Array:
        """Exact in the modes where the data outweigh the prior at all, and sampled in the rest."""
        solver, chosen = self._solver, self._hyperparameters
        if not self._signals:
            return np.zeros(0)
        gains, axes = linalg.eigh(sum(self._signals), self._noise)
        seen = gains > max(NEGLIGIBLE**2, ROUNDING * gains[-1])
        gains, axes = gains[seen], (axes[:, seen] / np.sqrt(gains[seen])).T
        modes = self.fields(axes)
        pairs = zip(chosen.priors, chosen.variances, strict=True)
        draws = np.hstack(
            [np.sqrt(variance) * prior.draws(range(DRAWS)) for prior, variance in pairs]
        )
        # Rounding leaves the modes not quite orthogonal, so their part is taken out twice.
        for _ in range(2):
            draws -= reduced(self._comm, draws @ solver.gradients.T) @ axes.T @ modes
        return (1 / (1 + gains)) @ modes**2 + np.mean(draws**2, axis=0)
