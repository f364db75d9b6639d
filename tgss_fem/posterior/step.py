"""Gauss-Newton steps to the posterior's mode, with the prior and the noise from the data."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

from petsc4py import PETSc

import numpy as np

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import Step
from tgss_fem.parallel import Array, Comm, reduced
from tgss_fem.posterior import noise
from tgss_fem.posterior.coordinates import Coordinates
from tgss_fem.posterior.descent import FIRST_RADIUS, Descent
from tgss_fem.posterior.effects import Effect, effect_of
from tgss_fem.posterior.evidence import (
    Candidate,
    Hyperprior,
    best_variances,
    candidate,
)
from tgss_fem.posterior.fit import Fit, Linearised
from tgss_fem.posterior.matern import MaternFamily
from tgss_fem.posterior.model import FamilyMaker, Model
from tgss_fem.posterior.noise import Sigma
from tgss_fem.posterior.resolution import Resolution
from tgss_fem.posterior.reuse import Linearisations
from tgss_fem.posterior.shapes import best_shapes
from tgss_fem.posterior.summary import Summary, summarise
from tgss_fem.posterior.tangent import Field, Scalars
from tgss_fem.posterior.weighted import Weighted

# A step takes the noise's variance as at least this share of the mean squared residual, since the
# linear model is no better than that.
_CONTINUATION = 0.02
# When the mean squared residual falls to this share, the search for the noise starts lower too.
_STEEP_FALL = 0.25
# A dear engine looks for the priors' shapes again once the parameters are this many times more,
# unless the second number of them had shown the shapes already.
_STALE, _AMPLE = 4.0, 1_000
# A fit with this many times the expected variance of the noise has left much of the signal.
_NOISY = 10.0
# The evidence moves with the point, and the point with the hyperparameters. Lest they chase each
# other for ever, those are frozen so many steps after σ was tested.
_LATE_STEPS = 4
# The search is stuck after so many steps, far from the mode, that gain under this share.
_PATIENCE, _GAIN = 6, 0.05


@dataclass
class _Progress:
    """What the step remembers besides its model; fit for JSON.

    Attributes:
        radius: The largest change of any unknown in one step, in units of its scale.
        believed: For each experiment, whether its stated σ is taken as it is. None until the
            priors' shapes were chosen and σ was tested, near the mode and at this resolution.
        idle: The last step gained next to nothing.
        shaped_at: The number of parameters when the priors' shapes were last chosen.
        curved: The last step was curved.
        late_steps: Those since σ was tested.
        noises: The noise factors of the last step before that.
        least_misfit, vain_steps: The misfit when it last fell notably, and the far steps since.
        sound_nodes: The resolution at which J was found to agree with F′.
        mean_squares: Those of the residual when `noises` were chosen.
    """

    steps: int = 0
    solves: int = 0
    radius: float = FIRST_RADIUS
    believed: list[bool] | None = None
    idle: bool = False
    shaped_at: float = 0.0
    curved: bool = False
    late_steps: int = 0
    noises: list[float] | None = None
    settled: bool = False
    least_misfit: float | None = None
    vain_steps: int = 0
    sound_nodes: int | None = None
    mean_squares: list[float] | None = None

    def in_vain(self, misfit: float, near: bool) -> bool:
        if self.least_misfit is None or misfit < (1 - _GAIN) * self.least_misfit:
            self.least_misfit, self.vain_steps = misfit, 0
        self.vain_steps += not near
        return self.vain_steps > _PATIENCE


class PosteriorStep(Step):
    """Each step linearises F, lets the evidence choose the prior and the noise, and moves towards
    the mode. `advance` returns None when there is no step to take: then either `settled` is true,
    or the iteration is stuck. Every call is collective.

    Args:
        start: The mean of the fields' prior, as this rank's entries of x.
        sigmas: What each experiment's weights are worth.
        families: The priors that each field may have; Matérn's by default.

    Attributes:
        least_noises: For each experiment, a floor on the factor on its variance.
    """

    def __init__(
        self,
        comm: Comm,
        fields: Sequence[Field],
        scalars: Scalars,
        start: Array,
        sigmas: Sequence[Sigma],
        families: Sequence[FamilyMaker] | None = None,
    ) -> None:
        coordinates = Coordinates(comm, fields, scalars, start.copy())
        self._model = Model.first(
            coordinates, families or [MaternFamily] * len(fields), len(sigmas)
        )
        self._sigmas, self._progress = np.array(sigmas), _Progress()
        self._factors: Array | float = 1.0
        self._shift: Array | float = 0.0
        self.least_noises: Array | float = 0.0
        self._problems = Linearisations()
        self._splits: Array | None = None
        self._latest: tuple[Weighted, Model, Fit] | None = None

    @property
    def settled(self) -> bool:
        """Whether the last call of `advance` found its point to be the mode."""
        return self._progress.settled

    @property
    def solves(self) -> int:
        """The solves for F′ so far, on any grid."""
        return self._progress.solves + self._problems.solves

    @property
    def noise_factors(self) -> Array:
        """The factor on each experiment's σ that the last step used."""
        return np.sqrt(self._model.chosen.noises)

    @contextmanager
    def aside(self, count: Callable[[int], None]) -> Iterator[None]:
        """The solves of this block go to `count`, and not to the steps."""
        before = self.solves
        try:
            yield
        finally:
            count(spent := self.solves - before)
            self._progress.solves -= spent

    def reweigh(
        self,
        factors: Array | float = 1.0,
        shift: Array | float = 0.0,
        sigmas: Sequence[Sigma] | None = None,
    ) -> None:
        """From now on, multiply the data's weights by `factors` and add `shift` to the data.

        A factor of 0 drops a datum. σ is tested again, and where that is cheap the priors' shapes
        are chosen again.
        """
        if self._model.level.comm.allreduce(np.sum(factors != self._factors)):
            self._problems.forget()
        self._factors, self._shift, self._latest = factors, shift, None
        self._sigmas = self._sigmas if sigmas is None else np.array(sigmas)
        self._progress = replace(
            self._progress, believed=None, noises=None, idle=False, settled=False, least_misfit=None
        )

    def doubt_priors(self) -> None:
        """Have the priors' shapes searched again, however dear that is."""
        self._progress.shaped_at = 0.0

    def next_stage(self) -> bool:
        """Move on to other priors, if there are any, once the noise is settled for these."""
        return False

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        progress, data = self._progress, self._weighted(equation, point)
        progress.settled, self._model = False, self._model.at(data)
        while True:
            model = self._model
            best, descent, resolution = self._tuned(model, data)
            done = descent.reached or (descent.near and progress.idle)
            done |= progress.in_vain(float(data.squares.sum()), descent.near)
            move = None
            # A grid that is far too coarse for the data would lead astray.
            if not done and not model.resolution.is_outgrown(best.fit):
                move = descent.move(progress.radius, progress.curved)
                if self._problems.stale and not descent.near and not (move and move.good):
                    self._problems.forget()
                    if descent.misled(move):
                        del best, descent
                        continue
                if descent.misled(move):
                    resolution = model.resolution.needed(best.fit, misled=True)
            finer, self._problems.fit = resolution != model.resolution, best.fit
            if move is None and not finer:
                self._model = model = replace(model, chosen=best.fit.hyperparameters)
                if all(mask is None for mask in model.free(data)):
                    self._latest = data, model, best.fit
                progress.settled = descent.near
                return None
            position = model.position if move is None else move.position
            # The next step has a floor of its own. At the end, the mode must be let to rest.
            ahead = Candidate(best.fit, self._hyperprior(data, 0))
            rests = ahead.converged and progress.believed is not None and ahead.gain < 1
            chosen = ahead.fit.hyperparameters if rests else ahead.updated()
            if progress.late_steps >= _LATE_STEPS:
                chosen = best.fit.hyperparameters
            self._model = replace(model, chosen=chosen, position=position).resolved(resolution)
            progress.idle = move is not None and move.idle and not finer
            if finer:
                progress.believed = progress.least_misfit = None
            if move is not None:
                progress.steps += 1
                progress.radius, progress.curved = move.radius, move.curved
                return move.point.z
            del best, descent  # their factors, before the next are made

    def _weighted(self, equation: Equation, point: Point) -> Weighted:
        data = Weighted(equation, point, self._factors, self._shift, self._splits)
        self._splits = data.splits
        return data

    def _tuned(self, model: Model, data: Weighted) -> tuple[Candidate, Descent, Resolution]:
        """The hyperparameters for a step from this point, the way to their mode, and the
        resolution that they ask for.
        """
        progress, resolution = self._progress, model.resolution
        problem = self._linearised(model, data, model.free(data))
        late, hyperprior = progress.believed is not None, self._hyperprior(data, _CONTINUATION)
        progress.late_steps = progress.late_steps + 1 if late else 0
        if progress.late_steps > _LATE_STEPS:
            frozen = Candidate(Fit(problem, model.chosen), hyperprior)
            return frozen, Descent(model, data, frozen.fit), resolution
        best, descent = self._continued(model, data, problem, hyperprior)
        wrong = False
        if not late:
            if descent.near and progress.sound_nodes != resolution.nodes:
                wrong = descent.derivative_is_wrong()
                progress.sound_nodes = None if wrong else resolution.nodes
            best = self._shaped(best, resolution, descent.near, wrong)
            if descent.near and resolution.needed(best.fit, wrong) == resolution:
                believed, best = noise.check(best, self._sigmas == Sigma.STATED)
                progress.believed, progress.idle = believed.tolist(), False
        if best.fit is not descent.fit:
            descent = Descent(model, data, best.fit)
        if descent.reached and not best.converged:
            best = best_variances(best, finish=True)
            descent = Descent(model, data, best.fit)
        return best, descent, resolution.needed(best.fit, wrong)

    def _continued(
        self, model: Model, data: Weighted, problem: Linearised, hyperprior: Hyperprior
    ) -> tuple[Candidate, Descent]:
        """The best variances for the present shapes.

        Far from the mode, the linear model's evidence may be wild, so the noise may not rise there
        beyond the residual.
        """
        progress, start = self._progress, model.chosen
        if not progress.steps:
            start = replace(start, noises=data.mean_squares + hyperprior.least)
        if progress.believed is not None:
            best = best_variances(candidate(problem, start, hyperprior), finish=True)
            return best, Descent(model, data, best.fit)
        if progress.mean_squares is not None:
            # What passed for noise while the residual was far larger was not.
            falls = (data.mean_squares + hyperprior.least) / progress.mean_squares
            lower = np.maximum(start.noises * falls, np.minimum(start.noises, hyperprior.guesses))
            start = replace(start, noises=np.where(falls < _STEEP_FALL, lower, start.noises))
        progress.mean_squares = (data.mean_squares + hyperprior.least).tolist()
        most = np.maximum(data.mean_squares + hyperprior.least, progress.noises or np.inf)
        capped = replace(hyperprior, most=np.minimum(hyperprior.most, most))
        best = best_variances(candidate(problem, start, capped))
        if (descent := Descent(model, data, best.fit)).near:
            best = best_variances(Candidate(best.fit, hyperprior))
        progress.noises = best.fit.hyperparameters.noises.tolist()
        return best, descent

    def _shaped(
        self, best: Candidate, resolution: Resolution, near: bool, wrong: bool
    ) -> Candidate:
        """Choose the priors' shapes near the mode, and before a leap in the resolution, which a
        smoother prior may spare.
        """
        progress, needed = self._progress, resolution.needed(best.fit, wrong)
        due = resolution.is_leap(needed) or (near and needed == resolution)
        stale = progress.shaped_at < min(best.fit.parameters / _STALE, _AMPLE)
        stale |= best.fit.problem.engine.cheap
        # Near the noise, even a saturated fit is worth a last cheap search. It counts for half.
        saturated = resolution.is_saturated(best.fit)
        last_cheap = resolution.stripes is not None and needed.stripes is None
        last_cheap &= max(best.fit.hyperparameters.noises / best.hyperprior.guesses) < _NOISY
        if not (due and stale) or (saturated and not last_cheap):
            return best
        found, progress.shaped_at = best_shapes(best), best.fit.parameters / (1 + saturated)
        # Curving a step leaves it rough, which another prior may not forgive.
        progress.curved &= found is best
        return found

    def _linearised(self, model: Model, data: Weighted, free: list[Array | None]) -> Linearised:
        self._latest = None
        return self._problems.at(model, data, free)

    def _hyperprior(self, data: Weighted, floor: float, free: bool = False) -> Hyperprior:
        fields = self._model.coordinates.fields
        hyperprior = data.hyperprior(fields, self._sigmas != Sigma.UNKNOWN, floor)
        if not free:
            hyperprior = replace(hyperprior, least=np.maximum(hyperprior.least, self.least_noises))
        believed = np.array(self._progress.believed or False) | (self._sigmas == Sigma.FIXED)
        return hyperprior if free else noise.believing(hyperprior, believed)

    def _fit_at(self, equation: Equation, point: Point) -> tuple[Weighted, Model, Fit]:
        """The fit at a point, with the bounds left aside. It changes nothing that steps use."""
        if self._latest is None or self._latest[0].point is not point:
            data, self._latest = self._weighted(equation, point), None
            model = self._model.at(data)
            if self._progress.steps or self.settled:
                problem = self._problems.at(model, data, [None] * len(model.makers), aside=True)
                fit = Fit(problem, model.chosen)
            else:
                model, fit = self._chosen_in_place(model, data)
            self._latest = data, model, fit
        return self._latest

    def _chosen_in_place(self, model: Model, data: Weighted) -> tuple[Model, Fit]:
        """The hyperparameters for a point that no step of ours has led to."""
        hyperprior = self._hyperprior(data, 0)
        model = replace(
            model, chosen=replace(model.chosen, noises=data.mean_squares + hyperprior.least)
        )
        while True:
            problem = self._problems.at(model, data, [None] * len(model.makers), aside=True)
            best = best_shapes(best_variances(candidate(problem, model.chosen, hyperprior)))
            if (resolution := model.resolution.needed(best.fit)) == model.resolution:
                return model, noise.check(best, self._sigmas == Sigma.STATED)[1].fit
            model = replace(model, chosen=best.updated()).resolved(resolution).at(data)

    def parameters(self, equation: Equation, point: Point) -> float:
        """How many the data determine."""
        return self._fit_at(equation, point)[2].parameters

    def change_to_meet(self, equation: Equation, point: Point, experiments: Array) -> float:
        """How far the fields would have to move to fit these experiments to their stated σ, over
        their departure from the background. Infinite if they cannot.
        """
        data, _, fit = self._fit_at(equation, point)
        hyperprior = noise.believing(self._hyperprior(data, 0), experiments)
        met = best_variances(candidate(fit.problem, fit.hyperparameters, hyperprior), finish=True)
        count, unbounded = len(hyperprior.fields), np.full(len(fit.scalars), np.inf)
        misfits = (met.fit.squares[count:] / fit.problem.counts)[experiments]
        if misfits.max() > noise.TOLERATED**2:
            return np.inf
        old, new = (each.mode(None, -unbounded, unbounded)[0] for each in (fit, met.fit))
        squares = [
            [np.sum(h[part] ** 2) for part in fit.problem.jacobian.level.slices]
            for h in (new - old, old)
        ]
        change, departure = reduced(equation.domain.comm, squares)
        return float(np.sqrt(change / departure).max())

    def leverages(self, equation: Equation, point: Point) -> Array:
        """How much of each of this rank's data its own fitted value repeats, from 0 to 1."""
        fit = self._fit_at(equation, point)[2]
        jacobian, pooled = fit.problem.jacobian, fit.leverages()
        pairs = zip(jacobian.responses, jacobian.parts, strict=True)
        return np.concatenate([each.pool.shared_out(pooled[part]) for each, part in pairs])

    def effect(self, equation: Equation, point: Point, term: Array, fresh: bool = False) -> Effect:
        """What the data say of a multiple of this term in them. If `fresh`, by no kept J."""
        data, model, fit = self._fit_at(equation, point)
        if fresh and self._problems.stale:
            own = Linearisations()
            fit = Fit(own.at(model, data, [None] * len(model.makers), aside=True), model.chosen)
            self._progress.solves += own.solves
        return effect_of(data, model, fit, term)

    def summary(self, equation: Equation, point: Point) -> Summary:
        """The posterior at any point. Before any step, the hyperparameters are chosen there."""
        data, model, fit = self._fit_at(equation, point)
        tested = self._progress.believed is not None or not self._progress.steps
        moved = np.abs(fit.hyperparameters.noises - 1) > 1e-9
        rejected = (self._sigmas == Sigma.STATED) & tested & moved
        rejected &= ~np.array(self._progress.believed or False)
        found = summarise(model, fit, self._hyperprior(data, 0, free=True), rejected)
        return replace(found, solves=self.solves)

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["posterior_progress"] = asdict(replace(self._progress, solves=self.solves))
        snapshot.numbers["sigmas"] = self._sigmas.tolist()
        for name, values in (("weight_factors", self._factors), ("data_shift", self._shift)):
            if isinstance(values, np.ndarray):
                snapshot.codomain[name] = values
            else:
                snapshot.numbers[name] = values
        self._model.save(snapshot)
        self._problems.save(snapshot)

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self._progress = _Progress(**snapshot.numbers["posterior_progress"])
        self._sigmas, self._model = (
            np.array(snapshot.numbers["sigmas"]),
            self._model.loaded(snapshot),
        )
        self._problems, self._latest = Linearisations(), None
        self._problems.load(snapshot)
        saved = snapshot.numbers | snapshot.codomain
        self._factors, self._shift = saved["weight_factors"], saved["data_shift"]
