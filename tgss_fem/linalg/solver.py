"""Checked solves of A x = b by PETSc's KSP, with warm starts."""

from collections.abc import Mapping, Sequence

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import SolveError
from tgss_fem.iteration.dense import orthonormal_combinations
from tgss_fem.linalg import preconditioners
from tgss_fem.linalg.factor import Factor, check_memory
from tgss_fem.linalg.options import PREFIX, Options
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.system import Matrix, System
from tgss_fem.parallel import Array, reduced, reduced_together

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
# Past this many iterations the grids do not suit the mesh, and algebraic multigrid takes over.
_GRID_ITERATIONS = 40
# The most of a load that a user's ksp_atol may leave unsolved.
_COARSEST_SOLVE = 1e-3
# In 2-D, so many loads repay a factorisation, on meshes of up to so many nodes.
_MANY_LOADS, _MOST_FACTORED = 10, 600_000
_INDEFINITE = (
    "the equation has no stable solution, since c is zero, nearly zero or too far below zero, "
    "or since a source grows too fast with u; start from a positive c"
)


class WarmStart:
    """The last solution of a series of solves, and the change that led to it."""

    def __init__(self, *rows: Array) -> None:
        self.rows = list(rows)

    def remember(self, solution: Array) -> None:
        self.rows = [solution, *(solution - last for last in self.rows[:1])]


