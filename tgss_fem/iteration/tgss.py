"""The method `tgss`: the paper's projection on stripes, with widths that suit real noise.

Independent noise is nearly orthogonal to the signal s that is left in r, and so to the error of the
linear model. The stripe of u = F′(z)*r thus needs only the half-width ‖r‖² − (1 − η)s², about
δ² + ηs². With no noise that is the paper's η‖r‖², and with noise the steps go on until s = 0.
"""

import math
from dataclasses import asdict, dataclass
from typing import Protocol

from petsc4py import PETSc

from tgss_fem.errors import SolveError
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.protocols import Momentum, Move
from tgss_fem.iteration.settings import PAPER_ETA
from tgss_fem.iteration.snapshot import Snapshot
from tgss_fem.iteration.spaces import Space
from tgss_fem.iteration.steps import BLOW_UP, TRIALS
from tgss_fem.iteration.stopping import AtNoiseLevel
from tgss_fem.iteration.stripes import StripeStep

# At η = 1 the stripe holds z itself, and the run would stand still.
_MOST_ETA = 0.9
# The signal's estimate wavers, so fewer steps say nothing of the pace.
_LEAST_PATIENCE = 10
# A residual that keeps this share over as many steps again as came before has levelled off.
_LEVELLED = 0.9


class Remedies(Protocol):
    """What a problem can offer a run that has become slow."""

    def model_error(self, point: Point) -> float:
        """The norm of F's own error there; it may be 0 if that is far below the signal."""

    def roughen(self, times: int) -> None:
        """Give the domain an inner product that smooths less, the more `times` there are."""


@dataclass
class _State:
    """Attributes:
    k: The number of steps taken.
    halved_k, halved_signal: When the signal last halved, or was found slow; and what it was.
    slow_residual: The best ‖r‖ when the run was last found slow.
    roughenings: How often the inner product has been changed.
    """

    eta: float
    k: int = 0
    least_residual: float = math.inf
    halved_k: int = 0
    halved_signal: float = math.inf
    slow_residual: float = math.inf
    roughenings: int = 0


@dataclass
class Damped:
    """Another rule's λ times 1 − η, as momentum carries on a move that the linear model chose."""

    rule: Momentum
    step: "TgssStep"

    def weight(self, move: Move) -> float:
        return (1 - self.step.measured_eta) * self.rule.weight(move)


class TgssStep(StripeStep):
    """A projection on such stripes. It is no longer than `size` plus the way from the start.

    With momentum the signal falls at least as 1/k. The run is slow if that has not halved in the
    later half of its steps. It then ends if what is left may be chance, the model's own error, or
    louder noise.

    Args:
        eta: None to have it measured.
        watch: It knows the best iterate. None if the user's rule alone may end the run.
    """

    def __init__(
        self,
        eta: float | None,
        directions: int,
        start: PETSc.Vec,
        size: float,
        watch: AtNoiseLevel | None,
        remedies: Remedies | None,
    ) -> None:
        super().__init__(PAPER_ETA if eta is None else eta, directions)
        self._measures, self._state = eta is None, _State(self.eta)
        self._start, self._size, self._watch, self._remedies = start, size, watch, remedies

    def half_width(self, point: Point) -> float:
        return point.misfit.norm**2 - (1 - self._state.eta) * point.misfit.signal**2

    def advance(self, equation: Equation, point: Point) -> PETSc.Vec | None:
        state, domain = self._state, equation.domain
        state.least_residual = min(state.least_residual, point.misfit.norm)
        if not point.misfit.signal:
            return None
        if self._is_slow(point):
            if self._is_done(equation):
                return None
            if self._remedies:
                state.roughenings += 1
                self._remedies.roughen(state.roughenings)
                self.stripes = []
        state.k += 1
        if (x := super().advance(equation, point)) is None:
            return None
        change = x - point.z
        radius = (self._size or math.inf) + domain.norm(point.z - self._start)
        return (
            x if (length := domain.norm(change)) <= radius else point.z + change * (radius / length)
        )

    def _is_slow(self, point: Point) -> bool:
        state = self._state
        if point.misfit.signal < state.halved_signal / 2:
            state.halved_k, state.halved_signal = state.k, point.misfit.signal
        if slow := state.k - state.halved_k >= max(_LEAST_PATIENCE, state.k / 2):
            state.halved_k = state.k
        return slow

    def _is_done(self, equation: Equation) -> bool:
        if (watch := self._watch) is None or watch.exact:
            return False
        best = equation.evaluate(watch.best)
        if best.misfit.plausible:
            return True
        error = self._remedies.model_error(best) if self._remedies else 0.0
        if error >= best.misfit.signal:
            watch.accept(error)
            return True
        # With few sensors a signal may show no pattern either, but then it goes on falling.
        before, self._state.slow_residual = self._state.slow_residual, best.misfit.norm
        return best.misfit.is_louder_noise and best.misfit.norm > _LEVELLED * before

    def land(self, move: Move, weight: float) -> tuple[float, PETSc.Vec, Point]:
        """λ_k, x_k and F at z_k. Where F fails or blows up, the momentum is dropped, and then the
        step is halved.
        """
        equation, origin = move.equation, move.origin
        for remaining in reversed(range(TRIALS)):
            try:
                point = move.at(weight)
                if point.misfit.norm <= BLOW_UP * self._state.least_residual or not remaining:
                    break
            except SolveError:
                if not remaining:
                    raise
            if not weight:
                move = Move(equation, move.k, (move.x + origin.z) / 2, move.previous, origin)
            weight = 0.0
        if self._measures:
            self._measure(equation, origin, point)
        return weight, move.x, point

    def _measure(self, equation: Equation, old: Point, new: Point) -> None:
        """The tangential cone condition bounds e = F(z′) − F(z) − F′(z)(z′ − z) by η‖F(z′) − F(z)‖.
        A stripe feels only ⟨r, e⟩, which takes no solve. η falls by at most half in a step.
        """
        change = new.residual - old.residual
        square, actual = equation.codomain.gram(change, old.residual)[0]
        predicted = equation.domain.inner(self.stripes[0].direction, new.z - old.z)
        if square > 0:
            ratio = abs(actual - predicted) / (old.misfit.signal * math.sqrt(square))
            self._state.eta = min(max(float(ratio), self._state.eta / 2), _MOST_ETA)

    @property
    def measured_eta(self) -> float:
        return self._state.eta if self._measures else 0.0

    def save(self, snapshot: Snapshot) -> None:
        super().save(snapshot)
        snapshot.numbers["tgss"] = asdict(self._state)

    def load(self, snapshot: Snapshot, domain: Space) -> None:
        super().load(snapshot, domain)
        self._state = _State(**snapshot.numbers["tgss"])
        if self._remedies:
            self._remedies.roughen(self._state.roughenings)
