"""Dirichlet conditions, whose values may be unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from tgss_fem.errors import InputError
from tgss_fem.fem.dofs import Dofs
from tgss_fem.parallel import Array
from tgss_fem.physics.pointwise import FixedValues, Pointwise, pointwise
from tgss_fem.unknowns.declaration import only_at_points_fault
from tgss_fem.unknowns.shapes import Shaped


def checked(dofs: Dofs, bcs: object, state: dolfinx.fem.Function, key: str) -> Sequence[Any]:
    if not (
        isinstance(bcs, Sequence) and all(isinstance(bc, dolfinx.fem.DirichletBC) for bc in bcs)
    ):
        raise InputError(f"{key}: give a list of what dolfinx.fem.dirichletbc returns")
    values = np.zeros(len(dofs.numbers))
    for index, bc in enumerate(bcs):
        entries, owned = bc.dof_indices()
        if not dofs.space._cpp_object.contains(bc.function_space):
            raise InputError(
                f"{key}[{index}] is for another space; make it for the state's, or a sub-space of "
                "that"
            )
        if not dofs.comm.allreduce(owned):
            raise InputError(f"{key}[{index}] fixes nothing; check how its dofs were located")
        if bc.g is state._cpp_object:
            raise InputError(
                f"{key}[{index}] takes its values from the state, which would then be fixed at "
                "itself; give it a Function of its own"
            )
        bc.set(values)
        if dofs.comm.allreduce(not np.isfinite(values[entries]).all()):
            raise InputError(f"{key}[{index}] holds a value that is not finite; correct it")
    return bcs


def own_entries(dofs: Dofs, bcs: Sequence[Any]) -> list[Array]:
    """The owned entries that each condition holds. Where they overlap, the last one does."""
    holder = np.full(dofs.owned, -1)
    for index, bc in enumerate(bcs):
        entries, owned = bc.dof_indices()
        holder[entries[:owned]] = index
    return [np.flatnonzero(holder == index) for index in range(len(bcs))]


def fixed_values(
    dofs: Dofs, bcs: Sequence[Any], blocks: Mapping[Any, Sequence[Shaped]], key: str
) -> FixedValues | None:
    """`blocks` holds those of each of the user's unknown Functions and Constants."""
    fixed = FixedValues(np.zeros(dofs.owned, dtype=bool), [])
    for index, (bc, entries) in enumerate(zip(bcs, own_entries(dofs, bcs), strict=True)):
        fixed.held[entries] = True
        if parts := next((own for of, own in blocks.items() if bc.g is of._cpp_object), None):
            fixed.parts += _of_unknown(dofs, bc, entries, parts, f"{key}[{index}]")
        else:
            bc.set(values := np.zeros(len(dofs.numbers)))
            fixed.parts.append((entries, Pointwise(values[entries])))
    return fixed if bcs else None


def _of_unknown(
    dofs: Dofs, bc: Any, entries: Array, blocks: Sequence[Shaped], key: str
) -> list[tuple[Array, Pointwise]]:
    """Each component of the unknown goes to one of the state's, from the condition's first on."""
    every, owned = bc.dof_indices()
    first = int(dofs.comm.allreduce(dofs.component[every[:owned]].min(initial=2**31), MPI.MIN))
    nodal = [part.component for part in dofs.parts if part.is_nodal]
    parts = []
    for component, block in enumerate(blocks, start=first):
        if component not in nodal:
            raise InputError(
                f"{key} takes its values from {block.key}, which needs a state in a Lagrange "
                "space there; impose it in the residual, as by a penalty term"
            )
        if block.shape == "sensors":
            raise InputError(f"{key} {only_at_points_fault(block.name)}")
        own = entries[dofs.component[entries] == component]
        parts.append((own, pointwise(block.coefficient, dofs.places(own), [block], key)))
    return parts
