"""A nonlinear state equation, solved by PETSc's SNES.

The residual's rows have any units, and a penalty makes some of them huge. So its norm judges
nothing here. Damping and stopping both go by the simplified Newton correction A(u)⁻¹ R(u − λΔ),
which estimates the error of u and which no scaling of the equations changes (Deuflhard's natural
monotonicity test).
"""

import math
from collections.abc import Sequence
from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy  # it loads its slow parts when they are first used

from tgss_fem.errors import SolveError
from tgss_fem.linalg.options import PREFIX
from tgss_fem.linalg.sparse import vector
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.matrices import SharedMatrix
from tgss_fem.physics.pointwise import FixedValues
from tgss_fem.physics.terms import Term, summed
from tgss_fem.unknowns.vector import Values

_Reason = PETSc.SNES.ConvergedReason
_REASONS = {code: name for name, code in vars(_Reason).items() if name.isupper()}
_STEP_TOLERANCE = 1e-8
# A step below this share of u may be the rounding of an ill-conditioned system, which no damping
# makes smaller.
_ROUNDING = 1e-6
# So many halvings reach from a nearly singular A to a step of the size of u.
_MOST_HALVINGS = 60
# The sizes of u, in any units in use, between which a uniform start is sought.
_LEVELS = 10.0 ** np.arange(-9, 13)


class _Newton:
    """The residual, its Jacobian as both a PETSc matrix and that matrix's inverse, and the damping.

    Attributes:
        solves: The linear ones so far.
    """

    def __init__(self, terms: Sequence[Term], shared: SharedMatrix, values: Values) -> None:
        self._terms, self._shared, self._values = terms, shared, values
        self.failure: str | None = None
        self.solves, self._first_norm, self.tolerance = 0, 0.0, 0.0
        self._converged: bool | None = None
        self._last: tuple[Array, Array] | None = None

    def _residual(self, u: Array) -> Array:
        shared, last = self._shared, self._last
        if last is None or not shared.comm.allreduce(np.array_equal(u, last[0]), MPI.LAND):
            total = summed(self._terms, u)
            total = shared.null.balanced(total) if shared.null else total
            total = total if shared.held is None else np.where(shared.held, 0.0, total)
            last = self._last = u.copy(), total
        return last[1]

    def _solve(self, load: Array) -> Array:
        self.solves += 1
        return self._shared.solver.solve(self._matrix, load, _STEP_TOLERANCE)

    def _norms(self, values: Array) -> Array:
        """That of each component, as their units may differ."""
        component, count = self._shared.components or (np.zeros(len(values), dtype=int), 1)
        with np.errstate(over="ignore"):
            return np.sqrt(reduced(self._shared.comm, np.bincount(component, values**2, count)))

    def residual(self, _snes: PETSc.SNES, u: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._residual(u.array_r)

    def jacobian(self, _snes: PETSc.SNES, u: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        self._matrix, _ = self._shared.at(self._values, u.array_r)

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._shared.solver.times(self._matrix, x.array_r)

    def multTranspose(self, _mat: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._shared.solver.times(self._matrix, x.array_r, transposed=True)

    def apply(self, _pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            result.array_w[:] = self._solve(load.array_r)
        except SolveError as error:
            self.failure, result.array_w[:] = str(error), np.nan

    def damp(self, u: PETSc.Vec, change: PETSc.Vec) -> bool:
        """Shorten the step until the correction after it is smaller than the step itself."""
        start, step = u.array_r, change.array_r.copy()
        sizes, scales = self._norms(step), np.maximum(self._norms(start), self._norms(start - step))
        rounding, self._converged = sizes.max() <= _ROUNDING * scales.max(), False
        for halvings in range(_MOST_HALVINGS if np.isfinite(sizes).all() else 0):
            share = 0.5**halvings
            if (correction := self._correction(start - share * step)) is None:
                continue
            errors = self._norms(correction)
            if rounding or errors.max() <= (1 - share / 4) * sizes.max():
                settled = (errors <= self.tolerance * scales) | (rounding & (errors >= sizes / 2))
                self._converged = not halvings and bool(settled.all())
                change.array_w[:] = step + correction if self._converged else share * step
                return True
        self.failure = self.failure or "no step along its direction comes nearer to a solution"
        change.array_w[:] = 0.0
        return True

    def _correction(self, u: Array) -> Array | None:
        residual = self._residual(u)
        if not np.isfinite(self._norms(residual)).all():
            return None
        try:
            return self._solve(residual)
        except SolveError:
            return None

    def test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        """The residual's norm counts only if it is zero, or if the user's options ask for it."""
        (size, step, norm), (relative, absolute, _, _) = norms, snes.getTolerances()
        self._first_norm = self._first_norm if steps else norm
        if self.failure:
            return int(_Reason.DIVERGED_LINE_SEARCH)
        if norm <= max(absolute, relative * self._first_norm):
            return int(_Reason.CONVERGED_FNORM_ABS)
        # Another snes_type may never call `damp`.
        small = steps and self._converged is None and step <= self.tolerance * size
        return int(_Reason.CONVERGED_SNORM_RELATIVE if self._converged or small else 0)


def uniform_start(terms: Sequence[Term], shared: SharedMatrix, fixed: FixedValues | None) -> Array:
    """The mean of the fixed values, or else the uniform state at which what flows in flows out.

    That is sought from 0 in the direction in which the net inflow drives u, as time would. So it is
    a stable one: for radiation, the positive root of u⁴.
    """
    ones = np.ones(shared.size)
    if fixed is not None:
        total, count = reduced(shared.comm, [fixed.values().sum(), fixed.held.sum()])
        return total / count * ones

    @cache
    def outflow(level: float) -> float:
        with np.errstate(all="ignore"):
            return float(reduced(shared.comm, summed(terms, level * ones).sum()))

    # Where the terms have no value at 0, as with a logarithm of u, the search begins beside it.
    last = 0.0 if math.isfinite(outflow(0.0)) else _LEVELS[0]
    sign = -np.sign(outflow(last))
    for level in sign * _LEVELS if abs(sign) == 1 else ():
        if outflow(level) * sign > 0:
            return scipy.optimize.brentq(outflow, last, level, rtol=1e-3, disp=False) * ones
        if not math.isfinite(outflow(level)):
            break
        last = level
    return 0 * ones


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
        snes.setTolerances(rtol=0.0, atol=0.0, stol=max(tolerance, 1e-10), max_it=50)
        snes.setConvergenceTest(context.test)
        with shared.solver.options.in_database({"snes_linesearch_type": "none"}):
            snes.setFromOptions()
        if snes.getType() == PETSc.SNES.Type.NEWTONLS:
            snes.setLineSearchPreCheck(context.damp)
        context.tolerance = snes.getTolerances()[2]
        snes.solve(None, u)
        reason, steps = snes.getConvergedReason(), snes.getIterationNumber()
    finally:
        snes.destroy()
        jacobian.destroy()
    if reason < 0:
        cause = context.failure or _REASONS.get(reason, reason)
        raise SolveError(f"Newton's method did not converge in {steps} steps ({cause})")
    return u.array_r.copy(), context.solves
