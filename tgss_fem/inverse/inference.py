"""A prior and intervals for one field, from a user's own operator."""

import math
from dataclasses import dataclass, field, replace

from petsc4py import PETSc

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from tgss_fem.bayes.coordinates import Coordinates
from tgss_fem.bayes.forward import Scalars
from tgss_fem.bayes.goodness_of_fit import noise_summaries, with_verdict
from tgss_fem.bayes.likelihood.gaussian import Likelihood
from tgss_fem.bayes.likelihood.readings import Readings, Sigma
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.step import FitStep
from tgss_fem.diagnostics.notes import UNRELIABLE, held_by_bounds, of_failure, of_posterior
from tgss_fem.diagnostics.reliability import contradicted_priors
from tgss_fem.errors import InputError
from tgss_fem.fem.nodes import Nodes
from tgss_fem.inverse.estimates import Estimate, estimates, prior_summary
from tgss_fem.inverse.named_posterior import NamedPosterior
from tgss_fem.inverse.priors import field_of, with_given_prior
from tgss_fem.inverse.summary import summary
from tgss_fem.iteration.driver import check_vector, checked_sigma
from tgss_fem.iteration.equation import Equation
from tgss_fem.iteration.loop import Loop
from tgss_fem.iteration.methods import to_optimum
from tgss_fem.iteration.noise import discrepancy
from tgss_fem.iteration.operators import Linearization, Operator
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.sparse import vector
from tgss_fem.parallel import Array, guard_parallel_run, together
from tgss_fem.physics.scales import root_mean_square
from tgss_fem.unknowns.building import build, set_values
from tgss_fem.unknowns.declaration import Unknown, shape_of
from tgss_fem.unknowns.shapes import FieldBlock, Shaped
from tgss_fem.unknowns.vector import Unknowns


@dataclass(frozen=True, kw_only=True)
class Inference:
    """What `infer` found. The attributes mean what those of a `Reconstruction` do.

    Attributes:
        estimate: The field, with its interval.
        posterior: Its samples name the field "x".
        sigma: The root mean square of the noise's standard deviation, as it was used.
    """

    estimate: Estimate
    posterior: NamedPosterior | None = field(repr=False)
    intervals: str
    sigma: float
    stop_reason: StopReason
    iterations: int
    notes: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return self.stop_reason is StopReason.DISCREPANCY

    def __repr__(self) -> str:
        heading = f"Inference: {self.iterations} iterations, sigma {self.sigma:.3g}"
        message, found = self.stop_reason.message, [("x", self.estimate)]
        return summary(heading, message, found, self.intervals, self.notes)


def infer(
    operator: Operator,
    data: PETSc.Vec,
    unknown: Unknown,
    sigma: float | PETSc.Vec | None = None,
    *,
    points: ArrayLike | None = None,
    max_iterations: int | None = None,
) -> Inference:
    """The default method of `invert`, from products with F′ and F′* alone. Collective.

    Args:
        unknown: Its `of` is a scalar Function, whose owned values are the operator's x. It is the
            start unless there is an `initial`.
        sigma: The noise's standard deviation: one, or one for each datum. None has it estimated.
        points: The positions (n, d) of this rank's data. With them, correlated noise is allowed
            for, and a pattern in the residual is noticed.
    """
    guard_parallel_run()
    check_vector("data", data, operator.codomain)
    block = _block(unknown, operator.domain)
    readings, unknowns = (
        _readings(operator.codomain, data, sigma, points),
        Unknowns[Shaped]([block]),
    )
    own = _InCoordinates(operator, block)
    noise = discrepancy(own.codomain, data, 0.0, None)
    equation = Equation(own, data, noise, *unknowns.bounds())
    centre, of_prior = np.clip(unknowns.start({}), *unknowns.bounds()), list[str]()
    start = equation.evaluate(own.domain.vector(unknowns.with_starts(centre)))
    scale = 1.0 if block.logarithmic else root_mean_square(block, centre) or 1.0
    matern = field_of(block, unknowns.entries["x"], block.laplacian, scale)
    fields = [with_given_prior(block, matern, 0, of_prior)]
    none = Scalars(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), np.zeros(0))
    model = Model(equation, Coordinates(block.comm, fields, none, centre))
    step = FitStep(model, Likelihood.of([readings]), start)
    method = to_optimum(Settings(max_iterations=max_iterations), step, start)
    result = Loop(equation, method, start).run()

    posterior = Posterior(model, step.state)
    noises = noise_summaries(posterior)
    result = with_verdict(result, step.state.phase, noises)
    values = unknowns.physical(result.x.array_r)
    held, contradicted = held_by_bounds(unknowns, values), contradicted_priors(posterior, ())
    notes, reasons = of_posterior(posterior, noises, result, (), held, contradicted)
    covered = ["x"] * (block.prior == "smooth")
    found = estimates(unknowns, values, posterior, covered)["x"]
    return Inference(
        estimate=replace(found, prior={"kind": block.prior, **prior_summary(posterior, 0)}),
        posterior=NamedPosterior(posterior, unknowns, covered) if covered else None,
        intervals="none" if not covered else "unreliable" if reasons else "reliable",
        sigma=readings.typical_sigma * noises[0].used,
        stop_reason=result.stop_reason,
        iterations=result.iterations,
        notes=(
            *of_prior,
            *notes,
            *of_failure(result),
            *(UNRELIABLE + reason for reason in reasons),
        ),
    )


