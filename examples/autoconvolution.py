"""An operator of your own: recover x from synthetic data y(s) = ∫₀ˢ x(s − t) x(t) dt.

Run it with `python examples/autoconvolution.py`, or under mpirun.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from tgss_fem import Settings, Space, solve


class Autoconvolution:
    """F(x) = x * x on n cells of [0, 1], with the L² inner product on both sides."""

    def __init__(self, n: int, comm: MPI.Comm) -> None:
        weights = PETSc.Vec().createMPI(n, comm=comm)
        weights.set(1 / n)
        self.domain = self.codomain = Space(weights)
        self.rows = np.arange(*weights.owner_range)

    def linearize(self, x: PETSc.Vec) -> "AutoconvolutionAt":
        return AutoconvolutionAt(self.domain, self.rows, x)


class AutoconvolutionAt:
    """F′(x)h = 2 x * h. Each rank holds its own rows of that matrix, and of its transpose."""

    def __init__(self, space: Space, rows: np.ndarray, x: PETSc.Vec) -> None:
        self._space = space
        lags = rows[:, None] - np.arange(space.size)
        kernel = 2 * self._gather(x)[np.abs(lags)] / space.size
        self._matrix, self._transpose = kernel * (lags >= 0), kernel * (lags <= 0)
        self.value = self.derivative(x) / 2

    def derivative(self, h: PETSc.Vec) -> PETSc.Vec:
        return self._space.vector(self._matrix @ self._gather(h))

    def adjoint(self, w: PETSc.Vec) -> PETSc.Vec:
        return self._space.vector(self._transpose @ self._gather(w))

    def _gather(self, vector: PETSc.Vec) -> np.ndarray:
        return np.concatenate(self._space.comm.allgather(vector.array_r))


def main() -> None:
    n, comm = 200, MPI.COMM_WORLD
    operator = Autoconvolution(n, comm)
    space = operator.domain
    truth = space.vector(1 + 0.5 * np.sin(2 * np.pi * (operator.rows + 0.5) / n))
    noise = space.vector(np.random.default_rng(0).normal(0, 1e-4, n)[operator.rows])
    data = operator.linearize(truth).value + noise

    for method in ("adaptive", "tgss-nesterov"):
        start, settings = space.vector(1.0), Settings(method=method)
        result = solve(operator, data, start, space.norm(noise), settings, truth=truth)
        error = result.history[result.best_iteration].relative_error
        if comm.rank == 0:
            print(
                f"{method}: {result.stop_reason} after {result.iterations} steps, error {error:.4f}"
            )


if __name__ == "__main__":
    main()
