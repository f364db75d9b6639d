"""The base of the built-in steps, and the gradient steps of Landweber (1.3) and TPG (1.5)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from petsc4py import PETSc

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.snapshot import Part, Snapshot
from tgss_fem.iteration.spaces import Space

# Our own methods take a step back if the residual exceeds this multiple of the least so far. They
# halve it at most so often, to a few ten thousandths.
BLOW_UP, TRIALS = 5.0, 12


class Step(Part, ABC):
    """The protocol `Step`, with a state that can be stored."""

    @abstractmethod
    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        """x_{k+1} from z_k, or None where no step can be taken."""


@dataclass
class GradientStep(Step):
    """x_{k+1} = z_k − ω u with u = F′(z_k)*r_k.

    ω is `size` (constant), ‖u‖²/‖F′(z_k)u‖² (steepest-descent) or ‖r_k‖²/‖u‖² (minimal-error).

    Attributes:
        ceiling: A residual above this shows that a `size` from an estimate of ‖F′‖ is too long. The
            power method misses a mode that the first gradient lacks, as at the best constant. By
            then that mode has grown, so a new estimate finds it.
    """

    rule: str
    size: float = 1.0
    ceiling: float = math.inf

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        gradient = equation.gradient(point)
        if (length := equation.domain.norm(gradient)) == 0:
            return None
        if point.misfit.norm > self.ceiling:
            self.size = min(self.size, equation.derivative_norm(point) ** -2)
        size = self.size
        if self.rule == "steepest-descent":
            size = (length / equation.codomain.norm(equation.derivative(point, gradient))) ** 2
        elif self.rule == "minimal-error":
            size = (point.misfit.norm / length) ** 2
        return point.z - gradient * size

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["step_size"] = self.size

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self.size = snapshot.numbers.get("step_size", self.size)
