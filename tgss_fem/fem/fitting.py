"""The equation F(c) = data of a problem, with the weights and the noise model of its data."""

import math
from collections.abc import Sequence

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.coarse import LEAST_MESH, coarse_levels
from tgss_fem.fem.constant import best_constant
from tgss_fem.fem.model import Model
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations
from tgss_fem.fem.reaction import Effort, ReactionOperator
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.methods import Method, compose
from tgss_fem.iteration.multilevel import CoarseToFine
from tgss_fem.iteration.noise import RESIDUAL_FLOOR, Noise, WhiteNoise, discrepancy
from tgss_fem.iteration.settings import Settings
from tgss_fem.parallel import Array, reduced


def check_noise(nodes: Nodes, noise_norm: float | None, data: Sequence[Observations]) -> bool:
    """Refuse noise levels that are missing or do not go together; returns whether all are 0."""
    if noise_norm is not None:
        if any(each.matrix is not None or each.sigma is not None for each in data):
            raise InputError(
                "noise_norm needs Functions on the problem's mesh as data, and no sigma; "
                "for other data give sigma alone"
            )
        return noise_norm == 0
    exact = [each.sigma is not None and not nodes.comm.allreduce(each.sigma.any()) for each in data]
    needed = 16 * 2**nodes.dimension
    faults = [
        f"experiment[{number}].sigma is not given, and {each.count} measurements are too few to "
        f"estimate it (that takes {needed}); set it to the noise's standard deviation"
        for number, each in enumerate(data, start=1)
        if each.sigma is None and each.count < needed
    ]
    if any(exact) and not all(exact):
        faults.append(
            f"experiment[{exact.index(True) + 1}].sigma is 0 while other data are noisy; "
            "give it a small number > 0, which sets its weight"
        )
    if faults:
        raise InputError("\n".join(faults))
    return all(exact)


class Fitting:
    """Some of a model's experiments as an equation, with the start and the method for it.

    Args:
        data: The measurements by the index of their experiment.
        estimates: σ for experiments that state none, where an earlier run found it.
        exact: No experiment has noise.
    """

    def __init__(
        self,
        model: Model,
        data: dict[int, Observations],
        estimates: dict[int, float],
        exact: bool,
        settings: Settings,
        effort: Effort,
    ) -> None:
        self._model, self._data, self._settings = model, data, settings
        nodes, problem = model.nodes, model.problem
        values = [each.values - problem.ambient for each in data.values()]
        squares = reduced(nodes.comm, [part @ part for part in values])
        self._sizes = np.sqrt(squares / [each.count for each in data.values()])
        self.scales = [
            estimates.get(index, size or 1.0) if exact or each.sigma is None else each.sigma
            for (index, each), size in zip(data.items(), self._sizes, strict=True)
        ]
        sensors = [
            each.sensors(nodes, self._weights(len(each.values), scale))
            for each, scale in zip(data.values(), self.scales, strict=True)
        ]
        loadings = [model.loadings[index] for index in data]
        self.operator = ReactionOperator(model.domain, loadings, sensors, effort)
        measured = self.operator.codomain.vector(np.concatenate(values))
        size = self.operator.codomain.norm(measured)

        noise: Noise
        if problem.noise_norm is not None or settings.method != "adaptive":
            delta = problem.noise_norm or (0.0 if exact else math.sqrt(measured.size))
            noise = discrepancy(self.operator.codomain, measured, delta, settings.tau)
            resolution = 0.003 * delta
        else:
            told = [None if each.sigma is None else float(not exact) for each in data.values()]
            positions = [each.positions for each in sensors]
            noise = WhiteNoise(self.operator.codomain, positions, told, RESIDUAL_FLOOR * size)
            resolution = 0.03 if all(told) or estimates else 0.0
        self._set_tolerances(effort, resolution / (size or 1))
        self.equation = Equation(self.operator, measured, noise, problem.lower, problem.upper)
        self.levels = coarse_levels(self.operator)

    def _weights(self, count: int, scale: Array | float) -> Array:
        if self._model.problem.noise_norm is not None:
            return self._model.l2.weights
        return np.broadcast_to(scale, count) ** -2.0

    def _set_tolerances(self, effort: Effort, resolution: float) -> None:
        """Solver error stays well below what the stopping rule resolves, and far below it on
        small meshes, where that is cheap.
        """
        small = self._model.nodes.count < LEAST_MESH
        effort.state_tolerance = min(max(resolution * (1e-4 if small else 1), 1e-11), 1e-6)
        effort.derivative_tolerance = 1e-8 if small else 1e-5

    def constant_start(self) -> tuple[float, Point]:
        """The first guess balances what the experiments put in with what c takes out."""
        model, data = self._model, self.equation.data
        if self.equation.noise.assess(data.array_r).is_noise(data.size):
            raise InputError(
                "the data do not differ from the ambient value by more than their noise, so any "
                "large c fits them; check model.ambient, the sources and sigma"
            )
        taken = self._sizes.sum() * model.nodes.measure
        balance = model.power[list(self._data)].sum() / taken if taken else 0.0
        guess = max(balance, model.leak_rate) or model.diffusion_rate
        return best_constant(self.equation, self.levels, guess, 1e-4 * model.leak_rate)

    def method(self, start: Point) -> Method:
        model = self._model
        size = max(model.domain.norm(start.z), model.leak_rate * math.sqrt(model.nodes.measure))
        method = compose(self._settings, self.equation, start, size)
        if self.levels and self._settings.method == "adaptive":
            method.step = CoarseToFine(self.levels, method.step, self._settings, size)
        return method
