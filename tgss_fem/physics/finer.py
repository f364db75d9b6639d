"""The mesh's own error in a state, from one Newton step in the space of second order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np

from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.places import Places
from tgss_fem.linalg.grids import Grid
from tgss_fem.linalg.null_space import NullSpace
from tgss_fem.linalg.solver import LinearSolver
from tgss_fem.linalg.sparse import Sparse, global_numbers
from tgss_fem.linalg.system import Matrix
from tgss_fem.parallel import Array
from tgss_fem.physics.matrices import SharedMatrix, Stiffness
from tgss_fem.physics.pointwise import PointSources
from tgss_fem.physics.states import Physics, State
from tgss_fem.physics.terms import FixedLoad, FormTerm, LumpedTerm, Term
from tgss_fem.unknowns.vector import Values

# Of a diagonal entry: well above rounding, and far below the least eigenvalue.
_TIE = 1e-12
# An estimate of an error may be this many times less precise than a derivative. On a small mesh,
# where the solver depends on the ranks, that is still tight.
_LOOSER = 1e3


class Finer:
    """The same terms with a quadratic u, and with no lumping. Collective.

    Args:
        without: Factors that only the lumped forms need.
    """

    def __init__(
        self, nodes: Nodes, physics: Physics, values: Values, without: Sequence[Any] = ()
    ) -> None:
        self._nodes, self._values, self._solves = nodes, values, physics.solves
        self._space = dolfinx.fem.functionspace(nodes.mesh, ("Lagrange", 2))
        self._u, self._ones = dolfinx.fem.Function(self._space), dict.fromkeys(without, 1.0)
        self._owned: int = self._space.dofmap.index_map.size_local
        self._terms: dict[Term, Term] = {}
        self._matrices: dict[SharedMatrix, tuple[SharedMatrix, Matrix, Stiffness]] = {}
        physics.unknowns.assign(values)

    def error(self, state: State, places: Places | None) -> Array:
        """The exact u less this one, at the places or else at the owned nodes."""
        balance, u = state.balance, self._lifted(state.u)
        shared, matrix, stiffness = self._matrix(balance.matrix, u)
        terms = [self._term(term) for term in balance.terms]
        if shared.linear:
            parts = [load for term in terms if (load := term.load()) is not None]
            parts.append(-((stiffness.whole or Sparse(matrix.system.stiffness)) @ u))
        else:
            parts = [-part for term in terms if (part := term.residual(u)) is not None]
        self._solves.count += 1
        tolerance = _LOOSER * self._solves.derivative_tolerance
        change = shared.solver.solve(matrix, np.sum(parts, axis=0), tolerance)
        if places is not None:
            return self._sampler(places) @ change
        self._u.x.array[: self._owned] = change
        self._u.x.scatter_forward()
        at_nodes = dolfinx.fem.Function(self._nodes.space)
        at_nodes.interpolate(self._u)
        return np.array(at_nodes.x.array[: self._nodes.owned])

    def _lifted(self, values: Array) -> Array:
        self._u.interpolate(self._nodes.function(values))
        return np.array(self._u.x.array[: self._owned])

    def _term(self, term: Term) -> Term:
        if term not in self._terms:
            form = term.form_term if isinstance(term, LumpedTerm) else term
            if isinstance(form, PointSources):
                self._terms[term] = FixedLoad(
                    self._sampler(form.places).transposed(form.rate.values())
                )
            else:
                assert isinstance(form, FormTerm)
                self._terms[term] = form.on(self._u, self._ones)
        return self._terms[term]

    def _matrix(self, coarse: SharedMatrix, u: Array) -> tuple[SharedMatrix, Matrix, Stiffness]:
        if coarse not in self._matrices or not coarse.linear:
            # Only between two fixed nodes does their mean come to 1.
            held = None if coarse.held is None else self._lifted(1.0 * coarse.held) > 0.99
            grid, terms = self._grid, FormTerm.joined([self._term(term) for term in coarse.terms])
            null = coarse.null and NullSpace.of(grid.comm, np.ones((1, self._owned)), grid.mass)
            shared = SharedMatrix(terms, grid, self._nodes.dimension, held, null)
            self._matrices[coarse] = shared, *shared.at(self._values, u)
        return self._matrices[coarse]

    @cached_property
    def _grid(self) -> Grid:
        """Of the new nodes. Multigrid needs their places, and not their masses."""
        nodes, count = self._nodes, self._space.dofmap.index_map.size_global
        positions = np.column_stack([self._lifted(x) for x in nodes.grid.positions.T])
        return replace(
            nodes.grid,
            positions=positions,
            spacing=nodes.grid.spacing / 2,
            mass=np.ones(self._owned),
            count=count,
        )

    def _sampler(self, places: Places) -> Sparse:
        element, dofmap = self._space.element.basix_element, self._space.dofmap
        reference = places.weights @ basix.geometry(element.cell_type)
        weights = element.tabulate(0, reference)[0, :, :, 0]
        columns = global_numbers(dofmap.index_map)[dofmap.list[places.holders]]
        return Sparse.from_rows(self._nodes.comm, columns, weights, self._owned)


def coarse_error(state: State, solvers: dict[Matrix, LinearSolver]) -> Array | None:
    """A cheap and rough estimate at the nodes: of a second-order method's error on the next coarser
    grid, a third is left on the mesh. None if there is no such grid.
    """
    matrix, coarser = state.matrix, state.matrix.coarser
    if coarser is None or matrix.null or not state.balance.matrix.linear:
        return None
    interpolation, (load, fixed) = coarser.system.interpolation, state.load()
    assert interpolation is not None
    # Grid nodes that touch few free nodes, or none, make PᵀKP singular. P hides what they get.
    diagonal = coarser.system.stiffness.getDiagonal().array_r.copy()
    ties = np.where(diagonal > 0, _TIE * diagonal, coarser.system.typical_diagonal)
    coarser = replace(coarser, shift=coarser.shift + ties)
    solver = solvers.setdefault(matrix, LinearSolver())
    coarse = interpolation @ solver.solve(coarser, interpolation.transposed(load), 1e-9)
    return np.asarray(matrix.system.masked(state.u - fixed - coarse) / 3)
