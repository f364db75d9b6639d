"""An experiment's data as rows of a matrix O, for a state in any space."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from tgss_fem.errors import InputError
from tgss_fem.fem.dofs import INSET, Dofs
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import (
    Measurements,
    Observations,
    at_places,
    listed_values,
    observations,
    stated_sigma,
)
from tgss_fem.fem.values import as_numbers
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.linalg.stacking import from_own_rows, own_rows
from tgss_fem.parallel import Array, together
from tgss_fem.physics.form.assembler import Assembler
from tgss_fem.physics.form.pieces import Cutter, Summands, compiling
from tgss_fem.physics.form.problem import FormExperiment, Functionals

type Observer = Callable[[Assembler], Sparse]
"""What gives O for the assembler's space."""


@dataclass(frozen=True, eq=False)
class _Columns(Measurements):
    """A table with a column for each of some components, row after row."""

    components: Any = ()

    def _describe(self, index: int) -> str:
        row, column = divmod(index, len(self.components))
        return f"point {row}" + f", component {self.components[column]}," * (
            len(self.components) > 1
        )


class _Entries(_Columns):
    """Those of a Function."""

    def _describe(self, index: int) -> str:
        count = len(self.components)
        return f"component {self.components[index % count]}" if count > 1 else "the node"


class Measuring:
    """Makes each experiment's `Observations`, less their reference. Collective."""

    def __init__(
        self,
        assembler: Assembler,
        cut: Cutter,
        state: dolfinx.fem.Function,
        unknowns: Sequence[Any],
    ) -> None:
        self._assembler, self._cut, self._state, self._unknowns = assembler, cut, state, unknowns
        self._dofs, self._nodes = assembler.dofs, assembler.dofs.nodes
        self._items: dict[Hashable, tuple[object, Callable[[Assembler], Array]]] = {}
        self._combined: dict[Hashable, _Combined] = {}

    def __call__(
        self, experiment: FormExperiment, key: str
    ) -> tuple[Observations, Observer | None]:
        """The observer is None where the data are the very entries of a P1 state."""
        data, components = experiment.data, self.components(experiment, key)
        if isinstance(data, Functionals):
            return self._of_functionals(data, experiment, components, key)
        if not isinstance(data, Measurements | dolfinx.fem.Function):
            raise InputError(
                f"{key}.data is {type(data).__name__}; give Measurements, Functionals or a Function"
            )
        self._check_sampled(components, key)
        if isinstance(data, Measurements):
            return self._of_table(data, experiment, components, key)
        return self._of_function(data, experiment, components, key)

    def components(self, experiment: FormExperiment, key: str) -> Array:
        count, given = self._dofs.components, experiment.component
        chosen = np.arange(count) if given is None else np.atleast_1d(given)
        if (
            chosen.ndim > 1
            or not chosen.size
            or chosen.dtype.kind not in "iu"
            or not np.isin(chosen, range(count)).all()
        ):
            raise InputError(
                f"{key}.component is {given!r}; give a number from 0 to {count - 1}, or a list of "
                "them"
            )
        return chosen

    def _check_sampled(self, components: Array, key: str) -> None:
        scalar = [part.component for part in self._dofs.parts if part.is_scalar]
        if others := sorted(set(components.tolist()).difference(scalar)):
            raise InputError(
                f"{key}: component {others[0]} of the state is in no Lagrange or DG space, so it "
                "cannot be taken at points; choose another `component`, or give Functionals"
            )

    def _of_table(
        self, data: Measurements, experiment: FormExperiment, components: Array, key: str
    ) -> tuple[Observations, Observer]:
        width = len(components)
        with together(self._nodes.comm):
            points = _numbers(data.points, f"{key}.data.points")
            if points.ndim > 2 or points.shape[1:] > (3,):
                raise InputError(
                    f"{key}.data.points has the shape {points.shape}; give a row for each point"
                )
            shape = (
                (*points.shape[:1], width)
                if width > 1 or np.ndim(data.values) > 1  # type: ignore[arg-type]
                else points.shape[:1]
            )
            hint = "" if self._dofs.components == 1 else ", or name the measured `component`"
            values, sigma = _columns(data.values, experiment, shape, key, hint)
        table = _Columns(
            np.repeat(points, width, axis=0),
            values,
            components,
            drop_outside=data.drop_outside,
            distributed=data.distributed,
        )
        return self._at_points(table, sigma, key, None)

    def _of_function(
        self, data: dolfinx.fem.Function, experiment: FormExperiment, components: Array, key: str
    ) -> tuple[Observations, Observer | None]:
        space, reference, nodes = data.function_space, experiment.reference, self._nodes
        theirs = Dofs(
            nodes if space.mesh is nodes.mesh else Nodes.on(space.mesh, data), space, f"{key}.data"
        )
        if theirs.components != len(components) or not all(part.is_nodal for part in theirs.parts):
            raise InputError(
                f"{key}.data must be a Function in a Lagrange or DG space with {len(components)} "
                f"component{'s' * (len(components) > 1)}; give one, or name the measured "
                "`component`"
            )

        def entries(function: Any, name: str) -> Array:
            if getattr(function, "function_space", None) != space:
                raise InputError(f"{key}.{name}: give a Function in the space of the data")
            return function.x.array[: theirs.owned].copy()

        readings, given = entries(data, "data"), experiment.sigma
        values = readings if reference is None else readings - entries(reference, "reference")
        if isinstance(given, dolfinx.fem.Function):
            given = entries(given, "sigma")
        sigma = stated_sigma(given, experiment.relative_sigma, readings)
        whole = not nodes.comm.allreduce(np.isnan(values).any())
        if whole and nodes.carry(space) and nodes.carry(self._dofs.space):
            return observations(nodes, theirs.function(values), sigma, key), None
        # An index must be exact in floating point.
        stems = theirs.keys >> np.uint64(11 + len(components).bit_length())
        table = _Entries(theirs.coordinates(INSET), values, components, distributed=True)
        return self._at_points(table, sigma, key, stems * len(components) + theirs.component)

    def _at_points(
        self, table: _Columns, sigma: object, key: str, indices: Array | None
    ) -> tuple[Observations, Observer]:
        nodes = self._nodes
        found = at_places(nodes, table, sigma, key, indices)
        columns = (found.keys % len(table.components)).astype(int)
        located, points = found.located, np.tile(nodes.low, (len(columns), 1))
        points[:, nodes.axes] = found.points
        assert located is not None

        def observer(assembler: Assembler) -> Sparse:
            return assembler.dofs.sampler(located, points, np.asarray(table.components)[columns])

        matrix = observer(self._assembler)
        return replace(found, matrix=matrix, nodal=found.matrix, kinds=columns), observer

    def _of_functionals(
        self, data: Functionals, experiment: FormExperiment, components: Array, key: str
    ) -> tuple[Observations, Observer]:
        if not isinstance(data.of, Sequence | np.ndarray) or not len(data.of):
            raise InputError(f"{key}.data.of: give a list of at least one form or point")
        weights = (
            np.eye(len(data.of))
            if data.weights is None
            else _numbers(data.weights, f"{key}.data.weights")
        )
        if weights.ndim != 2 or weights.shape[1] != len(data.of) or not np.isfinite(weights).all():
            raise InputError(
                f"{key}.data.weights has the shape {weights.shape}; give finite numbers in the "
                f"shape (n, {len(data.of)})"
            )
        with together(self._nodes.comm):
            values, sigma = _columns(data.values, experiment, weights.shape[:1], key, "")
        found = listed_values(self._nodes, values, sigma, key)
        items = tuple(
            self._item(each, components, f"{key}.data.of[{i}]") for i, each in enumerate(data.of)
        )
        used = weights[~np.isnan(values)]
        if (identity := (items, used.tobytes())) not in self._combined:
            self._combined[identity] = _Combined(items, used, len(found.keys))
        observer = self._combined[identity]
        matrix, (points, sizes) = observer(self._assembler), observer.centres(self._assembler)
        with together(self._nodes.comm):
            for index in found.keys[sizes == 0]:
                raise InputError(
                    f"{key}.data: measurement {index} is zero for every state; correct it, or mark "
                    "it as missing"
                )
        return replace(found, matrix=matrix, points=points), observer

    def _item(self, item: Any, components: Array, key: str) -> Callable[[Assembler], Array]:
        """What gives its row of O. Equal items give the very same."""
        is_form = isinstance(item, ufl.Form | ufl.core.expr.Expr)
        identity = id(item) if is_form else (_numbers(item, key).tobytes(), components.tobytes())
        if identity not in self._items:
            row = self._of_form(item, key) if is_form else self._of_point(item, components, key)
            self._items[identity] = item, row
        return self._items[identity][1]

    def _of_form(self, form: ufl.Form, key: str) -> Callable[[Assembler], Array]:
        summands = self._cut(form, key)
        if not _is_linear(summands, self._state) or any(
            p.has(each) for _, p in summands for each in self._unknowns
        ):
            raise InputError(
                f"{key} must be linear in the state, with no test function and no unknown, as u * "
                "ds(1) is"
            )

        def row(assembler: Assembler) -> Array:
            with compiling(key):
                return assembler.vector(summands)

        return row

    def _of_point(self, point: Any, components: Array, key: str) -> Callable[[Assembler], Array]:
        if len(components) > 1:
            raise InputError(
                f"{key} is a point, and the state has several components; name one as `component`"
            )
        self._check_sampled(components, key)
        table = _Columns(np.reshape(point, (1, -1)), [0.0], components)
        found, observer = self._at_points(table, None, key, None)
        return lambda assembler: observer(assembler).transposed(np.ones(len(found.keys)))


