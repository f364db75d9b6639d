"""The base of the built-in steps, and the gradient steps of Landweber (1.3) and TPG (1.5)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from petsc4py import PETSc

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.snapshot import Part, Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array

# Our own methods take a step back if the residual exceeds this multiple of the least so far. They
# halve it at most so often, to a few ten thousandths.
BLOW_UP, TRIALS = 5.0, 12
# With Nesterov's momentum, a gradient step is unstable beyond this ω‖F′‖².
_STABLE = 4 / 3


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
        estimated: `size` is 1/‖F′‖² by the power method, which misses a mode that the first
            gradient lacks, as at the best constant. It is shortened once that mode has grown.
    """

    rule: str
    size: float = 1.0
    estimated: bool = False
    _last: tuple[Array, Array, float] | None = None

    def _shorten_if_unstable(self, equation: Equation, point: Point) -> None:
        """A secant is a lower bound on ‖F′‖."""
        domain, codomain = equation.domain, equation.codomain
        last, self._last = self._last, (point.z.array_r, point.residual.array_r, point.misfit.norm)
        if last is not None and point.misfit.norm > last[2]:
            change = codomain.norm(point.residual - codomain.vector(last[1]))
            square = (change / (domain.norm(point.z - domain.vector(last[0])) or math.inf)) ** 2
            if self.size * square > _STABLE:
                self.size = 1 / square

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        gradient = equation.gradient(point)
        if (length := equation.domain.norm(gradient)) == 0:
            return None
        if self.estimated:
            self._shorten_if_unstable(equation, point)
        size = self.size
        if self.rule == "steepest-descent":
            size = (length / equation.codomain.norm(equation.derivative(point, gradient))) ** 2
        elif self.rule == "minimal-error":
            size = (point.misfit.norm / length) ** 2
        return point.z - gradient * size

    def save(self, snapshot: Snapshot) -> None:
        if self._last is not None:
            snapshot.domain["last_z"], snapshot.codomain["last_residual"], norm = self._last
            snapshot.numbers["gradient_step"] = {"size": self.size, "last_norm": norm}

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        if saved := snapshot.numbers.get("gradient_step"):
            arrays = snapshot.domain["last_z"], snapshot.codomain["last_residual"]
            self.size, self._last = saved["size"], (*arrays, saved["last_norm"])
