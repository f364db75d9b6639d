"""When a run ends, why, and which iterate is its result."""

import math
from dataclasses import asdict, dataclass
from enum import StrEnum

from petsc4py import PETSc

from tgss_fem.iteration.equation import Point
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
    StopReason.DISCREPANCY: "The data are fitted to within the noise.",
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
        "The misfit stopped falling above the noise level: sigma is too small, or the model "
        "cannot fit the data. Check sigma, the sources, the boundary conditions and the bounds, "
        "and refine the mesh."
    ),
    StopReason.DIVERGED: (
        "The iteration diverged. Use the adaptive method, or check the start and that sigma is "
        "not too small."
    ),
    StopReason.INTERRUPTED: "The run was interrupted.",
}

_DIVERGENCE = 1e3
# Past a patternless residual, this growth of ‖r‖·‖z − x₀‖ means that noise is being fitted.
_NOISE_FITTING = 3.0


@dataclass
class _Progress:
    first_residual: float = math.nan
    size: float = 0.0
    best_k: int = 0
    best_residual: float = math.inf
    best_score: float = math.inf
    best_is_white: bool = False
    least_price: float = math.inf
    last_gain_k: int = 0
    last_gain_score: float = math.inf


class Stopping(Part):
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

    def observe(self, k: int, point: Point) -> StopReason | None:
        """Take note of z_k; returns a reason to stop that holds whatever the limit is."""
        progress, misfit = self._progress, point.misfit
        distance = self._domain.norm(point.z - self._start)
        if k == 0:
            progress.first_residual = misfit.norm
        progress.size = progress.size or distance
        score = misfit.norm * (1 + distance / progress.size if distance else 1)

        if self._fits_noise(misfit.norm, distance):
            return StopReason.NOISE_FLOOR
        met = misfit.met or (k == 0 and misfit.plausible)
        if met or self._is_better(point, score):
            self.best, progress.best_k, progress.best_score = point.z, k, score
            progress.best_residual, progress.best_is_white = misfit.norm, misfit.white
            progress.least_price = misfit.norm * distance or math.inf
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
        if self._patient:
            self.best, self._progress.best_k = point.z, k
        return StopReason.STEPS_DONE

    def stuck(self) -> StopReason:
        """The reason to give when the run gets no further."""
        return StopReason.NOISE_FLOOR if self._progress.best_is_white else StopReason.STALLED

    def _fits_noise(self, residual: float, distance: float) -> bool:
        progress = self._progress
        if not progress.best_is_white or distance == 0:
            return False
        progress.least_price = min(progress.least_price, residual * distance)
        return min(residual, progress.best_residual) * distance > (
            _NOISE_FITTING * progress.least_price
        )

    def _is_better(self, point: Point, score: float) -> bool:
        progress, misfit = self._progress, point.misfit
        if progress.best_is_white:
            # What removes half of a residual without running away was not noise after all.
            return misfit.norm < progress.best_residual / 2
        return score < progress.best_score or (
            misfit.white and misfit.norm <= progress.best_residual
        )

    def _has_stalled(self, k: int) -> bool:
        progress = self._progress
        if self._exact and (
            self._patient or progress.best_residual < 1e-3 * progress.first_residual
        ):
            return False
        patience = max(300, k // 2) if self._patient else 20
        return k - progress.last_gain_k > patience

    def save(self, snapshot: Snapshot) -> None:
        snapshot.numbers["progress"] = asdict(self._progress)
        snapshot.domain["best"] = self.best.array_r

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        self._progress = _Progress(**snapshot.numbers["progress"])
        self.best = domain.vector(snapshot.domain["best"])
