"""When a run ends, why, and which iterate is its result."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Protocol

from petsc4py import PETSc

from tgss_fem.iteration.equation import Point
from tgss_fem.iteration.noise import Misfit, Understated
from tgss_fem.iteration.snapshot import Part, Snapshot
from tgss_fem.iteration.spaces import Space


class StopReason(StrEnum):
    """What ended a run. Only DISCREPANCY means that it converged."""

    DISCREPANCY = "discrepancy"
    STEPS_DONE = "steps_done"
    MAX_ITERATIONS = "max_iterations"
    NOISE_FLOOR = "noise_floor"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INTERRUPTED = "interrupted"

    @property
    def message(self) -> str:
        """What happened and, unless all is well, what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    StopReason.DISCREPANCY: "The stopping rule is met: the misfit is near the noise level.",
    StopReason.STEPS_DONE: "The asked number of steps ran on exact data.",
    StopReason.MAX_ITERATIONS: (
        "The iteration limit came before the data were fitted to within the noise. "
        "Raise max_iterations, or check that sigma is not too small."
    ),
    StopReason.NOISE_FLOOR: (
        "The residual looks like noise, but larger than stated, and further steps only fit that "
        "noise: sigma is too small. Raise it, or leave it out to have it estimated."
    ),
    StopReason.STALLED: (
        "The misfit stopped falling above the noise level: the model cannot fit the data that "
        "closely. Check the sources and boundary conditions (a flux is positive inwards), the "
        "units and the bounds. If the misfit is near sigma, refine the mesh or raise sigma."
    ),
    StopReason.DIVERGED: (
        "The iteration diverged. Use the adaptive method, or check the start and that sigma is "
        "not too small."
    ),
    StopReason.INTERRUPTED: "The run was interrupted.",
}

_DIVERGENCE = 1e3
# Past a residual that casts doubt on σ, this growth of ‖z − x₀‖ means that noise is being fitted;
# by the degree of doubt.
_NOISE_FITTING = (math.inf, 3.0, 2.2, 1.5)
# The steps that a residual which looks just like noise gets to prove to be signal.
_PROBATION = 4


@dataclass
class _Progress:
    first_residual: float = math.nan
    size: float = 0.0
    best_k: int = 0
    best_residual: float = math.inf
    best_score: float = math.inf
    best_distance: float = 0.0
    best_is_faint: bool = False
    doubt: int = Understated.NO
    doubt_k: int = 0
    doubted: bool = False
    least_signal: float = math.inf
    residual_then: float = math.inf
    faint: bool = False
    last_gain_k: int = 0
    last_gain_score: float = math.inf


class Stopping(Part, ABC):
    """When a run ends, and why. `best` is its result so far, the iterate number `best_k`."""

    best: PETSc.Vec

    @property
    @abstractmethod
    def best_k(self) -> int: ...

    @abstractmethod
    def observe(self, k: int, point: Point) -> StopReason | None:
        """Take note of z_k; returns a reason to stop that holds whatever the limit is."""

    @abstractmethod
    def at_limit(self, k: int, point: Point) -> StopReason | None: ...

    @abstractmethod
    def stuck(self) -> StopReason:
        """The reason to give when no further step can be taken."""


class Settling(Protocol):
    """A step that seeks an optimum, and knows when it is there."""

    @property
    def settled(self) -> bool: ...


class AtOptimum(Stopping):
    """For steps that each improve on the last: the latest iterate is the best."""

    def __init__(self, step: Settling, start: PETSc.Vec, limit: int) -> None:
        self._step, self._limit, self.best, self._k = step, limit, start, 0

    @property
    def best_k(self) -> int:
        return self._k

    def observe(self, k: int, point: Point) -> StopReason | None:
        self.best, self._k = point.z, k
        return StopReason.DISCREPANCY if self._step.settled else None

    def at_limit(self, k: int, point: Point) -> StopReason | None:
        return StopReason.MAX_ITERATIONS if k >= self._limit else None

    def stuck(self) -> StopReason:
        return StopReason.DISCREPANCY if self._step.settled else StopReason.STALLED

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self.best, self._k = (
            domain.vector(snapshot.domain["z"]),
            len(snapshot.numbers["history"]) - 1,
        )


