"""The methods, each a momentum rule, a step and a stopping rule."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

from petsc4py import PETSc

from tgss_fem.iteration.adaptive import AdaptiveStep
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.momentum import Backtracking, Coupling, Nesterov, NoMomentum
from tgss_fem.iteration.noise import BoundedNoise
from tgss_fem.iteration.own_parts import OwnPart
from tgss_fem.iteration.protocols import Momentum, Move, Step, StoppingRule
from tgss_fem.iteration.settings import PAPER_ETA, PAPER_TAU, Settings, default_eta
from tgss_fem.iteration.snapshot import Part
from tgss_fem.iteration.steps import GradientStep
from tgss_fem.iteration.stopping import AtNoiseLevel, AtOptimum, NoiseRule, Stopping
from tgss_fem.iteration.stripes import StripeStep
from tgss_fem.iteration.tgss import Damped, Remedies, TgssStep

# The momentum, the step and the iteration limit.
_PARTS = {
    "landweber": ("none", "gradient", 50_000),
    "tpg-dbts": ("dbts", "gradient", 50_000),
    "tpg-nesterov": ("nesterov", "gradient", 50_000),
    "sesop": ("none", "stripes", 50_000),
    "tgss-dbts": ("dbts", "stripes", 50_000),
    "tgss-nesterov": ("nesterov", "stripes", 50_000),
    "adaptive": ("none", "adaptive", 500),
    "tgss": ("nesterov", "tgss", 10_000),
}
OPTIMUM_STEPS = 100


def _as_asked(move: Move, weight: float) -> tuple[float, PETSc.Vec, Point]:
    return weight, move.x, move.at(weight)


@dataclass
class Method:
    """Attributes:
    settings: Every constant that the parts use, so that it repeats the run.
    notes: On the settings that were given and have no effect.
    land: From a move and the weight that the momentum asks for, to λ_k, x_k and F at z_k.
    """

    momentum: Momentum
    step: Step
    stopping: Stopping
    settings: Settings
    notes: tuple[str, ...]
    rule: StoppingRule | None = None
    land: Callable[[Move, float], tuple[float, PETSc.Vec, Point]] = _as_asked

    @property
    def parts(self) -> list[Part]:
        """Those that a checkpoint stores."""
        every = self.momentum, self.step, self.stopping, self.rule
        return [part for part in every if isinstance(part, Part)]


def compose(
    settings: Settings,
    equation: Equation,
    start: Point,
    size: float,
    remedies: Remedies | None = None,
) -> Method:
    """Build a method. Constants that were not given follow ‖F′(x₀)‖ and `size`, the norm of a
    typical x, so that the run does not depend on units.
    """
    used: dict[str, Any] = {"method": settings.method}

    def use(key: str, default: Any) -> Any:
        used[key] = default if getattr(settings, key) is None else getattr(settings, key)
        return used[key]

    @cache
    def derivative_norm() -> float:
        return (0.0 if start.misfit.met else equation.derivative_norm(start)) or 1.0

    own = {key: OwnPart(key, use(key, None)) for key in settings.own}
    momentum_name, step_name, limit = _PARTS[settings.method]
    delta, allowed_eta = start.misfit.noise_norm, default_eta(settings.tau or PAPER_TAU)
    if isinstance(equation.noise, BoundedNoise) and not equation.noise.chance:
        use("tau", PAPER_TAU)

    rule, exact = own.get("stopping", NoiseRule()), delta == 0
    limit = use("max_iterations", 150 if exact else limit)
    patient = step_name != "adaptive" or "step" in own
    stopping = AtNoiseLevel(equation, rule, start.z, size, limit, patient, exact)

    step: Step
    if "step" in own:
        step = own["step"]
    elif step_name == "adaptive":
        step = AdaptiveStep(use("eta", PAPER_ETA), use("directions", 30), size)
    elif step_name == "tgss":
        watch = None if "stopping" in own else stopping
        step = TgssStep(use("eta", None), use("directions", 2), start.z, size, watch, remedies)
    elif step_name == "stripes":
        step = StripeStep(use("eta", allowed_eta), use("directions", 2))
    elif use("step", "constant") == "constant":
        length = use("step_size", settings.step_size or derivative_norm() ** -2)
        step = GradientStep("constant", length, estimated=settings.step_size is None)
    else:
        step = GradientStep(used["step"])

    momentum: Momentum = own.get("momentum", NoMomentum())
    if use("momentum", momentum_name) == "nesterov":
        momentum = Nesterov(use("alpha", 3.0))
        momentum = Damped(momentum, step) if isinstance(step, TgssStep) else momentum
    elif used["momentum"] in ("coupling", "dbts"):
        # Filled in, η would no longer be measured when the run is repeated.
        eta = allowed_eta if used.get("eta", 0) is None else use("eta", allowed_eta)
        tau, c_f = use("tau", PAPER_TAU), use("c_f", settings.c_f or derivative_norm())
        momentum = coupling = Coupling(use("alpha", 3.0), eta, tau, use("mu", 1.01), c_f, delta)
        if used["momentum"] == "dbts":
            q = use("q", settings.q or 4 * (size or start.misfit.norm / c_f or 1.0))
            momentum = Backtracking(coupling, q, use("i0", 2), use("j_max", 1))

    notes = _of_unused(settings, used)
    # η and τ are checked as a pair, so one that was given keeps the other.
    if "tau" in used:
        use("eta", used.get("eta", allowed_eta))
    elif settings.eta is not None:
        used["tau"] = settings.tau
    land = step.land if isinstance(step, TgssStep) else _as_asked
    return Method(momentum, step, stopping, Settings(**used), notes, rule, land)


def to_optimum(settings: Settings, step: Any, start: Point) -> Method:
    """The adaptive method with a step that seeks an optimum, and is `Settling`."""
    limit = OPTIMUM_STEPS if settings.max_iterations is None else settings.max_iterations
    used: dict[str, Any] = {"method": settings.method, "max_iterations": limit}
    stopping = AtOptimum(step, start.z, limit)
    return Method(NoMomentum(), step, stopping, Settings(**used), _of_unused(settings, used))


def _of_unused(settings: Settings, used: Collection[str]) -> tuple[str, ...]:
    unused = [key for key, value in vars(settings).items() if value is not None and key not in used]
    return (f"{settings.method} does not use {', '.join(unused)} on this problem.",) * bool(unused)
