"""What counts as a large change of each unknown.

Nothing here depends on units: a logarithm changes by 1, and any other unknown by its own size or by
what would change the data by theirs.
"""

import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from tgss_fem.linalg.stacking import own_rows
from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.operator import DataLinearization
from tgss_fem.unknowns.shapes import FieldBlock, Shaped
from tgss_fem.unknowns.vector import Values

# A little more than the e − 1 that a change of a logarithm by 1 makes.
_MOST_OF_A_ROW, _MOST_CUTS = 2.0, 40


def root_mean_square(block: Shaped, values: Array) -> float:
    square, measure = reduced(block.comm, [block.weights @ values**2, block.weights.sum()])
    return math.sqrt(square / measure)


def response(at: DataLinearization, block: Shaped) -> tuple[float, Array]:
    """‖F′h‖ and h, for a change h of the block's x by 1 everywhere. A field takes a half wave
    instead if the data feel that more, as they do where only its gradient acts.
    """
    changes = [np.ones(block.size)]
    if isinstance(block, FieldBlock):
        grid = block.support.grid
        changes.append(np.cos(np.pi * grid.positions / grid.extent).mean(axis=1))
    operator = at.operator
    felt = [operator.codomain.norm(operator.joined(at.response({block.name: h}))) for h in changes]
    return max(felt), changes[np.argmax(felt)]


def scales(
    at: DataLinearization, data_norm: float, floors: Mapping[str, float]
) -> dict[str, float]:
    """A large change of each unknown's x. `floors` holds a least size for some."""
    found = {}
    for block in at.operator.physics.unknowns:
        found[block.name] = 1.0
        if not block.logarithmic:
            size = max(root_mean_square(block, at.values[block.name]), floors.get(block.name, 0))
            if block.name not in floors:
                felt, change = response(at, block)
                size = max(size, data_norm / felt) if felt else size
                size = _within_the_matrix(at, block, change, size or 1.0)
            found[block.name] = min(size or 1.0, block.reach)
    return found


def _within_the_matrix(at: DataLinearization, block: Shaped, change: Array, size: float) -> float:
    """The change's size, cut down until it changes no row of the equation's matrix by much more
    than its size. The data cannot show that for m in exp(m), if they do not feel its level.
    """
    unknowns, name = at.operator.physics.unknowns, block.name
    state = next((s for s in at.states if name in s.balance.matrix.in_stiffness), None)
    if state is None:
        return size

    def assembled(values: Values) -> Any:
        unknowns.assign(values)
        if state.balance.evolution is not None:
            state.balance.evolution.show_last_time()
        terms = (term for term in state.balance.terms if name in term.in_matrix)
        return sum(own_rows(term.matrix(state.u)) for term in terms)

    system, before = state.matrix.system, assembled(at.values)
    rows = abs(own_rows(system.stiffness)).sum(axis=1) + np.abs(state.matrix.shift)
    for _ in range(_MOST_CUTS):
        moved = assembled({**at.values, name: block.with_known(at.values[name] + size * change)})
        changes = system.masked(abs(moved - before).sum(axis=1) / np.where(rows > 0, rows, np.inf))
        most = float(
            reduced(block.comm, np.nan_to_num(changes, nan=np.inf).max(initial=0), MPI.MAX)
        )
        if most <= _MOST_OF_A_ROW:
            break
        # Right for an exponential, and a step in the right direction for a power.
        size /= max(math.log1p(min(most, 1e300)), 1.5)
    unknowns.assign(at.values)
    return size
