"""How much of a residual is noise, and how much is signal still to be fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from scipy import special

from tgss_fem.errors import InputError
from tgss_fem.iteration.settings import PAPER_TAU
from tgss_fem.iteration.spaces import Space
from tgss_fem.parallel import Array, Comm, bounding_box, reduced, reduced_together

# The multiscale test's thresholds, in standard deviations. Steps aim at the median of noise, so
# that they reach the stop, which noise alone exceeds on the coarsest scale once in six times.
_AIM, _STOP = 0.0, 1.0
# Noise alone exceeds this about once in 300 times, on all scales together.
_BEYOND_CHANCE = 3.0
# Finer scales get more room, because fitting noise there costs more error in x.
_ROOM_PER_DOUBLING = 0.15
# A residual below this share of the data is rounding and solver error.
RESIDUAL_FLOOR = 1e-9
_MAX_BINS = 70_000
_MAX_DEPTH = 18


@dataclass(frozen=True)
class Misfit:
    """A residual r set against the noise e.

    Attributes:
        norm: ‖r‖.
        noise_norm: δ, the given or estimated ‖e‖.
        signal: A lower estimate of ‖r + e‖, the part of r that a better x can remove.
        met: The stopping rule holds.
        plausible: r is within what chance allows, so the data give no firm reason to leave this x.
        patternless: No scale of r has more energy than the finest, whatever σ is.
        variances: For each group of data, the noise variance seen in r over the assumed one.
    """

    norm: float
    noise_norm: float
    signal: float
    met: bool
    plausible: bool
    patternless: bool = False
    variances: tuple[float, ...] = ()

    @property
    def is_louder_noise(self) -> bool:
        """Whether r has no pattern, although it is over twice the stated noise."""
        return self.patternless and self.norm > 2 * self.noise_norm > 0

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
    """Noise of known norm δ, with the discrepancy principle ‖r‖ ≤ limit (usually τδ).

    Where δ is only the expected norm, noise alone may reach `chance`.
    """

    space: Space
    delta: float
    limit: float
    chance: float = 0.0

    def assess(self, residual: Array) -> Misfit:
        square = float(reduced(self.space.comm, self.space.to_dual(residual) @ residual))
        met = square <= self.limit**2
        signal = math.sqrt(max(square - self.delta**2, 0))
        return Misfit(math.sqrt(square), self.delta, signal, met, met or square <= self.chance**2)

    def averaged(self, space: Space, positions: Sequence[Array], misfit: Misfit) -> Noise:
        # Means of independent errors keep a share of δ² in proportion to their number.
        means, values = reduced(space.comm, [space.weights.size, self.space.weights.size])
        kept = self.delta**2 * means / values
        room = 0.9**2 * (self.limit**2 - self.delta**2)
        return BoundedNoise(space, math.sqrt(kept), math.sqrt(kept + room))


def at_noise_level(space: Space, data: PETSc.Vec, sigma: Array | float) -> BoundedNoise:
    """For independent errors with no positions: ‖r‖² is within one standard deviation of ‖e‖²."""
    shares = space.weights * np.square(sigma)
    mean, spread = reduced(space.comm, [shares.sum(), 2 * shares @ shares])
    limit = math.sqrt(mean + _STOP * math.sqrt(spread))
    chance = math.sqrt(mean + _BEYOND_CHANCE * math.sqrt(spread))
    return BoundedNoise(
        space, math.sqrt(mean), max(limit, RESIDUAL_FLOOR * space.norm(data)), chance
    )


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
        noise = signal = 0.0
        met = plausible = patternless = True
        seen = []
        for bins, group, stated in zip(self._groups, sums, self._variances, strict=True):
            energies = bins.energies(group)
            seen.append(bins.variance(energies))
            noise += bins.count * (seen[-1] if stated is None else stated)
            excess = max(bins.excess(energies, stated, _AIM), 0)
            if bins.excess(energies, None, _STOP) > 0:
                # Aiming at a σ that is too small would fit noise while a pattern still remains.
                patternless, excess = False, min(excess, bins.excess(energies, None, _AIM))
            signal += excess
            met &= bins.excess(energies, stated, _STOP) <= 0
            plausible &= bins.excess(energies, stated, _BEYOND_CHANCE) <= 0
        exact = square <= self._floor**2
        norm, noise_norm, signal = map(math.sqrt, (square, noise, signal))
        return Misfit(
            norm, noise_norm, signal, met or exact, plausible or exact, patternless, tuple(seen)
        )

    def averaged(self, space: Space, positions: Sequence[Array], misfit: Misfit) -> Noise:
        pairs = zip(self._variances, misfit.variances, strict=True)
        return WhiteNoise(space, positions, [max(stated or 0, seen) for stated, seen in pairs])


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
        """This rank's part of Σ w r in each finest bin, followed by Σ w r²."""
        weighted = self._weights * residual
        totals = np.bincount(self._bin, weighted, self._sizes[-2])
        return np.append(totals, weighted @ residual)

    def energies(self, sums: Array) -> Array:
        """T_b at each scale, coarsest first, followed by ‖r‖²."""
        scales = zip(self._all_scales(sums[:-1]), self._bin_weights, strict=True)
        return np.array([*(np.sum(total**2 / weight) for total, weight in scales), sums[-1]])

    def variance(self, energies: Array) -> float:
        """The variance within the finest bins."""
        return max(float(energies[-1] - energies[-2]), 0) / max(self.count - self._sizes[-2], 1)

    def excess(self, energies: Array, variance: float | None, deviations: float) -> float:
        """The most by which a scale's energy exceeds what noise explains."""
        sizes = self._sizes
        level = special.ndtr(deviations + _ROOM_PER_DOUBLING * np.log2(sizes))
        if variance is not None:
            return float(np.max(energies - variance * special.chdtri(sizes, 1 - level)))
        quantiles = sizes * special.fdtri(sizes, max(self.count - sizes[-2], 1), level)
        return float(np.max((energies - self.variance(energies) * quantiles)[:-1]))
