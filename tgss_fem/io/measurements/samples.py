"""Measured values with their points, and where in the file each came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError
from tgss_fem.io.measurements.stamps import Stamps

Floats = NDArray[np.float64]
AXIS_NAMES = "xyz"


def directions(count: int, axes: Sequence[int]) -> Sequence[int]:
    """The axes that so many coordinates stand for: the mesh's own if they are as many."""
    return axes if count == len(axes) else range(count)


@dataclass(frozen=True, kw_only=True, eq=False)
class Samples:
    """Measurements in the order of their file.

    Attributes:
        points: Shape (n, 3), with NaN for a coordinate that the file does not give.
        values: Shape (n,); zeros for a table of sensor positions.
        sigma: The standard deviation of each value, if known.
        missing: How many measurements were left out for lack of a value.
        notes: What the user should know of how the file was read.
        kind: "row", "pixel", "point" or "node".
        positions: Line numbers, flat pixel indices, point numbers or node indices.
        grid_shape: The shape of the array that the pixels are from.
        times, time_unit: In a series, the time of each as a number, and the unit that the file
            states for it.
        stamps: In place of those, the time stamps.
        frames: In a stack, the number of each one's frame, from 0.
    """

    points: Floats
    values: Floats
    sigma: Floats | None = None
    missing: int = 0
    notes: list[str] = field(default_factory=list)
    kind: str
    positions: NDArray[np.int64]
    grid_shape: tuple[int, ...] = ()
    times: Floats | None = None
    time_unit: str | None = None
    stamps: Stamps | None = None
    frames: NDArray[np.int64] | None = None

    def place(self, i: int) -> str:
        """Where sample i is in its file. Nodes count from 0 as in VTK, the others from 1."""
        frame = "" if self.frames is None else f" of frame {self.frames[i] + 1}"
        if self.kind != "pixel":
            return f"{self.kind} {self.positions[i]}{frame}"
        indices = np.unravel_index(self.positions[i], self.grid_shape)
        return f"pixel ({', '.join(str(index + 1) for index in indices)}){frame}"

    def select(self, keep: NDArray[Any]) -> "Samples":
        """The samples where `keep` is true, with their places."""
        names = "points", "values", "sigma", "positions", "times", "frames"
        kept = {name: own[keep] for name in names if (own := getattr(self, name)) is not None}
        return replace(self, stamps=self.stamps and self.stamps.select(keep), **kept)

    def check(self, axes: tuple[int, ...]) -> None:
        """Refuses a value that is infinite, or that lacks its position or its sigma."""
        present = ~np.isnan(self.values)

        def refuse(bad: NDArray[np.bool_], name: str, numbers: Floats, remedy: str) -> None:
            if count := int((bad := bad & present).sum()):
                first = int(bad.argmax())
                state = "missing" if np.isnan(numbers[first]) else f"{numbers[first]:g}"
                others = f" (and in {count - 1:,} more)" if count > 1 else ""
                raise InputError(f"{self.place(first)}: {name} is {state}{others}; {remedy}")

        for axis, coordinate in enumerate(self.points.T):
            bad = ~np.isfinite(coordinate) if axis in axes else np.isinf(coordinate)
            refuse(bad, AXIS_NAMES[axis], coordinate, "give the point's position, or remove it")
        values, sigma = self.values, self.sigma
        refuse(np.isinf(values), "the value", values, "write NaN for a missing measurement")
        if (times := self.times) is not None:
            refuse(~np.isfinite(times), "the time", times, "give it, or remove the row")
        if sigma is not None:
            bad = ~(np.isfinite(sigma) & (sigma > 0))
            refuse(bad, "sigma", sigma, "give a standard deviation > 0 beside every value")