class AtNoiseLevel(Stopping):
    """The noise model's rule, an iteration limit, and watches for divergence and stalling.

    A run that misses its rule returns the iterate with the least score ‖r‖(size + ‖z − x₀‖), where
    `size` is that of a typical x: a smaller residual counts only if x did not run away to get it.

    Args:
        patient: For the paper's methods, whose residuals fall slowly and unevenly.
        exact: The data have no noise, so running to the limit is no failure.
    """

    def __init__(
        self, domain: Space, start: PETSc.Vec, size: float, limit: int, patient: bool, exact: bool
    ) -> None:
        self._domain, self._start, self._limit = domain, start, limit
        self._patient, self._exact = patient, exact
        self._progress = _Progress(size=size)
        self.best = start

    @property
    def best_k(self) -> int:
        return self._progress.best_k

    @property
    def doubted(self) -> bool:
        """Whether some residual looked like noise of over twice the stated size."""
        return self._progress.doubted

    def observe(self, k: int, point: Point) -> StopReason | None:
        progress, misfit = self._progress, point.misfit
        distance = self._domain.norm(point.z - self._start)
        if k == 0:
            progress.first_residual = misfit.norm
        progress.size = progress.size or distance
        score = misfit.norm * (1 + distance / progress.size if distance else 1)

        # If the best iterate is the start itself, the first step sets the scale.
        progress.best_distance = progress.best_distance or distance
        better = self._is_better(misfit, distance, score)
        if not better and distance > _NOISE_FITTING[progress.doubt] * progress.best_distance:
            return self.stuck()
        met = misfit.met or (k == 0 and misfit.plausible) or self._is_chance(misfit)
        if met or better:
            self.best, progress.best_k, progress.best_score = point.z, k, score
            progress.best_residual, progress.best_distance = misfit.norm, distance
            progress.best_is_faint = misfit.faint
            progress.doubt, progress.doubt_k = misfit.understated, k
        elif progress.doubt and misfit.understated > progress.doubt:
            progress.doubt, progress.doubt_k = misfit.understated, k
        progress.doubted |= bool(misfit.understated and misfit.norm > 2 * misfit.noise_norm > 0)
        if met:
            return StopReason.DISCREPANCY
        if score < 0.999 * progress.last_gain_score:
            progress.last_gain_k, progress.last_gain_score = k, score
        if misfit.norm > _DIVERGENCE * progress.first_residual:
            return StopReason.DIVERGED
        return self.stuck() if self._has_stalled(k) else None

    def at_limit(self, k: int, point: Point) -> StopReason | None:
        if k < self._limit:
            return None
        if not self._exact:
            return StopReason.MAX_ITERATIONS
        # In the first steps, stripes may raise the residual while they lower the error.
        if self._patient and k > 20 and point.misfit.norm > self._progress.first_residual:
            return StopReason.DIVERGED
        if self._patient:
            self.best, self._progress.best_k = point.z, k
        return StopReason.STEPS_DONE

    def stuck(self) -> StopReason:
        if self._progress.best_is_faint:
            return StopReason.DISCREPANCY
        return StopReason.NOISE_FLOOR if self._progress.doubt else StopReason.STALLED

    def _is_chance(self, misfit: Misfit) -> bool:
        """Whether a faint pattern outlasted a far greater fall of the residual.

        Then no x can remove it, as when the noise of two experiments pulls in opposite ways.
        """
        progress = self._progress
        if misfit.signal < 0.8 * progress.least_signal:
            progress.least_signal, progress.residual_then = misfit.signal, misfit.norm
            progress.faint = misfit.faint
        fall = progress.residual_then**2 - misfit.norm**2
        return progress.faint and misfit.signal > 0 and fall > 4 * progress.least_signal**2

    def _is_better(self, misfit: Misfit, distance: float, score: float) -> bool:
        progress = self._progress
        if progress.doubt:
            # What is cheap to remove from a patternless residual was not noise after all.
            cost = (distance / progress.best_distance) ** 2 if distance else 1.0
            return misfit.norm * max(cost, 1.0) < progress.best_residual / 2
        return score < progress.best_score or (
            bool(misfit.understated) and misfit.norm <= progress.best_residual
        )

    def _has_stalled(self, k: int) -> bool:
        progress = self._progress
        if self._exact and (
            self._patient or progress.best_residual < 1e-3 * progress.first_residual
        ):
            return False
        if progress.doubt == Understated.CLEARLY:
            return k - progress.doubt_k >= _PROBATION
        patience = max(300, k // 2) if self._patient else 20
        return k - progress.last_gain_k > patience

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["stopping"] = asdict(self._progress)
        snapshot.domain["best"] = self.best.array_r

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self._progress = _Progress(**snapshot.numbers["stopping"])
        self.best = domain.vector(snapshot.domain["best"])
