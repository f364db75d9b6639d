"""Rules for the weight λ_k in z_k = x_k + λ_k (x_k − x_{k−1})."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.snapshot import Part, Snapshot
from tgss_fem.iteration.spaces import Space


class Momentum(Part):
    """λ_k = 0."""

    def extrapolate(
        self, equation: Equation, k: int, x: PETSc.Vec, previous: PETSc.Vec
    ) -> tuple[float, Point]:
        """λ_k, and F evaluated at z_k."""
        return 0.0, equation.evaluate(x)


def _at(equation: Equation, weight: float, x: PETSc.Vec, move: PETSc.Vec) -> tuple[float, Point]:
    return weight, equation.evaluate(x + move * weight if weight > 0 else x)


@dataclass
class Nesterov(Momentum):
    """λ_k = (k − 1)/(k + α − 1)."""

    alpha: float

    def extrapolate(
        self, equation: Equation, k: int, x: PETSc.Vec, previous: PETSc.Vec
    ) -> tuple[float, Point]:
        return _at(equation, (k - 1) / (k + self.alpha - 1), x, x - previous)


@dataclass
class Coupling(Momentum):
    """Rule (4.9): the largest λ_k ≤ k/(k + α) that is sure to meet the coupling condition."""

    alpha: float
    eta: float
    tau: float
    mu: float
    c_f: float
    delta: float

    def allowance(self, residual_norm: float) -> float:
        """The right side of (4.7), λ(λ + 1)‖x_k − x_{k−1}‖² ≤ Ψ²‖r‖²/(μ c_F²)."""
        psi = (1 - self.eta) - (1 + self.eta) / self.tau
        return (psi * residual_norm / self.c_f) ** 2 / self.mu

    def safe_weight(self, k: int, distance: float) -> float:
        """Solve (4.7) for λ with τδ, the least residual of a run that goes on, in place of ‖r‖."""
        if distance == 0:
            return 0.0
        largest = math.sqrt(self.allowance(self.tau * self.delta) / distance**2 + 0.25) - 0.5
        return min(largest, k / (k + self.alpha))

    def extrapolate(
        self, equation: Equation, k: int, x: PETSc.Vec, previous: PETSc.Vec
    ) -> tuple[float, Point]:
        move = x - previous
        return _at(equation, self.safe_weight(k, equation.domain.norm(move)), x, move)


@dataclass
class Backtracking(Momentum):
    """DBTS, Algorithm 4.1: try λ = min(q(i)/‖x_k − x_{k−1}‖, k/(k + α)) for the next j_max values
    of i, with q(i) = q/i^1.1. Take the first that meets (4.7) or stops the run, or else (4.9).
    """

    coupling: Coupling
    q: float
    index: int
    j_max: int

    def extrapolate(
        self, equation: Equation, k: int, x: PETSc.Vec, previous: PETSc.Vec
    ) -> tuple[float, Point]:
        move, coupling = x - previous, self.coupling
        if (distance := equation.domain.norm(move)) == 0:
            return _at(equation, 0.0, x, move)
        tried = None
        for _ in range(self.j_max):
            self.index += 1
            weight = min(self.q / self.index**1.1 / distance, k / (k + coupling.alpha))
            if weight == tried:
                continue
            tried, point = _at(equation, weight, x, move)
            allowance = coupling.allowance(point.misfit.norm)
            if point.misfit.met or weight * (weight + 1) * distance**2 <= allowance:
                return weight, point
        return _at(equation, coupling.safe_weight(k, distance), x, move)

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["dbts_index"] = self.index

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self.index = snapshot.numbers["dbts_index"]
