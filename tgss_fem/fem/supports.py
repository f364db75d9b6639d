"""A scalar Lagrange or DG space as the carrier of an unknown field, with what its prior needs."""

from functools import cached_property

from petsc4py import PETSc

import basix
import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import MatrixAssembler, bind
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.nodes import Nodes
from tgss_fem.linalg.sparse import Sparse, added, number_globally, product, scaled, vector
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array

# A spring takes its share of a slope as a jump. So much stiffer than the cells, it leaves 3 %.
_SPRING_OVER_CELL = 30


class Support(Dofs):
    """It offers a field what `Nodes` offers one in the P1 space."""

    def __init__(self, nodes: Nodes, space: dolfinx.fem.FunctionSpace, key: str) -> None:
        super().__init__(nodes, space, key)
        self._element = element = self.parts[0].element
        self.cells = self.parts[0].entries[: len(nodes.cells)]
        at_corners = not element.degree or (element.points == 0).all(axis=1).any()
        if element.family != basix.ElementFamily.P or not (self.parts[0].is_nodal and at_corners):
            raise InputError(
                f"{key} is in the space of {space.ufl_element()}; give a Function in a Lagrange "
                "or DG space of the default variant"
            )

    @property
    def distinct_keys(self) -> Array:
        return self.keys

    @cached_property
    def mass(self) -> PETSc.Vec:
        return vector(self.comm, self.grid.mass)

    @cached_property
    def on_boundary(self) -> Array:
        """Which entries belong to a cell that touches the outer boundary."""
        marks = self.nodes.function(self.nodes.on_boundary).x.array
        return self.summed([marks[self.nodes.cells].max(axis=1, keepdims=True)]) > 0

    @cached_property
    def laplacian(self) -> System:
        """The matrix of ∫ grad a · grad b. In a DG space, springs take the place of continuity."""
        parts = []
        if self._element.degree:
            a, b = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
            form = bind(ufl.inner(ufl.grad(a), ufl.grad(b)) * ufl.dx, [self.space] * 2)
            parts.append(MatrixAssembler(form)())
        if self._element.discontinuous:
            parts.append(self._at_shared_points(parts[0]) if parts else self._across_facets())
        return System(self.grid, added(parts), self.nodes.dimension)

    def _at_shared_points(self, within_cells: PETSc.Mat) -> PETSc.Mat:
        """Each spring's stiffness follows that of its entry within its own cell."""
        stiffness = _SPRING_OVER_CELL * within_cells.getDiagonal().array_r
        return self._springs(self.coordinates()[:, None], stiffness[:, None])

    def _across_facets(self) -> PETSc.Mat:
        """The two-point flux of finite volumes: each cell is tied to the middles of its facets."""
        cell, dimension, own = self._element.cell_type, self.nodes.dimension, len(self.cells)
        corners, order = basix.geometry(cell), np.argsort(self.cells[:, 0])
        middles = np.array([corners[f].mean(axis=0) for f in basix.topology(cell)[dimension - 1]])
        anchors = self.in_cells(middles)[:own]
        squares = np.sum((anchors - self.centres[:own, None]) ** 2, axis=2)
        stiffness = dimension * self.volumes[:, None] / (len(middles) * squares)
        return self._springs(anchors[order], stiffness[order])

    def _springs(self, anchors: Array, stiffness: Array) -> PETSc.Mat:
        """The matrix of Σ k_ij (a_i − ā_ij)², where ā_ij is the weighted mean of all entries that
        are tied to the point anchors[i, j].
        """
        keys = self.nodes.keys_of(anchors.reshape(-1, 3)) >> np.uint64(1)
        columns, own = number_globally(self.comm, keys.astype(np.int64))
        ties = Sparse.from_rows(self.comm, columns.reshape(stiffness.shape), stiffness, len(own))
        totals = ties.transposed(np.ones(self.owned))
        result = product(scaled(ties.mat, None, -1 / totals), ties.mat.transpose(PETSc.Mat()))
        result.setDiagonal(vector(self.comm, stiffness.sum(axis=1)), PETSc.InsertMode.ADD_VALUES)
        return result