def _block(unknown: Unknown, domain: Space) -> FieldBlock:
    function = getattr(unknown, "of", None)
    if not isinstance(function, dolfinx.fem.Function) or function.ufl_shape:
        raise InputError("unknown has no scalar Function; give Unknown(function) with the start")
    if shape_of(vars(unknown), "field") != "field" or unknown.prior == "none":
        raise InputError("unknown is not a field with a prior; for any other, use `solve`")
    if unknown.initial is None:
        unknown = replace(unknown, initial=function)
    space = function.function_space
    block = build(Nodes.on(space.mesh), "x", "unknown", unknown, "field", True, space)
    assert isinstance(block, FieldBlock)
    set_values(block, unknown)
    block.take_prior(unknown.prior or "smooth")
    with together(block.comm):
        if block.size != len(domain.weights):
            raise InputError(
                f"unknown has {block.size} values on this rank, and the operator's x has "
                f"{len(domain.weights)}; give a Function of the space that x belongs to"
            )
    return block


def _readings(
    space: Space, data: PETSc.Vec, sigma: float | PETSc.Vec | None, points: ArrayLike | None
) -> Readings:
    count, values = len(space.weights), data.array_r.copy()
    guess = data.norm() / math.sqrt(data.size) or 1.0
    given = checked_sigma(guess if sigma is None else sigma, space, may_be_zero=False)
    keys = (space.comm.exscan(count) or 0) + np.arange(count, dtype=np.uint64)
    positions = np.asarray(keys[:, None] if points is None else points, dtype=float)
    with together(space.comm):
        if positions.ndim != 2 or len(positions) != count or not np.isfinite(positions).all():
            raise InputError(
                f"points has the shape {positions.shape}; give finite coordinates, with a row for "
                f"each of this rank's {count} data"
            )
    return Readings.examined(
        slice(0, count),
        values,
        given,
        Neighbours(space.comm, positions, keys),
        Sigma.UNKNOWN if sigma is None else Sigma.STATED,
        has_fields=True,
        independent=points is None,
        keep_outliers=True,
    )


class _InCoordinates:
    """F as a function of the block's x, such as a logarithm, with Euclidean inner products."""

    def __init__(self, operator: Operator, block: FieldBlock) -> None:
        self.operator, self.block, self.codomain = operator, block, operator.codomain
        self.domain = Space(vector(block.comm, np.ones(block.size)))

    def linearize(self, x: PETSc.Vec, /) -> "_Chained":
        values = self.block.physical(x.array_r)
        slope, at = self.block.slope(values), self.operator.domain.vector(values)
        return _Chained(self, self.operator.linearize(at), 1.0 if slope is None else slope)


@dataclass
class _Chained:
    outer: _InCoordinates
    inner: Linearization
    slope: Array | float

    @property
    def value(self) -> PETSc.Vec:
        return self.inner.value

    def derivative(self, h: PETSc.Vec, /) -> PETSc.Vec:
        return self.inner.derivative(self.outer.operator.domain.vector(self.slope * h.array_r))

    def adjoint(self, w: PETSc.Vec, /) -> PETSc.Vec:
        covector = self.outer.operator.domain.to_dual(self.inner.adjoint(w).array_r)
        return self.outer.domain.vector(self.slope * covector)
