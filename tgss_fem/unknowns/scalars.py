"""The constants and zones among the unknowns, as one short list."""

from dataclasses import dataclass

import numpy as np

from tgss_fem.bayes.forward import Scalars
from tgss_fem.parallel import Array, Comm
from tgss_fem.unknowns.sensors import SensorsBlock
from tgss_fem.unknowns.shapes import Shaped, ZonesBlock
from tgss_fem.unknowns.vector import Unknowns

# Where the user gives no sd, the prior has this many scales: it only keeps intervals finite.
WIDE_LOGARITHM, _WIDE = 30.0, 1e3


@dataclass(frozen=True)
class Scalar:
    """A constant, a zone of unknown value or a sensor's: entry `index` of its block on rank 0."""

    block: Shaped
    index: int

    @property
    def label(self) -> str:
        block = self.block
        if isinstance(block, SensorsBlock):
            return f"{block.name} at {block.names[self.index]}"
        return (
            f"{block.name} in {block.names[self.index]}"
            if isinstance(block, ZonesBlock)
            else block.name
        )

    def unit(self) -> Array:
        return (np.arange(self.block.size) == self.index).astype(float)


def listed_scalars(unknowns: Unknowns[Shaped]) -> list[Scalar]:
    return [
        Scalar(block, int(index))
        for block in unknowns
        if block.shape != "field"
        for index in block.comm.bcast(np.flatnonzero(block.sought))
    ]


def scalar_prior(
    comm: Comm,
    unknowns: Unknowns[Shaped],
    scalars: list[Scalar],
    centre: Array,
    scales: dict[str, float],
) -> Scalars:
    """A prior about `centre`, with each block's `scales` as a large change of its x."""
    entries = [unknowns.entries[each.block.name].start + each.index for each in scalars]
    own = np.array(entries if comm.rank == 0 else [], dtype=int)
    mean, scale = comm.bcast(centre[own]), np.array([scales[each.block.name] for each in scalars])
    sd = np.empty(len(scalars))
    by_zone = comm.bcast({each.block.name: each.block.sds for each in scalars})
    for i, each in enumerate(scalars):
        block, sds = each.block, by_zone[each.block.name]
        if block.sd is None:
            sd[i] = WIDE_LOGARITHM if block.logarithmic else _WIDE * scale[i]
        else:
            stated = block.sd if sds is None else sds[each.index]
            sd[i] = stated / np.exp(mean[i]) if block.logarithmic else stated
    return Scalars(own, mean, sd, scale)
