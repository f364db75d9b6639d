"""How much of a residual is noise, and how much is signal still to be fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from scipy import special

from tgss_fem.errors import InputError
from tgss_fem.iteration.settings import PAPER_TAU
from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array, Comm, bounding_box, reduced, reduced_together

# Thresholds of the multiscale test, in standard deviations. Steps aim below the stop so that they
# reach it, and finer scales get more room because fitting noise there costs more error in x.
_AIM, _STOP, _PLAUSIBLE = 0.0, 1.0, 3.0
_ROOM_PER_DOUBLING = 0.15
# With fewer data than this, a signal often passes for noise.
_MANY = 100
# A residual below this share of the data is rounding and solver error.
RESIDUAL_FLOOR = 1e-9
_MAX_BINS = 70_000
_MAX_DEPTH = 18


class Understated(IntEnum):
    """Whether σ is too small, judging by one residual."""

    NO = 0
    MAYBE = 1
    LIKELY = 2
    CLEARLY = 3


@dataclass(frozen=True)
class Misfit:
    """A residual r set against the noise e.

    Attributes:
        norm: ‖r‖.
        noise_norm: δ, the given or estimated ‖e‖.
        signal: A lower estimate of ‖r + e‖, the part of r that a better x can remove.
        met: The stopping rule holds.
        plausible: A looser rule holds: the data give no firm reason to leave this x.
        faint: What keeps the rule from holding is small beside the noise.
        understated: How much r looks like noise that is larger than stated.
        variances: For each group of data, the noise variance seen in r over the assumed one.
    """

    norm: float
    noise_norm: float
    signal: float
    met: bool
    plausible: bool
    faint: bool = False
    understated: Understated = Understated.NO
    variances: tuple[float, ...] = ()

    def is_noise(self, count: int) -> bool:
        """Whether r, of so many entries, is noise alone. The paper's rule accepts τ times that."""
        within = self.norm**2 <= (1 + 4 * math.sqrt(2 / count)) * self.noise_norm**2
        return self.plausible and (within or self.noise_norm == 0)


class Noise(Protocol):
    def assess(self, residual: Array) -> Misfit:
        """Judge a residual from this rank's entries, with one reduction."""

    def averaged(self, space: Space, positions: Sequence[Array], misfit: Misfit) -> "Noise":
        """The noise in means of the data over small patches, which `space` weights."""


@dataclass(frozen=True)
class BoundedNoise:
    """Noise of known norm δ, with the discrepancy principle ‖r‖ ≤ limit (usually τδ)."""

    space: Space
    delta: float
    limit: float

    def assess(self, residual: Array) -> Misfit:
        square = float(reduced(self.space.comm, self.space.to_dual(residual) @ residual))
        met = square <= self.limit**2
        signal = math.sqrt(max(square - self.delta**2, 0))
        return Misfit(math.sqrt(square), self.delta, signal, met, met)

    def averaged(self, space: Space, positions: Sequence[Array], misfit: Misfit) -> Noise:
        # Means of independent errors keep a share of δ² in proportion to their number.
        means, values = reduced(space.comm, [space.weights.size, self.space.weights.size])
        kept = self.delta**2 * means / values
        room = 0.9**2 * (self.limit**2 - self.delta**2)
        return BoundedNoise(space, math.sqrt(kept), math.sqrt(kept + room))


def discrepancy(space: Space, data: PETSc.Vec, delta: float, tau: float | None) -> BoundedNoise:
    """The rule ‖r‖ ≤ τδ."""
    if not 0 <= delta < math.inf:
        raise InputError(f"noise_norm: {delta!r} is not valid; give a number ≥ 0")
    floor = RESIDUAL_FLOOR * space.norm(data)
    return BoundedNoise(space, delta, max((tau or PAPER_TAU) * delta, floor))