class LinearSolver:
    """Solves with one matrix after another: by preconditioned CG if they are definite, and else by
    GMRES, unless `options` for the KSP say otherwise. A preconditioner outlasts a change of shift.
    """

    def __init__(self, options: Mapping[str, object] | None = None) -> None:
        self.options = Options(options or {})
        self._matrix: Matrix | None = None
        self._system: System | None = None
        self._factor: Factor | None = None
        self._ksp: PETSc.KSP = None
        self._preconditioner = preconditioners.Preconditioner()
        self._worn, self._fresh, self._grids_fail, self._copies_fail = True, False, False, False

    def times(self, matrix: Matrix, values: Array, transposed: bool = False) -> Array:
        self._use(matrix)
        product = self._product.transposed(values) if transposed else self._product @ values
        return product / self._scale

    def solve(
        self,
        matrix: Matrix,
        load: Array,
        tolerance: float,
        warm: WarmStart | None = None,
        transposed: bool = False,
    ) -> Array:
        """x to a relative error of about `tolerance`. Raises SolveError on every rank."""
        self._use(matrix)
        system, null, given = matrix.system, matrix.null, self.options.given
        rhs = self._scale * system.masked(null.balanced(load) if null else load)
        if self._factor is not None:
            return self.solve_all(matrix, [load])[0]
        guess, rest, size = self._guess(rhs, warm if system.definite else None)
        self._b.array_w[:] = rest
        request = rhs, self.options.rtol or tolerance, size, transposed and not system.definite
        while (failure := self._attempt(matrix, *request)) is not None:
            self._worn = True
            if not self._fresh:
                continue
            on_grids = isinstance(self._preconditioner, preconditioners.GridMultigrid)
            if on_grids and "INDEFINITE" not in failure and "ksp_max_it" not in given:
                self._ksp, self._grids_fail = None, True
            elif isinstance(self._preconditioner, preconditioners.CopiedLu):
                # Copies hide why they failed, and one shared factorisation needs less memory.
                self._ksp, self._copies_fail = None, True
            elif "INDEFINITE" in failure:
                raise SolveError(_INDEFINITE)
            else:
                advice = "check petsc_options" if given else "check the equation's coefficients"
                raise SolveError(f"a linear solve did not converge ({failure}); {advice}")
        solution = guess + self._x.array_r
        if warm is not None:
            warm.remember(solution)
        return null.centred(solution) if null else solution

    def renew(self, unless_for: Matrix | None = None) -> None:
        """The solves that are to come repay a preconditioner for their very matrix."""
        self._worn |= unless_for is None or unless_for is not self._matrix

    def factorises(self, matrix: Matrix, loads: int) -> bool:
        """Whether `solve_all` is the quicker way for so many loads."""
        system = matrix.system
        plain = system.definite and matrix.null is None and not self.options.given
        pays = loads >= _MANY_LOADS and system.dimension < 3 and system.grid.count <= _MOST_FACTORED
        # With a negative shift, it is CG that notices an unstable state.
        return plain and pays and not system.grid.comm.allreduce(np.sum(matrix.shift < 0))

    def solve_all(self, matrix: Matrix, loads: Sequence[Array]) -> Array:
        """A row x for each load, by factors that then serve all solves with this matrix."""
        self._use(matrix)
        if self._factor is None:
            self._factor = Factor(matrix.assembled(), matrix.system.dimension)
        return self._factor.solve(matrix.system.masked(np.array(loads)))

    def _use(self, matrix: Matrix) -> None:
        if matrix is self._matrix:
            return
        system = matrix.system
        if system.definite:
            # 1ᵀA1 > 0 is necessary, and CG would not notice a matrix that is singular to rounding.
            total = system.row_sums.sum() + system.masked(matrix.shift).sum()
            rounding = 10 * np.finfo(float).eps * system.typical_diagonal * system.grid.count
            if not reduced(system.grid.comm, total) > rounding:
                raise SolveError(_INDEFINITE)
        if system is not self._system:
            self._system, self._comm = system, system.grid.comm
            self._scale = 1 / (system.typical_diagonal or 1.0)
            self._shifted = preconditioners.ShiftedMatrix(system, self._scale)
            self._product = Sparse(self._shifted.mat)
            self._x, self._b = self._shifted.mat.createVecs()
            self._ksp, self._worn = None, True
        self._shifted.set_shift(matrix.shift)
        self._matrix, self._fresh, self._factor = matrix, False, None

    def _guess(self, rhs: Array, warm: WarmStart | None) -> tuple[Array | float, Array, float]:
        """The Galerkin solution in the span of the warm start, its residual and its norm."""
        if warm is None or not warm.rows:
            return 0.0, rhs, 0.0
        rows = np.array(warm.rows)
        images = np.array([self._product @ row for row in rows])
        rest = rhs - images[0]
        matrix, load, gram = reduced_together(
            self._comm, rows @ images.T, rows @ rest, rows @ rows.T
        )
        change = solve_galerkin(matrix, load)
        weights = change + np.eye(len(rows))[0]
        size = float(np.sqrt(abs(weights @ gram @ weights)))
        # The last solve may have been at a wild trial point, whose squares overflow.
        return (weights @ rows, rest - change @ images, size) if size < np.inf else (0.0, rhs, 0.0)

    def _attempt(
        self, matrix: Matrix, rhs: Array, tolerance: float, size: float, transposed: bool
    ) -> str | None:
        """Solve for the correction; returns what went wrong, if anything."""
        if not self._worn:
            return self._run(rhs, tolerance, size, transposed)
        if self._ksp is None:
            self._preconditioner = (
                preconditioners.Preconditioner()
                if "pc_type" in self.options.given or self._grids_fail
                else preconditioners.choose(matrix.system, self._scale, not self._copies_fail)
            )
        with self.options.in_database(self._preconditioner.options()):
            self._ksp = self._ksp or self._new_ksp(matrix.system)
            self._preconditioner.prepare(matrix.shift)
            pc = self._ksp.getPC()
            pc.setReusePreconditioner(False)
            # Without new operators, a KSP that was set up before skips its set-up.
            self._ksp.setOperators(self._shifted.mat)
            self._ksp.setUp()
            pc.setReusePreconditioner(True)
            if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
                check_memory(pc.getFactorMatrix().getMumpsInfog(1))
            self._worn, self._fresh = False, True
            if self._preconditioner.shows_indefinite(pc):
                return "DIVERGED_INDEFINITE_MAT"
            return self._run(rhs, tolerance, size, transposed)

    def _new_ksp(self, system: System) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setType("cg" if system.definite else "gmres")
        brief = isinstance(self._preconditioner, preconditioners.GridMultigrid | preconditioners.Lu)
        ksp.setTolerances(max_it=_GRID_ITERATIONS if brief else 10_000)
        self._preconditioner.attach(ksp.getPC())
        ksp.setFromOptions()
        ksp.setInitialGuessNonzero(False)  # the KSP solves for the correction to our own guess
        return ksp

    def _run(self, rhs: Array, tolerance: float, size: float, transposed: bool) -> str | None:
        ksp, options = self._ksp, self.options
        # A preconditioned residual has the units of x and, with ours, about the size of its error.
        preconditioned = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        atol = tolerance * size if preconditioned and "pc_type" not in options.given else 0.0
        if options.atol is not None:
            atol = options.atol * (1.0 if preconditioned else self._scale)
        ksp.setTolerances(rtol=tolerance, atol=atol)
        (ksp.solveTranspose if transposed else ksp.solve)(self._b, self._x)
        steps, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        if reason < 0:
            name = "DIVERGED_MAX_IT" if steps >= ksp.max_it else _REASONS.get(reason, reason)
            return f"{name} after {steps} iterations"
        self._worn = steps > self._preconditioner.worn_after and not self._fresh
        # Such a KSP tests nothing itself, and is exact only for the matrix it was set up with.
        untested = reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS
        if untested or options.atol:
            x, b = self._x.array_r, self._b.array_r
            left = b - (self._product.transposed(x) if transposed else self._product @ x)
            error, whole = reduced(self._comm, [left @ left, b @ b if untested else rhs @ rhs])
            if not error <= max(tolerance, 1e-7 if untested else _COARSEST_SOLVE) ** 2 * whole:
                return f"the residual is still {np.sqrt(error / whole):.1e} of the load"
        return None


def solve_galerkin(matrix: Array, loads: Array) -> Array:
    """Solve a small symmetric system on its numerically positive part."""
    if loads.shape == (2,):  # as for every warm start, where LAPACK's overhead would tell
        ((a, b), (_, c)), (f, g) = matrix.tolist(), loads.tolist()
        if a > 0 and (determinant := a * c - b * b) > 1e-6 * abs(a * c):
            return np.array([c * f - b * g, a * g - b * f]) / determinant
    basis = orthonormal_combinations(matrix, 1e-10)
    return basis @ (basis.T @ loads)
