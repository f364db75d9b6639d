"""From the declaration of an unknown to its block."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from tgss_fem.bayes.priors.matern import ORDERS
from tgss_fem.errors import InputError, collecting_faults
from tgss_fem.fem.nodes import Nodes, format_point
from tgss_fem.fem.supports import Support
from tgss_fem.fem.values import parsed
from tgss_fem.parallel import Array, reduced, together
from tgss_fem.quoting import listed, quoted
from tgss_fem.unknowns.declaration import PRIORS, SHAPES, Unknown, declaration_faults, shape_of
from tgss_fem.unknowns.sensors import SensorsBlock
from tgss_fem.unknowns.shapes import ConstantBlock, FieldBlock, Shaped, SpaceBlock, ZonesBlock


def build(
    nodes: Nodes,
    name: str,
    key: str,
    unknown: Unknown,
    default_shape: str,
    logarithmic: bool,
    space: Any = None,
    positions: Callable[[], Array] = lambda: np.empty((0, 3)),
) -> Shaped:
    """`logarithmic` says whether it is sought through its logarithm if it is positive. A field is
    in `space`, or else P1. `positions` gives those of the shape "sensors".
    """
    _check(key, unknown, default_shape)
    shape, comm = shape_of(vars(unknown), default_shape), nodes.comm
    lower = -math.inf if unknown.lower is None else float(unknown.lower)
    sds = unknown.sd if isinstance(unknown.sd, Mapping) else {}
    common: dict[str, Any] = {
        "name": name,
        "key": key,
        "comm": comm,
        "nodes": nodes,
        "logarithmic": logarithmic and lower >= 0,
        "lower": lower,
        "upper": math.inf if unknown.upper is None else float(unknown.upper),
        "sd": max(sds.values()) if sds else None if isinstance(unknown.sd, str) else unknown.sd,
        "unit": unknown.unit,
    }
    names, fixed = tuple(map(str, unknown.zones or ())), unknown.fixed or {}
    known = np.array([fixed.get(zone, np.nan) for zone in names], dtype=float)
    by_zone = np.array([sds.get(zone, np.nan) for zone in names], dtype=float)
    block: Shaped
    if shape == "field":
        common |= _prior_of_field(nodes, key, unknown, space)
        if space is None or nodes.carry(space):
            block = FieldBlock(**common, size=nodes.owned)
        else:
            carrier = Support(nodes, space, key)
            block = SpaceBlock(**common, size=carrier.owned, carrier=carrier)
        if fixed or sds:
            zone_of = _zone_of_cells(nodes, unknown.zones or {}, f"{key}.zones", whole=bool(sds))
        if fixed:
            block.known = _known_at_nodes(block.support, np.append(known, np.nan)[zone_of])
        if sds:
            block.sds = _known_at_nodes(block.support, by_zone[zone_of])
    elif shape == "zones":
        zone_of = _zone_of_cells(nodes, unknown.zones or {}, f"{key}.zones", whole=True)
        size = len(names) * (comm.rank == 0)
        block = ZonesBlock(**common, size=size, names=names, zone_of=zone_of)
        block.known = known[:size] if fixed else None
        block.sds = by_zone[:size] if sds else None
    elif shape == "sensors":
        points = positions()
        block = SensorsBlock(**common, size=len(points) * (comm.rank == 0), positions=points)
    else:
        block = ConstantBlock(**common, size=int(comm.rank == 0))
    if block.sds is not None:  # a fixed zone needs none
        block.sds = np.where(np.isnan(block.sds), max(sds.values()), block.sds)
    return block


def _prior_of_field(nodes: Nodes, key: str, unknown: Unknown, space: Any) -> dict[str, Any]:
    length, lengths, smoothness = unknown.smoothing_length, None, unknown.smoothness
    if isinstance(length, Sequence):
        if len(length) != len(nodes.axes):
            axes = ", ".join("xyz"[axis] for axis in nodes.axes)
            raise InputError(
                f"{key}.smoothing_length has {len(length)} numbers; give one for each axis along "
                f"which the mesh extends ({axes}), or a single number"
            )
        if space is not None and space.ufl_element().discontinuous:
            raise InputError(
                f"{key}.smoothing_length is a list, which needs a continuous space; give a single "
                "number, or a `covariance`"
            )
        lengths = np.array(length, dtype=float)
        length = float(np.exp(np.log(lengths).mean()))
    allowed = [order - nodes.dimension / 2 for order in ORDERS]
    if smoothness is not None and smoothness not in allowed:
        raise InputError(
            f"{key}.smoothness is {smoothness!r}; in {nodes.dimension}-D give {allowed[0]:g} or "
            f"{allowed[1]:g}, or for any other a `covariance`"
        )
    return {
        "smoothing_length": length,
        "lengths": lengths,
        "prior": unknown.prior,
        "smoothness": smoothness,
        "covariance": parsed(unknown.covariance, f"{key}.covariance"),
        "penalty": unknown.penalty,
        "estimates_sd": unknown.sd == "estimate",
    }


def set_values(block: Shaped, unknown: Unknown) -> None:
    """Give the block its `initial`, its `start` and its `truth`."""
    with collecting_faults() as checked:
        for name in ("initial", "start"):
            with checked():
                if (given := getattr(unknown, name)) is not None:
                    setattr(block, name, _checked_start(block, given, f"{block.key}.{name}"))
        with checked():
            if unknown.truth is not None:
                block.truth = block.filled(block.entries_of(unknown.truth, f"{block.key}.truth"))


def _check(key: str, unknown: Unknown, default_shape: str) -> None:
    if unknown.shape not in (None, *SHAPES):
        raise InputError(f"{key}.shape is {unknown.shape!r}; give one of {listed(SHAPES)}")
    if unknown.prior not in (None, *PRIORS):
        raise InputError(f"{key}.prior is {unknown.prior!r}; give one of {listed(PRIORS)}")
    if not isinstance(unknown.zones, Mapping | None):
        raise InputError(
            f"{key}.zones: give a dict from each zone's name to its cells or condition"
        )
    if unknown.fixed and not unknown.zones:
        raise InputError(f"{key}.fixed names zones, but there are none; give `zones` too")
    for name in ("lower", "upper"):
        if not isinstance(bound := getattr(unknown, name), Real | None) or bound != bound:
            raise InputError(f"{key}.{name} is {bound!r}; give a number")
    _check_prior(key, unknown)
    for name in ("fixed", "initial", "start", "truth", "sd"):
        if isinstance(table := getattr(unknown, name), Mapping):
            for zone, value in table.items():
                check_number(f"{key}.{name}.{zone}", value)
    # A start outside the bounds is moved onto them.
    keys = vars(unknown) | {
        name: "given" for name in ("initial", "start") if isinstance(getattr(unknown, name), Real)
    }
    if faults := [f"{key}.{k}: {fault}" for k, fault in declaration_faults(keys, default_shape)]:
        raise InputError("\n".join(faults))


def _check_prior(key: str, unknown: Unknown) -> None:
    def is_positive(value: object) -> bool:
        return isinstance(value, Real) and 0 < float(value) < math.inf

    length, sd, covariance = unknown.smoothing_length, unknown.sd, unknown.covariance
    if not isinstance(length, list | tuple):
        check_number(f"{key}.smoothing_length", length, 0)
    elif not all(map(is_positive, length)):
        raise InputError(f"{key}.smoothing_length is {length!r}; give finite numbers > 0")
    named = isinstance(sd, str) and sd == "estimate"
    if not (sd is None or named or is_positive(sd) or (isinstance(sd, Mapping) and sd)):
        raise InputError(f"{key}.sd is {sd!r}; give a finite number > 0")
    if unknown.smoothness is not None:
        check_number(f"{key}.smoothness", unknown.smoothness)
    is_function = callable(covariance) and not isinstance(covariance, ufl.Form | ufl.core.expr.Expr)
    if not (is_function or isinstance(covariance, str | np.ndarray | None)):
        raise InputError(
            f"{key}.covariance is {type(covariance).__name__}; give a formula of the lag, a "
            "function of two arrays of points, or a NumPy matrix"
        )
    if isinstance(unknown.penalty, ufl.core.expr.Expr) or not (
        unknown.penalty is None or callable(unknown.penalty)
    ):
        raise InputError(
            f"{key}.penalty is {type(unknown.penalty).__name__}; give a function such as "
            "lambda h: h**2 * ufl.dx, or a bilinear form"
        )


def check_number(key: str, value: object, least: float = -math.inf) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and float(value) >= least):
        wanted = "" if least == -math.inf else f" ≥ {least:g}"
        raise InputError(f"{key} is {value!r}; give a finite number{wanted}")


def _checked_start(block: Shaped, given: Any, key: str) -> Array:
    values = np.clip(block.entries_of(given, key), block.lower, block.upper)
    if block.logarithmic and block.comm.allreduce((values[block.sought] <= 0).any()):
        raise InputError(
            f"{key} reaches 0, from which a positive unknown cannot move; give a start > 0"
        )
    # Known entries need a finite x too, though it has no effect.
    total, count = reduced(block.comm, [values[block.sought].sum(), block.sought.sum()])
    return np.where(block.sought, values, total / max(count, 1))


def _zone_of_cells(nodes: Nodes, zones: Mapping[str, Any], key: str, whole: bool) -> Array:
    """For each own cell the first zone that has it, or −1. `whole` refuses cells with none."""
    midpoints, zone_of = nodes.midpoints(), np.full(len(nodes.cells), -1)
    offered = []
    for number, (name, where) in enumerate(zones.items()):
        where = parsed(where, f"{key}.{name}", condition=True)
        with together(nodes.comm):
            chosen = _cells_of(where, midpoints, f"{key}.{name}")
        offered.append(chosen.sum())
        zone_of[chosen & (zone_of < 0)] = number
    *counts, unclaimed = reduced(
        nodes.comm, np.bincount(zone_of % (len(zones) + 1), None, len(zones) + 1)
    )
    used = slice(max(nodes.axes) + 1)
    for name, count, offer in zip(zones, counts, reduced(nodes.comm, offered), strict=True):
        if not count:
            cause = (
                "earlier zones take all of them; put it before those"
                if offer
                else "a condition must hold at a cell's midpoint, and the mesh spans "
                f"{format_point(nodes.low[used])} to {format_point(nodes.high[used])}; "
                "correct it, refine the mesh or remove the zone"
            )
            raise InputError(f"{key}: {quoted(str(name))} has no cells: {cause}")
    if whole and unclaimed:
        place = min(p for ps in nodes.comm.allgather(_least(midpoints[zone_of < 0])) for p in ps)
        raise InputError(
            f"{key}: {int(unclaimed):,} cells are in no zone, as at "
            f"{format_point(np.array(place)[used])}; "
            'add their tag, or end the conditions with one such as rest = "true"'
        )
    return zone_of


def _least(points: Array) -> list[tuple[float, ...]]:
    return [tuple(points[np.lexsort(points.T[::-1])[0]])] if len(points) else []


def _cells_of(where: Any, midpoints: Array, key: str) -> Array:
    if callable(where):
        return np.broadcast_to(where(midpoints.T.copy()), len(midpoints)).astype(bool)
    indices = np.asarray(where)
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(f"{key} is neither cell indices nor a condition; give one of them")
    return np.isin(np.arange(len(midpoints)), indices)


def _known_at_nodes(nodes: Nodes | Support, in_cells: Array) -> Array:
    """The mean over the cells of known value around each node, and NaN where there are none."""
    known, sums = ~np.isnan(in_cells), []
    for values in (np.nan_to_num(in_cells), known):
        around = dolfinx.fem.Function(nodes.space).x
        for corners in nodes.cells.T:
            around.array[:] += np.bincount(corners, values, len(around.array))
        around.scatter_reverse(dolfinx.la.InsertMode.add)
        sums.append(around.array[: nodes.owned].copy())
    return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
