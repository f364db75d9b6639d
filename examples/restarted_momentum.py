"""Add restarted momentum to the paper's steps, and compare it with the paper's methods.

The problem is the paper's in 2-D, with synthetic data.
"""

from mpi4py import MPI

import dolfinx
import numpy as np

from tgss_fem import METHODS, Experiment, Move, Problem, Settings, compare, forward


class Restarted:
    """Nesterov's weight, which starts again from 0 whenever the residual has risen."""

    steps, last = 0, 0.0

    def weight(self, move: Move) -> float:
        self.steps = 0 if move.origin.misfit.norm > self.last else self.steps + 1
        self.last = move.origin.misfit.norm
        return self.steps / (self.steps + 3)


mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [32, 32])
truth = "1 + cos(pi * x) * cos(pi * y) * (max(abs(x), abs(y)) < 0.5)"
(u,) = forward(Problem(mesh, [Experiment(source=1.0)]), truth)
u.x.array[:] += np.random.default_rng(mesh.comm.rank).normal(0, 3e-4, u.x.array.size)
problem = Problem(mesh, [Experiment(u, sigma=3e-4, source=1.0)], initial=1.0, truth=truth)

ours = [Settings(method=method, momentum=Restarted) for method in ("landweber", "sesop")]
print(compare(problem, [*METHODS[:6], *ours]))
