"""The names of the methods and the constants a user may set, with their valid ranges."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from tgss_fem.errors import InputError

if TYPE_CHECKING:
    from tgss_fem.iteration.protocols import Momentum, Step, StoppingRule

PUBLISHED = ("landweber", "tpg-dbts", "tpg-nesterov", "sesop", "tgss-dbts", "tgss-nesterov")
METHODS = (*PUBLISHED, "adaptive", "tgss")
# The settings that take a user's own part, and the method that each such part must have.
_OWN = {"momentum": "weight", "step": "advance", "stopping": "is_met"}
PAPER_ETA = 0.1
PAPER_TAU = 2.8
# The paper's τ leaves a signal of 2.6 times the noise unfitted. Our own steps do not need that
# room, and this leaves a signal of a fifth of the noise.
CLOSE_TAU = 1.02


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A method and its constants. What is left at None is the method's own choice.

    Attributes:
        method: One of `METHODS`.
        max_iterations: The iteration limit.
        eta: η of the tangential cone condition, which sets the width of the stripes.
        tau: τ of the discrepancy principle ‖r‖ ≤ τδ.
        mu: μ of the coupling condition (4.7).
        c_f: c_F of the coupling condition; by default from an estimate of ‖F′‖.
        alpha: α of Nesterov's weight (k − 1)/(k + α − 1).
        q: The factor in DBTS's q(i) = q/i^1.1; by default from the size of the start.
        i0: The first index of DBTS.
        j_max: The number of DBTS trials in a step.
        directions: The number of stripes kept.
        step: The rule for a gradient step: constant, steepest-descent or minimal-error. Or a
            `Step` of your own, which replaces that of any method.
        step_size: The length of the constant step; by default 1/‖F′‖².
        momentum: Replaces the method's momentum: none, nesterov, coupling, dbts, or a `Momentum`
            of your own.
        stopping: A `StoppingRule` of your own.

    A part of your own is an object, which keeps what it remembers from run to run, or a class, of
    which each run makes a new object.
    """

    method: str = "adaptive"
    max_iterations: int | None = None
    eta: float | None = None
    tau: float | None = None
    mu: float | None = None
    c_f: float | None = None
    alpha: float | None = None
    q: float | None = None
    i0: int | None = None
    j_max: int | None = None
    directions: int | None = None
    step: "str | Step | type[Step] | None" = None
    step_size: float | None = None
    momentum: "str | Momentum | type[Momentum] | None" = None
    stopping: "StoppingRule | type[StoppingRule] | None" = None

    def __post_init__(self) -> None:
        # The method alone has no default behind None.
        if faults := setting_faults(vars(self) | {"method": str(self.method)}):
            raise InputError("\n".join(f"{key}: {message}" for key, message in faults))

    @property
    def own(self) -> list[str]:
        """The settings that hold a user's own part."""
        return [key for key in _OWN if not isinstance(getattr(self, key), str | None)]

    def named(self) -> dict[str, Any]:
        """The settings as plain values, with a user's own parts by their names."""
        return vars(self) | {key: name_of(getattr(self, key)) for key in self.own}


def stops_at_tau(settings: Settings) -> bool:
    """Whether the rule is ‖r‖ ≤ τδ even where the readings' σ and positions allow a finer one."""
    return settings.method in PUBLISHED or (settings.method == "tgss" and settings.tau is not None)


def name_of(part: object) -> str:
    return (part if isinstance(part, type) else type(part)).__name__


_Rule = tuple[Callable[[Any], bool], str]


def _number(holds: Callable[[Any], bool], wanted: str) -> _Rule:
    return lambda v: isinstance(v, Real) and math.isfinite(v) and holds(v), f"a number {wanted}"


def _count(least: int) -> _Rule:
    return lambda v: isinstance(v, Integral) and int(v) >= least, f"a whole number ≥ {least}"


def _choice(*names: str) -> _Rule:
    return lambda v: v in names, "one of " + ", ".join(names)


def _part(key: str, *names: str) -> _Rule:
    def holds(value: Any) -> bool:
        return value in names if isinstance(value, str) else callable(getattr(value, _OWN[key], 0))

    named = f"{_choice(*names)[1]}, or in Python " if names else ""
    return holds, f"{named}an object with the method {_OWN[key]}"


_RULES: dict[str, _Rule] = {
    "method": _choice(*METHODS),
    "max_iterations": _count(0),
    "eta": _number(lambda v: 0 <= v < 1, "with 0 ≤ eta < 1"),
    "tau": _number(lambda v: v > 1, "> 1"),
    "mu": _number(lambda v: v > 1, "> 1"),
    "c_f": _number(lambda v: v > 0, "> 0"),
    "alpha": _number(lambda v: v >= 3, "≥ 3"),
    "q": _number(lambda v: v > 0, "> 0"),
    "i0": _count(0),
    "j_max": _count(1),
    "directions": _count(1),
    "step": _part("step", "constant", "steepest-descent", "minimal-error"),
    "step_size": _number(lambda v: v > 0, "> 0"),
    "momentum": _part("momentum", "none", "nesterov", "coupling", "dbts"),
    "stopping": _part("stopping"),
}


def default_eta(tau: float) -> float:
    """The paper's η, or where τ does not allow that, half of the most that it does."""
    most = (tau - 1) / (tau + 1)
    return PAPER_ETA if most > PAPER_ETA else most / 2


def setting_faults(values: Mapping[str, object]) -> list[tuple[str, str]]:
    """Each setting that is out of range, as (key, message). Absent and None values are fine."""
    given: dict[str, Any] = {key: values[key] for key in _RULES if values.get(key) is not None}
    faults = {
        key: f"{value!r} is not valid; give {_RULES[key][1]}"
        for key, value in given.items()
        if isinstance(value, bool) or not _RULES[key][0](value)
    }
    if not faults.keys() & {"eta", "tau"}:
        tau = given.get("tau", PAPER_TAU)
        eta = given.get("eta", default_eta(tau))
        # The stripes of our own methods do not rest on that inequality.
        coupled = given.get("method") not in ("adaptive", "tgss")
        coupled |= given.get("momentum") in ("coupling", "dbts")
        if coupled and tau <= (least := (1 + eta) / (1 - eta)):
            faults["tau"] = (
                f"{tau:g} must exceed (1 + eta)/(1 − eta) = {least:.4g}; raise tau or lower eta"
            )
    return list(faults.items())
