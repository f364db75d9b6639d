"""The unknowns x in the coordinates of the statistical model."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from tgss_fem.bayes.forward import Field, Scalars
from tgss_fem.bayes.jacobians.levels import Level
from tgss_fem.linalg.blocks import transposed_times
from tgss_fem.parallel import Array, Comm, reduced

# The prior standard deviation of a field's mean, in units of the field's scale. For a logarithm it
# admits a start that is wrong by a factor of 400.
_OFFSET_SD = 3.0
# A curved step follows log(1 + change) down to this change, where its slope has grown to 2.5.
_KNEE = -0.6


@dataclass(frozen=True, eq=False)
class Position:
    """A value of the unknowns.

    Attributes:
        fields: h, on this rank's nodes of a level.
        scalars: b, with the prior N(0, 1): the problem's own, then the offset of each field.

    A block of positions has a row for each in both arrays.
    """

    fields: Array
    scalars: Array

    def scaled(self, factor: float) -> "Position":
        return Position(factor * self.fields, factor * self.scalars)

    def plus(self, other: "Position", factor: float = 1.0) -> "Position":
        return Position(self.fields + factor * other.fields, self.scalars + factor * other.scalars)

    def mixed(self, weights: Array) -> "Position":
        """Of a block: the combinations of its rows that the rows of `weights` give."""
        return Position(weights @ self.fields, weights @ self.scalars)


class Coordinates:
    """x = start + sd·b for a scalar, and x = start + sd·b + Ph for a field, cut off at the bounds.

    Only a field with a `free_mean` has an offset.

    Attributes:
        count: The number of constants and zones.
        sds, scales: For each b, the factor on it and a change of x that would be large.
    """

    def __init__(self, comm: Comm, fields: Sequence[Field], scalars: Scalars, start: Array) -> None:
        self.comm, self.fields, self.scalars, self.start = comm, fields, scalars, start
        self.count = len(scalars.mean)
        offsets = [field.free_mean * _OFFSET_SD * field.scale for field in fields]
        self.sds = np.append(scalars.sd, offsets)
        self.scales = np.append(scalars.scale, [field.scale for field in fields])

    def of_scalars(self, values: Array | float) -> Array:
        """The scalars' entries of an array laid out like x, on all ranks."""
        own = np.broadcast_to(values, self.start.shape)[self.scalars.entries]
        return self.comm.bcast(own)

    def change(self, level: Level, change: Position) -> Array:
        """That of this rank's entries of x, for a change of the position."""
        x, amounts = np.zeros(len(self.start)), self.sds * change.scalars
        x[self.scalars.entries] = amounts[: len(self.scalars.entries)]
        each = zip(self.fields, level.prolonged(change.fields), amounts[self.count :], strict=True)
        for field, values, offset in each:
            x[field.entries] = values + offset
        return x

    def gradient(self, level: Level, by_x: Array) -> Position:
        """A gradient by x as one by the position: the transpose of `change`."""
        parts = [by_x[None, field.entries] for field in self.fields]
        pairs = zip(level.supports, parts, strict=True)
        fields = [transposed_times(support.prolongation, part)[0] for support, part in pairs]
        offsets = reduced(self.comm, [part.sum() for part in parts])
        scalars = self.sds * np.append(self.of_scalars(by_x), offsets)
        return Position(np.concatenate([by_x[:0], *fields]), scalars)

    def values(self, level: Level, position: Position) -> Array:
        """This rank's entries of x, before they are cut off."""
        return self.start + self.change(level, position)

    def position(self, level: Level, x: Array) -> Position:
        """The position of any x; on a coarse level, that of its local means."""
        changes = [x[field.entries] - self.start[field.entries] for field in self.fields]
        values = list(self.of_scalars(x) - self.scalars.mean)
        for field, change in zip(self.fields, changes, strict=True):
            mass = field.laplacian.grid.mass
            total, measure = reduced(self.comm, [mass @ change, mass.sum()])
            values.append(total / measure if field.free_mean else 0.0)
            change -= values[-1]
        return Position(level.restricted(changes), values / np.where(self.sds > 0, self.sds, 1))

    def free(self, x: Array, lower: Array | float, upper: Array | float) -> list[Array | None]:
        """Which values of each field are within the bounds; None where all are."""
        inside = (lower <= x) & (x <= upper)
        masks = [inside[field.entries] for field in self.fields]
        return [None if self.comm.allreduce(mask.all(), MPI.LAND) else mask for mask in masks]

    def limits(self, lower: Array | float, upper: Array | float) -> tuple[Array, Array]:
        """The bounds on b."""
        low, high = (
            np.append(
                (self.of_scalars(bound) - self.scalars.mean) / self.scalars.sd,
                np.full(len(self.fields), far),
            )
            for bound, far in ((lower, -np.inf), (upper, np.inf))
        )
        return low, high

    def size(self, level: Level, change: Position) -> float:
        """The largest entry of a change of x, each in units of its scale."""
        amounts = self.sds * change.scalars
        sizes = [0.0, *np.abs(amounts[: self.count]) / self.scalars.scale]
        for field, part, offset in zip(
            self.fields, level.slices, amounts[self.count :], strict=True
        ):
            sizes.append(np.abs(change.fields[part] + offset).max(initial=0) / field.scale)
        return float(reduced(self.comm, max(sizes), MPI.MAX))

    def curved(self, level: Level, change: Position) -> Position:
        """The change of the fields that makes their exponentials change as this one promises.

        An equation is usually closer to linear in a coefficient than in its logarithm.
        """
        fields, scalars = change.fields.copy(), change.scalars.copy()
        for index, (field, part) in enumerate(
            zip(self.fields, level.slices, strict=True), self.count
        ):
            offset = self.sds[index] * scalars[index] / field.scale
            total, offset = _logarithm(fields[part] / field.scale + offset), _logarithm(offset)
            fields[part] = field.scale * (total - offset)
            scalars[index] = field.scale * offset / (self.sds[index] or 1)
        return Position(fields, scalars)


def _logarithm(change: Array) -> Array:
    """log(1 + change), which goes on along its tangent where the change nears −1."""
    return np.log1p(np.maximum(change, _KNEE)) + np.minimum(change - _KNEE, 0) / (1 + _KNEE)
