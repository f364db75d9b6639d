"""The error in time: how it is estimated, and how fine a scheme the data ask for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tgss_fem.parallel import Array, Comm, reduced
from tgss_fem.physics.operator import DataLinearization
from tgss_fem.physics.states import AnyState, Physics
from tgss_fem.physics.transient.scheme import Accuracy, Scheme
from tgss_fem.physics.transient.shifts import LEAST_TOLERANCE
from tgss_fem.physics.transient.trajectory import Trajectory
from tgss_fem.unknowns.vector import Values

# The error's root mean square is kept below the first share of σ. In all of an experiment's data
# together it is kept below the second, and then moves no estimate by more standard deviations.
_OF_SIGMA, _IN_ALL = 0.03, 0.3
# Beyond 10⁵ readings that is not pursued: no instrument is free of bias to this share of its noise.
_LEAST_OF_SIGMA = 1e-3
# It is not pursued below this share of the data, which only exact ones would ask for.
_LEAST_ERROR = 1e-6
# Until σ is estimated, it is taken to be this share of the data.
_USUAL_NOISE = 0.01
# Without data, it is kept below this share of how much u changes.
_WITHOUT_DATA = 1e-4
# More steps are not asked for: with their derivatives, they take minutes on the smallest mesh.
_MOST_STEPS = 2_000
# A scheme is refined for this share of the error that is allowed, so that once is enough.
_MARGIN = 0.5


@dataclass(frozen=True)
class TimeError:
    """The estimated error in time of one experiment's readings.

    Attributes:
        rms: Its root mean square, in the units of the data.
        over_sigma: The same with each reading's in units of its σ; None for exact data.
        method, count: "shifts" or "steps", and how many there are.
    """

    rms: float
    over_sigma: float | None
    method: str
    count: int


def _finer(accuracy: Accuracy) -> Accuracy:
    """So much that little of the shifts' error remains, and a quarter of the steps'."""
    return replace(accuracy, tolerance=accuracy.tolerance / 10, spare=2, steps=2 * accuracy.steps)


def _extrapolated(scheme: Scheme, difference: Array) -> Array:
    return difference * (4 / 3 if scheme.method == "steps" else 1)


def errors(at: DataLinearization) -> dict[int, Array]:
    """What exact time would add to the data of each channel that reads a trajectory. Collective."""
    if at.timed and at.time_errors is None:
        finer = DataLinearization(at.operator, at.values, _finer(at.accuracy))
        parts = at.operator.split(finer.value.array_r - at.value.array_r)
        at.time_errors = {i: _extrapolated(t.state.scheme, parts[i]) for i, t in at.timed.items()}
        at.operator.physics.unknowns.assign(at.values)
    return at.time_errors or {}


def _rms(comm: Comm, values: Array) -> float:
    square, count = reduced(comm, [np.sum(values**2), values.size])
    return math.sqrt(square / count)


def summary(at: DataLinearization, index: int, sigmas: Array | None) -> TimeError:
    """That of one transient channel."""
    error = errors(at)[index]
    comm, scheme = at.operator.domain.comm, at.timed[index].state.scheme
    ratio = None if sigmas is None else _rms(comm, error / sigmas)
    return TimeError(_rms(comm, error), ratio, scheme.method, scheme.count)


def refined_for_data(at: DataLinearization, sigmas: Array) -> bool:
    """Make the schemes as fine as readings with these σ need; returns whether that changed F."""
    comm, excesses, split = at.operator.domain.comm, [], at.operator.split
    for index, error in errors(at).items():
        own, values = split(sigmas)[index], split(at.value.array_r)[index]
        allowed = min(_OF_SIGMA, _IN_ALL / math.sqrt(comm.allreduce(len(own))))
        allowed = max(allowed, _LEAST_OF_SIGMA, _LEAST_ERROR * _rms(comm, values / own))
        excesses.append((at.timed[index].state.scheme, _rms(comm, error / own) / allowed))
    return _refined(at.operator.physics, at.accuracy, excesses)


def refined_for_start(
    at: DataLinearization, data: Array, stated: Sequence[bool], exact: bool
) -> bool:
    """The same before a fit, where the weights of the `stated` channels are their 1/σ²."""
    if not at.timed:
        return False
    comm, split, sigmas = at.operator.domain.comm, at.operator.split, []
    each = zip(at.operator.channels, split(at.value.array_r), split(data), stated, strict=True)
    for channel, values, measured, known in each:
        size = _rms(comm, measured) or 1.0
        own = channel.sensors.weights**-0.5 if known else np.full(len(values), size)
        own *= 1.0 if known else _LEAST_ERROR if exact else _USUAL_NOISE
        # A start whose values are far too large has an error that is so too.
        sigmas.append(own * max(_OF_SIGMA * _rms(comm, values) / size, 1))
    return refined_for_data(at, np.concatenate(sigmas))


def _refined(physics: Physics, used: Accuracy, excesses: Sequence[tuple[Scheme, float]]) -> bool:
    """For schemes whose errors are so many times too large."""
    tolerance, steps = used.tolerance, used.steps
    for scheme, excess in excesses:
        if excess > 1 and scheme.method == "shifts":
            tolerance = min(tolerance, max(_MARGIN * used.tolerance / excess, LEAST_TOLERANCE))
        elif excess > 1:
            growth = min(math.sqrt(excess / _MARGIN), _MOST_STEPS / scheme.count)
            steps = max(steps, math.floor(used.steps * growth + (1 - _MARGIN)))
    now = physics.solves.accuracy
    wanted = replace(now, tolerance=min(now.tolerance, tolerance), steps=max(now.steps, steps))
    physics.solves.accuracy = wanted
    return wanted != used


def accurately(physics: Physics, values: Values) -> list[AnyState]:
    """The states of all experiments, each with an error in time that is small beside its change.
    Collective.
    """
    # A flow feels the fast modes more than u does, and a few more shifts cost little.
    physics.solves.accuracy = Accuracy(tolerance=_WITHOUT_DATA / 4)
    states = physics.at(values)
    while any(isinstance(state, Trajectory) for state in states):
        used, excesses = physics.solves.accuracy, []
        for state, finer in zip(states, physics.at(values, accuracy=_finer(used)), strict=True):
            if isinstance(state, Trajectory) and isinstance(finer, Trajectory):
                comm, times = state.balance.matrix.comm, state.evolution.times
                times = times[np.unique(np.geomspace(1, len(times), 30).astype(int) - 1)]
                u = finer.at(times)
                error = _rms(comm, _extrapolated(state.scheme, u - state.at(times)))
                allowed = _WITHOUT_DATA * _rms(comm, u - state.stages[0])
                allowed = max(allowed, _LEAST_ERROR**2 * _rms(comm, u), math.ulp(0))
                excesses.append((state.scheme, error / allowed))
        if not _refined(physics, used, excesses):
            break
        states = physics.at(values)
    return states
