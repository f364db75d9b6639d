"""A set of measurements that share one kind and one noise model, and how the model reads them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.dofs import Dofs
from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import (
    Measurements,
    Observations,
    at_places,
    check_weights,
    stated_sigma,
)
from tgss_fem.fem.sensors import Sensors
from tgss_fem.fem.values import as_numbers
from tgss_fem.parallel import Array, Comm, together
from tgss_fem.physics.noise_keys import NOISE_KEYS, check_stated_noise
from tgss_fem.physics.operator import Channel
from tgss_fem.physics.points import known_positions, moves
from tgss_fem.physics.pointwise import Pointwise, pointwise
from tgss_fem.physics.readings import Calibrated, OfUnknown, Reading, Sampled
from tgss_fem.physics.states import AnyState
from tgss_fem.physics.transient.sampling import Sampling, TimedReading, timed
from tgss_fem.physics.transient.trajectory import Trajectory
from tgss_fem.unknowns.declaration import Observed
from tgss_fem.unknowns.sensors import distinct_positions
from tgss_fem.unknowns.shapes import Shaped
from tgss_fem.unknowns.vector import Unknowns


@dataclass(frozen=True, eq=False)
class Series:
    """An experiment's data, one of its totals, or the direct observations of an unknown.

    The last keys are those of an experiment. Their defaults suit the other two kinds, whose few
    values cannot show their own noise.

    Attributes:
        experiment: The index of the one whose state it reads.
        reading: If the data have times, it has a row for each of their sensors.
        level: What the reading counts the data from.
        relative: The data are the change from the start, plus what the model gives there.
        is_data: It is an experiment's `data`.
        holdout: It is predicted, and not fitted.
    """

    key: str
    experiment: int
    data: Observations
    reading: Reading
    level: float = 0.0
    relative: bool = False
    is_data: bool = False
    holdout: bool = False
    relative_sigma: float | None = None
    outliers: str = "keep"
    noise: str | None = None
    sigma_fixed: bool = True
    correlation: str = "none"

    _samplings: list[Sampling] = field(default_factory=list, init=False, repr=False)

    def sampling(self, comm: Comm) -> Sampling | None:
        """None if the data have no times."""
        if self.data.times is not None and not self._samplings:
            self._samplings.append(Sampling(comm, self.data.times, self.data.sensor))
        return next(iter(self._samplings), None)

    def channel(self, nodes: Nodes, weights: Array) -> Channel:
        sampling, sensors = self.sampling(nodes.comm), self.data.sensors(nodes, weights)
        reading = None if self.reading.is_plain and sampling is None else self.reading
        return Channel(self.experiment, sensors, reading, sampling)

    def timed(self, state: Trajectory) -> TimedReading:
        data, comm = self.data, state.balance.matrix.comm
        sensors = Sensors(data.matrix, data.points, np.ones(len(data.keys)), data.keys)
        return timed(self.reading, sensors, self.sampling(comm), state)

    def values(self, state: AnyState) -> Array:
        """What the model gives for this rank's data, counted from `level`. Collective."""
        if isinstance(state, Trajectory):
            return self.timed(state).values()
        return self.reading.values(state.u)

    @property
    def calibration(self) -> tuple[Pointwise | None, Pointwise | None]:
        """The sensors' gain and bias."""
        reading = self.reading
        return (reading.gain, reading.bias) if isinstance(reading, Calibrated) else (None, None)


def of_experiment(
    index: int, experiment: Any, data: Observations, reading: Reading, level: float = 0.0
) -> Series:
    keys = {name: getattr(experiment, name) for name in NOISE_KEYS}
    keys |= {"is_data": True, "holdout": experiment.holdout}
    return Series(f"experiment[{index + 1}]", index, data, reading, level, **keys)


def keyed(problem: Any) -> dict[str, Any]:
    """The experiments and then the scenarios, by what messages call them. Each has an equation."""
    lists = {"experiment": problem.experiments, "scenario": problem.scenarios}
    return {f"{key}[{n}]": e for key, own in lists.items() for n, e in enumerate(own, start=1)}


def is_number(value: object, number: float) -> bool:
    return isinstance(value, Real) and value == number


def calibrated(
    sampled: Sampled,
    data: Observations,
    dofs: Dofs,
    unknowns: Unknowns[Shaped],
    values: tuple[Any, Any],
    level: float,
    key: str,
) -> Reading:
    """With the sensors' gain and bias, which are the two `values`."""
    if is_number(values[0], 1) and is_number(values[1], 0):
        return sampled
    if is_number(values[0], 0):
        raise InputError(f"{key}.gain is 0, so the sensors read nothing of u; give another")
    places = data.places(dofs.nodes)
    gain, bias = (
        None if is_number(value, plain) else pointwise(value, places, unknowns, f"{key}.{name}")
        for name, value, plain in zip(("gain", "bias"), values, (1, 0), strict=True)
    )
    if gain is not None and sampled.matrix is None:
        sampled = replace(sampled, matrix=places.interpolation)
    return Calibrated(sampled, gain, bias, level)


