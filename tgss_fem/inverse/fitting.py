"""The equation F(x) = data of a problem, with its start and the methods that can solve it."""

import math
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.observations import Observations
from tgss_fem.inverse import metric, statistics
from tgss_fem.inverse.coarse import LEAST_MESH, coarse_levels
from tgss_fem.inverse.operator import Channel, DataLinearization, DataOperator
from tgss_fem.inverse.scalars import listed_scalars, scalar_prior
from tgss_fem.inverse.start import best_start
from tgss_fem.iteration.equation import Equation
from tgss_fem.iteration.methods import Method, compose, to_optimum
from tgss_fem.iteration.multilevel import CoarseToFine
from tgss_fem.iteration.noise import RESIDUAL_FLOOR, Noise, WhiteNoise, discrepancy
from tgss_fem.iteration.relay import Relay
from tgss_fem.iteration.settings import Settings
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.stopping import AtNoiseLevel
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model
from tgss_fem.posterior.noise import Sigma
from tgss_fem.posterior.penalised import PenalisedStep
from tgss_fem.posterior.review import ReviewedStep

# An iteration that regularises by stopping has no prior, so it keeps within this many sd.
_SD_AS_BOUND = 3.0
# Many stripes can fit the scalars before a field imitates them; gradient steps would only slow.
_SCALARS_LEAD = 10.0