class WhiteNoise:
    """Independent errors at known positions, in a space whose weights are 1/σ².

    For noise alone, the energy T_b = Σ (Σ_bin w r)²/(Σ_bin w) of the means over b bins is χ² with b
    degrees of freedom. A smooth remnant of signal shows in the coarse bins long before it shows in
    ‖r‖. The rule is met when no scale exceeds its quantile; the largest excess estimates the
    signal. Where σ is known only up to a factor, the variance within the finest bins gives that
    factor and F quantiles replace the χ² ones.

    Args:
        space: The data space.
        positions: For each group of data, in the order of the entries, this rank's positions.
        variances: For each group, the variance in units of 1/weight, or None to estimate it.
        floor: A residual norm that counts as zero.
    """

    def __init__(
        self,
        space: Space,
        positions: Sequence[Array],
        variances: Sequence[float | None],
        floor: float = 0.0,
    ) -> None:
        self._space, self._variances, self._floor = space, variances, floor
        self._splits = np.cumsum([len(group) for group in positions])[:-1]
        weights = np.split(space.weights, self._splits)
        self._groups = [
            _NestedBins(space.comm, *group) for group in zip(positions, weights, strict=True)
        ]

    def assess(self, residual: Array) -> Misfit:
        pieces = zip(self._groups, np.split(residual, self._splits), strict=True)
        sums = reduced_together(self._space.comm, *(bins.sums(piece) for bins, piece in pieces))
        square = sum(float(group[-1]) for group in sums)
        if not math.isfinite(square):
            return Misfit(square, math.nan, square, False, False)
        noise = signal = beyond = 0.0
        met = plausible = True
        seen, verdicts = [], []
        for bins, group, told in zip(self._groups, sums, self._variances, strict=True):
            energies = bins.energies(group)
            seen.append(bins.variance(energies))
            noise += bins.count * (seen[-1] if told is None else told)
            excess = max(bins.excess(energies, told, _AIM), 0)
            beyond += excess
            if patterned := bins.excess(energies, None, _STOP) > 0:
                # Aiming at a σ that is too small would fit noise while a pattern still remains.
                excess = min(excess, bins.excess(energies, None, _AIM))
            signal += excess
            plausible &= bins.excess(energies, told, _PLAUSIBLE) <= 0
            if bins.excess(energies, told, _STOP) > 0:
                met = False
                verdicts.append(Understated.NO if patterned else bins.understated(group, told or 0))
        exact = square <= self._floor**2
        return Misfit(
            math.sqrt(square),
            math.sqrt(noise),
            math.sqrt(signal),
            met or exact,
            plausible or exact,
            faint=plausible or beyond < 0.1**2 * noise,
            understated=min(verdicts, default=Understated.NO),
            variances=tuple(seen),
        )

    def averaged(self, space: Space, positions: Sequence[Array], misfit: Misfit) -> Noise:
        pairs = zip(self._variances, misfit.variances, strict=True)
        return WhiteNoise(space, positions, [max(told or 0, seen) for told, seen in pairs])


class _NestedBins:
    """Cubes that halve in size from one around all positions, while they hold 1.5 or more each."""

    def __init__(self, comm: Comm, positions: Array, weights: Array) -> None:
        self._weights = weights
        self.count = comm.allreduce(len(positions))
        low, high = bounding_box(comm, positions)
        # The inset keeps points of a regular grid off the edges, where rounding would decide.
        unit = (positions - low).T * ((1 - 1e-6) / ((high - low).max() or 1)) + 0.31e-6
        grid = (unit * 2**_MAX_DEPTH).astype(np.int32)
        self._bin = np.zeros(len(positions), dtype=np.int64)
        self._parents: list[Array] = []
        sizes, children = [1], 2 ** len(grid)
        for bit in reversed(range(_MAX_DEPTH)):
            child = self._bin * children + sum(((x >> bit) & 1) << i for i, x in enumerate(grid))
            used = reduced(comm, np.bincount(child, minlength=sizes[-1] * children)) > 0
            if used.sum() > min(0.67 * self.count, _MAX_BINS):
                break
            if used.sum() > sizes[-1]:
                self._bin = (np.cumsum(used) - 1)[child]
                self._parents.append(np.flatnonzero(used) // children)
                sizes.append(int(used.sum()))
        self._sizes = np.array([*sizes, self.count])
        finest = reduced(comm, np.bincount(self._bin, weights, minlength=sizes[-1]))
        self._bin_weights = self._all_scales(finest)

    def _all_scales(self, finest: Array) -> list[Array]:
        scales = [finest]
        for parent in reversed(self._parents):
            scales.insert(0, np.bincount(parent, scales[0]))
        return scales

    def sums(self, residual: Array) -> Array:
        """This rank's part of Σ w r in each finest bin, followed by Σ (w r²)² and Σ w r²."""
        weighted = self._weights * residual
        squares = weighted * residual
        totals = np.bincount(self._bin, weighted, self._sizes[-2])
        return np.append(totals, [squares @ squares, squares.sum()])

    def energies(self, sums: Array) -> Array:
        """T_b at each scale, coarsest first, followed by ‖r‖²."""
        scales = zip(self._all_scales(sums[:-2]), self._bin_weights, strict=True)
        return np.array([*(np.sum(total**2 / weight) for total, weight in scales), sums[-1]])

    def variance(self, energies: Array) -> float:
        """The variance within the finest bins."""
        return max(float(energies[-1] - energies[-2]), 0) / max(self.count - self._sizes[-2], 1)

    def understated(self, sums: Array, variance: float) -> Understated:
        """The verdict on a residual that has no pattern, yet is too large for this variance."""
        fourth, second = sums[-2:] / self.count
        if self.count < _MANY:
            return Understated.MAYBE
        # What is left of a signal gathers at edges and peaks, so its kurtosis is above 3.
        even = fourth < (3 + max(2 * math.sqrt(24 / self.count), 0.3)) * second**2
        return Understated.CLEARLY if even and second > 2 * variance else Understated.LIKELY

    def excess(self, energies: Array, variance: float | None, deviations: float) -> float:
        """The most by which a scale's energy exceeds what noise explains."""
        sizes = self._sizes
        level = special.ndtr(deviations + _ROOM_PER_DOUBLING * np.log2(sizes))
        if variance is not None:
            return float(np.max(energies - variance * special.chdtri(sizes, 1 - level)))
        quantiles = sizes * special.fdtri(sizes, max(self.count - sizes[-2], 1), level)
        return float(np.max((energies - self.variance(energies) * quantiles)[:-1]))
