"""Measured values with their points, and where in the file each came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from tgss_fem.errors import InputError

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
    """

    points: Floats
    values: Floats
    sigma: Floats | None = None
    missing: int = 0
    notes: list[str] = field(default_factory=list)
    kind: str
    positions: NDArray[np.int64]
    grid_shape: tuple[int, ...] = ()

    def place(self, i: int) -> str:
        """Where sample i is in its file. Nodes count from 0 as in VTK, the others from 1."""
        if self.kind != "pixel":
            return f"{self.kind} {self.positions[i]}"
        indices = np.unravel_index(self.positions[i], self.grid_shape)
        return f"pixel ({', '.join(str(index + 1) for index in indices)})"

    def select(self, keep: NDArray[np.bool_]) -> "Samples":
        """The samples where `keep` is true, with their places."""
        return replace(
            self,
            points=self.points[keep],
            values=self.values[keep],
            sigma=None if self.sigma is None else self.sigma[keep],
            positions=self.positions[keep],
        )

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
        if sigma is not None:
            bad = ~(np.isfinite(sigma) & (sigma > 0))
            refuse(bad, "sigma", sigma, "give a standard deviation > 0 beside every value")