class Fitting:
    """Some of a model's experiments as an equation.

    Args:
        data: The measurements by the index of their experiment.
        estimates: σ for experiments that state none, where an earlier run found it.
        exact: No experiment has noise.
        stops_early: The method regularises by stopping.

    Attributes:
        sigmas: For each experiment, the σ by which its data are weighted.
        scalars, prior: The constants and zones, and what is known of them beforehand.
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
        self.has_fields = any(block.shape == "field" for block in unknowns)
        self.readings = [
            statistics.Readings.of(model, i, each, stops_early) for i, each in data.items()
        ]
        values = [each.values - model.level for each in self.readings]
        squares = reduced(nodes.comm, [part @ part for part in values])
        sizes = np.sqrt(squares / [each.count for each in data.values()])
        self.sigmas = [
            estimates.get(index, size or 1.0) if exact or each.sigma is None else each.sigma
            for (index, each), size in zip(data.items(), sizes, strict=True)
        ]
        channels = [
            Channel(index, each.sensors(nodes, self._weights(each, sigma)), model.bias(index, each))
            for (index, each), sigma in zip(data.items(), self.sigmas, strict=True)
        ]
        self._spaces = {block.name: metric.own_space(block, stops_early) for block in unknowns}
        self.operator = DataOperator(metric.plain_space(self._spaces), model.physics, channels)
        measured = self.operator.joined(values)
        noise = self._noise(measured, bool(estimates))
        self.equation = Equation(self.operator, measured, noise, *unknowns.bounds())
        self.levels = coarse_levels(self.operator)

        guesses, self._floors = model.first_guess(dict(zip(data, sizes, strict=True)))
        if "c" in self._floors and unknowns["c"].initial is None:
            self._check_response()
        self.start = best_start(self.equation, self.operator, self.levels, guesses, self._floors)
        self.scalars, size = listed_scalars(unknowns), self.operator.codomain.norm(measured)
        self._scales = metric.scales(self.at_start, size, self._floors)
        self.prior = scalar_prior(
            nodes.comm, unknowns, self.scalars, self.start.z.array_r, self._scales
        )

    @property
    def at_start(self) -> DataLinearization:
        assert isinstance(self.start.linearization, DataLinearization)
        return self.start.linearization

    def _weights(self, data: Observations, sigma: Array | float) -> Array:
        if self._model.problem.noise_norm is not None:
            return self._model.nodes.mass.array_r
        return np.broadcast_to(sigma, len(data.values)) ** -2.0

    def _noise(self, measured: PETSc.Vec, estimated: bool) -> Noise:
        codomain, delta = self.operator.codomain, self._model.problem.noise_norm
        size = codomain.norm(measured)
        noise: Noise
        if delta is not None or self._settings.method != "adaptive":
            delta = delta or (0.0 if self._exact else math.sqrt(codomain.size))
            noise = discrepancy(codomain, measured, delta, self._settings.tau)
            resolution = 0.003 * delta
        else:
            data = self._data.values()
            stated = [None if each.sigma is None else float(not self._exact) for each in data]
            positions = [channel.sensors.positions for channel in self.operator.channels]
            noise = WhiteNoise(codomain, positions, stated, RESIDUAL_FLOOR * size)
            resolution = 0.03 if all(stated) or estimated else 0.0
        # Solver error stays well below what the stopping rule resolves, and far below it where
        # that is cheap or there are few unknowns.
        tight = self._model.nodes.count < LEAST_MESH or not self.has_fields
        solves, relative = self._model.physics.solves, resolution / (size or 1)
        solves.state_tolerance = min(max(relative * (1e-4 if tight else 1), 1e-11), 1e-6)
        solves.derivative_tolerance = 1e-8 if tight else 1e-5
        return noise

    def _check_response(self) -> None:
        data = self.equation.data
        if self.equation.noise.assess(data.array_r).is_noise(data.size):
            raise InputError(
                "the data do not differ from the ambient value by more than their noise, so any "
                "large c fits them; check model.ambient, the sources and sigma"
            )

    def to_the_mode(self) -> ReviewedStep:
        """The step of the statistical model, whose prior is centred on the start."""
        model, data = self._model, list(self._data.values())
        given = model.problem.noise_norm is None and not self._exact
        sigmas = [Sigma.STATED if given and d.sigma is not None else Sigma.UNKNOWN for d in data]
        search = statistics.posterior_step(
            model, self.start.z.array_r, self.prior, self._scales, sigmas
        )
        return statistics.reviewed(search, model, self.operator, data, self.readings, sigmas)

    def method(self) -> Method:
        """It may give the equation another inner product and tighter bounds."""
        if not self.stops_early:
            return to_optimum(self._settings, self.to_the_mode(), self.start)
        (first, *others), size = self._model.unknowns, 1.0
        adaptive = self._settings.method == "adaptive"
        as_in_the_paper = not others and not first.logarithmic and first.name in self._floors
        if as_in_the_paper:
            least = self._floors[first.name] * math.sqrt(self._model.nodes.measure)
            size = max(self.equation.domain.norm(self.start.z), least)
        else:
            lead = _SCALARS_LEAD if adaptive else 1.0
            self._change_space(
                metric.balanced_space(self.at_start, self._scales, self._spaces, lead)
            )
        method = compose(self._settings, self.equation, self.start, size)
        relief = self._relief(method) if adaptive and self.has_fields and not self._exact else None
        if self.levels and adaptive and as_in_the_paper:
            method.step = CoarseToFine(self.levels, method.step, self._settings, size, relief)
        if relief is not None:
            method.step = Relay(method.step, relief)
        return method

    def _relief(self, method: Method) -> PenalisedStep:
        assert isinstance(method.stopping, AtNoiseLevel)
        fields = partial(statistics.fields_of, self._model, self._scales)
        count = self._model.physics.solves.add
        return PenalisedStep(fields, self.start.z.array_r, method.stopping, count)

    def _change_space(self, domain: Space) -> None:
        (lower, upper), prior, old = self._model.unknowns.bounds(), self.prior, self.equation
        if self.has_fields:
            own = slice(len(prior.entries))
            reach = _SD_AS_BOUND * prior.sd[own]
            lower[prior.entries] = np.maximum(lower[prior.entries], prior.mean[own] - reach)
            upper[prior.entries] = np.minimum(upper[prior.entries], prior.mean[own] + reach)
        self.operator = replace(self.operator, domain=domain)
        self.equation = Equation(self.operator, old.data, old.noise, lower, upper)
        self.start = self.equation.evaluate(domain.vector(self.start.z.array_r))
