"""Numbers, formulas and Functions as the coefficients of the forms."""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import Subdomains, assemble_vector, bind
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.facets import Facets
from tgss_fem.fem.integration import INSET, CellIntegrator, Integrand, Moments
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import at_nodes, at_points, cell_function, in_cells, in_space
from tgss_fem.formulas import STATE, Formula, function_of
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.builtin.quadrature import Quadrature
from tgss_fem.physics.pointwise import Pointwise, blocks_in, is_unknown, pointwise
from tgss_fem.physics.ranges import ranges
from tgss_fem.physics.symbolic import ONE, separated, to_ufl, varies
from tgss_fem.physics.terms import VERTEX_RULE, FormTerm
from tgss_fem.unknowns.building import check_number
from tgss_fem.unknowns.shapes import FieldBlock, Shaped
from tgss_fem.unknowns.vector import Unknowns

# A source is narrower than the cells if their means hold less than this share of ∫ f².
_RESOLVED = 0.75
# The estimate adds up errors that mostly cancel, so only a large one casts doubt on the total.
_TOTAL_ERROR = 0.05
# Totals over facets are only compared, to that share.
_ROUGHLY = _TOTAL_ERROR / 10


class Coefficients:
    """Most methods take a value and the key that names it in messages. Collective.

    Attributes:
        unknowns: With the clock's constants, which formulas use like them.
        u, v: The state, which is counted from the Constant `level`, and the test function.
        state_name: What formulas call the solution, if they can.
        notes: Doubts about the values so far.
    """

    def __init__(self, dofs: Dofs, unknowns: Unknowns[Shaped], level: float) -> None:
        self.dofs, self.nodes, self.unknowns = dofs, dofs.nodes, unknowns
        self.u, self.v = dolfinx.fem.Function(dofs.space), ufl.TestFunction(dofs.space)
        self.level = dolfinx.fem.Constant(self.nodes.mesh, level)
        self.state_name = None if STATE in unknowns else STATE
        self.quadrature = Quadrature(unknowns, level, 0 if dofs.are_nodes else 2)
        self.notes: list[str] = []

    def term(
        self, form: ufl.Form, subdomains: Subdomains | None = None, also: Sequence[Shaped] = ()
    ) -> FormTerm:
        mass = self.nodes.mass.array_r if self.dofs.are_nodes else None
        return FormTerm(form, self.u, [*self.unknowns, *also], subdomains, mass)

    def uses_state(self, value: Any) -> bool:
        return is_unknown(value) and self.state_name in value.unknowns

    def in_cells(self, value: Any, key: str) -> Any:
        """Known parts as their mean in each cell; for second-order elements, with their slope."""
        factor = self._means if self.dofs.are_nodes else self._with_slopes
        return self._expression(value, key, factor, self._at_corners)

    def density(self, value: Any, key: str) -> Any:
        """Known parts as the function, linear in each cell, with the same integrals."""
        return self._expression(value, key, self._projected, self._at_corners)

    def nodal(self, value: Any, key: str, facets: Facets | None = None) -> Any:
        """Known parts as their interpolants in the state's space, on some facets or everywhere."""
        interpolated = partial(self._interpolated, facets=facets)
        return self._expression(value, key, interpolated, interpolated)

    def on_facets(self, value: Any, key: str, facets: Facets) -> Any:
        """The same for a value whose total matters, which the nodes must not miss."""
        interpolated = partial(self._interpolated, facets=facets)
        return self._expression(value, key, partial(self._compared, facets=facets), interpolated)

    def degree_in_cells(self, values: Mapping[str, Any], is_source: bool = False) -> int | None:
        judge = self._judge if is_source else None
        return self.quadrature.degree(values, lambda: self._integrator, judge)

    def is_zero(self, known: dolfinx.fem.Function | dolfinx.fem.Constant) -> bool:
        values = known.x.array if isinstance(known, dolfinx.fem.Function) else known.value
        return not self.nodes.comm.allreduce(bool(np.any(values)), MPI.LOR)

    def pointwise(self, value: Any, places: Places, key: str) -> Pointwise:
        """A formula that may use u, as `show_state` last gave it."""
        state = [self._state_block] if self.uses_state(value) else []
        return pointwise(value, places, [*self.unknowns, *state], key)

    def show_state(self, u: Array) -> None:
        self._state_block.values = self.dofs.at_nodes(u) + self.level.value

    def at_entries(self, value: Any, key: str, which: Array | None) -> Array:
        """A known value at the local entries `which` of the state's space, or at the owned ones."""
        nodes, chosen = self.nodes, slice(self.dofs.owned) if which is None else which
        if self.dofs.are_nodes:
            return at_nodes(nodes, value, key, which)
        if not (
            isinstance(value, dolfinx.fem.Function) and value.function_space.mesh is nodes.mesh
        ):
            return at_points(nodes, value, key, self._coordinates[chosen])
        nodal = nodes.function(at_nodes(nodes, value, key))
        source = value if value.ufl_element().degree else nodal
        return in_space(source, self.dofs.space).x.array[chosen].copy()

    @cached_property
    def _coordinates(self) -> Array:
        return self.dofs.space.tabulate_dof_coordinates()

    @cached_property
    def _state_block(self) -> FieldBlock:
        nodes = self.nodes
        block = FieldBlock(name=STATE, key=STATE, comm=nodes.comm, size=nodes.owned, nodes=nodes)
        block.values = np.full(nodes.owned, self.level.value)
        return block

    @cached_property
    def lumping(self) -> Any:
        """The factor with which the vertex rule gives each node the weight ∫ φ_i."""
        nodes = self.nodes
        if nodes.cells.shape[1] == nodes.dimension + 1:
            return 1
        form = ufl.TestFunction(nodes.space) * ufl.dx(metadata=VERTEX_RULE)
        weights = assemble_vector(bind(form, [nodes.space]))
        return nodes.function(nodes.mass.array_r / np.where(weights > 0, weights, np.inf))

    def _expression(
        self, value: Any, key: str, factor: Callable[..., Any], argument: Callable[..., Any]
    ) -> Any:
        """Known parts become a `factor`, or an `argument` where they are inside a function of an
        unknown. Numbers become Constants, so that new ones need no compiling.
        """

        coordinates: dict[tuple[Any, str], Any] = {}

        def known(represent: Callable[..., Any], part: ast.expr) -> Any:
            if isinstance(part, ast.Name) and varies(part):
                if (represent, part.id) not in coordinates:
                    coordinates[represent, part.id] = represent(_Part(part), key)
                return coordinates[represent, part.id]
            if varies(part):
                return represent(_Part(part), key)
            return self._constant(float(function_of(part)(np.zeros((3, 1)))[0]), key)

        if isinstance(value, Real):
            return self._constant(value, key)
        if not is_unknown(value):
            return known(factor, value.tree) if isinstance(value, Formula) else factor(value, key)
        symbols = {STATE: self.u + self.level}
        symbols |= {b.name: b.coefficient for b in blocks_in(value, self.unknowns)}
        return sum(
            (1 if first is ONE else known(factor, first))
            * (1 if second is ONE else to_ufl(second, symbols, partial(known, argument)))
            for first, second in separated(value.tree)
        )

    def _constant(self, value: Any, key: str) -> dolfinx.fem.Constant:
        check_number(key, value)
        return dolfinx.fem.Constant(self.nodes.mesh, float(value))

    def _interpolated(self, value: Any, key: str, facets: Facets | None) -> dolfinx.fem.Function:
        if facets is None:
            return self.dofs.function(self.at_entries(value, key, None))
        function, which = dolfinx.fem.Function(self.dofs.space), facets.entries(self.dofs.space)
        function.x.array[which] = self.at_entries(value, key, which)
        return function

    def _compared(self, value: Any, key: str, facets: Facets) -> dolfinx.fem.Function:
        """The interpolant, after a look at what lies between the nodes."""
        function, comm = self._interpolated(value, key, facets), self.nodes.comm
        if isinstance(value, dolfinx.fem.Function) or facets.integrator is None:
            return function
        totals = facets.integrator.moments(self._integrand(value, key), False, _ROUGHLY).linear
        form = facets.integral(lambda ds: function * self.v * ds, None)
        used = assemble_vector(bind(form, [self.dofs.space], facets.subdomains)).sum()
        used, exact, size = reduced(comm, [used, totals.sum(), np.abs(totals).sum()])
        remedy = "refine the mesh there, or put nodes on its edges and choose its facets"
        if size and self.is_zero(function):
            raise InputError(
                f"{key} is taken at the nodes, and is 0 at all of them though not in between; "
                f"{remedy}"
            )
        if abs(used - exact) > _TOTAL_ERROR * size:
            self.notes.append(
                f"{key}: it is taken at the nodes and varies too much between them, so its total "
                f"is off by {abs(used - exact) / (size or abs(used)):.0%}; {remedy}."
            )
        return function

    def _means(self, value: Any, key: str) -> dolfinx.fem.Function:
        if not self._is_finer(value):
            return cell_function(self.nodes, in_cells(self.nodes, value, key))
        totals = self._moments(value, key, everywhere=True).linear.sum(axis=1)
        return cell_function(self.nodes, totals / self._integrator.volumes)

    def _with_slopes(self, value: Any, key: str) -> dolfinx.fem.Function:
        """A cell keeps its mean where the slope would change the sign, as it does at a jump."""
        if not self._is_finer(value):
            return self._projected(value, key)
        linear = self._moments(value, key, everywhere=True).linear
        means = (linear.sum(axis=1) / self._integrator.volumes)[:, None]
        corners = self._integrator.projection(linear)
        keeps_sign = (corners * means > 0).all(axis=1, keepdims=True)
        return self._linear_in_cells(np.where(keeps_sign, corners, means))

    def _projected(self, value: Any, key: str) -> dolfinx.fem.Function:
        if not self._is_finer(value):
            if value.function_space.mesh is self.nodes.mesh:
                in_cells(self.nodes, value, key)  # for its checks
                return in_space(value, value.function_space)
            cellwise = value.ufl_element().degree == 0
            return self._means(value, key) if cellwise else self._interpolated(value, key, None)
        moments = self._moments(value, key, everywhere=False)
        self._judge(moments, key)
        return self._linear_in_cells(self._integrator.projection(moments.linear))

    def _at_corners(self, value: Any, key: str) -> dolfinx.fem.Function:
        corners = self.nodes.coordinates[self.nodes.cells]
        corners += INSET * (corners.mean(axis=1, keepdims=True) - corners)
        values = at_points(self.nodes, value, key, corners.reshape(-1, 3))
        return self._linear_in_cells(values.reshape(self.nodes.cells.shape))

    def _is_finer(self, value: Any) -> bool:
        """Whether it may vary inside a cell in a way that only samples show."""
        return not isinstance(value, dolfinx.fem.Function) or self._fineness(value) > 1

    def _fineness(self, function: dolfinx.fem.Function) -> float:
        meshes = function.function_space.mesh, self.nodes.mesh
        theirs, ours = (m.topology.index_map(m.topology.dim).size_global for m in meshes)
        return float(theirs / ours)

    def _moments(self, value: Any, key: str, everywhere: bool) -> Moments:
        depth = None
        if isinstance(value, dolfinx.fem.Function):
            depth = math.ceil(math.log2(self._fineness(value)) / self.nodes.dimension)
        else:
            at_nodes(self.nodes, value, key)  # a pole on a node would slip between the samples
        moments = self._integrator.moments(self._integrand(value, key, depth), everywhere)
        # At the depth of its own cells, what the two rules make of a Function is its detail.
        return moments if depth is None else replace(moments, error=0.0)

    def _integrand(self, value: Any, key: str, depth: int | None = None) -> Integrand:
        bounds = partial(ranges, value.tree) if isinstance(value, _Part) else None
        return Integrand(lambda x: at_points(self.nodes, value, key, x.T), bounds, depth)

    def _judge(self, moments: Moments, key: str) -> None:
        totals, volumes = moments.linear.sum(axis=1), self._integrator.volumes
        size, held = reduced(self.nodes.comm, [np.abs(totals).sum(), totals @ (totals / volumes)])
        remedy = "refine the mesh there, or give it as a point source"
        if moments.error > _TOTAL_ERROR * size:
            note = (
                "the mesh cannot resolve it, and its total may be off by "
                f"{moments.error / size:.0%}; {remedy}"
            )
        elif held < _RESOLVED * moments.square:
            note = (
                "the mesh cannot resolve it, as it is narrower than the cells. Its total is right, "
                "but u is not within a cell or two of it; if you measure there, refine the mesh"
            )
        else:
            return
        self.notes.append(f"{key}: {note}.")

    @cached_property
    def _integrator(self) -> CellIntegrator:
        return CellIntegrator(self.nodes)

    @cached_property
    def _broken_space(self) -> dolfinx.fem.FunctionSpace:
        return dolfinx.fem.functionspace(self.nodes.mesh, ("DG", 1))

    def _linear_in_cells(self, corners: Array) -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(self._broken_space)
        function.x.array[self._broken_space.dofmap.list[: len(corners)]] = corners
        return function


class _Part:
    """A part of a formula that has no unknown, as a function of the coordinates."""

    def __init__(self, tree: ast.expr) -> None:
        self.tree, self._values = tree, function_of(tree)

    def __call__(self, x: Array) -> Array:
        return self._values(x)
