"""A user's code fails on the last rank alone: first where that can be shared, then where not."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from specimens import scattered, synthetic, unit_mesh

from tgss_fem import Boundary, Experiment, Measurements, Problem, Space, invert, solve

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1


def faulty(x):
    if IS_LAST:
        raise KeyError("a fault on the last rank")
    return np.ones(x.shape[1])


class FaultyOperator:
    def __init__(self):
        weights = PETSc.Vec().createMPI(6, comm=WORLD)
        weights.set(1)
        self.domain = self.codomain = Space(weights)

    def linearize(self, x):
        self.value = x.copy()
        return self

    def adjoint(self, w):
        return self.domain.vector(faulty(w.array_r[None]))


mesh = unit_mesh("triangle", 6, WORLD)
data = synthetic(mesh).experiments[0].data
misshapen = Measurements(scattered(4), np.ones(4 + IS_LAST), distributed=True)
for experiment in [
    Experiment(data, 1e-3, source=faulty),
    Experiment(data, 1e-3, source=1.0, boundary=[Boundary(faulty, flux=1.0)]),
    Experiment(misshapen, 1e-3, source=1.0),
]:
    try:
        invert(Problem(mesh, [experiment]))
    except Exception as error:
        messages = WORLD.gather(str(error))
        if WORLD.rank == 0:
            print(len(set(messages)), messages[0], flush=True)

operator = FaultyOperator()
solve(operator, operator.domain.vector(2.0), operator.domain.vector(1.0), 0.01)
