"""The equation F(x) = data of a problem, with its start and the methods that can solve it."""

import math
from functools import partial

from petsc4py import PETSc

import numpy as np

from tgss_fem.bayes.likelihood.outliers import without_wild_values
from tgss_fem.bayes.step import FitStep
from tgss_fem.early_stopping.coarse import LEAST_MESH, coarse_levels
from tgss_fem.early_stopping.method import balanced, joined_space, own_space, stopping_method
from tgss_fem.early_stopping.remedies import MOST_RAISED, PdeRemedies
from tgss_fem.errors import InputError
from tgss_fem.fem.observations import Observations
from tgss_fem.inverse import statistics
from tgss_fem.inverse.start import best_start
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.methods import Method, to_optimum
from tgss_fem.iteration.noise import RESIDUAL_FLOOR, Noise, WhiteNoise, discrepancy
from tgss_fem.iteration.settings import CLOSE_TAU, Settings, stops_at_tau
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model
from tgss_fem.physics.operator import DataLinearization, DataOperator
from tgss_fem.physics.scales import scales
from tgss_fem.physics.time_error import refined_for_start
from tgss_fem.unknowns.scalars import listed_scalars, scalar_prior
from tgss_fem.unknowns.shapes import FieldBlock
from tgss_fem.unknowns.spaces import SobolevSpace


