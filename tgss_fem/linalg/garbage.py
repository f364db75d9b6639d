"""Free the PETSc objects of finished inversions.

In parallel, PETSc frees a dropped object only in a collective clean-up of its communicator. Each
mesh has a communicator of its own, which nothing cleans once the mesh is gone. So all our objects
live on one lasting communicator for each group of ranks.
"""

from mpi4py import MPI
from petsc4py import PETSc

from tgss_fem.parallel import Comm

_lasting: list[tuple[Comm, PETSc.Vec]] = []


def lasting_comm(comm: Comm) -> Comm:
    """The lasting communicator with the same ranks, cleaned of dropped objects. Collective."""
    for known, _ in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(known)
            return known
    known = comm.Dup()
    # PETSc frees its own copy of a communicator with the last object on it. Were that to happen on
    # some ranks only, the next object would hang them; so one vector stays for good.
    _lasting.append((known, PETSc.Vec().create(known)))
    return known
