"""The Markov chain on Aristoff and Bangerth's benchmark (arXiv:2102.07263), which is far from
normal.

−div(exp(m) grad u) = 10 on 32² bilinear cells with u = 0 on the boundary. m has one value in each
of 8 × 8 zones, with the prior N(4, 2²), and the noise has σ = 0.05.
"""

import argparse
import time
from pathlib import Path

from tgss_fem.cli.environment import limit_threads, start_mpi

# The least effective sample size of the chain that made the reference.
REFERENCE_ESS = 1100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measurements", type=Path, help="their 169 values, as a table x, y, u")
    parser.add_argument(
        "--reference", type=Path, help="a table with sd, q025 and q975 of each zone"
    )
    parser.add_argument("--states", type=int, default=3000)
    arguments = parser.parse_args()
    limit_threads()
    comm = start_mpi()

    import numpy as np
    import ufl
    from dolfinx import fem, mesh

    from tgss_fem import FormExperiment, FormProblem, Measurements, Unknown, invert, mcmc

    square = mesh.create_unit_square(comm, 32, 32, mesh.CellType.quadrilateral)
    space = fem.functionspace(square, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    m = fem.Function(fem.functionspace(square, ("DG", 0)))
    edge = fem.locate_dofs_geometrical(space, lambda x: (abs(x[:2] - 0.5) > 0.499).any(axis=0))
    residual = (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx
    table = np.loadtxt(arguments.measurements, delimiter=",", skiprows=1)
    data, bcs = Measurements(table[:, :2], table[:, 2]), [fem.dirichletbc(0.0, edge, space)]
    zones = {str(i): f"floor(8 * x) + 8 * floor(8 * y) == {i}" for i in range(64)}
    unknowns = {"m": Unknown(m, zones=zones, initial=4.0, sd=2.0)}

    began = time.process_time()
    laplace = invert(FormProblem(u, unknowns, [FormExperiment(residual, data, 0.05, bcs=bcs)]))
    chain = mcmc(laplace, arguments.states)
    lines = [f"{chain.mcmc} in {time.process_time() - began:.0f} s of CPU time"]
    for name, result in ("Laplace", laplace), ("chain", chain):
        ends = np.array([(zone.low, zone.high) for zone in result.unknowns["m"].zones.values()])
        lines.append(f"{name}: zone 19 from {ends[19, 0]:.2f} to {ends[19, 1]:.2f}")
        if arguments.reference:
            known = np.genfromtxt(arguments.reference, delimiter=",", names=True)
            errors = (ends.T - [known["q025"], known["q975"]]) / known["sd"]
            lines.append(
                "  the ends differ from the reference by "
                f"{np.sqrt(np.mean(errors**2, axis=1)).round(2)} standard deviations as a root "
                f"mean square, and by {np.abs(errors).max():.2f} at most"
            )
    if arguments.reference:
        # An end's level is a share of the states, whose Monte Carlo error is binomial.
        states = np.array(list(chain.posterior.table(arguments.states).numbers.values()))
        levels = np.array([np.mean(known[end] > states.T, axis=0) for end in ("q025", "q975")])
        error = np.sqrt(0.025 * 0.975 * (1 / chain.mcmc.ess + 1 / REFERENCE_ESS))
        scores = (levels - [[0.025], [0.975]]) / error
        lines.append(
            f"  {levels.mean(axis=1).round(3)} of the states lie below the reference's ends. In "
            f"Monte Carlo errors, the zones miss by {np.sqrt(np.mean(scores**2)):.2f} as a root "
            f"mean square, and by {np.abs(scores).max():.2f} at most"
        )
    if comm.rank == 0:
        print(*lines, sep="\n")


if __name__ == "__main__":
    main()
