"""A first guess of the unknowns that have no `initial`, from the balance of the whole body."""

from collections.abc import Iterable, Mapping

import numpy as np

from tgss_fem.parallel import Array, reduced
from tgss_fem.physics.builtin.diffusion import Diffusion
from tgss_fem.physics.builtin.storage import Storage
from tgss_fem.physics.statement import StateEquation, Statement
from tgss_fem.physics.states import Physics
from tgss_fem.physics.terms import inflow
from tgss_fem.unknowns.vector import Values


def first_guess(
    statement: Statement,
    diffusion: Diffusion,
    storage: Storage | None,
    physics: Physics,
    sizes: Mapping[int, float],
) -> tuple[dict[str, float], dict[str, float]]:
    """c balances what the experiments put in with what it takes out, and a diffusion spreads
    that over the whole mesh. A storage lets it reach the sensors in the middle of their times.
    """
    dofs, unknowns = statement.dofs, statement.unknowns
    nodes, guesses = dofs.nodes, {block.name: 1.0 for block in unknowns}
    unknowns.assign(unknowns.physical(unknowns.start(guesses)))
    loads = [_largest_load(statement.equations[index], dofs.owned) for index in sizes]
    power = [np.nan_to_num(np.abs(dofs.load_at_nodes(load)).sum(), posinf=0) for load in loads]
    taken = sum(sizes.values()) * nodes.measure
    balance = float(reduced(nodes.comm, sum(power))) / taken if taken else 0.0
    if balance:
        guesses |= dict.fromkeys(diffusion.names, balance * nodes.length**2)
    timed = {i: load for i, load in zip(sizes, loads, strict=True) if physics.balances[i].evolution}
    if storage is not None and timed:
        unknowns.assign(unknowns.physical(unknowns.start(guesses)))
        spreading = np.exp(
            np.mean([np.log(_diffusivity(statement, *pair)) for pair in timed.items()])
        )
        with np.errstate(all="ignore"):
            if storage.name and unknowns[storage.name].initial is None:
                found = {storage.name: diffusion.typical() / spreading}
            else:
                found = dict.fromkeys(diffusion.names, storage.typical() * spreading)
        guesses |= {name: float(value) for name, value in found.items() if 0 < value < np.inf}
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


def _largest_load(equation: StateEquation, size: int) -> Array:
    """With each schedule at its largest."""
    if (evolution := equation.evolution) is not None:
        end, schedules = float(evolution.times[-1]), evolution.schedules.items()
        values = {name: g.polyline(end, tolerance=0.1)[1] for name, g in schedules}
        evolution.clock.show({name: own[np.abs(own).argmax()] for name, own in values.items()})
    return inflow(equation.inflows or (), size)


def _diffusivity(statement: Statement, index: int, load: Array) -> float:
    """The D/S with which a change spreads from the loads' centre to the sensors in time."""
    dofs, equation = statement.dofs, statement.equations[index]
    assert equation.evolution is not None
    times, nodes, amounts = equation.evolution.times, dofs.nodes, np.nan_to_num(np.abs(load))
    square, total = nodes.length**2, float(reduced(nodes.comm, amounts.sum()))
    if 0 < total < np.inf:
        centre = reduced(nodes.comm, amounts @ dofs.grid.positions) / total
        points = np.asarray(statement.problem.experiments[index].data.points, dtype=float)
        points = points.reshape(len(points), -1)[:, list(nodes.axes)] - nodes.low[list(nodes.axes)]
        squares = np.nan_to_num(np.sum((points - centre) ** 2, axis=1))
        found, count = reduced(nodes.comm, [squares.sum(), len(squares)])
        square = found / count or square
    return float(square / np.median(times[times > 0]))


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
