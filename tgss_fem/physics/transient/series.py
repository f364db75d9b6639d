"""A load or a fixed value that was measured over time."""

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A value that is linear in time between its samples. Every rank passes the same.

    Attributes:
        times: They do not fall. One that is given twice is a jump. They must reach from 0 to the
            last reading, to within one of their intervals.
        values: NaN marks a gap, which is bridged.
        factor: A number or a formula that multiplies it, such as a heater's region or an unknown.
    """

    times: ArrayLike
    values: ArrayLike
    factor: float | str = 1.0
