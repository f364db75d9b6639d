"""A test of an operator's derivative and adjoint against its own values."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.iteration.operators import Linearization, Operator

# Far above what a solver's tolerance leaves, and far below what would mislead an iteration.
TOLERANCE = 1e-4
# Relative to the direction. Long steps see F's curvature, and short ones its rounding.
_STEPS = 10.0 ** -np.arange(1, 8)


@dataclass(frozen=True)
class DerivativeCheck:
    """The worst relative errors over some directions h. It is true if both are below 10⁻⁴.

    Attributes:
        derivative_error: Between F′(x)h and central differences of F, at their best step.
        adjoint_error: Between ⟨F′(x)h, w⟩ and ⟨h, F′(x)*w⟩.
    """

    derivative_error: float
    adjoint_error: float

    @property
    def passed(self) -> bool:
        return self.derivative_error < TOLERANCE and self.adjoint_error < TOLERANCE

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        errors = (
            f"derivative off by {self.derivative_error:.1e}, adjoint off by "
            f"{self.adjoint_error:.1e}"
        )
        if not self.derivative_error < TOLERANCE:
            return (
                f"failed ({errors}): the derivative is not that of the value, or F is not smooth "
                "here"
            )
        if not self.passed:
            return (
                f"failed ({errors}): the adjoint is not that of the derivative, in the spaces' "
                "inner products"
            )
        return f"passed ({errors})"


def checked(operator: Operator, x: PETSc.Vec, directions: list[PETSc.Vec]) -> DerivativeCheck:
    """Each direction should be a large change of x. Collective."""
    at, errors = operator.linearize(x), []
    images = [at.derivative(h) for h in directions]
    for h, image in zip(directions, images, strict=True):
        errors.append([0.0, _adjoint_error(operator, at, h, image)])
    # An operator may keep its state in itself, so the others come after all uses of this one.
    for row, h, image in zip(errors, directions, images, strict=True):
        row[0] = _derivative_error(operator, x, h, image)
    return DerivativeCheck(*np.max(errors, axis=0).tolist())


def _adjoint_error(operator: Operator, at: Linearization, h: PETSc.Vec, image: PETSc.Vec) -> float:
    """With a random w both products nearly cancel, and a wrong factor would hide in that. So w is
    F′h, and then h is F′*w: one side is a norm each time.
    """
    domain, codomain = operator.domain, operator.codomain
    back = at.adjoint(image)
    # In the user's units it may be so much smaller than h that a solver's warm start drowns it.
    again = back * (domain.norm(h) / (domain.norm(back) or 1.0))
    return max(
        _relative(domain.inner(h, back), codomain.inner(image, image)),
        _relative(codomain.inner(at.derivative(again), image), domain.inner(again, back)),
    )


def _relative(a: float, b: float) -> float:
    if not math.isfinite(a - b):
        return math.inf
    return abs(a - b) / (max(abs(a), abs(b)) or 1.0)


def _derivative_error(operator: Operator, x: PETSc.Vec, h: PETSc.Vec, image: PETSc.Vec) -> float:
    norm, least = operator.codomain.norm, math.inf
    for step in _STEPS.tolist():
        try:
            ahead = operator.linearize(x + step * h).value.copy()
            slope = (ahead - operator.linearize(x - step * h).value) / (2 * step)
        except SolveError:
            continue
        error = norm(slope - image) / (max(norm(slope), norm(image)) or 1.0)
        # Below its rounding F does not change at all, which says nothing for a derivative of 0.
        if error < least and (norm(slope) or math.isinf(least)):
            least = error
        if least < TOLERANCE / 100:
            break
    return least
