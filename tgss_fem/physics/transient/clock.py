"""How the time gets into the terms: each schedule is a constant, like an unknown one, that the
clock sets. Whatever is linear in those constants can be solved for each of them alone.
"""

from collections.abc import Callable, Hashable, Mapping

import numpy as np

from tgss_fem.fem.nodes import Nodes
from tgss_fem.physics.transient.schedules import Schedule
from tgss_fem.unknowns.shapes import ConstantBlock


class Clock:
    """Attributes:
    blocks, schedules: By the names that stand for them in terms and formulas.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self._names = nodes, dict[Hashable, str]()
        self.blocks: dict[str, ConstantBlock] = {}
        self.schedules: dict[str, Schedule] = {}

    def block(self, identity: Hashable, make: Callable[[], Schedule]) -> ConstantBlock:
        """The very same for the same identity."""
        if identity not in self._names:
            nodes, name, schedule = self._nodes, f"t:{len(self.blocks)}", make()
            self._names[identity], self.schedules[name] = name, schedule
            self.blocks[name] = ConstantBlock(
                name=name,
                key=schedule.key,
                comm=nodes.comm,
                size=int(nodes.comm.rank == 0),
                nodes=nodes,
            )
            self.show({name: 1.0})
        return self.blocks[self._names[identity]]

    def show(self, values: Mapping[str, float]) -> None:
        """Make the terms see these values of some schedules."""
        for name, value in values.items():
            block = self.blocks[name]
            block.values, block.coefficient.value = np.full(block.size, value), value

    def show_time(self, time: float) -> None:
        """The same for all schedules that have a value at this time."""
        values = {n: np.ravel(g.function(np.array([time])))[0] for n, g in self.schedules.items()}
        self.show({name: value for name, value in values.items() if np.isfinite(value)})
