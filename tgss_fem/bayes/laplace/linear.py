"""The Gaussian posterior of the linearised problem, for one set of hyperparameters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.jacobians.base import Jacobian
from tgss_fem.bayes.laplace.solvers import ROUNDING, GaussianSolver, Hyperparameters
from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.linalg.quadratic import minimum_in_box
from tgss_fem.parallel import Array, reduced

type Limits = tuple[Array, Array]
"""The least and the greatest value of each scalar. They meet for one that is held."""


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """data = Jh + Zᵀb + noise, for fields h and for scalars b with the prior N(0, 1).

    Attributes:
        columns: Z.
        counts: The number of data of each experiment, before binning.
        scatter: Each experiment's sum of squares within the bins, which no unknown changes.
        limits: Those of b while hyperparameters are compared.
    """

    jacobian: Jacobian
    solver: GaussianSolver
    columns: Array
    data: Array
    counts: Array
    scatter: Array
    limits: Limits

    def predicted(self, position: Position) -> Array:
        return self.solver.predict(position.fields[None])[0] + position.scalars @ self.columns


class LinearPosterior:
    """The posterior, its marginal likelihood, and how that changes with the variances.

    The solver regresses the data and each row of Z on the fields. What the fields leave of them
    determines the scalars. Vectors over the variances hold the fields, then the experiments.

    Attributes:
        precision: That of the scalars, with the fields integrated out.
        scalars: Their most probable values within the problem's limits.
        residual: What is then left of the data.
        squares: Each field's energy and each experiment's misfit there.
    """

    def __init__(self, problem: LinearProblem, hyperparameters: Hyperparameters) -> None:
        self.problem, self.hyperparameters = problem, hyperparameters
        self.regression = problem.solver.regression(hyperparameters)
        rows = np.vstack([problem.columns, problem.data])
        self._coefficients, self._rests = self.regression.regress(rows)
        self._grams = self._products(self._coefficients, self._rests)
        total = self._grams.sum(axis=0)
        # The data's part may dwarf the prior's identity by more than rounding allows.
        gram, self._load = total[:-1, :-1], total[:-1, -1]
        self.precision = gram + np.diag(1 + NEGLIGIBLE * ROUNDING * len(gram) * np.diag(gram))
        self.scalars = minimum_in_box(self.precision, self._load, *problem.limits)
        mix = np.append(-self.scalars, 1)
        self._mean, self.residual = mix @ self._coefficients, mix @ self._rests
        self.squares = self._products(self._mean[None], self.residual[None])[:, 0, 0]
        self.squares[len(hyperparameters.priors) :] += problem.scatter / hyperparameters.noises

    @cached_property
    def covariance(self) -> Array:
        """That of the scalars."""
        return _inverse(self.precision)

    @cached_property
    def expected(self) -> Array:
        """What `squares` would be on average if the hyperparameters were right. The objective's
        derivative by the logarithm of a variance is `expected − squares`.
        """
        of_fields, of_data = self.regression.counts
        taken = np.sum(self._grams[:, :-1, :-1] * self.covariance, axis=(1, 2))
        return np.maximum(np.append(of_fields, self.problem.counts - of_data) - taken, 0)

    @property
    def field_parameters(self) -> Array:
        """The effective number of parameters of each field, beyond its mean."""
        return self.expected[: len(self.hyperparameters.priors)]

    @property
    def residual_freedom(self) -> Array:
        """The degrees of freedom that are left of each experiment's data."""
        return self.expected[len(self.hyperparameters.priors) :]

    @property
    def parameters(self) -> float:
        """The effective number of all parameters."""
        return float(self.problem.counts.sum() - self.residual_freedom.sum())

    def log_determinant(self, scalars: Array | slice = slice(None)) -> float:
        """log det KD⁻¹, where K is the data's covariance if the fields and these scalars vary."""
        own = np.linalg.slogdet(self.precision[scalars][:, scalars])[1]
        return float(self.regression.log_determinant + own)

    @cached_property
    def log_marginal_likelihood(self) -> float:
        """The logarithm of the density of the whitened data."""
        of_noise = self.problem.counts @ np.log(2 * math.pi * self.hyperparameters.noises)
        squares = self.squares.sum() + self.scalars @ self.scalars
        return -0.5 * float(squares + of_noise + self.log_determinant())

    @cached_property
    def weights(self) -> Array:
        """The diagonal of D⁻¹."""
        sizes = [part.stop - part.start for part in self.problem.jacobian.parts]
        return np.repeat(1 / self.hyperparameters.noises, sizes)

    def _products(self, coefficients: Array, rests: Array) -> Array:
        """The parts of aᵀK⁻¹b by field and by experiment: sums of squares, so nothing cancels."""
        jacobian, noises = self.problem.jacobian, self.hyperparameters.noises
        misfits = reduced(jacobian.comm, [rests[:, e] @ rests[:, e].T for e in jacobian.parts])
        energies = self.regression.energies(coefficients)
        return np.concatenate([energies, misfits / noises[:, None, None]])

    def _total(self, coefficients: Array, rests: Array) -> Array:
        """The sum of those parts."""
        misfit = reduced(self.problem.jacobian.comm, (rests * self.weights) @ rests.T)
        return self.regression.energies(coefficients).sum(axis=0) + misfit

    def _regressed(self, data: Array) -> tuple[Array, Array, Array]:
        """The coefficients and the rests of Z and of further rows, and ZK⁻¹ times those rows."""
        coefficients, rests = self.regression.regress(data)
        coefficients = np.vstack([self._coefficients[:-1], coefficients])
        rests, count = np.vstack([self._rests[:-1], rests]), len(self.scalars)
        return coefficients, rests, self._total(coefficients, rests)[count:, :count]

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
        coefficients, rests, loads = self._regressed(pieces)
        low, high = self.problem.limits
        free, mix = (low < self.scalars) & (self.scalars < high), np.zeros(loads.shape)
        mix[:, free] = loads[:, free] @ _inverse(self.precision[np.ix_(free, free)])
        mix = np.hstack([-mix, np.eye(len(pieces))])
        links = self.regression.energies(np.vstack([self._mean, mix @ coefficients]))[:, 0, 1:]
        noise = jacobian.by_experiment(mix @ rests * self.residual * self.weights)
        noise += np.diag(self.problem.scatter / self.hyperparameters.noises)
        own = np.diag(np.maximum(self.squares[:fields] - links.sum(axis=1), 0))
        return np.block([[own, links], [links.T, (noise + noise.T) / 2]])

    @cached_property
    def mean(self) -> Position:
        """The most probable position within the problem's limits."""
        return Position(self.regression.fields(self._mean[None])[0], self.scalars)

    def mode(
        self, data: Array | None = None, limits: Limits | None = None, slope: Array | float = 0.0
    ) -> tuple[Position, float]:
        """The position that minimises misfit + energies + slope·b, and that least value.

        By default the data are the problem's, and the scalars have no limits.
        """
        coefficients, rests, load = self._coefficients, self._rests, self._load
        if data is not None:
            coefficients, rests, (load,) = self._regressed(data[None])
        endless = np.full(len(load), np.inf)
        scalars = minimum_in_box(self.precision, load - slope / 2, *limits or (-endless, endless))
        mix = np.append(-scalars, 1)[None]
        least = self._total(mix @ coefficients, mix @ rests)[0, 0] + scalars @ (scalars + slope)
        return Position(self.regression.fields(mix @ coefficients)[0], scalars), float(least)

    def energy(self, fields: Array) -> float:
        """hᵀC⁻¹h of any values on the level."""
        chosen, level = self.hyperparameters, self.problem.jacobian.level
        each = zip(chosen.priors, chosen.variances, level.slices, strict=True)
        return sum(prior.energy(fields[None, part])[0, 0] / v for prior, v, part in each)

    def leverages(self) -> Array:
        rests = self._rests[:-1]
        of_scalars = np.sum((self.covariance @ rests) * rests, axis=0) * self.weights
        return np.clip(self.regression.leverages() + of_scalars, 0, 1)

    @cached_property
    def compensations(self) -> Array:
        """How the fields' mean changes when each scalar rises by 1."""
        return -self.regression.fields(self._coefficients[:-1])


def _inverse(matrix: Array) -> Array:
    """Of a positive definite matrix, whose rows may differ in size by any factor."""
    root = np.linalg.inv(linalg.cholesky(matrix)) if len(matrix) else matrix
    return root @ root.T
