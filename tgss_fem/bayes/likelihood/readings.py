"""One experiment's readings, and what is known of their noise before any fit."""

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy import special

from tgss_fem.bayes.likelihood.correlation import Correlogram
from tgss_fem.bayes.likelihood.series import SeriesNeighbours
from tgss_fem.bayes.likelihood.whitening import Whitening
from tgss_fem.bayes.tolerances import SIGNIFICANCE
from tgss_fem.linalg.neighbours import Neighbours
from tgss_fem.linalg.sparse import Sparse
from tgss_fem.parallel import Array, Comm, reduced

# No σ is below this share of the data, which is what the PDE's solves are good to.
_SOLVER_ERROR = 1e-7
# Data that scatter by less than this share of the stated σ are mostly synthetic, with no noise at
# all. Fitting them to rounding would take long, and is not what was asked for.
LEAST_OF_STATED = 0.05


class Sigma(StrEnum):
    """What an instrument's σ is worth."""

    STATED = "stated"
    """It is used unless a test rejects it."""
    UNKNOWN = "unknown"
    """Only its ratios count; the factor on it is estimated."""
    FIXED = "fixed"
    """It is used whatever the data show."""


@dataclass(frozen=True)
class Repeats:
    """How the readings of one sensor differ. Variances are in units of σ².

    Attributes:
        of_means: The variance that their scatter alone gives the whitened means.
        within: The part of one reading's variance that the means do not show.
        weight: The variance of a mean over that of one reading, as it was assumed.
    """

    of_means: float = 0.0
    within: float = 0.0
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Readings:
    """Arrays hold this rank's readings. Every method is collective.

    Attributes:
        entries: Their places among this rank's data.
        sigmas: The stated σ of each, or any guess if it is `Sigma.UNKNOWN`.
        neighbours: Their positions and keys.
        instrument: Experiments with the same number share the factor on σ and the correlation.
        sensors: For each, the place of the first reading of the same sensor; None if all differ.
        independent: No correlation is looked for.
        rounding: The step to which they are rounded, or 0.
        least_factor: The least factor on σ² that may be used.
        experiment: Its place in the problem, for messages.
    """

    entries: slice
    values: Array
    sigmas: Array
    neighbours: Neighbours
    sigma: Sigma = Sigma.STATED
    instrument: int = 0
    sensors: Array | None = None
    independent: bool = False
    keep_outliers: bool = False
    rounding: float = 0.0
    least_factor: float = 0.0
    experiment: int = 0

    @classmethod
    def examined(
        cls,
        entries: slice,
        values: Array,
        sigmas: Array,
        neighbours: Neighbours,
        sigma: Sigma,
        has_fields: bool,
        **others: Any,
    ) -> "Readings":
        """With their rounding found, and with σ kept from becoming too small.

        Without fields, a σ below the stated one would not change the estimate, only narrow its
        intervals. So it is never used.
        """
        sums = reduced(neighbours.comm, [values @ values, sigmas @ sigmas])
        precision = _SOLVER_ERROR * math.sqrt((sums[0] or sums[1]) / neighbours.count)
        least = precision**2 * neighbours.count / sums[1]
        if sigma != Sigma.UNKNOWN:
            least = max(min(least, 1), LEAST_OF_STATED**2 if has_fields else 1)
            sigmas = np.maximum(sigmas, precision)
        rounding = rounding_step(neighbours, values)
        others |= {"rounding": rounding, "least_factor": float(least)}
        return cls(entries, values, sigmas, neighbours, sigma, **others)

    @property
    def comm(self) -> Comm:
        return self.neighbours.comm

    @property
    def series(self) -> SeriesNeighbours | None:
        """Their order in time, if they have times."""
        return self.neighbours if isinstance(self.neighbours, SeriesNeighbours) else None

    @cached_property
    def across(self) -> Correlogram:
        """That of the sensors in space. In a series, `correlogram` runs along each of them."""
        return Correlogram(self.series.sensors) if self.series else self.correlogram

    @cached_property
    def typical_sigma(self) -> float:
        """The root mean square of σ."""
        return math.sqrt(reduced(self.comm, self.sigmas @ self.sigmas) / self.neighbours.count)

    @cached_property
    def distinct(self) -> Array:
        """The places of each sensor's first reading."""
        return np.arange(len(self.values)) if self.sensors is None else np.unique(self.sensors)

    @cached_property
    def correlogram(self) -> Correlogram:
        near, own = self.neighbours, self.distinct
        if self.sensors is not None:
            near = Neighbours(self.comm, near.positions[own], near.keys[own])
        return Correlogram(near)

    @cached_property
    def rounding_factor(self) -> float:
        """The variance of the rounding alone, in units of σ²."""
        weight = reduced(self.comm, np.sum(self.sigmas**-2.0)) / self.neighbours.count
        return float(self.rounding**2 / 12 * weight)

    def averaged(self, kept: Array) -> tuple[Whitening, Repeats]:
        """The whitening for the readings that are `kept`, if different sensors are independent.

        A sensor's m readings share the part ρ of their variance, so their mean has the variance
        σ²(ρ + (1 − ρ)/m). That mean is all that they say of the unknowns, and their scatter about
        it gives 1 − ρ. With no stated σ, ρ is taken as 1.
        """
        weights, keys, sensors = kept / self.sigmas**2, self.neighbours.keys, self.sensors
        if sensors is None:
            return Whitening.of(None, np.sqrt(weights), keys), Repeats()
        totals, counts = (np.bincount(sensors, each, len(kept)) for each in (weights, kept))
        shares = np.divide(weights, totals[sensors], out=np.zeros(len(kept)), where=kept)
        deviations = self.values - np.bincount(sensors, shares * self.values, len(kept))[sensors]
        sums = (
            weights @ deviations**2,
            kept.sum(),
            np.sum(counts > 0),
            np.sum(1 / counts[counts > 0]),
        )
        square, readings, means, reciprocals = reduced(self.comm, sums)
        jitter, shared = square / max(readings - means, 1), 1.0
        if self.sigma != Sigma.UNKNOWN:
            shared = (1 - jitter) * (square < special.chdtri(readings - means, 1 - SIGNIFICANCE))
        first = self.comm.exscan(len(kept)) or 0
        members = Sparse.from_rows(self.comm, first + sensors[:, None], shares[:, None], len(kept))
        roots = np.sqrt(totals / (1 + shared * np.maximum(counts - 1, 0)))
        share = reciprocals / means
        weight = shared + (1 - shared) * share
        repeats = Repeats(jitter * share / weight, jitter * (1 - share), weight)
        return Whitening.of(members.mat.transpose(PETSc.Mat()), roots, keys), repeats


def repeated_sensors(comm: Comm, signatures: Array, keys: Array) -> Array | None:
    """`Readings.sensors`, for a row of numbers that is equal only for readings of one sensor."""
    order = np.lexsort((keys, *signatures.T))
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = np.diff(signatures[order], axis=0).any(axis=1)
    if not comm.allreduce(np.sum(~starts)):
        return None
    sensors = np.empty_like(order)
    sensors[order] = order[starts][np.cumsum(starts) - 1]
    return sensors


def rounding_step(neighbours: Neighbours, values: Array) -> float:
    """The step to which all values are rounded, or 0."""
    levels = np.unique(neighbours.sampled(values))
    if len(gaps := np.diff(levels)) < 5:  # so few may share a step by chance
        return 0.0
    decade = 10.0 ** math.floor(math.log10(gaps.min()) + 1e-6)
    for step in (gaps.min(), decade, decade / 10):
        if np.abs(gaps / step - np.round(gaps / step)).max() < 0.01:
            return float(step)
    return 0.0
