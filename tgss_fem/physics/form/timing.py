"""The time in a user's forms, as the clock's constants."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.analysis import has_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Condition, Conditional, VariableDerivative
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from tgss_fem.errors import InputError
from tgss_fem.fem.assembly import position
from tgss_fem.fem.dofs import Dofs
from tgss_fem.formulas import TIME, Formula, names_in
from tgss_fem.parallel import Array
from tgss_fem.physics.form.problem import FormProblem
from tgss_fem.physics.symbolic import evaluated, is_arithmetic
from tgss_fem.physics.transient import formulas
from tgss_fem.physics.transient.clock import Clock
from tgss_fem.physics.transient.rate import Rate
from tgss_fem.physics.transient.schedules import Schedule
from tgss_fem.physics.transient.series import TimeSeries
from tgss_fem.unknowns.shapes import Shaped


def _is_scalar_constant(value: object) -> bool:
    return isinstance(value, dolfinx.fem.Constant) and not value.ufl_shape


class Timing:
    """A problem's `rate`, `time` and `schedules`.

    Args:
        sought: The state and the unknowns' Functions and Constants.
    """

    def __init__(self, problem: FormProblem, dofs: Dofs, sought: Sequence[Any]) -> None:
        self.clock, self.rate, self._sought = Clock(dofs.nodes), Rate.of(dofs), sought
        self._rate, time, schedules = problem.rate, problem.time, problem.schedules
        if self._rate is not None and getattr(self._rate, "function_space", None) != dofs.space:
            raise InputError("rate: give a Function in the state's space, which stands for du/dt")
        if not (time is None or _is_scalar_constant(time)):
            raise InputError("time: give a scalar dolfinx.fem.Constant, which stands for t")
        if not (isinstance(schedules, Mapping) and all(map(_is_scalar_constant, schedules))):
            raise InputError('schedules: give a dict from scalar Constants, as in {g: "sin(t)"}')
        own = [each for each in (self._rate, time, *schedules) if each is not None]
        if len({id(each) for each in (*own, *sought)}) < len(own) + len(sought):
            raise InputError(
                "rate, time or schedules holds the state, an unknown or one of the others; give "
                "each a Function or a Constant of its own"
            )
        self._given = {
            c: _schedule(v, f"schedules[{n}]") for n, (c, v) in enumerate(schedules.items())
        }
        self._given |= {} if time is None else {time: Schedule("time", lambda times: times)}

    def blocks_for(self, bcs: Sequence[Any]) -> dict[Any, list[Shaped]]:
        """Those of the Constants that these conditions take their values from."""
        used = [c for c in self._given if any(bc.g is c._cpp_object for bc in bcs)]
        return {c: [self._block(c, self._given[c].key)] for c in used}

    def has_rate(self, form: ufl.Form) -> bool:
        return position(self._rate, form.coefficients()) >= 0

    def read(self, given: Any, key: str, steady: bool = False) -> Any:
        """A form or an expression, with the clock's constants and with our own du/dt, which is 0
        if it is `steady`. Anything else stays as it is.
        """
        if isinstance(given, ufl.Form):
            own = [*given.coefficients(), *given.constants()]
            if all(position(each, own) < 0 for each in (self._rate, *self._given)):
                return given
            return map_integrands(partial(self.read, key=key, steady=steady), given)
        if not isinstance(given, ufl.core.expr.Expr):
            return given
        if has_type(given, VariableDerivative):
            given = strip_variables(expand_derivatives(given))
        if self._rate is not None:
            rate = ufl.zero(self._rate.ufl_shape) if steady else self.rate.coefficient
            given = ufl.replace(given, {self._rate: rate})
        return self._with_constants(given, key)

    def _terminals(self, node: Any) -> list[Any]:
        return [t for t in traverse_unique_terminals(node) if position(t, list(self._given)) >= 0]

    def _is_known(self, node: Any) -> bool:
        """Whether it is a scalar made of numbers, known Constants and the time."""
        sought = (position(each, self._sought) >= 0 for each in traverse_unique_terminals(node))
        return not node.ufl_free_indices and is_arithmetic(node, []) and not any(sought)

    def _with_constants(self, expression: Any, key: str) -> Any:
        """Each largest part in the time alone gets one."""
        replaced, pending = {}, [expression]
        while pending:
            node = pending.pop()
            if node in replaced or not self._terminals(node):
                continue
            if not isinstance(node, Condition) and self._is_known(node):
                replaced[node] = self._block(node, key).coefficient
            elif isinstance(node, Conditional) and self._switches(node.ufl_operands[0]):
                holds, *branches = node.ufl_operands
                on = self._block(ufl.conditional(holds, 1.0, 0.0), key).coefficient
                first, second = (self._with_constants(each, key) for each in branches)
                # A branch in the time may have no value where it is not chosen.
                replaced[node] = (
                    ufl.conditional(ufl.gt(on, 0.5), first, second)
                    if any(map(self._terminals, branches))
                    else on * first + (1 - on) * second
                )
            else:
                pending += node.ufl_operands
        return ufl.replace(expression, replaced) if replaced else expression

    def _switches(self, holds: Condition) -> bool:
        return bool(self._terminals(holds)) and self._is_known(ufl.conditional(holds, 1.0, 0.0))

    def _block(self, node: Any, key: str) -> Shaped:
        own = {each: self._given[each] for each in self._terminals(node)}

        def values(part: Any, times: Array) -> Array:
            found = evaluated(part, {each: g.function(times) for each, g in own.items()})
            return np.broadcast_to(found, times.shape)

        conditions = [each for each in unique_post_traversal(node) if isinstance(each, Condition)]
        switches = [switch for each in own.values() for switch in each.switches]
        switches += [partial(values, each) for each in conditions]
        samples = [times for each in own.values() for times in each.samples]
        name = next((g.key for g in own.values() if g.samples), key)
        return self.clock.block(
            node, lambda: Schedule(name, partial(values, node), switches, samples)
        )


def _schedule(value: object, key: str) -> Schedule:
    if isinstance(value, TimeSeries):
        if not (np.isscalar(value.factor) and value.factor == 1):
            raise InputError(f"{key}.factor is for a formula; multiply in the residual instead")
        return Schedule.measured(value, key)
    try:
        tree = Formula(value, timed=True).tree if isinstance(value, str) else None
    except InputError as fault:
        raise InputError(f"{key}: {fault}") from None
    if tree is None or names_in(tree) - {TIME}:
        raise InputError(f"{key}: give a TimeSeries, or a formula in t alone")
    return formulas.schedule_of(tree, key)
