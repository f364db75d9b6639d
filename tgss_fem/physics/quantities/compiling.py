"""From a user's quantities to functionals of the model's states."""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.nodes import Nodes, format_point
from tgss_fem.fem.observations import Measurements, at_places, listed_values
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import as_numbers
from tgss_fem.formulas import STATE, Formula, has_condition_on, names_in
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.physics.builtin.problem import Total
from tgss_fem.physics.builtin.statement import BuiltinStatement
from tgss_fem.physics.form.data import DataReader
from tgss_fem.physics.form.statement import FormStatement
from tgss_fem.physics.functionals import Functional
from tgss_fem.physics.quantities.declaration import KINDS, Quantity, kind_faults
from tgss_fem.physics.quantities.regions import Regions
from tgss_fem.physics.quantities.sums import WeightedSum
from tgss_fem.physics.readings import Combined
from tgss_fem.physics.series import Series
from tgss_fem.physics.statement import StateEquation, Statement
from tgss_fem.physics.symbolic import ONE, separated, substituted, varies
from tgss_fem.quoting import listed, printable, quoted, suggestion
from tgss_fem.unknowns.building import check_number
from tgss_fem.unknowns.declaration import only_at_points_fault

# No rule is exact across a threshold, so it gets about so many points in all, within these degrees.
_THRESHOLD_POINTS, _THRESHOLD_DEGREES = 50_000, (4, 30)


@dataclass(frozen=True, eq=False)
class Compiled:
    """A quantity as a sum of functionals.

    Attributes:
        terms: Each with the index of the equation whose state it reads, and its sign.
        smooth: It has a derivative, which a threshold or a kink lacks.
    """

    key: str
    declared: Quantity
    terms: Sequence[tuple[int, float, Functional]]
    smooth: bool

    @property
    def unknowns(self) -> set[str]:
        return {name for _, _, item in self.terms for name in item.unknowns}

    @property
    def reads_state(self) -> bool:
        return any(getattr(item, "reads_state", True) for _, _, item in self.terms)


def key_of(name: object) -> str:
    return f"quantity.{printable(str(name))}"


def no_such_quantity(name: str, known: Collection[str]) -> str:
    remedy = f"choose one of {listed(known)}" if known else "the problem has none, so add it"
    return f"there is no quantity {quoted(name)}{suggestion(name, known)}; {remedy}"


def equation_index(problem: Any, given: object, key: str) -> int:
    """That of an experiment or a scenario, from its name or from an experiment's number."""
    names = [each.name for each in (*problem.experiments, *problem.scenarios)]
    if isinstance(given, str) and given in names:
        return names.index(given)
    count = len(problem.experiments)
    if isinstance(given, Integral) and not isinstance(given, bool) and 1 <= int(given) <= count:
        return int(given) - 1
    known = [name for name in names if name]
    choices = f"one of {listed(known)}, or " * bool(known)
    shown = quoted(given) + suggestion(given, known) if isinstance(given, str) else repr(given)
    raise InputError(
        f"{key}: there is no experiment or scenario {shown}; give {choices}an experiment's number "
        f"from 1 to {count}"
    )


