"""An inversion from its problem to its last iterate."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.goodness_of_fit import NoiseSummary, noise_summaries, with_verdict
from tgss_fem.bayes.posterior import Posterior
from tgss_fem.bayes.step import FitStep
from tgss_fem.early_stopping.coarse import LEAST_MESH
from tgss_fem.errors import InputError, SolveError, fault_handler
from tgss_fem.fem.assembly import compile_time
from tgss_fem.inverse.estimates import relative_error
from tgss_fem.inverse.fitting import Fitting
from tgss_fem.inverse.regularisation import regularisation
from tgss_fem.inverse.sigmas import check_counts, check_noise
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Loop, Result, Stopwatch
from tgss_fem.iteration.methods import to_optimum
from tgss_fem.iteration.settings import Settings, stops_at_tau
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.physics.operator import DataLinearization
from tgss_fem.physics.problems import AnyProblem, measured_model
from tgss_fem.unknowns.scalars import listed_scalars
from tgss_fem.unknowns.shapes import FieldBlock, Shaped
from tgss_fem.unknowns.vector import Unknowns

# Enough steps to leave little signal within the finest bins, from which σ is estimated.
_PILOT, _TGSS_PILOT = Settings(max_iterations=50), Settings(method="tgss", max_iterations=300)


@dataclass(frozen=True)
class Outcome:
    """Where a run stands.

    Attributes:
        posterior: None if it regularises by stopping and has no constants or zones.
        noises: With a posterior, how it fits each instrument.
    """

    result: Result
    posterior: Posterior | None = None
    noises: Sequence[NoiseSummary] = ()


class Checked:
    """A problem after all checks that need no solve. Collective.

    Args:
        without_prior: Fields that ask for no prior get none, as in a checkpoint of such a run.
    """

    def __init__(
        self, problem: AnyProblem, settings: Settings, without_prior: bool = False
    ) -> None:
        if not isinstance(settings, Settings):
            raise InputError(f'settings is {settings!r}; give one such as Settings(method="sesop")')
        self.problem, self.settings = problem, settings
        self._check_and_assemble()
        self._choose_priors(without_prior)

    def _check_and_assemble(self) -> None:
        problem = self.problem
        self.model, self.data = measured_model(problem)
        self.nodes = nodes = self.model.nodes
        self.exact = check_noise(nodes, problem.noise_norm, self.model.series)
        self.without_sigma = [
            index
            for index, each in enumerate(self.data)
            if each.sigma is None and problem.noise_norm is None
        ]

    def _choose_priors(self, without_prior: bool) -> None:
        unknowns, delta = self.model.unknowns, 0.0 if self.exact else self.problem.noise_norm
        self.fields = [block for block in unknowns if isinstance(block, FieldBlock)]
        settings = self.settings
        self.stops_early, self.notes = regularisation(settings, delta, self.fields, without_prior)
        for block in self.fields:
            prior = "none" if self.stops_early else block.prior or "smooth"
            block.take_prior(prior, logarithm=settings.method == "tgss")
        scalars = len(listed_scalars(unknowns))
        check_counts(
            self.nodes,
            {self.model.series[i].key: self.data[i] for i in self.without_sigma},
            scalars,
            len(self.fields),
            self.stops_early,
        )


class Prepared(Checked):
    """A problem as an equation, with its start. Collective.

    Args:
        needs_sigma: Have σ estimated where none is stated, even if the method could do without.

    Attributes:
        estimates: σ for the experiments that state none, where it was needed before the run.
    """

    def __init__(
        self,
        problem: AnyProblem,
        settings: Settings,
        without_prior: bool = False,
        needs_sigma: bool = False,
    ) -> None:
        super().__init__(problem, settings, without_prior)
        with _blaming_the_start(self.model.unknowns):
            self.estimates = self._pilot_estimates(needs_sigma)
            self.fitting = self._fitting(
                range(len(self.data)), self.estimates, settings, self.stops_early
            )

    def _fitting(
        self,
        experiments: Sequence[int],
        estimates: dict[int, float],
        settings: Settings,
        early: bool,
    ) -> Fitting:
        data = {index: self.data[index] for index in experiments}
        return Fitting(self.model, data, estimates, self.exact, settings, early)

    def _pilot_estimates(self, needed: bool) -> dict[int, float]:
        """σ from short runs, where it is `needed`, or where a run that regularises by stopping
        needs it: to weigh experiments against each other, or for the paper's rule.
        """
        needed |= self.stops_early and (stops_at_tau(self.settings) or len(self.data) > 1)
        if not (needed and self.without_sigma):
            return {}
        estimates, pilot = {}, _TGSS_PILOT if self.settings.method == "tgss" else _PILOT
        for group in [[i] for i in self.without_sigma] if self.fields else [range(len(self.data))]:
            fitting = self._fitting(group, {}, pilot, bool(self.fields))
            method = fitting.method()
            best = Loop(fitting.equation, method, fitting.start).run().x
            if isinstance(method.step, FitStep):
                factors = list(np.sqrt(method.step.state.hyperparameters.noises))
            else:
                factors = list(map(math.sqrt, fitting.equation.evaluate(best).misfit.variances))
            for index, sigma, factor in zip(group, fitting.sigmas, factors, strict=True):
                if index in self.without_sigma:
                    estimates[index] = float(sigma) * max(factor, 1e-9)
        return estimates


class Run(Prepared):
    """Makes the method and the loop. Collective."""

    def __init__(
        self, problem: AnyProblem, settings: Settings, without_prior: bool = False
    ) -> None:
        stopwatch, compiled_before = Stopwatch(), compile_time.seconds
        with stopwatch:
            super().__init__(problem, settings, without_prior)
            with _blaming_the_start(self.model.unknowns):
                self.method = self.fitting.method()
        stopwatch.seconds -= compile_time.seconds - compiled_before
        self.notes += self.method.notes
        # The memory of a posterior grows with what the data resolve, and that of `tgss` must not.
        large = any(block.support.grid.count >= LEAST_MESH for block in self.fields)
        self._with_intervals = bool(self.fitting.scalars)
        if self._with_intervals and large and settings.method == "tgss":
            self._with_intervals = False
            self.notes.append(
                "The constants and zones have no intervals, as on so large a mesh those take far "
                "more memory than tgss does. For intervals, leave the method out."
            )
        solves = self.model.physics.solves
        self.loop = Loop(
            self.fitting.equation,
            self.method,
            self.fitting.start,
            count_solves=lambda: solves.count,
            error=_error_of(self.model.unknowns),
            stopwatch=stopwatch,
        )

    def outcome(self) -> Outcome:
        """A run that has stopped early goes on with the Bayesian fit, for the sake of its constants
        and zones. With no field, that fit's result is the run's. Beside a field the run's own
        result stands, and its distance from the mode widens their intervals.
        """
        result, step, centre = self.loop.result(), self.method.step, None
        if not isinstance(step, FitStep):
            cut_short = result.stop_reason in (StopReason.INTERRUPTED, StopReason.MAX_ITERATIONS)
            if cut_short or not self._with_intervals:
                return Outcome(result)
            start = self.fitting.start if self.fields else self.point_at(result.x)[0]
            step = self.fitting.fit_step(start)
            end = Loop(self.fitting.equation, to_optimum(Settings(), step, start), start).run()
            if self.fields:
                centre = result.x.array_r
            else:
                result = replace(result, x=end.x, stop_reason=end.stop_reason, failure=end.failure)
        posterior = Posterior(step.model, step.state, centre)
        noises = noise_summaries(posterior)
        if centre is None:
            result = with_verdict(result, step.state.phase, () if self.exact else noises)
        return Outcome(result, posterior, noises)

    def point_at(self, x: PETSc.Vec) -> tuple[Point, DataLinearization]:
        point = self.loop.point if self.loop.point.z is x else self.fitting.equation.evaluate(x)
        assert isinstance(point.linearization, DataLinearization)
        return point, point.linearization


@fault_handler
def _blaming_the_start(unknowns: Unknowns[Shaped]) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        keys = ((block, key) for block in unknowns for key in ("initial", "start"))
        given = [f"{block.key}.{key}" for block, key in keys if getattr(block, key) is not None]
        raise InputError(f"no solution at {' and '.join(given) or 'the start'}: {error}") from None


def _error_of(unknowns: Unknowns[Shaped]) -> Callable[[PETSc.Vec], float] | None:
    """x ↦ the relative error of the first unknown whose truth is known, fields before others."""
    known = [block for block in unknowns if block.truth is not None]
    if not known:
        return None
    block = min(known, key=lambda block: block.shape != "field")
    entries = unknowns.entries[block.name]
    return lambda x: relative_error(block, block.physical(x.array_r[entries])) or 0.0
