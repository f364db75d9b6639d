"""An inversion from its problem to its last iterate."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

from tgss_fem.errors import InputError, SolveError, collecting_faults
from tgss_fem.fem.assembly import compile_time
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations, observations
from tgss_fem.inverse.estimates import relative_error
from tgss_fem.inverse.fitting import Fitting, check_noise
from tgss_fem.inverse.operator import DataLinearization
from tgss_fem.inverse.scalars import listed_scalars
from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.loop import Loop, Stopwatch
from tgss_fem.iteration.settings import Settings
from tgss_fem.parallel import Array
from tgss_fem.physics.builtin.model import Model
from tgss_fem.physics.builtin.problem import Problem
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns

_PILOT_STEPS = 50


class Run:
    """Checks the problem, finds the start and makes the loop. Collective.

    Attributes:
        estimates: σ for the experiments that state none, where it was needed before the run.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, stopwatch = problem, settings, Stopwatch()
        compiled_before = compile_time.seconds
        with stopwatch:
            self._check_and_assemble()
            try:
                self.estimates = self._pilot_estimates()
                self.fitting = self._fitting(dict(enumerate(self.data)), self.estimates, settings)
                self.method = self.fitting.method()
            except SolveError as error:
                given = [f"{b.key}.initial" for b in self.model.unknowns if b.initial is not None]
                raise InputError(
                    f"no solution at {' and '.join(given) or 'the start'}: {error}"
                ) from None
        stopwatch.seconds -= compile_time.seconds - compiled_before
        self.loop = Loop(
            self.fitting.equation,
            self.method,
            self.fitting.start,
            count_solves=partial(getattr, self.model.physics.solves, "count"),
            error=_error_of(self.model.unknowns),
            stopwatch=stopwatch,
        )

    def _check_and_assemble(self) -> None:
        problem = self.problem
        self.nodes = nodes = Nodes.on(problem.mesh, *(each.data for each in problem.experiments))
        self.data: list[Observations] = []
        with collecting_faults() as checked:
            with checked():
                self.model = Model(problem, nodes)
            for number, each in enumerate(problem.experiments, start=1):
                with checked():
                    self.data.append(
                        observations(nodes, each.data, each.sigma, f"experiment[{number}]")
                    )
        unknowns = self.model.unknowns
        if not len(unknowns):
            raise InputError(
                "coefficient.value makes c known, and nothing else is unknown; remove it, or "
                "declare an [unknown.NAME] and use it in a formula"
            )
        has_fields = any(block.shape == "field" for block in unknowns)
        needed = 16 * 2**nodes.dimension if has_fields else len(listed_scalars(unknowns)) + 1
        self.exact = check_noise(nodes, problem.noise_norm, self.data, needed)
        self.without_sigma = [
            index
            for index, each in enumerate(self.data)
            if each.sigma is None and problem.noise_norm is None
        ]
        self._has_fields = has_fields

    def _fitting(
        self, data: dict[int, Observations], estimates: dict[int, float], settings: Settings
    ) -> Fitting:
        return Fitting(self.model, data, estimates, self.exact, settings)

    def _pilot_estimates(self) -> dict[int, float]:
        """σ from short adaptive runs, where it is needed before the run: to weigh experiments
        against each other, or for the paper's stopping rule.
        """
        needless = self.settings.method == "adaptive" and not (self._has_fields and self.data[1:])
        if needless or not self.without_sigma:
            return {}
        settings, estimates = replace(Settings(), max_iterations=_PILOT_STEPS), {}
        groups = [[i] for i in self.without_sigma] if self._has_fields else [range(len(self.data))]
        for group in groups:
            fitting = self._fitting({index: self.data[index] for index in group}, {}, settings)
            method = fitting.method()
            point = fitting.equation.evaluate(Loop(fitting.equation, method, fitting.start).run().x)
            variances = point.misfit.variances
            if not self._has_fields:
                variances = tuple(fitting.least_squares().fit(fitting.equation, point).variances)
            for index, sigma, variance in zip(group, fitting.sigmas, variances, strict=True):
                if index in self.without_sigma:
                    estimates[index] = float(sigma) * max(math.sqrt(variance), 1e-9)
        return estimates

    def point_at(self, x: PETSc.Vec) -> tuple[Point, DataLinearization]:
        point = self.loop.point if self.loop.point.z is x else self.fitting.equation.evaluate(x)
        assert isinstance(point.linearization, DataLinearization)
        return point, point.linearization

    def c_at_nodes(self, at: DataLinearization) -> Array:
        unknowns = self.model.unknowns
        unknowns.assign(at.values)
        return unknowns["c"].at_nodes(at.values["c"]) if "c" in unknowns else self.model.known_c()


def _error_of(unknowns: Unknowns[Shaped]) -> Callable[[PETSc.Vec], float] | None:
    """x ↦ the relative error of the first unknown whose truth is known, fields before others."""
    known = [block for block in unknowns if block.truth is not None]
    if not known:
        return None
    block = min(known, key=lambda block: block.shape != "field")
    entries = unknowns.entries[block.name]
    return lambda x: relative_error(block, block.physical(x.array_r[entries])) or 0.0