class Compiler:
    """Checks quantities, and solves nothing. Collective."""

    def __init__(self, statement: Statement) -> None:
        self._statement, self._dofs = statement, statement.dofs
        self._regions = Regions(statement.dofs.nodes)

    def all(self, quantities: Mapping[str, Any]) -> dict[str, Compiled]:
        if not isinstance(quantities, Mapping) or not all(isinstance(n, str) for n in quantities):
            raise InputError('quantities: give a dict by name, as in {"peak": Quantity(…)}')
        found = {}
        with collecting_faults() as checked:
            for name, each in quantities.items():
                with checked():
                    found[name] = self(each, key_of(name))
        return found

    def __call__(self, given: Any, key: str) -> Compiled:
        quantity = Quantity(integral=given) if isinstance(given, ufl.Form) else given
        if not isinstance(quantity, Quantity):
            raise InputError(f"{key} is {type(given).__name__}; give a Quantity or a UFL form")
        for own, message in kind_faults({k for k, v in vars(quantity).items() if v is not None}):
            raise InputError(f"{key}{f'.{own}' if own else ''} {message}")
        for name in ("limit", "time"):
            if getattr(quantity, name) is not None:
                check_number(f"{key}.{name}", getattr(quantity, name))
        if not isinstance(quantity.unit, str | None):
            raise InputError(f"{key}.unit is {quantity.unit!r}; give a text")
        problem = self._statement.problem
        signs = {equation_index(problem, quantity.experiment, f"{key}.experiment"): 1.0}
        if quantity.minus is not None:
            if (other := equation_index(problem, quantity.minus, f"{key}.minus")) in signs:
                raise InputError(
                    f"{key}.minus is its own experiment, so it is always 0; name another"
                )
            signs[other] = -1.0
        _check_time(quantity.time, [self._statement.equations[index] for index in signs], key)
        (kind,) = (kind for kind in KINDS if getattr(quantity, kind) is not None)
        what, name = getattr(quantity, kind), f"{key}.{kind}"
        if kind == "flow":
            flows = [(i, sign, self._flow(i, quantity, name)) for i, sign in signs.items()]
            return Compiled(key, quantity, flows, True)
        if isinstance(what, ufl.Form):
            items, smooth = [self._of_form(quantity, name)], not _has_kink(what)
        else:
            formula = self._formula(what, name)
            items = self._of_formula(formula, quantity, key)
            smooth = not _formula_has_kink(formula)
        terms = [(index, sign, item) for index, sign in signs.items() for item in items]
        return Compiled(key, quantity, terms, smooth)

    def _flow(self, index: int, quantity: Quantity, key: str) -> Functional:
        statement, is_condition = (
            self._statement,
            isinstance(quantity.flow, dolfinx.fem.DirichletBC),
        )
        if isinstance(statement, FormStatement) and is_condition:
            return DataReader(statement).of_condition(quantity.flow, index, key)
        if isinstance(statement, BuiltinStatement) and not is_condition:
            return statement.flow(index, Total(quantity.flow, dimension=quantity.dimension), key)
        raise InputError(
            f"{key}: in a Problem give the facets, and in a FormProblem one of the experiment's "
            "bcs; any other flow of a form is an integral"
        )

    def _of_form(self, quantity: Quantity, key: str) -> Functional:
        if not isinstance(self._statement, FormStatement):
            raise InputError(
                f'{key} is a form, which needs a FormProblem; give a formula, such as "c * u"'
            )
        if quantity.integral is None or quantity.where is not None:
            raise InputError(f"{key}: a form holds its own measure; give it alone, as `integral`")
        return DataReader(self._statement).of_form(quantity.integral, None, key)

    def _formula(self, given: Any, key: str) -> Formula:
        text, unknowns = getattr(given, "text", given), self._statement.unknowns
        if not isinstance(text, str):
            raise InputError(f'{key} is {type(given).__name__}; give a formula, such as "u"')
        names, c = [*unknowns.entries, STATE], getattr(self._statement.problem, "c", None)
        try:
            if isinstance(c, Real | Formula):  # it is known, or made of other unknowns
                tree = Formula(text, names=[*names, "c"], compares=True).tree
                known = c.tree if isinstance(c, Formula) else float(c)
                text = ast.unparse(substituted(tree, {"c": known}))
            formula = Formula(text, names=names, compares=True)
        except InputError as fault:
            raise InputError(f"{key}: {fault}") from None
        for block in unknowns:
            if block.shape == "sensors" and block.name in formula.unknowns:
                raise InputError(f"{key} {only_at_points_fault(block.name)}")
        return formula

    def _of_formula(self, formula: Formula, quantity: Quantity, key: str) -> list[Functional]:
        statement, dofs = self._statement, self._dofs
        component = self._component(formula, quantity, key)

        def summed(part: Formula, places: Places, weights: Any) -> Functional:
            own = statement.unknowns, statement.level, component
            return WeightedSum(dofs, part, places, weights, *own)

        if quantity.value is not None:
            places = self._point(formula, quantity.at, key)
            return [summed(formula, places, np.ones(len(places.points)))]
        # The rule is exact for a product of two functions like u.
        degree = 2 * max(part.element.embedded_superdegree for part in dofs.parts)
        if has_condition_on(formula.tree, formula.unknowns):
            degree = max(degree, _degree_across_thresholds(dofs.nodes))
        rule, measure = self._regions.rule(quantity.where, quantity.dimension, degree, key), 1.0
        if quantity.mean is not None:
            measure = dofs.comm.allreduce(rule(ONE)[1].sum())
        items = []
        for known, rest in separated(formula.tree):
            places, weights = rule(known)
            part = Formula(ast.unparse(rest), names=formula.unknowns, compares=True)
            items.append(summed(part, places, weights / measure))
        return items

    def _component(self, formula: Formula, quantity: Quantity, key: str) -> int:
        given, dofs = quantity.component, self._dofs
        if STATE not in formula.unknowns or STATE in self._statement.unknowns:
            return 0
        choices = [part.component for part in dofs.parts if part.is_scalar]
        if (chosen := 0 if given is None and dofs.components == 1 else given) not in choices:
            raise InputError(
                f"{key}.component is {given!r}; say which of the state's components {choices} u "
                "stands for, or give a form"
            )
        return int(chosen or 0)

    def _point(self, formula: Formula, at: Any, key: str) -> Places:
        nodes, unknowns = self._dofs.nodes, self._statement.unknowns
        if at is None:
            uniform = {block.name for block in unknowns if block.shape == "constant"}
            if varies(formula.tree) or formula.unknowns - uniform:
                raise InputError(f"{key}.at is missing; give the point, or ask for a mean")
            first = nodes.comm.allreduce(
                nodes.comm.rank if len(nodes.cells) else nodes.comm.size, min
            )
            cells = np.zeros(int(nodes.comm.rank == first), dtype=int)
            return Places.in_cells(nodes, cells, np.eye(nodes.cells.shape[1])[cells])
        point, needed = np.atleast_1d(as_numbers(at, f"{key}.at")), max(nodes.axes) + 1
        if point.ndim > 1 or not needed <= len(point) <= 3 or not np.isfinite(point).all():
            raise InputError(f"{key}.at is {point.tolist()}; give {needed} finite coordinates")
        try:
            return at_places(nodes, Measurements([point], [0.0]), None, key, None).places(nodes)
        except InputError:
            raise InputError(
                f"{key}.at: {format_point(point)} is outside the mesh, which spans {nodes.span}; "
                "check the point and its units"
            ) from None


