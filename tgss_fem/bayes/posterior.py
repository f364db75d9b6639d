"""The posterior: one distribution of all unknowns, from which every interval and sample comes.

It is a multivariate Student's t about the estimate. Its scale matrix is Laplace's covariance
C − CJᵀK⁻¹JC, plus what empirical Bayes leaves out:

- A rougher prior counts by its probability. Few parameters cannot tell a jump from a smooth bump,
  and a very smooth prior then promises that there is no finer detail at all.
- Each field's amplitude is uncertain, and a constant may trade off against it.
- So is the discretisation error.
- With correlated noise along a series, the interval reaches the estimate of ordinary least squares.

It is then skewed. A side on which a scalar's `profile` outreaches Laplace's parabola gets a longer
tail, and a source near 0 gets the `upper_ends` that the data allow.

The degrees of freedom are those of the variances that were estimated.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from tgss_fem.bayes import selection
from tgss_fem.bayes.coordinates import Position
from tgss_fem.bayes.hyperprior import Hyperprior
from tgss_fem.bayes.laplace.linear import LinearPosterior
from tgss_fem.bayes.laplace.solvers import DRAWS
from tgss_fem.bayes.linearisation import linearised
from tgss_fem.bayes.model import Model
from tgss_fem.bayes.objective import Objective
from tgss_fem.bayes.score_test import ScoreTest, response, score_test
from tgss_fem.bayes.series_revision import least_squares_shift
from tgss_fem.bayes.state import State
from tgss_fem.bayes.tolerances import NEGLIGIBLE, Stream
from tgss_fem.bayes.upper_ends import narrowing
from tgss_fem.parallel import Array, reduced

# The estimate of the discretisation error is itself off by about this share: a quarter of the error
# is left on a mesh twice as fine.
ERROR_OF_ERROR = 0.25
# Where the data say nothing of a field's variance, the hyperprior counts for so many degrees of
# freedom: the fewest that still give the t distribution a finite variance and skewness.
_LEAST_FREEDOM = 4
# So many draws show what interpolation from a grid does to a standard deviation.
_GRID_DRAWS = range(16)


def quantile(freedom: float) -> float:
    """How many scales a 95 % interval reaches to each side."""
    return float(special.stdtrit(freedom, 0.975))


@dataclass(frozen=True, eq=False)
class _Part:
    """A linear posterior with its probability, and the covariance of its scalars."""

    weight: float
    linear: LinearPosterior
    covariance: Array


@dataclass(frozen=True)
class Draws:
    """Deviations from the posterior's centre.

    Attributes:
        gaussian: Those of the normal distribution with the scale matrix.
        tails: For each, a standard normal factor on each tail.
        shrink: What each is divided by to make Student's t.
    """

    gaussian: Position
    tails: Array
    shrink: Array

    @property
    def student(self) -> Position:
        return self.gaussian.mixed(np.diag(1 / self.shrink))


class Posterior:
    """At a state of a fit, with the fields' bounds left aside. Arrays are laid out like x, in the
    coordinates in which the prior is Gaussian. Every call is collective.

    Deviations and gradients are blocks of positions with one more scalar at the end: the share β of
    the discretisation error.

    Args:
        centre: An estimate that is not the state's own. Its distance then adds to the scale.
    """

    def __init__(self, model: Model, state: State, centre: Array | None = None) -> None:
        if state.is_bounded(model):
            state = state.relinearised()
        problem = linearised(model, state, weights=[None] * len(model.coordinates.fields))
        self.linear = LinearPosterior(problem, state.hyperparameters)
        self.model, self.state = model, state.with_linear(self.linear)
        own = state.point.z.array_r
        self.tails = np.zeros((2, len(own))) if state.tails is None else state.tails
        self.centre = own if centre is None else centre
        self._parts, moves = self._averaged()
        moves += [
            each.scaled(1 / quantile(math.inf)) for each in least_squares_shift(model, self.state)
        ]
        moves += [*self._of_amplitudes(), self.discretisation.position.scaled(self._error_sd)]
        self._moves = stacked(moves)
        self._moves.scalars[-1, -1] = -self._error_sd
        self._offsets = np.reshape(
            [] if centre is None else centre - own, (int(centre is not None), len(own))
        )
        self._directions = np.vstack([[self._change(each) for each in moves], self._offsets])

    def _part(self, weight: float, linear: LinearPosterior) -> _Part:
        covariance, kept = linear.covariance, self.state.constants_covariance
        if kept is not None:
            own = slice(len(kept))
            gain = np.linalg.solve(covariance[own, own], covariance[own]).T
            covariance = covariance + gain @ (kept - covariance[own, own]) @ gain.T
        return _Part(weight, linear, covariance)

    def _averaged(self) -> tuple[list[_Part], list[Position]]:
        """The parts of the average over priors, and how the second one's mean differs."""
        rival = None
        if self.linear.problem.solver.is_low_rank:
            hyperprior = Hyperprior.of(self.state)
            noises = np.log(hyperprior.factors(self.state.hyperparameters))
            best = Objective(self.linear, hyperprior.within(noises, noises))
            rival = selection.rougher(best, best.least - 2 * math.log(NEGLIGIBLE**2))
        if rival is None:
            return [self._part(1.0, self.linear)], []
        odds = float(special.expit((best.least - rival.least) / 2))
        offset = rival.posterior.mean.plus(self.linear.mean, -1)
        parts = [self._part(1 - odds, self.linear), self._part(odds, rival.posterior)]
        return parts, [offset.scaled(math.sqrt(odds))]

    def _change(self, change: Position) -> Array:
        return self.model.coordinates.change(self.state.level, change)

    def _of_amplitudes(self) -> list[Position]:
        """A field's logarithmic amplitude acts on the data by Jh, like one more scalar. Its prior
        has the standard deviation 1, as the hyperprior does.
        """
        state, directions = self.state, []
        for support, part in zip(state.level.supports, state.level.slices, strict=True):
            if not (support.field.sd or state.sharpenings):
                own = Position(np.zeros(state.level.width), 0 * state.position.scalars)
                own.fields[part] = state.position.fields[part]
                undone, information = response(
                    self.model, state, self.linear.problem.predicted(own)
                )
                directions.append(own.plus(undone, -1).scaled((1 + information) ** -0.5))
        return directions

    @cached_property
    def discretisation(self) -> ScoreTest:
        """The score test of the estimated discretisation error."""
        return score_test(self.model, self.state, self.state.likelihood.error)

    @cached_property
    def error_share(self) -> float:
        """The posterior mean of β. The fit leaves its own at 0 where the data hardly feel it."""
        share = self.state.likelihood.error_share or 0.0
        return share or float(np.clip(self.discretisation.estimate(1, 1)[0], 0, 2))

    @cached_property
    def uncorrected(self) -> Position:
        """The deviation to β = 1, which is right for real data. A field can imitate the error so
        well that the fit finds another β, and a mean or a forecast then feels the difference.
        """
        return self._along_error((1 - self.error_share) * bool(self.state.level.supports))

    @property
    def error_deviation(self) -> Position:
        """One standard deviation of β."""
        return self._along_error(self._error_sd)

    def _along_error(self, change: float) -> Position:
        move = stacked([self.discretisation.position.scaled(-change)])
        move.scalars[0, -1] = change
        return move

    @cached_property
    def _error_sd(self) -> float:
        # A field can imitate most of that error, and its fitted share then says little.
        share = 1 if self.state.level.supports else self.state.likelihood.error_share or 0.0
        return math.hypot(self.discretisation.estimate(1, 1)[1], ERROR_OF_ERROR * share)

    @cached_property
    def noise_freedom(self) -> float:
        """The degrees of freedom of the σ that were estimated; infinite if none was."""
        return self.state.likelihood.freedom(self.linear.residual_freedom)

    @cached_property
    def freedom(self) -> float:
        """Those of the distribution. Half of a field's effective parameters count for its variance,
        and half go to the choice of its prior's shape.
        """
        pairs = zip(self.model.coordinates.fields, self.linear.field_parameters, strict=True)
        own = [max(k / 2, _LEAST_FREEDOM) for f, k in pairs if not f.sd]
        inverse = 1 / self.noise_freedom + 1 / min(own * (not self.state.sharpenings) or [math.inf])
        return 1 / inverse if inverse else math.inf

    @cached_property
    def scalar_scales(self) -> Array:
        """The scale matrix of the constants and zones, on all ranks."""
        coordinates = self.model.coordinates
        own, sds = slice(coordinates.count), coordinates.scalars.sd
        directions = np.reshape(
            [coordinates.of_scalars(each) for each in self._directions],
            (len(self._directions), len(sds)),
        )
        inner = sum(part.weight * part.covariance[own, own] for part in self._parts)
        return inner * np.outer(sds, sds) + directions.T @ directions

    def without_prior_freedom(self) -> tuple[Array, Array]:
        """The covariance of the constants in the coordinates b, and the tails, that give the same
        intervals once only σ counts for the degrees of freedom.
        """
        sds = self.model.coordinates.scalars.sd
        factor = quantile(self.freedom) / quantile(self.noise_freedom)
        return factor**2 * self.scalar_scales / np.outer(sds, sds), factor * self.tails

    @cached_property
    def scales(self) -> Array:
        """That of each entry, without the tails. It is NaN for a sharp field, whose Gaussian takes
        the places of the jumps for known.
        """
        coordinates = self.model.coordinates
        variances = np.sum(self._directions**2, axis=0)
        variances += sum(part.weight * self._variances(part) for part in self._parts)
        for field in coordinates.fields:
            variances[field.entries] *= np.nan if field.sharp else 1
        return np.sqrt(variances)

    def _variances(self, part: _Part) -> Array:
        """A field varies as it would with the scalars known, and with each of them."""
        level, linear = self.state.level, part.linear
        result = np.zeros(len(self.centre))
        for scalars in root_of(part.covariance).T:
            result += self._change(Position(scalars @ linear.compensations, scalars)) ** 2
        sds = self._on_mesh(np.sqrt(np.maximum(linear.regression.variances(), 0)))
        if not level.is_finest:
            # Nodes of a grid that overhang the body vary wildly, and cancel within it.
            draws = _field_draws(linear, _GRID_DRAWS)
            true = np.sqrt(sum(self._on_mesh(draw) ** 2 for draw in draws))
            sds *= true / np.maximum(self._on_mesh(np.linalg.norm(draws, axis=0)), math.ulp(0))
        return result + sds**2

    def _on_mesh(self, fields: Array) -> Array:
        return self._change(Position(fields, 0 * self.state.position.scalars))

    @cached_property
    def _narrowing(self) -> Array:
        factor = quantile(self.freedom)
        return narrowing(
            self.model,
            self.state,
            factor * self.scales,
            lambda linear: factor * np.sqrt(self._variances(self._part(1.0, linear))),
        )

    @cached_property
    def half_widths(self) -> Array:
        """How far the 95 % interval of each entry reaches below the `centre`, and how far above."""
        below, above = np.maximum([-self.tails.min(axis=0), self.tails.max(axis=0)], 0)
        sides = np.hypot(self.scales, below), np.hypot(self.scales, above) * self._narrowing
        return quantile(self.freedom) * np.array(sides)

    def products(self, a: Position, b: Position) -> Array:
        """Of each deviation in one block with each gradient in the other, on all ranks."""
        return reduced(self.state.level.comm, a.fields @ b.fields.T) + a.scalars @ b.scalars.T

    def covariance(self, gradients: Position) -> Position:
        """The scale matrix, without the tails, times each."""
        result = self._moves.mixed(self.products(gradients, self._moves))
        for part in self._parts:
            compensations = part.linear.compensations
            loads = reduced(self.state.level.comm, gradients.fields @ compensations.T)
            scalars = (gradients.scalars[:, :-1] + loads) @ part.covariance
            fields = field_covariance(part.linear, gradients.fields) + scalars @ compensations
            result = result.plus(Position(fields, np.pad(scalars, [(0, 0), (0, 1)])), part.weight)
        return result

    @cached_property
    def tail_deviations(self) -> Position:
        """The tails along the tangent of the ridge that they follow, which the data do not feel."""
        coordinates, covariance = self.model.coordinates, self.linear.covariance
        level, profiled, moves = self.state.level, self.model.profiled, []
        for tail in self.tails:
            scalars = np.zeros(len(covariance))
            if len(profiled):
                change = coordinates.position(level, coordinates.start + tail).scalars
                index = profiled[np.argmax(change[profiled] ** 2 / np.diag(covariance)[profiled])]
                scalars = change[index] * covariance[index] / covariance[index, index]
            moves.append(Position(scalars @ self.linear.compensations, scalars))
        return stacked(moves)

    def draws(self, numbers: range, seed: int = 0) -> Draws:
        """They do not depend on the number of ranks."""
        first, count = (seed + 1) << 32, len(self._moves.scalars)
        streams = [np.random.default_rng([Stream.SCALARS, first + i]) for i in numbers]
        total = self._moves.mixed(np.zeros((len(numbers), count)))
        for index, part in enumerate(self._parts):
            start, root = first + (index << 31), root_of(part.covariance)
            fields = _field_draws(part.linear, range(start + numbers.start, start + numbers.stop))
            scalars = np.array([stream.standard_normal(len(root)) for stream in streams]) @ root.T
            fields += scalars @ part.linear.compensations
            total = total.plus(
                Position(fields, np.pad(scalars, [(0, 0), (0, 1)])), part.weight**0.5
            )
        factors = np.array([s.standard_normal(len(self._directions) + 2) for s in streams])
        shrink = np.ones(len(numbers))
        if math.isfinite(self.freedom):
            shrink = np.sqrt([stream.chisquare(self.freedom) / self.freedom for stream in streams])
        return Draws(total.plus(self._moves.mixed(factors[:, :count])), factors[:, count:], shrink)

    def root(self) -> Position:
        """Deviations whose squares add up to the scale matrix: exactly for the scalars and all that
        follows them, and by `DRAWS` draws for the fields with the scalars known.
        """
        rows = [self._moves]
        for index, part in enumerate(self._parts):
            scalars = root_of(part.covariance).T * math.sqrt(part.weight)
            rows.append(
                stacked([Position(each @ part.linear.compensations, each) for each in scalars])
            )
            if self.state.level.supports and (count := round(part.weight * DRAWS)):
                fields = _field_draws(part.linear, range(index * DRAWS, index * DRAWS + count))
                known = np.zeros((count, len(scalars) + 1))
                rows.append(Position(fields * math.sqrt(part.weight / count), known))
        return joined(rows)

    def moved_by(self, deviation: Position) -> Array:
        """The x of one deviation, which stays below a source's upper ends."""
        change = self._change(deviation)
        return self.centre + np.where(change > 0, self._narrowing, 1) * change

    def sample(self, numbers: range, seed: int = 0) -> Array:
        """Rows of x."""
        draws = self.draws(numbers, seed)
        rows = np.array([self._change(each) for each in unstacked(draws.gaussian)])
        rows = (rows + draws.tails @ np.vstack([self._offsets, self.tails])) / draws.shrink[:, None]
        # So far the draws are symmetric. Each side of each entry is now scaled to its own
        # half-width.
        whole = quantile(self.freedom) * np.hypot(self.scales, np.hypot(*self.tails))
        below, above = np.divide(
            self.half_widths, whole, np.ones(self.half_widths.shape), where=whole > 0
        )
        return self.centre + np.where(rows > 0, above, below) * rows

    @property
    def log_evidence(self) -> float:
        """The logarithm of the marginal likelihood, as a density of the data in their own units."""
        of_noise = self.state.likelihood.covariance.log_determinant
        return self.linear.log_marginal_likelihood - of_noise / 2

    def log_density(self, x: Array) -> float:
        """−Φ/2 at any x, by F itself: the log posterior for these hyperparameters, but for a
        constant. On a coarse grid, the prior sees the fields' local means.
        """
        equation, state = self.model.equation, self.state
        residual = state.likelihood.residual(equation.evaluate(equation.domain.vector(x)))
        misfit = state.likelihood.covariance.squares(residual) @ (1 / state.hyperparameters.noises)
        position = self.model.coordinates.position(state.level, x)
        return -0.5 * (misfit + self.linear.energy(position.fields) + np.sum(position.scalars**2))


