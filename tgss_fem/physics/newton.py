"""A nonlinear state equation, solved by PETSc's SNES."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.linalg.options import PREFIX
from tgss_fem.linalg.sparse import vector
from tgss_fem.parallel import Array
from tgss_fem.physics.matrices import SharedMatrix
from tgss_fem.physics.terms import Term, summed
from tgss_fem.unknowns.vector import Values

_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
_STEP_TOLERANCE = 1e-8
# PETSc wants the residual below this, so 0 would refuse a start that is the exact solution.
_SOLVED = np.finfo(float).tiny


class _Newton:
    """The residual, and its Jacobian as both a PETSc matrix and that matrix's exact inverse."""

    def __init__(self, terms: Sequence[Term], shared: SharedMatrix, values: Values) -> None:
        self._terms, self._shared, self._values = terms, shared, values
        self.failure: str | None = None

    def residual(self, _snes: PETSc.SNES, u: PETSc.Vec, result: PETSc.Vec) -> None:
        held, null, total = self._shared.held, self._shared.null, summed(self._terms, u.array_r)
        total = null.balanced(total) if null else total
        result.array_w[:] = total if held is None else np.where(held, 0.0, total)

    def jacobian(self, _snes: PETSc.SNES, u: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        self._matrix, _ = self._shared.at(self._values, u.array_r)

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._shared.solver.times(self._matrix, x.array_r)

    def multTranspose(self, _mat: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._shared.solver.times(self._matrix, x.array_r, transposed=True)

    def apply(self, _pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            result.array_w[:] = self._shared.solver.solve(
                self._matrix, load.array_r, _STEP_TOLERANCE
            )
        except SolveError as error:
            self.failure, result.array_w[:] = str(error), np.nan


def newton(
    terms: Sequence[Term], shared: SharedMatrix, values: Values, start: Array, tolerance: float
) -> tuple[Array, int]:
    """The u at which the terms' sum is zero, and the number of linear solves that it took."""
    comm, context = shared.comm, _Newton(terms, shared, values)
    u, snes = vector(comm, start), PETSc.SNES().create(comm)
    jacobian = PETSc.Mat().createPython([u.sizes, u.sizes], context, comm)
    try:
        # The KSP's own options are for the solver behind this preconditioner.
        snes.setOptionsPrefix(PREFIX)
        snes.getKSP().setOptionsPrefix(f"{PREFIX}newton_")
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(context)
        snes.setFunction(context.residual, u.duplicate())
        snes.setJacobian(context.jacobian, jacobian)
        # The residual has the user's units; the step's size relative to u has none.
        snes.setTolerances(rtol=tolerance, atol=_SOLVED, stol=max(tolerance, 1e-10), max_it=50)
        with shared.solver.options.in_database({}):
            snes.setFromOptions()
        snes.solve(None, u)
        reason, steps = snes.getConvergedReason(), snes.getIterationNumber()
    finally:
        snes.destroy()
        jacobian.destroy()
    if reason < 0:
        cause = context.failure or _REASONS.get(reason, reason)
        raise SolveError(f"Newton's method did not converge in {steps} steps ({cause})")
    return u.array_r.copy(), steps
