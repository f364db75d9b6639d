"""A problem's forward operator with its data, for algorithms that are not ours."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.inverse.estimates import estimates, with_vectors
from tgss_fem.inverse.run import Prepared
from tgss_fem.iteration.driver import check_vector
from tgss_fem.iteration.operators import Linearization
from tgss_fem.iteration.settings import Settings
from tgss_fem.physics.problems import AnyProblem
from tgss_fem.quoting import listed, quoted


class ProblemOperator:
    """The `Operator` of a `Problem` or a `FormProblem`, with all else that an algorithm needs.

    x holds the unknowns one after the other, and F(x) each experiment's measurements, less a
    constant ambient value. The codomain weighs them by 1/σ². Every call is collective.

    Args:
        method: x and its inner product are those that this method has when it regularises by
            stopping. By default they are the paper's: c itself, in L².

    Attributes:
        data, start: y and x₀.
        noise_norm: δ, the expected norm of the noise.
        lower, upper: The bounds on this rank's entries of x.
        logarithmic: The names of the unknowns whose entries are their logarithms.
        truth: The exact x, if every unknown has a `truth`.
    """

    def __init__(self, problem: AnyProblem, method: str = "landweber") -> None:
        run = Prepared(problem, Settings(method=method), needs_sigma=True)
        equation, self._model = run.fitting.equation, run.model
        self._operator, unknowns = equation.operator, run.model.unknowns
        self.domain, self.codomain = equation.domain, equation.codomain
        self.data, self.start = equation.data, run.fitting.start.z
        self.noise_norm = run.fitting.stated_noise_norm
        self.lower, self.upper = equation.lower, equation.upper
        self.logarithmic = tuple(block.name for block in unknowns if block.logarithmic)
        self.truth = None
        if all(block.truth is not None for block in unknowns):
            self.truth = self._with({block.name: block.truth for block in unknowns})

    def linearize(self, x: PETSc.Vec, /) -> Linearization:
        """F and F′ at x, for one solve of each experiment."""
        check_vector("x", x, self.domain)
        return self._operator.linearize(x)

    @property
    def pde_solves(self) -> int:
        """Their number so far."""
        return self._model.physics.solves.count

    def values(self, x: PETSc.Vec) -> dict[str, Any]:
        """The unknowns by name and in their own units, each a number, an array or a Function."""
        check_vector("x", x, self.domain)
        unknowns = self._model.unknowns
        values = unknowns.physical(x.array_r)
        found = with_vectors(estimates(unknowns, values, None, ()), self._model.vectors(), values)
        return {name: estimate.value for name, estimate in found.items()}

    def vector(self, values: Mapping[str, Any]) -> PETSc.Vec:
        """The x of these values by name; the others are at their start. A vector's components go
        by their own names, such as "b_0".
        """
        unknowns = self._model.unknowns
        if strangers := [name for name in values if name not in unknowns]:
            names = listed(unknowns.entries)
            raise InputError(f"{quoted(strangers[0])} is not one of the unknowns, {names}")
        x = self._with({n: unknowns[n].entries_of(value, n) for n, value in values.items()})
        if self.domain.comm.allreduce(not np.isfinite(x.array_r).all()):
            raise InputError(
                f"{listed(self.logarithmic)} must be above 0, as x holds the logarithm"
            )
        return x

    def _with(self, entries: Mapping[str, Any]) -> PETSc.Vec:
        x, unknowns = self.start.array_r.copy(), self._model.unknowns
        for name, values in entries.items():
            block, own = unknowns[name], unknowns.entries[name]
            x[own] = np.where(block.sought, block.coordinates(values), x[own])
        return self.domain.vector(x)
