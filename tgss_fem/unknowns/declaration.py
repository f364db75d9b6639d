"""What the user says of an unknown."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from tgss_fem.quoting import listed, quoted, suggestion

if TYPE_CHECKING:
    from tgss_fem.fem.observations import Measurements
    from tgss_fem.fem.values import Value

SHAPES = ("constant", "zones", "field", "sensors")
# Those that vary over the mesh, and so have an array in the result.
ON_MESH = ("zones", "field")
PRIORS = ("smooth", "sharp", "none")
# The keys that state a smooth prior, and mean nothing for any other.
OF_SMOOTH_PRIOR = ("smoothness", "covariance", "penalty")


@dataclass(frozen=True, eq=False)
class Observed:
    """Direct measurements of an unknown, such as from core samples. Their σ is used as stated.

    Attributes:
        data: Its values at points.
        sigma: The noise's standard deviation: a number, or one for each value.
        relative_sigma: The noise as a share of each value, added in quadrature to `sigma`.
    """

    data: "Measurements"
    sigma: float | ArrayLike | None = None
    _: KW_ONLY
    relative_sigma: float | None = None


@dataclass(frozen=True, eq=False)
class Unknown:
    """A quantity to be estimated. Formulas use it by the name that the problem gives it.

    Attributes:
        of: In a `FormProblem`, the Function or Constant that stands for it in the residuals. That
            then gives the default shape, the space of a field and the start.
        shape: "constant", "zones", "field", or "sensors" for one number at each position where a
            gain, a bias or a rate uses it. By default it has zones if `zones` is given, and is
            else a field for c and a constant for any other.
        initial: The prior's mean, and the start; by default the constant that fits the data best.
        start: Where the iteration begins, if not at `initial`. It is no part of the prior.
        lower, upper: Bounds. With lower ≥ 0 the unknown is positive.
        sd: What is known beforehand: the standard deviation about `initial`. With zones it may
            be a dict by zone, also for a field. "estimate" has the data choose the size of a
            `covariance` or a `penalty`.
        zones: For each zone, this rank's cells, as from `MeshTags.find`, or a condition on the
            cells' midpoints. A cell belongs to the first zone that has it.
        fixed: The value in each zone where it is known.
        truth: The exact value, for the error. With zones, it and `initial` may be a dict by zone.
        smoothing_length: For a field, the length of its prior; with no prior, ℓ in the inner
            product ∫ ab + ℓ² grad a · grad b. A list gives one for each axis.
        smoothness: The prior's number of derivatives: 2 − d/2 or 4 − d/2 in d dimensions.
        covariance: That of the field, or of its logarithm if it is positive, as its prior: a
            formula of the lag x, y, z between two points; a function of two arrays of points of
            shape (3, n); or a matrix, in the global order of the field's values.
        penalty: Its prior as a quadratic term that is added to ½Σ(misfit/σ)²: a function from the
            field's departure h from `initial`, in the logarithm if it is positive, to a UFL
            integral. A bilinear form a stands for ½a(h, h).
        prior: For a field: "smooth", "sharp", or "none" to regularise by stopping alone.
        observed: Direct measurements of it.
        unit: A label for its values, which is never converted.
    """

    of: Any = None
    _: KW_ONLY
    shape: str | None = None
    initial: "Value | Mapping[str, float] | None" = None
    lower: float | None = None
    upper: float | None = None
    sd: float | Mapping[str, float] | str | None = None
    zones: Mapping[str, str | Callable[[Any], ArrayLike] | ArrayLike] | None = None
    fixed: Mapping[str, float] | None = None
    truth: "Value | Mapping[str, float] | None" = None
    smoothing_length: float | Sequence[float] = 0.0
    prior: str | None = None
    observed: Observed | None = None
    unit: str | None = None
    start: "Value | Mapping[str, float] | None" = None
    smoothness: float | None = None
    covariance: str | Callable[[Any, Any], ArrayLike] | ArrayLike | None = None
    penalty: Any = None


def shape_of(keys: Mapping[str, Any], default: str) -> str:
    return keys.get("shape") or (default if keys.get("zones") is None else "zones")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e308  # type: ignore[operator]


def declaration_faults(keys: Mapping[str, Any], default_shape: str) -> Iterator[tuple[str, str]]:
    """Keys of an unknown that do not go together, as (key, message). A problem file's raw table is
    checked with this too, so values of the wrong type are passed over.
    """
    shape, zones = shape_of(keys, default_shape), keys.get("zones")
    numbers = {key: value for key, value in keys.items() if _is_number(value)}
    lower, upper = numbers.get("lower", -math.inf), numbers.get("upper", math.inf)
    if lower >= upper:
        yield "lower", f"{lower} is not below upper = {upper}; lower it"
        return
    for key in ("initial", "start"):
        if key in numbers and not lower <= numbers[key] <= upper:
            yield key, f"{numbers[key]} is outside the bounds; give a start from {lower} to {upper}"
    if keys.get("sd") not in (None, "estimate") and keys.get("initial") is None:
        yield "sd", "is the spread about `initial`, which is missing; give that too"
    if shape == "zones" and not zones:
        yield "zones", 'is missing or empty; list cell tags, as in ["clay", "sand"], or conditions'
    if shape == "constant":
        for key in ("zones", "fixed"):
            if keys.get(key):
                yield key, 'does not apply to a constant; remove it, or set shape = "zones"'
    for key in ("zones", "fixed", "observed") if shape == "sensors" else ():
        if keys.get(key):
            yield key, 'does not apply to shape = "sensors"; remove it'
    yield from _prior_faults(keys, shape)
    if shape != "constant":
        names = [str(name) for name in zones] if isinstance(zones, list | Mapping) else None
        yield from _zone_table_faults(keys, shape, names, lower, upper)


def _prior_faults(keys: Mapping[str, Any], shape: str) -> Iterator[tuple[str, str]]:
    stated = [key for key in OF_SMOOTH_PRIOR if keys.get(key) is not None]
    others = [key for key in ("smoothing_length", "prior") if keys.get(key)]
    own, sd = [key for key in stated if key != "smoothness"], keys.get("sd")
    if isinstance(sd, Mapping) and not keys.get("zones"):
        yield "sd", "gives a value for each zone, but there are no zones; give `zones`, or a number"
    if sd == "estimate" and not own:
        yield "sd", 'is "estimate", which is for a covariance or a penalty; leave it out'
    if shape in ("constant", "zones", "sensors"):
        for key in (*others, *stated):
            yield key, 'applies only to a field; remove it, or set shape = "field"'
    elif (prior := keys.get("prior")) in ("sharp", "none"):
        for key in stated + ["sd"] * isinstance(sd, Mapping):
            yield key, f'belongs to the smooth prior, but prior = "{prior}"; remove one of them'
    elif own:
        for key in (*others, *stated):
            if key not in (own[0], "prior"):
                yield (
                    key,
                    f"does not go with {own[0]}, which is the whole prior; remove one of them",
                )


def _zone_table_faults(
    keys: Mapping[str, Any], shape: str, names: list[str] | None, lower: float, upper: float
) -> Iterator[tuple[str, str]]:
    fixed = keys["fixed"] if isinstance(keys.get("fixed"), Mapping) else {}
    for key in ("fixed", "initial", "start", "truth", "sd"):
        table = keys.get(key)
        if not isinstance(table, Mapping) or not table or not all(map(_is_number, table.values())):
            continue
        if key not in ("fixed", "sd") and shape != "zones":
            yield key, 'gives a value for each zone, which needs shape = "zones"'
            continue
        for name, value in table.items():
            if names is not None and name not in names:
                hint = f"{suggestion(name, names)}; the zones are {listed(names)}"
                yield key, f"{quoted(name)} is not a zone{hint}"
            elif key in ("initial", "start") and not lower <= value <= upper:
                yield key, f"{value} is outside the bounds; give a start from {lower} to {upper}"
            elif key == "sd" and value <= 0:
                yield key, f"{value} is not above 0; give a number > 0, or list the zone in `fixed`"
        absent = [name for name in names or () if name not in table and name not in fixed]
        if key != "fixed" and absent and set(table) <= set(names or ()):
            yield key, f"has no value for {listed(absent)}; give one for every zone"
    if shape == "zones" and names and set(fixed) == set(names):
        yield "fixed", "holds every zone, so nothing is unknown; leave at least one out"


def only_at_points_fault(name: str) -> str:
    return (
        f'uses {name}, whose shape = "sensors" has values only at sensors and point sources; use '
        "it in gain, bias or rate, or give it another shape"
    )


def unused_fault(name: str) -> str:
    return (
        "stands in no formula, so the data say nothing about it; use it, as in "
        f'source = "{name} * …", or remove it'
    )
