"""The linear problem as one sparse system, for data that resolve too much for a low rank.

One factorisation gives the mean and the log-determinant. Traces and variances come from random
loads.
"""

from functools import cached_property
from weakref import WeakSet

from mpi4py import MPI

import numpy as np

from tgss_fem.bayes.jacobians.assembled import AssembledJacobian
from tgss_fem.bayes.laplace.kkt_system import KktSystem
from tgss_fem.bayes.laplace.solvers import DRAWS, ROUNDING, Hyperparameters
from tgss_fem.bayes.priors.base import Prior
from tgss_fem.bayes.tolerances import NEGLIGIBLE
from tgss_fem.parallel import Array, chunks, reduced

# With so many probes, a trace's error is half of the sampling error of the hyperparameters.
_PROBES = 4


class SparseKkt:
    """A `GaussianSolver` that is exact at any rank."""

    is_low_rank = False

    def __init__(self, jacobian: AssembledJacobian) -> None:
        self.jacobian, self.system = jacobian, KktSystem(jacobian)
        self._alive: WeakSet[_Regression] = WeakSet()

    def predict(self, rows: Array) -> Array:
        return self.jacobian.apply(rows)

    def transposed(self, rows: Array) -> Array:
        return self.jacobian.transposed(rows)

    def admits(self, prior: Prior) -> bool:
        return prior.condition * ROUNDING <= NEGLIGIBLE

    def regression(self, hyperparameters: Hyperparameters) -> "_Scaled":
        """A common factor on all variances needs no new factorisation."""
        scale = float(hyperparameters.noises[0])
        variances, noises = hyperparameters.variances / scale, hyperparameters.noises / scale
        unit = Hyperparameters(hyperparameters.priors, variances, noises)
        known = next((each for each in self._alive if _alike(each.chosen, unit)), None)
        # The ranks' garbage collectors need not agree on what is alive.
        everywhere = self.jacobian.comm.allreduce(known is not None, MPI.LAND)
        if known is None or not everywhere:
            self._alive.add(known := _Regression(self, unit))
        return _Scaled(known, scale)


def _alike(a: Hyperparameters, b: Hyperparameters) -> bool:
    ratios = np.append(a.variances / b.variances, a.noises / b.noises)
    return list(a.priors) == list(b.priors) and bool(np.abs(ratios - 1).max() < 1e-9)


class _Scaled:
    """A `Regression` with this factor on all variances of another."""

    def __init__(self, unit: "_Regression", scale: float) -> None:
        self._unit, self._scale, self.log_determinant = unit, scale, unit.log_determinant
        self.regress, self.fields, self.leverages = unit.regress, unit.fields, unit.leverages

    @property
    def counts(self) -> tuple[Array, Array]:
        return self._unit.counts

    def energies(self, coefficients: Array) -> Array:
        return self._unit.energies(coefficients) / self._scale

    def variances(self) -> Array:
        return self._unit.variances() * self._scale


class _Regression:
    """The coefficients of a mean are its values. H = C⁻¹ + JᵀD⁻¹J is the posterior's precision."""

    def __init__(self, solver: SparseKkt, hyperparameters: Hyperparameters) -> None:
        self._jacobian, self.chosen = solver.jacobian, hyperparameters
        level, noises = solver.jacobian.level, hyperparameters.noises
        self._fields = list(
            zip(hyperparameters.priors, hyperparameters.variances, level.slices, strict=True)
        )
        parts = solver.jacobian.parts
        self._sigmas = np.repeat(np.sqrt(noises), [part.stop - part.start for part in parts])
        precisions = [prior.precision for prior in hyperparameters.priors]
        self._inverse = solver.system.inverse(precisions, hyperparameters.variances, noises)
        # det KD⁻¹ = det CH.
        self.log_determinant = self._inverse.log_determinant - sum(
            prior.log_determinant - support.laplacian.grid.count * float(np.log(variance))
            for (prior, variance, _), support in zip(self._fields, level.supports, strict=True)
        )

    def _solve(self, loads: Array | float, data: Array) -> tuple[Array, Array]:
        self._jacobian.count(len(data))
        return self._inverse.solve(loads, data)

    def _loads(self, draws: range) -> Array:
        return np.hstack([prior.loads(draws) / np.sqrt(v) for prior, v, _ in self._fields])

    @cached_property
    def counts(self) -> tuple[Array, Array]:
        """Hutchinson's traces of I − H⁻¹C⁻¹ and of JH⁻¹JᵀD⁻¹, each in its symmetric form."""
        probes = range(_PROBES)
        loads, noise = self._loads(probes), self._jacobian.white_noise(probes)
        fields, fitted = self._solve(
            np.vstack([loads, 0 * loads]), np.vstack([0 * noise, noise * self._sigmas])
        )
        draws = np.hstack([prior.draws(probes) * np.sqrt(v) for prior, v, _ in self._fields])
        shares = np.mean(loads * (draws - fields[:_PROBES]), axis=0)
        of_fields = reduced(
            self._jacobian.comm, [shares[part].sum() for _, _, part in self._fields]
        )
        # Counting from the probes' own length keeps what is left of the data from going negative.
        kept, whole, count = self._jacobian.by_experiment(
            np.array(
                [
                    np.mean(noise * fitted[_PROBES:], axis=0) / self._sigmas,
                    np.mean(noise**2, axis=0),
                    noise[0] != 0,
                ]
            )
        ).T
        return of_fields, kept * count / np.maximum(whole, 1e-300)

    def regress(self, data: Array) -> tuple[Array, Array]:
        fields, fitted = self._solve(0.0, data)
        return fields, data - fitted

    def energies(self, coefficients: Array) -> Array:
        return np.array(
            [prior.energy(coefficients[:, part]) / v for prior, v, part in self._fields]
        )

    def fields(self, coefficients: Array) -> Array:
        return coefficients

    @cached_property
    def _spreads(self) -> tuple[Array, Array]:
        """The variances of h and of Jh, from means for random data and random prior means."""
        of_fields, of_data = np.zeros(self._jacobian.level.width), np.zeros(self._jacobian.width)
        for part in chunks(DRAWS, DRAWS // 3):  # to bound the memory
            draws = range(DRAWS)[part]
            fields, fitted = self._solve(
                self._loads(draws), self._jacobian.white_noise(draws) * self._sigmas
            )
            of_fields += np.sum(fields**2, axis=0) / DRAWS
            of_data += np.sum(fitted**2, axis=0) / DRAWS
        return of_fields, of_data

    def leverages(self) -> Array:
        return self._spreads[1] / self._sigmas**2

    def variances(self) -> Array:
        return self._spreads[0]
