"""A problem's equations, checked and assembled once."""

import math
from functools import cached_property
from numbers import Real

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.boundaries import BoundaryTerms, boundary_terms
from tgss_fem.fem.forms import assemble
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.problem import Problem, Value
from tgss_fem.fem.reaction import Loading
from tgss_fem.fem.sobolev import SobolevSpace
from tgss_fem.fem.values import at_nodes, cell_function, in_cells, require
from tgss_fem.iteration.spaces import Space
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array, guard_parallel_run, reduced


class Model:
    """The equation of each experiment, with u counted from the ambient value.

    Attributes:
        loadings: One for each experiment. Those with the same matrix share a solver.
        power: Σ |source| + |flux| of each experiment.
        under_flux: Which owned nodes lie on a boundary with a given flux.
    """

    def __init__(self, problem: Problem, nodes: Nodes) -> None:
        guard_parallel_run()
        self.problem, self.nodes = problem, nodes
        if not problem.experiments:
            raise InputError("the problem has no experiment; give at least one")
        _check_number("model.ambient", problem.ambient, -math.inf)
        sources, terms = {}, {}
        with collecting_faults() as checked:
            with checked():
                self._diffusion = self._checked_diffusion()
            with checked():
                _check_number("coefficient.smoothing_length", problem.smoothing_length, 0)
            for number, experiment in enumerate(problem.experiments, start=1):
                key = f"experiment[{number}]"
                with checked():
                    sources[key] = self._source(experiment.source, f"{key}.source")
                with checked():
                    terms[key] = boundary_terms(nodes, experiment.boundary, key)
                with checked():
                    if key in sources and key in terms:
                        self._check_driven(key, sources[key], terms[key])
        self.grid = nodes.grid
        self._solvers: list[tuple[bytes, LinearSolver, Sparse | None]] = []
        loads = [sources[key] + terms[key].inflow for key in terms]
        self.under_flux = np.any([each.inflow for each in terms.values()], axis=0)
        self.power = reduced(nodes.comm, [np.abs(load).sum() for load in loads])
        self.loadings = [self._loading(*pair) for pair in zip(loads, terms.values(), strict=True)]

    def _checked_diffusion(self) -> Array | float:
        nodes, diffusion, key = self.nodes, self.problem.diffusion, "model.diffusion"
        if isinstance(diffusion, Real):
            if not 0 < float(diffusion) < math.inf:
                raise InputError(f"{key} is {diffusion}; give a finite number > 0")
            return float(diffusion)
        values = in_cells(nodes, diffusion, key)
        require(nodes, nodes.midpoints(), values, key, lambda d: d > 0, "> 0")
        if not isinstance(diffusion, dolfinx.fem.Function):
            corners = at_nodes(nodes, diffusion, key)
            require(nodes, nodes.coordinates, corners, key, lambda d: d > 0, "> 0")
        return values

    def _source(self, source: Value, key: str) -> Array:
        nodes = self.nodes
        if isinstance(source, Real):
            _check_number(key, source, -math.inf)
            return float(source) * nodes.mass.array_r
        if not isinstance(source, dolfinx.fem.Function):
            at_nodes(nodes, source, key)  # a pole on a node would slip between the midpoints
        return assemble("source", nodes.space, cell_function(nodes, in_cells(nodes, source, key)))

    def _check_driven(self, key: str, source: Array, terms: BoundaryTerms) -> None:
        fixed = np.nan_to_num(terms.fixed - self.problem.ambient)
        if not self.nodes.comm.allreduce(source.any() or terms.inflow.any() or fixed.any()):
            raise InputError(
                f"{key}: nothing drives it, so u = ambient whatever c is; give a source, a flux "
                "or a fixed value that is not zero everywhere on this mesh"
            )

    def _stiffness(self, diffusion: Array | float) -> PETSc.Mat:
        nodes = self.nodes
        if isinstance(diffusion, float):
            matrix = assemble("unit stiffness", nodes.space)
            matrix.scale(diffusion)
            return matrix
        return assemble("stiffness", nodes.space, cell_function(nodes, diffusion))

    def _loading(self, load: Array, terms: BoundaryTerms) -> Loading:
        solver, uncut = self._solver_for(terms)
        if uncut is None:
            return Loading(solver, load)
        fixed = np.nan_to_num(terms.fixed - self.problem.ambient)
        return Loading(solver, load - uncut @ fixed, fixed)

    def _solver_for(self, terms: BoundaryTerms) -> tuple[LinearSolver, Sparse | None]:
        """The solver and, if some values are fixed, K before their rows and columns were cut."""
        nodes, signature = self.nodes, terms.matrix_part()
        for known, solver, uncut in self._solvers:
            if nodes.comm.allreduce(known == signature, MPI.LAND):
                return solver, uncut
        stiffness = self._stiffness(self._diffusion)
        for facets, h in terms.transfers:
            transfer = assemble("transfer", nodes.space, h, facets)
            stiffness.axpy(1.0, transfer)
        system, uncut = System(self.grid, stiffness, nodes.dimension), None
        if nodes.comm.allreduce(len(held := np.flatnonzero(~np.isnan(terms.fixed)))):
            uncut, system.free = Sparse(stiffness.copy()), np.isnan(terms.fixed).astype(float)
            typical = stiffness.getDiagonal().sum() / nodes.count
            stiffness.zeroRowsColumns(nodes.global_indices(held).astype(PETSc.IntType), typical)
        self._solvers.append((signature, LinearSolver(system, self.problem.petsc_options), uncut))
        return self._solvers[-1][1:]

    @cached_property
    def l2(self) -> Space:
        return Space(self.nodes.mass)

    @cached_property
    def domain(self) -> Space:
        """The space of c."""
        if not (length := self.problem.smoothing_length):
            return self.l2
        return SobolevSpace(System(self.grid, self._stiffness(1.0), self.nodes.dimension), length)

    @cached_property
    def diffusion_rate(self) -> float:
        """D/L², the c at which reaction and diffusion weigh alike over the whole mesh."""
        values = np.broadcast_to(self._diffusion, len(self.nodes.cells))
        total, count = reduced(self.nodes.comm, [values.sum(), len(values)])
        return float(total / count / self.nodes.length**2)

    @cached_property
    def leak_rate(self) -> float:
        """The c that would lose as much as the boundary does; much smaller ones barely matter."""
        leaks = [loading.solver.system.row_sums.sum() for loading in self.loadings]
        rate = reduced(self.nodes.comm, leaks).min() / self.nodes.measure
        return min(rate, self.diffusion_rate) if rate > 1e-6 * self.diffusion_rate else 0.0

    def unused_options(self) -> list[str]:
        return self.loadings[0].solver.unused_options


def _check_number(key: str, value: object, least: float) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and float(value) >= least):
        wanted = "" if least == -math.inf else f" ≥ {least:g}"
        raise InputError(f"{key} is {value!r}; give a finite number{wanted}")


def forward(problem: Problem, c: Value) -> list[dolfinx.fem.Function]:
    """The state u of each experiment for the coefficient c. The experiments need no data."""
    nodes = Nodes.on(problem.mesh, c)
    reaction = nodes.mass.array_r * at_nodes(nodes, c, "c")
    return [
        nodes.function(
            each.solver.solve(reaction, each.load, 1e-12) + each.fixed + problem.ambient, "u"
        )
        for each in Model(problem, nodes).loadings
    ]