def of_unknowns(
    dofs: Dofs, unknowns: Unknowns[Shaped], observed: Mapping[str, Any]
) -> list[Series]:
    """The direct observations, by the names of their unknowns. Collective."""
    found = []
    with collecting_faults() as checked:
        for name, given in observed.items():
            with checked():
                found.append(_of_unknown(dofs, unknowns, unknowns[name], given))
    return found


def _of_unknown(dofs: Dofs, unknowns: Unknowns[Shaped], block: Shaped, given: Any) -> Series:
    nodes, key = dofs.nodes, f"{block.key}.observed"
    if not (isinstance(given, Observed) and isinstance(given.data, Measurements)):
        raise InputError(f"{key}: give an Observed that holds Measurements")
    check_stated_noise(given.sigma, given.relative_sigma, key)
    data = at_places(nodes, given.data, stated_sigma(given.sigma, given.relative_sigma), key, None)
    check_weights(nodes, data, given.relative_sigma, key)
    if block.logarithmic and nodes.comm.allreduce(int(np.sum(data.values > 0))) == 0:
        raise InputError(
            f"{key} holds no value above 0, but {block.name} is positive; give its values, and "
            "not their logarithms"
        )
    at_points = pointwise(block.coefficient, data.places(nodes), unknowns, key)
    reading = OfUnknown(dofs, at_points, len(data.values))
    data = replace(data, matrix=reading.by_state(data.values), nodal=data.matrix)
    return Series(key, 0, data, reading, relative_sigma=given.relative_sigma)


def sensor_positions(
    nodes: Nodes, experiments: Mapping[str, Any], uses: Callable[[Any], bool], key: str
) -> Array:
    """Those of the sensors whose gain or bias, and of the point sources whose rate, `uses` an
    unknown. Collective.
    """

    def each_set() -> Iterator[Array]:
        for name, experiment in experiments.items():
            data = experiment.data
            if data is not None and (uses(experiment.gain) or uses(experiment.bias)):
                if not isinstance(data, Measurements):
                    raise InputError(
                        f'{key}.shape is "sensors", but {name}.data is no table of points; give '
                        'Measurements, or shape = "field"'
                    )
                yield _measured_points(nodes, data, name)
            for count, source in enumerate(experiment.points, start=1):
                if uses(source.rate) and not moves(source):
                    yield known_positions(nodes, source, f"{name}.point[{count}]")

    return distinct_positions(nodes, list(each_set()), key)


def _measured_points(nodes: Nodes, data: Measurements, key: str) -> Array:
    """Other faults of the table are reported where it is read."""
    with together(nodes.comm):
        points = np.atleast_1d(as_numbers(data.points, f"{key}.data.points"))
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or points.shape[1] > 3:
            points = np.empty((0, 3))
        elif data.values is not None:
            values = np.atleast_1d(as_numbers(data.values, f"{key}.data.values"))
            if len(values) == len(points):
                points = points[~np.isnan(values).all(axis=tuple(range(1, values.ndim)))]
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])[np.isfinite(points).all(axis=1)]


def check_roles(problem: Any) -> None:
    """Which experiments are fitted, held out, or only solved."""
    for number, each in enumerate(problem.experiments, start=1):
        if not isinstance(each.holdout, bool | np.bool_):
            raise InputError(
                f"experiment[{number}].holdout is {each.holdout!r}; give True or False"
            )
    if all(each.holdout for each in problem.experiments):
        raise InputError(
            "every experiment is held out, so nothing is left to fit; fit one at least"
        )
    for number, each in enumerate(problem.scenarios, start=1):
        if each.name is None:
            raise InputError(f"scenario[{number}].name is missing; give one for quantities to use")
        if each.data is not None or vars(each).get("totals"):
            raise InputError(
                f"scenario[{number}] has data; to have them predicted, make it an experiment with "
                "holdout=True"
            )


def check_labels(problem: Any, units: Mapping[str, object]) -> None:
    """The title, the experiments' names and the `units`, which are given by their keys."""
    names = {f"{key}.name": each.name for key, each in keyed(problem).items()}
    taken: dict[object, str] = {}
    for key, text in {"title": problem.title, **names, **units}.items():
        if text is not None and not (isinstance(text, str) and text.strip()):
            raise InputError(f"{key} is {text!r}; give a text")
        if key in names and text is not None and (first := taken.setdefault(text, key)) != key:
            raise InputError(f"{key} is the same as {first}; give each its own")
