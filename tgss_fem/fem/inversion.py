"""Recover c from a problem, in one call or step by step."""

import math
from collections.abc import Iterator
from functools import partial

import dolfinx
import numpy as np

from tgss_fem.errors import InputError, SolveError, collecting_faults
from tgss_fem.fem import report
from tgss_fem.fem.fitting import Fitting, check_noise
from tgss_fem.fem.forms import compile_time
from tgss_fem.fem.model import Model
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations, observations
from tgss_fem.fem.problem import Problem
from tgss_fem.fem.reaction import Effort, ReactionLinearization
from tgss_fem.fem.values import at_nodes
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Loop, Record, Result, Stopwatch
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.spaces import relative_error
from tgss_fem.iteration.stopping import StopReason
from tgss_fem.parallel import Array


class Run:
    """An inversion with all its parts in reach, for this package's own use."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self._effort, stopwatch = problem, Effort(), Stopwatch()
        self.given_settings = settings
        compiled_before = compile_time.seconds
        with stopwatch:
            self._check_and_assemble()
            try:
                self._estimates = self._pilot_estimates(settings)
                self.fitting = self._fitting(dict(enumerate(self.data)), self._estimates, settings)
                self._constant, start = self._start(self.fitting)
                method = self.fitting.method(start)
            except SolveError as error:
                key = "the start" if problem.initial is None else "coefficient.initial"
                raise InputError(f"no solution at {key}: {error}") from None
        stopwatch.seconds -= compile_time.seconds - compiled_before
        self._stopping = method.stopping
        self._start_fits = start.misfit.is_noise(start.residual.size)
        l2 = self.model.l2
        self._error = None if self.truth is None else relative_error(l2, l2.vector(self.truth))
        self.loop = Loop(
            self.fitting.equation,
            method,
            start,
            count_solves=partial(getattr, self._effort, "solves"),
            error=self._error,
            stopwatch=stopwatch,
        )

    def _check_and_assemble(self) -> None:
        problem = self.problem
        self.nodes = nodes = Nodes.on(problem.mesh, *(each.data for each in problem.experiments))
        self.data: list[Observations] = []
        self.initial: Array | None = None
        self.truth: Array | None = None
        with collecting_faults() as checked:
            with checked():
                self.model = Model(problem, nodes)
            with checked():
                if problem.initial is not None:
                    self.initial = at_nodes(nodes, problem.initial, "coefficient.initial")
            with checked():
                if problem.truth is not None:
                    self.truth = at_nodes(nodes, problem.truth, "coefficient.truth")
            for number, experiment in enumerate(problem.experiments, start=1):
                with checked():
                    self.data.append(observations(nodes, experiment, f"experiment[{number}]"))
            with checked():
                if len(self.data) == len(problem.experiments):
                    self._exact = check_noise(nodes, problem.noise_norm, self.data)
        self._unknown = [
            index
            for index, each in enumerate(self.data)
            if each.sigma is None and problem.noise_norm is None
        ]

    def _fitting(
        self, data: dict[int, Observations], estimates: dict[int, float], settings: Settings
    ) -> Fitting:
        return Fitting(self.model, data, estimates, self._exact, settings, self._effort)

    def _start(self, fitting: Fitting) -> tuple[float | None, Point]:
        if self.initial is None:
            return fitting.constant_start()
        return None, fitting.equation.evaluate(self.model.domain.vector(self.initial))

    def _pilot_estimates(self, settings: Settings) -> dict[int, float]:
        """σ from an adaptive run on each experiment alone, where it is needed before the run:
        to weigh experiments against each other, or for the paper's stopping rule.
        """
        if settings.method == "adaptive" and len(self.data) == 1:
            return {}
        estimates = {}
        for index in self._unknown:
            fitting = self._fitting({index: self.data[index]}, {}, Settings(max_iterations=50))
            _, start = self._start(fitting)
            best = Loop(fitting.equation, fitting.method(start), start).run().x
            (variance,) = fitting.equation.evaluate(best).misfit.variances
            estimates[index] = float(fitting.scales[0]) * max(math.sqrt(variance), 1e-9)
        return estimates

    def reconstruction(self) -> report.Reconstruction:
        result, nodes, fitting = self.loop.result(), self.nodes, self.fitting
        solves, solves_before = self.loop.solves, self._effort.solves
        point = self.loop.point
        if point.z is not result.x:
            point = fitting.equation.evaluate(result.x)
        assert isinstance(point.linearization, ReactionLinearization)
        notes = [*self.problem.notes, *(note for each in self.data for note in each.notes)]
        try:
            sensitivity = report.sensitivity(fitting, point.z, point.linearization)
        except SolveError as error:
            sensitivity = np.zeros(nodes.owned)
            notes.append(f"The sensitivity could not be computed, and is written as 0: {error}.")
        report_solves = self._effort.solves - solves_before
        self._effort.solves = solves_before

        estimates = self._estimates
        if variances := point.misfit.variances:
            estimates = {
                i: float(fitting.scales[i]) * math.sqrt(variances[i]) for i in self._unknown
            }
        residuals = fitting.operator.split(point.residual.array_r)
        fits = [
            report.fit_of(nodes, each, residuals[index], estimates.get(index))
            for index, each in enumerate(self.data)
        ]
        notes += self._remarks(result, point)
        ambient = self.problem.ambient
        return report.Reconstruction(
            c=nodes.function(point.z.array_r, "c"),
            u=tuple(nodes.function(u + ambient, "u") for u in point.linearization.states),
            sensitivity=nodes.function(sensitivity, "sensitivity"),
            truth=None if self.truth is None else nodes.function(self.truth, "c_true"),
            fits=tuple(fits),
            stop_reason=result.stop_reason,
            iterations=result.iterations,
            best_iteration=result.best_iteration,
            pde_solves=solves,
            report_solves=report_solves,
            seconds=max(nodes.comm.allgather(self.loop.stopwatch.seconds)),
            residual_norm=point.misfit.norm,
            noise_norm=point.misfit.noise_norm,
            relative_error=self._error and self._error(point.z),
            constant=self._constant,
            constant_fits=self._constant is not None and self._start_fits,
            notes=(*notes, *report.doubts(self.model, point.z.array_r, fits)),
            history=result.history,
            problem=self.problem,
            settings=result.settings,
        )

    def _remarks(self, result: Result, point: Point) -> list[str]:
        """What the course of the run adds to its stop reason."""
        notes = []
        if result.converged and not point.misfit.plausible:
            notes.append(
                "The residual keeps a faint pattern, under a tenth of the noise, that no step "
                "removed. It may be chance, or a small error of the model."
            )
        if result.converged and self._stopping.doubted:
            notes.append(
                "The residual had no pattern left while it was still over twice sigma. If sigma "
                "is a guess, it may be too small, and part of c may then be fitted noise."
            )
        stuck = result.stop_reason in (StopReason.STALLED, StopReason.DIVERGED)
        if stuck and self.initial is not None:
            notes.append("A start far from the truth has this effect too: try without `initial`.")
        if result.failure:
            notes.append(f"The last step failed: {result.failure}.")
        if unused := self.model.unused_options():
            notes.append(f"PETSc did not use these petsc_options: {', '.join(unused)}.")
        return notes


class Inversion:
    """Recover c step by step: iterating yields a `Record` of each iterate. Collective."""

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        self._run = Run(problem, settings or Settings())

    def __iter__(self) -> Iterator[Record]:
        return iter(self._run.loop)

    def current(self) -> dolfinx.fem.Function:
        """A copy of the latest iterate. Collective."""
        return self._run.nodes.function(self._run.loop.point.z.array_r, "c")

    def result(self) -> report.Reconstruction:
        """The result so far; a run that has not reached its end counts as interrupted."""
        return self._run.reconstruction()


def invert(problem: Problem, settings: Settings | None = None) -> report.Reconstruction:
    """Recover c from the problem's data, by default with the adaptive method. Collective."""
    run = Run(problem, settings or Settings())
    run.loop.run()
    return run.reconstruction()
