"""The term S du/dt, and the initial state of a transient experiment."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import ufl

from tgss_fem.errors import InputError
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.places import Places
from tgss_fem.fem.values import in_cells, require
from tgss_fem.physics.builtin import forms
from tgss_fem.physics.builtin.coefficients import Coefficients
from tgss_fem.physics.builtin.problem import Experiment, Problem
from tgss_fem.physics.builtin.signs import Sign
from tgss_fem.physics.pointwise import FixedValues, is_unknown
from tgss_fem.physics.terms import VERTEX_RULE
from tgss_fem.physics.transient.declarations import AMBIENT, STEADY, initial_state, is_word
from tgss_fem.physics.transient.rate import Rate

KEY = "model.storage"


class Storage:
    """It is lumped like the reaction, so that A + sM is the steady matrix for c + sS. Collective.

    Attributes:
        signs: What must be checked for each value of the unknowns or of u.
    """

    def __init__(self, value: Any, own: Coefficients) -> None:
        self._value, self._own, self.rate = value, own, Rate.of(own.dofs)
        self._places, self.signs = Places.at_midpoints(own.nodes), list[Sign]()
        if isinstance(value, Real) and not 0 < float(value) < float("inf"):
            raise InputError(f"{KEY} is {value}; give a finite number > 0")
        if not is_unknown(value):
            values = in_cells(own.nodes, value, KEY)
            require(own.nodes, self._places.points, values, KEY, lambda s: s >= 0, "≥ 0")
            if not own.nodes.comm.allreduce(values.any()):
                raise InputError(f"{KEY} is 0 everywhere; give one that is above 0 somewhere")
        elif not (self.name and own.unknowns[self.name].logarithmic):
            self.signs = [
                Sign(KEY, self._places, [[own.pointwise(value, self._places, KEY)]], False)
            ]
        storage = own.in_cells(value, KEY)
        if own.dofs.are_nodes:
            storage, dx = own.lumping * storage, ufl.dx(metadata=VERTEX_RULE)
        else:
            dx = ufl.dx(degree=own.degree_in_cells({KEY: value}))
        form = forms.storage(self.rate.coefficient, own.v, storage, dx)
        self.term = own.term(form, also=[self.rate])

    @property
    def name(self) -> str | None:
        """The unknown that is itself the storage."""
        text = getattr(self._value, "text", "").strip()
        return text if text in self._own.unknowns else None

    def typical(self) -> float:
        """Its mean over the cells, as the unknowns now are."""
        values, comm = self._own.pointwise(self._value, self._places, KEY).values(), self.rate.comm
        return float(comm.allreduce(values.sum()) / comm.allreduce(len(values)))

    def initial(
        self, problem: Problem, experiment: Experiment, key: str
    ) -> Callable[[Dofs], FixedValues] | None:
        """As `Evolution` takes it."""
        value, key, own = experiment.initial, f"{key}.initial", self._own
        if is_word(value, STEADY):
            return None
        if is_word(value, AMBIENT):
            value, key = problem.ambient, "model.ambient"
        return partial(initial_state, [value], list(own.unknowns), float(own.level.value), key)
