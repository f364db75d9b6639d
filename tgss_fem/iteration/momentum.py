"""The paper's rules for the weight λ_k in z_k = x_k + λ_k (x_k − x_{k−1})."""

import math
from dataclasses import dataclass

from tgss_fem.iteration.protocols import Move
from tgss_fem.iteration.snapshot import Part, Snapshot
from tgss_fem.iteration.spaces import Space


class NoMomentum(Part):
    """λ_k = 0."""

    def weight(self, move: Move) -> float:
        return 0.0


@dataclass
class Nesterov(Part):
    """λ_k = (k − 1)/(k + α − 1)."""

    alpha: float

    def weight(self, move: Move) -> float:
        return (move.k - 1) / (move.k + self.alpha - 1)


@dataclass
class Coupling(Part):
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

    def weight(self, move: Move) -> float:
        return self.safe_weight(move.k, move.equation.domain.norm(move.change))


@dataclass
class Backtracking(Part):
    """DBTS, Algorithm 4.1: try λ = min(q(i)/‖x_k − x_{k−1}‖, k/(k + α)) for the next j_max values
    of i, with q(i) = q/i^1.1. Take the first that meets (4.7) or stops the run, or else (4.9).
    """

    coupling: Coupling
    q: float
    index: int
    j_max: int

    def weight(self, move: Move) -> float:
        k, coupling = move.k, self.coupling
        if (distance := move.equation.domain.norm(move.change)) == 0:
            return 0.0
        for _ in range(self.j_max):
            self.index += 1
            weight = min(self.q / self.index**1.1 / distance, k / (k + coupling.alpha))
            misfit = move.at(weight).misfit
            if misfit.met or weight * (weight + 1) * distance**2 <= coupling.allowance(misfit.norm):
                return weight
        return coupling.safe_weight(k, distance)

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["dbts_index"] = self.index

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self.index = snapshot.numbers["dbts_index"]
