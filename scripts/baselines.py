"""Newton-CG, L-BFGS and sparse Gauss-Newton for −Δu + cu = 1 on [−1, 1]ᵈ, with data at each node.

They use nothing of tgss_fem, and every cheap trick: a lumped reaction term, so that nothing is
assembled twice, and either one factorisation for each c or one multigrid set-up for the whole run,
with warm starts and loose solves.
"""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

TAU = 2.8


@dataclass
class Forms:
    stiffness: dolfinx.fem.Form
    mass: dolfinx.fem.Form
    points: np.ndarray

    @classmethod
    def on(cls, space: dolfinx.fem.FunctionSpace) -> "Forms":
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        laplacian = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        points = space.tabulate_dof_coordinates()[:, : space.mesh.topology.dim]
        return cls(dolfinx.fem.form(laplacian), dolfinx.fem.form(v * ufl.dx), points)


class Pde:
    """−Δu + cu = 1 with Neumann conditions; `solver` is "mumps" or "gamg"."""

    def __init__(self, forms: Forms, solver: str) -> None:
        self.matrix = dolfinx.fem.petsc.assemble_matrix(forms.stiffness)
        self.matrix.assemble()
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        ghosted = dolfinx.fem.petsc.assemble_vector(forms.mass)
        ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.diagonal = self.matrix.getDiagonal()
        self.mass, self.u = self.diagonal.duplicate(), self.diagonal * 0
        ghosted.copy(self.mass)
        self.solves = 0
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        self.ksp.setOperators(self.matrix)
        pc = self.ksp.getPC()
        if solver == "mumps":
            self.ksp.setType("preonly")
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")
        else:
            self.ksp.setType("cg")
            pc.setType("gamg")
            pc.setReusePreconditioner(True)

    def solve(self, load: PETSc.Vec, tolerance: float = 1e-4) -> PETSc.Vec:
        solution = load.duplicate()
        self.ksp.setTolerances(rtol=tolerance)
        self.ksp.solve(load, solution)
        if self.ksp.getConvergedReason() < 0:
            raise ArithmeticError("a linear solve did not converge")
        self.solves += 1
        return solution

    def state(self, c: PETSc.Vec) -> PETSc.Vec:
        """Only the change of u is solved for, so a loose tolerance serves after the first time."""
        self.matrix.setDiagonal(self.diagonal + self.mass * c)
        self.u += self.solve(self.mass - self.matrix * self.u, 1e-4 if self.solves else 1e-7)
        return self.u

    def smoothed(self, values: PETSc.Vec) -> PETSc.Vec:
        return self.solve(self.mass * values)

    def square(self, values: PETSc.Vec) -> float:
        return values.dot(self.mass * values)


def newton_cg(pde: Pde, data: PETSc.Vec, delta: float, start: ArrayLike = 1.0) -> PETSc.Vec:
    """Gauss–Newton, each step by CG on the normal equations to a tenth of the residual."""
    c = pde.mass.duplicate()
    c.array_w[:] = start
    while (square := pde.square(rest := data - pde.state(c))) > (TAU * delta) ** 2:
        goal = max(0.1**2 * square, (0.98 * TAU * delta) ** 2)
        direction, previous = c * 0, 1.0
        while pde.square(rest) > goal:
            descent = -pde.u * pde.smoothed(rest)
            current = pde.square(descent)
            direction.aypx(current / previous, descent)
            effect = -pde.smoothed(pde.u * direction)
            length, previous = current / pde.square(effect), current
            c.axpy(length, direction)
            rest.axpy(-length, effect)
    return c


def coarse_start(coarse: Forms, fine: Forms, data: PETSc.Vec, delta: float) -> np.ndarray:
    """Newton-CG's c for local means of the data on a coarse box mesh, at the fine nodes."""
    dimension = coarse.points.shape[1]
    shape = (round(len(coarse.points) ** (1 / dimension)),) * dimension
    own, places = ((each.points.T + 1) * (shape[0] - 1) / 2 for each in (coarse, fine))
    nodes, bins = (np.ravel_multi_index(np.rint(x).astype(int), shape) for x in (own, places))
    pde, grid = Pde(coarse, "mumps"), np.empty(len(nodes))
    means = pde.mass.duplicate()
    means.array_w[:] = (np.bincount(bins, data.array_r) / np.bincount(bins))[nodes]
    # The means have lost most of the noise, which the mesh's residual will still hold.
    grid[nodes] = newton_cg(pde, means, 0.9 * delta * np.sqrt(1 - TAU**-2)).array_r
    return ndimage.map_coordinates(grid.reshape(shape), places, order=1, mode="nearest")


def sparse_gauss_newton(forms: Forms, data: np.ndarray, sigma: float) -> np.ndarray:
    """Tikhonov's method in H¹, with a weight that falls until the misfit is at the noise.

    A change w of u needs the change Tw = −Aw/(mu) of c, so each step is one sparse solve for w.
    """
    stiffness = dolfinx.fem.assemble_matrix(forms.stiffness).to_scipy().copy()
    stiffness.eliminate_zeros()
    mass = dolfinx.fem.assemble_vector(forms.mass).array
    start = c = np.full(len(data), 1 / data.mean())
    penalty, identity = 1e5 * (stiffness + sparse.diags(mass)), sparse.eye(len(data))
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    while True:
        matrix = (stiffness + sparse.diags(mass * c)).tocsc()
        u = splu(matrix, diag_pivot_thresh=0, **symmetric).solve(mass)
        if np.mean((data - u) ** 2) <= 1.02 * sigma**2:
            return c
        t = sparse.diags(-1 / (mass * u)) @ matrix
        normal = (identity / sigma**2 + t.T @ penalty @ t).tocsc()
        load = (data - u) / sigma**2 - t.T @ (penalty @ (c - start))
        c, penalty = c + t @ splu(normal, diag_pivot_thresh=0, **symmetric).solve(load), penalty / 5


def lbfgs(pde: Pde, data: PETSc.Vec, delta: float) -> PETSc.Vec:
    """TAO's L-BFGS with 30 pairs, in variables in which the L² norm is the Euclidean one."""
    scale = pde.mass.copy()
    scale.sqrtabs()

    def misfit(_tao: PETSc.TAO, variables: PETSc.Vec, gradient: PETSc.Vec) -> float:
        residual = pde.state(variables / scale) - data
        (-scale * pde.u * pde.smoothed(residual)).copy(gradient)
        return pde.square(residual) / 2

    def stop_at_noise(tao: PETSc.TAO) -> None:
        if 2 * tao.getObjectiveValue() <= (TAU * delta) ** 2:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    options = PETSc.Options("tao_lmvm_")
    options["mat_lmvm_hist_size"] = 30
    options["mat_lmvm_scale_type"] = "scalar"
    tao, variables = PETSc.TAO().create(MPI.COMM_WORLD), scale.copy()
    tao.setType("lmvm")
    tao.setFromOptions()
    tao.setObjectiveGradient(misfit, scale.duplicate())
    tao.setConvergenceTest(stop_at_noise)
    tao.solve(variables)
    return variables / scale