class _Combined:
    """The observer of weighted sums of some items. This rank holds `own` of its rows."""

    def __init__(
        self, items: Sequence[Callable[[Assembler], Array]], weights: Array, own: int
    ) -> None:
        self._items, self._weights, self._own = items, weights, own
        self._matrices: dict[Assembler, Sparse] = {}

    def __call__(self, assembler: Assembler) -> Sparse:
        if assembler not in self._matrices:
            rows = sparse.vstack([sparse.csr_array(item(assembler)[None]) for item in self._items])
            columns = (sparse.csr_array(self._weights) @ rows).T.tocsr()
            mat = from_own_rows(assembler.dofs.comm, columns, self._own)
            self._matrices[assembler] = Sparse(mat.transpose(PETSc.Mat()))
        return self._matrices[assembler]

    def centres(self, assembler: Assembler) -> tuple[Array, Array]:
        """Each row's centre of mass, by which the tests of the noise tell its neighbours, and that
        mass.
        """
        mat, nodes = self(assembler).mat, assembler.dofs.nodes
        absolute = Sparse(from_own_rows(nodes.comm, abs(own_rows(mat)), assembler.dofs.owned))
        masses = absolute @ np.ones(assembler.dofs.owned)
        moments = np.column_stack([absolute @ x for x in assembler.dofs.grid.positions.T])
        centres = moments / np.where(masses > 0, masses, 1)[:, None]
        return centres + nodes.low[list(nodes.axes)], masses


