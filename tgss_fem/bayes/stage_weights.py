"""From what the sensors see of each stage of a transient experiment to its readings."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from tgss_fem.parallel import Array


@dataclass(frozen=True, eq=False)
class StageWeights:
    """Datum i is Σ_k weights[instant_i, k] · (what sensor_i sees of the stage read[k]).

    Attributes:
        weights: Dense or sparse.
        instant, sensor: For each of this rank's data, and so with this rank's sensors.
        modes: Orthonormal columns that span every series that a sensor can see, if they are few.
        cells: By the number of sensors, the place of each datum in a table of instants by sensors.
            It is filled on demand, and may be shared by all weights for the same data.
    """

    read: list[int]
    weights: Any
    instant: Array
    sensor: Array
    modes: Array | None = None
    cells: dict[int, Array] = field(default_factory=dict)
    _matrices: dict[int, Any] = field(default_factory=dict, init=False)

    @cached_property
    def in_modes(self) -> "StageWeights":
        """The same with the modes in the place of the stages."""
        assert self.modes is not None
        return replace(self, read=list(range(self.modes.shape[1])), weights=self.modes, modes=None)

    def _cells(self, sensors: int) -> Array | None:
        """None if so few of them hold a datum that it is quicker to make each by itself."""
        if self.weights.shape[0] * sensors > len(self.read) * len(self.instant) / 2:
            return None
        if sensors not in self.cells:
            self.cells[sensors] = self.instant * sensors + self.sensor
        return self.cells[sensors]

    def _matrix(self, sensors: int) -> Any:
        if sensors not in self._matrices:
            own = sparse.csr_array(self.weights)[self.instant]
            columns = own.indices * np.int64(sensors) + np.repeat(self.sensor, np.diff(own.indptr))
            shape = len(self.instant), len(self.read) * sensors
            self._matrices[sensors] = sparse.csr_array((own.data, columns, own.indptr), shape)
        return self._matrices[sensors]

    def combined(self, seen: ArrayLike) -> Array:
        """From (stages, sensors) to the data, or from (stages, rows, sensors) to rows of them."""
        stages, *rows, sensors = (seen := np.asarray(seen)).shape
        own, width = np.moveaxis(seen, -1, 1), int(np.prod(rows))
        if (cells := self._cells(sensors)) is None:
            return np.asarray(self._matrix(sensors) @ own.reshape(stages * sensors, *rows)).T
        table = self.weights @ own.reshape(stages, sensors * width)
        return np.asarray(table.reshape(len(table) * sensors, *rows).take(cells, axis=0)).T

    def transposed(self, data: Array, sensors: int) -> Array:
        stages, (*rows, count), times = len(self.read), data.shape, self.weights.shape[0]
        if (cells := self._cells(sensors)) is None:
            own = (self._matrix(sensors).T @ data.T).reshape(stages, sensors, *rows)
            return np.moveaxis(own, 1, -1)
        result = np.empty((stages, int(np.prod(rows)), sensors))
        for row, values in enumerate(data.reshape(result.shape[1], count)):
            table = np.bincount(cells, values, times * sensors).reshape(times, sensors)
            result[:, row] = self.weights.T @ table
        return result.reshape(stages, *rows, sensors)
