"""All that a fit knows between two of its phases. A state never changes; phases make new ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from mpi4py import MPI

import numpy as np

from tgss_fem.bayes.coordinates import Coordinates, Position
from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.bayes.laplace.linear import Limits, LinearPosterior
from tgss_fem.bayes.laplace.resolution import Resolution
from tgss_fem.bayes.laplace.solvers import Hyperparameters
from tgss_fem.bayes.likelihood.gaussian import Likelihood
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.priors.choice import prior_on
from tgss_fem.bayes.tolerances import JACOBIAN_ERROR
from tgss_fem.iteration.equation import Point
from tgss_fem.parallel import Array, reduced

# The first step changes no unknown by more than this many times its scale: a logarithm's
# linearisation is then off by a factor of 2 at most.
FIRST_RADIUS = 1.5
# J is kept while the unknowns stay within this share of their scales as a root mean square,
# and within `JACOBIAN_ERROR` at every node. The intervals then change by less than their sampling
# error.
_TYPICAL_DRIFT = 0.04


class Phase(StrEnum):
    """What the fit does next. `fit` describes each; the last two are its exits."""

    APPROACH = "approach"
    SELECT = "select"
    CONVERGE = "converge"
    REVISE = "revise"
    PROFILE = "profile"
    SHARPEN = "sharpen"
    AT_MODE = "at_mode"
    STUCK = "stuck"


@dataclass(frozen=True)
class Damping:
    """A trust region that halves whenever a change reverses, so that an iteration cannot cycle."""

    change: Sequence[float] = ()
    radius: float | None = None

    def around(self, values: Array, units: Array | float = 1.0) -> Limits:
        room = (math.inf if self.radius is None else self.radius) * units
        return values - room, values + room

    def after(self, change: Array) -> "Damping":
        if not change.any():
            return self
        reverses = len(self.change) and change @ self.change < 0
        return Damping(change.tolist(), np.abs(change).max() / 2 if reverses else self.radius)


@dataclass(frozen=True, eq=False)
class State:
    """Where a fit stands.

    Attributes:
        point: F at the unknowns.
        position: The unknowns on the `level`. Unlike the point, it may lie beyond a bound.
        radius: The largest change of any unknown in the next step, in units of its scale.
        curved: The last step was straight in the fields' exponentials.
        variance_damping, scalar_damping: How far `CONVERGE` may change the log variances, and the
            profiled scalars in units of their scales.
        parameters_at_selection: Their effective number when the priors' shapes were last chosen.
        revisions: How often the likelihood has been revised.
        reselections: How often the fit has returned from a mode to `SELECT`.
        sharpenings, reweightings: How often `SHARPEN` has begun, and how many steps it has left.
        constants_covariance: From then on, that which the smooth priors gave constants and zones.
        tails, unbounded: Those of the `Profile`, once it is taken.
        anchor: The x at which J is taken, if that is not the point's own.
        slope: That of log det K by the scalars, once it is taken for this J.
        linear: The latest linear posterior. It only saves work, and is not stored.
    """

    phase: Phase
    point: Point
    position: Position
    level: Level
    resolution: Resolution
    hyperparameters: Hyperparameters
    likelihood: Likelihood
    radius: float = FIRST_RADIUS
    curved: bool = False
    variance_damping: Damping = Damping()
    scalar_damping: Damping = Damping()
    parameters_at_selection: float = 0.0
    revisions: int = 0
    reselections: int = 0
    sharpenings: int = 0
    reweightings: int = 0
    constants_covariance: Array | None = None
    tails: Array | None = None
    unbounded: int | None = None
    anchor: Array | None = None
    slope: Array | None = None
    linear: LinearPosterior | None = None

    @classmethod
    def first(cls, model: Model, likelihood: Likelihood, point: Point) -> "State":
        """At any point, with all of its residual taken for noise."""
        coordinates = model.coordinates
        fields, resolution = coordinates.fields, Resolution.first(coordinates.fields)
        level = Level(coordinates.comm, fields, resolution.nodes)
        noises = likelihood.mean_squares(likelihood.residual(point)) + likelihood.least_factors
        hyperparameters = Hyperparameters(
            [prior_on(support) for support in level.supports],
            np.array([(field.sd or field.scale / 2) ** 2 for field in fields]),
            noises @ likelihood.instruments,
        )
        position = coordinates.position(level, point.z.array_r)
        return cls(Phase.APPROACH, point, position, level, resolution, hyperparameters, likelihood)

    def entering(self, phase: Phase) -> "State":
        return replace(self, phase=phase, variance_damping=Damping(), scalar_damping=Damping())

    def with_linear(self, linear: LinearPosterior) -> "State":
        return replace(self, linear=linear, hyperparameters=linear.hyperparameters)

    def with_rejected(self, rejected: Array | None) -> "State":
        """With this verdict on each stated σ. None leaves them all to be estimated."""
        return replace(self, likelihood=replace(self.likelihood, rejected=rejected))

    def relinearised(self) -> "State":
        """With J to be taken afresh at the point."""
        return replace(self, anchor=None, slope=None, linear=None)

    def moved(self, model: Model, position: Position, point: Point) -> "State":
        """At other unknowns. An old J acts like that of a coarse grid: the residual is always the
        true one, so it only slows the iteration a little.
        """
        anchor = self.point.z.array_r if self.anchor is None else self.anchor
        state = replace(self, position=position, point=point, anchor=anchor)
        # Without fields, J is cheap and the optimum is wanted closely.
        keeps = self.level.supports and not (self.is_bounded(model) or state.is_bounded(model))
        keeps = keeps and _is_close(model.coordinates, point.z.array_r - anchor)
        return state if keeps else state.relinearised()

    def refined_to(self, model: Model, resolution: Resolution) -> "State":
        """The same state at a finer resolution."""
        if resolution.nodes == self.resolution.nodes:
            return replace(self, resolution=resolution)
        level = Level(self.level.comm, model.coordinates.fields, resolution.nodes)
        pairs = zip(self.hyperparameters.priors, level.supports, strict=True)
        priors = [prior.on(support) for prior, support in pairs]
        fields = level.from_coarser(self.level, self.position.fields)
        return replace(
            self.relinearised(),
            position=Position(fields, self.position.scalars),
            level=level,
            resolution=resolution,
            hyperparameters=replace(self.hyperparameters, priors=priors),
        )

    def with_likelihood(self, likelihood: Likelihood) -> "State":
        """With a revised likelihood, for which σ is to be tested again."""
        same = likelihood.covariance is self.likelihood.covariance
        state = self if same else self.relinearised()
        likelihood = replace(likelihood, rejected=None)
        return replace(state, likelihood=likelihood, revisions=self.revisions + 1)

    def free(self, model: Model) -> list[Array | None]:
        """Which values of each field are within the bounds; None where all are."""
        equation, coordinates = model.equation, model.coordinates
        if not equation.bounded:
            return [None] * len(coordinates.fields)
        values = coordinates.values(self.level, self.position)
        return coordinates.free(values, equation.lower, equation.upper)

    def is_bounded(self, model: Model) -> bool:
        """Whether a bound cuts off a field."""
        return any(mask is not None for mask in self.free(model))

    def profiled(self, model: Model) -> Array:
        """`Model.profiled`, while the priors are smooth and so have a marginal likelihood."""
        return model.profiled[:0] if self.sharpenings else model.profiled

    def limits(self, model: Model, held: Sequence[int] | Array = ()) -> Limits:
        """Those of the scalars, with some `held` where they are. Under a sharp prior, so are all
        constants and zones.
        """
        low, high = (each.copy() for each in model.limits)
        profiled, now = self.profiled(model), self.position.scalars
        near = self.scalar_damping.around(now[profiled], model.profiled_scales[: len(profiled)])
        low[profiled], high[profiled] = (
            np.maximum(low[profiled], near[0]),
            np.minimum(high[profiled], near[1]),
        )
        for which in (list(held), slice(model.coordinates.count if self.sharpenings else 0)):
            low[which] = high[which] = now[which]
        return low, high


def _is_close(coordinates: Coordinates, change: Array) -> bool:
    scalars, comm = coordinates.scalars, coordinates.comm
    own = np.abs(change[scalars.entries]) / scalars.scale[: len(scalars.entries)]
    close = bool(np.all(own <= _TYPICAL_DRIFT))
    for field in coordinates.fields:
        part, mass = change[field.entries] / field.scale, field.laplacian.grid.mass
        square, measure = reduced(comm, [mass @ part**2, mass.sum()])
        close &= bool(square <= _TYPICAL_DRIFT**2 * measure)
        close &= bool(np.abs(part).max(initial=0) <= JACOBIAN_ERROR)
    return bool(comm.allreduce(close, MPI.LAND))
