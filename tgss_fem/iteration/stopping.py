"""When a run ends, why, and which iterate is its result."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Protocol

from petsc4py import PETSc

from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.noise import Misfit
from tgss_fem.iteration.protocols import StoppingRule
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
        """What happened, in general. A result's own `message` says more."""
        return _MESSAGES[self]


_MESSAGES = {
    StopReason.DISCREPANCY: "The stopping rule is met.",
    StopReason.STEPS_DONE: "The asked number of steps ran on exact data.",
    StopReason.MAX_ITERATIONS: (
        "The iteration limit came before the run was finished. Raise max_iterations."
    ),
    StopReason.NOISE_FLOOR: (
        "The residual looks like noise, but larger than stated: sigma is too small, or else the "
        "model lacks something that leaves no pattern."
    ),
    StopReason.STALLED: "The misfit stopped falling above the noise level.",
    StopReason.DIVERGED: (
        "The iteration diverged. Use the adaptive method, or check the start and that sigma is "
        "not too small."
    ),
    StopReason.INTERRUPTED: "The run was interrupted.",
}

# A run has diverged when its residual is this many times the first.
_DIVERGENCE = 1e3
# It has stalled when its score has not fallen by this share for so many steps. The paper's methods
# are slow and uneven, and get half of all their steps if that is more.
_GAIN, _PATIENCE, _PAPERS_PATIENCE = 1e-3, 20, 300


@dataclass
class _Progress:
    """Attributes:
    size: That of a typical x.
    best_k, best_score, best_residual, best_plausible, best_patternless: Of the best iterate.
    doubted: Some residual had no pattern while it was over twice the stated noise.
    last_gain_k, last_gain_score: Of the last iterate that lowered the score notably.
    model_error: The norm of F's own error, if the best residual was accepted as within it.
    """

    first_residual: float = math.nan
    size: float = 0.0
    best_k: int = 0
    best_score: float = math.inf
    best_residual: float = math.inf
    best_plausible: bool = False
    best_patternless: bool = False
    doubted: bool = False
    last_gain_k: int = 0
    last_gain_score: float = math.inf
    model_error: float = 0.0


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


class NoiseRule(Part):
    """The built-in `StoppingRule`: that of the noise model. A start needs only to be plausible."""

    def is_met(self, equation: Equation, k: int, point: Point) -> bool:
        return point.misfit.met or (k == 0 and point.misfit.plausible)


class AtNoiseLevel(Stopping):
    """A stopping rule, an iteration limit, and watches for divergence and stalling.

    A run that misses its rule returns the iterate with the least score ‖r‖(size + ‖z − x₀‖), where
    `size` is that of a typical x: a smaller residual counts only if x did not run away to get it.

    Args:
        rule: With any but the `NoiseRule`, the noise has no say, and no run counts as stalled.
        patient: For the paper's methods, whose residuals fall slowly and unevenly.
        exact: The data have no noise, so running to the limit is no failure.
    """

    def __init__(
        self,
        equation: Equation,
        rule: StoppingRule,
        start: PETSc.Vec,
        size: float,
        limit: int,
        patient: bool,
        exact: bool,
    ) -> None:
        self._equation, self._domain, self._rule = equation, equation.domain, rule
        self._start, self._limit, self._patient, self.exact = start, limit, patient, exact
        self._by_noise = isinstance(rule, NoiseRule)
        self._progress = _Progress(size=size)
        self.best = start

    @property
    def best_k(self) -> int:
        return self._progress.best_k

    @property
    def doubted(self) -> bool:
        """Whether some residual looked like noise of over twice the stated size."""
        return self._progress.doubted

    @property
    def model_error(self) -> float:
        return self._progress.model_error

    def accept(self, model_error: float) -> None:
        """The signal in the best residual is within this error of F, so a run may end there."""
        self._progress.model_error = model_error

    def score(self, point: Point) -> float:
        distance = self._domain.norm(point.z - self._start)
        self._progress.size = self._progress.size or distance
        return point.misfit.norm * (1 + distance / self._progress.size if distance else 1)

    def observe(self, k: int, point: Point) -> StopReason | None:
        progress, misfit, score = self._progress, point.misfit, self.score(point)
        if k == 0:
            progress.first_residual = misfit.norm

        met = self._rule.is_met(self._equation, k, point)
        if met or self._is_better(misfit, score):
            self.best, progress.best_k, progress.best_score = point.z, k, score
            progress.best_residual, progress.best_plausible = misfit.norm, misfit.plausible
            progress.best_patternless = misfit.patternless
        progress.doubted |= misfit.is_louder_noise
        if met:
            return StopReason.DISCREPANCY
        if score < (1 - _GAIN) * progress.last_gain_score:
            progress.last_gain_k, progress.last_gain_score = k, score
        if misfit.norm > _DIVERGENCE * progress.first_residual:
            return StopReason.DIVERGED
        return self.stuck() if self._by_noise and self._has_stalled(k) else None

    def at_limit(self, k: int, point: Point) -> StopReason | None:
        if k < self._limit:
            return None
        if not (self.exact and self._by_noise):
            return StopReason.MAX_ITERATIONS
        # In the first steps, stripes may raise the residual while they lower the error.
        if self._patient and k > _PATIENCE and point.misfit.norm > self._progress.first_residual:
            return StopReason.DIVERGED
        if self._patient:
            self.best, self._progress.best_k = point.z, k
        return StopReason.STEPS_DONE

    def stuck(self) -> StopReason:
        if not self._by_noise:
            return StopReason.STALLED
        if self._progress.best_plausible or self._progress.model_error:
            return StopReason.DISCREPANCY
        return StopReason.NOISE_FLOOR if self._progress.best_patternless else StopReason.STALLED

    def _is_better(self, misfit: Misfit, score: float) -> bool:
        """The first residual to pass a test beats all that failed it; else the score decides."""
        progress = self._progress
        passed = misfit.plausible, misfit.patternless and misfit.norm <= progress.best_residual
        before = progress.best_plausible, progress.best_patternless
        return passed > before or (score < progress.best_score and passed[0] >= before[0])

    def _has_stalled(self, k: int) -> bool:
        progress = self._progress
        if self.exact and (
            self._patient or progress.best_residual < _GAIN * progress.first_residual
        ):
            return False
        patience = max(_PAPERS_PATIENCE, k // 2) if self._patient else _PATIENCE
        return k - progress.last_gain_k > patience

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["stopping"] = asdict(self._progress)
        snapshot.domain["best"] = self.best.array_r

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self._progress = _Progress(**snapshot.numbers["stopping"])
        self.best = domain.vector(snapshot.domain["best"])
