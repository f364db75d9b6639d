"""The three parts of a method, as the loop calls them. A user's own take the same places.

Every call is collective, and must give the same answer on all ranks.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

from tgss_fem.iteration.equation import Equation, Point


@dataclass
class Move:
    """The step that has just been taken, from z_{k−1} to x_k. Leave its vectors as they are.

    Attributes:
        k: Its number, from 1.
        x, previous: x_k and x_{k−1}.
        origin: z_{k−1}, with its residual.
    """

    equation: Equation
    k: int
    x: PETSc.Vec
    previous: PETSc.Vec
    origin: Point
    _tried: tuple[float, Point] | None = field(default=None, init=False, repr=False)

    @cached_property
    def change(self) -> PETSc.Vec:
        """x_k − x_{k−1}."""
        return self.x - self.previous

    def at(self, weight: float) -> Point:
        """F at x_k + weight · change. The latest trial costs nothing if its weight is chosen."""
        if self._tried is None or self._tried[0] != weight:
            z = self.x + self.change * weight if weight else self.x
            self._tried = weight, self.equation.evaluate(z)
        return self._tried[1]


class Momentum(Protocol):
    """A rule for λ_k in z_k = x_k + λ_k (x_k − x_{k−1})."""

    def weight(self, move: Move, /) -> float:
        """λ_k."""


class Step(Protocol):
    """A way from z_k to x_{k+1}."""

    def advance(self, equation: Equation, point: Point, /) -> PETSc.Vec | None:
        """x_{k+1} as a new vector, or None where no step can be taken."""


class StoppingRule(Protocol):
    """When the run has converged. The iteration limit and the watch for divergence stay."""

    def is_met(self, equation: Equation, k: int, point: Point, /) -> bool:
        """Whether z_k is the result. It is asked once for each k, from 0."""
