"""The public way to run a method on any operator, in one call or step by step."""

from collections.abc import Iterator
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.iteration.equation import Equation
from tgss_fem.iteration.loop import Loop, Record, Result, Stopwatch
from tgss_fem.iteration.methods import compose
from tgss_fem.iteration.noise import discrepancy
from tgss_fem.iteration.operators import Operator
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.spaces import Space, relative_error
from tgss_fem.parallel import guard_parallel_run, together


def _check_vector(name: str, vector: PETSc.Vec, space: Space) -> None:
    with together(space.comm):
        if not isinstance(vector, PETSc.Vec) or vector.local_size != len(space.weights):
            raise InputError(f"{name} is not a vector of its space; make it with Space.vector")
        if not np.isfinite(vector.array_r).all():
            raise InputError(f"{name} holds NaN or infinity; give finite numbers")


class Iteration:
    """Solve F(x) = data from `start`, step by step: iterating yields a `Record` of each iterate.

    Args:
        noise_norm: δ, a bound on the norm of the noise in `operator.codomain`; 0 for exact data.
        lower, upper: Bounds on every entry of x.
        truth: The exact x, for the records' relative error.
    """

    def __init__(
        self,
        operator: Operator,
        data: PETSc.Vec,
        start: PETSc.Vec,
        noise_norm: float,
        settings: Settings | None = None,
        *,
        lower: float | None = None,
        upper: float | None = None,
        truth: PETSc.Vec | None = None,
    ) -> None:
        guard_parallel_run()
        settings, domain, stopwatch = settings or Settings(), operator.domain, Stopwatch()
        _check_vector("data", data, operator.codomain)
        _check_vector("start", start, domain)
        with stopwatch:
            noise = discrepancy(operator.codomain, data, noise_norm, settings.tau)
            equation = Equation(operator, data, noise, lower, upper)
            point = equation.evaluate(start.copy())
            method = compose(settings, equation, point, domain.norm(point.z))
        error = None if truth is None else relative_error(domain, truth)
        self._loop = Loop(equation, method, point, error=error, stopwatch=stopwatch)

    def __iter__(self) -> Iterator[Record]:
        return iter(self._loop)

    def current(self) -> PETSc.Vec:
        """A copy of the latest iterate z_k. Collective."""
        return self._loop.point.z.copy()

    def result(self) -> Result:
        """The result so far; a run that has not reached its end counts as interrupted."""
        result = self._loop.result()
        return replace(result, x=result.x.copy())  # the run may go on from its own vector


def solve(
    operator: Operator,
    data: PETSc.Vec,
    start: PETSc.Vec,
    noise_norm: float,
    settings: Settings | None = None,
    *,
    lower: float | None = None,
    upper: float | None = None,
    truth: PETSc.Vec | None = None,
) -> Result:
    """Run an `Iteration` with these arguments to its end."""
    iteration = Iteration(
        operator, data, start, noise_norm, settings, lower=lower, upper=upper, truth=truth
    )
    return iteration._loop.run()
