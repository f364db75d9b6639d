"""A `FormExperiment`'s data, with the reading that gives them for a state in any space."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import position
from tgss_fem.fem.dofs import INSET, Dofs
from tgss_fem.fem.jit import compiling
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
from tgss_fem.physics.form.dirichlet import own_entries
from tgss_fem.physics.form.pieces import Summands
from tgss_fem.physics.form.problem import FormExperiment, Functionals
from tgss_fem.physics.form.statement import FormStatement
from tgss_fem.physics.functionals import Functional, Linear, Tested
from tgss_fem.physics.points import PointSources
from tgss_fem.physics.pointwise import Pointwise
from tgss_fem.physics.readings import Combined, Reading, Sampled
from tgss_fem.physics.series import calibrated, is_number, keyed
from tgss_fem.physics.transient.declarations import finite_times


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


class DataReader:
    """Makes each experiment's `Observations`, less their reference. Collective."""

    def __init__(self, statement: FormStatement) -> None:
        self._statement, self._dofs, self._nodes = statement, statement.dofs, statement.dofs.nodes
        self._items: dict[Hashable, tuple[object, Functional]] = {}
        self._combined: dict[Hashable, Combined] = {}

    def __call__(
        self, index: int, experiment: FormExperiment, u: Array
    ) -> tuple[Observations, Reading]:
        """`u` is its state at the start."""
        statement, key = self._statement, f"experiment[{index + 1}]"
        data, components = experiment.data, self.components(experiment, key)
        if isinstance(data, Functionals):
            if not (is_number(experiment.gain, 1) and is_number(experiment.bias, 0)):
                raise InputError(
                    f"{key}: gain and bias are for data at points; write them into the Functionals"
                )
            return self._of_functionals(data, index, experiment, components, u)
        if not isinstance(data, Measurements | dolfinx.fem.Function):
            raise InputError(
                f"{key}.data is {type(data).__name__}; give Measurements, Functionals or a Function"
            )
        self._check_sampled(components, key)
        if isinstance(data, Measurements):
            found, sampled = self._of_table(data, experiment, components, key)
        else:
            found, sampled = self._of_function(data, experiment, components, key)
        gain, bias = (
            statement.read(getattr(experiment, n), f"{key}.{n}") for n in ("gain", "bias")
        )
        return found, calibrated(
            sampled,
            found.of_sensors(self._nodes),
            self._dofs,
            statement.unknowns,
            (gain, bias),
            0,
            key,
        )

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
    ) -> tuple[Observations, Sampled]:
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
            times = None if data.times is None else _numbers(data.times, f"{key}.data.times")
            if times is not None and times.shape != shape[:1]:
                raise InputError(
                    f"{key}.data.times has the shape {times.shape}; give a time for each row, "
                    f"{shape[:1]}"
                )
        table = _Columns(
            np.repeat(points, width, axis=0),
            values,
            components,
            drop_outside=data.drop_outside,
            distributed=data.distributed,
            times=None if times is None else np.repeat(times, width),
        )
        return self._at_points(table, sigma, key, None)

    def _of_function(
        self, data: dolfinx.fem.Function, experiment: FormExperiment, components: Array, key: str
    ) -> tuple[Observations, Sampled]:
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
            found, dofs = observations(nodes, theirs.function(values), sigma, key), self._dofs
            return found, Sampled(
                None, lambda other: other.sampler(dofs.located(np.arange(dofs.owned)))
            )
        # An index must be exact in floating point.
        stems = theirs.keys >> np.uint64(11 + len(components).bit_length())
        table = _Entries(theirs.coordinates(INSET), values, components, distributed=True)
        return self._at_points(table, sigma, key, stems * len(components) + theirs.component)

    def _at_points(
        self, table: _Columns, sigma: object, key: str, indices: Array | None
    ) -> tuple[Observations, Sampled]:
        nodes = self._nodes
        found = at_places(nodes, table, sigma, key, indices)
        columns = (found.keys % len(table.components)).astype(int)
        places, components = found.places(nodes), np.asarray(table.components)[columns]
        matrix = self._dofs.sampler(places, components)
        found = replace(found, matrix=matrix, nodal=found.matrix, kinds=columns)
        if found.sensor is not None:
            sensor = np.unique(found.sensor * len(table.components) + columns, return_inverse=True)
            found = replace(found, sensor=sensor[1])
            places, components = found.of_sensors(nodes).places(nodes), components[found.first]
            matrix = self._dofs.sampler(places, components)
        return found, Sampled(matrix, lambda dofs: dofs.sampler(places, components))

    def _of_functionals(
        self, data: Functionals, index: int, experiment: FormExperiment, components: Array, u: Array
    ) -> tuple[Observations, Reading]:
        key = f"experiment[{index + 1}]"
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
        times = None if data.times is None else finite_times(data.times, f"{key}.data.times")
        shape = (len(weights),) if times is None else (len(times), len(weights))
        if times is not None and len(weights) == 1 and np.ndim(data.values) == 1:  # type: ignore[arg-type]
            shape = shape[:1]
        with together(self._nodes.comm):
            values, sigma = _columns(data.values, experiment, shape, key, "")
        each_time = None if times is None else np.repeat(times, len(weights))
        found = listed_values(self._nodes, values, sigma, key, each_time)
        measured = ~np.isnan(values).reshape(-1, len(weights)).all(axis=0)
        rows = (np.cumsum(measured) - 1)[found.keys.astype(int) % len(weights)]
        items = tuple(
            self._item(each, index, components, u, f"{key}.data.of[{i}]")
            for i, each in enumerate(data.of)
        )
        used = weights[measured]
        if (identity := (items, used.tobytes())) not in self._combined:
            self._combined[identity] = Combined(self._dofs, items, used)
        reading = self._combined[identity]
        points, sizes = self._centres(matrix := reading.by_state(u))
        with together(self._nodes.comm):
            for row in found.keys[sizes[rows] == 0] if reading.is_plain else ():
                raise InputError(
                    f"{key}.data: measurement {row} is zero for every state; correct it, or mark "
                    "it as missing"
                )
        if times is not None:
            repeated = from_own_rows(self._nodes.comm, own_rows(matrix.mat)[rows], self._dofs.owned)
            found, matrix = replace(found, sensor=rows), Sparse(repeated)
        return replace(found, matrix=matrix, points=points[rows]), reading

    def _centres(self, matrix: Sparse) -> tuple[Array, Array]:
        """Each row's centre of mass, by which the tests of the noise tell its neighbours, and that
        mass.
        """
        dofs, nodes = self._dofs, self._nodes
        absolute = Sparse(from_own_rows(nodes.comm, abs(own_rows(matrix.mat)), dofs.owned))
        masses = absolute @ np.ones(dofs.owned)
        moments = np.column_stack([absolute @ x for x in dofs.grid.positions.T])
        centres = moments / np.where(masses > 0, masses, 1)[:, None]
        return centres + nodes.low[list(nodes.axes)], masses

    def _item(self, item: Any, index: int, components: Array, u: Array, key: str) -> Functional:
        """Equal items give the very same."""
        if isinstance(item, dolfinx.fem.DirichletBC):
            return self.of_condition(item, index, key)
        is_form = isinstance(item, ufl.Form | ufl.core.expr.Expr)
        identity = id(item) if is_form else (_numbers(item, key).tobytes(), components.tobytes())
        if identity not in self._items:
            found = self.of_form(item, u, key) if is_form else self._of_point(item, components, key)
            self._items[identity] = item, found
        return self._items[identity][1]

    def of_form(self, form: ufl.Form, u: Array | None, key: str) -> Functional:
        """With the state `u` at the start, it must be finite there."""
        statement, state = self._statement, self._statement.problem.state
        summands, assembler = statement.cut(form, key), statement.assembler
        if any(piece.arguments for _, piece in summands):
            raise InputError(f"{key} has a test function; give a number, as u * ds(1) is")
        known = not any(assembler.changes(piece) for _, piece in summands)
        with compiling(key):
            if known and _is_linear(summands, state):
                return Linear(self._dofs, assembler.load(summands))
            if known and not any(piece.has(state) for _, piece in summands):
                raise InputError(
                    f"{key} holds neither the state nor an unknown; write it with those very "
                    "Functions and Constants"
                )
            found = Tested(self._dofs, [(assembler.by_cell(summands), 1.0)])
            if u is None:
                return found
            parts = [found.by_state(u), *(found.by_unknown(n, u) for n in sorted(found.unknowns))]
            finite = np.isfinite(found.value(u)) and all(
                p is None or np.isfinite(p).all() for p in parts
            )
        if self._nodes.comm.allreduce(not finite):
            raise InputError(
                f"{key} or its derivative is not finite at the start; give the unknowns another"
            )
        return found

    def of_condition(self, bc: Any, index: int, key: str) -> Functional:
        """−R, summed over the rows that the condition holds."""
        bcs, dofs = list(keyed(self._statement.problem).values())[index].bcs, self._dofs
        if (number := position(bc, bcs)) < 0:
            raise InputError(f"{key} is not one of this experiment's bcs; give the very same")
        weights, entries = np.zeros(dofs.owned), own_entries(dofs, bcs)[number]
        components = set().union(*dofs.comm.allgather(set(dofs.component[entries].tolist())))
        if len(components) != 1 or not components <= {
            p.component for p in dofs.parts if p.is_nodal
        }:
            raise InputError(
                f"{key} must hold one component of the state, in a Lagrange space, and later bcs "
                "must not override all of it; give each component a condition of its own"
            )
        weights[entries] = -1.0
        return Tested(dofs, [(term, weights) for term in self._statement.equations[index].terms])

    def _of_point(self, point: Any, components: Array, key: str) -> Functional:
        if len(components) > 1:
            raise InputError(
                f"{key} is a point, and the state has several components; name one as `component`"
            )
        self._check_sampled(components, key)
        table = _Columns(np.reshape(point, (1, -1)), [0.0], components)
        places = at_places(self._nodes, table, None, key, None).places(self._nodes)
        ones = Pointwise(np.ones(len(places.points)))
        unit = PointSources(self._dofs, places, ones, int(components[0]), np.empty((0, 3)))
        return Linear(self._dofs, unit)


def _is_linear(summands: Summands, state: dolfinx.fem.Function) -> bool:
    v = ufl.TestFunction(state.function_space)
    for _, piece in summands:
        if not piece.has(state):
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
