"""The equation F(x) = y with its noise and bounds, and F evaluated at a point."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import InputError, SolveError
from tgss_fem.iteration.noise import Misfit, Noise
from tgss_fem.iteration.operators import Linearization, Operator
from tgss_fem.parallel import Array


@dataclass(frozen=True)
class Point:
    """A point z with F linearized there. Leave its vectors as they are.

    Attributes:
        residual: r = F(z) − y.
        misfit: Its `norm` is ‖r‖ and its `noise_norm` δ; `met` says whether the method's own
            stopping rule holds.
    """

    z: PETSc.Vec
    linearization: Linearization
    residual: PETSc.Vec
    misfit: Misfit


class Equation:
    """F(x) = y for lower ≤ x ≤ upper, as a run hands it to the parts of its method.

    Attributes:
        domain, codomain: The `Space` of x and that of the data, which give norms and products.
        data: y.
        applications: How often F, F′ and F′* were applied.
    """

    def __init__(
        self,
        operator: Operator,
        data: PETSc.Vec,
        noise: Noise,
        lower: Array | float | None = None,
        upper: Array | float | None = None,
    ) -> None:
        self.operator, self.data, self.noise = operator, data, noise
        self.domain, self.codomain = operator.domain, operator.codomain
        self.lower = -math.inf if lower is None else lower
        self.upper = math.inf if upper is None else upper
        if (
            np.isscalar(self.lower)
            and np.isscalar(self.upper)
            and not np.less(self.lower, self.upper)
        ):
            raise InputError(f"lower = {lower} is not below upper = {upper}; change one of them")
        finite = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        self.bounded = bool(self.domain.comm.allreduce(int(finite)))
        self.applications = 0
        self._latest: Point | None = None

    def evaluate(self, x: PETSc.Vec) -> Point:
        """F at the point nearest to x within the bounds. The latest point is not computed again."""
        if self._latest is not None and x is self._latest.z:
            return self._latest
        if self.bounded:
            x = self.domain.vector(np.clip(x.array_r, self.lower, self.upper))
        self.applications += 1
        linearization = self.operator.linearize(x)
        residual = linearization.value - self.data
        misfit = self.noise.assess(residual.array_r)
        if not math.isfinite(misfit.norm):
            raise SolveError("the operator's value or the data are not finite")
        self._latest = Point(x, linearization, residual, misfit)
        return self._latest

    def keep(self, point: Point) -> None:
        """Make an earlier point the latest."""
        self._latest = point

    def gradient(self, point: Point) -> PETSc.Vec:
        """F′(z)*r."""
        self.applications += 1
        return point.linearization.adjoint(point.residual)

    def derivative(self, point: Point, h: PETSc.Vec) -> PETSc.Vec:
        """F′(z)h."""
        self.applications += 1
        return point.linearization.derivative(h)

    def derivative_norm(self, point: Point) -> float:
        """‖F′(z)‖, by the power method on F′*F′ from the gradient, to about 0.1 %."""
        direction, estimate = self.gradient(point), 0.0
        for _ in range(30):
            if (length := self.domain.norm(direction)) == 0:
                break
            image = self.derivative(point, direction / length)
            previous, estimate = estimate, self.codomain.norm(image)
            if estimate <= 1.001 * previous:
                break
            self.applications += 1
            direction = point.linearization.adjoint(image)
        return estimate
