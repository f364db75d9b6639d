"""The linearised problem with its scalars, solved for one set of hyperparameters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.engines import Engine, Hyperparameters
from tgss_fem.posterior.jacobian import Jacobian


@dataclass(frozen=True, eq=False)
class Linearised:
    """data = Jh + Zᵀb + noise, for fields h and for scalars b with the prior N(0, 1).

    Attributes:
        columns: Z.
        counts: The number of data of each experiment, before pooling.
        scatter: Each experiment's sum of squares within the patches, which no unknown changes.
    """

    jacobian: Jacobian
    engine: Engine
    columns: Array
    data: Array
    counts: Array
    scatter: Array

    @property
    def solves(self) -> int:
        return self.jacobian.solves + self.engine.solves

    def predicted(self, fields: Array, scalars: Array) -> Array:
        return self.engine.predict(fields[None])[0] + scalars @ self.columns


class Fit:
    """The posterior of a `Linearised`, its evidence, and how that changes with the variances.

    The engine regresses the data and each row of Z on the fields. What the fields leave of them
    determines the scalars. Vectors over the hyperparameters hold the fields, then the experiments.

    Attributes:
        covariance: That of the scalars.
        scalars: Their mean.
        objective: The least value of the misfit plus the priors' energies, without the scatter.
        squares: Each field's energy and each experiment's misfit at the mean.
        expected: What those would be on average if the hyperparameters were right. The evidence's
            derivative by the logarithm of a variance is half of `squares − expected`.
        parameters: How many the data determine.
    """

    def __init__(self, problem: Linearised, hyperparameters: Hyperparameters) -> None:
        self.problem, self.hyperparameters = problem, hyperparameters
        self.regression = regression = problem.engine.regression(hyperparameters)
        count, noises = len(problem.columns), hyperparameters.noises
        self._coefficients, self._rests = regression.regress(
            np.vstack([problem.columns, problem.data])
        )
        grams = self._grams(self._coefficients, self._rests)
        total = grams.sum(axis=0)
        self._root = _root(total[:count, :count])
        inverse_root = np.linalg.inv(self._root)
        self.covariance = inverse_root @ inverse_root.T
        self.scalars = self.covariance @ total[:count, count]
        mix = np.append(-self.scalars, 1)
        self._mean, self.residual = mix @ self._coefficients, mix @ self._rests
        self.squares = self._grams(self._mean[None], self.residual[None])[:, 0, 0]
        self.objective = float(self.squares.sum() + self.scalars @ self.scalars)
        self.squares[len(hyperparameters.priors) :] += problem.scatter / noises
        expected = np.append(regression.field_counts, problem.counts - regression.data_counts)
        taken = np.sum(grams[:, :count, :count] * self.covariance, axis=(1, 2))
        self.expected = np.maximum(expected - taken, 0)
        left = self.expected[len(hyperparameters.priors) :]
        self.parameters = float(problem.counts.sum() - left.sum())
        self.evidence = -0.5 * float(
            self.objective
            + np.sum(problem.scatter / noises + problem.counts * np.log(2 * math.pi * noises))
            + regression.log_determinant
            + 2 * np.log(np.abs(np.diag(self._root))).sum()
        )

    def _grams(self, coefficients: Array, rests: Array) -> Array:
        """The parts of aᵀK⁻¹b by field and by experiment: sums of squares, so nothing cancels."""
        jacobian, noises = self.problem.jacobian, self.hyperparameters.noises
        misfits = reduced(jacobian.comm, [rests[:, e] @ rests[:, e].T for e in jacobian.parts])
        return np.concatenate(
            [self.regression.energies(coefficients), misfits / noises[:, None, None]]
        )

    def _with_scalars(self, data: Array) -> tuple[Array, Array, Array]:
        """Regress rows of data on fields and scalars: coefficients, rests and scalars."""
        count = len(self.scalars)
        coefficients, rests = self.regression.regress(data)
        coefficients = np.vstack([self._coefficients[:count], coefficients])
        rests = np.vstack([self._rests[:count], rests])
        scalars = self._products(coefficients, rests)[count:, :count] @ self.covariance
        mix = np.hstack([-scalars, np.eye(len(data))])
        return mix @ coefficients, mix @ rests, scalars

    def _products(self, coefficients: Array, rests: Array) -> Array:
        jacobian = self.problem.jacobian
        misfit = reduced(jacobian.comm, (rests * self.weights) @ rests.T)
        return self.regression.energies(coefficients).sum(axis=0) + misfit

    @cached_property
    def weights(self) -> Array:
        """The diagonal of D⁻¹."""
        sizes = [part.stop - part.start for part in self.problem.jacobian.parts]
        return np.repeat(1 / self.hyperparameters.noises, sizes)

    @cached_property
    def information(self) -> Array:
        """Twice the average of the observed and the expected information on the log variances.

        Entry (i, j) is (KᵢK⁻¹d)ᵀK⁻¹(KⱼK⁻¹d), where Kᵢ is the part of K with variance i. Each row
        sums to `squares`, which gives the fields' diagonal; what links two fields is left in it.
        """
        jacobian, fields = self.problem.jacobian, len(self.hyperparameters.priors)
        pieces = np.zeros((len(jacobian.parts), jacobian.width))
        for row, part in zip(pieces, jacobian.parts, strict=True):
            row[part] = self.residual[part]
        coefficients, rests, _ = self._with_scalars(pieces)
        links = self.regression.energies(np.vstack([self._mean, coefficients]))[:, 0, 1:]
        noise = jacobian.by_experiment(rests * self.residual * self.weights)
        noise += np.diag(self.problem.scatter / self.hyperparameters.noises)
        own = np.diag(np.maximum(self.squares[:fields] - links.sum(axis=1), 0))
        return np.block([[own, links], [links.T, (noise + noise.T) / 2]])

    def mode(self, data: Array | None, low: Array, high: Array) -> tuple[Array, Array, float]:
        """The fields and the scalars of greatest density with low ≤ b ≤ high, and the objective
        there; for other data than the problem's, if they are given.
        """
        mean, scalars, objective = self._mean, self.scalars, self.objective
        if data is not None:
            means, rests, (scalars,) = self._with_scalars(data[None])
            mean, objective = means[0], self._products(means, rests)[0, 0] + scalars @ scalars
        if np.any((scalars < low) | (scalars > high)):
            found = optimize.lsq_linear(self._root, self._root @ scalars, (low, high), "bvls")
            mean = mean + (scalars - found.x) @ self._coefficients[:-1]
            scalars, objective = found.x, objective + 2 * found.cost
        return self.regression.fields(mean[None])[0], scalars, float(objective)

    def leverages(self) -> Array:
        rests = self._rests[:-1]
        of_scalars = np.sum((self.covariance @ rests) * rests, axis=0) * self.weights
        return np.clip(self.regression.leverages() + of_scalars, 0, 1)

    def responses_to_scalars(self) -> Array:
        """How the fields' mean falls when each scalar rises by 1."""
        return self.regression.fields(self._coefficients[:-1])


def _root(gram: Array) -> Array:
    """The upper Cholesky factor of I + gram, whose entries may dwarf the identity."""
    diagonal = 1 + 1e-14 * len(gram) * np.diag(gram)
    return linalg.cholesky(gram + np.diag(diagonal)) if len(gram) else gram
