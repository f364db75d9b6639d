"""A first guess of the unknowns that have no `initial`, from the balance of the whole body."""

from collections.abc import Iterable, Mapping

import numpy as np

from tgss_fem.parallel import reduced
from tgss_fem.physics.builtin.diffusion import Diffusion
from tgss_fem.physics.statement import Statement
from tgss_fem.physics.states import Physics
from tgss_fem.physics.terms import inflow
from tgss_fem.unknowns.vector import Values


def first_guess(
    statement: Statement, diffusion: Diffusion, physics: Physics, sizes: Mapping[int, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """c balances what the experiments put in with what it takes out, and a diffusion spreads
    that over the whole mesh.
    """
    dofs, unknowns = statement.dofs, statement.unknowns
    nodes, guesses = dofs.nodes, {block.name: 1.0 for block in unknowns}
    unknowns.assign(unknowns.physical(unknowns.start(guesses)))
    loads = (inflow(statement.equations[index].inflows or (), dofs.owned) for index in sizes)
    power = [np.nan_to_num(np.abs(dofs.load_at_nodes(load)).sum(), posinf=0) for load in loads]
    taken = sum(sizes.values()) * nodes.measure
    balance = float(reduced(nodes.comm, sum(power))) / taken if taken else 0.0
    if balance:
        guesses |= dict.fromkeys(diffusion.names, balance * nodes.length**2)
    if "c" not in guesses:
        return guesses, {}
    unknowns.assign(values := unknowns.physical(unknowns.start(guesses)))
    physics.check()
    # D/L² is the c at which reaction and diffusion weigh alike over the whole mesh. One that
    # depends on u may have no value at the ambient one.
    typical = diffusion.typical()
    rate = (typical if 0 < typical < np.inf else 1.0) / nodes.length**2
    leak = _leak_rate(physics, sizes, values, nodes.measure, rate)
    return guesses | {"c": max(balance, leak) or rate}, {"c": leak}


@np.errstate(invalid="ignore")
def _leak_rate(
    physics: Physics, fitted: Iterable[int], values: Values, measure: float, diffusion_rate: float
) -> float:
    """The c that would lose as much as the boundary does; much smaller ones barely matter."""
    leaks = []
    # The reaction term is in K unless it is lumped.
    physics.unknowns.assign(dry := {**values, "c": 0 * values["c"]})
    for matrix in (physics.balances[index].matrix for index in fitted):
        leaks.append(matrix.at(dry, np.zeros(matrix.size))[0].system.row_sums.sum())
    rate = reduced(matrix.comm, leaks).min() / measure
    return min(rate, diffusion_rate) if rate > 1e-6 * diffusion_rate else 0.0
