"""Where the data feel a field."""

from collections.abc import Iterator

import numpy as np

from tgss_fem.activity import activity
from tgss_fem.inverse.fitting import Fitting
from tgss_fem.linalg.hashing import uniform
from tgss_fem.parallel import Array
from tgss_fem.physics.operator import Channel, DataLinearization
from tgss_fem.unknowns.shapes import Shaped

_PROBES = 16


@activity("finding the sensitivity")
def sensitivity(fitting: Fitting, block: Shaped, at: DataLinearization) -> Array:
    """‖F′δ_x‖ over its greatest value, for a unit change δ_x of the field at x.

    Its square is the mean of (F′*w)(x)² over white noise w, here from a few draws.
    """
    operator, weights = fitting.operator, block.weights
    if fitting.levels:
        operator, c, _ = fitting.levels[0].operator_at(at)
        at, weights = operator.linearize(c), operator.domain.weights
    squares, entries = np.zeros(len(weights)), operator.physics.unknowns.entries[block.name]
    for state in at.states:
        state.balance.matrix.solver.renew()
    # A direct observation would be a spike that outshines all else.
    counted = [c.reading is None or c.reading.reads_state for c in operator.channels]
    for parts in zip(*map(_signs, operator.channels, range(len(counted))), strict=True):
        signs = [part * used for part, used in zip(parts, counted, strict=True)]
        squares += (at.covector(operator.joined(signs))[entries] / weights) ** 2
    if (slope := at.slopes[block.name]) is not None:
        squares /= np.where(slope**2 > 0, slope**2, np.inf)
    values = fitting.levels[0].prolong(np.sqrt(squares)) if fitting.levels else np.sqrt(squares)
    return values / (max(operator.domain.comm.allgather(values.max(initial=0))) or 1)


def _signs(channel: Channel, index: int) -> Iterator[Array]:
    """±σ for each reading and each probe. A series may have millions, so it takes all its signs
    from the bits of one draw.
    """
    keys, sigmas = channel.sensors.keys, channel.sensors.weights**-0.5
    if channel.sampling is None:
        return (np.sign(uniform(keys, probe, index) - 0.5) * sigmas for probe in range(_PROBES))
    bits = (uniform(keys, 0, index) * 2**_PROBES).astype(np.int32)
    return (np.where(bits & 1 << probe, sigmas, -sigmas) for probe in range(_PROBES))