def _check_time(time: float | None, equations: Sequence[StateEquation], key: str) -> None:
    ends = {each.evolution.times[-1] for each in equations if each.evolution}
    if time is None and len(ends) > 1:
        raise InputError(
            f"{key}.time is missing, and its two runs end at {min(ends):g} and {max(ends):g}; give "
            "the time at which to compare them"
        )
    if time is not None and not ends:
        raise InputError(
            f"{key}.time is given, but {equations[0].key} is steady; remove it, or give that one "
            "`times`"
        )
    if time is not None and time < 0:
        raise InputError(f"{key}.time is {time:g}; time counts from the start, so give one ≥ 0")


def _degree_across_thresholds(nodes: Nodes) -> int:
    """A Gauss rule with n points along each axis has about the degree 2n."""
    in_cell = _THRESHOLD_POINTS / nodes.comm.allreduce(len(nodes.cells))
    return int(np.clip(2 * in_cell ** (1 / nodes.dimension), *_THRESHOLD_DEGREES))


def _has_kink(form: ufl.Form) -> bool:
    kinds = ufl.classes.Conditional, ufl.classes.MaxValue, ufl.classes.MinValue, ufl.classes.Abs
    return any(ufl.algorithms.analysis.has_type(form, kind) for kind in kinds)


def _formula_has_kink(formula: Formula) -> bool:
    calls = [node for node in ast.walk(formula.tree) if isinstance(node, ast.Call)]
    kinks = [call for call in calls if ast.unparse(call.func) in ("abs", "max", "min")]
    return has_condition_on(formula.tree, formula.unknowns) or any(
        names_in(call) & formula.unknowns for call in kinks
    )


def series_of(statement: Statement, quantities: Sequence[Compiled]) -> list[Series]:
    """One for each state and time that is read, with a row for each quantity. They add up."""
    dofs, found = statement.dofs, []
    data = listed_values(dofs.nodes, np.zeros(len(quantities)), None, "quantities")
    nothing = np.zeros((len(data.values), 1))
    data = replace(data, matrix=Sparse.from_rows(dofs.comm, nothing, nothing, dofs.owned))
    groups: dict[tuple[int, float | None], list[tuple[int, float, Functional]]] = {}
    for row, each in enumerate(quantities):
        for index, sign, item in each.terms:
            time = (
                None
                if (evolution := statement.equations[index].evolution) is None
                else each.declared.time
            )
            if evolution is not None and time is None:
                time = evolution.times[-1]
            groups.setdefault((index, time), []).append((row, sign, item))
    for (index, time), terms in groups.items():
        (rows, signs, items), count = zip(*terms, strict=True), len(data.values)
        own = (
            data
            if time is None
            else replace(data, times=np.full(count, time), sensor=np.arange(count))
        )
        weights = np.eye(len(quantities))[:, rows] * signs
        reading = Combined(dofs, items, weights)
        own = (
            replace(own, matrix=reading.by_state(np.zeros(dofs.owned))) if reading.is_plain else own
        )
        found.append(Series("quantities", index, own, reading))
    return found
