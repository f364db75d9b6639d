"""Free the PETSc objects of finished inversions.

In parallel, PETSc frees a dropped object only in a collective clean-up of its communicator. Each
mesh has a communicator of its own, which nothing cleans once the mesh is gone. So all our objects
live on one lasting communicator for each group of ranks.
"""

from mpi4py import MPI
from petsc4py import PETSc

from tgss_fem.parallel import Comm

_lasting: list[Comm] = []


def lasting_comm(comm: Comm) -> Comm:
    """The lasting communicator with the same ranks, cleaned of dropped objects. Collective."""
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(known)
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def moved(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix on the lasting communicator; the one given must not be used again."""
    if matrix.comm.size == 1:
        return matrix
    comm = lasting_comm(matrix.comm.tompi4py())
    result = PETSc.Mat().createAIJ(matrix.getSizes(), csr=matrix.getValuesCSR(), comm=comm)
    matrix.destroy()
    return result