class Fitting:
    """Some of a model's experiments as an equation.

    Args:
        data: The measurements by the index of their series.
        estimates: σ for experiments that state none, where an earlier run found it.
        exact: No experiment has noise.
        stops_early: The method regularises by stopping.

    Attributes:
        sigmas: For each experiment, the σ by which its data are weighted.
        scalars, prior: The constants and zones, and what is known of them beforehand.
        centre: The mean of the prior, which is the `start` unless an unknown has its own.
    """

    def __init__(
        self,
        model: Model,
        data: dict[int, Observations],
        estimates: dict[int, float],
        exact: bool,
        settings: Settings,
        stops_early: bool,
    ) -> None:
        self._model, self._data, self._settings, self._exact = model, data, settings, exact
        nodes, unknowns, self.stops_early = model.nodes, model.unknowns, stops_early
        self._series = [model.series[index] for index in data]
        self.has_fields = any(block.shape == "field" for block in unknowns)
        self._neighbours = {
            index: statistics.neighbours_of(nodes, each) for index, each in data.items()
        }
        # A wild value would spoil the start. The likelihood has the true ones.
        values = [
            each.values - series.level
            if stops_early or series.outliers == "keep"
            else without_wild_values(self._neighbours[index], each.values - series.level)
            for (index, each), series in zip(data.items(), self._series, strict=True)
        ]
        squares = reduced(nodes.comm, [part @ part for part in values])
        sizes = np.sqrt(squares / [each.count for each in data.values()])
        guesses = np.array(
            [estimates.get(i, size or 1.0) for i, size in zip(data, sizes, strict=True)]
        )
        instruments = statistics.instruments(model, list(data))
        self.sigmas = [
            guesses[instruments == number].mean() if exact or each.sigma is None else each.sigma
            for each, number in zip(data.values(), instruments, strict=True)
        ]
        channels = [
            each.channel(nodes, self._weights(each.data, sigma))
            for each, sigma in zip(self._series, self.sigmas, strict=True)
        ]
        smooth = settings.method == "tgss"
        self._spaces = {block.name: own_space(block, stops_early, smooth) for block in unknowns}
        domain = joined_space(list(self._spaces.values()))
        operator = DataOperator(domain, model.physics, channels)
        measured = operator.joined(values)
        noise, resolved = self._noise(operator, measured, bool(estimates))
        self._set_tolerances(resolved / (operator.codomain.norm(measured) or 1))
        self.equation = Equation(operator, measured, noise, *unknowns.bounds())
        self.levels = coarse_levels(self.operator)

        first_values, self._floors = model.first_guess(dict(zip(data, sizes, strict=True)))
        if "c" in self._floors and unknowns["c"].initial is None:
            self._check_response()
        self.start = best_start(
            self.equation, self.operator, self.levels, first_values, self._floors
        )
        noisy = [not exact and (e.sigma is not None or i in estimates) for i, e in data.items()]
        # A fit with a prior does this near its mode.
        while stops_early and refined_for_start(self.at_start, measured.array_r, noisy, exact):
            self.start = self.equation.evaluate(self.start.z.copy())
        self.scalars, size = listed_scalars(unknowns), self.operator.codomain.norm(measured)
        self._scales = scales(self.at_start, size, self._floors)
        self.centre = self.start.z.array_r.copy()
        self.prior = scalar_prior(nodes.comm, unknowns, self.scalars, self.centre, self._scales)
        (first, *others), x = unknowns, unknowns.with_starts(self.centre)
        self._as_in_paper = not others and not first.logarithmic and first.name in self._floors
        if balances := stops_early and not self._as_in_paper:
            self.equation = balanced(
                self.equation, self.at_start, self._scales, self._spaces, self.prior, settings
            )
        if balances or any(block.start is not None for block in unknowns):
            self.start = self.equation.evaluate(self.equation.domain.vector(x))

    @property
    def operator(self) -> DataOperator:
        assert isinstance(self.equation.operator, DataOperator)
        return self.equation.operator

    @property
    def at_start(self) -> DataLinearization:
        assert isinstance(self.start.linearization, DataLinearization)
        return self.start.linearization

    @property
    def stated_noise_norm(self) -> float:
        """δ, if each σ is right."""
        size = 0 if self._exact else self.equation.codomain.size
        return self._model.problem.noise_norm or math.sqrt(size)

    def _weights(self, data: Observations, sigma: Array | float) -> Array:
        if self._model.problem.noise_norm is not None:
            return self._model.nodes.mass.array_r
        return np.broadcast_to(sigma, len(data.values)) ** -2.0

    def _noise(
        self, operator: DataOperator, measured: PETSc.Vec, estimated: bool
    ) -> tuple[Noise, float]:
        """The rule that judges a residual, and the least change of one that it must resolve."""
        codomain, delta = operator.codomain, self._model.problem.noise_norm
        if delta is not None or stops_at_tau(self._settings):
            delta = delta or (0.0 if self._exact else math.sqrt(codomain.size))
            tau = self._settings.tau or (CLOSE_TAU if self._settings.method == "tgss" else None)
            return discrepancy(codomain, measured, delta, tau), 0.003 * delta
        data = self._data.values()
        stated = [None if each.sigma is None else float(not self._exact) for each in data]
        positions = [channel.positions(self._model.nodes.length) for channel in operator.channels]
        noise = WhiteNoise(codomain, positions, stated, RESIDUAL_FLOOR * codomain.norm(measured))
        return noise, 0.03 if all(stated) or estimated else 0.0

    def _set_tolerances(self, resolved: float) -> None:
        """Solver error stays well below this share of the data, and far below it where that is
        cheap or there are few unknowns.
        """
        tight = self._model.nodes.count < LEAST_MESH or not self.has_fields
        solves = self._model.physics.solves
        solves.state_tolerance = min(max(resolved * (1e-4 if tight else 1), 1e-11), 1e-6)
        solves.derivative_tolerance = 1e-8 if tight else 1e-5

    def _check_response(self) -> None:
        data = self.equation.data
        if self.equation.noise.assess(data.array_r).is_noise(data.size):
            raise InputError(
                "the data do not differ from the ambient value by more than their noise, so any "
                "large c fits them; check model.ambient, the sources and sigma"
            )

    def fit_step(self, start: Point) -> FitStep:
        """The Bayesian fit from any point. Its prior stays about the `centre`."""
        model, data = self._model, self._data
        fields = statistics.fields_of(model, self._scales)
        bayesian = statistics.bayesian_model(
            model, self._series, self.equation, fields, self.prior, self.centre
        )
        stated = model.problem.noise_norm is None and not self._exact
        likelihood = statistics.likelihood_of(model, self.operator, data, self._neighbours, stated)
        return FitStep(bayesian, likelihood, start)

    def method(self) -> Method:
        model, settings = self._model, self._settings
        if not self.stops_early:
            return to_optimum(settings, self.fit_step(self.start), self.start)
        size, levels = 1.0, []
        if self._as_in_paper:
            (only,) = model.unknowns
            least = self._floors[only.name] * math.sqrt(model.nodes.measure)
            size, levels = max(self.equation.domain.norm(self.start.z), least), self.levels
        ours = [
            space
            for block, space in zip(model.unknowns, self._spaces.values(), strict=True)
            if isinstance(space, SobolevSpace) and isinstance(block, FieldBlock)
            if not block.smoothing_length
        ]
        error = partial(statistics.discretisation_error, model, self._series)
        affordable = model.dofs.count * 2**model.nodes.dimension <= MOST_RAISED
        fields = partial(statistics.fields_of, model, self._scales)
        return stopping_method(
            settings,
            self.equation,
            self.start,
            size,
            levels,
            fields if self.has_fields and not (self._exact or self.operator.is_transient) else None,
            model.physics.solves.add,
            PdeRemedies(self.equation.codomain, ours, error if affordable else None),
        )
