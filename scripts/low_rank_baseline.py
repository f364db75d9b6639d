"""Gauss-Newton-CG with a randomised low-rank Hessian, in plain DOLFINx and PETSc, on one rank.

It solves −div(exp(m) grad u) = 0 in the unit square, with u = 0 below and a unit inflow above. It
uses nothing of tgss_fem, is handed its prior, and takes every cheap trick: CG preconditioned by the
prior and stopped early, assembled derivatives, the factors' pattern kept, and loads solved in
blocks.
"""

from dataclasses import dataclass

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from scipy import linalg, sparse

# The standard deviation of m's constant offset.
OFFSET_SD = 3.0
# The mode is reached when the step to it is shorter than this, in posterior standard deviations.
TOLERANCE = 1.0
OVERSAMPLING, DRAWS = 10, 128


class Forms:
    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.space, self.m, self.u = space, dolfinx.fem.Function(space), dolfinx.fem.Function(space)
        w, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=1)
        top = ufl.conditional(ufl.SpatialCoordinate(space.mesh)[1] > 1 - 1e-9, 1.0, 0.0)
        self.state, self.coupling, self.laplacian, self.mass, self.inflow = dolfinx.fem.form(
            [
                ufl.exp(self.m) * ufl.inner(ufl.grad(w), ufl.grad(v)) * dx,
                w * ufl.exp(self.m) * ufl.inner(ufl.grad(self.u), ufl.grad(v)) * dx,
                ufl.inner(ufl.grad(w), ufl.grad(v)) * dx,
                v * dx,
                top * v * ufl.ds,
            ]
        )


class Cholesky:
    """Solves for a vector or for columns. New entries in the matrix keep the analysis."""

    def __init__(self, mat: PETSc.Mat) -> None:
        mat.setOption(PETSc.Mat.Option.SPD, True)
        self.pc, self.solves = PETSc.PC().create(mat.comm), 0
        self.pc.setType("cholesky")
        # For one load, PETSc's own factors solve several times as fast as MUMPS's.
        self.pc.setFactorOrdering("nd")
        self.pc.setOperators(mat)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        self.pc.setUp()
        self.solves += loads.shape[1]
        result = np.empty(loads.shape, order="F")
        b, x = (
            PETSc.Mat().createDense(loads.shape, array=a.ravel("F"), comm=self.pc.comm)
            for a in (loads, result)
        )
        self.pc.getFactorMatrix().matSolve(b, x)
        return result


class Prior:
    """m = root(ξ) for white ξ: a Matérn field (1 − ℓ²Δ)^(−p/2) with this sd, plus an offset."""

    def __init__(self, forms: Forms, sd: float, length: float, order: int) -> None:
        self.mass = dolfinx.fem.assemble_vector(forms.mass).array[:, None].copy()
        mat = dolfinx.fem.petsc.assemble_matrix(forms.laplacian)
        mat.assemble()
        mat.scale(length**2)
        mat.setDiagonal(PETSc.Vec().createWithArray(self.mass.ravel()), True)
        waves = (np.pi * length * np.arange(500)) ** 2
        self._scale = sd / np.sqrt(np.sum((1 + np.add.outer(waves, waves)) ** -order))
        self._solve, self._passes, self.size = Cholesky(mat), order // 2, len(self.mass) + 1

    def _smoothed(self, loads: np.ndarray) -> np.ndarray:
        values = self._solve(self._scale * loads)
        for _ in range(self._passes - 1):
            values = self._solve(self.mass * values)
        return values

    def root(self, white: np.ndarray) -> np.ndarray:
        return self._smoothed(np.sqrt(self.mass) * white[1:]) + OFFSET_SD * white[0]

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        offset = OFFSET_SD * loads.sum(axis=0)
        return np.vstack([offset, np.sqrt(self.mass) * self._smoothed(loads)])


@dataclass
class Posterior:
    """`observer` and `data` are in units of σ. Vectors are columns."""

    forms: Forms
    prior: Prior
    observer: sparse.csr_array
    data: np.ndarray

    def __post_init__(self) -> None:
        space = self.forms.space
        self._held = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[1] < 1e-9)
        self._bc = dolfinx.fem.dirichletbc(0.0, self._held, space)
        self._inflow = dolfinx.fem.assemble_vector(self.forms.inflow).array[:, None].copy()
        self._mat = dolfinx.fem.petsc.create_matrix(self.forms.state)
        self._coupling = dolfinx.fem.create_matrix(self.forms.coupling)
        self.solve = Cholesky(self._mat)

    def _free(self, loads: np.ndarray) -> np.ndarray:
        loads[self._held] = 0
        return self.solve(loads)

    def cost(self, white: np.ndarray) -> float:
        """Moves to this point."""
        self.forms.m.x.array[:] = self.prior.root(white)[:, 0]
        self._mat.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._mat, self.forms.state, bcs=[self._bc])
        self._mat.assemble()
        self.forms.u.x.array[:] = (u := self._free(self._inflow))[:, 0]
        self.residual = self.observer @ u - self.data
        return float(np.sum(self.residual**2) + np.sum(white**2))

    def linearise(self) -> None:
        self._coupling.data[:] = 0
        self._b = dolfinx.fem.assemble_matrix(self._coupling, self.forms.coupling).to_scipy()

    def derivative(self, white: np.ndarray) -> np.ndarray:
        return -self.observer @ self._free(self._b @ self.prior.root(white))

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        return self.prior.transposed(-(self._b.T @ self._free(self.observer.T @ data)))


def mode(posterior: Posterior) -> np.ndarray:
    """Each step by CG to Eisenstat and Walker's tolerance, with Armijo's line search."""
    white, first = np.zeros((posterior.prior.size, 1)), None
    cost = posterior.cost(white)
    while True:
        posterior.linearise()
        rest = descent = -posterior.adjoint(posterior.residual) - white
        square = np.sum(rest**2)
        first = first or square
        goal, step, direction = min(0.25, np.sqrt(square / first)) * square, 0 * rest, rest
        while square > max(goal, TOLERANCE**2):
            image = direction + posterior.adjoint(posterior.derivative(direction))
            length, previous = square / np.sum(direction * image), square
            step, rest = step + length * direction, rest - length * image
            square = np.sum(rest**2)
            direction = rest + square / previous * direction
        if (promised := np.sum(step * descent)) < TOLERANCE**2:
            return posterior.forms.m.x.array.copy()
        while (trial := posterior.cost(white + step)) > cost - 1e-4 * promised:
            step, promised = step / 2, promised / 2
        white, cost = white + step, trial


def spread(posterior: Posterior, rank: int) -> np.ndarray:
    """The standard deviation of m: exact in the Hessian's first modes, and sampled in the rest."""
    prior, random = posterior.prior, np.random.default_rng(0)
    probes = random.standard_normal((prior.size, min(rank + OVERSAMPLING, len(posterior.data))))
    basis = linalg.qr(posterior.adjoint(posterior.derivative(probes)), mode="economic")[0]
    images = posterior.derivative(basis)
    gains, axes = linalg.eigh(images.T @ images)
    draws = random.standard_normal((prior.size, DRAWS))
    unseen = prior.root(draws - basis @ (basis.T @ draws))
    return np.sqrt(prior.root(basis @ axes) ** 2 @ (1 / (1 + gains)) + np.mean(unseen**2, axis=1))
