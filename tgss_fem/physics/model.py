"""What an inversion asks of a problem's equations, be they the built-in one or the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx

from tgss_fem.fem.nodes import Nodes
from tgss_fem.fem.observations import Observations
from tgss_fem.linalg.system import System
from tgss_fem.parallel import Array
from tgss_fem.physics.pointwise import Pointwise
from tgss_fem.physics.states import Physics, State
from tgss_fem.unknowns.shapes import FieldBlock, Shaped
from tgss_fem.unknowns.vector import Unknowns, Values

# The `fault` of a `Suspect` that may be off by a factor.
IN_PERCENT = "were changed by about {:+.0f} %"


@dataclass(frozen=True)
class Suspect:
    """A part of the input that may be wrong.

    Attributes:
        key: The entry of the problem.
        change: That of the state, for a unit of the fault: 100 % more, or the spread of u.
        fault, remedy: In words. The fault has a place for its size in percent, or in units of u.
    """

    key: str
    change: Array
    fault: str
    remedy: str
    unit: float = 100.0


@dataclass(frozen=True)
class Vector:
    """An unknown of the user's that has several components.

    Attributes:
        joined: From the numbers or the Functions of the components to one array or Function.
    """

    name: str
    components: Sequence[Shaped]
    joined: Callable[[Sequence[Any]], Any]


class Model(ABC):
    """The equation of each experiment, checked and put together once. All is collective.

    Attributes:
        problem: It has `experiments`, `noise_norm`, `petsc_options` and `notes`.
        nodes: Those of the mesh. The state and the unknowns may live in other spaces.
        level: What u is counted from.
        notes: Doubts about the input.
    """

    problem: Any
    nodes: Nodes
    unknowns: Unknowns[Shaped]
    physics: Physics
    level: float = 0.0
    notes: list[str]

    @property
    @abstractmethod
    def state_keys(self) -> Array:
        """A number for each of this rank's entries of the state, whatever the partition."""

    @property
    def probe_keys(self) -> Array:
        """Those by which checkpoints digest what `probed` gives."""
        return self.state_keys

    @abstractmethod
    def function(self, state: State) -> dolfinx.fem.Function:
        """The state for the user."""

    @abstractmethod
    def mesh_errors(
        self, values: Values, states: Sequence[State], data: Sequence[Observations]
    ) -> list[Array]:
        """For each experiment, what the exact equation would add to its data."""

    @abstractmethod
    def formulas(self) -> dict[str, str]:
        """Texts that tell how the unknowns enter the equations, by their keys."""

    @abstractmethod
    def probed(self, values: Values) -> Iterator[dict[str, Array]]:
        """For each experiment its "matrix" and its "load", each as an array like the state."""

    @abstractmethod
    def suspects(self, index: int, state: State) -> Iterator[Suspect]:
        """Those of one experiment, for a solve each."""

    def first_guess(self, sizes: Mapping[int, float]) -> tuple[dict[str, float], dict[str, float]]:
        """For each unknown with no `initial` a value to start from, and for some one below which
        they barely matter. `sizes` holds the root mean square of each experiment's data.
        """
        return {block.name: 1.0 for block in self.unknowns}, {}

    def vectors(self) -> Iterator[Vector]:
        yield from ()

    def laplacian(self, block: FieldBlock) -> System:
        """The matrix of ∫ grad a · grad b in a field's space."""
        return block.support.laplacian

    def bias(self, index: int, data: Observations) -> Pointwise | None:
        """What the sensors of an experiment add to u."""
        return None

    def total_inflows(self) -> Sequence[float | None]:
        """Of each experiment's sources, points and given fluxes."""
        return [None] * len(self.physics.balances)

    def source(self, index: int) -> dolfinx.fem.Function | None:
        """An experiment's source, as its mean around each node, if it has one."""
        return None

    def known_loads(self) -> Iterator[tuple[str, Array]]:
        """What each known source or flux puts in at the owned nodes, by its key."""
        yield from ()

    def c_at_nodes(self, values: Values) -> Array | None:
        """The quantity named c at the owned nodes, if there is one."""
        block = self.unknowns.get("c")
        return None if block is None else block.at_nodes(values["c"])
