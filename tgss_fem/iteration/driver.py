"""The public way to run a method on any operator, in one call or step by step."""

from collections.abc import Iterator
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.iteration.equation import Equation
from tgss_fem.iteration.loop import Loop, Record, Result, Stopwatch
from tgss_fem.iteration.methods import compose
from tgss_fem.iteration.noise import BoundedNoise, at_noise_level, discrepancy
from tgss_fem.iteration.operators import Operator
from tgss_fem.iteration.settings import CLOSE_TAU, PUBLISHED, Settings
from tgss_fem.iteration.spaces import Space, relative_error
from tgss_fem.parallel import Array, guard_parallel_run, together


def check_vector(name: str, vector: PETSc.Vec, space: Space) -> None:
    with together(space.comm):
        if not isinstance(vector, PETSc.Vec) or vector.local_size != len(space.weights):
            raise InputError(f"{name} is not a vector of its space; make it with Space.vector")
        if not np.isfinite(vector.array_r).all():
            raise InputError(f"{name} holds NaN or infinity; give finite numbers")


def checked_sigma(sigma: object, space: Space, may_be_zero: bool) -> Array:
    """The standard deviation of each of this rank's data."""
    if isinstance(sigma, PETSc.Vec):
        check_vector("sigma", sigma, space)
    values, count = np.asarray(getattr(sigma, "array_r", sigma)), len(space.weights)
    wanted = f"give a number {'≥' if may_be_zero else '>'} 0, or a vector of them"
    with together(space.comm):
        numbers = values.dtype.kind in "fiu" and values.shape in ((), (count,))
        if not (numbers and np.all(np.isfinite(values) & (values >= 0))):
            raise InputError(f"sigma is not valid; {wanted}")
        if not (may_be_zero or values.all()):
            raise InputError(f"sigma is not above 0 throughout; {wanted}, or leave it out")
    return np.broadcast_to(1.0 * values, count)


def _noise(
    space: Space,
    data: PETSc.Vec,
    delta: float | None,
    sigma: float | PETSc.Vec | None,
    settings: Settings,
) -> tuple[BoundedNoise, Settings]:
    if (delta is None) == (sigma is None):
        raise InputError(
            "give exactly one of noise_norm and sigma; noise_norm = 0 means exact data"
        )
    to_the_noise = settings.method not in PUBLISHED and settings.tau is None
    if sigma is not None:
        noise = at_noise_level(space, data, checked_sigma(sigma, space, may_be_zero=True))
        if to_the_noise and noise.delta:
            return noise, settings
        delta = noise.delta
    if to_the_noise and settings.momentum not in ("coupling", "dbts"):
        settings = replace(settings, tau=CLOSE_TAU)
    assert delta is not None
    return discrepancy(space, data, delta, settings.tau), settings


class Iteration:
    """Solve F(x) = data from `start`, step by step: iterating yields a `Record` of each iterate.

    Args:
        noise_norm: δ, a bound on the norm of the noise in `operator.codomain`; 0 for exact data.
        sigma: In its place, the standard deviation of independent errors: one, or one for each.
        lower, upper: Bounds on x: one number, or one for each of this rank's entries.
        truth: The exact x, for the records' relative error.
    """

    def __init__(
        self,
        operator: Operator,
        data: PETSc.Vec,
        start: PETSc.Vec,
        noise_norm: float | None = None,
        settings: Settings | None = None,
        *,
        sigma: float | PETSc.Vec | None = None,
        lower: float | Array | None = None,
        upper: float | Array | None = None,
        truth: PETSc.Vec | None = None,
    ) -> None:
        guard_parallel_run()
        settings, domain, stopwatch = settings or Settings(), operator.domain, Stopwatch()
        check_vector("data", data, operator.codomain)
        check_vector("start", start, domain)
        with stopwatch:
            noise, settings = _noise(operator.codomain, data, noise_norm, sigma, settings)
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
    noise_norm: float | None = None,
    settings: Settings | None = None,
    *,
    sigma: float | PETSc.Vec | None = None,
    lower: float | Array | None = None,
    upper: float | Array | None = None,
    truth: PETSc.Vec | None = None,
) -> Result:
    """Run an `Iteration` with these arguments to its end."""
    iteration = Iteration(
        operator,
        data,
        start,
        noise_norm,
        settings,
        sigma=sigma,
        lower=lower,
        upper=upper,
        truth=truth,
    )
    return iteration._loop.run()