def _field_draws(linear: LinearPosterior, numbers: range) -> Array:
    """Deviations of the fields with the scalars known."""
    return unexplained(linear, *prior_draws(linear, numbers))


def prior_draws(linear: LinearPosterior, numbers: range) -> tuple[Array, Array]:
    """Of the fields, and of the whitened noise."""
    chosen = linear.hyperparameters
    pairs = zip(chosen.priors, chosen.variances, strict=True)
    draws = [math.sqrt(variance) * prior.draws(numbers) for prior, variance in pairs]
    noise = linear.problem.jacobian.white_noise(numbers) / np.sqrt(linear.weights)
    return np.hstack([np.zeros((len(numbers), 0)), *draws]), noise


def unexplained(linear: LinearPosterior, fields: Array, noise: Array | float = 0.0) -> Array:
    """Each row of fields, less the estimate from the data that it would give with this noise."""
    if not linear.hyperparameters.priors:
        return fields
    coefficients = linear.regression.regress(linear.problem.solver.predict(fields) + noise)[0]
    return fields - linear.regression.fields(coefficients)


def field_covariance(linear: LinearPosterior, rows: Array) -> Array:
    """C − CJᵀK⁻¹JC times each row: the fields' covariance with the scalars known."""
    chosen, level = linear.hyperparameters, linear.problem.jacobian.level
    each = zip(chosen.priors, chosen.variances, level.slices, strict=True)
    images = [variance * prior.covariance(rows[:, part]) for prior, variance, part in each]
    return unexplained(linear, np.hstack([rows[:, :0], *images]))


def stacked(positions: Sequence[Position]) -> Position:
    """As deviations that leave β alone."""
    scalars = np.pad([each.scalars for each in positions], [(0, 0), (0, 1)])
    return Position(np.array([each.fields for each in positions]), scalars)


def joined(blocks: Sequence[Position]) -> Position:
    return Position(np.vstack([b.fields for b in blocks]), np.vstack([b.scalars for b in blocks]))


def unstacked(deviations: Position) -> Iterator[Position]:
    """The rows of a block, without β."""
    return map(Position, deviations.fields, deviations.scalars[:, :-1])


def root_of(covariance: Array) -> Array:
    """L with LLᵀ = covariance, which changes little when that does, even if it is near singular."""
    sds = np.sqrt(np.maximum(np.diag(covariance), math.ulp(0)))
    values, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    return sds[:, None] * (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
