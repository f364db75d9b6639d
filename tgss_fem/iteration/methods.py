"""The seven methods, each a momentum rule, a step and a stopping rule."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from tgss_fem.iteration.adaptive import AdaptiveStep
from tgss_fem.iteration.equation import Equation, Point
from tgss_fem.iteration.momentum import Backtracking, Coupling, Momentum, Nesterov
from tgss_fem.iteration.noise import BoundedNoise
from tgss_fem.iteration.settings import PAPER_ETA, PAPER_TAU, Settings, default_eta
from tgss_fem.iteration.steps import GradientStep, Step
from tgss_fem.iteration.stopping import AtNoiseLevel, AtOptimum, Stopping
from tgss_fem.iteration.stripes import StripeStep

_PARTS = {
    "landweber": ("none", "gradient"),
    "tpg-dbts": ("dbts", "gradient"),
    "tpg-nesterov": ("nesterov", "gradient"),
    "sesop": ("none", "stripes"),
    "tgss-dbts": ("dbts", "stripes"),
    "tgss-nesterov": ("nesterov", "stripes"),
    "adaptive": ("none", "adaptive"),
}
OPTIMUM_STEPS = 100


@dataclass
class Method:
    """`settings` holds every constant that the parts use, so it repeats the run."""

    momentum: Momentum
    step: Step
    stopping: Stopping
    settings: Settings


def compose(settings: Settings, equation: Equation, start: Point, size: float) -> Method:
    """Build a method. Constants that were not given follow ‖F′(x₀)‖ and `size`, the norm of a
    typical x, so that the run does not depend on units.
    """
    used: dict[str, Any] = {"method": settings.method}

    def use(key: str, default: Any) -> Any:
        used[key] = default if getattr(settings, key) is None else getattr(settings, key)
        return used[key]

    momentum_name, step_name = _PARTS[settings.method]
    adaptive, delta = step_name == "adaptive", start.misfit.noise_norm
    if isinstance(equation.noise, BoundedNoise) and not equation.noise.chance:
        use("tau", PAPER_TAU)
    allowed_eta = default_eta(settings.tau or PAPER_TAU)

    @cache
    def derivative_norm() -> float:
        return (0.0 if start.misfit.met else equation.derivative_norm(start)) or 1.0

    step: Step
    if adaptive:
        step = AdaptiveStep(use("eta", PAPER_ETA), use("directions", 30), size)
    elif step_name == "stripes":
        step = StripeStep(use("eta", allowed_eta), use("directions", 2))
    elif use("step", "constant") == "constant":
        step = GradientStep(
            "constant", use("step_size", settings.step_size or derivative_norm() ** -2)
        )
    else:
        step = GradientStep(used["step"])

    momentum = Momentum()
    if use("momentum", momentum_name) == "nesterov":
        momentum = Nesterov(use("alpha", 3.0))
    elif used["momentum"] != "none":
        eta, tau = use("eta", allowed_eta), use("tau", PAPER_TAU)
        c_f = use("c_f", settings.c_f or derivative_norm())
        momentum = coupling = Coupling(use("alpha", 3.0), eta, tau, use("mu", 1.01), c_f, delta)
        if used["momentum"] == "dbts":
            q = use("q", settings.q or 4 * (size or start.misfit.norm / c_f or 1.0))
            momentum = Backtracking(coupling, q, use("i0", 2), use("j_max", 1))

    exact = delta == 0
    limit = use("max_iterations", 150 if exact else 500 if adaptive else 50_000)
    stopping = AtNoiseLevel(equation.domain, start.z, size, limit, not adaptive, exact)
    # η and τ are checked as a pair, so one that was given keeps the other.
    if "tau" in used:
        use("eta", used.get("eta", allowed_eta))
    elif settings.eta is not None:
        used["tau"] = settings.tau
    return Method(momentum, step, stopping, Settings(**used))


def to_optimum(settings: Settings, step: Any, start: Point) -> Method:
    """The adaptive method with a step that seeks an optimum, and is `Settling`."""
    limit = OPTIMUM_STEPS if settings.max_iterations is None else settings.max_iterations
    used = Settings(method=settings.method, max_iterations=limit)
    return Method(Momentum(), step, AtOptimum(step, start.z, limit), used)
