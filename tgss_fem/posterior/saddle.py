"""The linear problem as one sparse system, for data that resolve too much for stripes.

With T = [E O] in units of σ, the mean minimises |T(h, u) − d|² + hᵀQh under Au + Bh = 0. Its
conditions are a symmetric system in the fields h and in each experiment's u and multiplier. One
factorisation gives the mean and the evidence; traces and variances come from random loads.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from tgss_fem.linalg.blocks import times, transposed_times
from tgss_fem.linalg.factor import Factor
from tgss_fem.linalg.sparse import product, vector
from tgss_fem.linalg.stacking import Stack, own_rows
from tgss_fem.parallel import Array, reduced
from tgss_fem.posterior.engines import Hyperparameters
from tgss_fem.posterior.jacobian import Jacobian
from tgss_fem.posterior.priors import Prior

# With so many probes, a trace's error is half of what the noise does to the evidence anyway.
_PROBES = 4
# Draws from the posterior; a standard deviation is then good to 7 %.
_DRAWS, _DRAWS_AT_ONCE = 96, 32
# The condition number of a precision matrix up to which its smooth modes survive rounding.
_WORST_CONDITION = 1e12


class Saddle:
    """An `Engine` that is exact at any rank. Its unknowns are the fields, then u and the
    multiplier of each experiment.
    """

    cheap = False

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.solves, comm = jacobian, 0, jacobian.comm
        self.first_state = first = len(jacobian.level.supports)
        sizes = [len(support.keys) for support in jacobian.level.supports]
        sizes += [solver.mat.local_size[0] for solver in jacobian.solvers for _ in range(2)]
        self.stack = stack = Stack(comm, sizes)
        constraints, self.observers = [], []
        for index, (response, solver) in enumerate(
            zip(jacobian.responses, jacobian.solvers, strict=True)
        ):
            state, roots = first + 2 * index, response.pool.roots
            for column, mat in [(state, solver.mat), *enumerate(response.couplings)]:
                if mat is not None:
                    constraints.append((state + 1, column, mat))
                    constraints.append((column, state + 1, mat.transpose(PETSc.Mat())))
            observer = response.observer or stack.identity(state)
            direct = [(k, mat) for k, mat in enumerate(response.direct) if mat is not None]
            self.observers.append(stack.row([(state, observer), *direct]))
            self.observers[-1].diagonalScale(L=vector(comm, roots))
        self.constraints = stack.placed(constraints)
        self.misfits = [own_rows(product(t.transpose(PETSc.Mat()), t)) for t in self.observers]

    @staticmethod
    def suits(jacobian: Jacobian) -> bool:
        """With a null space, a solve is more than the inverse of a sparse matrix."""
        return all(response.matrix.null is None for response in jacobian.responses)

    def predict(self, rows: Array) -> Array:
        return self.jacobian.apply(rows)

    def admits(self, prior: Prior) -> bool:
        return prior.condition <= _WORST_CONDITION

    def regression(self, hyperparameters: Hyperparameters) -> "_Regression":
        return _Regression(self, hyperparameters)


class _Regression:
    """The coefficients of a mean are its values. H = C⁻¹ + JᵀD⁻¹J is the posterior's precision."""

    rounding = 0.0

    def __init__(self, engine: Saddle, hyperparameters: Hyperparameters) -> None:
        self._engine, self._chosen, self._jacobian = engine, hyperparameters, engine.jacobian
        stack, level, noises = engine.stack, engine.jacobian.level, hyperparameters.noises
        self._fields = list(
            zip(hyperparameters.priors, hyperparameters.variances, level.slices, strict=True)
        )
        parts = engine.jacobian.parts
        self._sigmas = np.repeat(np.sqrt(noises), [part.stop - part.start for part in parts])
        rows = engine.constraints
        for number, (prior, variance, _) in enumerate(self._fields):
            rows = rows + stack.placed([(number, number, prior.precision)]) / variance
        for misfit, noise in zip(engine.misfits, noises, strict=True):
            rows = rows + misfit / noise
        mat = stack.matrix(rows)
        self._scales = self._balancing(mat.getDiagonal().array_r.copy())
        scales = vector(level.comm, self._scales)
        mat.diagonalScale(scales, scales)
        self._factor = Factor(mat, level.dimension)
        self.log_determinant = self._log_determinant()
        self.field_counts, self.data_counts = self._counts()

    def _balancing(self, diagonal: Array) -> Array:
        """Factors on the unknowns that make the blocks' entries about 1, whatever the units."""
        stack, first, comm = self._engine.stack, self._engine.first_state, self._jacobian.comm
        scales = [diagonal[part] ** -0.5 for part in stack.parts[:first]]
        for solver, part in zip(self._jacobian.solvers, stack.parts[first::2], strict=True):
            count = len(diagonal[part])
            own = np.abs(solver.mat.getDiagonal().array_r)
            weight, stiffness = (
                reduced(comm, [diagonal[part].sum(), own.sum()]) / solver.mat.size[0]
            )
            root = np.sqrt(weight or 1.0)
            scales += [np.full(count, 1 / root), np.full(count, root / stiffness)]
        return np.concatenate(scales)

    def _log_determinant(self) -> float:
        """|det| of the system is det H times det A² of each experiment, and det KD⁻¹ = det CH."""
        jacobian = self._jacobian
        total = self._factor.log_determinant - 2 * reduced(
            jacobian.comm, np.log(self._scales).sum()
        )
        total -= 2 * sum(solver.factor.log_determinant for solver in jacobian.solvers)
        for (prior, variance, _), support in zip(
            self._fields, jacobian.level.supports, strict=True
        ):
            total -= prior.log_determinant - support.laplacian.grid.count * np.log(variance)
        return float(total)

    def _solve(self, loads: Array | float, data: Array) -> tuple[Array, Array]:
        """h = H⁻¹(load + JᵀD⁻¹d) and Jh, for each row."""
        engine, parts, width = self._engine, self._jacobian.parts, self._jacobian.level.width
        rhs = np.zeros((len(data), len(self._scales)))
        rhs[:, :width] = loads
        for observer, part, noise in zip(engine.observers, parts, self._chosen.noises, strict=True):
            rhs += transposed_times(observer, data[:, part] / noise)
        solution = self._factor.solve(rhs * self._scales) * self._scales
        engine.solves += len(data)
        return solution[:, :width], np.hstack([times(each, solution) for each in engine.observers])

    def _loads(self, draws: range) -> Array:
        return np.hstack([prior.loads(draws) / np.sqrt(v) for prior, v, _ in self._fields])

    def _counts(self) -> tuple[Array, Array]:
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
        for first in range(0, _DRAWS, _DRAWS_AT_ONCE):
            draws = range(first, first + _DRAWS_AT_ONCE)
            fields, fitted = self._solve(
                self._loads(draws), self._jacobian.white_noise(draws) * self._sigmas
            )
            of_fields += np.sum(fields**2, axis=0) / _DRAWS
            of_data += np.sum(fitted**2, axis=0) / _DRAWS
        return of_fields, of_data

    def leverages(self) -> Array:
        return self._spreads[1] / self._sigmas**2

    def variances(self) -> Array:
        return self._spreads[0]
