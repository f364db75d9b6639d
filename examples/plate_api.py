"""Find a patch of high heat loss on a plate: DOLFINx mesh and Functions in, Functions out.

The data are synthetic. Run it with `python examples/plate_api.py`, or under mpirun.
"""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np

from tgss_fem import Boundary, Experiment, Problem, forward, invert

SIGMA = 0.01


def heat_loss(x: np.ndarray) -> np.ndarray:
    return 2 + 4 * np.exp(-((x[0] - 1.2) ** 2 + (x[1] - 0.5) ** 2) / 0.08)


def main() -> None:
    comm = MPI.COMM_WORLD
    mesh = dolfinx.mesh.create_rectangle(comm, [[0, 0], [2, 1]], [64, 32])
    truth = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    truth.interpolate(heat_loss)

    # The plate is heated all over, and its left edge is held at the room's temperature.
    heating = Experiment(source=50.0, boundary=[Boundary(lambda x: x[0] < 1e-9, value=20.0)])
    problem = Problem(mesh, [heating], diffusion=0.5, ambient=20.0, lower=0.0, truth=truth)

    (temperature,) = forward(problem, truth)
    temperature.x.array[:] += np.random.default_rng(comm.rank).normal(0, SIGMA, len(truth.x.array))
    temperature.x.scatter_forward()

    result = invert(replace(problem, experiments=[replace(heating, data=temperature, sigma=SIGMA)]))

    peak = comm.allreduce(result.c.x.array.max(initial=0), MPI.MAX)
    if comm.rank == 0:
        print(
            f"adaptive: {result.stop_reason} after {result.iterations} steps, "
            f"error {result.relative_error:.4f}"
        )
        print(f"c peaks at {peak:.2f}; the true peak is 6")


if __name__ == "__main__":
    main()
