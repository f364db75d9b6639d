"""Few unknowns: Levenberg–Marquardt steps to the least-squares optimum, and its covariance.

The objective is Σ_e ‖r_e‖²/φ_e + Σ_i ((x_i − mean_i)/sd_i)². The variance factor φ_e of a group of
data is 1 where its σ is known. Elsewhere it is ‖r_e‖² over the degrees of freedom that the fit
leaves to the group.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.noise import RESIDUAL_FLOOR
from tgss_fem.iteration.steps import Step
from tgss_fem.parallel import Array, reduced

# The optimum is reached when it is this many standard deviations away.
SETTLED = 0.01
# No unknown moves further in a step, in units of its scale.
_LONGEST_STEP = 2.0
_TRIALS = 12


@dataclass(frozen=True)
class Scalars:
    """Unknowns that are single numbers. Rank 0 holds their entries of x; all ranks know the rest.

    Attributes:
        entries: Their places among this rank's entries of x.
        mean, sd: Their Gaussian prior, which is wide where the user knows nothing.
        scale: A change of each that would be large.
    """

    entries: Array
    mean: Array
    sd: Array
    scale: Array


@dataclass(frozen=True)
class LinearFit:
    """The objective near a point, with the unknowns counted in units of their scale.

    Attributes:
        gradient, hessian: Of half the objective, by Gauss–Newton.
        squares, freedom, variances: For each group ‖r_e‖², its degrees of freedom and φ_e.
    """

    gradient: Array
    hessian: Array
    squares: Array
    freedom: Array
    variances: Array


class LeastSquaresStep(Step):
    """Each step takes one linearised solve for each unknown.

    Args:
        split: Cuts this rank's data, along the last axis, into the groups.
        estimated: For each group, whether its σ is unknown.

    Attributes:
        settled: The latest point is the optimum.
    """

    def __init__(
        self, scalars: Scalars, split: Callable[[Array], list[Array]], estimated: Sequence[bool]
    ) -> None:
        self._scalars, self._split, self.estimated = scalars, split, np.array(estimated)
        self.settled = False

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        scalars, fit = self._scalars, self.fit(equation, point)
        x, lower, upper = (
            self._gathered(equation, a) for a in (point.z.array_r, equation.lower, equation.upper)
        )
        least, most = (lower - x) / scalars.scale, (upper - x) / scalars.scale
        step = _bounded_step(fit.hessian, fit.gradient, least, most)
        # A fit that is poor against σ is not worth resolving to a fraction of σ.
        misfit = max(float(np.sum(fit.squares / fit.variances) / max(fit.freedom.sum(), 1)), 1.0)
        distance = math.sqrt(max(-float(fit.gradient @ step), 0.0) / misfit)
        self.settled = distance < SETTLED
        if self.settled:
            return None
        before, reach = self._objective(equation, point, fit), _LONGEST_STEP
        damping = 1e-12 * np.trace(fit.hessian)
        for _ in range(_TRIALS):
            while np.abs(step).max() > reach:
                damping *= 4
                step = _bounded_step(
                    fit.hessian + damping * np.eye(len(x)), fit.gradient, least, most
                )
            moved = point.z.copy()
            moved.array_w[scalars.entries] = (x + scalars.scale * step)[: len(scalars.entries)]
            try:
                if self._objective(equation, trial := equation.evaluate(moved), fit) < before:
                    return trial.z
            except SolveError:
                pass
            reach = np.abs(step).max() / 3
        # Rounding and solver error hide a gain that is too small to matter.
        self.settled = distance < 1
        return None

    def fit(self, equation: Equation, point: Point, estimated: Array | None = None) -> LinearFit:
        """With `estimated`, the σ of those groups counts as unknown too."""
        scalars, count = self._scalars, len(self._scalars.mean)
        rows = []
        for index in range(count):
            unit = equation.domain.vector(0.0)
            unit.array_w[scalars.entries[index : index + 1]] = scalars.scale[index]
            rows.append(equation.derivative(point, unit).array_r.copy())
        table = np.array([*rows, point.residual.array_r, equation.data.array_r])
        pairs = zip(self._split(table), self._split(equation.codomain.weights), strict=True)
        local = [np.append((part * w) @ part.T, np.count_nonzero(w)) for part, w in pairs]
        sums = reduced(equation.codomain.comm, local)
        counts, grams = sums[:, -1], sums[:, :-1].reshape(-1, count + 2, count + 2)
        hessians, gradients, squares = grams[:, :-2, :-2], grams[:, :-2, -2], grams[:, -2, -2]

        precision = (scalars.scale / scalars.sd) ** 2
        unknown = self.estimated if estimated is None else self.estimated | estimated
        floor = np.maximum(RESIDUAL_FLOOR**2 * grams[:, -1, -1], 1e-200)
        freedom = counts
        for _ in range(4):
            variances = np.where(unknown, np.maximum(squares, floor) / np.maximum(freedom, 1), 1.0)
            hessian = np.tensordot(1 / variances, hessians, 1) + np.diag(precision)
            freedom = counts - np.tensordot(hessians, inverse(hessian), 2) / variances
        offset = (self._gathered(equation, point.z.array_r) - scalars.mean) / scalars.scale
        return LinearFit(
            gradients.T @ (1 / variances) + precision * offset, hessian, squares, freedom, variances
        )

    def _gathered(self, equation: Equation, values: Array | float) -> Array:
        whole = np.broadcast_to(values, len(equation.domain.weights))
        return equation.domain.comm.bcast(whole[self._scalars.entries])

    def _objective(self, equation: Equation, point: Point, fit: LinearFit) -> float:
        squares = self._split(equation.codomain.weights * point.residual.array_r**2)
        misfit = reduced(equation.codomain.comm, [part.sum() for part in squares]) / fit.variances
        offset = (self._gathered(equation, point.z.array_r) - self._scalars.mean) / self._scalars.sd
        return float(misfit.sum() + offset @ offset)


def inverse(hessian: Array) -> Array:
    """Of a positive definite matrix, whose least eigenvalues may be lost in rounding."""
    lengths = np.sqrt(np.diag(hessian))
    values, vectors = np.linalg.eigh(hessian / np.outer(lengths, lengths))
    axes = vectors / lengths[:, None]
    return (axes / np.maximum(values, 1e-15)) @ axes.T


def _bounded_step(hessian: Array, gradient: Array, least: Array, most: Array) -> Array:
    """The minimum of the quadratic model within the bounds."""
    covariance = inverse(hessian)
    step = -covariance @ gradient
    if ((least <= step) & (step <= most)).all():
        return step
    from scipy.optimize import lsq_linear  # slow to import

    lengths = np.sqrt(np.diag(hessian))
    values, vectors = np.linalg.eigh(hessian / np.outer(lengths, lengths))
    root = (vectors * np.sqrt(np.maximum(values, 1e-15))).T
    bounds = least * lengths, most * lengths
    return lsq_linear(root, root @ (step * lengths), bounds, method="bvls").x / lengths
