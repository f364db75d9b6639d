"""What both kinds of problem say of time: which experiments are transient, and how they start."""

from collections.abc import Iterable, Sequence
from typing import Any

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.dofs import Dofs, leaves
from tgss_fem.fem.values import LARGEST, as_numbers, at_nodes, in_space
from tgss_fem.parallel import Array, Comm, together
from tgss_fem.physics.pointwise import FixedValues, Pointwise, blocks_in, pointwise
from tgss_fem.physics.terms import Term
from tgss_fem.physics.transient.clock import Clock
from tgss_fem.physics.transient.rate import RATE, of_time
from tgss_fem.unknowns.shapes import Shaped

STEADY, AMBIENT = "steady", "ambient"


def is_word(value: object, word: str) -> bool:
    return isinstance(value, str) and value.strip() == word


def finite_times(given: Any, key: str) -> Array:
    times = np.atleast_1d(as_numbers(given, key))
    if times.ndim > 1 or not len(times) or not (np.abs(times) <= LARGEST).all():
        raise InputError(f"{key}: give a finite number, or a list of them")
    return times


def times_of(comm: Comm, experiment: Any, key: str) -> Array | None:
    """The sorted times at which it is read, on every rank; None if it is steady. Collective."""
    data, found = experiment.data, []
    totals = dict(enumerate(getattr(experiment, "totals", ()), start=1))
    with together(comm):
        if (of_data := getattr(data, "times", None)) is not None:
            # Faults of single rows are reported where the data are read.
            times = np.unique(as_numbers(of_data, f"{key}.data.times"))
            found.append(times[np.abs(times) <= LARGEST])
        if experiment.times is not None:
            found.append(finite_times(experiment.times, f"{key}.times"))
            if data is not None and of_data is None:
                raise InputError(
                    f"{key}.times is for an experiment without data; give the data their own times"
                )
    found = [times for each in comm.allgather(found) for times in each]
    for number, total in totals.items():
        time, name = getattr(total, "time", None), f"{key}.total[{number}].time"
        if (time is None) == bool(found):
            raise InputError(
                f"{name} is missing, and the experiment is transient; say when it was measured"
                if found
                else f"{name} is given, but {key}.data have no times, so it is steady; remove it"
            )
        found += [] if time is None else [finite_times(time, name)]
    if not found:
        return None
    times = np.unique(np.concatenate(found))
    if not times.max(initial=0) > 0:
        raise InputError(
            f"{key} has no time above 0, and until then u stays at its initial state; count the "
            "times from the start of the experiment"
        )
    return times


def check_steady(key: str, parts: Iterable[Term | FixedValues | None], clock: Clock) -> None:
    """Refuse a steady experiment whose equation changes in time."""
    names = of_time(name for part in parts if part for name in part.unknowns) - {RATE}
    for name in sorted(names)[:1]:
        raise InputError(
            f"{key} is steady, as its data have no times, but a value in it depends on the time, "
            f"as {clock.schedules[name].key} does; give the data times, or keep that value to the "
            "transient experiments"
        )


def initial_state(
    values: Sequence[Any], blocks: Sequence[Shaped], level: float, key: str, dofs: Dofs
) -> FixedValues:
    """From a Function like the state, or from a value for each of its components."""
    every, first = np.ones(dofs.owned, dtype=bool), values[0]
    if isinstance(first, dolfinx.fem.Function) and not blocks_in(first, blocks):
        known = Pointwise(_entries_of(first, dofs, key))
        return FixedValues(every, [(np.arange(dofs.owned), known)], level)
    if len(values) != dofs.components or not all(part.is_nodal for part in dofs.parts):
        raise InputError(
            f"{key} does not suit a state with {dofs.components} component(s) in the space of "
            f"{dofs.space.ufl_element()}; give a known Function in that space, or for Lagrange and "
            "DG spaces an unknown of the state's shape"
        )
    parts = []
    for component, value in enumerate(values):
        own = np.flatnonzero(dofs.component == component)
        parts.append((own, pointwise(value, dofs.places(own), blocks, key)))
    return FixedValues(every, parts, level)


def _entries_of(function: dolfinx.fem.Function, dofs: Dofs, key: str) -> Array:
    nodes, space = dofs.nodes, function.function_space
    if space == dofs.space:
        entries = function.x.array[: dofs.owned].copy()
    elif function.ufl_shape != dofs.space.value_shape:
        raise InputError(
            f"{key} is a Function of shape {function.ufl_shape}; give one like the state"
        )
    else:
        # Between cells, the partition would otherwise choose among their values.
        if not function.ufl_shape and (space.mesh is not nodes.mesh or dofs.are_nodes):
            function = nodes.function(at_nodes(nodes, function, key))
        elif space.mesh is not nodes.mesh:
            raise InputError(f"{key} is on another mesh; interpolate it onto the state's")
        result, fresh = (
            dolfinx.fem.Function(dofs.space),
            in_space(function, function.function_space),
        )
        for source, target in zip(leaves(fresh), leaves(result), strict=True):
            target.interpolate(source)
        entries = result.x.array[: dofs.owned].copy()
    if dofs.comm.allreduce(not np.isfinite(entries).all()):
        raise InputError(f"{key} holds a value that is not finite; correct it")
    return entries
