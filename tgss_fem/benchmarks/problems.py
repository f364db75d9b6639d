"""The paper's test problems on [−1, 1]^d with f = 1 and the start c = 1, and a 3-D one of ours."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from tgss_fem.fem.meshes import box_mesh
from tgss_fem.fem.nodes import Nodes
from tgss_fem.iteration.settings import PUBLISHED, Settings
from tgss_fem.linalg.hashing import standard_normal
from tgss_fem.parallel import Array, Comm, reduced
from tgss_fem.physics.builtin.problem import Experiment, Problem
from tgss_fem.physics.problems import forward


@dataclass(frozen=True)
class Case:
    """A problem's grid, its noise levels δ, largest first, and the paper's constants for it."""

    dimension: int
    cells: int
    deltas: tuple[float, ...]
    alpha: float
    q: float

    def truth(self, x: Array) -> Array:
        if self.dimension == 1:
            return 1 - np.cos(np.pi * x[0])
        x = x[: self.dimension]
        return 1 + np.cos(np.pi * x).prod(axis=0) * (np.abs(x).max(axis=0) < 0.5)

    def noise_norm(self, delta: float) -> float:
        """The L² norm of noise whose nodal vector on the paper's grid has Euclidean length δ."""
        return delta * (2 / self.cells) ** (self.dimension / 2)

    def settings(
        self, method: str, max_iterations: int | None = None, paper_units: bool = True
    ) -> Settings:
        """The paper's constants. Its step and c_F suit its L² norm alone, not weights 1/σ²."""
        constants: dict[str, Any] = {}
        if method in PUBLISHED and "-" in method:  # those with momentum
            constants["alpha"] = self.alpha
        if method.endswith("dbts"):
            constants |= {"q": self.q, "c_f": 0.1 if paper_units else None}
        if paper_units and method.startswith(("landweber", "tpg")):
            constants["step_size"] = 1.0
        return Settings(method=method, max_iterations=max_iterations, **constants)

    def mesh(self, comm: Comm, cells: int | None = None) -> dolfinx.mesh.Mesh:
        corners = [[-1.0] * self.dimension, [1.0] * self.dimension]
        return box_mesh(comm, corners, [cells or self.cells] * self.dimension)


CASES = {
    "1d": Case(1, 256, (1e-3, 1e-4, 1e-5), alpha=3.0, q=4.0),
    "2d": Case(2, 64, (0.02, 0.01, 0.005), alpha=9.0, q=9.0),
    "3d": Case(3, 32, (0.02,), alpha=9.0, q=9.0),
}


class Benchmark:
    """A case on a mesh, with its exact state, from which noisy problems are drawn."""

    def __init__(self, case: Case, mesh: dolfinx.mesh.Mesh) -> None:
        self.case = case
        (self._state,) = forward(Problem(mesh, [Experiment(source=1.0)]), case.truth)
        self._nodes = Nodes(self._state.function_space)

    def problem(
        self, seed: int, delta: float = 0.0, sigma: float | None = None, told: bool = True
    ) -> Problem:
        """Synthetic data with noise of the paper's size δ, or of deviation σ at each node."""
        nodes = self._nodes
        noise, norm = standard_normal(nodes.keys, seed), None
        if sigma is None:
            norm = self.case.noise_norm(delta)
            noise *= norm / np.sqrt(reduced(nodes.comm, nodes.mass.array_r @ noise**2))
        else:
            noise *= sigma
        data = nodes.function(self._state.x.array[: nodes.owned] + noise, "data")
        experiment = Experiment(data, sigma if told else None, source=1.0)
        return Problem(
            nodes.mesh, [experiment], initial=1.0, truth=self.case.truth, noise_norm=norm
        )
