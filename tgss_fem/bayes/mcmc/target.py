"""The posterior of the nonlinear model, as a change of measure from that of the linearised one.

For hyperparameters θ, the linearised problem gives the scalars b a normal distribution. Given b, it
gives the fields a mean and a normal deviation e from that. The true posterior is that distribution
times exp(−Ψ), where 2Ψ is the true misfit less the linearised one. The prior does not stand in Ψ,
so Ψ stays of one size however fine the mesh is, and a poor J costs efficiency but no accuracy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.posterior import Posterior, prior_draws, unexplained
from tgss_fem.iteration.equation import Point
from tgss_fem.parallel import Array, reduced


class Target:
    """What all states of the chain share. The priors' shapes, the outliers and the correlation stay
    as the fit chose them; the variances that it estimated are sampled.

    Attributes:
        first: The linear posterior of the fit's own hyperparameters.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.model, self.state = posterior.model, posterior.state
        self.hyperprior, linear = Hyperprior.of(self.state), posterior.linear
        endless = np.full(len(linear.scalars), np.inf)
        self._problem = replace(linear.problem, limits=(-endless, endless))
        self.first = LinearPosterior(self._problem, linear.hyperparameters)

    def linear(self, logs: Array) -> LinearPosterior:
        """For these log variances."""
        chosen = self.hyperprior.with_logs(self.first.hyperparameters, logs)
        return LinearPosterior(self._problem, chosen)


@dataclass(frozen=True, eq=False)
class ChainState:
    """θ, which `linear` holds, b and e. What solves an equation raises SolveError if that fails."""

    target: Target
    linear: LinearPosterior
    scalars: Array
    deviation: Array

    @cached_property
    def position(self) -> Position:
        linear = self.linear
        fields = linear.mean.fields + (self.scalars - linear.scalars) @ linear.compensations
        return Position(fields + self.deviation, self.scalars)

    @cached_property
    def _x(self) -> Array:
        return self.target.model.coordinates.values(self.target.state.level, self.position)

    @cached_property
    def _point(self) -> Point:
        equation = self.target.model.equation
        return equation.evaluate(equation.domain.vector(self._x))

    @cached_property
    def _residuals(self) -> tuple[list[Array], Array]:
        """The whitened ones: the true one of each experiment, and the linearised one."""
        likelihood, problem = self.target.state.likelihood, self.linear.problem
        true = likelihood.covariance.whitened(likelihood.residual(self._point))
        return true, problem.predicted(self.position) - problem.data

    @property
    def is_within_bounds(self) -> bool:
        """Those of the scalars. A field is cut off at its bounds, as in the fit."""
        low, high = self.target.model.limits
        return bool(np.all((low <= self.scalars) & (self.scalars <= high)))

    @cached_property
    def potential(self) -> float:
        """Minus the log density of θ, b and e, without the normal density of e."""
        target, linear, (true, linearised) = self.target, self.linear, self._residuals
        chosen, offset = linear.hyperparameters, self.scalars - linear.scalars
        squares = np.array([part @ part for part in true]) @ (1 / chosen.noises)
        misfit = reduced(target.state.level.comm, squares - linearised**2 @ linear.weights)
        misfit -= linear.problem.scatter @ (1 / chosen.noises)
        of_scalars = offset @ linear.precision @ offset - np.linalg.slogdet(linear.precision)[1]
        penalty = target.hyperprior.penalty(target.hyperprior.logs(chosen))[0]
        return float((misfit + of_scalars + penalty) / 2 - linear.log_marginal_likelihood)

    @cached_property
    def gradient(self) -> Position:
        """That of the potential by e and by b, for one adjoint solve."""
        model, level, linear = self.target.model, self.target.state.level, self.linear
        problem, loads = linear.problem, self._residuals[1] * linear.weights
        true = model.coordinates.gradient(level, self._misfit_gradient())
        fields = true.fields - problem.solver.transposed(loads[None])[0]
        scalars = reduced(level.comm, linear.compensations @ fields - problem.columns @ loads)
        scalars += true.scalars + linear.precision @ (self.scalars - linear.scalars)
        return Position(fields, scalars)

    def _misfit_gradient(self) -> Array:
        """By x, of half the true misfit. Beyond a bound, x has no effect."""
        equation, covariance = self.target.model.equation, self.target.state.likelihood.covariance
        each = zip(
            covariance.whitenings,
            self._residuals[0],
            self.linear.hyperparameters.noises,
            strict=True,
        )
        load = np.concatenate([w.transposed(r[None])[0] / noise for w, r, noise in each])
        codomain = equation.codomain
        image = self._point.linearization.adjoint(codomain.vector(codomain.to_primal(load)))
        return equation.domain.to_dual(image.array_r) * (self._x == self._point.z.array_r)

    def with_variances(self, logs: Array, number: int) -> "ChainState":
        """At other log variances, with an e that is as typical for those as this one is here.

        e is what the data leave of a draw from the prior and a draw of the noise. The draws with
        this `number` are conditioned on it, and then scaled to the new variances.
        """
        old, new = self.linear, self.target.linear(logs)
        fields, noise = prior_draws(old, range(number, number + 1))
        rest = self.deviation - unexplained(old, fields, noise)
        fields, noise = fields + rest, noise - old.problem.solver.predict(rest)
        ratios = np.sqrt(new.hyperparameters.variances / old.hyperparameters.variances)
        for ratio, part in zip(ratios, self.target.state.level.slices, strict=True):
            fields[:, part] *= ratio
        deviation = unexplained(new, fields, noise * np.sqrt(old.weights / new.weights))[0]
        return ChainState(self.target, new, self.scalars, deviation)