def _is_linear(summands: Summands, state: dolfinx.fem.Function) -> bool:
    v = ufl.TestFunction(state.function_space)
    for _, piece in summands:
        if piece.arguments or not piece.has(state):
            return False
        integrand = expand_derivatives(ufl.replace(piece.integral.integrand(), {state: v}))
        try:
            check_integrand_arity(remove_complex_nodes(integrand), (v,))
        except ArityMismatch:
            return False
    return True


def _numbers(given: Any, key: str) -> Array:
    return np.atleast_1d(as_numbers(given, key))


def _columns(
    values: Any, experiment: FormExperiment, shape: tuple[int, ...], key: str, hint: str
) -> tuple[Array, Any]:
    """The values less their reference, and their σ, each in one row."""

    def shaped(given: Any, name: str, advice: str) -> Array:
        if given is None:
            raise InputError(f"{key}.{name} are missing; give them")
        if (array := _numbers(given, f"{key}.{name}")).shape != shape:
            raise InputError(f"{key}.{name} has the shape {array.shape}; give {shape}{advice}")
        return array.ravel()

    result = readings = shaped(values, "data.values", hint)
    sigma = experiment.sigma
    if experiment.reference is not None:
        result = result - shaped(experiment.reference, "reference", ", like the values")
    if sigma is not None:
        try:
            sigma = np.broadcast_to(_numbers(sigma, f"{key}.sigma"), shape).ravel()
        except ValueError:
            raise InputError(
                f"{key}.sigma: give a number, or an array of the shape {shape}"
            ) from None
    return result, stated_sigma(sigma, experiment.relative_sigma, readings)
