"""Many inversions in one process, with few communicators left to leak.

Prints the number of solves and the growth of the peak memory, in MB, after the first twenty.
"""

import resource
from contextlib import suppress

from mpi4py import MPI

from specimens import HELD, scattered, synthetic, unit_mesh

from tgss_fem import Settings, invert

WORLD = MPI.COMM_WORLD

taken = []
with suppress(MPI.Exception):
    while len(taken) < 5000:
        taken.append(WORLD.Dup())
for comm in taken[-200:]:
    comm.Free()

solves, peaks = 0, []
short = [(Settings(method=name, max_iterations=10), "none") for name in ("adaptive", "tgss-dbts")]
rounds = [*short * 4, (Settings(max_iterations=3), "smooth")] * 6
for settings, prior in [*rounds, (Settings(method="landweber", max_iterations=750), "none")]:
    # A new mesh each time, as in a parameter study.
    problem = synthetic(
        unit_mesh("triangle", 40, WORLD), [HELD], points=scattered(2000), prior=prior
    )
    result = invert(problem, settings)
    solves += result.pde_solves + result.report_solves
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)

growth = WORLD.allreduce(peaks[-1] - peaks[19], MPI.MAX)
if WORLD.rank == 0:
    print(solves, growth)
