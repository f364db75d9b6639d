"""Checked solves of (K + diag(reaction)) x = b by PETSc's KSP, with warm starts."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import InputError, SolveError
from tgss_fem.iteration.dense import orthonormal_combinations
from tgss_fem.linalg import preconditioners
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, reduced, reduced_together

_PREFIX = "tgss_"
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
# Past this many iterations the grids do not suit the mesh, and algebraic multigrid takes over.
_GRID_ITERATIONS = 40
_INDEFINITE = (
    "the equation has no stable solution, since c is zero, nearly zero or too far below zero; "
    "start from a positive c"
)


class WarmStart:
    """The last solution of a series of solves, and the change that led to it."""

    def __init__(self) -> None:
        self.rows: list[Array] = []

    def remember(self, solution: Array) -> None:
        self.rows = [solution, *(solution - last for last in self.rows[:1])]


class LinearSolver:
    """Preconditioned CG, unless `options` for the KSP say otherwise."""

    def __init__(self, system: System, options: Mapping[str, object] | None = None) -> None:
        self.system, self._comm = system, system.grid.comm
        self._user = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self._tolerance = _checked_tolerance(self._user.get("ksp_rtol"))
        self.unused_options: list[str] = []
        trace = system.stiffness.getDiagonal().sum()
        self._rounding = 10 * np.finfo(float).eps * trace
        self._scale = system.grid.count / trace
        self._matrix = preconditioners.ShiftedMatrix(system.stiffness, self._scale)
        self._product = Sparse(self._matrix.mat)
        self._x, self._b = self._matrix.mat.createVecs()
        self._reaction: Array | None = None
        self._ksp: PETSc.KSP | None = None
        self._preconditioner: preconditioners.Preconditioner | None = None
        self._worn = self._fresh = True

    def times(self, reaction: Array, values: Array) -> Array:
        self._use(reaction)
        return (self._product @ values) / self._scale

    def solve(
        self, reaction: Array, rhs: Array, tolerance: float, warm: WarmStart | None = None
    ) -> Array:
        """x to a relative error of about `tolerance`. Raises SolveError on every rank."""
        self._use(reaction)
        guess, rest, size = self._guess(self._scale * self.system.masked(rhs), warm)
        self._b.array_w[:] = rest
        tolerance = self._tolerance or tolerance
        while (failure := self._attempt(reaction, tolerance, size)) is not None:
            on_grids = isinstance(self._preconditioner, preconditioners.GridMultigrid)
            if self._fresh and on_grids and "MAX_IT" in failure and "ksp_max_it" not in self._user:
                self._ksp, self._preconditioner = None, preconditioners.Preconditioner()
            elif self._fresh:
                self._worn = True
                advice = "check petsc_options" if self._user else "check c and the diffusion"
                raise SolveError(
                    _INDEFINITE
                    if "INDEFINITE" in failure
                    else f"a linear solve did not converge ({failure}); {advice}"
                )
            self._worn = True
        solution = guess + self._x.array_r
        if warm is not None:
            warm.remember(solution)
        return solution

    def _use(self, reaction: Array) -> None:
        if reaction is self._reaction:
            return
        # 1ᵀA1 > 0 is necessary, and CG would not notice a matrix that is singular to rounding.
        total = reduced(self._comm, self.system.row_sums.sum() + self.system.masked(reaction).sum())
        if not total > self._rounding:
            raise SolveError(_INDEFINITE)
        self._matrix.set_reaction(reaction)
        self._reaction, self._fresh = reaction, False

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
        return weights @ rows, rest - change @ images, float(np.sqrt(abs(weights @ gram @ weights)))

    def _attempt(self, reaction: Array, tolerance: float, size: float) -> str | None:
        """Solve for the correction; returns what went wrong, if anything."""
        if not self._worn:
            return self._run(tolerance, size)
        if self._preconditioner is None:
            self._preconditioner = (
                preconditioners.Preconditioner()
                if "pc_type" in self._user
                else preconditioners.choose(self.system, self._scale)
            )
        with self._options(self._preconditioner.options()):
            self._ksp = self._ksp or self._new_ksp(self._preconditioner)
            self._preconditioner.prepare(reaction)
            pc = self._ksp.getPC()
            pc.setReusePreconditioner(False)
            # Without new operators, a KSP that was set up before skips its set-up.
            self._ksp.setOperators(self._matrix.mat)
            self._ksp.setUp()
            pc.setReusePreconditioner(True)
            self._worn, self._fresh = False, True
            if self._preconditioner.shows_indefinite(pc):
                return "DIVERGED_INDEFINITE_MAT"
            return self._run(tolerance, size)

    def _new_ksp(self, preconditioner: preconditioners.Preconditioner) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setType("cg")
        on_grids = isinstance(preconditioner, preconditioners.GridMultigrid)
        ksp.setTolerances(max_it=_GRID_ITERATIONS if on_grids else 10_000)
        preconditioner.attach(ksp.getPC())
        ksp.setFromOptions()
        ksp.setInitialGuessNonzero(False)  # the KSP solves for the correction to our own guess
        return ksp

    def _run(self, tolerance: float, size: float) -> str | None:
        ksp, preconditioner = self._ksp, self._preconditioner
        assert ksp is not None and preconditioner is not None
        # A preconditioned residual has the units of x and, with ours, about the size of its error.
        trusted = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        own = trusted and "pc_type" not in self._user
        ksp.setTolerances(rtol=tolerance, atol=tolerance * size if own else 0.0)
        ksp.solve(self._b, self._x)
        steps, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        if reason < 0:
            name = "DIVERGED_MAX_IT" if steps >= ksp.max_it else _REASONS.get(reason, reason)
            return f"{name} after {steps} iterations"
        self._worn = steps > preconditioner.worn_after and not self._fresh
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            # Such a KSP tests nothing itself, and is exact only for the matrix it was set up with.
            left = self._b.array_r - self._product @ self._x.array_r
            error, whole = reduced(self._comm, [left @ left, self._b.array_r @ self._b.array_r])
            if not error <= max(tolerance, 1e-7) ** 2 * whole:
                return f"the residual is still {np.sqrt(error / whole):.1e} of the load"
        return None

    @contextmanager
    def _options(self, defaults: Mapping[str, object]) -> Iterator[None]:
        """Hold our options in PETSc's global database for as long as a set-up reads them."""
        database, first = PETSc.Options(_PREFIX), self._ksp is None
        options = {**defaults, **self._user}
        for key, value in options.items():
            database[key] = value
        try:
            yield
            if first:
                self.unused_options = [
                    key for key in self._user if not database.used(_PREFIX + key)
                ]
        except PETSc.Error as error:
            if not self._user:
                raise
            cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            raise InputError(
                f"solver.petsc_options = {self._user}: PETSc refuses them ({cause}); "
                "correct or remove them"
            ) from None
        finally:
            for key in options:
                del database[key]


def _checked_tolerance(given: Any) -> float | None:
    if given is None:
        return None
    with suppress(TypeError, ValueError):
        if 0 < float(given) < 1:
            return float(given)
    raise InputError(f"solver.petsc_options: ksp_rtol is {given!r}; give a number between 0 and 1")


def solve_galerkin(matrix: Array, loads: Array) -> Array:
    """Solve a small symmetric system on its numerically positive part."""
    basis = orthonormal_combinations(matrix, 1e-10)
    return basis @ (basis.T @ loads)
