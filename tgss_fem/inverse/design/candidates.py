"""The places where a sensor could go, and what it would read there."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.observations import Measurements, Observations, at_places
from tgss_fem.fem.values import as_numbers
from tgss_fem.inverse.result import Fit
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.model import Model
from tgss_fem.physics.readings import Sampled
from tgss_fem.physics.series import Series, keyed

# A logger's series is stood in for by its means around so many times. A diffusion has no more than
# about two independent modes for each decade of time.
_TIMES = 8


def located(model: Model, given: Any) -> Observations:
    """The given points or Measurements, or else the nodes of the mesh. Collective."""
    nodes = model.nodes
    if given is None:
        return Observations(
            None, nodes.positions, np.zeros(nodes.owned), None, nodes.keys, nodes.count
        )
    if not isinstance(given, Measurements):
        given = Measurements(as_numbers(given, "candidates"))
    blank = replace(given, values=np.zeros(np.shape(given.points)[:1]), times=None)
    try:
        return at_places(nodes, blank, None, "candidates", None)
    except InputError as fault:
        raise InputError(
            str(fault).replace("candidates.data", "candidates").partition(", or leave")[0]
        ) from None


@dataclass(frozen=True)
class Instrument:
    """A new sensor in one experiment or scenario.

    Attributes:
        times: Those of its readings; None if it takes one of a steady state.
        sigma, share: The noise of each is their sum in quadrature, with the share of the reading.
            It is in the units of u.
        is_calibrated: No unknown is in the gain or the bias of the sensors that it is like.
    """

    equation: int
    component: int
    times: Array | None
    sigma: float
    share: float
    is_calibrated: bool

    @classmethod
    def like(
        cls, model: Model, problem: Any, index: int, sigma: float | None, fit: Fit | None
    ) -> "Instrument":
        """Like those of the experiment, or for a scenario of the first one, whose `fit` is given if
        it has data. A stated `sigma` replaces their noise. Collective.
        """
        comm, experiments = model.nodes.comm, list(keyed(problem).values())
        own = index < len(model.problem.experiments)
        key, like = f"experiment[{index + 1 if own else 1}]", experiments[index if own else 0]
        share = 0.0
        if sigma is None:
            share, sigma = like.relative_sigma or 0.0, _typical(comm, like.sigma)
            if fit is not None and fit.sigma:
                factor = fit.sigma / fit.sigma_stated if fit.sigma_stated else 0.0
                sigma, share = sigma * factor if factor else fit.sigma, share * factor
        if not (sigma or share):
            raise InputError(
                f"{key}.sigma is missing or 0, so a new sensor's noise is not known; give it"
            )
        (series,) = (s for s in model.measured if s.is_data and s.experiment == index * own)
        gain, bias = series.calibration
        sigma /= 1.0 if gain is None else _typical(comm, gain.values())
        calibrated, times = not any(each and each.unknowns for each in (gain, bias)), None
        if (evolution := model.statement.equations[index].evolution) is not None:
            times, count = _times(evolution.times, fit if own else None)
            worth = np.sqrt(count / len(times))
            sigma, share = sigma / worth, share / worth
        return cls(index, _component(model, like, key), times, sigma, share, calibrated)

    def series(self, model: Model, data: Observations) -> list[Series]:
        """One for each of its readings, at all candidates."""
        nodes, dofs = model.nodes, model.dofs
        if data.located is None:
            places = Dofs(nodes, nodes.space, "u").located(np.arange(nodes.owned))
        else:
            places = data.places(nodes)
        reading = Sampled(
            dofs.sampler(places, self.component),
            lambda other: other.sampler(places, self.component),
        )
        data, count = replace(data, matrix=reading.matrix), len(data.keys)
        readings = (
            [data]
            if self.times is None
            else [
                replace(data, times=np.full(count, time), sensor=np.arange(count))
                for time in self.times
            ]
        )
        return [
            Series("candidates", self.equation, each, reading, model.level) for each in readings
        ]


def _typical(comm: Any, sigma: Any) -> float:
    if sigma is None or isinstance(sigma, Real):
        return float(sigma or 0.0)
    values = np.ravel(sigma.x.array if hasattr(sigma, "x") else sigma)
    squares, count = reduced(comm, [np.nansum(values**2), np.isfinite(values).sum()])
    return float(np.sqrt(squares / max(count, 1)))


def _component(model: Model, experiment: Any, key: str) -> int:
    given: Any = np.ravel(0 if model.dofs.components == 1 else experiment.component)
    if given.tolist() not in ([part.component] for part in model.dofs.parts if part.is_scalar):
        raise InputError(
            f"{key}.component: a new sensor reads one component of the state, in a Lagrange or DG "
            "space; name one"
        )
    return int(given[0])


def _times(times: Array, fit: Fit | None) -> tuple[Array, float]:
    """Each stands for equally many of a logger's readings, and so many are independent in all."""
    times = times[times > 0]
    middles = [part[len(part) // 2] for part in np.array_split(times, min(_TIMES, len(times)))]
    return np.array(middles), max(len(times) / (fit.correlation_factor if fit else 1.0), 1.0)
