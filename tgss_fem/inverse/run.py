"""An inversion from its problem to its last iterate."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial

from petsc4py import PETSc

from tgss_fem.errors import InputError, SolveError
from tgss_fem.fem.assembly import compile_time
from tgss_fem.inverse.estimates import relative_error
from tgss_fem.inverse.fitting import Fitting
from tgss_fem.inverse.operator import DataLinearization
from tgss_fem.inverse.priors import stops_early
from tgss_fem.inverse.scalars import listed_scalars
from tgss_fem.inverse.sigmas import check_counts, check_noise
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Loop, Stopwatch
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.steps import Step
from tgss_fem.physics.problems import AnyProblem, measured_model
from tgss_fem.physics.states import Solves
from tgss_fem.posterior.review import ReviewedStep
from tgss_fem.unknowns.shapes import FieldBlock, Shaped
from tgss_fem.unknowns.vector import Unknowns

_PILOT = Settings(max_iterations=50)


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
        self.exact = check_noise(nodes, problem.noise_norm, self.data)
        self.without_sigma = [
            index
            for index, each in enumerate(self.data)
            if each.sigma is None and problem.noise_norm is None
        ]

    def _choose_priors(self, without_prior: bool) -> None:
        unknowns, delta = self.model.unknowns, 0.0 if self.exact else self.problem.noise_norm
        self.fields = [block for block in unknowns if isinstance(block, FieldBlock)]
        asked = {block.key: block.prior for block in self.fields}
        self.stops_early = stops_early(self.settings, delta, asked, without_prior)
        for block in self.fields:
            block.take_prior("none" if self.stops_early else block.prior or "smooth")
        scalars = len(listed_scalars(unknowns))
        check_counts(
            self.nodes,
            {i: self.data[i] for i in self.without_sigma},
            scalars,
            len(self.fields),
            self.stops_early,
        )


class Run(Checked):
    """Finds the start and makes the loop. Collective.

    Attributes:
        estimates: σ for the experiments that state none, where it was needed before the run.
    """

    def __init__(
        self, problem: AnyProblem, settings: Settings, without_prior: bool = False
    ) -> None:
        stopwatch, compiled_before = Stopwatch(), compile_time.seconds
        with stopwatch:
            super().__init__(problem, settings, without_prior)
            try:
                self.estimates = self._pilot_estimates()
                self.fitting = self._fitting(
                    range(len(self.data)), self.estimates, settings, self.stops_early
                )
                self.method = self.fitting.method()
            except SolveError as error:
                given = [f"{b.key}.initial" for b in self.model.unknowns if b.initial is not None]
                start = " and ".join(given) or "the start"
                raise InputError(f"no solution at {start}: {error}") from None
        stopwatch.seconds -= compile_time.seconds - compiled_before
        self.loop = Loop(
            self.fitting.equation,
            self.method,
            self.fitting.start,
            count_solves=partial(_solves_of, self.model.physics.solves, self.method.step),
            error=_error_of(self.model.unknowns),
            stopwatch=stopwatch,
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

    def _pilot_estimates(self) -> dict[int, float]:
        """σ from short adaptive runs, where a run that regularises by stopping needs it: to weigh
        experiments against each other, or for the paper's rule.
        """
        alone = self.settings.method == "adaptive" and len(self.data) == 1
        if alone or not self.stops_early or not self.without_sigma:
            return {}
        estimates = {}
        for group in [[i] for i in self.without_sigma] if self.fields else [range(len(self.data))]:
            fitting = self._fitting(group, {}, _PILOT, bool(self.fields))
            method = fitting.method()
            best = Loop(fitting.equation, method, fitting.start).run().x
            if isinstance(method.step, ReviewedStep):
                factors = list(method.step.search.noise_factors)
            else:
                factors = list(map(math.sqrt, fitting.equation.evaluate(best).misfit.variances))
            for index, sigma, factor in zip(group, fitting.sigmas, factors, strict=True):
                if index in self.without_sigma:
                    estimates[index] = float(sigma) * max(factor, 1e-9)
        return estimates

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Count the solves of this block as the report's."""
        solves, step = self.model.physics.solves, self.method.step
        with (
            solves.reporting(),
            step.search.aside(solves.add) if isinstance(step, ReviewedStep) else nullcontext(),
        ):
            yield

    def point_at(self, x: PETSc.Vec) -> tuple[Point, DataLinearization]:
        point = self.loop.point if self.loop.point.z is x else self.fitting.equation.evaluate(x)
        assert isinstance(point.linearization, DataLinearization)
        return point, point.linearization


def _solves_of(solves: Solves, step: Step) -> int:
    return solves.count + (step.search.solves if isinstance(step, ReviewedStep) else 0)


def _error_of(unknowns: Unknowns[Shaped]) -> Callable[[PETSc.Vec], float] | None:
    """x ↦ the relative error of the first unknown whose truth is known, fields before others."""
    known = [block for block in unknowns if block.truth is not None]
    if not known:
        return None
    block = min(known, key=lambda block: block.shape != "field")
    entries = unknowns.entries[block.name]
    return lambda x: relative_error(block, block.physical(x.array_r[entries])) or 0.0
